"""Putting rows on a regular grid of times, so that an absent row becomes a gap."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pmhmm._types import Array

_MOST_STEPS_A_ROW = 100


class Grid(NamedTuple):
    """Each row's step on the grid, counted from any origin, and the spacing in words."""

    steps: Array
    spacing: str


def _ticks(times: pd.Series) -> tuple[Array, str]:
    """Times as numbers, in the largest calendar unit in which they are evenly spaced."""
    if times.dtype.kind != "M":
        return times.to_numpy(dtype=float), ""
    if times.dt.time.nunique() == 1:
        if times.dt.day.nunique() == 1 or times.dt.is_month_end.all():
            return (12.0 * times.dt.year + times.dt.month).to_numpy(), " month(s)"
        days = times.to_numpy().astype("datetime64[D]")
        # Markets and offices close at weekends, which are then no gaps.
        if np.is_busday(days).all() and times.dt.dayofweek.nunique() == 5 and len(days) > 10:
            return np.busday_count(days[0], days).astype(float), " weekday(s)"
        return (days - days[0]).astype(float), " day(s)"
    return (times - times.iloc[0]).dt.total_seconds().to_numpy(), " second(s)"


def regular_grid(times: pd.Series, sequence: Array, name: str) -> Grid:
    """`times` is indexed by line, with the rows of each sequence together."""
    ticks, unit = _ticks(times)
    within = np.flatnonzero(np.diff(sequence) == 0)
    gaps = np.diff(ticks)[within]

    def refuse(bad: Array, what: str, cure: str) -> None:
        if bad.any():
            row = within[bad.argmax()] + 1
            raise ValueError(
                f"The time {times.iloc[row]} on line {times.index[row]} of column {name!r} {what} "
                f"{times.iloc[row - 1]} on line {times.index[row - 1]}. {cure}"
            )

    refuse(gaps == 0, "is a duplicate of", "Remove one, or name the sequences with --group.")
    refuse(
        gaps < 0, "is out of order, as it comes before", "Sort the rows by time, or use --group."
    )
    if not gaps.size:
        return Grid(np.zeros(len(ticks), dtype=int), "one row a sequence")
    # The usual distance, not the least: one stray time must not make the whole grid finer.
    values, counts = np.unique(np.round(gaps / gaps.min(), 1), return_counts=True)
    usual = np.abs(gaps / gaps.min() - values[counts.argmax()]) <= 0.05
    step = gaps[usual].mean()
    if np.mean(gaps < 1.02 * gaps.min()) > 0.1:
        step = gaps[gaps < 1.02 * gaps.min()].mean()
    multiples = gaps / step
    refuse(
        (np.abs(multiples - np.rint(multiples)) > 0.02) | (multiples < 0.5),
        f"is not a whole number of steps of {step:g}{unit} after",
        "The series must be regular. Correct it, or leave out --time to take the rows as they are.",
    )
    if multiples.sum() > _MOST_STEPS_A_ROW * len(ticks):
        refuse(
            gaps == gaps.max(),
            "would leave almost all steps empty, being so long after",
            "Correct it, or use --group.",
        )
    moves = np.zeros(len(ticks), dtype=int)
    moves[within + 1] = np.rint(multiples)
    return Grid(np.cumsum(moves), f"{step:g}{unit}")
