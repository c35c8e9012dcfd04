"""Lognormal states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions.family import Routines
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.normal import Normal
from pmhmm.emissions.sample import Sample


@dataclass(frozen=True)
class LogNormal(Normal):
    """Positive values whose logarithm is `Normal`, with the same parameters and prior."""

    name = "lognormal"
    alternative = "'gamma', or 'student_t' on the logarithms"
    rule = "lognormal values must be above 0"

    def allows(self, y: Array, exposure: Array) -> Array:
        return y > 0

    def working(self, y: Array) -> Array:
        return np.log(y)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.lognorm, s=p["sigma"], scale=np.exp(p["mu"]))

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return super().logpdf(np.log(y), p, exposure) - np.log(y)

    def sort_key(self, params: Params) -> Array:
        return params["mu"] + params["sigma"] ** 2 / 2

    def routines(self, sample: Sample, hyper: Hyper | None) -> Routines:
        return super().routines(sample, hyper)._replace(offset=-np.nansum(np.log(sample.values)))

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.LogNormal.dist(p["mu"], p["sigma"])
