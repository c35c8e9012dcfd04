"""Families of positive values, and of proportions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import logit

from pmhmm._compiled.tracing.graph import log_ratio, stirling_error
from pmhmm.emissions.family import Trait, centred, sometimes
from pmhmm.emissions.marginals import Marginal, WithZeros
from pmhmm.emissions.response import Response
from pmhmm.emissions.univariate import Univariate, weighted_moments
from pmhmm.parameters import laws
from pmhmm.parameters.layout import POSITIVE, PROBABILITY, Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params, Tensor


@dataclass(frozen=True)
class Gamma(Univariate):
    """Gamma with mean `mu` and standard deviation `sigma`.

    With `zero_mass`, a value is gamma with probability `psi`, and otherwise exactly 0.
    Prior: mu ~ Gamma(`alpha`, rate `beta`), sigma ~ Gamma(`sigma_alpha`, rate `sigma_beta`) and
    psi ~ Beta(`psi_alpha`, `psi_beta`).
    """

    name = "gamma"
    rule = (
        "gamma values must be above 0 (or 0, with emissions.Gamma(zero_mass=True) or --emission "
        "'gamma(zero_mass=True)')"
    )
    least_width = 1e-8
    zero_mass: bool = False

    def without_atoms(self) -> Self:
        return replace(self, zero_mass=False)

    def atoms(self) -> tuple[float, ...]:
        return (0.0,) if self.zero_mass else ()

    def layout(self) -> Layout:
        zeros = {"psi": PROBABILITY} if self.zero_mass else {}
        return {"mu": POSITIVE, "sigma": POSITIVE} | zeros

    def bind_params(self, params: Mapping[str, ArrayLike]) -> tuple[Self, dict[str, ArrayLike]]:
        return replace(self, zero_mass=self.zero_mass or "psi" in params), dict(params)

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        mu, psi = p["mu"], p.get("psi", 1.0)
        # The peak less a deviance: the textbook formula loses its digits at a large shape.
        shape, miss = (mu / p["sigma"]) ** 2, (y - mu) / mu
        peak = 0.5 * np.log(shape / (2 * np.pi)) - stirling_error(shape) + np.log(psi)
        above = peak - shape * (miss - log_ratio(y / mu, miss)) - np.log(y)
        with np.errstate(divide="ignore"):
            return np.where(y > 0, above, np.log1p(-psi))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        # A lag or a slope on the log scale can carry a state so far off that this would overflow.
        shape = np.clip(p["mu"] / p["sigma"], 1e-50, 1e50) ** 2
        return WithZeros(p.get("psi", np.ones(1)), stats.gamma, a=shape, scale=p["mu"] / shape)

    def domain(self) -> str:
        return "positive"

    def allows(self, y: Array, exposure: Array) -> Array:
        return y >= 0 if self.zero_mass else y > 0

    def working(self, y: Array) -> Array:
        return np.log(y)

    def width(self, p: Params) -> Array:
        return p["sigma"] / p["mu"]

    def sort_key(self, params: Params) -> Array:
        return params["mu"] * params.get("psi", 1.0)

    def check_estimable(self, response: Response) -> None:
        if not np.any(response.values > 0):
            raise InputError("A gamma fit needs values above 0, and all of these are 0.")

    def guess(self, response: Response, weights: Array) -> Params:
        y = response.levels.y
        pooled = response.pool(weights) + 1e-12
        mean, variance = weighted_moments(y[y > 0], pooled[y > 0])
        mean = np.where(mean > 0, mean, 1.0)
        guess = {"mu": mean, "sigma": np.maximum(np.sqrt(variance), 1e-6 * mean)}
        if self.zero_mass:
            guess["psi"] = np.clip(weighted_moments(1.0 * (y > 0), pooled)[0], 0.01, 0.99)
        return guess

    def default_prior(self, response: Response) -> Hyper:
        y = response.values[response.values > 0]
        mean = y.mean() if y.size else 1.0
        sd = (y.std() if y.size else 0.0) or mean
        hyper = {"alpha": 1.0, "beta": 1 / mean, "sigma_alpha": 2.0, "sigma_beta": 2 / sd}
        return hyper | ({"psi_alpha": 1.0, "psi_beta": 1.0} if self.zero_mass else {})

    def traits(self, p: Params, response: Response) -> list[Trait]:
        traits = centred(np.log(p["mu"]), self.width(p))
        return sometimes(traits, p["psi"]) if self.zero_mass else traits

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        priors: dict[str, laws.Law] = {
            "mu": laws.Gamma(hyper["alpha"], hyper["beta"]),
            "sigma": laws.Gamma(hyper["sigma_alpha"], hyper["sigma_beta"]),
        }
        if self.zero_mass:
            priors["psi"] = laws.Beta(hyper["psi_alpha"], hyper["psi_beta"])
        return priors

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return (pm.HurdleGamma if self.zero_mass else pm.Gamma).dist(**p)


# The standard deviation of the logarithm, times the shape.
_LOG_SD = np.pi / np.sqrt(6)


@dataclass(frozen=True)
class Weibull(Univariate):
    """Positive values with the shape `alpha` and the scale `beta`.

    Prior: alpha ~ Gamma(`shape_alpha`, rate `shape_beta`), and the parameter beta ~ Gamma(`alpha`,
    rate `beta`).
    """

    name = "weibull"
    parameters: ClassVar = {"alpha": POSITIVE, "beta": POSITIVE}
    rule = "Weibull values must be above 0"
    least_width = 1e-8

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        z = p["alpha"] * (np.log(y) - np.log(p["beta"]))
        return z - np.exp(z) + np.log(p["alpha"]) - np.log(y)

    def log_tails(self, y: Array, p: Params, exposure: Array) -> tuple[Array, Array]:
        log_hazard = p["alpha"] * (np.log(y) - np.log(p["beta"]))
        hazard = np.exp(np.minimum(log_hazard, 300.0))  # beyond which its derivatives overflow
        return np.where(hazard < 1e-5, log_hazard - hazard / 2, np.log1p(-np.exp(-hazard))), -hazard

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.weibull_min, c=p["alpha"], scale=p["beta"])

    def domain(self) -> str:
        return "positive"

    def allows(self, y: Array, exposure: Array) -> Array:
        return y > 0

    def working(self, y: Array) -> Array:
        return np.log(y)

    def width(self, p: Params) -> Array:
        return _LOG_SD / p["alpha"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        alpha = _LOG_SD / np.sqrt(variance)
        return {"alpha": alpha, "beta": np.exp(mean + np.euler_gamma / alpha)}

    def default_prior(self, response: Response) -> Hyper:
        mean = response.values[response.seen].mean() if response.seen.any() else 1.0
        # States are on average about half as wide as all the data together.
        shape = {"shape_alpha": 2.0, "shape_beta": response.scale / _LOG_SD}
        return {"alpha": 1.0, "beta": 1 / mean} | shape

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return centred(np.log(p["beta"]), 1 / p["alpha"])

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return {
            "alpha": laws.Gamma(hyper["shape_alpha"], hyper["shape_beta"]),
            "beta": laws.Gamma(hyper["alpha"], hyper["beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.Weibull.dist(p["alpha"], p["beta"])


@dataclass(frozen=True)
class Beta(Univariate):
    """Values between 0 and 1 with the shapes `alpha` and `beta`: their mean is alpha / the sum.

    Prior: alpha ~ Gamma(`alpha`, rate `alpha_rate`) and beta ~ Gamma(`alpha`, rate `beta_rate`).
    """

    name = "beta"
    parameters: ClassVar = {"alpha": POSITIVE, "beta": POSITIVE}
    rule = "beta values must lie strictly between 0 and 1"
    least_width = 1e-4

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        alpha, beta = p["alpha"], p["beta"]
        size = alpha + beta
        # Measured from the mean, so that no terms of size alpha log alpha are subtracted.
        fall = alpha * (np.log(y) + np.log1p(beta / alpha)) + beta * (
            np.log1p(-y) + np.log1p(alpha / beta)
        )
        errors = stirling_error(size) - stirling_error(alpha) - stirling_error(beta)
        peak = 0.5 * np.log(alpha / size * beta / (2 * np.pi)) + errors
        return peak + fall - (np.log(y) + np.log1p(-y))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.beta, a=p["alpha"], b=p["beta"])

    def domain(self) -> str:
        return "unit"

    def allows(self, y: Array, exposure: Array) -> Array:
        return (y > 0) & (y < 1)

    def working(self, y: Array) -> Array:
        return logit(y)

    def width(self, p: Params) -> Array:
        return np.sqrt(1 / p["alpha"] + 1 / p["beta"])

    def sort_key(self, params: Params) -> Array:
        return params["alpha"] / (params["alpha"] + params["beta"])

    def guess(self, response: Response, weights: Array) -> Params:
        mean, variance = weighted_moments(response.levels.y, response.pool(weights))
        mean = np.where(mean > 0, np.minimum(mean, 1 - 1e-16), 0.5)
        most = mean * (1 - mean)
        size = np.maximum(most / np.maximum(variance, (1e-2 * most) ** 2 + 1e-300) - 1, 0.1)
        return {"alpha": mean * size, "beta": (1 - mean) * size}

    def default_prior(self, response: Response) -> Hyper:
        """States are on average about a third as wide as all the data together."""
        whole = self.guess(response, np.ones((len(response.values), 1)))
        means = {
            name: 10 * value[0] if response.seen.sum() > 1 else 10 for name, value in whole.items()
        }
        return {"alpha": 1.0, "alpha_rate": 1 / means["alpha"], "beta_rate": 1 / means["beta"]}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return centred(np.log(p["alpha"] / p["beta"]), self.width(p))

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return {name: laws.Gamma(hyper["alpha"], hyper[f"{name}_rate"]) for name in self.parameters}

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.Beta.dist(p["alpha"], p["beta"])
