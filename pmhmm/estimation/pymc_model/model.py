"""A model written in PyMC, as reports, pictures and predictions see it. Nothing is compiled."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.exceptions import TruncationError
from pymc.pytensorf import compile as compile_draws
from pytensor.graph.traversal import ancestors

from pmhmm._compiled.kernels.checked import check_shapes
from pmhmm._compiled.kernels.trellis import Trellis, trellis_of
from pmhmm.chains.base import sojourn_times, stationary_of
from pmhmm.data.grid import next_times
from pmhmm.data.inputs import as_covariates
from pmhmm.data.observations import Observations
from pmhmm.data.times import typical_interval
from pmhmm.distribution.hmm import pieces, stream_tables
from pmhmm.distribution.likelihood import exponentials
from pmhmm.distribution.ops import Exponentials
from pmhmm.distribution.tensors import INTERPRETED, Batched, links_of, peek, peek_shape
from pmhmm.estimation.pymc_model.densities import Densities
from pmhmm.estimation.pymc_model.rows import Rows
from pmhmm.estimation.pymc_model.series import HiddenSeries, joined_chains
from pmhmm.inference.base import (
    OF_ANY_CHAIN,
    Column,
    Curves,
    ForecastDraws,
    Model,
    count_of,
    each_set,
)
from pmhmm.inference.residuals import Tails, residuals_of_tails
from pmhmm.inference.unobserved import ForecastInputs
from pmhmm.parameters.layout import STATE_DIMS, Quantity
from pmhmm.support.errors import MAX_CELLS, InputError, check_count
from pmhmm.support.types import Array, Params, Tensor

_RANGES_OF_TRANSFORMS = {
    transforms.LogTransform: "positive",
    transforms.LogOddsTransform: "probability",
    transforms.SimplexTransform: "probability",
    transforms.CircularTransform: "angle",
}
_RANGES_OF_OPS = {"Exp": "positive", "Sigmoid": "probability", "Softmax": "probability"}


def _by_name(covariates: object) -> Mapping[str, Array]:
    """A covariate of a PyMC model may have several columns, which a table could not hold."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        covariates = dict(as_covariates(covariates, None).items())
    return {name: np.asarray(values) for name, values in covariates.items()}


class PyMCModel(Model):
    """If the hidden states are `copies` of fewer, those are the states that results speak of."""

    def __init__(self, series: HiddenSeries, copies: Array | None = None) -> None:
        self.series, self.copies = series, copies
        self.variables = {
            variable.name: variable
            for variable in (*series.model.free_RVs, *series.model.deterministics)
        }
        self._rows: dict[str, Rows] = {}

    @property
    def data(self) -> Observations:
        return self.series.data

    @property
    def n_states(self) -> int:
        return self.series.n_states if self.copies is None else int(self.copies.max()) + 1

    @property
    def has_lags(self) -> bool:
        return self.series.has_lags

    @property
    def has_known_state(self) -> Array:
        each = ((np.asarray(peek(inputs[-1])), len(y.data)) for _, inputs, y in self.series.each())
        return np.concatenate(
            [known.any(axis=1) if known.ndim else np.zeros(n, bool) for known, n in each]
        )

    @cached_property
    def columns(self) -> list[Column]:
        series, columns = self.series, []
        for stream, cells in zip(series.streams, series.stream_columns, strict=True):
            component = stream.components_of(series.hmms[0].owner.inputs[5:])[0]
            circular = isinstance(component.owner.op, pm.VonMises)
            columns += [
                Column(self.data.columns[i], self.data.values[:, i], stream.discrete, circular)
                for i in cells
            ]
        return columns

    # The states and the values, given the data

    @cached_property
    def _pieces(self) -> Batched:
        return self.series.batched([part for hmm in self.series.each() for part in pieces(*hmm)])

    def _of_users_states(self, table: Array) -> Array:
        return table if self.copies is None else table[..., : self.n_states]

    def trellises(self, values: Params) -> Iterator[Trellis]:
        for chunk in self._pieces.chunks(values):
            size = len(chunk) // len(self.series.hmms)
            for arrays in zip(*chunk, strict=True):
                each = [arrays[first : first + size] for first in range(0, len(arrays), size)]
                table = np.concatenate([parts[0] for parts in each])
                chain = joined_chains([list(parts[1:]) for parts in each])
                trellis = trellis_of(table, *chain)
                check_shapes(*table.shape, trellis.transition, trellis.initial, trellis.lengths)
                if self.copies is not None:
                    table = self._of_users_states(table)
                    trellis = Trellis(table, *chain[:3], state_of=self.copies)  # type: ignore[misc,arg-type]
                yield trellis

    @cached_property
    def densities(self) -> Densities:
        return Densities(self.series)

    def _each_with_weights(self, values: Params) -> Iterator[tuple[Params, Trellis, Array]]:
        """With the probabilities of the HMM's own hidden states, given all steps."""
        hidden = self if self.copies is None else PyMCModel(self.series)
        for one, trellis in zip(each_set(values), hidden.trellises(values), strict=True):
            yield one, trellis, trellis.smoothed()

    def tails(self, values: Params, column: int) -> Tails:
        """At the first set of values."""
        one, _, weights = next(self._each_with_weights(values))
        return self.densities.tails(one, column, weights)

    def means(self, values: Params) -> list[Array]:
        """For each column, each state's at each step, at the first set of values."""
        one = next(each_set(values))
        return [self.densities.means(one, i, each.circular) for i, each in enumerate(self.columns)]

    def residuals(self, values: Params, given_all: bool, rng: np.random.Generator) -> Array:
        each = []
        for one, trellis, weights in self._each_with_weights(values):
            tails = [self.densities.tails(one, i, weights) for i in range(len(self.columns))]
            each.append(
                residuals_of_tails(tails, trellis, self.data, given_all and not self.has_lags, rng)
            )
        return np.array(each)

    def curves(self, values: Params, column: int, bins: int) -> Curves:
        each = [
            self.densities.curves(one, column, weights)
            for one, _, weights in self._each_with_weights(values)
        ]
        heights = np.array([curves.heights for curves in each])
        states = np.arange(heights.shape[2]) if self.copies is None else self.copies
        return each[0]._replace(heights=heights @ np.eye(self.n_states)[states % self.n_states])

    def parts(self) -> dict[Hashable, list[int]]:
        series = self.series
        parts: dict[Hashable, list[int]] = {}
        for stream, cells in zip(series.streams, series.stream_columns, strict=True):
            components = stream.components_of(series.hmms[0].owner.inputs[5:])
            if all(isinstance(component.owner.op, pm.MvNormal) for component in components):
                parts |= {self.data.columns[i]: [int(i)] for i in cells}
            else:
                parts[stream.name] = cells.tolist()
        return parts

    def log_densities(self, values: Params, columns: list[int]) -> Iterator[Array]:
        series = self.series.hiding([i for i in range(len(self.columns)) if i not in columns])
        table = pt.concatenate([pieces(*hmm)[0] for hmm in series.each()])
        for (tables,) in series.batched([table]).chunks(values):
            yield from self._of_users_states(tables)

    # New values

    def _drawer(self, graph: Tensor, rng: np.random.Generator) -> Callable[[Params], Array]:
        """A function that draws `graph` afresh, given one set of values."""
        inputs = self.series.inputs
        compiled = compile_draws(
            list(inputs.values()),
            graph,
            random_seed=int(rng.integers(2**31)),
            mode=INTERPRETED,
            on_unused_input="ignore",
        )

        def draw(one: Params) -> Array:
            try:
                return compiled(*(np.asarray(one[name], x.dtype) for name, x in inputs.items()))
            except NotImplementedError as error:
                raise ValueError(
                    "The emission cannot be drawn from. Give its CustomDist `random` or `dist`."
                ) from error
            except TruncationError as error:
                raise ValueError(
                    "PyMC draws this Truncated emission by rejection, and some state has so little "
                    "mass within the bounds that every try failed. Give that state a prior that "
                    "keeps it near the bounds, or raise its max_n_steps in pm.Truncated.dist."
                ) from error

        return draw

    def _emitted(
        self, graph: Tensor, values: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        """The `graph` draws a value for each step and state."""
        draw = self._drawer(graph, rng)
        steps = np.arange(states.shape[1])
        pairs = zip(each_set(values), states, strict=True)
        return np.array([draw(one)[steps, path] for one, path in pairs], dtype=float)

    def replicas(self, values: Params, states: Array, rng: np.random.Generator) -> Array:
        options = [op.by_state(inputs[5:]) for op, inputs, _ in self.series.each()]
        return self._emitted(pt.concatenate(options), values, states, rng)

    def completed(
        self, values: Params, states: Array, rng: np.random.Generator, hidden: Sequence[int] = ()
    ) -> Array:
        series = self.series.hiding(hidden)
        options = [op.by_state(inputs[5:], known) for op, inputs, known in series.each()]
        known = np.concatenate(series.values)
        drawn = self._emitted(pt.concatenate(options), values, states, rng)
        return np.where(np.isnan(known), drawn, known)

    def _future(
        self, given: ForecastInputs, used: list[str]
    ) -> tuple[list[Mapping[str, Array]], int]:
        """Each sequence's future covariates, and the number of steps."""
        if given.exposure is not None or given.times is not None:
            raise InputError(
                "A model that you wrote has no exposure or times of its own. Give the future "
                "values of each pm.Data under its name in covariates=."
            )
        names = self.data.sequence_names
        if isinstance(given.covariates, Mapping) and any(map(np.ndim, given.covariates.values())):
            wide = max(map(np.ndim, given.covariates.values())) > 1
            inputs = [given] * len(names) if wide else given.for_each(names, used)
        else:
            inputs = given.for_each(names, used)
        each = [_by_name(one.covariates) for one in inputs]
        sizes = [len(rows) for rows in each[0].values() if rows.ndim]
        n_steps = check_count(given.steps or max(sizes, default=1), "steps", most=MAX_CELLS)
        return [
            {name: rows if rows.ndim else rows.repeat(n_steps) for name, rows in one.items()}
            for one in each
        ], n_steps

    def ahead(
        self, values: Params, given: ForecastInputs, rng: np.random.Generator
    ) -> ForecastDraws:
        op, inputs, observed = self._only_hmm("A forecast")
        moves = inputs[1]
        if (intervals := self.intervals) is not None:
            usual = np.full(len(intervals), typical_interval(intervals))
            moves = exponentials(self._rates, usual)
        moves = pt.broadcast_to(moves, (len(self.data), moves.shape[-2], moves.shape[-1]))
        # The densities at one fixed value show whether each step's emission follows its own row.
        steady = np.repeat(observed.data[[self.data.seen.argmax()]], len(self.data), axis=0)
        tables = stream_tables(op, inputs, pt.constant(steady))
        Rows(self.series, [moves, *tables]).check(values)
        of_moves = Rows(self.series, [moves])
        of_values = Rows(self.series, [op.by_state(inputs[5:])])
        each, n_steps = self._future(given, [*of_moves.table(), *of_values.table()])
        size = len(each) * n_steps
        check_count(count_of(values) * size, "Steps times draws", most=MAX_CELLS)
        rows = of_values.ahead(each, n_steps)
        (matrices,) = of_moves.evaluated(values, of_moves.ahead(each, n_steps), size)
        pairs = zip(self.trellises(values), matrices, strict=True)
        states = np.array([trellis.ahead(future, rng) for trellis, future in pairs])
        drawn, done = [], 0
        for (graph,), count in of_values.chunks(rows, size):
            drawn.append(self._emitted(graph, values, states[:, done : done + count], rng))
            done += count
        shape = (len(states), len(each), n_steps)
        steps = np.arange(1, n_steps + 1)
        return ForecastDraws(
            self.data.sequence_names,
            steps,
            states.reshape(shape),
            np.concatenate(drawn, axis=1).reshape(shape + drawn[0].shape[2:]),
            next_times(self.data, np.arange(len(each)).repeat(n_steps), np.tile(steps, len(each))),
        )

    # Parameters at chosen covariates

    def _only_hmm(self, what: str) -> tuple[Tensor, list[Tensor], Tensor]:
        hmm, *others = self.series.each()
        if others:
            raise InputError(f"{what} needs one HMM variable. Join the sequences with groups=.")
        return hmm

    @cached_property
    def _exponentials(self) -> list[Tensor] | None:
        """The rates and the intervals, if those make the transitions."""
        transition = next(self.series.each())[1][1]
        if len(self.series.hmms) > 1 or not isinstance(
            getattr(transition.owner, "op", None), Exponentials
        ):
            return None
        return transition.owner.inputs

    @property
    def _rates(self) -> Tensor:
        return (self._exponentials or [None])[0]

    @property
    def intervals(self) -> Array | None:
        return None if self._exponentials is None else peek(self._exponentials[1])

    @property
    def is_markov(self) -> bool:
        op, inputs, _ = next(self.series.each())
        return self.copies is None and not op.split(inputs)[1]

    @property
    def quantity_names(self) -> list[str]:
        rates = [] if self.intervals is None else ["rates"]
        return list(dict.fromkeys([*OF_ANY_CHAIN, *rates, *self.variables]))

    def _is_of_chain(self, name: str) -> bool:
        if self.copies is not None:  # the model's own matrix then speaks of the user's states
            return name in OF_ANY_CHAIN and name not in self.variables
        return name in OF_ANY_CHAIN or (name == "rates" and self.intervals is not None)

    def _graph(self, name: str) -> Tensor:
        """With a first axis of steps, or of 1 if it does not vary."""
        n_steps = len(self.data)
        if self._is_of_chain(name) and self.copies is None:
            if self.intervals is not None:
                return self._rates
            each = zip(self.series.each(), self.series.values, strict=True)
            matrices = [(inputs[1], len(values)) for (_, inputs, _), values in each]
            if len(matrices) == 1:
                return matrices[0][0]
            return pt.concatenate([matrix * np.ones((n, 1, 1)) for matrix, n in matrices])
        variable = self.variables["transition" if self._is_of_chain(name) else name]
        (graph,) = self.series.named([variable])
        by_step = variable not in self.series.model.free_RVs and peek_shape(variable)[:1] == (
            n_steps,
        )
        return graph if by_step else graph[None]

    def _rows_of(self, name: str) -> Rows:
        if name not in self._rows:
            self._rows[name] = Rows(self.series, [self._graph(name)])
        return self._rows[name]

    def covariates(self, name: str) -> pd.DataFrame:
        table = self._rows_of(name).table()
        return table[self.data.position > 0] if self._is_of_chain(name) else table

    def _evaluated(self, name: str, values: Params, at: pd.DataFrame) -> Array:
        rows = self._rows_of(name)
        (first,) = self.series.batched(rows.graphs)({k: v[:1] for k, v in values.items()})
        if first.shape[1] == 1:
            (each,) = self.series.batched(rows.graphs)(values)
            return each.repeat(len(at), axis=1)
        rows.check(values)
        return rows.evaluated(values, rows.at(at), len(at))[0]

    def range_of(self, name: str) -> str:
        """That of a variable, as far as its transform or its last operation shows."""
        variable, model = self.variables[name], self.series.model
        for link in links_of(model.rvs_to_transforms.get(variable)):
            if type(link) in _RANGES_OF_TRANSFORMS:
                return _RANGES_OF_TRANSFORMS[type(link)]
        for part in ancestors([variable]):  # a deterministic variable is a copy of its expression
            op = getattr(part.owner, "op", None)
            kind = type(getattr(op, "scalar_op", op)).__name__
            if kind not in ("Identity", "ViewOp"):
                return _RANGES_OF_OPS.get(kind, "real")
        return "real"

    def dims_of(self, name: str, shape: tuple[int, ...]) -> dict[str, Array]:
        """The labels of a variable's last axes, which have this shape."""
        model, ndim = self.series.model, self.variables[name].ndim
        given = (*(model.named_vars_to_dims.get(name) or ()), *[None] * ndim)
        dims = {}
        for axis, size in enumerate(shape, ndim - len(shape)):
            dim = given[axis] or f"{name}_dim_{axis}"
            labels = model.coords.get(dim)
            dims[dim] = np.arange(size) if labels is None else pd.Index(labels).to_numpy()
        return dims

    def quantity(self, name: str, values: Params, at: pd.DataFrame) -> Quantity:
        each = self._evaluated(name, values, at).astype(float)
        if not self._is_of_chain(name):
            return Quantity(each, self.dims_of(name, each.shape[2:]), self.range_of(name))
        n, in_steps = each.shape[-1], self.intervals is None
        moves = dict.fromkeys(STATE_DIMS, np.arange(n))
        states = {"state": np.arange(n)}
        each = each if in_steps else each * (1 - np.eye(n))
        if name in ("transition", "rates"):
            return Quantity(each, moves, "probability" if in_steps else "positive")
        summary, kind = stationary_of, "probability"
        if name == "sojourn_times":
            summary = sojourn_times
            kind = "steps" if in_steps else "positive"
        summaries = [summary(matrix) for matrix in each.reshape(-1, n, n)]
        return Quantity(np.reshape(summaries, each.shape[:-1]), states, kind)
