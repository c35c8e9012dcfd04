"""Gamma states, with an optional mass at zero."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import gammaln, xlog1py, xlogy

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.marginals import Marginal, WithZeros
from pmhmm.emissions.parameters import POSITIVE, PROBABILITY, Parameter
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Objective, Univariate, weighted_moments

# Above this shape, the textbook formulas subtract terms so large that the difference is lost.
_LARGE_SHAPE = 1e4


def _peak(shape: Array) -> Array:
    """The log density at the mean, if the mean is 1."""
    stirling = 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape)
    return np.where(shape > _LARGE_SHAPE, stirling, shape * (np.log(shape) - 1) - gammaln(shape))


@np.errstate(all="ignore")
def _deviance(y: Array, mean: Array, shape: Array) -> Array:
    """r - 1 - log r, for the ratio r of a value to the mean, with the digits that `shape` needs."""
    miss, log_ratio = (y - mean) / mean, np.log(y) - np.log(mean)
    if np.any(shape > _LARGE_SHAPE):
        log_ratio = np.where(np.abs(miss) < 0.5, np.log1p(miss), log_ratio)
    return miss - log_ratio


@dataclass(frozen=True)
class Gamma(Univariate):
    """Gamma with mean `mu` and standard deviation `sigma`.

    With `zero_mass`, a value is gamma with probability `psi`, and otherwise exactly 0.
    Prior: mu ~ Gamma(`alpha`, rate `beta`), sigma ~ Gamma(`sigma_alpha`, rate `sigma_beta`) and
    psi ~ Beta(`psi_alpha`, `psi_beta`).
    """

    name = "gamma"
    rule = "gamma values must be above 0 (or 0, with emissions.Gamma(zero_mass=True))"
    zero_mass: bool = False

    def layout(self) -> dict[str, Parameter]:
        return {"mu": POSITIVE, "sigma": POSITIVE} | (
            {"psi": PROBABILITY} if self.zero_mass else {}
        )

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        return replace(self, zero_mass=self.zero_mass or "psi" in params), dict(params)

    def allows(self, y: Array, exposure: Array) -> Array:
        return y >= 0 if self.zero_mass else y > 0

    def working(self, y: Array) -> Array:
        return np.log(y)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        arguments = {"a": (p["mu"] / p["sigma"]) ** 2, "scale": p["sigma"] ** 2 / p["mu"]}
        return WithZeros(p.get("psi", np.ones(1)), stats.gamma, **arguments)

    def _with_zeros(self, terms: Array, p: Params, zeros: Array, count: Array) -> Array:
        if not self.zero_mass:
            return terms
        return terms + xlogy(count, p["psi"]) + xlog1py(zeros, -p["psi"])

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        shape, above = (p["mu"] / p["sigma"]) ** 2, 1.0 * (y > 0)
        y = np.where(y > 0, y, 1)
        terms = _peak(shape) - shape * _deviance(y, p["mu"], shape) - np.log(y)
        return self._with_zeros(above * terms, p, 1 - above, above)

    def expected(self, sample: Sample, pooled: Array) -> Objective:
        above = sample.levels.y > 0
        y, weights, zeros = sample.levels.y[above], pooled[above], pooled[~above].sum(axis=0)
        count, logs = weights.sum(axis=0), np.log(y) @ weights
        mean, variance = weighted_moments(y, weights)
        mean = np.where(mean > 0, mean, 1.0)
        rough_shape = mean**2 / (variance + 1e-30 * mean**2)
        scatter = np.einsum("uk,uk->k", _deviance(y[:, None], mean, rough_shape), weights)

        def objective(p: Params) -> Array:
            shape = (p["mu"] / p["sigma"]) ** 2
            each = _peak(shape) - shape * _deviance(mean, p["mu"], shape)
            return self._with_zeros(count * each - shape * scatter - logs, p, zeros, count)

        return objective

    def width(self, p: Params) -> Array:
        return p["sigma"] / p["mu"]

    def step_units(self, p: Params) -> Params:
        return {"mu": np.minimum(self.width(p), 1)}

    def spreads(self, sample: Sample, params: Params) -> Array:
        # The density loses its digits below this coefficient of variation.
        return self.width(params)[:, None] / max(float(sample.floor), 1e-8)

    def sort_key(self, params: Params) -> Array:
        return params["mu"] * params.get("psi", 1.0)

    def check_estimable(self, sample: Sample) -> None:
        if not np.any(sample.values > 0):
            raise ValueError("A gamma fit needs values above 0, and all of these are 0.")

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
