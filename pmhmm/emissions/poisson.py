"""Poisson states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import gammaln, xlogy

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.count_densities import poisson_logpmf, poisson_peak
from pmhmm.emissions.family import Routines
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.parameters import RATE, Held
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Counts
from pmhmm.kernels import poisson as compiled

_NO_PRIOR = {"alpha": 1.0, "beta": 0.0}


@dataclass(frozen=True)
class Poisson(Counts):
    """Poisson with mean `mu` times the exposure.

    Prior: mu ~ Gamma(`alpha`, rate `beta`).
    """

    name = "poisson"
    shape = "poisson"
    alternative = "'negative_binomial' for extra spread, or 'zero_inflated_poisson' for extra zeros"
    parameters: ClassVar = {"mu": RATE}

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.poisson, mu=p["mu"] * exposure)

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return poisson_logpmf(y, p["mu"] * exposure)

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean}

    def update(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None, held: Held
    ) -> Params:
        h, pooled = hyper or _NO_PRIOR, sample.pool(weights)
        events = sample.levels.y @ pooled + (h["alpha"] - 1)
        rate = events / (sample.levels.exposure @ pooled + h["beta"] + 1e-300)
        return {"mu": held("mu", np.maximum(rate, RATE.lower))}

    def routines(self, sample: Sample, hyper: Hyper | None) -> Routines:
        h, y = hyper or _NO_PRIOR, np.nan_to_num(sample.values)
        constant, large = xlogy(y, sample.exposure) - gammaln(y + 1), y > compiled.LARGE
        constant[large] = poisson_peak(y[large])
        data = np.array([y, sample.exposure * sample.seen, constant])
        settings = np.array([hyper is not None, h["alpha"], h["beta"], large.any()])
        return Routines(compiled, data, settings)

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {"mu": laws.Gamma(hyper["alpha"], hyper["beta"])}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.Poisson.dist(p["mu"] * exposure)
