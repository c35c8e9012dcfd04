"""Families of counts, and of successes in trials."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, xlog1py, xlogy

from pmhmm._compiled.tracing.graph import log_ratio, stirling_error, total
from pmhmm.data.observations import Observations
from pmhmm.emissions.family import Trait, chances, counted, sometimes
from pmhmm.emissions.marginals import Marginal, WithZeros
from pmhmm.emissions.response import Response
from pmhmm.emissions.univariate import Counts, Ratio, Terms, Trials, Univariate
from pmhmm.parameters import laws
from pmhmm.parameters.layout import PROBABILITY, RATE, Layout, Parameter
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Numeric, Params, Tensor

LARGE = 1e5


def _poisson_peak(y: Numeric) -> Numeric:
    """The Poisson log probability of a count at the mean y."""
    return np.where(y > 0, -0.5 * np.log(2 * np.pi * y) - stirling_error(y), 0.0)


@np.errstate(all="ignore")
def poisson_logpmf(y: Numeric, rate: Numeric, exposure: Numeric = 1.0) -> Numeric:
    mean = rate * exposure
    textbook = xlogy(y, rate) - mean + (xlogy(y, exposure) - gammaln(y + 1))
    if isinstance(y, np.ndarray) and not np.any(y > LARGE):
        return textbook
    deviance = (mean - y) - y * log_ratio(mean / y, (mean - y) / y)
    return np.where(y > LARGE, _poisson_peak(y) - deviance, textbook)


def log_choose(n: Numeric, y: Numeric) -> Numeric:
    return -betaln(y + 1, n - y + 1) - np.log1p(n)


def binomial_logpmf(y: Numeric, n: Numeric, p: Numeric) -> Numeric:
    # Two Poisson counts, given their sum.
    split = poisson_logpmf(y, p, n) + poisson_logpmf(n - y, 1 - p, n) - _poisson_peak(n)
    return np.where(n > LARGE, split, log_choose(n, y) + xlogy(y, p) + xlog1py(n - y, -p))


@np.errstate(all="ignore")
def negative_binomial_logpmf(y: Numeric, mean: Numeric, alpha: Numeric) -> Numeric:
    ratio, miss = (y + alpha) / (mean + alpha), (y - mean) / (mean + alpha)
    successes = np.where(y > 0, y * log_ratio(ratio * mean / y, -alpha * miss / y), 0.0)
    errors = stirling_error(y + alpha) - stirling_error(alpha) - 0.5 * np.log1p(y / alpha)
    return _poisson_peak(y) + alpha * log_ratio(ratio, miss) + successes + errors


def log_rising(x: Numeric, count: Numeric) -> Numeric:
    """log(x (x + 1) ... (x + count - 1)), also where x is far larger than the count."""
    errors = stirling_error(x + count) - stirling_error(x)
    return (x - 0.5) * np.log1p(count / x) + count * (np.log(x + count) - 1) + errors


def zero_inflated(y: Numeric, psi: Numeric, logpmf: Numeric) -> Numeric:
    """A count has the given log probability with probability `psi`, and is otherwise 0."""
    counted = np.log(psi) + logpmf
    return np.where(y == 0, np.logaddexp(np.log1p(-psi), counted), counted)


@dataclass(frozen=True)
class Poisson(Counts):
    """Poisson with mean `mu` times the exposure.

    Prior: mu ~ Gamma(`alpha`, rate `beta`).
    """

    name = "poisson"
    shape = "poisson"
    alternative = "'negative_binomial' for extra spread, or 'zero_inflated_poisson' for extra zeros"
    parameters: ClassVar = {"mu": RATE}

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return poisson_logpmf(y, p["mu"], exposure)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.poisson, mu=p["mu"] * exposure)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean}

    def closed_form(self, terms: Terms) -> dict[str, Ratio]:
        h = terms.hyper or {"alpha": 1.0, "beta": 0.0}
        return {"mu": Ratio(total(terms.y) + (h["alpha"] - 1), total(terms.exposure) + h["beta"])}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return counted(p["mu"] * response.exposure.mean())

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return {"mu": laws.Gamma(hyper["alpha"], hyper["beta"])}

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.Poisson.dist(p["mu"] * exposure)


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """Counts with mean m = `mu` times the exposure, and variance m + m^2 / `alpha`.

    A fit stops `alpha` where the state is as good as Poisson: at `max_alpha`, or at a thousand
    times the largest count if that is more.
    Prior: mu ~ Gamma(`alpha`, rate `beta`), and the parameter alpha ~ InverseGamma(`shape_alpha`,
    `shape_beta`).
    """

    name = "negative_binomial"
    max_alpha: float = 1e5

    def layout(self) -> Layout:
        return {"mu": RATE, "alpha": Parameter("positive", lower=1e-4, upper=self.max_alpha)}

    def bind(self, data: Observations) -> Self:
        return replace(self, max_alpha=float(np.nanmax(1e3 * data.values, initial=self.max_alpha)))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        alpha = p["alpha"]
        return Marginal(stats.nbinom, n=alpha, p=alpha / (alpha + p["mu"] * exposure))

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return negative_binomial_logpmf(y, p["mu"] * exposure, p["alpha"])

    def from_moments(self, mean: Array, variance: Array) -> Params:
        alpha = mean**2 / np.maximum(variance - mean, 1e-30)
        return {"mu": mean, "alpha": np.clip(alpha, 0.5, np.maximum(mean, 30))}

    def default_prior(self, response: Response) -> Hyper:
        return super().default_prior(response) | {"shape_alpha": 1.0, "shape_beta": 2.0}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        mean = p["mu"] * response.exposure.mean()
        return counted(mean, 1 + mean / p["alpha"])

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return {
            "mu": laws.Gamma(hyper["alpha"], hyper["beta"]),
            "alpha": laws.InverseGamma(hyper["shape_alpha"], hyper["shape_beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.NegativeBinomial.dist(mu=p["mu"] * exposure, alpha=p["alpha"])


@dataclass(frozen=True)
class ZeroInflatedPoisson(Counts):
    """Poisson with mean `mu` times the exposure, with probability `psi`, and otherwise 0.

    Prior: mu ~ Gamma(`alpha`, rate `beta`) and psi ~ Beta(`psi_alpha`, `psi_beta`).
    """

    name = "zero_inflated_poisson"
    alternative = "'zero_inflated_negative_binomial' for extra spread"
    parameters: ClassVar = {"mu": RATE, "psi": PROBABILITY}

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return zero_inflated(y, p["psi"], poisson_logpmf(y, p["mu"], exposure))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return WithZeros(p["psi"], stats.poisson, mu=p["mu"] * exposure)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean / 0.8, "psi": np.full(len(mean), 0.8)}

    def default_prior(self, response: Response) -> Hyper:
        return super().default_prior(response) | {"psi_alpha": 1.0, "psi_beta": 1.0}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return sometimes(counted(p["mu"] * response.exposure.mean()), p["psi"])

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return {
            "mu": laws.Gamma(hyper["alpha"], hyper["beta"]),
            "psi": laws.Beta(hyper["psi_alpha"], hyper["psi_beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        mu = p["mu"] * exposure
        return pm.ZeroInflatedPoisson.dist(psi=p["psi"] + 0 * mu, mu=mu)


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(NegativeBinomial):
    """`NegativeBinomial` with probability `psi`, and otherwise 0.

    Prior: that of `NegativeBinomial`, and psi ~ Beta(`psi_alpha`, `psi_beta`).
    """

    name = "zero_inflated_negative_binomial"

    def layout(self) -> Layout:
        return super().layout() | {"psi": PROBABILITY}

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return zero_inflated(y, p["psi"], super().logpdf(y, p, exposure))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return WithZeros(p["psi"], stats.nbinom, **super().marginal(p, exposure).arguments)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        psi = np.full(len(mean), 0.8)
        mu = mean / psi
        return super().from_moments(mu, variance / psi - (1 - psi) * mu**2) | {"psi": psi}

    def default_prior(self, response: Response) -> Hyper:
        return super().default_prior(response) | {"psi_alpha": 1.0, "psi_beta": 1.0}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return sometimes(super().traits(p, response), p["psi"])

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return super().priors(hyper, p) | {"psi": laws.Beta(hyper["psi_alpha"], hyper["psi_beta"])}

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        mu = p["mu"] * exposure
        return pm.ZeroInflatedNegativeBinomial.dist(psi=p["psi"] + 0 * mu, mu=mu, alpha=p["alpha"])


@dataclass(frozen=True)
class Binomial(Trials):
    """Successes with probability `p` in `n` trials, or in as many as the exposure says.

    Prior: p ~ Beta(`alpha`, `beta`).
    """

    name = "binomial"
    alternative = "'beta_binomial' for extra spread"
    parameters: ClassVar = {"p": PROBABILITY}

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return binomial_logpmf(y, exposure, p["p"])

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.binom, n=exposure.astype(np.int64), p=p["p"])

    def sort_key(self, params: Params) -> Array:
        return params["p"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"p": np.clip(0.99 * mean + 0.01 * mean.mean(), 1e-9, 1 - 1e-9)}

    def closed_form(self, terms: Terms) -> dict[str, Ratio]:
        h = terms.hyper or {"alpha": 1.0, "beta": 1.0}
        trials = total(terms.exposure) + (h["alpha"] + h["beta"] - 2)
        return {"p": Ratio(total(terms.y) + (h["alpha"] - 1), trials)}

    def default_prior(self, response: Response) -> Hyper:
        return {"alpha": 1.0, "beta": 1.0}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return chances([p["p"], 1 - p["p"]], response.exposure.mean())

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return {"p": laws.Beta(hyper["alpha"], hyper["beta"])}

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.Binomial.dist(exposure.astype(np.int64), p["p"])


@dataclass(frozen=True)
class Bernoulli(Binomial):
    """1 with probability `p`, and otherwise 0.

    Prior: p ~ Beta(`alpha`, `beta`).
    """

    name = "bernoulli"
    alternative = Univariate.alternative
    rule = "Bernoulli values must be 0 or 1"
    n: int | None = 1


# At the upper limit, a state is as good as binomial.
_SHAPE = Parameter("positive", lower=1e-8, upper=1e8)


@dataclass(frozen=True)
class BetaBinomial(Trials):
    """Successes in `n` trials, or in the exposure, whose probability is Beta(`alpha`, `beta`).

    Prior: both are exponential, with one rate in each state that is Gamma(`shape`, rate `scale`).
    A state's mean is then uniform, and it can be as narrow as a binomial.
    """

    name = "beta_binomial"
    parameters: ClassVar = {"alpha": _SHAPE, "beta": _SHAPE}

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        ways = log_rising(p["alpha"], y) + log_rising(p["beta"], exposure - y)
        return log_choose(exposure, y) + ways - log_rising(p["alpha"] + p["beta"], exposure)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.betabinom, n=exposure.astype(np.int64), a=p["alpha"], b=p["beta"])

    def sort_key(self, params: Params) -> Array:
        return params["alpha"] / (params["alpha"] + params["beta"])

    def check_estimable(self, response: Response) -> None:
        if response.levels.exposure.max() < 2:
            raise InputError("Single trials cannot show extra spread. Use 'bernoulli'.")

    def from_moments(self, mean: Array, variance: Array) -> Params:
        mean = np.clip(0.99 * mean + 0.01 * mean.mean(), 1e-6, 1 - 1e-6)
        size = np.clip(2 * mean * (1 - mean) / variance, 1, 1e4)
        return {"alpha": mean * size, "beta": (1 - mean) * size}

    def default_prior(self, response: Response) -> Hyper:
        return {"shape": 1.0, "scale": 5.0}

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        """With the same median, which is scale (2^(1 / shape) - 1)."""
        growth = np.expm1(np.log(2) * np.array([1, factor]) / hyper["shape"])
        return {"shape": hyper["shape"] / factor, "scale": hyper["scale"] * growth[0] / growth[1]}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        size = p["alpha"] + p["beta"]
        trials = response.exposure.mean()
        dispersion = (size + trials) / (size + 1)
        shares = chances([p["alpha"] / size, p["beta"] / size], trials / dispersion)
        return [*shares, Trait(np.log(dispersion), 0.5)]

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        shape, scale = hyper["shape"], hyper["scale"]
        return {"alpha": laws.Lomax(shape + 1, scale + p["beta"]), "beta": laws.Lomax(shape, scale)}

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.BetaBinomial.dist(p["alpha"], p["beta"], exposure.astype(np.int64))
