"""Gamma states, with an optional mass at zero."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats

from pmhmm.emissions.base.marginals import Marginal, WithZeros
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait, centred, sometimes
from pmhmm.emissions.base.univariate import Univariate, weighted_moments
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import POSITIVE, PROBABILITY
from pmhmm.parameters.layout import Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params, Tensor
from pmhmm.tracing.functions import log_ratio, stirling_error


@dataclass(frozen=True)
class Gamma(Univariate):
    """Gamma with mean `mu` and standard deviation `sigma`.

    With `zero_mass`, a value is gamma with probability `psi`, and otherwise exactly 0.
    Prior: mu ~ Gamma(`alpha`, rate `beta`), sigma ~ Gamma(`sigma_alpha`, rate `sigma_beta`) and
    psi ~ Beta(`psi_alpha`, `psi_beta`).
    """

    name = "gamma"
    rule = "gamma values must be above 0 (or 0, with emissions.Gamma(zero_mass=True))"
    least_width = 1e-8
    zero_mass: bool = False

    def layout(self) -> Layout:
        zeros = {"psi": PROBABILITY} if self.zero_mass else {}
        return {"mu": POSITIVE, "sigma": POSITIVE} | zeros

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        return replace(self, zero_mass=self.zero_mass or "psi" in params), dict(params)

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        mu, psi = p["mu"], p.get("psi", 1.0)
        # The peak less a deviance: the textbook formula loses its digits at a large shape.
        shape, miss = (mu / p["sigma"]) ** 2, (y - mu) / mu
        peak = 0.5 * np.log(shape / (2 * np.pi)) - stirling_error(shape) + np.log(psi)
        above = peak - shape * (miss - log_ratio(y / mu, miss)) - np.log(y)
        with np.errstate(divide="ignore"):
            return np.where(y > 0, above, np.log1p(-psi))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        arguments = {"a": (p["mu"] / p["sigma"]) ** 2, "scale": p["sigma"] ** 2 / p["mu"]}
        return WithZeros(p.get("psi", np.ones(1)), stats.gamma, **arguments)

    def domain(self) -> str:
        return "positive"

    def allows(self, y: Array, exposure: Array) -> Array:
        return y >= 0 if self.zero_mass else y > 0

    def working(self, y: Any) -> Any:
        return np.log(y)

    def width(self, p: Params) -> Any:
        return p["sigma"] / p["mu"]

    def sort_key(self, params: Params) -> Array:
        return params["mu"] * params.get("psi", 1.0)

    def check_estimable(self, sample: Sample) -> None:
        if not np.any(sample.values > 0):
            raise InputError("A gamma fit needs values above 0, and all of these are 0.")

    def guess(self, sample: Sample, weights: Array) -> Params:
        y, pooled = sample.levels.y, sample.pool(weights) + 1e-12
        mean, variance = weighted_moments(y[y > 0], pooled[y > 0])
        mean = np.where(mean > 0, mean, 1.0)
        guess = {"mu": mean, "sigma": np.maximum(np.sqrt(variance), 1e-6 * mean)}
        if self.zero_mass:
            guess["psi"] = np.clip(weighted_moments(1.0 * (y > 0), pooled)[0], 0.01, 0.99)
        return guess

    def default_prior(self, sample: Sample) -> Hyper:
        y = sample.values[sample.values > 0]
        mean = y.mean() if y.size else 1.0
        sd = (y.std() if y.size else 0.0) or mean
        hyper = {"alpha": 1.0, "beta": 1 / mean, "sigma_alpha": 2.0, "sigma_beta": 2 / sd}
        return hyper | ({"psi_alpha": 1.0, "psi_beta": 1.0} if self.zero_mass else {})

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        traits = centred(np.log(p["mu"]), self.width(p))
        return sometimes(traits, p["psi"]) if self.zero_mass else traits

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        priors: dict[str, laws.Law] = {
            "mu": laws.Gamma(hyper["alpha"], hyper["beta"]),
            "sigma": laws.Gamma(hyper["sigma_alpha"], hyper["sigma_beta"]),
        }
        if self.zero_mass:
            priors["psi"] = laws.Beta(hyper["psi_alpha"], hyper["psi_beta"])
        return priors

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return (pm.HurdleGamma if self.zero_mass else pm.Gamma).dist(**p)
