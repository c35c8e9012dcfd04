"""Proportions and successes whose level is stated in log odds, so that it can have lags."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from pmhmm.emissions.base.family import Location
from pmhmm.emissions.base.linked import LIFT, Linked
from pmhmm.emissions.beta import Beta
from pmhmm.emissions.beta_binomial import BetaBinomial
from pmhmm.emissions.binomial import Binomial
from pmhmm.parameters import laws
from pmhmm.support.errors import InputError
from pmhmm.support.types import Params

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

    def unlinked(self, p: Params, exp: Any) -> Params:
        share, rest = 1 / (1 + exp(-p["mu"])), 1 / (1 + exp(p["mu"]))
        return {"alpha": p["nu"] * share, "beta": p["nu"] * rest} if "nu" in p else {"p": share}

    def linked(self, plain: Params) -> Params:
        if "p" in plain:
            return {"mu": logit(plain["p"])}
        return {"mu": np.log(plain["alpha"] / plain["beta"]), "nu": plain["alpha"] + plain["beta"]}

    def locations(self) -> list[Location]:
        location = Location("mu", in_logs=True, in_odds=True, lift=LIFT * self.discrete)
        return [location._replace(scale="nu", power=-2.0) if self.spread_priors else location]
