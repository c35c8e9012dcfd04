"""Negative binomial states."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats

from pmhmm.data.observations import Observations
from pmhmm.emissions.base.count_densities import (
    negative_binomial_logpmf,
)
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.supports import Counts
from pmhmm.emissions.base.traits import Trait, counted
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import RATE, Parameter
from pmhmm.parameters.layout import Layout
from pmhmm.support.types import Array, Hyper, Params, Tensor


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """Counts with mean m = `mu` times the exposure, and variance m + m^2 / `alpha`.

    A fit stops `alpha` where the state is as good as Poisson: at `max_alpha`, or at a thousand
    times the largest count if that is more.
    Prior: mu ~ Gamma(`alpha`, rate `beta`), and the parameter alpha ~ InverseGamma(`shape_alpha`,
    `shape_beta`).
    """

    name = "negative_binomial"
    max_alpha: float = 1e5

    def layout(self) -> Layout:
        return {"mu": RATE, "alpha": Parameter("positive", lower=1e-4, upper=self.max_alpha)}

    def bind(self, data: Observations) -> Self:
        return replace(self, max_alpha=float(np.nanmax(1e3 * data.values, initial=self.max_alpha)))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        alpha = p["alpha"]
        return Marginal(stats.nbinom, n=alpha, p=alpha / (alpha + p["mu"] * exposure))

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return negative_binomial_logpmf(y, p["mu"] * exposure, p["alpha"])

    def from_moments(self, mean: Array, variance: Array) -> Params:
        alpha = mean**2 / np.maximum(variance - mean, 1e-30)
        return {"mu": mean, "alpha": np.clip(alpha, 0.5, np.maximum(mean, 30))}

    def default_prior(self, sample: Sample) -> Hyper:
        return super().default_prior(sample) | {"shape_alpha": 1.0, "shape_beta": 2.0}

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        mean = p["mu"] * sample.exposure.mean()
        return counted(mean, 1 + mean / p["alpha"])

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {
            "mu": laws.Gamma(hyper["alpha"], hyper["beta"]),
            "alpha": laws.InverseGamma(hyper["shape_alpha"], hyper["shape_beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.NegativeBinomial.dist(mu=p["mu"] * exposure, alpha=p["alpha"])
