"""A built-in model, as reports, pictures and predictions see it."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pmhmm._compiled.kernels.trellis import Trellis
from pmhmm.data.observations import Observations
from pmhmm.emissions.marginals import Table
from pmhmm.engine.random_effects import Integral
from pmhmm.inference.base import (
    OF_ANY_CHAIN,
    Column,
    Curves,
    ForecastDraws,
    Model,
    count_of,
)
from pmhmm.inference.residuals import pseudo_residuals
from pmhmm.inference.simulation import completed, replica
from pmhmm.inference.unobserved import ForecastInputs, Future, with_gaps_wanted
from pmhmm.model.problem import Problem
from pmhmm.model.regression import Regression
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.layout import Quantity, flattened
from pmhmm.support.errors import MAX_CELLS, check_count
from pmhmm.support.types import Array, Params

_CURVE_POINTS = 300


@dataclass(frozen=True, eq=False)
class BuiltInModel(Model):
    """With `integrated`, state probabilities average over any random intercepts, as in a fit."""

    problem: Problem
    structure: Structure
    integrated: bool = False

    @property
    def data(self) -> Observations:
        return self.problem.data

    @property
    def n_states(self) -> int:
        return self.structure.n_states

    @property
    def is_vector(self) -> bool:
        return self.problem.family.column_names() is not None

    @property
    def has_lags(self) -> bool:
        return bool(self.problem.pasts)

    @cached_property
    def columns(self) -> list[Column]:
        family, response = self.problem.family, self.problem.response
        layout, pattern = self.structure.family_layout, self.structure.pattern
        typical = {name: item.typical(pattern[name]) for name, item in layout.items()}
        marginals = family.marginals(response.blank(), typical)
        names = family.column_names() or self.data.columns
        streams = family.streams()
        columns = []
        for i, values in enumerate(response.values.reshape(len(self.data), -1).T):
            stream = streams[i if len(streams) > 1 else 0][1]
            marginal = marginals[i]
            labels = None
            if isinstance(marginal, Table):
                labels = np.asarray(stream.decode(marginal.codes))
            columns.append(
                Column(
                    names[i],
                    values,
                    marginal.discrete,
                    marginal.is_circular,
                    labels,
                    stream.atoms(),
                    stream.unit,
                )
            )
        return columns

    def cures(self, values: Params) -> tuple[str, str]:
        matrix = self.estimates(values)[0].transition
        memoryless = self.n_states > 1 and np.allclose(matrix, matrix[0])
        first = "chain='markov'" if memoryless else "more states"
        for_memory = f"{first}, a formula for a trend or season, or Autoregressive (--lags 1)"
        return self.problem.family.alternative, for_memory

    # Named values, in which a tied parameter stands once, and flat points

    def points(self, values: Params) -> Array:
        layout, n = self.structure.layout, self.structure.n_states
        full = (item.repeated(values[name], n) for name, item in layout.items())
        return np.concatenate([value.reshape(len(value), -1) for value in full], axis=1)

    def variables(self, points: Array) -> Params:
        layout = self.structure.layout
        values = self.structure.named(points)
        return {name: np.array(item.distinct(values[name])) for name, item in layout.items()}

    def estimates(self, values: Params) -> list[Estimate]:
        return [self.structure.estimate(point) for point in self.points(values)]

    def values_of(self, estimate: Estimate) -> Params:
        structure = self.structure
        return self.variables(flattened(structure.layout, structure.values(estimate))[None])

    # The states and the values, given the data

    def trellises(self, values: Params) -> Iterator[Trellis]:
        return map(self.problem.trellis, self.estimates(values))

    def _integrals(self, values: Params) -> list[Integral]:
        estimates = self.estimates(values) if self.integrated and self.structure.intercepts else []
        return [Integral(self.problem, self.structure, estimate) for estimate in estimates]

    def smoothed(self, values: Params) -> Iterator[Array]:
        integrals = self._integrals(values)
        return (each.smoothed() for each in integrals) if integrals else super().smoothed(values)

    def filtered(self, values: Params) -> Iterator[Array]:
        integrals = self._integrals(values)
        return (each.filtered() for each in integrals) if integrals else super().filtered(values)

    def inlier_weights(self, values: Params, column: int) -> Array:
        streams = self.problem.family.streams()
        name = streams[column if len(streams) > 1 else 0][0]
        share = "outlier_share" if name is None else f"{name}_outlier_share"
        return self.problem.inlier_weights(self.estimates(values)[0], share)

    def residuals(self, values: Params, given_all: bool, rng: np.random.Generator) -> Array:
        each = [
            pseudo_residuals(self.problem, estimate, given_all and not self.has_lags, rng)
            for estimate in self.estimates(values)
        ]
        return np.reshape(each, (len(each), len(self.data), -1))

    def curves(self, values: Params, column: int, bins: int) -> Curves:
        shown = self.columns[column]
        grid = shown.edges(bins)
        if not shown.discrete:
            grid = np.linspace(grid[0], grid[-1], _CURVE_POINTS)
        ends = np.floor(grid) if shown.discrete else grid
        below = np.array([self._below(e, column, ends) for e in self.estimates(values)])
        heights = np.diff(below, axis=1) / np.diff(grid)[:, None]
        return Curves((grid[1:] + grid[:-1]) / 2, heights, shown.discrete)

    def _below(self, estimate: Estimate, column: int, ends: Array) -> Array:
        """Each state's share of the values up to each end. Covariates and lags are averaged."""
        seen = self.columns[column].seen
        marginal = self.problem.marginals(estimate)[column]
        weights = self.problem.trellis(estimate).hidden_weights() * seen[:, None] / seen.sum()
        if len(marginal.cdf(ends[:1, None])) == 1:  # it is the same at every step
            hidden = marginal.cdf(ends[:, None]) * weights.sum(axis=0)
        else:
            hidden = np.array([(marginal.cdf(np.full((1, 1), x)) * weights).sum(0) for x in ends])
        return hidden.reshape(len(ends), -1, self.n_states).sum(axis=1)

    def parts(self) -> dict[Hashable, list[int]]:
        names = self.problem.family.column_names() or [None]
        return {name: [i] for i, name in enumerate(names)}

    def _without(self, hidden: Sequence[int]) -> Array:
        values = self.problem.response.values.copy()
        values.reshape(len(values), -1)[:, list(hidden)] = np.nan
        return values

    def log_densities(self, values: Params, columns: list[int]) -> Iterator[Array]:
        kept = self._without([i for i in range(len(self.columns)) if i not in columns])
        return (self.problem.table(estimate, kept) for estimate in self.estimates(values))

    # New values

    def replicas(self, values: Params, states: Array, rng: np.random.Generator) -> Array:
        pairs = zip(self.estimates(values), states, strict=True)
        return np.array([replica(self.problem, estimate, path, rng) for estimate, path in pairs])

    def completed(
        self, values: Params, states: Array, rng: np.random.Generator, hidden: Sequence[int] = ()
    ) -> Array:
        problem = self.problem
        steps = np.arange(len(self.data))
        known = self._without(hidden)
        if not hidden:
            problem = with_gaps_wanted(problem, ~problem.response.cells.all(axis=1))
        pairs = zip(self.estimates(values), states, strict=True)
        return np.array(
            [completed(problem, e, steps, known, path[None], rng).values[0] for e, path in pairs]
        )

    def _of_sequences(self, estimate: Estimate, future: Future) -> Estimate:
        """With the random intercepts of the sequences that go on."""
        if estimate.effects is None:
            return estimate
        firsts = np.unique(future.problem.groups.of_sequence, return_index=True)[1]
        kept = self.problem.groups.of_sequence[future.kept[firsts]]
        values, intercepts = estimate.effects.values, self.structure.intercepts
        effects = {each.offsets: values[each.offsets][..., kept] for each in intercepts}
        return estimate._replace(effects=estimate.effects._replace(values=values | effects))

    def ahead(
        self, values: Params, given: ForecastInputs, rng: np.random.Generator
    ) -> ForecastDraws:
        estimates = self.estimates(values)
        future = Future(self.problem, given, self.structure.chain if self.n_states > 1 else None)
        steps = future.ahead[future.sequences == 0]
        if not np.array_equal(future.ahead, np.tile(steps, len(future.names))):
            raise ValueError("The sequences have different steps ahead. Give all the same.")
        check_count(len(estimates) * len(future.steps), "Steps times draws", most=MAX_CELLS)
        explosive = [estimate for estimate in estimates if future.explodes_at(estimate)]
        if 2 * len(explosive) > len(estimates):
            future.check_bounded(explosive[0])
        each = [future.draw(self._of_sequences(e, future), 1, rng) for e in estimates]
        shape = len(estimates), len(future.names), len(steps)
        states = np.reshape([paths.states for paths in each], shape)
        drawn = np.array([paths.drawn.values for paths in each])
        return ForecastDraws(
            future.names, steps, states, drawn.reshape(shape + drawn.shape[3:]), future.times
        )

    # Parameters at chosen covariates

    @property
    def quantity_names(self) -> list[str]:
        structure = self.structure
        named = [*OF_ANY_CHAIN, "initial", *structure.chain_layout, *structure.family_layout]
        return list(dict.fromkeys(named))

    def _regressions(self, name: str) -> list[Regression]:
        """Those whose formulas move a quantity."""
        of_moves = name in (*OF_ANY_CHAIN, self.structure.chain.moves) or (
            name == "initial" and self.structure.initial_is("stationary")
        )
        targets = ("transition", "class_shares") if of_moves else (name,)
        return [each for each in self.structure.regressions if each.target in targets]

    def covariates(self, name: str) -> pd.DataFrame:
        for regression in self._regressions(name):
            design = regression.design
            table = self.data.numbered()[list(design.covariates)]
            used = table[self.problem.needed(regression)]
            return used.astype(dict.fromkeys(design.categories, "category"))
        return pd.DataFrame(index=range(len(self.data)))

    def _shifted(self, name: str, values: Params, at: pd.DataFrame) -> list[list[Params]]:
        """For each set and row, all the parameters, with the random intercepts at 0."""
        sets = [self.structure.named(point) for point in self.points(values)]
        for regression in self._regressions(name):
            blank = Observations(np.zeros(len(at)), covariates=at if len(at.columns) else None)
            rows = regression.design.rows(blank, np.ones(len(at), dtype=bool))
            moved = (regression.at_rows(p, rows, self.n_states) for p in sets)
            return [
                [p | {regression.base: value} for value in of_rows]
                for p, of_rows in zip(sets, moved, strict=True)
            ]
        return [[p] for p in sets]

    def _one(self, name: str, p: Params) -> Array:
        if name in p:
            return p[name]
        chain = self.structure.chain
        if name == "transition":
            return chain.matrix({key: p[key] for key in chain.layout(self.n_states)}, self.n_states)
        return getattr(self.structure.estimate_of(p), name)

    def quantity(self, name: str, values: Params, at: pd.DataFrame) -> Quantity:
        sets = self._shifted(name, values, at)
        each = np.array([[self._one(name, p) for p in rows] for rows in sets])
        each = np.broadcast_to(each, (count_of(values), len(at), *each.shape[2:]))
        return self.structure.labelled(name, each)

    @property
    def is_markov(self) -> bool:
        return self.structure.chain.is_matrix or not self.structure.chain.in_steps

    @property
    def intervals(self) -> Array | None:
        chain = self.structure.chain
        return None if chain.in_steps else chain.intervals(self.data) * chain.unit
