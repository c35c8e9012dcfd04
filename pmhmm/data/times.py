"""Reading times: numbers in any unit, or dates, whose intervals are in days."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

_DAY = np.timedelta64(1, "D")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_DATES = ("period", "date", "datetime", "datetime64", "timedelta", "timedelta64")
_NAMED_AS_TIME = re.compile(r"(time|date|year|quarter|month|week|day|hour)s?", re.IGNORECASE)
_DATE_LIKE = re.compile(
    r"\d+([-/.])\d+\1\d|^\d{4}[-/]\d\d?$|^\d\d?[-/]\d{4}$|\d{4}\W?[QMW]\d|Q\d\W?\d{4}"
    r"|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec",
    re.IGNORECASE,
)
TIME_OF_DAY = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
# The basic forms of ISO 8601, by their number of digits.
_DIGITS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Spellings that pandas does not know, with one that it does and its format.
_RESPELT = (
    (r"(\d{4})(?:\W?[Qq]|\.)([1-4])", r"\1Q\2", "mixed"),
    (r"[Qq]([1-4])\W?(\d{4})", r"\2Q\1", "mixed"),
    (r"(\d{4})\W?[Mm](\d\d?)", r"\1-\2", "%Y-%m"),
    (r"(\d{4})\W?[Ww](\d\d?)", r"\1-\2", "%G-%V"),
    (f"({TIME_OF_DAY})", r"1970-01-01 \1", "mixed"),
)


def _readings(text: pd.Series, form: str | None) -> list[pd.Series]:
    """In UTC, with NaT where a cell is no date. There are two if the day could come first."""
    if not form:
        for pattern, spelling, known in _RESPELT:
            if text.str.fullmatch(pattern).all():
                text = text.str.replace(pattern, spelling, regex=True)
                form = known
                break
    if form and "%V" in form and "%u" not in form:  # a week is read by its Monday
        text, form = text + " 1", form + " %u"
    orders = [False] if form or re.match(r"\d{4}", text.iloc[0]) else [False, True]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of guesses that the caller checks
        return [
            pd.to_datetime(text, format=form or "mixed", dayfirst=first, errors="coerce", utc=True)
            for first in orders
        ]


def _n_reversals(dates: pd.Series, sequence: Array) -> int:
    steps = dates.groupby(sequence).diff()
    return int(min((steps < pd.Timedelta(0)).sum(), (steps > pd.Timedelta(0)).sum()))


def parse_dates(text: pd.Series, form: str | None = None, sequence: Array | None = None) -> Array:
    """By a `strftime` form, or else as pandas reads them. Errors name a cell by its index."""
    text, place = text.astype(object).str.strip(), text.index.name or "position"
    readings = _readings(text, form)
    if (unread := min((reading.isna() for reading in readings), key=np.sum)).any():
        raise InputError(
            f"The time at {place} {unread.idxmax()} is {text[unread].iloc[0]!r}, which is not a "
            "date like the others. Correct it, or give their format to pd.to_datetime "
            "(--time-format)."
        )
    readings = [reading for reading in readings if reading.notna().all()]
    if len(readings) == 2 and (differs := readings[0] != readings[1]).any():
        sequence = np.zeros(len(text)) if sequence is None else sequence
        readings = [reading for reading in readings if not _n_reversals(reading, sequence)]
        if len(readings) != 1:
            raise InputError(
                f"The date {text[differs].iloc[0]!r} at {place} {differs.idxmax()} could have the "
                "day or the month first, and the order of the rows does not tell. Sort them, or "
                "give their format to pd.to_datetime (--time-format)."
            )
    return readings[0].dt.tz_convert(None).to_numpy()


def _dates_in_digits(numbers: pd.Series) -> Array | None:
    """Such as 19950131, if all are dates."""
    if not (numbers % 1 == 0).all() or not 1e5 <= numbers.min() <= numbers.max() < 1e14:
        return None
    text = numbers.astype(np.int64).astype(str)
    if (form := _DIGITS.get(len(text.iloc[0]))) is None or text.str.len().nunique() > 1:
        return None
    if not text.str[:4].between("1600", "2200").all():
        return None
    if form == "%Y%m":  # by NumPy, for monthly records go back further than pandas 2 does
        years, months = np.divmod(numbers.to_numpy(np.int64), 100)
        if months.min() < 1 or not 4 < months.max() <= 12:  # up to 4, they may be quarters
            return None
        return (12 * (years - 1970) + months - 1).astype("M8[M]").astype("M8[us]")
    dates = pd.to_datetime(text, format=form, errors="coerce")
    return None if dates.hasnans else dates.to_numpy()


def on_digits(times: Array) -> str:
    """What to add to an error about times that may be dates in digits."""
    if is_dated(times) or np.any(times % 1) or times.max() < 1000:
        return ""
    return (
        " If these digits spell dates or times of day, give their format to pd.to_datetime "
        "(--time-format)."
    )


def as_times(given: Any, sequence: Array | None = None) -> Array:
    """Whole numbers, floats with NaN, or dates in UTC with NaT."""
    if np.ndim(given) != 1:
        raise InputError(f"times has shape {np.shape(given)}. Give one time for each step.")
    column = pd.Series(given).reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in _NUMBERS:
        # A count of nanoseconds has more digits than a float.
        whole = kind == "integer" and not column.hasnans
        numbers = column.to_numpy(np.int64) if whole else column.to_numpy(float, na_value=np.nan)
        dates = _dates_in_digits(pd.Series(numbers))
        return numbers if dates is None else dates
    if kind.startswith("timedelta"):
        return (pd.to_timedelta(column) / _DAY).to_numpy(float)
    if kind == "string" and is_date(column.iloc[0]):
        return parse_dates(column.fillna(""), sequence=sequence)
    if kind == "period":
        column = pd.Series(pd.PeriodIndex(column).to_timestamp())
    if kind not in _DATES:
        raise InputError(
            "times must be numbers, dates or text as 2024-01-31. These begin with "
            f"{column.iloc[0]!r}. Convert them to numbers, or give their format to pd.to_datetime "
            "(--time-format)."
        )
    return pd.to_datetime(column, utc=True).dt.tz_convert(None).to_numpy()


def is_date(cell: object) -> bool:
    """Whether it is text that spells a date."""
    if not (isinstance(cell, str) and re.search(r"\d", cell) and _DATE_LIKE.search(cell)):
        return False
    return bool(_readings(pd.Series([cell.strip()], dtype=object), None)[0].notna().all())


def is_named_as_time(name: object) -> bool:
    return bool(_NAMED_AS_TIME.fullmatch(str(name)))


def time_level(index: pd.Index | None) -> pd.Index | None:
    """The one level that holds dates, or numbers under a name such as "year"."""
    if index is None:
        return None
    found = []
    for level in map(index.get_level_values, range(index.nlevels)):
        if level.dtype.kind in "iuf":
            if is_named_as_time(level.name):
                found.append(level)
        elif level.inferred_type in _DATES or (len(level) and all(map(is_date, level[[0, -1]]))):
            found.append(level)
    return found[0] if len(found) == 1 else None  # a year and a month make up one time


def is_dated(times: Array) -> bool:
    return times.dtype.kind == "M"


def intervals_of(times: Array, lengths: Array) -> Array:
    """The time since the step before, and 0 at the first step of each sequence."""
    steps = np.diff(times, prepend=times[:1])
    intervals = steps / _DAY if is_dated(times) else steps.astype(float)
    intervals[np.cumsum(lengths) - lengths] = 0.0
    return intervals


def typical_interval(intervals: Array) -> float:
    return float(np.median(intervals[intervals > 0])) if intervals.any() else 1.0


def times_after(times: Array, later: ArrayLike | None, n_steps: int, interval: float) -> Array:
    """Those of a forecast after `times`: the `later` ones, or by default `interval` apart."""
    dated, last = is_dated(times), times[-1]
    if later is None:
        ahead = interval * np.arange(1, n_steps + 1)
        return last + (pd.to_timedelta(ahead, "D").to_numpy() if dated else ahead)
    later = as_times(later)
    if len(later) != n_steps or is_dated(later) != dated:
        kind = "dates" if dated else "numbers"
        raise InputError(f"times must be {n_steps} {kind}, one for each step of the forecast.")
    whole = np.append(last, later)
    if not ((whole[1:] >= whole[:-1]).all() and np.isfinite(later).all()):
        raise InputError(
            f"The times of a forecast must be in order, from the last one ({shown(last)}) on."
        )
    return later


def shown(time: np.datetime64 | float) -> str:
    if isinstance(time, np.datetime64):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return f"{time:.12g}"


# The length of a step, in the calendar that suits some times best.

# A time may miss its place by less than this share of a step, as a satellite fix does.
_JITTER = 0.25
# Whole numbers such as 4 and 5 apart are not one step with jitter; days 6 and 7 apart are.
_FINE_STEP, _EXACT = 6.5, 0.02
_DAY_SECONDS, _MONTH_SECONDS = 86_400.0, 2_629_746.0  # in seconds; the month is the mean one
_ROUND_STEPS = {"day": _DAY_SECONDS, "hour": 3600.0, "minute": 60.0, "second": 1.0}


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
        return first + np.rint(self._seconds(times) / _DAY_SECONDS).astype("m8[D]")

    def ticks(self, times: Array) -> Array:
        if not self.unit:
            return (times - self.zero).astype(float)
        if self.unit == "weekday":
            first = np.datetime64(int(self.zero), "us").astype("M8[D]")
            return np.busday_count(first, self._dates(times), self.week).astype(float)
        if self.unit == "second":
            return self._seconds(times)
        return np.rint(
            self._seconds(times) / (_MONTH_SECONDS if self.unit == "month" else _DAY_SECONDS)
        )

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

    if near_multiples(_DAY_SECONDS):
        if near_multiples(_MONTH_SECONDS):
            yield seconds._replace(unit="month")
        # Markets and offices close at weekends, which are then no gaps.
        week = np.isin(np.arange(7), (seconds._dates(times).astype(np.int64) + 3) % 7)
        if week.sum() in (5, 6) and len(times) > (20 if week[5:].any() else 10):
            yield seconds._replace(unit="weekday", week="".join(map(str, week.astype(int))))
        yield seconds._replace(unit="day")
    if np.any(elapsed % _DAY_SECONDS):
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
    return float(
        next((candidate for candidate in rounded if abs(candidate - step) < 0.005 * step), step)
    )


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
