"""Signs that data are not what their owner takes them for. None is sure enough for an error."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.data import calendars
from pmhmm.support.types import Array

_NAMED_AS_TIME = re.compile(r"(time|date|year|quarter|month|week|day|hour)s?", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def stray_sequences(lengths: Array) -> Array:
    """The sequences of a step or two, if most steps are in far longer ones."""
    typical = np.median(np.repeat(lengths, np.minimum(lengths, 1000)))
    return np.flatnonzero((lengths <= 2) & (10 * lengths <= typical))


def _calendars(level: pd.Index, sequence: Array) -> Any:
    if level.inferred_type == "string" and _ISO_DATE.match(str(level[0])):
        level = pd.to_datetime(level, utc=True, errors="coerce", format="ISO8601")
    elif level.inferred_type in ("date", "datetime"):
        level = pd.to_datetime(level, utc=True, errors="coerce")
    if level.hasnans:
        return None
    if isinstance(level, pd.PeriodIndex):
        daily = level.freqstr == "D"  # may be weekdays only
        if not daily:
            return [calendars.Calendar(level.asi8, level.asi8.astype(float), " period(s)")]
        level = level.to_timestamp()
    if isinstance(level, pd.TimedeltaIndex):
        level = pd.Timestamp(0) + level
    if isinstance(level, pd.DatetimeIndex):
        universal = None if level.tz is None else level.tz_convert(None).to_numpy()
        return calendars.of_dates(level.tz_localize(None).to_numpy(), universal)
    if level.dtype.kind in "iuf" and _NAMED_AS_TIME.fullmatch(str(level.name)):
        return calendars.of_numbers(level.to_numpy(dtype=float), sequence)
    return None


def about_times(index: pd.Index, sequence: Array) -> str | None:
    """What is wrong with the spacing, if the index, in the order of the steps, holds times."""
    levels = (index.get_level_values(i) for i in range(index.nlevels))
    timed = [(level, own) for level in levels if (own := _calendars(level, sequence))]
    if len(timed) != 1:  # several levels may make up one time, as a year and a month do
        return None
    level, grid = timed[0][0], calendars.best_grid(timed[0][1], sequence)
    problems = (
        (grid.distances < 0, "is out of order", "Sort the data first, with sort_index()"),
        (grid.distances == 0, "repeats a time", "Remove duplicates, or name sequences in groups="),
        (
            grid.strays,
            "is unevenly spaced",
            "Put the data on a regular grid with resample(), or use chain='continuous' with times=",
        ),
        (
            grid.moves > 1,
            f"lacks {grid.n_absent:,} step(s) of {grid.spacing}",
            "To count them as gaps, fill them in with asfreq() or reindex()",
        ),
    )
    for rows, what, cure in problems:
        if rows.any():
            return (
                f"The index {what}, first at {level[rows.argmax()]}, but the rows were taken as "
                f"successive, equal steps. {cure}."
            )
    return None
