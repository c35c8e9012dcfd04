"""Positive values and counts whose level is stated in logarithms, so that it can have lags."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmm.emissions.base.family import Location
from pmhmm.emissions.base.linked import LIFT, Linked
from pmhmm.emissions.gamma import Gamma
from pmhmm.emissions.weibull import Weibull
from pmhmm.parameters import laws
from pmhmm.support.errors import InputError
from pmhmm.support.types import Params


@dataclass(frozen=True)
class LogLink(Linked):
    """A gamma, Weibull or count `family` whose `mu` is the logarithm of its mean, or Weibull scale.

    A gamma then has the coefficient of variation `cv` in place of `sigma`. `Autoregressive` can
    wrap it, and lags the logarithms of the values, or of the counts plus a half (Benjamin et al.
    2003), less those of any exposure.
    Prior: mu ~ Normal(`log_mean`, `log_sd`), cv ~ Gamma(2, rate 2), and else the family's.
    """

    name = "log_link"

    def __post_init__(self) -> None:
        super().__post_init__()
        level = self.family.layout().get(self._level)
        has_scale = isinstance(self.family, Weibull | Gamma) and "psi" not in self.family.layout()
        if (
            not (has_scale or self.family.domain() == "counts")
            or level is None
            or level.kind != "positive"
        ):
            raise InputError(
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
    def replaced(self) -> tuple[str, ...]:
        return self._level, *["sigma"] * self._has_cv

    @property
    def spread_priors(self) -> dict[str, laws.Law]:
        return {"cv": laws.Gamma(2.0, 2.0)} if self._has_cv else {}

    def unlinked(self, p: Params, exp: Any) -> Params:
        level = exp(p["mu"])
        return {self._level: level} | ({"sigma": p["cv"] * level} if self._has_cv else {})

    def linked(self, plain: Params) -> Params:
        spread = {"cv": plain["sigma"] / plain["mu"]} if self._has_cv else {}
        return {"mu": np.log(plain[self._level] + 1e-300)} | spread

    def locations(self) -> list[Location]:
        location = Location("mu", in_logs=True, lift=LIFT * self.discrete)
        if self._has_cv:
            return [location._replace(scale="cv")]
        if isinstance(self.family, Weibull):
            return [location._replace(scale="alpha", power=-1.0)]
        if "alpha" in self.layout():  # a negative binomial's extra variance is mu^2 / alpha
            return [location._replace(scale="alpha", power=-2.0)]
        return [location]

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        if self.discrete:
            return super().logpdf(y, p, exposure)
        # By scaling the values, the costly terms are computed once for a state and not each step.
        at_one = self.plain(p | {"mu": np.zeros(())})
        return self.family.logpdf(y * np.exp(-p["mu"]), at_one, exposure) - p["mu"]
