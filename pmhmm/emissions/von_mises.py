"""Von Mises states, for angles."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import i0e, i1e

from pmhmm.emissions.base.marginals import Marginal, OnCircle
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.supports import Angles
from pmhmm.emissions.base.traits import Trait, directed
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import ANGLE, Parameter
from pmhmm.support.types import Array, Hyper, Params, Tensor


@dataclass(frozen=True)
class VonMises(Angles):
    """Angles in radians with mean direction `mu`, in [-pi, pi), and concentration `kappa`.

    Prior: mu ~ VonMises(`mean`, `kappa`), and the parameter kappa ~ Gamma(`alpha`, rate `beta`).
    """

    name = "von_mises"
    alternative = "'wrapped_cauchy' for a sharper peak"
    parameters: ClassVar = {"mu": ANGLE, "kappa": Parameter("positive", 1e-8, may_be_zero=True)}
    least_width = 1e-5

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return laws.VonMises(p["mu"], p["kappa"]).logpdf(y)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        kappa = np.maximum(p["kappa"], 1e-12)
        return OnCircle(i1e(kappa) / i0e(kappa), stats.vonmises, kappa=kappa, loc=p["mu"])

    def width(self, p: Params) -> Any:
        return 1 / np.sqrt(1 + p["kappa"])

    def from_resultant(self, length: Array) -> Params:
        return {"kappa": length * (2 - length**2) / (1 - length**2)}

    def default_prior(self, sample: Sample) -> Hyper:
        return {"mean": 0.0, "kappa": 0.1, "alpha": 1.0, "beta": 0.1}

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        sharpness = 2 + p["kappa"]
        return [
            *directed(p["mu"], p["kappa"] / sharpness, sharpness),
            Trait(np.log(sharpness), 0.5),
        ]

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {
            "mu": laws.VonMises(hyper["mean"], hyper["kappa"]),
            "kappa": laws.Gamma(hyper["alpha"], hyper["beta"]),
        }

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.VonMises.dist(p["mu"], p["kappa"])
