"""The observed HMM variables of a PyMC model, as data and as graphs of its free variables."""

import copy
import itertools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import subtensor
from scipy.stats import rankdata

from pmhmm.data.grid import on_grid
from pmhmm.data.observations import Observations
from pmhmm.distribution.hmm import HMMRV
from pmhmm.distribution.observed import as_floats
from pmhmm.distribution.ops import has_likelihood_op
from pmhmm.distribution.tensors import NamedGraphs, peek, peek_shape
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, PmModel, Tensor

_PICKS = (
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)
_WRITE_ONE = "Write the series as pmhmm.HMM(name, transition, emission, observed=y)."


def observed_hmms(model: PmModel) -> list[Tensor]:
    if not isinstance(model, pm.Model):
        hint = " Call it with a number of states." if callable(model) else ""
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}.{hint}")
    hmms = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, HMMRV)]
    if not hmms and has_likelihood_op(model.potentials):
        raise ValueError(
            "The model has no observed pmhmm.HMM: a potential of hmm_logp does not say what the "
            f"data and their gaps are. {_WRITE_ONE} A pm.CustomDist can hold your own density."
        )
    if not hmms:
        raise ValueError(f"The model has no observed pmhmm.HMM. {_WRITE_ONE}")
    if not model.free_RVs:
        raise ValueError("The model has no free variables, so there is nothing to fit.")
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float") or isinstance(rv.owner.op, HMMRV):
            raise ValueError(
                f"The free variable {rv.name!r} is discrete or a hidden series, and a fit needs "
                "continuous parameters. Marginalise it, or fit each of its values."
            )
    return hmms


def _check_alike(hmms: list[Tensor], values: list[Array]) -> None:
    """Several HMM variables count as sequences of one series."""
    kinds = {
        (
            peek_shape(rv.owner.inputs[1])[-1],
            observed.shape[1:],
            tuple((stream.columns, stream.discrete) for stream in rv.owner.op.streams),
        )
        for rv, observed in zip(hmms, values, strict=True)
    }
    stays = any(rv.owner.op.split(rv.owner.inputs)[1] for rv in hmms)
    if len(kinds) > 1 or (stays and len(hmms) > 1):
        raise ValueError(
            f"The HMM variables {[rv.name for rv in hmms]} differ in their states or columns, or "
            "are semi-Markov, so they are not sequences of one series. Join them with `lengths` or "
            "as streams, or fit each on its own."
        )


def _labels(model: PmModel, rv: Tensor, axis: int, size: int) -> pd.Index | None:
    dims = model.named_vars_to_dims.get(rv.name) or ()
    labels = model.coords.get(dims[axis]) if axis < len(dims) else None
    if labels is None or len(labels) != size:
        return None
    return pd.Index(labels, name=dims[axis], tupleize_cols=False)


def _stream_names(rv: Tensor) -> tuple[Hashable, ...]:
    names = []
    for stream in rv.owner.op.streams:
        if isinstance(stream.columns, tuple):
            names += [f"{stream.name}[{i}]" for i in range(stream.columns[1] - stream.columns[0])]
        elif stream.columns is not None:
            names.append(stream.name)
    return tuple(names)


def joined_chains(chains: list[list[Array]]) -> list[Array]:
    """The chains of several HMM variables as that of one with all their sequences."""
    if len(chains) == 1:
        return chains[0]
    transitions, starts, lengths = zip(*chains, strict=True)

    def stacked(parts: tuple[Array, ...], counts: list[int]) -> Array:
        if all(len(part) == 1 and np.array_equal(part, parts[0]) for part in parts):
            return parts[0]
        each = zip(parts, counts, strict=True)
        return np.concatenate([np.broadcast_to(part, (n, *part.shape[1:])) for part, n in each])

    return [
        stacked(transitions, [length.sum() for length in lengths]),
        stacked(starts, [len(length) for length in lengths]),
        np.concatenate(lengths),
    ]


class HiddenSeries(NamedGraphs):
    """Several HMM variables lie end to end in `data`, where each has its `steps`."""

    def __init__(self, model: PmModel, hmms: list[Tensor]) -> None:
        super().__init__(model)
        self.hmms = hmms
        self.values = [
            np.asarray(peek(as_floats(model.rvs_to_values[rv], missing=rv.owner.inputs[4])))
            for rv in hmms
        ]
        _check_alike(hmms, self.values)
        self.lengths = np.concatenate([np.asarray(peek(rv.owner.inputs[3])) for rv in hmms])
        ends = np.cumsum([0, *map(len, self.values)])
        self.steps = list(map(slice, ends[:-1], ends[1:]))
        self.n_states = int(peek_shape(hmms[0].owner.inputs[1])[-1] or 0)
        self.streams = hmms[0].owner.op.streams
        columns = np.arange(self.values[0][0].size)[None]
        self.stream_columns = [np.ravel(stream.cells(columns)) for stream in self.streams]
        self.cells = 100 + int(ends[-1]) * columns.size * max(self.n_states, 2) ** 2

    @cached_property
    def data(self) -> Observations:
        model, first = self.model, self.hmms[0]
        values = np.concatenate(self.values)
        values = values.reshape(len(values), -1) if values.ndim > 2 else values
        data = Observations(np.split(values, self.lengths.cumsum()[:-1]))
        index = _labels(model, first, 0, len(data))
        if (columns := _labels(model, first, 1, len(data.columns))) is not None:
            data = data.changed(columns=tuple(columns))
        elif names := _stream_names(first):
            # The streams are in the order of the emissions, so results must say which is which.
            data = data.changed(columns=names)
            index = pd.RangeIndex(len(data)) if index is None else index
        groups = first.owner.op.groups
        if groups is not None and len(groups) == len(data.lengths):
            data = data.changed(groups=groups)
        data = data.changed(index=index)
        with suppress(InputError):  # a forecast goes on with the times, if they are regular
            if (steps := on_grid(data)).rows is None and steps.bursts is None:
                data = steps
        return data.changed(settled=True)

    def hiding(self, columns: Sequence[int]) -> Self:
        """The same, with gaps in these columns."""
        other = copy.copy(self)
        other.values = [values.copy() for values in self.values]
        for values in other.values:
            values.reshape(len(values), -1)[:, list(columns)] = np.nan
        return other

    @cached_property
    def _inputs_of_hmms(self) -> list[list[Tensor]]:
        # Values go in first: PyMC copies the graph of some emissions to derive their density,
        # and the copies of the model's variables would be drawn from their priors.
        each = [self.named(rv.owner.inputs) for rv in self.hmms]
        return [[*inputs[:4], pt.constant(False), *inputs[5:]] for inputs in each]

    def each(self) -> Iterator[tuple[HMMRV, list[Tensor], Tensor]]:
        """Each variable's op, its inputs, and its values, which have NaN in place of any mask."""
        for rv, inputs, values in zip(self.hmms, self._inputs_of_hmms, self.values, strict=True):
            yield rv.owner.op, inputs, pt.constant(values, dtype="float64")

    @cached_property
    def indices(self) -> list[Array]:
        """The whole numbers, one for each step, by which the model picks from its variables."""
        inputs = [x for rv in self.hmms for x in rv.owner.inputs[1:]]
        picks = (part.owner for part in ancestors(inputs, self.model.basic_RVs) if part.owner)
        given = (x for node in picks if isinstance(node.op, _PICKS) for x in node.inputs[1:])
        arrays = (peek(x) for x in given if getattr(x, "ndim", 0) and "int" in x.dtype)
        sizes = {len(values) for values in self.values}
        return [a.ravel() for a in arrays if a is not None and a.size in sizes]

    @cached_property
    def has_lags(self) -> bool:
        return any(has_lags(self.model, *pair) for pair in zip(self.hmms, self.values, strict=True))


# Whether a PyMC model's covariates are its own earlier values.

_MOST_LAGS, _MOST_COLUMNS = 24, 24
# Values that change less often could agree by chance, and more steps add nothing.
_LEAST_CHANGES, _MOST_STEPS = 12, 1000


def _columns(model: PmModel, rv: Tensor, n_steps: int) -> Iterator[Array]:
    """Of the data in its graph that have a row for each step, if need be after a slice."""
    rvs = model.basic_RVs
    for part in ancestors([rv.owner.inputs[1], *rv.owner.inputs[5:]], rvs):
        near = part.owner is None or not any(parent.owner for parent in part.owner.inputs)
        if near and getattr(part, "ndim", 0) > 0 and part not in rvs:
            value = peek(part)
            if value is not None and value.size and len(value) == n_steps:
                yield from value.reshape(n_steps, -1).T[:_MOST_COLUMNS].astype(float)


def _same_ranks(a: Array, b: Array) -> bool:
    """So a lag is also known when it is centred, or on a log scale."""
    both = np.flatnonzero(np.isfinite(a + b))[:_MOST_STEPS]
    a, b = rankdata(a[both]), rankdata(b[both])
    return bool(np.count_nonzero(np.diff(a)) >= _LEAST_CHANGES) and np.array_equal(a, b)


def has_lags(model: PmModel, rv: Tensor, values: Array) -> bool:
    """For an observed HMM variable with these values."""
    lengths = np.asarray(peek(rv.owner.inputs[3]))
    n_steps = len(values)
    sequence = np.repeat(np.arange(len(lengths)), lengths)
    if len(sequence) != n_steps:  # whoever evaluates the model says so
        return False
    lags = range(1, min(_MOST_LAGS, n_steps - _LEAST_CHANGES) + 1)
    series = values.reshape(n_steps, -1).T[:_MOST_COLUMNS]
    for column, lag, observed in itertools.product(_columns(model, rv, n_steps), lags, series):
        within = sequence[lag:] == sequence[:-lag]
        if _same_ranks(column[lag:][within], observed[:-lag][within]):
            return True
    return False
