"""Draws of a built-in family, which need no PyTensor."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pmhmm._types import Array, Params
from pmhmm.bayes.source import STATE_DIMS, Series, Source, subset
from pmhmm.bayes.specification import Density, Specification
from pmhmm.emissions.family import blank_sample
from pmhmm.emissions.sample import Sample
from pmhmm.estimation.problem import Estimate
from pmhmm.kernels.inference import Trellis


class BuiltIn(Source):
    """The joint density is evaluated whole, and is all counted as the likelihood."""

    def __init__(self, groups: dict[str, Any], spec: Specification) -> None:
        super().__init__(groups, spec.dims(), STATE_DIMS)
        if self.n_states != spec.chain.n_states:
            raise ValueError(
                "Some states have been cut from these draws. Select only chains and draws."
            )
        self.spec, self.family = spec, spec.problem.family
        self.angles = frozenset(
            n for n, item in self.family.layout().items() if item.kind == "angle"
        )
        sound = np.all(
            [np.isfinite(v).reshape(self.size, -1).all(axis=1) for v in self.draws.values()], axis=0
        )
        self.coordinates = spec.coordinates(spec.estimates(subset(self.draws, [sound.argmax()]))[0])

    @cached_property
    def _density(self) -> Density:
        return self.spec.density(self.coordinates)

    @cached_property
    def _estimates(self) -> list[Estimate]:
        return self.spec.estimates(self.draws)

    def sort_key(self, draws: Params) -> Array:
        params = self.spec.with_states(draws)
        means = {name: value.mean(axis=0) for name, value in params.items()}
        means |= {name: np.angle(np.exp(1j * params[name]).mean(axis=0)) for name in self.angles}
        return self.family.sort_key(means)

    def to_x(self, draws: Params) -> Array:
        return self.spec.to_x(self.coordinates, draws)

    def from_x(self, x: Array) -> Params:
        return self.spec.from_x(self.coordinates, x)

    def periodic(self) -> Array:
        return self.coordinates.periodic

    def log_likelihood(self, x: Array) -> Array:
        return np.array([self._density(point)[0] for point in x])

    def log_prior(self, x: Array) -> Array:
        return np.zeros(len(x))

    def series(self, name: str | None) -> list[Series]:
        if name not in (None, "y"):
            raise ValueError(f"The observed variable of these draws is 'y', not {name!r}.")
        y = self.groups["observed_data"]["y"]
        return [Series("y", y.values, y.dims, {dim: y[dim].values for dim in y.dims})]

    def trellises(self, series: Series) -> Iterator[Trellis]:
        return map(self.spec.problem.trellis, self._estimates)

    def _complete(self, sample: Sample, states: Array, rng: np.random.Generator) -> Array:
        pairs = zip(self._estimates, states, strict=True)
        return np.array([self.family.complete(sample, e.params, path, rng) for e, path in pairs])

    def emit(
        self, series: Series, states: Array, rng: np.random.Generator, keep: bool = False
    ) -> Array:
        data = self.spec.problem.data
        if keep and data.exposure is not None and not np.all(data.exposure > 0):
            raise ValueError("To fill a gap, its exposure must be known. Give each a positive one.")
        sample = self.family.prepare(data.hiding(np.full(len(data), not keep)))
        return self._complete(sample, states, rng)

    def emit_ahead(
        self, series: Series, states: Array, rng: np.random.Generator, exposure: Any
    ) -> Array:
        if self.spec.problem.data.exposure is not None and exposure is None:
            raise ValueError("The data have an exposure, so give one for the future steps too.")
        return self._complete(blank_sample(self.family, states.shape[1], exposure), states, rng)
