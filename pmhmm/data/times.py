"""Reading times: numbers in any unit, or dates, whose intervals are in days."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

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
    for pattern, spelling, known in () if form else _RESPELT:
        if text.str.fullmatch(pattern).all():
            text, form = text.str.replace(pattern, spelling, regex=True), known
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
    if (unread := min((own.isna() for own in readings), key=np.sum)).any():
        raise InputError(
            f"The time at {place} {unread.idxmax()} is {text[unread].iloc[0]!r}, which is not a "
            "date like the others. Correct it, or convert them with pd.to_datetime."
        )
    readings = [own for own in readings if own.notna().all()]
    if len(readings) == 2 and (differs := readings[0] != readings[1]).any():
        sequence = np.zeros(len(text)) if sequence is None else sequence
        readings = [own for own in readings if not _n_reversals(own, sequence)]
        if len(readings) != 1:
            raise InputError(
                f"The date {text[differs].iloc[0]!r} at {place} {differs.idxmax()} could have the "
                "day or the month first, and the order of the rows does not tell. Sort them, or "
                "convert them with pd.to_datetime."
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
    return " If these digits spell dates or times of day, convert them with pd.to_datetime."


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
            f"times must be numbers, dates or text as 2024-01-31. These begin with "
            f"{column.iloc[0]!r}. Convert them with pd.to_datetime or pd.to_numeric."
        )
    return pd.to_datetime(column, utc=True).dt.tz_convert(None).to_numpy()


def is_date(cell: Any) -> bool:
    """Whether it is text that spells a date."""
    if not (isinstance(cell, str) and re.search(r"\d", cell) and _DATE_LIKE.search(cell)):
        return False
    return bool(_readings(pd.Series([cell.strip()], dtype=object), None)[0].notna().all())


def is_named_as_time(name: Any) -> bool:
    return bool(_NAMED_AS_TIME.fullmatch(str(name)))


def time_level(index: pd.Index | None) -> pd.Index | None:
    """The one level that holds dates, or numbers under a name such as "year"."""
    found = []
    for level in () if index is None else map(index.get_level_values, range(index.nlevels)):
        if level.dtype.kind in "iuf":
            found += [level] if is_named_as_time(level.name) else []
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


def times_after(times: Array, later: Any, n_steps: int, interval: float) -> Array:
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


def shown(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    return f"{time:.12g}"
