"""How many steps apart some times are, in the calendar that suits them best."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.support.types import Array

# A time may miss its place by less than this share of a step, as a satellite fix does.
JITTER = 0.25
_EXACT = 0.02
# Whole numbers such as 4 and 5 apart are not one step with jitter; days 6 and 7 apart are.
_FINE_STEP = 6.5
_YEARS = (1600, 2400)
_DIGIT_FORMATS = {
    5: ("%y%j",),
    6: ("%Y%m", "%y%m%d", "%m%Y", "%d%m%y", "%m%d%y"),
    7: ("%Y%j",),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d%H"),
    10: ("%Y%m%d%H", "%y%m%d%H%M"),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}


class Calendar(NamedTuple):
    """`times` as numbers, `ticks`, of some `unit`. `time_at` leads back from ticks."""

    times: Array
    ticks: Array
    unit: str = ""
    time_at: Callable[[Array], Array] = np.asarray


class Grid(NamedTuple):
    """Each row's distance from the row before, in steps. A sequence's first row has 1."""

    calendar: Calendar
    step: float
    distances: Array
    strays: Array  # the rows that are not a whole, positive number of steps on

    @property
    def moves(self) -> Array:
        return np.rint(self.distances)

    @property
    def n_absent(self) -> int:
        return int(np.maximum(self.moves - 1, 0).sum())

    @property
    def is_dense(self) -> bool:
        return not self.strays.any() and 2 * self.n_absent < len(self.distances)

    @property
    def recurring_gap(self) -> int:
        """The length of a gap that comes back like clockwork, or 0. Few real gaps do."""
        rows = np.flatnonzero(self.moves > 1)
        if len(rows) < 3:
            return 0
        beats, counts = np.unique(
            np.column_stack([np.diff(rows), self.moves[rows[1:]]]), axis=0, return_counts=True
        )
        return int(beats[counts.argmax(), 1]) - 1 if counts.max() > 0.7 * counts.sum() else 0

    @property
    def spacing(self) -> str:
        return f"{self.step:g}{self.calendar.unit}"


def _clock(times: Array) -> Calendar:
    seconds = (times - times[0]) / np.timedelta64(1, "s")
    return Calendar(times, seconds, " second(s)", lambda at: (at * 1e6).astype("m8[us]") + times[0])


def _counted(times: Array, counts: Array, unit: str, code: str) -> Calendar:
    def time_at(ticks: Array) -> Array:
        return np.rint(ticks).astype(np.int64).astype(f"M8[{code}]").astype("M8[D]")

    return Calendar(times, counts.astype(np.int64).astype(float), unit, time_at)


def of_dates(local: Array, universal: Array | None = None) -> Iterator[Calendar]:
    """The calendars that could suit dates. `universal` is the same in UTC, if there are zones."""
    days, months = local.astype("M8[D]"), local.astype("M8[M]")
    if np.ptp(local - days) <= np.timedelta64(6, "h"):
        for edge in months, months + np.timedelta64(1, "M"):  # near one day, from either end
            if np.ptp(days - edge) <= np.timedelta64(7, "D"):
                yield _counted(local, edge, " month(s)", "M")
        # Markets and offices close at weekends, which are then no gaps.
        week = np.isin(np.arange(7), (days.astype(np.int64) + 3) % 7)  # from Monday
        if week.sum() in (5, 6) and len(days) > (20 if week[5:].any() else 10):
            open_days = week.tolist()  # NumPy 2.0 warns of its own booleans in a mask
            ticks = np.busday_count(days[0], days, open_days).astype(float)
            yield Calendar(
                local,
                ticks,
                " weekday(s)",
                lambda at: np.busday_offset(days[0], at.astype(int), weekmask=open_days),
            )
        yield _counted(local, days, " day(s)", "D")
        if np.ptp(local - days) == np.timedelta64(0, "s"):
            return
    if universal is not None:
        yield _clock(universal)
    yield _clock(local)


def month_starts(years: Any, months: Any) -> Array:
    """From years, and months that count from 1."""
    return np.asarray((years - 1970) * 12 + months - 1, np.int64).astype("M8[M]").astype("M8[D]")


def of_weeks(years: Array, weeks: Array) -> Iterator[Calendar]:
    """Numberings of weeks differ, so a year counts as having 52 unless a 53rd is seen."""
    long_years = np.unique(years[weeks == 53])
    ticks = (52 * years + np.searchsorted(long_years, years) + weeks).astype(float)
    yield Calendar(ticks - ticks[0], ticks - ticks[0], " week(s)")


def _as_dates(numbers: Array) -> Iterator[Array]:
    """Each way to read digits such as 19950131 as dates, with NaT where it fails."""
    if np.any(numbers % 1) or not 1e4 <= numbers.min() <= numbers.max() < 1e14:
        return
    texts = pd.Series(numbers.astype(np.int64)).astype(str)
    digits = texts.str.len().max()
    for width in digits, digits + 1:  # a spreadsheet drops a leading zero
        for pattern in _DIGIT_FORMATS.get(width, ()):
            dates = pd.to_datetime(texts.str.zfill(width), format=pattern, errors="coerce")
            yield dates.where(dates.dt.year.between(*_YEARS)).to_numpy()


def spell_dates(numbers: Array) -> bool:
    """Whether these are too many, and too long, to all read as dates by chance."""
    if numbers.dtype.kind == "M" or numbers.min() < 1e5 or len(distinct := np.unique(numbers)) < 8:
        return False
    some = distinct[:: len(distinct) // 500 + 1].astype(float)
    return any(not np.isnat(dates).any() for dates in _as_dates(some))


def misdated(numbers: Array) -> int | None:
    """The first number that is no date, if nearly all of them are dates in one format."""
    failures = min((np.isnat(dates) for dates in _as_dates(numbers)), key=np.sum, default=None)
    return int(failures.argmax()) if failures is not None and 0 < failures.mean() < 0.1 else None


def _in_digits(numbers: Array) -> Iterator[Calendar]:
    for dates in _as_dates(numbers):
        if not np.isnat(dates).any():
            yield from of_dates(dates)
    # A year and its quarter, month or week, as 19501, 1950.1, 1950.12 or 195052.
    for base, per_year in (10, 4), (100, 12), (100, 53):
        digits = numbers * (base if numbers.max() < 1e4 else 1)
        years, parts = np.divmod(np.rint(digits), base)
        exact = np.abs(digits - np.rint(digits)).max() < 1e-6
        if exact and np.all((years >= _YEARS[0]) & (years <= _YEARS[1])):
            if parts.min() < 1 or parts.max() > per_year:
                continue
            if per_year == 53:
                yield from of_weeks(years, parts)
            else:
                yield from of_dates(month_starts(years, (parts - 1) * (12 // per_year) + 1))
            return


def _on_a_clock(numbers: Array) -> Iterator[Calendar]:
    """Times of day in digits, as 0930 or 093000."""
    hours, minutes, seconds = (numbers // 100**place % 100 for place in (2, 1, 0))
    whole = not np.any(numbers % 1) and 0 <= numbers.min() <= numbers.max() < 240_000
    if whole and max(minutes.max(), seconds.max()) < 60 and np.ptp(numbers // 100) >= 2:
        ticks = 3600 * hours + 60 * minutes + seconds
        yield Calendar(ticks, ticks, " second(s)" if numbers.max() > 2400 else " minute(s)")


def of_numbers(numbers: Array, sequence: Array) -> list[Calendar]:
    """Numbers as they are, unless they are unevenly spaced and all spell dates."""
    plain = Calendar(numbers, numbers)
    grid = _grid(plain, sequence)
    if not (grid.n_absent or grid.strays.any()):
        return [plain]
    clocks = [c for c in _on_a_clock(numbers) if not _grid(c, sequence).strays.any()]
    dates = list(_in_digits(numbers))
    # A counter may spell dates by chance, but dates read as a counter have many gaps.
    return [*dates, plain, *clocks] if not dates or grid.is_dense else dates


def _step(gaps: Array) -> float:
    # A usual small distance, not the least: one stray time must not make the whole grid finer.
    small = np.quantile(gaps, 0.1, method="lower")
    step = np.quantile(gaps[(gaps >= small) & (gaps < 1.5 * small)], 0.5, method="lower")
    for reach in 1, 10, 100:  # jitter cancels along a stretch, so longer ones refine the step
        moves = np.rint(gaps / step)
        near = (np.abs(gaps / step - moves) < JITTER) & (moves >= 1) & (moves <= reach)
        step = gaps[near].sum() / moves[near].sum() if near.any() else step
    return float(step)


def _grid(calendar: Calendar, sequence: Array) -> Grid:
    within = np.diff(sequence, prepend=sequence[0] - 1) == 0
    gaps = np.diff(calendar.ticks, prepend=0)
    forward = gaps[within & (gaps > 0)]
    step = _step(forward) if forward.size else 1.0
    distances = np.where(within, gaps / step, 1.0)
    coarse = step < _FINE_STEP and not np.any(forward % 1)
    off = np.abs(distances - np.rint(distances)) >= (_EXACT if coarse else JITTER)
    return Grid(calendar, step, distances, off | (distances < 0.5))


def best_grid(calendars: Any, sequence: Array) -> Grid:
    """The reading that is most regular. `sequence` numbers each row's, and keeps them together."""
    grids = [_grid(calendar, sequence) for calendar in calendars]
    return min(grids, key=lambda grid: (grid.strays.sum(), grid.n_absent))
