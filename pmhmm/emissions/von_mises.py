"""Von Mises states, for angles."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import i0e

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.marginals import Marginal, OnCircle
from pmhmm.emissions.parameters import ANGLE, Parameter, wrap_angle
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Objective, Univariate
from pmhmm.observations import Observations


@dataclass(frozen=True)
class VonMises(Univariate):
    """Angles in radians with mean direction `mu`, in [-pi, pi), and concentration `kappa`.

    Prior: mu ~ VonMises(`mean`, `kappa`), and the parameter kappa ~ Gamma(`alpha`, rate `beta`).
    """

    name = "von_mises"
    parameters: ClassVar = {"mu": ANGLE, "kappa": Parameter("positive", 1e-8, may_be_zero=True)}
    rule = "angles must be in radians, between -2 pi and 2 pi"

    def allows(self, y: Array, exposure: Array) -> Array:
        return np.abs(y) <= 2 * np.pi + 1e-3

    def read(self, data: Observations) -> Sample:
        sample = super().read(data)
        return Sample(wrap_angle(sample.values), sample.exposure)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return OnCircle(stats.vonmises, kappa=np.maximum(p["kappa"], 1e-12), loc=p["mu"])

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return laws.VonMises(p["mu"], p["kappa"]).logpdf(y)

    def expected(self, sample: Sample, pooled: Array) -> Objective:
        mass, resultant = pooled.sum(axis=0), np.exp(1j * sample.levels.y) @ pooled

        def objective(p: Params) -> Array:
            aligned = (resultant * np.exp(-1j * p["mu"])).real
            return p["kappa"] * (aligned - mass) - mass * np.log(2 * np.pi * i0e(p["kappa"]))

        return objective

    def width(self, p: Params) -> Array:
        return 1 / np.sqrt(1 + p["kappa"])

    def spreads(self, sample: Sample, params: Params) -> Array:
        return self.width(params)[:, None] / max(float(sample.floor), 1e-5)

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def guess(self, sample: Sample, weights: Array) -> Params:
        pooled = sample.pool(weights)
        resultant = np.exp(1j * sample.levels.y) @ pooled / (pooled.sum(axis=0) + 1e-300)
        length = np.clip(np.abs(resultant), 0.02, 0.9999)
        return {"mu": np.angle(resultant), "kappa": length * (2 - length**2) / (1 - length**2)}

    def default_prior(self, sample: Sample) -> Hyper:
        return {"mean": 0.0, "kappa": 0.1, "alpha": 1.0, "beta": 0.1}

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {
            "mu": laws.VonMises(hyper["mean"], hyper["kappa"]),
            "kappa": laws.Gamma(hyper["alpha"], hyper["beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.VonMises.dist(p["mu"], p["kappa"])
