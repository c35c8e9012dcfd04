"""The base of families whose level is restated as any real number, so that it can have lags."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmm.emissions.base.altered import Altered
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import POSITIVE, REAL
from pmhmm.parameters.layout import Layout
from pmhmm.support.types import Array, Hyper, Params, Tensor

# Added to a count before its logarithm is taken.
LIFT = 0.5


@dataclass(frozen=True)
class Linked(Altered):
    """It has a real `mu`, and perhaps a positive spread, in place of some of the parameters."""

    signed = ("log_mean",)

    @property
    @abstractmethod
    def replaced(self) -> tuple[str, ...]:
        """The family's parameters that it does without."""

    @property
    @abstractmethod
    def spread_priors(self) -> dict[str, laws.Law]:
        """By the name of its spread, if it has one."""

    @abstractmethod
    def unlinked(self, p: Params, exp: Any) -> Params:
        """The `replaced` parameters."""

    @abstractmethod
    def linked(self, plain: Params) -> Params:
        """The reverse of `unlinked`."""

    @property
    def title(self) -> str:
        return f"{self.family.title} ({self.name.replace('_', ' ')})"

    def _others(self, items: dict[str, Any]) -> dict[str, Any]:
        changed = "mu", *self.replaced, *self.spread_priors
        return {name: item for name, item in items.items() if name not in changed}

    def plain(self, p: Params, exp: Any = np.exp) -> Params:
        return self.unlinked(p, exp) | self._others(p)

    def layout(self) -> Layout:
        spread = dict.fromkeys(self.spread_priors, POSITIVE)
        return {"mu": REAL} | spread | self._others(self.family.layout())

    def units(self, sample: Sample) -> dict[str, tuple[Array, Array]]:
        logs = self.locations()[0].of(sample.values, sample.exposure)[sample.seen]
        logs = logs if logs.size else np.zeros(1)
        return dict.fromkeys(
            self.layout(), (np.asarray(logs.mean()), np.asarray(logs.std() or 1.0))
        )

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return self.family.logpdf(y, self.plain(p), exposure)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return self.family.marginal(self.plain(p), exposure)

    def width(self, p: Params) -> Any:
        return self.family.width(self.plain(p))

    def guess(self, sample: Sample, weights: Array) -> Params:
        plain = self.family.guess(sample, weights)
        return self.linked(plain) | self._others(plain)

    def sort_key(self, params: Params) -> Array:
        return self.family.sort_key(self.plain(params))

    def default_prior(self, sample: Sample) -> Hyper:
        centre, scale = self.units(sample)["mu"]
        return self.family.default_prior(sample) | {"log_mean": centre, "log_sd": 2 * scale}

    def hyperparameters(self, sample: Sample, given: Any) -> Hyper:
        return super(Altered, self).hyperparameters(sample, given)

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return hyper

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return hyper | {"log_sd": hyper["log_sd"] * factor}

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return self.family.traits(self.plain(p), sample)

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        own: dict[str, laws.Law] = {"mu": laws.Normal(hyper["log_mean"], hyper["log_sd"])}
        others = self._others(self.family.priors(hyper, p)) if self._others(p) else {}
        return own | self.spread_priors | others

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pytensor.tensor as pt

        return self.family.pymc(self.plain(p, pt.exp), exposure)
