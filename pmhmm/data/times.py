"""The time of each step: numbers in any unit, or dates, whose intervals are in days."""

from typing import Any

import numpy as np
import pandas as pd

from pmhmm.support.types import Array

_DAY = np.timedelta64(1, "D")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
# Intervals that differ by less than this share are as good as equal, as months are.
_EVEN = 0.11


def as_times(given: Any) -> Array:
    """Whole numbers, floats with NaN, or dates in UTC with NaT."""
    if np.ndim(given) != 1:
        raise ValueError(f"times has shape {np.shape(given)}. Give one time for each step.")
    column = pd.Series(given)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in _NUMBERS:
        # A count of nanoseconds has more digits than a float.
        whole = kind == "integer" and not column.hasnans
        return column.to_numpy(np.int64) if whole else column.to_numpy(float, na_value=np.nan)
    if kind.startswith("timedelta"):
        return (pd.to_timedelta(column) / _DAY).to_numpy(float)
    if kind == "period":
        column = pd.Series(pd.PeriodIndex(column).to_timestamp())
    try:
        if kind not in ("period", "string", "date", "datetime", "datetime64"):
            raise ValueError(kind)
        dates = pd.to_datetime(column, utc=True, format="ISO8601" if kind == "string" else None)
        if kind == "string" and not column.dropna().str.match(r"\s*\d{4}-\d").all():
            raise ValueError(kind)
    except ValueError:
        raise ValueError(
            f"times must be numbers, dates or text as 2024-01-31. These begin with "
            f"{column.iloc[0]!r}. Convert them with pd.to_datetime or pd.to_numeric."
        ) from None
    return dates.dt.tz_convert(None).to_numpy()


def intervals_of(times: Array, lengths: Array) -> Array:
    """The time since the step before, and 0 at the first step of each sequence."""
    steps = np.diff(times, prepend=times[:1])
    intervals = steps / _DAY if times.dtype.kind == "M" else steps.astype(float)
    intervals[np.cumsum(lengths) - lengths] = 0.0
    return intervals


def typical_interval(intervals: Array) -> float:
    return float(np.median(intervals[intervals > 0])) if intervals.any() else 1.0


def unevenness(times: Array | None, lengths: Array) -> str | None:
    """In words, if there is any."""
    if times is None:
        return None
    intervals = np.delete(intervals_of(times, lengths), np.cumsum(lengths) - lengths)
    if not intervals.size or np.ptp(intervals) <= _EVEN * intervals.max():
        return None
    days = " days" * (times.dtype.kind == "M")
    return f"The times are from {intervals.min():.3g} to {intervals.max():.3g}{days} apart"


def continued(times: Array, later: Any, n_steps: int, interval: float) -> Array:
    """`times`, and then the `later` ones, which by default are `interval` apart."""
    dated, last = times.dtype.kind == "M", times[-1]
    if later is None:
        ahead = interval * np.arange(1, n_steps + 1)
        return np.append(times, last + (pd.to_timedelta(ahead, "D").to_numpy() if dated else ahead))
    later = as_times(later)
    if len(later) != n_steps or (later.dtype.kind == "M") != dated:
        kind = "dates" if dated else "numbers"
        raise ValueError(f"times must be {n_steps} {kind}, one for each step of the forecast.")
    whole = np.append(times, later)
    if (
        not (whole[1:] >= whole[:-1]).all()
        or pd.isna(later).any()
        or not (dated or np.isfinite(later).all())
    ):
        raise ValueError(
            f"The times of a forecast must be in order, from the last one ({last}) on."
        )
    return whole
