"""States that give one exact value now and then, or always."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmhmm.emissions.base.atoms import WithAtoms
from pmhmm.emissions.base.layers import layer
from pmhmm.emissions.base.marginals import Blend, Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.site import Part, Site, Together
from pmhmm.emissions.base.traits import Trait, sometimes
from pmhmm.emissions.binomial import Bernoulli
from pmhmm.emissions.rounded import Rounded
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import PROBABILITY
from pmhmm.parameters.layout import Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params


class _Point(Marginal):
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
    def atoms(self) -> tuple[float, ...]:
        return (self.at,)

    def unused(self, params: Params) -> Params:
        always, inner = params[self._mass] == 1, super().unused(params)
        return {
            name: always.reshape(-1, *[1] * item.mixed) | inner.get(name, False)
            for name, item in self.family.layout().items()
        }

    def _there(self, sample: Sample) -> Sample:
        """Whether each step is at the point."""
        if (key := ("at", self.at)) not in sample.derived:
            there = np.where(sample.seen, sample.values == self.at, np.nan)
            sample.derived[key] = Sample(there, np.ones(len(there)))
        return sample.derived[key]

    def part(self, site: Site) -> Part:
        there, rest = self._there(site.sample), self.rest(site.sample)
        n, hyper = site.n_states, site.hyper
        own = hyper and {"alpha": hyper["mass_alpha"], "beta": hyper["mass_beta"]}
        point = site.cut(slice(n), sample=there, hyper=own, add=True, shifts={}, d_shifts={})
        others = site.cut(slice(n, None), sample=rest, hyper=hyper and self.inner_hyper(hyper))
        return Together([self.family.part(others), Bernoulli().part(point)])

    def inner_hyper(self, hyper: Mapping[Any, Any]) -> Hyper:
        return dict(hyper) if self._mass != "mass" else super().inner_hyper(hyper)

    def marginals(self, sample: Sample, params: Params) -> list[Marginal]:
        (inner,) = self.family.marginals(self.rest(sample), self.inner(params))
        shares = np.column_stack([1 - params[self._mass], params[self._mass]])
        return [Blend([inner, _Point(self.at)], shares[None])]

    def complete(
        self, sample: Sample, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        there = rng.random(len(states)) < params[self._mass][states]
        others = self.family.complete(self.rest(sample), self.inner(params), states, rng)
        return np.where(sample.seen, sample.values, np.where(there, self.at, others))

    def guess(self, sample: Sample, weights: Array) -> Params:
        there, rest = self._there(sample), self.rest(sample)
        # A state that is always at the point takes the shape of all the other values.
        light = 1e-3 * weights.mean(axis=0)
        mass = np.clip(Bernoulli().guess(there, weights)["p"], 1e-3, 1 - 1e-3)
        return {self._mass: mass} | self.family.guess(rest, weights + light)

    def sort_key(self, params: Params) -> Array:
        mass = params[self._mass]
        return mass * self.at + (1 - mass) * self.family.sort_key(self.inner(params))

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return sometimes(super().traits(p, sample), 1 - p[self._mass])

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        mass = laws.Beta(hyper["mass_alpha"], hyper["mass_beta"])
        return {self._mass: mass} | self.family.priors(self.inner_hyper(hyper), p)
