"""Negative binomial states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.count_densities import negative_binomial_logpmf
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.parameters import RATE, Parameter
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Counts


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """Counts with mean m = `mu` times the exposure, and variance m + m^2 / `alpha`.

    A fit stops `alpha` at 100,000, where the state is as good as Poisson.
    Prior: mu ~ Gamma(`alpha`, rate `beta`), and the parameter alpha ~ InverseGamma(`shape_alpha`,
    `shape_beta`).
    """

    name = "negative_binomial"
    parameters: ClassVar = {"mu": RATE, "alpha": Parameter("positive", lower=1e-4, upper=1e5)}

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        alpha = p["alpha"]
        return Marginal(stats.nbinom, n=alpha, p=alpha / (alpha + p["mu"] * exposure))

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return negative_binomial_logpmf(y, p["mu"] * exposure, p["alpha"])

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean, "alpha": np.clip(mean**2 / np.maximum(variance - mean, 1e-30), 0.5, 30)}

    def default_prior(self, sample: Sample) -> Hyper:
        return super().default_prior(sample) | {"shape_alpha": 1.0, "shape_beta": 2.0}

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {
            "mu": laws.Gamma(hyper["alpha"], hyper["beta"]),
            "alpha": laws.InverseGamma(hyper["shape_alpha"], hyper["shape_beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.NegativeBinomial.dist(mu=p["mu"] * exposure, alpha=p["alpha"])
