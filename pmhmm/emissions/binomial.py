"""Binomial and Bernoulli states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import stats

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.count_densities import binomial_logpmf
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.parameters import PROBABILITY, Held
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Univariate
from pmhmm.limits import check_count


@dataclass(frozen=True)
class Binomial(Univariate):
    """Successes with probability `p` in `n` trials, or in as many as the exposure says.

    Prior: p ~ Beta(`alpha`, `beta`).
    """

    name = "binomial"
    discrete = True
    parameters: ClassVar = {"p": PROBABILITY}
    rule = "successes must be whole numbers from 0 to a whole number of trials"
    n: int | None = None

    def __post_init__(self) -> None:
        if self.n is not None:
            object.__setattr__(self, "n", check_count(self.n, "The number of trials", most=2**53))

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        rest = dict(params)
        return replace(self, n=rest.pop("n", self.n)), rest

    @property
    def takes_exposure(self) -> bool:
        return self.n is None

    def default_exposure(self) -> float:
        if self.n is None:
            raise ValueError(
                "The binomial family needs the number of trials. Use emissions.Binomial(n=...), "
                "or give the trials as exposure: Observations(y, exposure=trials)."
            )
        return float(self.n)

    def allows(self, y: Array, exposure: Array) -> Array:
        return (y >= 0) & (y <= exposure) & (y == np.floor(y)) & (exposure == np.floor(exposure))

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.binom, n=exposure.astype(np.int64), p=p["p"])

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return binomial_logpmf(y, exposure, p["p"])

    def sort_key(self, params: Params) -> Array:
        return params["p"]

    def max_components(self, sample: Sample) -> float:
        return (sample.levels.exposure.max(initial=1) + 1) // 2

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"p": np.clip(0.99 * mean + 0.01 * mean.mean(), 1e-9, 1 - 1e-9)}

    def update(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None, held: Held
    ) -> Params:
        alpha, beta = (1, 1) if hyper is None else (hyper["alpha"], hyper["beta"])
        pooled = sample.pool(weights)
        trials = sample.levels.exposure @ pooled + (alpha + beta - 2) + 1e-300
        p = (sample.levels.y @ pooled + (alpha - 1)) / trials
        return {"p": held("p", np.clip(p, PROBABILITY.lower, PROBABILITY.upper))}

    def default_prior(self, sample: Sample) -> Hyper:
        return {"alpha": 1.0, "beta": 1.0}

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {"p": laws.Beta(hyper["alpha"], hyper["beta"])}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.Binomial.dist(exposure.astype(np.int64), p["p"])


@dataclass(frozen=True)
class Bernoulli(Binomial):
    """1 with probability `p`, and otherwise 0.

    Prior: p ~ Beta(`alpha`, `beta`).
    """

    name = "bernoulli"
    rule = "Bernoulli values must be 0 or 1"
    n: int | None = 1
