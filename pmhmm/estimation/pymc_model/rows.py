"""A PyMC model's graphs at other covariates than those of its steps.

pmhmm does not know which of a model's data are covariates. It takes for one any array that has a
row for each step, and puts other rows in its place. That is right only if each step depends on its
own row alone, which is checked.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.elemwise import CAReduce

from pmhmm.data.formulas import SEQUENCE
from pmhmm.distribution.tensors import Batched, inputs_by_value, is_random, peek
from pmhmm.estimation.pymc_model.series import HiddenSeries
from pmhmm.inference.base import subset
from pmhmm.support.display import listing
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Params, Tensor

_NOT_BY_ROW = (
    "A step of this model depends on more than its own row of the data, as on a lag, or on a "
    "variable with a value for each step. So it cannot be moved to other covariates. Compute such "
    "terms before they go into pm.Data, or extend the data with pm.set_data, mark the new steps "
    "as missing, and call pmhmm.impute."
)


class Covariate(NamedTuple):
    """An array of the graph with a row for each step. Only a `pm.Data` has a `name`."""

    leaf: Tensor
    name: str | None
    values: Array
    varies: bool  # within a sequence

    @property
    def typical(self) -> Array:
        if self.values.dtype.kind == "f":
            return self.values.mean(axis=0)
        rows, counts = np.unique(self.values, axis=0, return_counts=True)
        return rows[counts.argmax()]


def _is_data(leaf: Tensor) -> bool:
    return isinstance(leaf, Constant | SharedVariable) and getattr(leaf, "ndim", 0) > 0


def _with_fixed_summaries(graphs: list[Tensor], n_steps: int) -> list[Tensor]:
    """With a covariate's mean or sd kept at its value for the fitted rows."""
    summaries = {}
    for part in ancestors(graphs):
        if part.owner and isinstance(part.owner.op, CAReduce) and not is_random([part]):
            value = peek(part)  # None if it depends on a parameter
            if value is not None and n_steps not in value.shape:
                summaries[part] = pt.constant(value, dtype=part.dtype)
    return clone_replace(graphs, summaries)


class Rows:
    """`graphs` are functions of the series' `inputs`, with the steps as first axis."""

    def __init__(self, series: HiddenSeries, graphs: list[Tensor]) -> None:
        self.series, data = series, series.data
        self.graphs = _with_fixed_summaries(graphs, len(data))
        self.covariates = []
        for leaf in filter(_is_data, walk(self.graphs, inputs_by_value)):
            values = np.asarray(peek(leaf))
            if len(values) == len(data):
                name = leaf.name if isinstance(leaf, SharedVariable) else None
                varies = not np.array_equal(values, values[data.firsts][data.sequence])
                self.covariates.append(Covariate(leaf, name, values, varies))

    def table(self) -> pd.DataFrame:
        """The covariates of one column that have names, and the sequence if others follow that."""
        data, columns = self.series.data, {}
        for _, name, values, varies in self.covariates:
            if name and values.size == len(data):
                column = pd.Series(values.ravel())
                columns[name] = column if values.dtype.kind == "f" else column.astype("category")
            elif not varies and np.ptp(values.astype(float), axis=0).any():
                names = data.sequence_names
                columns[SEQUENCE] = pd.Categorical.from_codes(data.sequence, names)
        return pd.DataFrame(columns, index=range(len(data)))

    def chunks(self, rows: list[Array], count: int) -> Iterator[tuple[list[Tensor], int]]:
        """The graphs at so many `rows` of each covariate. Only their first steps are new."""
        n_steps = len(self.series.data)
        for first in range(0, count, n_steps):
            places = np.arange(first, first + n_steps).clip(max=count - 1)
            replaced = {}
            for (leaf, _, values, _), new in zip(self.covariates, rows, strict=True):
                value = new[places].reshape(values.shape).astype(leaf.dtype)
                replaced[leaf] = pytensor.shared(value, shape=leaf.type.shape)
            yield clone_replace(self.graphs, replaced), min(n_steps, count - first)

    def evaluated(self, values: Params, rows: list[Array], count: int) -> list[Array]:
        """Each graph, with first axes for the sets of values and for the rows."""
        series, parts = self.series, []
        for graphs, size in self.chunks(rows, count):
            chunks = Batched(series.inputs, graphs, series.cells).chunks(values)
            try:
                cut = [[array[:, :size] for array in chunk] for chunk in chunks]
            except IndexError:
                raise InputError(
                    "A covariate that serves as an index is beyond its range. Give values that the "
                    "model's own data have."
                ) from None
            parts.append([np.concatenate(arrays) for arrays in zip(*cut, strict=True)])
        return [np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)]

    def check(self, values: Params) -> None:
        """Raise unless steps that are drawn at random keep their results in their new places."""
        n_steps = len(self.series.data)
        first = subset(values, [0])
        steps = np.random.default_rng(0).integers(n_steps, size=n_steps)
        before, after = (
            self.evaluated(first, [each.values[order] for each in self.covariates], n_steps)
            for order in (np.arange(n_steps), steps)
        )
        for old, new in zip(before, after, strict=True):
            if not np.allclose(old[:, steps], new, rtol=1e-6, atol=1e-9, equal_nan=True):
                raise InputError(_NOT_BY_ROW)

    def _given(self, covariate: Covariate, given: Array) -> Array:
        shape, kind = covariate.values.shape[1:], covariate.values.dtype.kind
        numbers = pd.to_numeric(pd.Series(np.ravel(given)), errors="coerce").to_numpy(float)
        wrong = ~np.isfinite(numbers) | (kind != "f" and numbers % 1 != 0)
        if wrong.any() or numbers.size != len(given) * int(np.prod(shape)):
            what = "finite numbers" if kind == "f" else "whole numbers"
            raise InputError(
                f"The covariate {covariate.name!r} needs {what}, with rows of shape {shape} as in "
                "the model's own data."
            )
        return numbers.reshape(len(given), *shape)

    def at(self, table: pd.DataFrame) -> list[Array]:
        """Each covariate's rows for a `table`. One that it lacks is at its typical value."""
        data, rows = self.series.data, []
        for covariate in self.covariates:
            if covariate.name in table:
                rows.append(self._given(covariate, table[covariate.name].to_numpy()))
            elif SEQUENCE in table and not covariate.varies:
                places = pd.Index(data.sequence_names).get_indexer(table[SEQUENCE])
                if places.min() < 0:
                    raise InputError(f"The sequences are {listing(data.sequence_names)}.")
                rows.append(covariate.values[data.firsts[places]])
            else:
                rows.append(np.repeat([covariate.typical], len(table), axis=0))
        return rows

    def ahead(self, each: list[Mapping[str, Array]], n_steps: int) -> list[Array]:
        """The rows after the end of each sequence, from its future covariates."""
        rows = []
        for covariate in self.covariates:
            name, parts = covariate.name, []
            for given, first in zip(each, self.series.data.firsts, strict=True):
                if name is not None and name in given:
                    parts.append(self._given(covariate, given[name]))
                elif not covariate.varies:
                    parts.append(covariate.values[[first] * n_steps])
                elif name is None:
                    raise InputError(
                        "This model has a covariate without a name, so a forecast cannot be given "
                        "its future values. Wrap it as pm.Data('x', x), and pass "
                        "covariates={'x': ...}."
                    )
                else:
                    raise InputError(
                        f"This model needs the future values of {name!r}. Give covariates=, a "
                        "table with a row for each step of the forecast."
                    )
                if len(parts[-1]) != n_steps:
                    raise InputError(f"{name!r} has {len(parts[-1])} rows. Give {n_steps}.")
            rows.append(np.concatenate(parts))
        return rows
