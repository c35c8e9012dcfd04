"""Zero-inflated Poisson states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.marginals import Marginal, WithZeros
from pmhmm.emissions.parameters import PROBABILITY, RATE
from pmhmm.emissions.poisson import poisson_logpmf
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Counts


@dataclass(frozen=True)
class ZeroInflatedPoisson(Counts):
    """Poisson with mean `mu` times the exposure, with probability `psi`, and otherwise 0.

    Prior: mu ~ Gamma(`alpha`, rate `beta`) and psi ~ Beta(`psi_alpha`, `psi_beta`).
    """

    name = "zero_inflated_poisson"
    parameters: ClassVar = {"mu": RATE, "psi": PROBABILITY}

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return WithZeros(p["psi"], stats.poisson, mu=p["mu"] * exposure)

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        counted = np.log(p["psi"]) + poisson_logpmf(y, p["mu"] * exposure)
        return np.where(y == 0, np.logaddexp(np.log1p(-p["psi"]), counted), counted)

    def sort_key(self, params: Params) -> Array:
        return params["psi"] * params["mu"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": (mean + 1e-3 * mean.mean() + 1e-12) / 0.8, "psi": np.full(len(mean), 0.8)}

    def default_prior(self, sample: Sample) -> Hyper:
        return super().default_prior(sample) | {"psi_alpha": 1.0, "psi_beta": 1.0}

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {
            "mu": laws.Gamma(hyper["alpha"], hyper["beta"]),
            "psi": laws.Beta(hyper["psi_alpha"], hyper["psi_beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        mu = p["mu"] * exposure
        return pm.ZeroInflatedPoisson.dist(psi=p["psi"] + 0 * mu, mu=mu)
