"""Zero-inflated Poisson states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from pmhmm.emissions.base.count_densities import (
    poisson_logpmf,
    zero_inflated,
)
from pmhmm.emissions.base.marginals import Marginal, WithZeros
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.supports import Counts
from pmhmm.emissions.base.traits import Trait, counted, sometimes
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import PROBABILITY, RATE
from pmhmm.support.types import Array, Hyper, Params, Tensor


@dataclass(frozen=True)
class ZeroInflatedPoisson(Counts):
    """Poisson with mean `mu` times the exposure, with probability `psi`, and otherwise 0.

    Prior: mu ~ Gamma(`alpha`, rate `beta`) and psi ~ Beta(`psi_alpha`, `psi_beta`).
    """

    name = "zero_inflated_poisson"
    alternative = "'zero_inflated_negative_binomial' for extra spread"
    parameters: ClassVar = {"mu": RATE, "psi": PROBABILITY}

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return zero_inflated(y, p["psi"], poisson_logpmf(y, p["mu"], exposure))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return WithZeros(p["psi"], stats.poisson, mu=p["mu"] * exposure)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean / 0.8, "psi": np.full(len(mean), 0.8)}

    def default_prior(self, sample: Sample) -> Hyper:
        return super().default_prior(sample) | {"psi_alpha": 1.0, "psi_beta": 1.0}

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return sometimes(counted(p["mu"] * sample.exposure.mean()), p["psi"])

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {
            "mu": laws.Gamma(hyper["alpha"], hyper["beta"]),
            "psi": laws.Beta(hyper["psi_alpha"], hyper["psi_beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        mu = p["mu"] * exposure
        return pm.ZeroInflatedPoisson.dist(psi=p["psi"] + 0 * mu, mu=mu)
