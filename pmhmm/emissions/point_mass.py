"""States that give one exact value with a probability of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from pmhmm.emissions.atoms import WithAtoms
from pmhmm.emissions.censored import Censored
from pmhmm.emissions.counts import Bernoulli
from pmhmm.emissions.family import Family, Trait, sometimes
from pmhmm.emissions.marginals import Blend, Marginal
from pmhmm.emissions.response import Response
from pmhmm.emissions.rounded import Rounded
from pmhmm.emissions.wrapper import layer
from pmhmm.parameters import laws
from pmhmm.parameters.layout import PROBABILITY, Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params, Tensor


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
        always = params[self._mass] == 1
        inner = super().unused(params)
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
        there = self.at_point(response)
        rest = self.inner_response(response)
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

        mass = p[self._mass]
        others = super().pymc_logp(y, p, response, n_axes)
        chance = pt.switch(pt.eq(y, self.at), mass, pt.switch(pt.isnan(y), 1.0, 1 - mass))
        if self.is_at_an_atom:
            either = pt.logaddexp(pt.log(mass), pt.log1p(-mass) + others)
            return pt.switch(pt.eq(y, self.at), either, pt.log(chance) + others)
        return pt.log(chance) + others
