"""Families whose level is restated as any real number, so that it can have lags."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy.special import logit

from pmhmm.emissions.counts import BetaBinomial, Binomial
from pmhmm.emissions.family import Family, Location, Trait
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.positive import Beta, Gamma, Weibull
from pmhmm.emissions.response import Response
from pmhmm.emissions.wrapper import Altered
from pmhmm.parameters import laws
from pmhmm.parameters.layout import POSITIVE, REAL, Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Numeric, Params, Tensor

T = TypeVar("T")

# Added to a count before its logarithm is taken.
LIFT = 0.5


@dataclass(frozen=True)
class Linked(Altered):
    """It has a real `mu`, and perhaps a positive spread, in place of some of the parameters."""

    signed = ("log_mean",)
    commutes_with = "mixture", "with_outliers", "with_point_mass", "censored"

    @property
    @abstractmethod
    def replaced(self) -> tuple[str, ...]:
        """The family's parameters that it does without."""

    @property
    @abstractmethod
    def spread_priors(self) -> dict[str, laws.Law]:
        """By the name of its spread, if it has one."""

    @abstractmethod
    def unlinked(self, p: Params, exp: Callable[[Numeric], Numeric]) -> Params:
        """The `replaced` parameters."""

    @abstractmethod
    def linked(self, plain: Params) -> Params:
        """The reverse of `unlinked`."""

    @property
    def title(self) -> str:
        return f"{self.family.title} ({self.name.replace('_', ' ')})"

    def _others(self, items: dict[str, T]) -> dict[str, T]:
        changed = "mu", *self.replaced, *self.spread_priors
        return {name: item for name, item in items.items() if name not in changed}

    def plain(self, p: Params, exp: Callable[[Numeric], Numeric] = np.exp) -> Params:
        return self.unlinked(p, exp) | self._others(p)

    def layout(self) -> Layout:
        spread = dict.fromkeys(self.spread_priors, POSITIVE)
        return {"mu": REAL} | spread | self._others(self.family.layout())

    def units(self, response: Response) -> dict[str, tuple[Array, Array]]:
        logs = self.locations()[0].of(response.values, response.exposure)[response.seen]
        logs = logs[np.isfinite(logs)]
        logs = logs if logs.size else np.zeros(1)
        return dict.fromkeys(
            self.layout(), (np.asarray(logs.mean()), np.asarray(logs.std() or 1.0))
        )

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return self.family.logpdf(y, self.plain(p), exposure)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return self.family.marginal(self.plain(p), exposure)

    def width(self, p: Params) -> Array:
        return self.family.width(self.plain(p))

    def guess(self, response: Response, weights: Array) -> Params:
        plain = self.family.guess(response, weights)
        return self.linked(plain) | self._others(plain)

    def sort_key(self, params: Params) -> Array:
        return self.family.sort_key(self.plain(params))

    def default_prior(self, response: Response) -> Hyper:
        centre, scale = self.units(response)["mu"]
        return self.family.default_prior(response) | {"log_mean": centre, "log_sd": 2 * scale}

    def hyperparameters(self, response: Response, given: Mapping[str, Any]) -> Hyper:
        return Family.hyperparameters(self, response, given)

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return hyper

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return hyper | {"log_sd": hyper["log_sd"] * factor}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return self.family.traits(self.plain(p), response)

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        of_mean: dict[str, laws.Law] = {"mu": laws.Normal(hyper["log_mean"], hyper["log_sd"])}
        others = self._others(self.family.priors(hyper, p)) if self._others(p) else {}
        return of_mean | self.spread_priors | others

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pytensor.tensor as pt

        return self.family.pymc(self.plain(p, pt.exp), exposure)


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
        has_scale = isinstance(self.family, Weibull | Gamma)
        if (
            not (has_scale or self.family.domain() == "counts")
            or level is None
            or level.kind != "positive"
        ):
            raise InputError(
                "LogLink needs a Weibull, a gamma or a count family with a mean mu, and not "
                f"{self.family.title!r}."
            )

    @property
    def _level(self) -> str:
        return "beta" if isinstance(self.family, Weibull) else "mu"

    @property
    def _has_cv(self) -> bool:
        return isinstance(self.family, Gamma)

    @property
    def replaced(self) -> tuple[str, ...]:
        return (self._level, "sigma") if self._has_cv else (self._level,)

    @property
    def spread_priors(self) -> dict[str, laws.Law]:
        return {"cv": laws.Gamma(2.0, 2.0)} if self._has_cv else {}

    def unlinked(self, p: Params, exp: Callable[[Numeric], Numeric]) -> Params:
        level = exp(p["mu"])
        return {self._level: level} | ({"sigma": p["cv"] * level} if self._has_cv else {})

    def linked(self, plain: Params) -> Params:
        spread = {"cv": plain["sigma"] / plain["mu"]} if self._has_cv else {}
        return {"mu": np.log(plain[self._level] + 1e-300)} | spread

    def locations(self) -> list[Location]:
        location = Location("mu", in_logs=True, lift=LIFT * self.discrete, atoms=self.atoms())
        if self._has_cv:
            return [location._replace(scale="cv")]
        if isinstance(self.family, Weibull):
            return [location._replace(scale="alpha", power=-1.0)]
        if "alpha" in self.layout():  # a negative binomial's extra variance is mu^2 / alpha
            return [location._replace(scale="alpha", power=-2.0)]
        return [location]

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        if self.discrete:
            return super().logpdf(y, p, exposure)
        # By scaling the values, the costly terms are computed once for a state and not each step.
        at_one = self.plain(p | {"mu": np.zeros(())})
        return self.family.logpdf(y * np.exp(-p["mu"]), at_one, exposure) - p["mu"] * (y > 0)


BOUNDED = Beta, Binomial, BetaBinomial


@dataclass(frozen=True)
class LogitLink(Linked):
    """A beta, binomial, Bernoulli or beta-binomial `family` whose `mu` is its mean's log odds.

    The two shapes of a beta or a beta-binomial give way to their sum, `nu`. `Autoregressive` can
    wrap it, and lags the log odds of the values, with a half added to successes and to failures.
    A lagged beta with a small `nu` can run off to 0 or 1 in a simulation.
    Prior: mu ~ Normal(`log_mean`, `log_sd`), and nu / (nu + 10) is uniform.
    """

    name = "logit_link"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.family, BOUNDED):
            raise InputError(
                "LogitLink needs a beta, binomial, Bernoulli or beta-binomial family, and not "
                f"{self.family.title!r}."
            )

    @property
    def replaced(self) -> tuple[str, ...]:
        return tuple(self.family.layout())

    @property
    def spread_priors(self) -> dict[str, laws.Law]:
        return {} if isinstance(self.family, Binomial) else {"nu": laws.Lomax(1.0, 10.0)}

    def unlinked(self, p: Params, exp: Callable[[Numeric], Numeric]) -> Params:
        share = 1 / (1 + exp(-p["mu"]))
        rest = 1 / (1 + exp(p["mu"]))
        return {"alpha": p["nu"] * share, "beta": p["nu"] * rest} if "nu" in p else {"p": share}

    def linked(self, plain: Params) -> Params:
        if "p" in plain:
            return {"mu": logit(plain["p"])}
        return {"mu": np.log(plain["alpha"] / plain["beta"]), "nu": plain["alpha"] + plain["beta"]}

    def locations(self) -> list[Location]:
        location = Location("mu", in_logs=True, in_odds=True, lift=LIFT * self.discrete)
        return [location._replace(scale="nu", power=-2.0) if self.spread_priors else location]
