"""Normal states, and those with logarithms, heavy tails or skew."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import stats
from scipy.special import betainc, betaincc, betaln, expit, log_ndtr

from pmhmm._compiled.tracing.graph import total
from pmhmm.emissions.family import Trait, centred, tail
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.response import Response
from pmhmm.emissions.univariate import Ratio, Terms, Univariate
from pmhmm.parameters import laws
from pmhmm.parameters.layout import REAL, Layout, Parameter
from pmhmm.support.types import Array, Hyper, Numeric, Params, Tensor


def conjugate_default(response: Response) -> Hyper:
    """States anywhere among the data, from about as wide as the data to a tenth of that."""
    return {"alpha": 1.0, "beta": response.scale**2 / 10, "mean": response.centre, "kappa": 0.05}


def conjugate_priors(hyper: Hyper, sigma: Numeric) -> dict[str, laws.Law]:
    return {
        "mu": laws.Normal(hyper["mean"], sigma / np.sqrt(hyper["kappa"])),
        "sigma": laws.VarianceInverseGamma(hyper["alpha"], hyper["beta"]),
    }


def suited_conjugate(hyper: Hyper, variances: Array) -> Hyper:
    """For narrower states than it expects, with their means as free as before.

    `variances` has a last axis of columns if `beta` has.
    """
    beta = np.asarray(hyper["beta"])
    share = np.minimum(variances.reshape(-1, *beta.shape).min(axis=0) / beta, 1)
    return hyper | {"beta": (share * beta).tolist(), "kappa": float(share.min() * hyper["kappa"])}


def widen_conjugate(hyper: Hyper, factor: float) -> Hyper:
    """Spread the means by `factor`. The variance's tail is already heavy, so it moves less."""
    scaled = {key: (np.asarray(hyper[key]) / factor**0.5).tolist() for key in ("alpha", "beta")}
    return hyper | scaled | {"kappa": hyper["kappa"] / factor**2}


@dataclass(frozen=True)
class Normal(Univariate):
    """Normal with mean `mu` and standard deviation `sigma`, one for all states if `tied`.

    Prior: sigma^2 ~ InverseGamma(`alpha`, `beta`) and mu ~ Normal(`mean`, sigma^2 / `kappa`).
    """

    name = "normal"
    shape = "normal"
    alternative = "'student_t' for heavy tails, or 'gamma' or 'lognormal' for skew"
    tied: bool = False

    def layout(self) -> Layout:
        return {"mu": REAL, "sigma": Parameter("sd", lower=0.0, tied=self.tied)}

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.norm, loc=p["mu"], scale=p["sigma"])

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return laws.Normal(p["mu"], p["sigma"]).logpdf(y)

    def log_tails(self, y: Array, p: Params, exposure: Array) -> tuple[Array, Array]:
        z = (y - p["mu"]) / p["sigma"]
        return log_ndtr(z), log_ndtr(-z)

    def width(self, p: Params) -> Array:
        return p["sigma"]

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean, "sigma": np.sqrt(variance)}

    def closed_form(self, terms: Terms) -> dict[str, Ratio]:
        mu, h = terms.p["mu"], terms.hyper or {"mean": 0.0, "kappa": 0.0}
        offset = self.working(terms.y) - mu
        mass, first = total(1.0), total(offset)
        pull = first + h["kappa"] * (h["mean"] - mu)
        shift = terms.free["mu"] * pull / (mass + h["kappa"] + 1e-300)
        squares = total(offset**2) - shift * (2 * first - shift * mass)
        if terms.hyper is not None:
            share = terms.counted["sigma"]
            squares += h["kappa"] * (mu + shift - h["mean"]) ** 2 + 2 * share * h["beta"]
            mass += 1 + 2 * share * (h["alpha"] + 1)
        return {"mu": Ratio(mu + shift, 1.0), "sigma": Ratio(squares, mass)}

    def default_prior(self, response: Response) -> Hyper:
        return conjugate_default(response)

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return suited_conjugate(hyper, params["sigma"] ** 2)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return widen_conjugate(hyper, factor)

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return centred(p["mu"], p["sigma"])

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return conjugate_priors(hyper, p["sigma"])

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.Normal.dist(p["mu"], p["sigma"])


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

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return super().logpdf(np.log(y), p, exposure) - np.log(y)

    def log_tails(self, y: Array, p: Params, exposure: Array) -> tuple[Array, Array]:
        return super().log_tails(np.log(y), p, exposure)

    def sort_key(self, params: Params) -> Array:
        return params["mu"] + params["sigma"] ** 2 / 2

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.LogNormal.dist(p["mu"], p["sigma"])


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

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        scale = p["sigma"] * np.sqrt(p["nu"])
        peak = -betaln(p["nu"] / 2, 0.5) - np.log(scale)
        return peak - (p["nu"] + 1) / 2 * np.log(1 + ((y - p["mu"]) / scale) ** 2)

    def width(self, p: Params) -> Array:
        return p["sigma"]

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean, "sigma": np.sqrt(0.75 * variance), "nu": np.full(len(mean), 8.0)}

    def default_prior(self, response: Response) -> Hyper:
        return conjugate_default(response) | {"nu_alpha": 2.0, "nu_beta": 0.1}

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return suited_conjugate(hyper, params["sigma"] ** 2)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return widen_conjugate(hyper, factor)

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return [*centred(p["mu"], p["sigma"]), tail(p["nu"])]

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        tails = laws.Gamma(hyper["nu_alpha"], hyper["nu_beta"])
        return conjugate_priors(hyper, p["sigma"]) | {"nu": tails}

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.StudentT.dist(p["nu"], mu=p["mu"], sigma=p["sigma"])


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

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        a, b = p["a"], p["b"]
        scale = p["sigma"] * np.sqrt(a + b)
        u = (y - p["mu"]) / scale
        constant = (1 - a - b) * np.log(2) - betaln(a, b) - np.log(scale)
        return constant + (a - b) * np.arcsinh(u) - (a + b + 1) / 2 * np.log(1 + u**2)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return _BothTails(stats.jf_skew_t, a=p["a"], b=p["b"], loc=p["mu"], scale=p["sigma"])

    def width(self, p: Params) -> Array:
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

    def default_prior(self, response: Response) -> Hyper:
        return conjugate_default(response) | {"tail_alpha": 2.0, "tail_beta": 0.4}

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return suited_conjugate(hyper, params["sigma"] ** 2)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return widen_conjugate(hyper, factor)

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return [*centred(self.sort_key(p), self.width(p)), tail(2 * p["a"]), tail(2 * p["b"])]

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        law = laws.Gamma(hyper["tail_alpha"], hyper["tail_beta"])
        return conjugate_priors(hyper, p["sigma"]) | {"a": law, "b": law}

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.SkewStudentT.dist(p["a"], p["b"], mu=p["mu"], sigma=p["sigma"])
