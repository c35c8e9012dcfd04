"""Draws of a built-in family, which need no PyTensor."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pmhmm.bayes.source import Series, Source
from pmhmm.bayes.specification import Specification
from pmhmm.emissions.base.family import blank_sample
from pmhmm.emissions.base.sample import Sample
from pmhmm.kernels.inference import Trellis
from pmhmm.model.coordinates import Coordinates
from pmhmm.model.density import Density
from pmhmm.model.structure import Estimate
from pmhmm.parameters.kinds import STATE_DIMS
from pmhmm.support.types import Array, Params


class BuiltIn(Source):
    """The joint density is evaluated whole, and is all counted as the likelihood."""

    def __init__(self, groups: dict[str, Any], spec: Specification) -> None:
        layout = spec.structure.layout
        super().__init__(
            groups, {n: item.variable_dims for n, item in layout.items()}, STATE_DIMS, spec
        )
        if self.n_states != spec.structure.n_states:
            raise ValueError(
                "Some states have been cut from these draws. Select only chains and draws."
            )
        self.spec, self.family = spec, spec.problem.family
        self.angles = frozenset(name for name, item in layout.items() if item.kind == "angle")
        points = spec.points(self.draws)
        template = points[np.isfinite(points).all(axis=1).argmax()]
        self.coordinates = Coordinates(spec.problem, spec.structure, template)

    @cached_property
    def _density(self) -> Density:
        return self.spec.density(self.coordinates.template)

    @cached_property
    def _estimates(self) -> list[Estimate]:
        return self.spec.estimates(self.draws)

    def sort_key(self, draws: Params) -> Array:
        params = self.spec.structure.named(self.spec.points(draws))
        means = {name: value.mean(axis=0) for name, value in params.items()}
        means |= {name: np.angle(np.exp(1j * params[name]).mean(axis=0)) for name in self.angles}
        return self.family.sort_key({name: means[name] for name in self.family.layout()})

    def to_x(self, draws: Params) -> Array:
        return self.coordinates.unconstrain(self.spec.points(draws))

    def from_x(self, x: Array) -> Params:
        return self.spec.variables(self.coordinates.constrain(x))

    def periodic(self) -> Array:
        return self.coordinates.periodic

    def log_likelihood(self, x: Array) -> Array:
        return self._density.at_each(x)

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
