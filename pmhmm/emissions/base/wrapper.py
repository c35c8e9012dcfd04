"""The base of families that are built around another one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.base.family import Family, Location
from pmhmm.emissions.base.lookup import as_family
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait
from pmhmm.support.types import Array, Hyper, Params


@dataclass(frozen=True)
class Wrapper(Family):
    """It reads data as its `family` does. `own_prior` holds the defaults for its own parameters."""

    own_prior: ClassVar[Hyper]
    family: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", as_family(self.family))

    @property
    def has_m_step(self) -> bool:
        return self.family.has_m_step

    def locations(self) -> list[Location]:
        return self.family.locations()

    def lagged(self) -> list[Location]:
        return self.family.lagged()

    def shiftable(self) -> list[str]:
        return self.family.shiftable()

    def unused(self, params: Params) -> Params:
        return self.family.unused({name: params[name] for name in self.family.layout()})

    def inner_hyper(self, hyper: Mapping[Any, Any]) -> Hyper:
        return {key: value for key, value in hyper.items() if key not in self.own_prior}

    def default_prior(self, sample: Sample) -> Hyper:
        return dict(self.own_prior)

    def hyperparameters(self, sample: Sample, given: Mapping[Any, Any]) -> Hyper:
        own = {key: value for key, value in given.items() if key in self.own_prior}
        inner = self.family.hyperparameters(sample, self.inner_hyper(given))
        return inner | super().hyperparameters(sample, own)

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return hyper | self.family.suited(self.inner_hyper(hyper), params)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return hyper | self.family.widen(self.inner_hyper(hyper), factor)

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return self.family.traits(p, sample)

    def bind(self, data: Observations) -> Self:
        return replace(self, family=self.family.bind(data))

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        family, rest = self.family.bind_params(params)
        return replace(self, family=family), rest

    def units(self, sample: Sample) -> dict[str, tuple[Array, Array]]:
        return dict.fromkeys(self.layout(), (np.zeros(()), np.ones(()))) | self.family.units(sample)

    def coords(self) -> dict[str, list[Any]]:
        return self.family.coords()

    def column_names(self) -> list[Any] | None:
        return self.family.column_names()

    @property
    def takes_exposure(self) -> bool:
        return self.family.takes_exposure

    def domain(self) -> str | None:
        return self.family.domain()

    def narrow(self, data: Observations) -> Observations:
        return self.family.narrow(data)

    def read(self, data: Observations) -> Sample:
        return self.family.read(data)

    def doubts(self, sample: Sample) -> list[str]:
        return self.family.doubts(sample)

    def decode(self, values: Array) -> Any:
        return self.family.decode(values)

    def encode(self, values: Array, like: Observations) -> Observations:
        return self.family.encode(values, like)
