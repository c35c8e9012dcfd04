"""Normal states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from pmhmm.emissions.base.formulas import Ratio, Terms
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait, centred
from pmhmm.emissions.base.univariate import Univariate
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import REAL, Parameter
from pmhmm.parameters.layout import Layout
from pmhmm.support.types import Array, Hyper, Params, Tensor
from pmhmm.tracing.functions import total


def conjugate_default(sample: Sample) -> Hyper:
    """States anywhere among the data, from about as wide as the data to a tenth of that."""
    return {"alpha": 1.0, "beta": sample.scale**2 / 10, "mean": sample.centre, "kappa": 0.05}


def conjugate_priors(hyper: Hyper, sigma: Any) -> dict[str, laws.Law]:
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

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return laws.Normal(p["mu"], p["sigma"]).logpdf(y)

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

    def default_prior(self, sample: Sample) -> Hyper:
        return conjugate_default(sample)

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return suited_conjugate(hyper, params["sigma"] ** 2)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return widen_conjugate(hyper, factor)

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return centred(p["mu"], p["sigma"])

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return conjugate_priors(hyper, p["sigma"])

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.Normal.dist(p["mu"], p["sigma"])
