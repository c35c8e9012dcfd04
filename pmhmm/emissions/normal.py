"""Normal states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.family import Routines
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.parameters import REAL, Held, Parameter
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Univariate
from pmhmm.kernels import normal as compiled

NO_PRIOR = {"alpha": 0.0, "beta": 0.0, "mean": 0.0, "kappa": 0.0}


def conjugate_default(sample: Sample) -> Hyper:
    """States anywhere among the data, from about as wide as the data to a tenth of that."""
    return {"alpha": 1.0, "beta": sample.scale**2 / 10, "mean": sample.centre, "kappa": 0.05}


def conjugate_priors(hyper: Hyper, sigma: Any) -> dict[str, laws.Law]:
    return {
        "mu": laws.Normal(hyper["mean"], sigma / np.sqrt(hyper["kappa"])),
        "sigma": laws.VarianceInverseGamma(hyper["alpha"], hyper["beta"]),
    }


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

    def layout(self) -> dict[str, Parameter]:
        return {"mu": REAL, "sigma": Parameter("sd", lower=0.0, tied=self.tied)}

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return Marginal(stats.norm, loc=p["mu"], scale=p["sigma"])

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return laws.Normal(p["mu"], p["sigma"]).logpdf(y)

    def width(self, p: Params) -> Array:
        return p["sigma"]

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return {"mu": mean, "sigma": np.sqrt(variance)}

    def update(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None, held: Held
    ) -> Params:
        h, has_prior = hyper or NO_PRIOR, hyper is not None
        y, pooled = self.working(sample.levels.y), sample.pool(weights)
        mass = pooled.sum(axis=0) + 1e-300
        pull = (y - sample.centre) @ pooled + h["kappa"] * (h["mean"] - sample.centre)
        mu = held("mu", sample.centre + pull / (mass + h["kappa"]))
        squares = ((y[:, None] - mu) ** 2 * pooled).sum(axis=0) + h["kappa"] * (mu - h["mean"]) ** 2
        mass += has_prior
        if self.tied:
            squares[:], mass[:] = squares.sum(), mass.sum()
        variance = (squares + 2 * h["beta"]) / (mass + 2 * (h["alpha"] + 1) * has_prior)
        return {"mu": mu, "sigma": held("sigma", np.maximum(np.sqrt(variance), sample.floor))}

    def routines(self, sample: Sample, hyper: Hyper | None) -> Routines:
        y = np.where(sample.seen, self.working(sample.values), sample.centre)
        prior = [(hyper or NO_PRIOR)[key] for key in NO_PRIOR]
        settings = np.array([self.tied, sample.floor, hyper is not None, *prior], dtype=float)
        return Routines(compiled, np.array([y, sample.seen]), settings)

    def default_prior(self, sample: Sample) -> Hyper:
        return conjugate_default(sample)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return widen_conjugate(hyper, factor)

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return conjugate_priors(hyper, p["sigma"])

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.Normal.dist(p["mu"], p["sigma"])
