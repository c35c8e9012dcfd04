"""Draws of a built-in family, which need no PyTensor."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from pmhmm.bayes.source import Ahead, Normalisation, Series, Source
from pmhmm.bayes.specification import Specification
from pmhmm.kernels.inference import Trellis
from pmhmm.model.coordinates import Coordinates
from pmhmm.model.density import Density
from pmhmm.model.simulation import completed, replica
from pmhmm.model.structure import Estimate
from pmhmm.model.unseen import Future, Given, with_gaps_wanted
from pmhmm.parameters.kinds import STATE_DIMS
from pmhmm.support.limits import MAX_CELLS, check_count
from pmhmm.support.types import Array, Params

_LARGEST_MASS_SE = 0.22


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
        return self.spec.problem.sort_key(self.spec.structure, means)

    def refreshed(self, posterior: Any) -> Any:
        draws = {name: self.flat(posterior[name]) for name in self.dims}
        made = self.spec.coefficients(self.spec.points(draws)).items()
        ordered = posterior.transpose("chain", "draw", ...)
        return posterior.assign(
            {n: ordered[n].copy(data=self.by_chain(v)) for n, v in made if n in posterior}
        )

    def around(self, draws: Params) -> Self:
        """A row's log ratios are nearest to normal against the cell that is largest on average."""
        other, structure = copy.copy(self), self.spec.structure
        mean, fixed = self.spec.points(draws).mean(axis=0), structure.fixed_point
        template = np.where(np.isnan(fixed), mean, fixed)
        other.coordinates = Coordinates(self.spec.problem, structure, template)
        vars(other).pop("_density", None)
        return other

    def normalisation(self, rng: np.random.Generator, cut: bool) -> Normalisation:
        log_mass, se = self.spec.prior_mass
        doubt = (
            f"The prior's normalising constant has a standard error of {se:.2f}. Use fewer states "
            "or a smaller separation."
        )
        return Normalisation(log_mass, se, (doubt,) * (not se <= _LARGEST_MASS_SE))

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

    @property
    def has_lags(self) -> bool:
        return bool(self.spec.problem.pasts)

    def series(self, name: str | None) -> list[Series]:
        if name not in (None, "y"):
            raise ValueError(f"The observed variable of these draws is 'y', not {name!r}.")
        y = self.groups["observed_data"]["y"]
        return [
            Series(
                "y",
                np.array(self.spec.problem.sample.values),
                y.dims,
                {dim: y[dim].values for dim in y.dims},
            )
        ]

    def trellises(self, series: Series) -> Iterator[Trellis]:
        return map(self.spec.problem.trellis, self._estimates)

    def emit(
        self, series: Series, states: Array, rng: np.random.Generator, keep: bool = False
    ) -> Array:
        problem, pairs = self.spec.problem, zip(self._estimates, states, strict=True)
        if not keep:
            return np.array([replica(problem, estimate, path, rng) for estimate, path in pairs])
        problem, steps = (
            with_gaps_wanted(problem, ~problem.sample.cells.all(axis=1)),
            np.arange(len(series.values)),
        )
        return np.array(
            [
                completed(problem, e, steps, series.values, path[None], rng).values[0]
                for e, path in pairs
            ]
        )

    def _of_sequences(self, estimate: Estimate, kept: Array) -> Estimate:
        if estimate.effects is None:
            return estimate
        values, intercepts = estimate.effects.values, self.spec.structure.intercepts
        own = {each.offsets: values[each.offsets][..., kept] for each in intercepts}
        return estimate._replace(effects=estimate.effects._replace(values=values | own))

    def ahead(self, series: Series, given: Given, rng: np.random.Generator) -> Ahead:
        structure = self.spec.structure
        future = Future(
            self.spec.problem, given, structure.chain if structure.n_states > 1 else None
        )
        steps = future.ahead[future.sequences == 0]
        if not np.array_equal(future.ahead, np.tile(steps, len(future.names))):
            raise ValueError("The sequences have different steps ahead. Give all the same.")
        check_count(self.size * len(future.steps), "Steps times draws", most=MAX_CELLS)
        explosive = [own for own in self._estimates if future.explodes_at(own)]
        if 2 * len(explosive) > self.size:
            future.check_bounded(explosive[0])
        each = [
            future.draw(self._of_sequences(own, future.kept), 1, rng) for own in self._estimates
        ]
        states, values = (
            np.array([own.states for own in each]),
            np.array([own.drawn.values for own in each]),
        )
        shape = self.size, len(future.names), len(steps)
        return Ahead(
            future.names, steps, states.reshape(shape), values.reshape(shape + values.shape[3:])
        )
