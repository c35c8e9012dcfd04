"""Positive values and counts whose level is stated in logarithms, so that it can have lags."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmm.emissions.base.altered import Altered
from pmhmm.emissions.base.family import Location
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.gamma import Gamma
from pmhmm.emissions.weibull import Weibull
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import POSITIVE, REAL
from pmhmm.parameters.layout import Layout
from pmhmm.support.types import Array, Hyper, Params, Tensor

# Added to a count before its logarithm is taken.
_LIFT = 0.5


@dataclass(frozen=True)
class LogLink(Altered):
    """A gamma, Weibull or count `family` whose `mu` is the logarithm of its mean, or Weibull scale.

    A gamma then has the coefficient of variation `cv` in place of `sigma`. `Autoregressive` can
    wrap it, and lags the logarithms of the values, or of the counts plus a half (Benjamin et al.
    2003), less those of any exposure.
    Prior: mu ~ Normal(`log_mean`, `log_sd`), cv ~ Gamma(2, rate 2), and else the family's.
    """

    name = "log_link"
    signed = ("log_mean",)

    def __post_init__(self) -> None:
        super().__post_init__()
        level = self.family.layout().get(self._level)
        has_scale = isinstance(self.family, Weibull | Gamma) and "psi" not in self.family.layout()
        if (
            not (has_scale or self.family.domain() == "counts")
            or level is None
            or level.kind != "positive"
        ):
            raise ValueError(
                "LogLink needs a Weibull, a gamma without a mass at zero, or a count family with "
                f"a mean mu, and not {self.family.title!r}."
            )

    @property
    def _level(self) -> str:
        return "beta" if isinstance(self.family, Weibull) else "mu"

    @property
    def _has_cv(self) -> bool:
        return isinstance(self.family, Gamma)

    @property
    def title(self) -> str:
        return f"{self.family.title} (log link)"

    def _others(self, items: dict[str, Any]) -> dict[str, Any]:
        changed = "mu", self._level, *("sigma", "cv") * self._has_cv
        return {name: item for name, item in items.items() if name not in changed}

    def layout(self) -> Layout:
        return (
            {"mu": REAL}
            | ({"cv": POSITIVE} if self._has_cv else {})
            | self._others(self.family.layout())
        )

    def _plain(self, p: Params, exp: Any = np.exp) -> Params:
        level = exp(p["mu"])
        spread = {"sigma": p["cv"] * level} if self._has_cv else {}
        return {self._level: level} | spread | self._others(p)

    def locations(self) -> list[Location]:
        return [Location("mu", in_logs=True, lift=_LIFT * self.discrete)]

    def units(self, sample: Sample) -> dict[str, tuple[Array, Array]]:
        logs = self.locations()[0].rates(sample.values, sample.exposure)[sample.seen]
        logs = logs if logs.size else np.zeros(1)
        return dict.fromkeys(
            self.layout(), (np.asarray(logs.mean()), np.asarray(logs.std() or 1.0))
        )

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        if self.discrete:
            return self.family.logpdf(y, self._plain(p), exposure)
        # By scaling the values, the costly terms are computed once for a state and not each step.
        at_one = self._plain(p | {"mu": np.zeros(())})
        return self.family.logpdf(y * np.exp(-p["mu"]), at_one, exposure) - p["mu"]

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return self.family.marginal(self._plain(p), exposure)

    def width(self, p: Params) -> Any:
        return self.family.width(self._plain(p))

    def guess(self, sample: Sample, weights: Array) -> Params:
        plain = self.family.guess(sample, weights)
        spread = {"cv": plain["sigma"] / plain["mu"]} if self._has_cv else {}
        return {"mu": np.log(plain[self._level] + 1e-300)} | spread | self._others(plain)

    def sort_key(self, params: Params) -> Array:
        return self.family.sort_key(self._plain(params))

    def default_prior(self, sample: Sample) -> Hyper:
        centre, scale = self.units(sample)["mu"]
        return self.family.default_prior(sample) | {"log_mean": centre, "log_sd": 2 * scale}

    def hyperparameters(self, sample: Sample, given: Any) -> Hyper:
        return super(Altered, self).hyperparameters(sample, given)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return hyper | {"log_sd": hyper["log_sd"] * factor}

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        own: dict[str, laws.Law] = {"mu": laws.Normal(hyper["log_mean"], hyper["log_sd"])}
        own |= {"cv": laws.Gamma(2.0, 2.0)} if self._has_cv else {}
        return own | self._others(self.family.priors(hyper, p))

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pytensor.tensor as pt

        return self.family.pymc(self._plain(p, pt.exp), exposure)
