"""Exact values with a probability of their own: point masses and censoring."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.counts import Bernoulli
from pmhmm.emissions.family import Family, Location, Trait, sometimes
from pmhmm.emissions.marginals import Blend, Marginal
from pmhmm.emissions.response import Response
from pmhmm.emissions.rounded import Rounded, pymc_logcdf
from pmhmm.emissions.univariate import Univariate
from pmhmm.emissions.wrapper import Wrapper, layer
from pmhmm.parameters import laws
from pmhmm.parameters.layout import PROBABILITY, Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params, Tensor

# The base of wrappers that give some exact values a probability, beside a density elsewhere.


@dataclass(frozen=True)
class WithAtoms(Wrapper):
    """Its `family` sees the steps at its `own_atoms` as gaps."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family.domain() not in ("real", "positive", "unit", "mixed"):
            raise InputError(
                f"{type(self).__name__} needs a continuous family on a line, not "
                f"{self.family.title!r}. Wrap each stream on its own."
            )
        if self.family.lagged():  # within yet another wrapper
            raise InputError(f"Put the lags outside: Autoregressive({type(self).__name__}(...)).")

    @property
    def own_atoms(self) -> tuple[float, ...]:
        raise NotImplementedError

    def atoms(self) -> tuple[float, ...]:
        return (*self.own_atoms, *self.family.atoms())

    def domain(self) -> str:
        """No wide density can stand in for an atom, so outliers go inside."""
        return "mixed"

    def locations(self) -> list[Location]:
        return [
            location._replace(atoms=(*location.atoms, *self.own_atoms))
            for location in self.family.locations()
        ]

    def inner_response(self, response: Response) -> Response:
        if (key := ("without", self.own_atoms)) not in response.derived:
            values = np.where(np.isin(response.values, self.own_atoms), np.nan, response.values)
            response.derived[key] = response.moved({}).with_values(values)
        return response.derived[key].moved(response.shifts, response.n_slopes)

    def _hidden(self, data: Observations) -> Observations:
        return data.changed(
            values=np.where(np.isin(data.values, self.own_atoms), np.nan, data.values)
        )

    def bind(self, data: Observations) -> Self:
        return replace(self, family=self.family.bind(self._hidden(data)))

    def read(self, data: Observations) -> Response:
        rest, values = self.family.read(self._hidden(data)), data.values[:, 0]
        return rest.with_values(np.where(np.isin(values, self.own_atoms), values, rest.values))

    def encode(self, values: Array, like: Observations) -> Observations:
        return Family.encode(self, values, like)

    def check_estimable(self, response: Response) -> None:
        if not self.inner_response(response).seen.any():
            raise InputError(f"Every value is one of {self.own_atoms}, so there is no more to fit.")
        self.family.check_estimable(self.inner_response(response))

    def pymc_emission(self, p: dict[str, Tensor], response: Response, n_axes: int = 1) -> Tensor:
        return self.custom_emission(p, response, n_axes)

    def pymc_logp(self, y: Tensor, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        """That of the values that are not at its atoms."""
        import pytensor.tensor as pt

        for atom in self.own_atoms:
            y = pt.switch(pt.eq(y, atom), np.nan, y)
        return self.family.pymc_logp(y, self.inner(p), self.inner_response(response), n_axes)


class _Point(Marginal):
    """States that give one exact value now and then, or always."""

    def __init__(self, at: float) -> None:
        self.at, self.discrete = np.array([at]), False

    def cdf(self, y: Array) -> Array:
        return 1.0 * (y >= self.at)

    def sf(self, y: Array) -> Array:
        return 1.0 * (y < self.at)

    def mass(self, y: Array) -> Array:
        return 1.0 * (y == self.at)

    def bracket(self, q: float) -> tuple[Array, Array]:
        return self.at - 1e-9 * (1 + np.abs(self.at)), self.at

    def mean(self) -> Array:
        return self.at

    def var(self) -> Array:
        return np.zeros(1)


@dataclass(frozen=True)
class WithPointMass(WithAtoms):
    """A step is exactly `at` with its state's probability `mass`, and otherwise from `family`.

    That describes a device that is off. The likelihood mixes a probability with a
    density, so it can be compared only with that of models with the same point mass. Around
    another point mass, the parameter is `outer_mass`.
    Prior: the family's, and mass ~ Beta(`mass_alpha`, `mass_beta`).
    """

    name = "with_point_mass"
    commutes_with = ("autoregressive",)
    own_prior: ClassVar = {"mass_alpha": 1.0, "mass_beta": 1.0}
    at: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not np.isfinite(self.at):
            raise InputError(f"at must be a finite number, not {self.at!r}.")
        if layer(self.family, Rounded):
            raise InputError("Rounded values all have a probability, so they need no point mass.")
        object.__setattr__(self, "at", float(self.at))

    @property
    def title(self) -> str:
        return f"{self.family.title} (with a point mass at {self.at:g})"

    @property
    def _mass(self) -> str:
        return "outer_" * sum(name.endswith("mass") for name in self.family.layout()) + "mass"

    def layout(self) -> Layout:
        return {self._mass: PROBABILITY} | self.family.layout()

    @property
    def own_atoms(self) -> tuple[float, ...]:
        return () if self.is_at_an_atom else (self.at,)

    def around(self, family: Family) -> Self:
        """If that adds censoring, a point beyond a limit is recorded at the limit."""
        censored = None if layer(self.family, Censored) else layer(family, Censored)
        at = float(np.clip(self.at, *censored.limits)) if censored else self.at
        return replace(self, family=family, at=at)

    @property
    def is_at_an_atom(self) -> bool:
        """Whether its family has a probability at the point too, as at a limit of censoring."""
        return self.at in self.family.atoms()

    @property
    def has_m_step(self) -> bool:
        return self.family.has_m_step and not self.is_at_an_atom

    def unused(self, params: Params) -> Params:
        always, inner = params[self._mass] == 1, super().unused(params)
        return {
            name: always.reshape(-1, *[1] * item.mixed) | inner.get(name, False)
            for name, item in self.family.layout().items()
        }

    def at_point(self, response: Response) -> Response:
        """Whether each step is at the point."""
        if (key := ("at", self.at)) not in response.derived:
            there = np.where(response.seen, response.values == self.at, np.nan)
            response.derived[key] = Response(there, np.ones(len(there)))
        return response.derived[key]

    @np.errstate(divide="ignore")
    def log_density(self, response: Response, params: Params) -> Array:
        mass, there = params[self._mass], response.values == self.at
        others = self.family.log_density(self.inner_response(response), self.inner(params))
        logs = others + np.log1p(-mass)
        logs[there] = np.logaddexp(np.log(mass), logs[there] if self.is_at_an_atom else -np.inf)
        return np.where(response.seen[:, None], logs, 0.0)

    def inner_hyper(self, hyper: Mapping[Any, Any]) -> Hyper:
        return dict(hyper) if self._mass != "mass" else super().inner_hyper(hyper)

    def marginals(self, response: Response, params: Params) -> list[Marginal]:
        (inner,) = self.family.marginals(self.inner_response(response), self.inner(params))
        shares = np.column_stack([1 - params[self._mass], params[self._mass]])
        return [Blend([inner, _Point(self.at)], shares[None])]

    def complete(
        self, response: Response, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        there = rng.random(len(states)) < params[self._mass][states]
        others = self.family.complete(
            self.inner_response(response), self.inner(params), states, rng
        )
        return np.where(response.seen, response.values, np.where(there, self.at, others))

    def guess(self, response: Response, weights: Array) -> Params:
        there, rest = self.at_point(response), self.inner_response(response)
        # A state that is always at the point takes the shape of all the other values.
        light = 1e-3 * weights.mean(axis=0)
        mass = np.clip(Bernoulli().guess(there, weights)["p"], 1e-3, 1 - 1e-3)
        return {self._mass: mass} | self.family.guess(rest, weights + light)

    def sort_key(self, params: Params) -> Array:
        mass = params[self._mass]
        return mass * self.at + (1 - mass) * self.family.sort_key(self.inner(params))

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return sometimes(super().traits(p, response), 1 - p[self._mass])

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        mass = laws.Beta(hyper["mass_alpha"], hyper["mass_beta"])
        return {self._mass: mass} | super().priors(hyper, p)

    def pymc_logp(self, y: Tensor, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        import pytensor.tensor as pt

        mass, others = p[self._mass], super().pymc_logp(y, p, response, n_axes)
        chance = pt.switch(pt.eq(y, self.at), mass, pt.switch(pt.isnan(y), 1.0, 1 - mass))
        if self.is_at_an_atom:
            either = pt.logaddexp(pt.log(mass), pt.log1p(-mass) + others)
            return pt.switch(pt.eq(y, self.at), either, pt.log(chance) + others)
        return pt.log(chance) + others


# Values from a device that saturates.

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
        response, (lower, upper) = super().read(data), self.limits
        beyond = (response.values < lower) | (response.values > upper)
        data.require(beyond, f"censored values must lie from {lower:g} to {upper:g}")
        return response

    @np.errstate(all="ignore")
    def log_beyond(self, limit: float, response: Response, params: Params) -> Array:
        """The log probability of this limit, which broadcasts to (T, K)."""
        family, at, is_upper = self.family, np.full((1, 1), limit), limit == self.upper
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
