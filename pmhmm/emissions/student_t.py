"""Student t states."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import betaln

from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait, centred, tail
from pmhmm.emissions.base.univariate import Univariate
from pmhmm.emissions.normal import (
    conjugate_default,
    conjugate_priors,
    suited_conjugate,
    widen_conjugate,
)
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import REAL, Parameter
from pmhmm.support.types import Array, Hyper, Params, Tensor


@dataclass(frozen=True)
class StudentT(Univariate):
    """Student t with location `mu`, scale `sigma` and `nu` degrees of freedom (0.5 to 1,000).

    Prior: that of `Normal`, and nu ~ Gamma(`nu_alpha`, rate `nu_beta`).
    """

    name = "student_t"
    alternative = "'skew_t' for skew"
    parameters: ClassVar = {
        "mu": REAL,
        "sigma": Parameter("sd", lower=0.0),
        "nu": Parameter("positive", lower=0.5, upper=1000.0),
    }

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.t, df=p["nu"], loc=p["mu"], scale=p["sigma"])

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        scale = p["sigma"] * np.sqrt(p["nu"])
        peak = -betaln(p["nu"] / 2, 0.5) - np.log(scale)
        return peak - (p["nu"] + 1) / 2 * np.log(1 + ((y - p["mu"]) / scale) ** 2)

    def width(self, p: Params) -> Array:
        return p["sigma"]

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean, "sigma": np.sqrt(0.75 * variance), "nu": np.full(len(mean), 8.0)}

    def default_prior(self, sample: Sample) -> Hyper:
        return conjugate_default(sample) | {"nu_alpha": 2.0, "nu_beta": 0.1}

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return suited_conjugate(hyper, params["sigma"] ** 2)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return widen_conjugate(hyper, factor)

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return [*centred(p["mu"], p["sigma"]), tail(p["nu"])]

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        tails = laws.Gamma(hyper["nu_alpha"], hyper["nu_beta"])
        return conjugate_priors(hyper, p["sigma"]) | {"nu": tails}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.StudentT.dist(p["nu"], mu=p["mu"], sigma=p["sigma"])
