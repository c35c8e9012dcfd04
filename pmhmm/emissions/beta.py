"""Beta states, for proportions."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import logit

from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait, centred
from pmhmm.emissions.base.univariate import Univariate, weighted_moments
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import POSITIVE
from pmhmm.support.types import Array, Hyper, Params, Tensor
from pmhmm.tracing.functions import stirling_error


@dataclass(frozen=True)
class Beta(Univariate):
    """Values between 0 and 1 with the shapes `alpha` and `beta`: their mean is alpha / the sum.

    Prior: alpha ~ Gamma(`alpha`, rate `alpha_rate`) and beta ~ Gamma(`alpha`, rate `beta_rate`).
    """

    name = "beta"
    parameters: ClassVar = {"alpha": POSITIVE, "beta": POSITIVE}
    rule = "beta values must lie strictly between 0 and 1"
    least_width = 1e-4

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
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

    def working(self, y: Any) -> Any:
        return logit(y)

    def width(self, p: Params) -> Any:
        return np.sqrt(1 / p["alpha"] + 1 / p["beta"])

    def sort_key(self, params: Params) -> Array:
        return params["alpha"] / (params["alpha"] + params["beta"])

    def guess(self, sample: Sample, weights: Array) -> Params:
        mean, variance = weighted_moments(sample.levels.y, sample.pool(weights))
        mean = np.where(mean > 0, np.minimum(mean, 1 - 1e-16), 0.5)
        most = mean * (1 - mean)
        size = np.maximum(most / np.maximum(variance, (1e-2 * most) ** 2 + 1e-300) - 1, 0.1)
        return {"alpha": mean * size, "beta": (1 - mean) * size}

    def default_prior(self, sample: Sample) -> Hyper:
        """States are on average about a third as wide as all the data together."""
        whole = self.guess(sample, np.ones((len(sample.values), 1)))
        means = {
            name: 10 * value[0] if sample.seen.sum() > 1 else 10 for name, value in whole.items()
        }
        return {"alpha": 1.0, "alpha_rate": 1 / means["alpha"], "beta_rate": 1 / means["beta"]}

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return centred(np.log(p["alpha"] / p["beta"]), self.width(p))

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {name: laws.Gamma(hyper["alpha"], hyper[f"{name}_rate"]) for name in self.parameters}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.Beta.dist(p["alpha"], p["beta"])
