"""Student t states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import betaln

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.normal import conjugate_default, conjugate_priors, widen_conjugate
from pmhmm.emissions.parameters import REAL, Parameter
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Objective, Univariate


def _log_peak(p: Params) -> Array:
    return -betaln(p["nu"] / 2, 0.5) - np.log(p["sigma"] * np.sqrt(p["nu"]))


@dataclass(frozen=True)
class StudentT(Univariate):
    """Student t with location `mu`, scale `sigma` and `nu` degrees of freedom (0.5 to 1,000).

    Prior: that of `Normal`, and nu ~ Gamma(`nu_alpha`, rate `nu_beta`).
    """

    name = "student_t"
    parameters: ClassVar = {
        "mu": REAL,
        "sigma": Parameter("sd", lower=0.0),
        "nu": Parameter("positive", lower=0.5, upper=1000.0),
    }

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.t, df=p["nu"], loc=p["mu"], scale=p["sigma"])

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        squares = ((y - p["mu"]) / p["sigma"]) ** 2
        return _log_peak(p) - (p["nu"] + 1) / 2 * np.log1p(squares / p["nu"])

    def expected(self, sample: Sample, pooled: Array) -> Objective:
        # With time as the last axis and no temporaries, NumPy does this several times faster.
        weights, mass = np.ascontiguousarray(pooled.T), pooled.sum(axis=0)

        def objective(p: Params) -> Array:
            terms = sample.levels.y - p["mu"][..., None]
            terms *= terms
            terms *= 1 / (p["nu"] * p["sigma"] ** 2)[..., None]
            terms += 1
            tails = np.vecdot(np.log(terms, out=terms), weights)
            return mass * _log_peak(p) - (p["nu"] + 1) / 2 * tails

        return objective

    def width(self, p: Params) -> Array:
        return p["sigma"]

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean, "sigma": np.sqrt(0.75 * variance), "nu": np.full(len(mean), 8.0)}

    def default_prior(self, sample: Sample) -> Hyper:
        return conjugate_default(sample) | {"nu_alpha": 2.0, "nu_beta": 0.1}

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return widen_conjugate(hyper, factor)

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        tails = laws.Gamma(hyper["nu_alpha"], hyper["nu_beta"])
        return conjugate_priors(hyper, p["sigma"]) | {"nu": tails}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.StudentT.dist(p["nu"], mu=p["mu"], sigma=p["sigma"])
