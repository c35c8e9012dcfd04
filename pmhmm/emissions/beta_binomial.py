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
from pmhmm.emissions.base.traits import Trait, chances
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import Parameter
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params, Tensor

# At the upper limit, a state is as good as binomial.
_SHAPE = Parameter("positive", lower=1e-8, upper=1e8)


@dataclass(frozen=True)
class BetaBinomial(Trials):
    """Successes in `n` trials, or in the exposure, whose probability is Beta(`alpha`, `beta`).

    Prior: both are exponential, with one rate in each state that is Gamma(`shape`, rate `scale`).
    A state's mean is then uniform, and it can be as narrow as a binomial.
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
            raise InputError("Single trials cannot show extra spread. Use 'bernoulli'.")

    def from_moments(self, mean: Array, variance: Array) -> Params:
        mean = np.clip(0.99 * mean + 0.01 * mean.mean(), 1e-6, 1 - 1e-6)
        size = np.clip(2 * mean * (1 - mean) / variance, 1, 1e4)
        return {"alpha": mean * size, "beta": (1 - mean) * size}

    def default_prior(self, sample: Sample) -> Hyper:
        return {"shape": 1.0, "scale": 5.0}

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        """With the same median, which is scale (2^(1 / shape) - 1)."""
        growth = np.expm1(np.log(2) * np.array([1, factor]) / hyper["shape"])
        return {"shape": hyper["shape"] / factor, "scale": hyper["scale"] * growth[0] / growth[1]}

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        size, trials = p["alpha"] + p["beta"], sample.exposure.mean()
        dispersion = (size + trials) / (size + 1)
        shares = chances([p["alpha"] / size, p["beta"] / size], trials / dispersion)
        return [*shares, Trait(np.log(dispersion), 0.5)]

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        shape, scale = hyper["shape"], hyper["scale"]
        return {"alpha": laws.Lomax(shape + 1, scale + p["beta"]), "beta": laws.Lomax(shape, scale)}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.BetaBinomial.dist(p["alpha"], p["beta"], exposure.astype(np.int64))
