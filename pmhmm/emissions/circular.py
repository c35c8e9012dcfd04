"""Families of angles."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import stats
from scipy.special import i0e, i1e

from pmhmm.emissions.family import Trait, directed
from pmhmm.emissions.marginals import Marginal, OnCircle
from pmhmm.emissions.response import Response
from pmhmm.emissions.univariate import Angles
from pmhmm.parameters import laws
from pmhmm.parameters.layout import ANGLE, PROBABILITY, Parameter
from pmhmm.support.types import Array, Hyper, Params, Tensor


@dataclass(frozen=True)
class VonMises(Angles):
    """Angles with mean direction `mu`, in [-pi, pi), and concentration `kappa`.

    With `degrees`, the values and their predictions are in degrees. The parameters, the density and
    the pictures stay in radians.

    Prior: mu ~ VonMises(`mean`, `kappa`), and the parameter kappa ~ Gamma(`alpha`, rate `beta`).
    """

    name = "von_mises"
    alternative = "'wrapped_cauchy' for a sharper peak"
    parameters: ClassVar = {"mu": ANGLE, "kappa": Parameter("positive", 1e-8, may_be_zero=True)}
    least_width = 1e-5

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return laws.VonMises(p["mu"], p["kappa"]).logpdf(y)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        kappa = np.maximum(p["kappa"], 1e-12)
        return OnCircle(i1e(kappa) / i0e(kappa), stats.vonmises, kappa=kappa, loc=p["mu"])

    def width(self, p: Params) -> Array:
        return 1 / np.sqrt(1 + p["kappa"])

    def from_resultant(self, length: Array) -> Params:
        return {"kappa": length * (2 - length**2) / (1 - length**2)}

    def default_prior(self, response: Response) -> Hyper:
        return {"mean": 0.0, "kappa": 0.1, "alpha": 1.0, "beta": 0.1}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        sharpness = 2 + p["kappa"]
        return [
            *directed(p["mu"], p["kappa"] / sharpness, sharpness),
            Trait(np.log(sharpness), 0.5),
        ]

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return {
            "mu": laws.VonMises(hyper["mean"], hyper["kappa"]),
            "kappa": laws.Gamma(hyper["alpha"], hyper["beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.VonMises.dist(p["mu"], p["kappa"])


class _Distribution:
    """SciPy's wrapped Cauchy has no direction, covers a single turn, and refuses rho = 0."""

    @staticmethod
    def cdf(y: Array, rho: Array, loc: Array) -> Array:
        turns, rest = np.divmod(y - loc + np.pi, 2 * np.pi)
        return (
            turns + np.arctan2((1 - rho) * np.sin(rest / 2), (1 + rho) * np.cos(rest / 2)) / np.pi
        )

    @staticmethod
    def rvs(rho: Array, loc: Array, size: int, random_state: np.random.Generator) -> Array:
        return loc + 2 * np.arctan((1 - rho) / (1 + rho) * random_state.standard_cauchy(size))


@dataclass(frozen=True)
class WrappedCauchy(Angles):
    """Angles with mean direction `mu`, and a mean vector of length `rho`, below 1.

    It takes `degrees` as `VonMises` does.

    Prior: mu ~ VonMises(`mean`, `kappa`) and rho ~ Beta(`alpha`, `beta`).
    """

    name = "wrapped_cauchy"
    parameters: ClassVar = {"mu": ANGLE, "rho": replace(PROBABILITY, may_be_one=False)}
    least_width = 1e-7

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        rho, chord = p["rho"], 2 * np.sin(y / 2 - p["mu"] / 2)
        return np.log((1 - rho) * (1 + rho) / (2 * np.pi)) - np.log((1 - rho) ** 2 + rho * chord**2)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return OnCircle(p["rho"], _Distribution, rho=p["rho"], loc=p["mu"])

    def width(self, p: Params) -> Array:
        return 1 - p["rho"]

    def from_resultant(self, length: Array) -> Params:
        return {"rho": length}

    def default_prior(self, response: Response) -> Hyper:
        return {"mean": 0.0, "kappa": 0.1, "alpha": 1.0, "beta": 2.0}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return directed(p["mu"], p["rho"], 2 / (1 - p["rho"] ** 2) ** 2)

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return {
            "mu": laws.VonMises(hyper["mean"], hyper["kappa"]),
            "rho": laws.Beta(hyper["alpha"], hyper["beta"]),
        }
