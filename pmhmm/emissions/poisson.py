"""Poisson states."""

from dataclasses import dataclass
from typing import Any, ClassVar

from scipy import stats

from pmhmm.emissions.base.count_densities import (
    poisson_logpmf,
)
from pmhmm.emissions.base.formulas import Ratio, Terms
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.supports import Counts
from pmhmm.emissions.base.traits import Trait, counted
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import RATE
from pmhmm.support.types import Array, Hyper, Params, Tensor
from pmhmm.tracing.functions import total


@dataclass(frozen=True)
class Poisson(Counts):
    """Poisson with mean `mu` times the exposure.

    Prior: mu ~ Gamma(`alpha`, rate `beta`).
    """

    name = "poisson"
    shape = "poisson"
    alternative = "'negative_binomial' for extra spread, or 'zero_inflated_poisson' for extra zeros"
    parameters: ClassVar = {"mu": RATE}

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return poisson_logpmf(y, p["mu"], exposure)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.poisson, mu=p["mu"] * exposure)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean}

    def closed_form(self, terms: Terms) -> dict[str, Ratio]:
        h = terms.hyper or {"alpha": 1.0, "beta": 0.0}
        return {"mu": Ratio(total(terms.y) + (h["alpha"] - 1), total(terms.exposure) + h["beta"])}

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return counted(p["mu"] * sample.exposure.mean())

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {"mu": laws.Gamma(hyper["alpha"], hyper["beta"])}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.Poisson.dist(p["mu"] * exposure)
