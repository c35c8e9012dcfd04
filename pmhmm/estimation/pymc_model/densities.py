"""A PyMC model's emissions at other values than the data: their atoms, tails and curves."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm.distribution.emission import Stream
from pmhmm.distribution.hmm import stream_tables
from pmhmm.distribution.tensors import Batched
from pmhmm.emissions.response import Response, few_steps, too_narrow
from pmhmm.estimation.pymc_model.graph import Evaluation
from pmhmm.estimation.pymc_model.series import HiddenSeries
from pmhmm.inference.base import Curves
from pmhmm.inference.residuals import Tails
from pmhmm.support.types import Array, Params, Tensor

_VALUES = "the values"  # the name of an input, which no variable has
_CURVE_POINTS = 150
_INNER_CELLS, _TAIL_CELLS = 400, 120
_CELLS_AT_ONCE = 1_000_000
# A sum over the cells that misses 1 by more than this has not resolved the density.
_UNRESOLVED = 0.02
# What a cumulative probability that has rounded to 1 may hide.
_ROUNDED_AWAY = 1e-17


def spacing(values: Array) -> Array:
    """The distance from each value to the nearest other one."""
    distinct = np.unique(values[~np.isnan(values)])
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:]) if len(distinct) > 1 else np.ones(1)
    return nearest[np.searchsorted(distinct, values).clip(max=len(nearest) - 1)]


def _log_cdf(stream: Stream, components: list[Tensor], value: Tensor, n_states: int) -> Tensor:
    value = stream.cells(value).astype("int64" if stream.discrete else "float64")
    if stream.listed:
        return pt.stack(
            [pm.logcdf(component, value) for component in stream.components_of(components)], axis=1
        )
    return pm.logcdf(
        stream.components_of(components)[0], pt.repeat(value[:, None], n_states, axis=1)
    )


def _edges(values: Array, discrete: bool) -> Array:
    """Of cells that are fine where the values are, and grow wider on both sides."""
    low, high = np.nanmin(values), np.nanmax(values)
    inner = np.union1d(
        np.nanquantile(values, np.linspace(0, 1, _INNER_CELLS)),
        np.linspace(low, high, _INNER_CELLS),
    )
    reach = (high - low or 1) * np.geomspace(1e-4, 1e3, _TAIL_CELLS)
    edges = np.concatenate([low - reach, inner, high + reach])
    # Supports often end at these, and a density may rise without limit there.
    ends = np.array([0, 1, -np.pi, np.pi])
    near = np.outer(np.geomspace(1e-9, 1, 30), [min(abs(low), 1) or 1, -min(abs(high), 1) or -1])
    edges = np.concatenate([edges, ends, near.ravel()])
    return np.unique(np.floor(edges) + 0.5 if discrete else edges)


class Densities:
    """Its methods take one set of the free variables, `x`, by name."""

    def __init__(self, series: HiddenSeries) -> None:
        self.series, self.values = series, series.data.values
        self.y = pt.tensor("y", dtype="float64", shape=self.values.shape)
        self.cells = self.values.size * series.n_states
        self.columns = series.stream_columns
        self.stream_of = [i for i, columns in enumerate(self.columns) for _ in columns]
        self._cdfs: dict[int, Batched] = {}

    def _each_hmm(self) -> Iterator[tuple[Tensor, list[Tensor], Tensor]]:
        for (op, inputs, value), steps in zip(self.series.each(), self.series.steps, strict=True):
            yield op, inputs, self.y[steps] if value.ndim > 1 else self.y[steps, 0]

    def _batched(self, graphs: list[Tensor]) -> Batched:
        return Batched(self.series.inputs | {_VALUES: self.y}, graphs, self.cells)

    @staticmethod
    def _inputs(x: Params, y: Array) -> Params:
        repeated = {name: np.broadcast_to(v, (len(y), *np.shape(v))) for name, v in x.items()}
        return repeated | {_VALUES: y}

    @cached_property
    def _tables(self) -> Batched:
        each = [stream_tables(*arguments) for arguments in self._each_hmm()]
        return self._batched([pt.concatenate(tables) for tables in zip(*each, strict=True)])

    def _logs(self, x: Params, column: int, values: Array) -> Array:
        """The column's own log density, (n, T, K), at each of the n rows of `values`."""
        y = np.full((len(values), *self.values.shape), np.nan)
        y[..., column] = values
        return self._tables(self._inputs(x, y))[self.stream_of[column]]

    def _on_grid(self, x: Params, column: int, grid: Array) -> Iterator[tuple[slice, Array]]:
        size = max(_CELLS_AT_ONCE // self.cells, 1)
        for first in range(0, len(grid), size):
            part = slice(first, first + size)
            yield part, np.nan_to_num(np.exp(self._logs(x, column, grid[part, None])), posinf=0)

    def _discrete(self, column: int) -> bool:
        return bool(self.series.streams[self.stream_of[column]].discrete)

    def _alone(self, column: int) -> bool:
        return len(self.columns[self.stream_of[column]]) == 1

    @np.errstate(all="ignore")
    def atoms(self, x: Params, column: int) -> Array:
        """The steps whose value has a probability of its own, as at a hurdle or where censored."""
        values = self.values[:, column]
        if self._discrete(column) or not self._alone(column):
            return np.full(len(values), self._discrete(column))
        logs = self._logs(x, column, values + np.outer([0, -1e-6, 1e-6], spacing(values)))
        return np.asarray((np.abs(logs[1:] - logs[0]) > 0.01).all(axis=0).any(axis=1))

    def _exact_cdf(self, x: Params, column: int) -> Array | None:
        if not self._alone(column):
            return None
        values, number = self.values, self.stream_of[column]
        try:
            if column not in self._cdfs:
                parts = [
                    _log_cdf(op.streams[number], inputs[5:], value, self.series.n_states)
                    for op, inputs, value in self._each_hmm()
                ]
                self._cdfs[column] = self._batched([pt.concatenate(parts)])
            filled = np.where(np.isnan(values), np.fmax.reduce(values), values)
            return self._cdfs[column](self._inputs(x, filled[None]))[0][0]
        except (NotImplementedError, TypeError, ValueError, RuntimeError):
            return None

    def _summed(self, x: Params, column: int, atoms: Array, mass: Array) -> tuple[Array, Array]:
        """The probability up to each value and beyond it, from the density on a grid."""
        values = self.values[:, column]
        discrete = self._discrete(column)
        edges = _edges(values, discrete)
        upper = values + 0.5 * discrete
        middles = (edges[1:] + edges[:-1]) / 2
        widths = np.diff(edges)
        up_to, beyond = np.zeros((2, *mass.shape))
        for part, density in self._on_grid(x, column, np.floor(middles) if discrete else middles):
            inside = np.clip(upper - edges[:-1][part, None], 0, widths[part, None])
            up_to += np.einsum("nt,ntk->tk", inside, density)
            beyond += np.einsum("nt,ntk->tk", widths[part, None] - inside, density)
        points = np.empty(0) if discrete else np.unique(values[atoms])
        for part, probability in self._on_grid(x, column, points):
            up_to += np.einsum("nt,ntk->tk", points[part, None] <= values, probability)
            beyond += np.einsum("nt,ntk->tk", points[part, None] > values, probability)
        return up_to, beyond

    @np.errstate(all="ignore")
    def tails(self, x: Params, column: int, weights: Array) -> Tails:
        """By PyMC's distribution function, or where it has none by summing the density."""
        values = self.values[:, column]
        atoms = self.atoms(x, column)
        mass = np.exp(self._logs(x, column, values[None])[0]) * atoms[:, None]
        logs = self._exact_cdf(x, column)
        if logs is not None and not np.isnan(logs).any():
            beyond = -np.expm1(logs)
            return Tails(np.exp(logs), np.where(beyond > 0, beyond, _ROUNDED_AWAY), mass)
        up_to, beyond = self._summed(x, column, atoms, mass)
        total = up_to + beyond
        if np.any((weights * np.abs(total - 1)).sum(axis=1)[~np.isnan(values)] > _UNRESOLVED):
            raise ValueError(
                "This model has no residuals: PyMC has no distribution function for the emission, "
                "and its density does not sum to 1 on a grid. Give it a `logcdf`, and check its "
                "constant."
            )
        return Tails(np.nan_to_num(up_to / total), np.nan_to_num(beyond / total), mass)

    @np.errstate(all="ignore")
    def means(self, x: Params, column: int, circular: bool) -> Array:
        """Each state's at each step, from the density on a grid. For angles, the mean vector."""
        values = self.values[:, column]
        discrete = self._discrete(column)
        edges = np.linspace(-np.pi, np.pi, _INNER_CELLS) if circular else _edges(values, discrete)
        grid = (edges[1:] + edges[:-1]) / 2
        widths = np.diff(edges)
        points = np.empty(0) if discrete else np.unique(values[self.atoms(x, column)])
        grid, widths = np.append(grid, points), np.append(widths, np.ones(len(points)))
        terms = widths * (np.exp(1j * grid) if circular else grid)
        sums, totals = np.zeros((2, 1))
        for part, density in self._on_grid(x, column, np.floor(grid) if discrete else grid):
            sums = sums + np.tensordot(terms[part], density, 1)
            totals = totals + np.tensordot(widths[part], density, 1)
        return np.asarray(sums / totals)

    @np.errstate(all="ignore")
    def curves(self, x: Params, column: int, weights: Array) -> Curves:
        """Each state's density, weighted by its steps."""
        values = self.values[:, column]
        discrete = self._discrete(column)
        low = np.nanmin(values)
        high = np.nanmax(values)
        seen = ~np.isnan(values)
        grid = np.linspace(low, high, _CURVE_POINTS + 2)[1:-1]
        if discrete:
            grid = np.union1d(np.rint(grid), [low, high])
        shares = weights * seen[:, None] / seen.sum()
        heights = [(density * shares).sum(axis=1) for _, density in self._on_grid(x, column, grid)]
        return Curves(grid, np.concatenate(heights), discrete)


# Degenerate states in a PyMC model, from its log densities alone.

# A sound density, times the room between neighbouring values, is seldom above 1.
_TALL, _UNBOUNDED = np.log(100), np.log(1e6)


class _Stream(NamedTuple):
    """`response` has the whole steps that have a density, and `log_room` the space around each."""

    number: int
    response: Response
    log_room: Array


class DegeneracyCheck:
    def __init__(self, densities: Densities, x: Params, n_slopes: int) -> None:
        self.streams = []
        for number, columns in enumerate(densities.columns):
            values = densities.values[:, columns].copy()
            values[densities.atoms(x, columns[0]) | np.isnan(values).any(axis=1)] = np.nan
            if not (count := np.count_nonzero(~np.isnan(values[:, 0]))):
                continue
            if len(columns) == 1:
                values, log_room = values[:, 0], np.log(spacing(values[:, 0]))
            else:
                log_room = np.full(len(values), np.log(np.nanstd(values, 0) + 1e-300).sum())
                log_room -= np.log(count)
            response = Response(values, np.ones(len(values)), n_slopes=n_slopes)
            self.streams.append(_Stream(number, response, log_room))

    @np.errstate(all="ignore")
    def __call__(self, reading: Evaluation, kept: Array) -> list[int]:
        """The states that have shrunk onto a few or tied values among the `kept` steps."""
        if not self.streams:
            return []
        every = reading.trellis.gradients()[1]
        found = np.zeros(every.shape[1], dtype=bool)
        for number, response, log_room in self.streams:
            weights = every * (response.seen & kept)[:, None]
            logs = np.where(weights > 0, reading.tables[number], 0.0)
            width = response.cells.shape[1]
            # A state's mean log density falls with the logarithm of its width.
            mean = (weights * logs).sum(axis=0) / (weights.sum(axis=0) + 1e-300)
            spreads = np.tile(np.exp((mean.max() - mean)[:, None] / width), width)
            found |= too_narrow(response, spreads, weights.copy)
            # One part of a state may collapse, or all the states at once.
            excess = np.where(weights > 0.5, logs + log_room[:, None], -np.inf)
            found |= (excess > _UNBOUNDED).any(axis=0)
            if (tall := excess > _TALL).any():
                tall &= logs > np.median(logs[weights > 0.5]) + _TALL
                distinct = np.array(
                    [len(np.unique(response.values[steps], axis=0)) for steps in tall.T]
                )
                found |= (distinct > 0) & (distinct < few_steps(response.n_slopes))
        return np.flatnonzero(found).tolist()
