"""The one place where data is shaped and checked."""

import warnings
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm.data import inputs
from pmhmm.data.inputs import STEP_NUMBER, aligned, as_covariates
from pmhmm.data.times import Clock, as_times, intervals_of, on_digits, shown, time_level
from pmhmm.support.display import counted, read_only
from pmhmm.support.errors import InputError, check_size
from pmhmm.support.types import Array, Covariates, PerStep

ON_ITS_SIDE = "Time must run down the rows: if the table is on its side, pass its transpose."


def _in_parts(values: object) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) == 1


def _per_step(values: Any, name: str, n_steps: int) -> Array:
    """An argument with an entry for each step, given whole or one array a sequence."""
    if _in_parts(values):
        values = np.concatenate([inputs.unmasked(part) for part in values])
    array = inputs.unmasked(inputs.as_pandas(values))
    if array.shape != (n_steps,):
        raise InputError(f"{name} has shape {array.shape}. Give one entry a step: {n_steps}.")
    return array


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Observations:
    """One or more sequences, with gaps.

    A Series or DataFrame among the further arguments is matched to the values by its index.

    Parameters
    ----------
    values : array, masked array, Series, DataFrame, or a list of those
        Time runs down the rows: shape (T,) or (T, D). A list of arrays is several sequences,
        as is a Series of lists or a dict of unequal arrays.
        NaN, None and masked entries are gaps. Text is read as category labels. The frames and
        arrays of polars, pyarrow and xarray serve wherever those of pandas do.
    groups : array of shape (T,), or the name of a column, optional
        The sequence that each row belongs to. Rows of different sequences may be interleaved.
    exposure : array of shape (T,), or the name of a column, optional
        What multiplies the rate of a count, or the number of trials of a binomial.
    known_states : array of shape (T,) or (T, K), optional
        The state at the steps where it is known, and NaN or -1 elsewhere; or a boolean table of
        the states that each step may be in.
    covariates : DataFrame or dict of columns, optional
        A row for each row of the values, for a model's formulas to read.
    times : array of shape (T,), or the name of a column, optional
        When each row was seen: numbers in any unit, or dates, in order within a sequence. The
        continuous chain takes them as they are. For any other, these times or those of the index
        put the rows on a grid, on which an absent row is a gap.

    Attributes
    ----------
    values : ndarray of shape (T, D)
        The sequences end to end. In a text column, positions in that column's `labels`.
    lengths : ndarray
        The number of steps in each sequence.
    """

    values: Array
    lengths: Array
    columns: tuple[Hashable, ...]
    labels: tuple[tuple[str, ...] | None, ...]
    is_vector: bool
    exposure: Array | None
    known_states: Array | None
    rows: Array | None  # each step's row in the user's data where they differ, or -1 for none
    index: pd.Index | None
    covariates: pd.DataFrame | None = None
    groups: tuple[Hashable, ...] | None = None  # each sequence's name
    times: Array | None = None
    clock: Clock | None = None  # that of the grid, once the rows are on one
    bursts: Array | None = None  # for each sequence, the user's one of which it is a burst
    settled: bool = False  # whether a model has accepted the rows as its steps
    # With those that no formula reads, for `Fit.refit`. No file or pickle gets them.
    all_covariates: pd.DataFrame | None = None

    def __init__(
        self,
        values: Any,
        groups: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        known_states: ArrayLike | None = None,
        covariates: Covariates | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        if isinstance(values, np.ndarray) and values.ndim:
            check_size(1, values.size)
        table, is_vector, has_index, lengths = inputs.join(values)
        index = table.index if has_index else None
        extras: dict[str, Any] = {
            "groups": groups,
            "exposure": exposure,
            "known_states": known_states,
        }
        for name, extra in (extras | {"times": times}).items():
            if isinstance(extra, str):
                if extra not in table.columns:
                    raise InputError(f"{name}={extra!r} is not among {list(table.columns)}.")
                extra, table = table[extra], table.drop(columns=extra)
            else:
                extra = aligned(extra, index, name)
            if name == "times" and extra is not None:
                extra = (
                    [*map(as_times, extra)]
                    if _in_parts(extra)
                    else as_times(extra, extras["groups"])
                )
            if name == "known_states" and _is_table(extra, len(table)):
                extras[name] = _possible_states(extra, len(table))
            else:
                extras[name] = None if extra is None else _per_step(extra, name, len(table))
        if min(lengths) == 0 or table.shape[1] == 0:
            raise InputError("A sequence is empty. Give each at least one step; NaN marks a gap.")
        codes, labels = inputs.encode(table)
        rows = names = None
        if extras["groups"] is not None:
            rows, lengths, names = _group(extras["groups"], len(lengths))
        order = slice(None) if rows is None else rows
        known = extras["known_states"]
        if known is not None and np.ndim(known) == 1 and np.asarray(known).dtype == bool:
            raise InputError(
                "known_states is a column of truth values, which might mean where a state is known "
                "or which it is. Give each step's state, or -1, as np.where(known, state, -1) does."
            )
        if covariates is not None:
            covariates = as_covariates(aligned(covariates, index, "covariates"), len(table))
        self._set(
            values=codes[order],
            lengths=np.array(lengths, dtype=np.int64),
            columns=tuple(table.columns),
            labels=labels,
            is_vector=is_vector,
            exposure=_numbers(extras["exposure"], "exposure", order),
            known_states=_numbers(extras["known_states"], "known_states", order),
            rows=rows,
            index=index,
            covariates=_rows(covariates, order),
            groups=names,
            times=None if extras["times"] is None else extras["times"][order],
        )
        self._check()

    def _set(self, **fields: object) -> None:
        for name, value in fields.items():
            frozen = read_only(value, value.dtype) if isinstance(value, np.ndarray) else value
            object.__setattr__(self, name, frozen)

    def _check(self) -> None:
        for column in np.flatnonzero(np.isinf(self.values).any(axis=0)):
            self.require(np.isinf(self.values[:, column]), "values must be finite", int(column))
        if self.exposure is not None:
            bad = np.flatnonzero(self.seen & ~((self.exposure > 0) & np.isfinite(self.exposure)))
            if bad.size:
                raise InputError(
                    f"The exposure at {self.where(bad[0])} is {self.exposure[bad[0]]:g}. It must "
                    "be positive wherever there is a value; make that step NaN or empty otherwise."
                )
        if self.known_states is not None and self.known_states.ndim == 2:
            if (none := np.flatnonzero(~self.known_states.any(axis=1))).size:
                raise InputError(
                    f"known_states allows no state at {self.where(none[0])}. Where nothing is "
                    "known, allow them all."
                )
        elif self.known_states is not None:
            known = np.nan_to_num(self.known_states, nan=-1)
            if np.any((known < -1) | (known % 1 != 0)):
                raise InputError("known_states must hold states from 0, and NaN or -1 elsewhere.")
            self._set(known_states=known.astype(np.int64))
        if self.times is not None:
            self._put_in_order(self.require_times())

    def require_times(self) -> Array:
        """Raise unless every step has one."""
        if self.times is None:
            raise InputError(
                "This needs the time of each step. Give them as times= in Observations (--time)."
            )
        if (unknown := np.flatnonzero(~np.isfinite(self.times))).size:
            raise InputError(
                f"The time at {self.where(unknown[0])} is missing. Give every row its time, or "
                "drop that row."
            )
        return self.times

    def _put_in_order(self, times: Array) -> None:
        """The newest row may come first. Other disorder suggests sequences that are not named."""
        intervals = intervals_of(times, self.lengths)
        sequence = self.sequence
        backwards = (np.bincount(sequence, intervals > 0) == 0) & (
            np.bincount(sequence, intervals) < 0
        )
        if (early := np.flatnonzero((intervals < 0) & ~backwards[sequence])).size:
            raise InputError(
                f"The time at {self.where(early[0])}, {shown(times[early[0]])}, is out of order "
                f"after {shown(times[early[0] - 1])}.{on_digits(times)} Sort the rows, or name "
                "sequences with groups= (--group)."
            )
        if backwards.any():
            mirrored = (self.firsts + self.lengths - 1)[sequence] - self.position
            steps = np.where(backwards[sequence], mirrored, np.arange(len(self)))
            vars(self).update(vars(self.placed(steps, self.lengths)))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "all_covariates"}

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Observations({self.describe()})"

    def describe(self) -> str:
        """The counts of steps, gaps and sequences, in words."""
        counts = len(self), self.n_gaps, len(self.lengths)
        words = "step", "gap", "sequence"
        return ", ".join(map(counted, counts, words))

    @property
    def notes(self) -> tuple[str, ...]:
        """Signs that the rows are not the steps that they are taken for."""
        notes = []
        typical = np.median(np.repeat(self.lengths, np.minimum(self.lengths, 1000)))
        strays = np.flatnonzero((self.lengths <= 2) & (10 * self.lengths <= typical))
        if strays.size and self.bursts is None:
            first = self.where(self.lengths[: strays[0]].sum())
            notes.append(
                f"{strays.size:,} sequence(s) have only one step or two, among long ones; the "
                f"first is at {first}. Check for a mistyped group."
            )
        if any(label and 1 < len(label) == self.n_obs for label in self.labels):
            notes.append(
                "No label occurs twice. If each is a whole sequence, such as a strand of DNA, "
                "give each step its own row, as by [np.array(list(s)) for s in sequences]."
            )
        return tuple(notes)

    def warn(self) -> None:
        """Raise the `notes` as warnings, where a result has no place for them."""
        for note in self.notes:
            warnings.warn(note, stacklevel=4)

    @property
    def seen(self) -> Array:
        """Whether anything is observed at each step."""
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @property
    def has_known_state(self) -> Array:
        """Whether some state is ruled out at each step."""
        if (known := self.known_states) is None:
            return np.zeros(len(self), dtype=bool)
        return np.asarray(known >= 0 if known.ndim == 1 else ~known.all(axis=1))

    def possible_states(self, n_states: int) -> Array | None:
        """Which states each step may be in, (T, K), or None if nothing is known."""
        if (known := self.known_states) is None:
            return None
        if known.ndim == 2 and known.shape[1] != n_states:
            raise InputError(
                f"The table of known_states has {known.shape[1]} columns. Give it one for each of "
                f"the {n_states} states."
            )
        if known.ndim == 1 and known.max() >= n_states:
            raise InputError(
                f"known_states names state {known.max()}, but with {n_states} states they count "
                f"from 0 to {n_states - 1}."
            )
        return (
            known if known.ndim == 2 else (known[:, None] < 0) | (known[:, None] == range(n_states))
        )

    def unknown_states(self, count: int) -> Array:
        """So many rows of `known_states` that say nothing."""
        if self.known_states is None or self.known_states.ndim == 1:
            return np.full(count, -1)
        return np.ones((count, self.known_states.shape[1]), dtype=bool)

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
    def firsts(self) -> Array:
        """The first step of each sequence."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def position(self) -> Array:
        """How far into its sequence each step is."""
        return np.arange(len(self)) - np.repeat(self.firsts, self.lengths)

    def numbered(self) -> pd.DataFrame:
        """The covariates, with each step's position as `step_number` unless they have one."""
        table = pd.DataFrame(index=range(len(self))) if self.covariates is None else self.covariates
        if STEP_NUMBER in table:
            return table
        numbers = self.position
        if self.bursts is not None and self.clock and self.times is not None:
            ticks = self.clock.ticks(self.times[self.firsts])
            elapsed = ticks - ticks[np.searchsorted(self.bursts, self.bursts)]
            numbers += np.rint(elapsed / self.clock.step).astype(np.int64)[self.sequence]
        return table.assign(**{STEP_NUMBER: numbers})

    @property
    def row_numbers(self) -> Array:
        """Each step's row in the user's data, or -1 if it has none."""
        return np.arange(len(self)) if self.rows is None else self.rows

    @property
    def steps_of_rows(self) -> Array:
        """The step of each of the user's rows."""
        return np.argsort(self.row_numbers)[np.count_nonzero(self.row_numbers < 0) :]

    @property
    def owners(self) -> Array:
        """For each sequence, the user's one that it is, or is a burst of."""
        return np.arange(len(self.lengths)) if self.bursts is None else self.bursts

    @property
    def sequence_names(self) -> list[Hashable]:
        """Each sequence's name, or else its number."""
        return list(self.groups or range(len(self.lengths)))

    def beginnings(self) -> Iterator[tuple[Hashable, int, int]]:
        """Each of the user's sequences: any name, its first step, and its first burst's length."""
        firsts = self.firsts
        for number in np.unique(self.owners, return_index=True)[1]:
            name = self.groups[number] if self.groups else None
            yield name, int(firsts[number]), int(self.lengths[number])

    def step_labels(self) -> pd.Index | None:
        """Each step's label in the user's index. If some have no row, their times serve."""
        level = time_level(self.index)
        labels = self.index if level is None else level
        if self.rows is None or self.rows.min() >= 0:
            if labels is not None:
                return labels if self.rows is None else labels[self.rows]
            if self.times is None:
                return None
        return self.as_index(self.require_times())

    def as_index(self, times: Array) -> pd.Index:
        """Times under the name of the user's own, and in their zone or as their periods."""
        level = time_level(self.index)
        labels = pd.Index(times, name=None if level is None else level.name)
        if isinstance(level, pd.PeriodIndex) and labels.dtype.kind == "M":
            return labels.to_period(level.freq)
        if (zone := getattr(level, "tz", None)) is not None and labels.dtype.kind == "M":
            return labels.tz_localize("UTC").tz_convert(zone)
        return labels

    def where(self, step: int) -> str:
        """A step, as the user would look for it."""
        row = int(step if self.rows is None else self.rows[step])
        place = f"position {row}"
        sequence = self.sequence[step]
        name = self.groups[sequence] if self.groups else int(sequence)
        if row < 0:
            time = "" if self.times is None else f" for {shown(self.times[step])}"
            return f"the absent row{time}" + (f" of {name!r}" if self.groups else "")
        if self.index is not None and self.index.nlevels == 1 and self.index[row] != row:
            place += f" ({self.index.name or 'index'} {self.index[row]})"
            if self.groups:
                place += f" of {name!r}"
        elif len(self.lengths) > 1:
            place += f" (step {self.position[step]} of sequence {name!r})"
        return place

    def require(self, bad: Array, rule: str, column: int = 0) -> None:
        """Raise for the first step marked `bad`, giving its position, its value and the rule."""
        if not bad.any():
            return
        step, labels = int(np.argmax(bad)), self.labels[column]
        value = self.values[step, column]
        written = f"{value:.12g}" if labels is None else repr(labels[int(value)])
        name = self.columns[column]
        within = f" of column {name!r}" if self.is_vector or isinstance(name, str) else ""
        raise InputError(
            f"The value at {self.where(step)}{within} is {written}, but {rule}. Correct it, make "
            "it NaN or empty if it is missing, or choose another emission (--emission)."
        )

    def require_numbers(self) -> None:
        """Raise if any column holds text."""
        for column, labels in enumerate(self.labels):
            if labels is not None:
                words = np.flatnonzero(pd.to_numeric(pd.Series(labels), errors="coerce").isna())
                codes = self.values[:, column]
                bad = np.isin(codes, words) if words.size else ~np.isnan(codes)
                self.require(bad, "this emission needs numbers, not text", column)

    def changed(self, **fields: object) -> "Observations":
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
            covariates=_rows(self.covariates, steps),
            all_covariates=None,
            groups=None,
            bursts=None,
            times=None if self.times is None else self.times[steps],
        )

    def select(self, columns: list[int], is_vector: bool) -> "Observations":
        """Only these columns."""
        return self.changed(
            values=self.values[:, columns],
            columns=tuple(self.columns[i] for i in columns),
            labels=tuple(self.labels[i] for i in columns),
            is_vector=is_vector,
        )

    def placed(self, steps: Array, lengths: Array) -> "Observations":
        """These steps in sequences of these lengths, with a gap that has no row for each -1."""
        absent = steps < 0
        if np.array_equal(steps, np.arange(len(self))):
            return self.changed(lengths=lengths)

        def moved(array: Array | None, blank: ArrayLike) -> Array | None:
            if array is None:
                return None
            return np.where(absent.reshape(-1, *[1] * (array.ndim - 1)), blank, array[steps])

        covariates = None if self.covariates is None else self.covariates.reindex(steps)
        return self.changed(
            values=moved(self.values, np.nan),
            lengths=lengths,
            exposure=moved(self.exposure, np.nan),
            known_states=moved(self.known_states, self.unknown_states(1)),
            rows=steps if self.rows is None else moved(self.rows, -1),
            covariates=None if covariates is None else as_covariates(covariates, len(steps)),
            times=None if self.times is None else self.times[steps],
        )

    def as_steps(self) -> "Observations":
        """The same, for results that are plain arrays with an entry for each step."""
        return self.changed(rows=None, index=None, settled=True)

    def wrap(self, per_step: Array, columns: Sequence[Hashable] | None = None) -> PerStep:
        """A per-step result on the user's rows, with their index if any."""
        if self.rows is not None:
            per_step = per_step[self.steps_of_rows]
        if self.index is None:
            return per_step
        if per_step.ndim == 1:
            return pd.Series(per_step, index=self.index)
        return pd.DataFrame(per_step, index=self.index, columns=columns)


def _is_table(known: Any, n_steps: int) -> bool:
    """As against a list with an array of states for each sequence."""
    if _in_parts(known):
        return len(known) == n_steps and len(known[0]) > 1
    return np.ndim(known) == 2


def _possible_states(table: ArrayLike, n_steps: int) -> Array:
    possible = np.asarray(table)
    if len(possible) != n_steps or not np.isin(possible, (0, 1)).all():
        raise InputError(
            f"A table of known_states must be boolean, with a row for each of the {n_steps:,} "
            "steps: True for each state that the step may be in."
        )
    return possible.astype(bool)


def _group(groups: Array, n_sequences: int) -> tuple[Array | None, list[int], tuple[Hashable, ...]]:
    if n_sequences > 1:
        raise InputError("Give either a list of sequences or groups, not both.")
    codes, names = pd.factorize(groups)
    if codes.min() < 0:
        raise InputError(f"The group at position {codes.argmin()} is missing. Give each row one.")
    interleaved = np.any(np.diff(codes) < 0)
    rows = np.argsort(codes, kind="stable") if interleaved else None
    return rows, np.bincount(codes).tolist(), tuple(pd.Index(names, tupleize_cols=False).tolist())


def _rows(table: pd.DataFrame | None, steps: Array | slice) -> pd.DataFrame | None:
    return None if table is None else table.iloc[steps].reset_index(drop=True)


def _numbers(values: Array | None, name: str, order: Array | slice) -> Array | None:
    if values is None or values.ndim == 2:
        return None if values is None else values[order]
    codes, labels = inputs.encode_column(pd.Series(values, name=name))
    if labels is not None:
        raise InputError(f"{name} holds text, such as {labels[-1]!r}. It must be numbers.")
    return codes[order]


# A list holds sequences, and a dict holds columns. Other libraries' tables are taken too.
Data: TypeAlias = Observations | ArrayLike | pd.DataFrame | Mapping[Any, ArrayLike] | list[Any]


def as_observations(data: Data, vectors: bool | None = None) -> Observations:
    """`vectors` says whether the model's steps have several cells, if that is known."""
    if isinstance(data, Mapping) and not inputs.is_xarray(data):
        data = inputs.from_mapping(data, vectors)
    return data if isinstance(data, Observations) else Observations(data)


# Numbers such as -999, which instruments and archives write for a missing value.

_SIZES = (999, 9999, 99999, 999999, 999.9, 9999.9, 999.99, 9999.99)
CODES = np.array([*_SIZES, *np.negative([*_SIZES, 99, 99.9, 99.99, 32768])])


def refuse_codes(
    data: Observations, values: Array, name: object, exempt: Collection[float]
) -> None:
    """Raise for a usual code that lies further from all other `values` than those are spread."""
    coded = np.isin(values, CODES)
    others = values[~coded & np.isfinite(values)]
    if len(np.unique(others)) < 2:
        return
    spread = np.ptp(np.quantile(others, [0.01, 0.99]))
    for code in np.setdiff1d(values[coded], list(exempt)):
        if np.abs(others - code).min() > spread:
            within = f" of {name!r}" if isinstance(name, str) else ""
            raise InputError(
                f"The value at {data.where(int(np.argmax(values == code)))}{within} is {code:g}, "
                "which is far from all others and a usual code for a missing one. Make every such "
                f"value NaN (--na={code:g}). If it is real, change it by a little, or give it a "
                "point mass."
            )
