"""A few steps that belong to no state."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pmhmm.emissions import Autoregressive, WithOutliers
from pmhmm.emissions.base.atoms import WithAtoms
from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.layers import layer
from pmhmm.emissions.base.spikes import FEW_STEPS
from pmhmm.emissions.wide import wide_family
from pmhmm.order.explanations.base import OfFamily, Rival, Trial
from pmhmm.order.explanations.model import beneath
from pmhmm.order.explanations.view import Stream, View
from pmhmm.support.types import Array

# Beyond this share they are part of the series, and not stray steps.
MOST_OUTLIERS = 0.05
# So many on one side of the data have a place and a width of their own.
_CLUSTER = 4


def outlier_chances(view: View, stream: Stream) -> Array:
    """The probability that each step is an outlier, which is 0 under a family without them."""
    problem, family = view.problem, stream.family
    if "outlier_share" not in family.layout():
        return np.zeros(len(problem.data))
    usual = problem.inlier_weights(view.estimate, stream.full_name("outlier_share"))
    return stream.sample.seen * (1 - usual.sum(axis=1))


@dataclass(frozen=True)
class Outliers(OfFamily):
    """They spread over the data, unless they were found in `clusters` of these sizes."""

    slot = "outliers"
    wide: tuple[tuple[str, tuple[float, ...]], ...] = ()
    clusters: tuple[int, ...] = ()

    @property
    def words(self) -> str:
        return "outliers" + " in a range of their own" * bool(self.clusters)

    @property
    def charge(self) -> float:
        """A place and a width for each cluster, which only its own steps inform."""
        return 2 * float(np.log(self.clusters).sum())

    def changed(self, family: Family) -> Family:
        outer, wide = (Autoregressive, WithAtoms), dict(self.wide) or None
        return beneath(family, outer, lambda own: WithOutliers(own, wide))

    @classmethod
    def _clustered(cls, trial: Trial, stream: Stream) -> Iterable[Rival]:
        """With a wide distribution fitted on each side. Else a state could fit them better."""
        wrapper = layer(stream.family, WithOutliers)
        if not wrapper or wrapper.domain() not in ("real", "positive", "counts"):
            return
        sample, chances = stream.sample, outlier_chances(trial, stream)
        above = sample.values > np.nanmedian(sample.values)
        sides = [own for own in (chances * above, chances * ~above) if own.sum() >= _CLUSTER]
        if not sides:
            return
        sizes = np.sum(sides, axis=1)
        fitted = wide_family(wrapper).guess(sample, np.transpose(sides) ** 2)
        # The widest of the usual distributions stays, for any that lie elsewhere.
        wide = {"weights": np.append(sizes, chances.sum() - sizes.sum() + 1)}
        wide["weights"] /= wide["weights"].sum()
        wide |= {name: np.append(fitted[name], np.ravel(wrapper.wide[name])[-1]) for name in fitted}
        settings = tuple((name, tuple(value.tolist())) for name, value in wide.items())
        yield cls(settings, tuple(sizes.round().astype(int).tolist()), stream=stream.name)

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        yield from (cls(stream=stream.name) for stream in trial.misshapen)
        for stream in trial.streams:
            if cls(stream=stream.name) in trial.explanation:
                yield from cls._clustered(trial, stream)

    @classmethod
    def objection(cls, trial: Trial) -> str | None:
        weights = trial.weights * trial.problem.sample.seen[:, None]
        lone = (weights.sum(axis=0) < FEW_STEPS) & ((weights[1:] * weights[:-1]).sum(axis=0) < 0.5)
        if trial.order > 1 and lone.any():
            return "a state has only a few lone steps, which are outliers"
        own = (stream for stream in trial.streams if trial.rival(cls.slot, stream.name))
        shares = [stream.own(trial.estimate.params)["outlier_share"][0] for stream in own]
        return (
            "too many steps would be outliers" if max(shares, default=0) > MOST_OUTLIERS else None
        )
