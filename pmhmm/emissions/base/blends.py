"""The base of wrappers, whose states each blend several distributions by some shares."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.lookup import as_family
from pmhmm.emissions.base.marginals import Blend, Marginal, Table
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.site import Part, Site
from pmhmm.kernels import tables
from pmhmm.kernels.calls import Call, bind
from pmhmm.kernels.inference import log_sum_exp
from pmhmm.kernels.recursion import blank_table
from pmhmm.support.types import Array, Hyper, Params


class BlendPart(Part):
    """The inner family has `own` columns for each state, and `outside` is a last component.

    A subclass keeps `shares` up to date, and turns `counts` into slopes and steps.
    """

    def __init__(
        self, wrapper: "Wrapper", site: Site, cells: slice, shares: Array, outside: Array
    ) -> None:
        self.site, self.shares, self.outside = site, shares, outside
        self.own, self.counts = shares.shape[1] - (len(outside) > 0), np.zeros(shares.shape)
        self.parts = np.zeros((shares.shape[1], *site.table.shape))
        table, weights = (blank_table(len(site.table), site.n_states * self.own) for _ in "tw")
        self.inner_site = site.cut(
            cells,
            n_states=site.n_states * self.own,
            table=table,
            weights=weights,
            hyper=site.hyper and wrapper.inner_hyper(site.hyper),
            add=False,
        )
        self.inner = wrapper.family.part(self.inner_site)

    def forward(self) -> list[Call]:
        mix = bind(
            tables.mix,
            inner=self.inner_site.table,
            outside=self.outside,
            shares=self.shares,
            seen=1.0 * self.site.sample.seen,
            parts=self.parts,
            table=self.site.table,
            add=self.site.add,
        )
        return [*self.inner.forward(), mix]

    def _unmix(self) -> Call:
        return bind(
            tables.unmix,
            weights=self.site.weights,
            parts=self.parts,
            own=self.own,
            inner_weights=self.inner_site.weights,
            counts=self.counts,
        )

    def backward(self) -> list[Call]:
        return [self._unmix(), *self.inner.backward()]

    def update(self) -> list[Call]:
        return [self._unmix(), *self.inner.update()]


@dataclass(frozen=True)
class Wrapper(Family):
    """It reads data as its `family` does. `own_prior` holds the defaults for its shares."""

    own_prior: ClassVar[Hyper]
    family: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", as_family(self.family))

    @abstractmethod
    def components(self, params: Params) -> list[tuple[Family, Params]]:
        """Each with parameters for all states."""

    @abstractmethod
    def shares(self, params: Params) -> Array:
        """Shape (K, components)."""

    def responsibilities(self, sample: Sample, params: Params) -> Array:
        """The probability of each component given the step and the state, (T, K, components)."""
        logs = np.stack([f.log_density(sample, p) for f, p in self.components(params)], axis=-1)
        with np.errstate(divide="ignore"):
            joint = np.maximum(logs + np.log(self.shares(params)), -1e300)
        return np.exp(joint - log_sum_exp(joint)[..., None])

    def marginals(self, sample: Sample, params: Params) -> list[Marginal]:
        each = zip(*(f.marginals(sample, p) for f, p in self.components(params)), strict=True)
        shares = self.shares(params)[None]
        if sample.cells.shape[1] == 1:
            return [Blend(parts, shares) for parts in each]
        given_rest = self.responsibilities(sample, params)
        return [
            Blend(parts, np.where(seen[:, None, None], shares, given_rest))
            for parts, seen in zip(each, sample.cells.T, strict=True)
        ]

    def complete(
        self, sample: Sample, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        chances = self.responsibilities(sample, params)[np.arange(len(states)), states]
        chosen = Table(chances, np.arange(chances.shape[1])).draw(len(states), rng)
        values = sample.values.copy()
        for number, (family, p) in enumerate(self.components(params)):
            if (steps := np.flatnonzero(chosen == number)).size:
                values[steps] = family.complete(sample.take(steps), p, states[steps], rng)
        return values

    def inner_hyper(self, hyper: Mapping[Any, Any]) -> Hyper:
        return {key: value for key, value in hyper.items() if key not in self.own_prior}

    def default_prior(self, sample: Sample) -> Hyper:
        return dict(self.own_prior)

    def hyperparameters(self, sample: Sample, given: Mapping[Any, Any]) -> Hyper:
        own = {key: value for key, value in given.items() if key in self.own_prior}
        inner = self.family.hyperparameters(sample, self.inner_hyper(given))
        return inner | super().hyperparameters(sample, own)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return hyper | self.family.widen(self.inner_hyper(hyper), factor)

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
