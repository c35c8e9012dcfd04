"""Values from a device that saturates."""

import itertools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.base.atoms import WithAtoms
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.site import Part, Site, Together
from pmhmm.emissions.base.tails import TailPart
from pmhmm.parameters import laws
from pmhmm.parameters.layout import Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params

# Moments are sums over intervals that widen, as sinh does, out to 11,000 times a state's width.
_EDGES = np.sinh(np.linspace(-10, 10, 1001))


class _Clipped(Marginal):
    def __init__(self, inner: Marginal, lower: float, upper: float) -> None:
        self.inner, self.lower, self.upper, self.discrete = inner, lower, upper, False

    def cdf(self, y: Array) -> Array:
        return np.where(y >= self.upper, 1.0, self.inner.cdf(y) * (y >= self.lower))

    def sf(self, y: Array) -> Array:
        return np.where(y < self.lower, 1.0, self.inner.sf(y) * (y < self.upper))

    def mass(self, y: Array) -> Array:
        own = self.inner.mass(y) + self.inner.sf(y) * (y == self.upper)
        return np.where(y == self.lower, self.inner.cdf(y), own)

    def bracket(self, q: float) -> tuple[Array, Array]:
        low, high = (np.clip(end, self.lower, self.upper) for end in self.inner.bracket(q))
        return low - 1e-9 * (1 + np.abs(low)), high

    def _power(self, power: int) -> Array:
        low, high = self.inner.bracket(0.3)[0], self.inner.bracket(0.7)[1]
        edges = [
            np.clip((low + high) / 2 + (high - low) * e, self.lower, self.upper) for e in _EDGES
        ]
        below = self.inner.cdf(edges[0])
        total = below * edges[0] ** power + self.inner.sf(edges[-1]) * edges[-1] ** power
        for left, right in itertools.pairwise(edges):
            before, below = below, self.inner.cdf(right)
            total = total + (below - before) * ((left + right) / 2) ** power
        return total

    def mean(self) -> Array:
        return self._power(1)

    def var(self) -> Array:
        return self._power(2) - self._power(1) ** 2


@dataclass(frozen=True)
class Censored(WithAtoms):
    """A continuous `family` whose values beyond `lower` or `upper` are recorded as that limit.

    The likelihood mixes probabilities with a density, so it can be compared only with that of
    models that give the same values a probability. Prior: the family's.
    """

    name = "censored"
    own_prior: ClassVar = {}
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {k: float(v) for k in ("lower", "upper") if (v := getattr(self, k)) is not None}
        vars(self).update(given)
        if not given or not np.isfinite(self.atoms).all() or self._limits[0] >= self._limits[1]:
            raise InputError("Censored needs a finite lower or upper limit, or both in that order.")
        if self.family.domain() == "mixed":
            raise InputError("Put a point mass outside: WithPointMass(Censored(family, ...)).")

    @property
    def atoms(self) -> tuple[float, ...]:
        return tuple(limit for limit in (self.lower, self.upper) if limit is not None)

    @property
    def _limits(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    @property
    def title(self) -> str:
        return f"{self.family.title} (censored at {' and '.join(f'{a:g}' for a in self.atoms)})"

    @property
    def has_m_step(self) -> bool:
        return False

    def layout(self) -> Layout:
        return self.family.layout()

    def read(self, data: Observations) -> Sample:
        sample, (lower, upper) = super().read(data), self._limits
        beyond = (sample.values < lower) | (sample.values > upper)
        data.require(beyond, f"censored values must lie from {lower:g} to {upper:g}")
        return sample

    def part(self, site: Site) -> Part:
        parts, own = (
            [self.family.part(site.cut(slice(None), sample=self.rest(site.sample)))],
            site.sample.values,
        )
        for limit in self.atoms:
            if (steps := np.flatnonzero(own == limit)).size:
                parts.append(TailPart(self.family, site, steps, limit, limit == self.upper))
        return Together(parts)

    def marginals(self, sample: Sample, params: Params) -> list[Marginal]:
        return [_Clipped(self.family.marginals(self.rest(sample), params)[0], *self._limits)]

    def complete(
        self, sample: Sample, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        drawn = self.family.complete(self.rest(sample), params, states, rng)
        return np.where(sample.seen, sample.values, np.clip(drawn, *self._limits))

    def guess(self, sample: Sample, weights: Array) -> Params:
        return self.family.guess(self.rest(sample), weights + 1e-3 * weights.mean(axis=0))

    def sort_key(self, params: Params) -> Array:
        return self.family.sort_key(params)

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return self.family.priors(hyper, p)
