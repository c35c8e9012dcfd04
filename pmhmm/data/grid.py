"""Rows with times as the equal steps of a chain: in order, and with gaps for the absent ones."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmhmm.data.inputs import STEP_NUMBER, label
from pmhmm.data.observations import Observations
from pmhmm.data.times import Clock, as_times, find_clock, is_dated, on_digits, shown, time_level
from pmhmm.support.errors import InputError, check_size
from pmhmm.support.types import Array

# A burst is a new sequence. One begins after this many steps off the grid, or the larger on it.
_PAUSE, _LONG_PAUSE = 3, 10_000
_MOST_BURSTS = 0.1  # for each row; with more, the times are simply uneven
_MOST_STEPS_A_ROW = 100
_FEWEST_TO_COMPARE = 10
_HEAD = 32  # the steps by which a fitted sequence is known again
_CURES = (
    "Resample the rows to a regular grid, or use chain='continuous' (--chain continuous). To take "
    "them as successive steps, drop the index and any times (--no-time)."
)


def _in_order(data: Observations) -> Observations:
    """With the times of the index, if it has any."""
    if data.times is not None or (level := time_level(data.index)) is None:
        return data
    data = data.changed(times=as_times(level[data.row_numbers], data.sequence))
    return data.placed(np.lexsort((data.require_times(), data.sequence)), data.lengths)


def _refuse(data: Observations, times: Array, bad: Array, problem: str, cure: str) -> None:
    if bad.any():
        step = int(bad.argmax())
        raise InputError(
            f"The time at {data.where(step)}, {shown(times[step])}, {problem} the one before it, "
            f"{shown(times[step - 1])}.{on_digits(times)} {cure}"
        )


def _check_not_digits(data: Observations, times: Array, clock: Clock, moves: Array) -> None:
    """Dates and times of day in digits, as 951231 or 1055, skip numbers where no row is absent."""
    digits = np.rint(times / min(clock.step, 1.0))
    restarts = (digits >= 10_000) & (digits % 100 <= 1)
    restarts |= (times % 100 == 0) & ((np.roll(times, 1) + clock.step) % 100 == 60)
    restarts |= (digits >= 10_000) & (digits % 10 == 1) & (np.roll(digits, 1) % 10 == 4)  # quarters
    if 2 * (moves - 1)[restarts].sum() > (moves - 1).sum():
        cure = "If they are plain numbers, add the absent rows as gaps."
        _refuse(data, times, restarts & (moves > 1), "begins a new count after", cure)


def _refuse_spacing(clock: Clock, fitted: Clock) -> None:
    raise InputError(
        f"These rows are {clock.spacing} apart, but the model was fitted to steps of "
        f"{fitted.spacing}, and says nothing of others. Put them on its grid, with a row for "
        "each step, or fit a model to these."
    )


def _clock_for(times: Array, follows: Array, fitted: Clock | None) -> Clock:
    clock = find_clock(times, follows)
    if fitted is None or fitted.is_dated != clock.is_dated:
        return clock
    distances, off = (distance[follows] for distance in fitted.distances(times, follows))
    coarser = len(distances) >= _FEWEST_TO_COMPARE and distances.min() > 1.5
    if coarser or (2 * off.sum() > len(off) and not clock.distances(times, follows)[1].any()):
        _refuse_spacing(clock, fitted)
    return fitted


def on_grid(data: Observations, fitted: Clock | None = None) -> Observations:
    """On the clock of a `fitted` model, or else their own. Rows without times stay in place."""
    if data.clock is not None:
        if fitted is None or fitted.is_dated != data.clock.is_dated or data.times is None:
            return data
        return data.changed(clock=_clock_for(data.times, data.position > 0, fitted))
    data = _in_order(data).changed(settled=True)
    if (times := data.times) is None or not (follows := data.position > 0).any():
        same_kind = times is not None and fitted and fitted.is_dated == is_dated(times)
        return data.changed(clock=fitted if same_kind else None)
    cure = f"Remove one of them, or name sequences with groups= (--group). {_CURES}"
    _refuse(data, times, follows & (times == np.roll(times, 1)), "is a duplicate of", cure)
    clock = _clock_for(times, follows, fitted)
    distances, off = clock.distances(times, follows)
    bursts = (off & (distances >= _PAUSE)) | (distances > _LONG_PAUSE)
    if bursts.sum() > _MOST_BURSTS * len(data):
        bursts[:] = False
    problem = f"is not a whole number of steps of {clock.spacing} after"
    _refuse(data, times, off & ~bursts, problem, _CURES)
    moves = np.where(bursts, 1, np.rint(distances))
    if moves.sum() > _MOST_STEPS_A_ROW * len(data):
        problem = "would leave almost all steps empty, being so long after"
        _refuse(data, times, moves == moves.max(), problem, f"Correct it. Else: {_CURES}")
    if not clock.is_dated:
        _check_not_digits(data, times, clock, moves)
    return _spread(data.changed(clock=clock), times, moves.astype(np.int64), bursts)


def _spread(data: Observations, times: Array, moves: Array, bursts: Array) -> Observations:
    """With each row so many steps after the one before."""
    if data.clock is None or not (bursts.any() or moves.max() > 1):
        return data
    steps = moves.cumsum() - 1
    check_size(1, steps[-1] + 1)
    before = np.arange(len(data)).repeat(np.append(moves[1:], 1))
    ahead = np.arange(len(before)) - steps[before]
    begins = np.flatnonzero(bursts | (data.position == 0))
    lengths = np.diff(steps[begins], append=len(before))
    spread = data.placed(np.where(ahead, -1, before), lengths)
    spread = spread.changed(times=data.clock.later(times[before], ahead))
    if not bursts.any():
        return spread
    owners, groups = data.sequence[begins], None
    if data.groups:
        counts = np.arange(len(owners)) - np.searchsorted(owners, owners)
        names = (data.groups[owner] for owner in owners)
        groups = tuple(
            f"{name} (burst {n + 1})" if n else name for name, n in zip(names, counts, strict=True)
        )
    return spread.changed(bursts=owners, groups=groups)


def next_times(data: Observations, sequences: Array, ahead: Array) -> pd.Index | None:
    """Those that lie so many steps after the ends of these sequences, if the data have a clock."""
    if data.clock is None or data.times is None:
        return None
    lasts = data.times[data.lengths.cumsum() - 1]
    return data.as_index(data.clock.later(lasts[sequences], ahead))


class Origin(NamedTuple):
    """A fitted sequence: its `name`, and the `number` and any `tick` of its first step.

    `digest` stands for its first `size` values.
    """

    name: str | None
    number: float
    tick: float | None
    size: int
    digest: str


def _digest(values: Array) -> str:
    # In single precision, so that the last digits which a file may lose do not matter.
    rounded = np.nan_to_num(values, nan=-1e30).astype("<f4")
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:16]


@dataclass(frozen=True)
class Timeline:
    """What a model keeps of the times that it was fitted to.

    It has `origins` if it has a trend or a season in `step_number`.
    """

    clock: Clock | None = None
    origins: tuple[Origin, ...] | None = None

    @classmethod
    def of(cls, data: Observations, values: Array) -> "Timeline":
        """`values` are those of the data as the family reads them."""
        if data.covariates is None or STEP_NUMBER not in data.covariates:
            return cls(data.clock)
        numbers = data.covariates[STEP_NUMBER].to_numpy(float)
        origins = []
        if np.any(np.diff(numbers)[data.position[1:] > 0] != 1):  # the user's own count
            return cls(data.clock, ())
        for name, first, length in data.beginnings():
            head = values[first : first + min(length, _HEAD)]
            tick = None
            if data.clock and data.times is not None:
                tick = float(data.clock.ticks(data.times[[first]])[0])
            name = None if name is None else label(name)
            origins.append(Origin(name, float(numbers[first]), tick, len(head), _digest(head)))
        return cls(data.clock, tuple(origins))

    def _first_number(self, name: str | None, head: Array, tick: float | None) -> float | None:
        origins = self.origins or ()
        if name is not None and any(origin.name is not None for origin in origins):
            origins = tuple(origin for origin in origins if origin.name == name)
            if not origins:  # a new sequence begins at 0, as each fitted one did
                return 0.0
        alike = [origin for origin in origins if origin.digest == _digest(head[: origin.size])]
        if tick is None or self.clock is None:
            numbers = {origin.number for origin in alike}
        else:
            step = self.clock.step
            numbers = {
                origin.number + round((tick - origin.tick) / step)
                for origin in alike or origins
                if origin.tick is not None
            }
        return numbers.pop() if len(numbers) == 1 else None

    def numbered(self, data: Observations, values: Array) -> Observations:
        """With a `step_number` that goes on with the count of the fitted data."""
        if self.origins is None or (data.covariates is not None and STEP_NUMBER in data.covariates):
            return data
        firsts = []
        for name, first, length in data.beginnings():
            tick = None
            if self.clock and data.clock == self.clock and data.times is not None:
                tick = float(self.clock.ticks(data.times[[first]])[0])
            head = values[first : first + min(length, _HEAD)]
            firsts.append(self._first_number(None if name is None else label(name), head, tick))
            if firsts[-1] is None:
                raise InputError(
                    f"This model has a trend or a season in {STEP_NUMBER}, and cannot tell where "
                    f"the rows from {data.where(first)} lie among the fitted steps. Give the "
                    f"times that the fit had (--time), or a covariate {STEP_NUMBER} that goes on "
                    "with their count from 0."
                )
        table = data.numbered()
        numbers = table[STEP_NUMBER] + np.array(firsts)[data.owners[data.sequence]]
        return data.changed(covariates=table.assign(**{STEP_NUMBER: numbers}))
