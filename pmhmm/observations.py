"""The one place where data is shaped and checked."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmhmm._types import Array
from pmhmm.display import read_only
from pmhmm.limits import check_size

_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame)
_HOW = (
    "For one series of vectors, pass an array of shape (T, D) or a DataFrame. For one series of "
    "numbers, pass shape (T,). For several sequences, pass a list of arrays: "
    "[np.array(s) for s in sequences]."
)


def _unmasked(values: Any) -> Array:
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)


def _as_table(values: Any) -> tuple[pd.DataFrame, bool]:
    """One sequence as a table with a column a coordinate, and whether a step is a vector."""
    if isinstance(values, pd.DataFrame):
        return values, True
    if isinstance(values, pd.Series):
        return values.to_frame(0 if values.name is None else values.name), False
    if isinstance(values, list | tuple | range):
        return pd.Series(list(values), dtype=None if len(values) else float).to_frame(), False
    array = _unmasked(values)
    if array.ndim not in (1, 2):
        kind_of_data = f"shape {array.shape}" if array.ndim else f"type {type(values).__name__}"
        raise ValueError(f"Cannot read data of {kind_of_data} as a series. {_HOW}")
    return pd.DataFrame(array), array.ndim == 2


def _join(values: Any) -> tuple[pd.DataFrame, bool, bool, list[int]]:
    """All sequences end to end: the table, is_vector, has_index, and the lengths."""
    if isinstance(values, Mapping):
        values = pd.DataFrame(values)
    nested = isinstance(values, list | tuple) and any(
        isinstance(item, (list, tuple, *_ARRAYS)) for item in values
    )
    if not nested:
        if (
            isinstance(values, np.ndarray)
            and values.ndim == 2
            and values.shape[0] == 1 < values.size
        ):
            raise ValueError(f"Shape {values.shape} could be one step or one series. {_HOW}")
        table, is_vector = _as_table(values)
        return table, is_vector, isinstance(values, pd.Series | pd.DataFrame), [len(table)]
    if any(isinstance(item, list | tuple) for item in values):
        flat = all(isinstance(s, list | tuple) and all(np.ndim(v) == 0 for v in s) for s in values)
        if not flat or len({len(item) for item in values}) == 1:
            raise ValueError(f"Nested lists could be rows or sequences. {_HOW}")
    tables, kinds = zip(*map(_as_table, values), strict=True)
    if not any(kinds):
        tables = tuple(table.set_axis(tables[0].columns, axis=1) for table in tables)
    if any(set(table.columns) != set(tables[0].columns) for table in tables):
        raise ValueError("The sequences have different columns. Give each the same ones.")
    has_index = all(isinstance(item, pd.Series | pd.DataFrame) for item in values)
    table = pd.concat(tables, keys=range(len(tables)), names=["sequence"])
    return table, any(kinds), has_index, [len(table) for table in tables]


def _encode(column: pd.Series) -> tuple[Array, tuple[str, ...] | None]:
    """A column as floats. Text becomes positions in its sorted labels, which are returned too."""
    if column.dtype.kind in "mMc":
        raise TypeError(
            f"Column {column.name!r} has type {column.dtype}. Pass real numbers or text labels, "
            "and keep times in the index."
        )
    if column.dtype.kind not in "biuf":
        column = column.astype(object)
        if not all(isinstance(value, numbers.Real | np.bool_) for value in column.dropna()):
            codes, labels = pd.factorize(column.map(str, na_action="ignore"), sort=True)
            return np.where(codes < 0, np.nan, codes), tuple(labels)
    return column.to_numpy(dtype=float, na_value=np.nan), None


def _per_step(values: Any, name: str, n_steps: int) -> Array:
    """An argument with an entry for each step, given whole or one array a sequence."""
    if isinstance(values, list | tuple) and values and np.ndim(values[0]) == 1:
        values = np.concatenate([_unmasked(part) for part in values])
    array = _unmasked(values)
    if array.shape != (n_steps,):
        raise ValueError(f"{name} has shape {array.shape}. Give one entry a step: {n_steps}.")
    return array


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Observations:
    """One or more sequences, with gaps.

    Parameters
    ----------
    values : array, masked array, Series, DataFrame, or a list of those
        Time runs down the rows: shape (T,) or (T, D). A list of arrays is several sequences.
        NaN, None and masked entries are gaps. Text is read as category labels.
    groups : array of shape (T,), or the name of a column, optional
        The sequence that each row belongs to. Rows of different sequences may be interleaved.
    exposure : array of shape (T,), or the name of a column, optional
        What multiplies the rate of a count, or the number of trials of a binomial.
    known_states : array of shape (T,), optional
        The state at the steps where it is known, and NaN or -1 elsewhere.

    Attributes
    ----------
    values : ndarray of shape (T, D)
        The sequences end to end. In a text column, positions in that column's `labels`.
    lengths : ndarray
        The number of steps in each sequence.
    """

    values: Array
    lengths: Array
    columns: tuple[Any, ...]
    labels: tuple[tuple[str, ...] | None, ...]
    is_vector: bool
    exposure: Array | None
    known_states: Array | None
    rows: Array | None  # each step's row in the user's data, where they differ
    index: pd.Index | None

    def __init__(
        self, values: Any, groups: Any = None, exposure: Any = None, known_states: Any = None
    ) -> None:
        if isinstance(values, np.ndarray) and values.ndim:
            check_size(1, len(values))
        table, is_vector, has_index, lengths = _join(values)
        extras = {"groups": groups, "exposure": exposure, "known_states": known_states}
        for name, extra in extras.items():
            if isinstance(extra, str):
                if extra not in table.columns:
                    raise ValueError(f"{name}={extra!r} is not among {list(table.columns)}.")
                extra, table = table[extra], table.drop(columns=extra)
            extras[name] = None if extra is None else _per_step(extra, name, len(table))
        if min(lengths) == 0 or table.shape[1] == 0:
            raise ValueError("A sequence is empty. Give each at least one step; NaN marks a gap.")
        encoded = [_encode(column) for _, column in table.items()]
        rows = None
        if extras["groups"] is not None:
            rows, lengths = _group(extras["groups"], len(lengths))
        order = slice(None) if rows is None else rows
        self._set(
            values=np.column_stack([codes for codes, _ in encoded])[order],
            lengths=np.array(lengths, dtype=np.int64),
            columns=tuple(table.columns),
            labels=tuple(labels for _, labels in encoded),
            is_vector=is_vector,
            exposure=_numbers(extras["exposure"], "exposure", order),
            known_states=_numbers(extras["known_states"], "known_states", order),
            rows=rows,
            index=table.index if has_index else None,
        )
        self._check()

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            frozen = read_only(value, value.dtype) if isinstance(value, np.ndarray) else value
            object.__setattr__(self, name, frozen)

    def _check(self) -> None:
        for column in range(len(self.columns)):
            self.require(np.isinf(self.values[:, column]), "values must be finite", column)
        if self.exposure is not None:
            bad = np.flatnonzero(self.seen & ~((self.exposure > 0) & np.isfinite(self.exposure)))
            if bad.size:
                raise ValueError(
                    f"The exposure at {self.where(bad[0])} is {self.exposure[bad[0]]:g}. "
                    "It must be positive wherever there is a value; make that step NaN otherwise."
                )
        if self.known_states is not None:
            known = np.nan_to_num(self.known_states, nan=-1)
            if np.any((known < -1) | (known % 1 != 0)):
                raise ValueError("known_states must hold states from 0, and NaN or -1 elsewhere.")
            self._set(known_states=known.astype(np.int64))

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Observations({self.describe()})"

    def describe(self) -> str:
        """The counts of steps, gaps and sequences, in words."""
        counts = len(self), self.n_gaps, len(self.lengths)
        words = "step", "gap", "sequence"
        return ", ".join(f"{n:,} {w}{'s' * (n != 1)}" for n, w in zip(counts, words, strict=True))

    @property
    def seen(self) -> Array:
        """Whether anything is observed at each step."""
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @property
    def n_obs(self) -> int:
        """The number of steps with anything observed."""
        return int(self.seen.sum())

    @property
    def n_gaps(self) -> int:
        """The number of missing cells."""
        return int(np.isnan(self.values).sum())

    @property
    def sequence(self) -> Array:
        """The number of the sequence that each step is in."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def position(self) -> Array:
        """How far into its sequence each step is."""
        starts = np.cumsum(self.lengths) - self.lengths
        return np.arange(len(self)) - np.repeat(starts, self.lengths)

    def where(self, step: int) -> str:
        """A step, as the user would look for it."""
        row = int(step if self.rows is None else self.rows[step])
        place = f"position {row}"
        if self.index is not None and self.index.nlevels == 1 and self.index[row] != row:
            place += f" ({self.index.name or 'index'} {self.index[row]})"
        elif len(self.lengths) > 1:
            place += f" (step {self.position[step]} of sequence {self.sequence[step]})"
        return place

    def require(self, bad: Array, rule: str, column: int = 0) -> None:
        """Raise for the first step marked `bad`, giving its position, its value and the rule."""
        if not bad.any():
            return
        step, labels = int(np.argmax(bad)), self.labels[column]
        value = self.values[step, column]
        shown = f"{value:.12g}" if labels is None else repr(labels[int(value)])
        name = self.columns[column]
        within = f" of column {name!r}" if self.is_vector or isinstance(name, str) else ""
        raise ValueError(
            f"The value at {self.where(step)}{within} is {shown}, but {rule}. "
            "Correct it, make it NaN if it is missing, or choose another emission."
        )

    def require_numbers(self) -> None:
        """Raise if any column holds text."""
        for column, labels in enumerate(self.labels):
            if labels is not None:
                words = np.flatnonzero(pd.to_numeric(pd.Series(labels), errors="coerce").isna())
                codes = self.values[:, column]
                bad = np.isin(codes, words) if words.size else ~np.isnan(codes)
                self.require(bad, "this emission needs numbers, not text", column)

    def changed(self, **fields: Any) -> "Observations":
        """A copy with some attributes replaced, unchecked."""
        copy = object.__new__(Observations)
        copy.__dict__.update(self.__dict__)
        copy._set(**fields)
        return copy

    def hiding(self, hidden: Array) -> "Observations":
        """The same steps, with those marked `hidden` made gaps."""
        return self.changed(values=np.where(hidden[:, None], np.nan, self.values))

    def take(self, steps: Array, sequence: Array | None = None) -> "Observations":
        """Only these steps, closed up. `sequence` numbers their sequences anew."""
        sequence = self.sequence[steps] if sequence is None else sequence
        return self.changed(
            values=self.values[steps],
            lengths=np.unique(sequence, return_counts=True)[1].astype(np.int64),
            exposure=None if self.exposure is None else self.exposure[steps],
            known_states=None if self.known_states is None else self.known_states[steps],
            rows=None,
            index=None,
        )

    def select(self, columns: list[int], is_vector: bool) -> "Observations":
        """Only these columns."""
        return self.changed(
            values=self.values[:, columns],
            columns=tuple(self.columns[i] for i in columns),
            labels=tuple(self.labels[i] for i in columns),
            is_vector=is_vector,
        )

    def wrap(self, per_step: Array, columns: Any = None) -> Any:
        """A per-step result in the user's order of rows, with their pandas index if any."""
        if self.rows is not None:
            per_step = per_step[np.argsort(self.rows)]
        if self.index is None:
            return per_step
        if per_step.ndim == 1:
            return pd.Series(per_step, index=self.index)
        return pd.DataFrame(per_step, index=self.index, columns=columns)


def _group(groups: Array, n_sequences: int) -> tuple[Array | None, list[int]]:
    if n_sequences > 1:
        raise ValueError("Give either a list of sequences or groups, not both.")
    codes, _ = pd.factorize(groups)
    if codes.min() < 0:
        raise ValueError(f"The group at position {codes.argmin()} is missing. Give each row one.")
    interleaved = np.any(np.diff(codes) < 0)
    return np.argsort(codes, kind="stable") if interleaved else None, np.bincount(codes).tolist()


def _numbers(values: Array | None, name: str, order: Any) -> Array | None:
    if values is None:
        return None
    codes, labels = _encode(pd.Series(values, name=name))
    if labels is not None:
        raise ValueError(f"{name} holds text, such as {labels[-1]!r}. It must be numbers.")
    return codes[order]


def as_observations(data: Any) -> Observations:
    return data if isinstance(data, Observations) else Observations(data)
