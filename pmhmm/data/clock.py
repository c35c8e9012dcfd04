"""The length of a step, in the calendar that suits some times best."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmhmm.data.times import is_dated
from pmhmm.support.types import Array

# A time may miss its place by less than this share of a step, as a satellite fix does.
_JITTER = 0.25
# Whole numbers such as 4 and 5 apart are not one step with jitter; days 6 and 7 apart are.
_FINE_STEP, _EXACT = 6.5, 0.02
_DAY, _MONTH = 86_400.0, 2_629_746.0  # in seconds; the month is the mean one
_ROUND_STEPS = {"day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}


class Clock(NamedTuple):
    """A step is `step` of a `unit`: "month", "weekday", "day", "second", or "" for numbers.

    Ticks count that unit from the time `zero`, which for dates is in microseconds. `week` marks the
    weekdays from Monday.
    """

    unit: str
    step: float
    zero: float
    week: str = "1111111"

    @property
    def is_dated(self) -> bool:
        return bool(self.unit)

    @property
    def spacing(self) -> str:
        unit, step = self.unit, self.step
        if unit == "second":
            unit = next((name for name, size in _ROUND_STEPS.items() if step % size == 0), unit)
            step /= _ROUND_STEPS[unit]
        return f"{step:g} {unit}{'' if step == 1 else 's'}" if unit else f"{step:g}"

    def _seconds(self, times: Array) -> Array:
        return (times - np.datetime64(int(self.zero), "us")) / np.timedelta64(1, "s")

    def _dates(self, times: Array) -> Array:
        """By the nearest whole day from `zero`, so that no change of the clocks moves one."""
        first = np.datetime64(int(self.zero), "us").astype("M8[D]")
        return first + np.rint(self._seconds(times) / _DAY).astype("m8[D]")

    def ticks(self, times: Array) -> Array:
        if not self.unit:
            return (times - self.zero).astype(float)
        if self.unit == "weekday":
            first = np.datetime64(int(self.zero), "us").astype("M8[D]")
            return np.busday_count(first, self._dates(times), self.week).astype(float)
        if self.unit == "second":
            return self._seconds(times)
        return np.rint(self._seconds(times) / (_MONTH if self.unit == "month" else _DAY))

    def later(self, times: Array, n_steps: Array) -> Array:
        """Each time, that many steps on."""
        ticks = n_steps * self.step
        if not self.unit:
            return times + (ticks.astype(np.int64) if self.step % 1 == 0 else ticks)
        if self.unit == "month":  # as far from the nearest first of a month
            months = (times + np.timedelta64(15, "D")).astype("M8[M]")
            return (months + ticks.astype("m8[M]")) + (times - months)
        if self.unit == "weekday":
            dates = self._dates(times)
            moved = np.busday_offset(dates, ticks.astype(np.int64), "forward", self.week)
            return times + np.where(n_steps > 0, moved - dates, np.timedelta64(0, "D"))
        return times + np.rint(ticks * _ROUND_STEPS[self.unit] * 1e6).astype("m8[us]")

    def distances(self, times: Array, follows: Array) -> tuple[Array, Array]:
        """The steps since the time before, where one `follows`, and which are off the grid."""
        gaps = np.diff(self.ticks(times), prepend=0.0)
        distances = np.where(follows, gaps / self.step, 1.0)
        coarse = self.step < _FINE_STEP and not np.any(gaps[follows] % 1)
        off = np.abs(distances - np.rint(distances)) >= (_EXACT if coarse else _JITTER)
        return distances, off | (distances < 0.5)


def _calendars(times: Array) -> Iterator[Clock]:
    """Those that could suit the times, each with a step of 1."""
    if not is_dated(times):
        yield Clock("", 1.0, times[0].item())
        return
    seconds = Clock("second", 1.0, int(times[0].astype("M8[us]").astype(np.int64)))
    elapsed = seconds.ticks(times)

    def near_multiples(size: float) -> bool:
        return bool(np.abs(elapsed / size - np.rint(elapsed / size)).max() <= _JITTER)

    if near_multiples(_DAY):
        if near_multiples(_MONTH):
            yield seconds._replace(unit="month")
        # Markets and offices close at weekends, which are then no gaps.
        week = np.isin(np.arange(7), (seconds._dates(times).astype(np.int64) + 3) % 7)
        if week.sum() in (5, 6) and len(times) > (20 if week[5:].any() else 10):
            yield seconds._replace(unit="weekday", week="".join(map(str, week.astype(int))))
        yield seconds._replace(unit="day")
    if np.any(elapsed % _DAY):
        yield seconds


def _step(gaps: Array, share: float, unit: str) -> float:
    """A usual small gap, and not the least: one stray time must not make the whole grid finer."""
    small = np.quantile(gaps, share, method="lower")
    step = np.quantile(gaps[(gaps >= small) & (gaps < 1.5 * small)], 0.5, method="lower")
    for reach in 1, 10, 100:  # jitter cancels along a stretch, so longer ones refine the step
        moves = np.rint(gaps / step)
        near = (np.abs(gaps / step - moves) < _JITTER) & (moves >= 1) & (moves <= reach)
        step = gaps[near].sum() / moves[near].sum() if near.any() else step
    sizes = _ROUND_STEPS.values() if unit == "second" else [1.0]
    rounded = (np.rint(step / size) * size for size in sizes)
    return float(next((own for own in rounded if abs(own - step) < 0.005 * step), step))


def find_clock(times: Array, follows: Array) -> Clock:
    """The most regular reading. `follows` marks the times that do not begin a sequence."""
    clocks = []
    for calendar in _calendars(times):
        gaps = np.diff(calendar.ticks(times), prepend=0.0)[follows]
        gaps = gaps[gaps > 0]
        # Where most rows are absent, few gaps are one step. Three are no accident.
        shares = (0.1, min(0.1, 2.5 / len(gaps))) if gaps.size else ()
        steps = [_step(gaps, share, calendar.unit) for share in shares] or [1.0]
        clocks += [calendar._replace(step=step) for step in steps]

    def irregularity(clock: Clock) -> tuple[int, float]:
        distances, off = clock.distances(times, follows)
        return int(off.sum()), float(np.rint(distances).sum())

    return min(clocks, key=irregularity)
