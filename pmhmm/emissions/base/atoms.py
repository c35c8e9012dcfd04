"""The base of wrappers that give some exact values a probability, beside a density elsewhere."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.base.family import Location
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.traits import Trait
from pmhmm.emissions.base.wrapper import Wrapper
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params, Tensor


@dataclass(frozen=True)
class WithAtoms(Wrapper):
    """Its `family` sees the steps at the `atoms` as gaps."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family.domain() not in ("real", "positive", "unit", "mixed"):
            raise InputError(
                f"{type(self).__name__} needs a continuous family on a line, not "
                f"{self.family.title!r}. Wrap each stream on its own."
            )
        if self.family.lagged():
            raise InputError(f"Put the lags outside: Autoregressive({type(self).__name__}(...)).")

    @property
    def atoms(self) -> tuple[float, ...]:
        raise NotImplementedError

    def domain(self) -> str:
        """No wide density can stand in for an atom, so outliers go inside."""
        return "mixed"

    def locations(self) -> list[Location]:
        return [own._replace(atoms=(*own.atoms, *self.atoms)) for own in self.family.locations()]

    def inner(self, params: Mapping[str, Any]) -> Params:
        return {name: params[name] for name in self.family.layout()}

    def rest(self, sample: Sample) -> Sample:
        if (key := ("without", self.atoms)) not in sample.derived:
            values = np.where(np.isin(sample.values, self.atoms), np.nan, sample.values)
            sample.derived[key] = sample.moved({}).with_values(values)
        return sample.derived[key].moved(sample.shifts, sample.n_slopes)

    def _hidden(self, data: Observations) -> Observations:
        return data.changed(values=np.where(np.isin(data.values, self.atoms), np.nan, data.values))

    def bind(self, data: Observations) -> Self:
        return replace(self, family=self.family.bind(self._hidden(data)))

    def read(self, data: Observations) -> Sample:
        rest, values = self.family.read(self._hidden(data)), data.values[:, 0]
        return rest.with_values(np.where(np.isin(values, self.atoms), values, rest.values))

    def encode(self, values: Array, like: Observations) -> Observations:
        return super(Wrapper, self).encode(values, like)

    def check_estimable(self, sample: Sample) -> None:
        if not self.rest(sample).seen.any():
            raise InputError(f"Every value is one of {self.atoms}, so there is no more to fit.")
        self.family.check_estimable(self.rest(sample))

    def doubts(self, sample: Sample) -> list[str]:
        return self.family.doubts(self.rest(sample))

    def units(self, sample: Sample) -> dict[str, tuple[Array, Array]]:
        return super().units(self.rest(sample))

    def hyperparameters(self, sample: Sample, given: Mapping[Any, Any]) -> Hyper:
        return super().hyperparameters(self.rest(sample), given)

    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        return self.family.traits(p, self.rest(sample))

    def spreads(self, sample: Sample, params: Params) -> Array:
        return self.family.spreads(self.rest(sample), self.inner(params))

    def spikes(self, sample: Sample, params: Params, weights: Callable[[], Array]) -> Array:
        return self.family.spikes(self.rest(sample), self.inner(params), weights)

    def pymc_emission(self, p: dict[str, Tensor], sample: Sample, n_axes: int = 1) -> Any:
        raise InputError(
            f"The {self.title} family has no PyMC form. Use pmhmm.sample, which needs none."
        )
