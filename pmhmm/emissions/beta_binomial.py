"""Beta-binomial states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from pmhmm.emissions.base.count_densities import (
    log_choose,
    log_rising,
)
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.supports import Trials
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import Parameter
from pmhmm.support.types import Array, Hyper, Params, Tensor

# At the upper limit, a state is as good as binomial.
_SHAPE = Parameter("positive", lower=1e-8, upper=1e8)


@dataclass(frozen=True)
class BetaBinomial(Trials):
    """Successes in `n` trials, or in the exposure, whose probability is Beta(`alpha`, `beta`).

    Prior: each of the two parameters ~ Gamma(`alpha`, rate `beta`).
    """

    name = "beta_binomial"
    parameters: ClassVar = {"alpha": _SHAPE, "beta": _SHAPE}

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        ways = log_rising(p["alpha"], y) + log_rising(p["beta"], exposure - y)
        return log_choose(exposure, y) + ways - log_rising(p["alpha"] + p["beta"], exposure)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.betabinom, n=exposure.astype(np.int64), a=p["alpha"], b=p["beta"])

    def sort_key(self, params: Params) -> Array:
        return params["alpha"] / (params["alpha"] + params["beta"])

    def check_estimable(self, sample: Sample) -> None:
        if sample.levels.exposure.max() < 2:
            raise ValueError("Single trials cannot show extra spread. Use 'bernoulli'.")

    def from_moments(self, mean: Array, variance: Array) -> Params:
        mean = np.clip(0.99 * mean + 0.01 * mean.mean(), 1e-6, 1 - 1e-6)
        size = np.clip(2 * mean * (1 - mean) / variance, 1, 1e4)
        return {"alpha": mean * size, "beta": (1 - mean) * size}

    def default_prior(self, sample: Sample) -> Hyper:
        return {"alpha": 1.0, "beta": 0.1}

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return dict.fromkeys(self.parameters, laws.Gamma(hyper["alpha"], hyper["beta"]))

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.BetaBinomial.dist(p["alpha"], p["beta"], exposure.astype(np.int64))
