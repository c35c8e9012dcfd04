"""The base of families that change one thing about another family of single values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from pmhmm.data.observations import Observations
from pmhmm.emissions.base.family import Location
from pmhmm.emissions.base.lookup import as_family
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait
from pmhmm.emissions.base.univariate import Univariate
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params


@dataclass(frozen=True)
class Altered(Univariate):
    """It is its `family` in all that a subclass leaves alone, but has no closed-form M-step."""

    family: Any

    def __post_init__(self) -> None:
        family = as_family(self.family)
        if not isinstance(family, Univariate):
            raise InputError(
                f"{type(self).__name__} needs a plain family of single values, not "
                f"{family.title!r}. Put it inside any other wrapper, and on each stream."
            )
        object.__setattr__(self, "family", family)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.family.discrete

    @property
    def least_width(self) -> float:  # type: ignore[override]
        return self.family.least_width

    @property
    def built_in(self) -> bool:
        return self.family.built_in

    @property
    def takes_exposure(self) -> bool:
        return self.family.takes_exposure

    @property
    def has_m_step(self) -> bool:
        """Newton's step takes each state on its own."""
        return not any(item.tied for item in self.layout().values())

    def layout(self) -> Layout:
        return self.family.layout()

    def bind(self, data: Observations) -> Self:
        return replace(self, family=self.family.bind(data))

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        family, rest = self.family.bind_params(params)
        return replace(self, family=family), rest

    def locations(self) -> list[Location]:
        return self.family.locations()

    def domain(self) -> str | None:
        return self.family.domain()

    def read(self, data: Observations) -> Sample:
        return self.family.read(data)

    def check_estimable(self, sample: Sample) -> None:
        self.family.check_estimable(sample)

    def doubts(self, sample: Sample) -> list[str]:
        return self.family.doubts(sample)

    def max_components(self, sample: Sample) -> float:
        return self.family.max_components(sample)

    def logpdf(self, y: Any, p: Params, exposure: Any) -> Any:
        return self.family.logpdf(y, p, exposure)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return self.family.marginal(p, exposure)

    def width(self, p: Params) -> Any:
        return self.family.width(p)

    def guess(self, sample: Sample, weights: Array) -> Params:
        return self.family.guess(sample, weights)

    def sort_key(self, params: Params) -> Array:
        return self.family.sort_key(params)

    def default_prior(self, sample: Sample) -> Hyper:
        return self.family.default_prior(sample)

    def hyperparameters(self, sample: Sample, given: Mapping[Any, Any]) -> Hyper:
        return self.family.hyperparameters(sample, given)

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return self.family.suited(hyper, params)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return self.family.widen(hyper, factor)

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return self.family.traits(p, sample)

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, Law]:
        return self.family.priors(hyper, p)
