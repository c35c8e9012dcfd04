"""Values from a device that saturates."""

import itertools
from dataclasses import dataclass

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.atoms import WithAtoms
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.response import Response
from pmhmm.emissions.rounded import pymc_logcdf
from pmhmm.emissions.univariate import Univariate
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Params, Tensor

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
        with_upper = self.inner.mass(y) + self.inner.sf(y) * (y == self.upper)
        return np.where(y == self.lower, self.inner.cdf(y), with_upper)

    def bracket(self, q: float) -> tuple[Array, Array]:
        low, high = (np.clip(end, self.lower, self.upper) for end in self.inner.bracket(q))
        return low - 1e-9 * (1 + np.abs(low)), high

    def snapped(self, y: Array) -> Array:
        return self.inner.snapped(y)

    def _power(self, power: int) -> Array:
        low = self.inner.bracket(0.3)[0]
        high = self.inner.bracket(0.7)[1]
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
    commutes_with = "autoregressive", "with_point_mass"
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {k: float(v) for k in ("lower", "upper") if (v := getattr(self, k)) is not None}
        vars(self).update(given)
        if not given or not np.isfinite(self.own_atoms).all() or self.limits[0] >= self.limits[1]:
            raise InputError("Censored needs a finite lower or upper limit, or both in that order.")
        if self.family.domain() == "mixed":
            raise InputError("Put a point mass outside: WithPointMass(Censored(family, ...)).")

    @property
    def own_atoms(self) -> tuple[float, ...]:
        return tuple(limit for limit in (self.lower, self.upper) if limit is not None)

    @property
    def limits(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    @property
    def title(self) -> str:
        return f"{self.family.title} (censored at {' and '.join(f'{a:g}' for a in self.own_atoms)})"

    @property
    def has_m_step(self) -> bool:
        return False

    def read(self, data: Observations) -> Response:
        response = super().read(data)
        lower, upper = self.limits
        beyond = (response.values < lower) | (response.values > upper)
        data.require(beyond, f"censored values must lie from {lower:g} to {upper:g}")
        return response

    @np.errstate(all="ignore")
    def log_beyond(self, limit: float, response: Response, params: Params) -> Array:
        """The log probability of this limit, which broadcasts to (T, K)."""
        family = self.family
        at = np.full((1, 1), limit)
        is_upper = limit == self.upper
        if isinstance(family, Univariate) and type(family).log_tails is not Univariate.log_tails:
            p = family.at_steps(response, params)
            return family.log_tails(at, p, response.exposure[:, None])[is_upper]
        (marginal,) = family.marginals(response, params)
        beyond = marginal.sf(at) + marginal.mass(at) if is_upper else marginal.cdf(at)
        return np.log(np.maximum(beyond, 1e-300))

    def log_density(self, response: Response, params: Params) -> Array:
        logs = self.family.log_density(self.inner_response(response), params)
        for limit in self.own_atoms:
            if (steps := np.flatnonzero(response.values == limit)).size:
                logs[steps] = self.log_beyond(limit, response.take(steps), params)
        return logs

    def marginals(self, response: Response, params: Params) -> list[Marginal]:
        return [
            _Clipped(self.family.marginals(self.inner_response(response), params)[0], *self.limits)
        ]

    def complete(
        self, response: Response, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        drawn = self.family.complete(self.inner_response(response), params, states, rng)
        return np.where(response.seen, response.values, np.clip(drawn, *self.limits))

    def guess(self, response: Response, weights: Array) -> Params:
        return self.family.guess(
            self.inner_response(response), weights + 1e-3 * weights.mean(axis=0)
        )

    def pymc_logp(self, y: Tensor, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        import pytensor.tensor as pt

        logs = super().pymc_logp(y, p, response, n_axes)
        inner = self.family.pymc_emission(p, self.inner_response(response), n_axes)
        for limit in self.own_atoms:
            if np.any(response.values == limit):
                tail = pymc_logcdf(self.family, inner, limit)
                if limit == self.upper:
                    tail = pt.log(pt.maximum(-pt.expm1(tail), 1e-300))
                logs += pt.switch(pt.eq(y, limit), tail, 0.0)
        return logs
