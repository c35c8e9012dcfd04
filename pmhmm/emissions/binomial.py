"""Binomial and Bernoulli states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from pmhmm.emissions.base.count_densities import (
    binomial_logpmf,
)
from pmhmm.emissions.base.formulas import Ratio, Terms
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.supports import Trials
from pmhmm.emissions.base.traits import Trait, chances
from pmhmm.emissions.base.univariate import Univariate
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import PROBABILITY
from pmhmm.support.types import Array, Hyper, Params, Tensor
from pmhmm.tracing.functions import total


@dataclass(frozen=True)
class Binomial(Trials):
    """Successes with probability `p` in `n` trials, or in as many as the exposure says.

    Prior: p ~ Beta(`alpha`, `beta`).
    """

    name = "binomial"
    alternative = "'beta_binomial' for extra spread"
    parameters: ClassVar = {"p": PROBABILITY}

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return binomial_logpmf(y, exposure, p["p"])

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.binom, n=exposure.astype(np.int64), p=p["p"])

    def sort_key(self, params: Params) -> Array:
        return params["p"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"p": np.clip(0.99 * mean + 0.01 * mean.mean(), 1e-9, 1 - 1e-9)}

    def closed_form(self, terms: Terms) -> dict[str, Ratio]:
        h = terms.hyper or {"alpha": 1.0, "beta": 1.0}
        trials = total(terms.exposure) + (h["alpha"] + h["beta"] - 2)
        return {"p": Ratio(total(terms.y) + (h["alpha"] - 1), trials)}

    def default_prior(self, sample: Sample) -> Hyper:
        return {"alpha": 1.0, "beta": 1.0}

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return chances([p["p"], 1 - p["p"]], sample.exposure.mean())

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {"p": laws.Beta(hyper["alpha"], hyper["beta"])}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.Binomial.dist(exposure.astype(np.int64), p["p"])


@dataclass(frozen=True)
class Bernoulli(Binomial):
    """1 with probability `p`, and otherwise 0.

    Prior: p ~ Beta(`alpha`, `beta`).
    """

    name = "bernoulli"
    alternative = Univariate.alternative
    rule = "Bernoulli values must be 0 or 1"
    n: int | None = 1
