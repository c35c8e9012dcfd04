"""How far apart two states are, as a prior with a separation measures it.

A family describes one state by a few traits. The squared distance between two states adds up, over
the traits, the squared gap between their positions times the mean of their information. So it is
about the gap in standard errors of one step, and for two normal states of equal width it is the
gap between their means in standard deviations.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmhmm.emissions.base.sample import Sample

# It keeps the slope of a root finite at 0.
_TINY = 1e-300


class Trait(NamedTuple):
    position: Any
    information: Any = 1.0


def centred(centre: Any, width: Any) -> list[Trait]:
    """Of a bell with this standard deviation."""
    return [Trait(centre, width**-2), Trait(np.log(width), 2.0)]


def tail(freedom: Any) -> Trait:
    """Of a t distribution. All light tails are alike."""
    return Trait(np.log1p(1 / freedom), 3.5)


def chances(shares: Sequence[Any], trials: Any = 1.0) -> list[Trait]:
    """Square roots have the same information everywhere."""
    return [Trait(2 * np.sqrt(share + _TINY), trials) for share in shares]


def counted(mean: Any, dispersion: Any = 1.0) -> list[Trait]:
    """Of counts whose variance is `dispersion` times their mean."""
    return [*chances([mean], 1 / dispersion), Trait(np.log(dispersion), 0.5)]


def directed(direction: Any, length: Any, information: Any) -> list[Trait]:
    """A point in the disc, so that the direction matters less as its length nears 0."""
    return [Trait(length * wave(direction), information) for wave in (np.cos, np.sin)]


def sometimes(traits: Sequence[Trait], share: Any) -> list[Trait]:
    """With these traits in a `share` of the steps, and one exact value in the rest."""
    shown = [Trait(position, share * information) for position, information in traits]
    return shown + chances([share, 1 - share])


def pooled(components: Sequence[Sequence[Trait]], shares: Sequence[Any]) -> list[Trait]:
    """Each trait's mean and spread over a mixture, which no order of the components changes."""
    traits: list[Trait] = []
    for each in zip(*components, strict=True):
        pairs = list(zip(shares, each, strict=True))
        mean = sum(share * own.position for share, own in pairs)
        information = sum(share * own.information for share, own in pairs)
        spread = information * sum(share * (own.position - mean) ** 2 for share, own in pairs)
        traits += Trait(mean, information / (1 + spread)), Trait(np.log1p(spread), 0.5)
    return traits


@np.errstate(all="ignore")
def measured(family: Any, p: dict[str, Any], sample: Sample) -> list[Trait]:
    """For a family of single values that names no traits: each parameter on its link's scale.

    Its information is the mean squared score in three states that share out the values by size.
    """
    y, exposure, seen = sample.values, sample.exposure, sample.seen
    rank = np.argsort(np.argsort(y / exposure, kind="stable"))
    weights = (3 * rank // max(seen.sum(), 1))[:, None] == np.arange(3)
    guess = family.guess(sample, weights + 0.01)

    def logs(params: dict[str, Any]) -> Any:
        return family.logpdf(y[seen, None], params, exposure[seen, None])

    shares = np.exp(logs(guess))
    shares /= shares.sum(axis=1, keepdims=True)
    traits = []
    for name, item in family.layout().items():
        unit = float(sample.scale) if item.kind == "real" else 1.0
        up, down = (
            logs(guess | {name: item.shifted(guess[name], s * unit)}) for s in (1e-4, -1e-4)
        )
        squares = np.nansum(shares * ((up - down) / 2e-4) ** 2) / max(seen.sum(), 1)
        information = (float(squares) if 0 < squares < np.inf else 1.0) / unit**2
        if item.kind == "angle":
            traits += directed(p[name], 1.0, information)
        else:
            traits.append(Trait(item.linked(p[name] + _TINY), information))
    return traits
