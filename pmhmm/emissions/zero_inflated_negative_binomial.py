"""Zero-inflated negative binomial states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from pmhmm.emissions.base.count_densities import (
    zero_inflated,
)
from pmhmm.emissions.base.marginals import Marginal, WithZeros
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait, sometimes
from pmhmm.emissions.negative_binomial import NegativeBinomial
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import PROBABILITY
from pmhmm.parameters.layout import Layout
from pmhmm.support.types import Array, Hyper, Params, Tensor


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(NegativeBinomial):
    """`NegativeBinomial` with probability `psi`, and otherwise 0.

    Prior: that of `NegativeBinomial`, and psi ~ Beta(`psi_alpha`, `psi_beta`).
    """

    name = "zero_inflated_negative_binomial"

    def layout(self) -> Layout:
        return super().layout() | {"psi": PROBABILITY}

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return zero_inflated(y, p["psi"], super().logpdf(y, p, exposure))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return WithZeros(p["psi"], stats.nbinom, **super().marginal(p, exposure).arguments)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        psi = np.full(len(mean), 0.8)
        mu = mean / psi
        return super().from_moments(mu, variance / psi - (1 - psi) * mu**2) | {"psi": psi}

    def default_prior(self, sample: Sample) -> Hyper:
        return super().default_prior(sample) | {"psi_alpha": 1.0, "psi_beta": 1.0}

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return sometimes(super().traits(p, sample), p["psi"])

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return super().priors(hyper, p) | {"psi": laws.Beta(hyper["psi_alpha"], hyper["psi_beta"])}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        mu = p["mu"] * exposure
        return pm.ZeroInflatedNegativeBinomial.dist(psi=p["psi"] + 0 * mu, mu=mu, alpha=p["alpha"])
