"""Lognormal states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.normal import Normal
from pmhmm.support.types import Array, Params, Tensor


@dataclass(frozen=True)
class LogNormal(Normal):
    """Positive values whose logarithm is `Normal`, with the same parameters and prior."""

    name = "lognormal"
    alternative = "'gamma', or 'student_t' on the logarithms"
    rule = "lognormal values must be above 0"

    def domain(self) -> str:
        return "positive"

    def allows(self, y: Array, exposure: Array) -> Array:
        return y > 0

    def working(self, y: Array) -> Array:
        return np.log(y)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.lognorm, s=p["sigma"], scale=np.exp(p["mu"]))

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return super().logpdf(np.log(y), p, exposure) - np.log(y)

    def sort_key(self, params: Params) -> Array:
        return params["mu"] + params["sigma"] ** 2 / 2

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.LogNormal.dist(p["mu"], p["sigma"])
