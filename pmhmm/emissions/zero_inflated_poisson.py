"""Zero-inflated Poisson states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.count_densities import poisson_logpmf
from pmhmm.emissions.marginals import Marginal, WithZeros
from pmhmm.emissions.parameters import PROBABILITY, RATE, Held
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Counts

_NO_PRIOR = {"alpha": 1.0, "beta": 0.0, "psi_alpha": 1.0, "psi_beta": 1.0}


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
        return {"mu": mean / 0.8, "psi": np.full(len(mean), 0.8)}

    def guess(self, sample: Sample, weights: Array) -> Params:
        rough = super().guess(sample, weights)
        # A rate cannot exceed the mean of the counts above zero, and large ones equal it.
        y, pooled = sample.levels.y, sample.pool(weights)
        ceiling = (y @ pooled + 1e-9) / ((y > 0) * sample.levels.exposure @ pooled + 1e-9)
        return rough | {"mu": np.minimum(rough["mu"], ceiling)}

    def update(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None, held: Held
    ) -> Params:
        """In closed form, after sharing out the zeros between their two sources."""
        h, pooled = hyper or _NO_PRIOR, sample.pool(weights)
        y, exposure = sample.levels.y, sample.levels.exposure
        by_chance = params["psi"] * np.exp(-params["mu"] * exposure[y == 0, None])
        counted = pooled.copy()
        counted[y == 0] *= by_chance / (by_chance + (1 - params["psi"]) + 1e-300)
        mu = (y @ counted + (h["alpha"] - 1)) / (exposure @ counted + h["beta"] + 1e-300)
        steps = pooled.sum(axis=0) + (h["psi_alpha"] + h["psi_beta"] - 2) + 1e-300
        psi = (counted.sum(axis=0) + (h["psi_alpha"] - 1)) / steps
        return {
            "mu": held("mu", np.maximum(mu, RATE.lower)),
            "psi": held("psi", np.clip(psi, PROBABILITY.lower, PROBABILITY.upper)),
        }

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
