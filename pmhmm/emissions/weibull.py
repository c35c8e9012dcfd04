"""Weibull states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait, centred
from pmhmm.emissions.base.univariate import Univariate
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import POSITIVE
from pmhmm.support.types import Array, Hyper, Params, Tensor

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

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        z = p["alpha"] * (np.log(y) - np.log(p["beta"]))
        return z - np.exp(z) + np.log(p["alpha"]) - np.log(y)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.weibull_min, c=p["alpha"], scale=p["beta"])

    def domain(self) -> str:
        return "positive"

    def allows(self, y: Array, exposure: Array) -> Array:
        return y > 0

    def working(self, y: Any) -> Any:
        return np.log(y)

    def width(self, p: Params) -> Any:
        return _LOG_SD / p["alpha"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        alpha = _LOG_SD / np.sqrt(variance)
        return {"alpha": alpha, "beta": np.exp(mean + np.euler_gamma / alpha)}

    def default_prior(self, sample: Sample) -> Hyper:
        mean = sample.values[sample.seen].mean() if sample.seen.any() else 1.0
        # States are on average about half as wide as all the data together.
        shape = {"shape_alpha": 2.0, "shape_beta": sample.scale / _LOG_SD}
        return {"alpha": 1.0, "beta": 1 / mean} | shape

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return centred(np.log(p["beta"]), 1 / p["alpha"])

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {
            "alpha": laws.Gamma(hyper["shape_alpha"], hyper["shape_beta"]),
            "beta": laws.Gamma(hyper["alpha"], hyper["beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.Weibull.dist(p["alpha"], p["beta"])
