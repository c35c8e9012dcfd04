"""Skewed states with heavy tails."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import betainc, betaincc, betaln, expit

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

_TAIL = Parameter("positive", lower=0.25, upper=100.0)


class _BothTails(Marginal):
    """SciPy's tail probabilities round to 0 long before a heavy tail does."""

    def _tail(self, y: Array, side: int) -> Array:
        a, b, loc, scale = (self.arguments[name] for name in ("a", "b", "loc", "scale"))
        near, far = (a, b) if side < 0 else (b, a)
        odds = -2 * side * np.arcsinh((y - loc) / (scale * np.sqrt(a + b)))
        near, far, odds = np.broadcast_arrays(near, far, odds)
        lower = betainc(
            np.where(odds < 0, near, far), np.where(odds < 0, far, near), expit(-np.abs(odds))
        )
        area = np.array(np.where(odds < 0, lower, 1 - lower))
        # The exact complement is many times slower, so it is kept for where digits were lost.
        lost = (odds >= 0) & (area < 1e-3)
        area[lost] = betaincc(far[lost], near[lost], expit(-odds[lost]))
        return area

    def cdf(self, y: Array) -> Array:
        return self._tail(y, -1)

    def sf(self, y: Array) -> Array:
        return self._tail(y, 1)


@dataclass(frozen=True)
class SkewT(Univariate):
    """The skew t of Jones and Faddy (2003), with location `mu` and scale `sigma`.

    Its left tail is that of a t with 2 `a` degrees of freedom, and its right tail has 2 `b`. A fit
    keeps both between 0.25 and 100. Prior: that of `Normal`, and a, b ~ Gamma(`tail_alpha`, rate
    `tail_beta`).
    """

    name = "skew_t"
    parameters: ClassVar = {"mu": REAL, "sigma": Parameter("sd", lower=0.0), "a": _TAIL, "b": _TAIL}

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        a, b = p["a"], p["b"]
        scale = p["sigma"] * np.sqrt(a + b)
        u = (y - p["mu"]) / scale
        constant = (1 - a - b) * np.log(2) - betaln(a, b) - np.log(scale)
        return constant + (a - b) * np.arcsinh(u) - (a + b + 1) / 2 * np.log(1 + u**2)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return _BothTails(stats.jf_skew_t, a=p["a"], b=p["b"], loc=p["mu"], scale=p["sigma"])

    def width(self, p: Params) -> Any:
        return p["sigma"] * (p["a"] + p["b"]) ** 2 / (4 * p["a"] * p["b"])

    def sort_key(self, params: Params) -> Array:
        """The mode, for the mean need not exist."""
        a, b = params["a"], params["b"]
        return params["mu"] + params["sigma"] * (a - b) * np.sqrt(
            (a + b) / (2 * a + 1) / (2 * b + 1)
        )

    def from_moments(self, mean: Array, variance: Array) -> Params:
        tails = np.full(len(mean), 4.0)
        return {"mu": mean, "sigma": np.sqrt(0.75 * variance), "a": tails, "b": tails}

    def default_prior(self, sample: Sample) -> Hyper:
        return conjugate_default(sample) | {"tail_alpha": 2.0, "tail_beta": 0.4}

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return suited_conjugate(hyper, params["sigma"] ** 2)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return widen_conjugate(hyper, factor)

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return [*centred(self.sort_key(p), self.width(p)), tail(2 * p["a"]), tail(2 * p["b"])]

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        law = laws.Gamma(hyper["tail_alpha"], hyper["tail_beta"])
        return conjugate_priors(hyper, p["sigma"]) | {"a": law, "b": law}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.SkewStudentT.dist(p["a"], p["b"], mu=p["mu"], sigma=p["sigma"])
