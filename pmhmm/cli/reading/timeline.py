"""Putting rows on a regular grid of times, so that an absent row becomes a gap."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pmhmm.data import calendars
from pmhmm.data.calendars import Calendar, Grid
from pmhmm.data.covariates import label
from pmhmm.support.types import Array

_MOST_STEPS_A_ROW = 100
_OUT_OF_ORDER = (
    "is out of order, as it comes before",
    "Sort the rows by time or use --group; if they are in order, set --time-format",
)
# A year and a numbered part of it, in either order: 1950Q1, Q1 1950, 1950m12, 2020-W05.
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/_:. ]?(?P<kind>[HSQMW])(?P<part>\d\d?)",
        r"(?P<kind>[HSQMW])(?P<part>\d\d?)[-/_:. ]?(?P<year>\d{4})",
        r"(?P<part>\d)(?P<kind>[HQ])[-/_:. ]?(?P<year>\d{4})",
    )
]
_PARTS_A_YEAR = {"H": 2, "S": 2, "Q": 4, "M": 12, "W": 53}
_OFFSET = r"(?<=\d)\s*(?:Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)$"
_OTHER_FORMATS = [
    *(f"%{a}{s}%{b}{s}%y" for s in "/.-" for a, b in ("md", "dm")),
    *("%H:%M:%S", "%H:%M", "%b %Y", "%B %Y", "%b-%y", "%b-%Y", "%Y %b", "%Y-%b", "%m/%Y", "%Y/%m"),
    *("%d-%b-%y", "%b%Y", "%m-%Y", "%m/%y", "%H:%M:%S.%f", "%m/%d/%Y %I:%M %p"),
    *(f"%{a}/%{b}/%y %H:%M" for a, b in ("md", "dm")),
]


def _periods(cells: pd.Series) -> list[Calendar]:
    for pattern in _PERIODS:
        if not pattern.fullmatch(cells.iloc[0]):
            continue
        parts = cells.str.extract(f"^{pattern.pattern}$", pattern.flags)
        kind, numbers = parts["kind"].str.upper(), parts["part"].astype(float)
        per_year = _PARTS_A_YEAR[kind.iloc[0]]
        _refuse_unread(cells, (kind != kind.iloc[0]) | ~numbers.between(1, per_year))
        years, numbers = parts["year"].to_numpy(dtype=float), numbers.to_numpy()
        if per_year == 53:
            return list(calendars.of_weeks(years, numbers))
        starts = calendars.month_starts(years, (numbers - 1) * (12 // per_year) + 1)
        return list(calendars.of_dates(starts))
    return []


def _refuse_unread(cells: pd.Series, unread: pd.Series) -> None:
    if unread.any():
        line = unread.idxmax()
        raise ValueError(
            f"Line {line} of column {cells.name!r} holds {cells[line]!r}, which is not a time like "
            "the others. Correct it, or set --time-format, such as %d/%m/%Y."
        )


def _guesses(cells: pd.Series) -> list[str | None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [
            guess_datetime_format(cell, dayfirst=first)
            for cell in cells.iloc[[0, -1]]
            for first in (False, True)
        ]


def _formats(cells: pd.Series) -> list[str]:
    if re.match(r"\d{4}-\d", cells.iloc[0]):
        return ["ISO8601"]
    return [pattern for pattern in dict.fromkeys([*_guesses(cells), *_OTHER_FORMATS]) if pattern]


def _parsed(cells: pd.Series, date_format: str | None) -> Array:
    """In UTC. If day and month could be swapped, only an ISO date is taken on trust."""
    parsed = [
        pd.to_datetime(cells, format=pattern, errors="coerce", utc=True)
        for pattern in ([date_format] if date_format else _formats(cells))
    ]
    _refuse_unread(cells, min((result.isna() for result in parsed), key=np.sum))
    whole = [result for result in parsed if result.notna().all()]
    for other in whole[1:]:
        if (differs := other != whole[0]).any():
            line = differs.idxmax()
            raise ValueError(
                f"The date {cells[line]!r} on line {line} could have the day or the month first. "
                "Set --time-format, such as %d/%m/%Y."
            )
    return whole[0].dt.tz_convert(None).to_numpy()


def of_text(cells: pd.Series, date_format: str | None) -> list[Calendar]:
    """The calendars that could suit a named column of dates, times or periods, indexed by line."""
    cells = cells.map(lambda cell: cell.isoformat() if hasattr(cell, "isoformat") else str(cell))
    if not date_format and (found := _periods(cells)):
        return found
    universal = _parsed(cells, date_format)
    if not cells.str.contains(r"\d:\d\d.*" + _OFFSET).all():
        return list(calendars.of_dates(universal))
    # Days and months go by the local clock, which is the time without its offset.
    plain_format = date_format and re.sub(r"\s*(%[zZ]|Z$)", "", date_format)
    local = _parsed(cells.str.replace(_OFFSET, "", regex=True), plain_format)
    return list(calendars.of_dates(local, universal))


def of_numbers(cells: pd.Series, numbers: Array, sequence: Array) -> list[Calendar]:
    """The same for a column whose cells are these numbers."""
    found = calendars.of_numbers(numbers, sequence)
    grid = calendars.best_grid(found, sequence)
    if not grid.calendar.unit and not grid.is_dense:
        typo = calendars.misdated(numbers)
        _refuse_unread(cells, pd.Series(np.arange(len(cells)) == typo, cells.index))
    return found


def _refuse(cells: pd.Series, rows: Array, what: str, cure: str) -> None:
    if rows.any():
        row = rows.argmax()
        raise ValueError(
            f"The time {cells.iloc[row]} on line {cells.index[row]} of column {cells.name!r} "
            f"{what} {cells.iloc[row - 1]} on line {cells.index[row - 1]}. {cure}."
        )


def _check(grid: Grid, cells: pd.Series) -> None:
    long_wait = (grid.moves == grid.moves.max()) & (grid.n_absent > _MOST_STEPS_A_ROW * len(cells))
    problems = (
        (
            grid.distances == 0,
            "is a duplicate of",
            "Remove one, name the sequences with --group, or set --chain continuous",
        ),
        (grid.distances < 0, *_OUT_OF_ORDER),
        (
            grid.strays,
            f"is not a whole number of steps of {grid.spacing} after",
            "The series must be regular, unless you set --chain continuous. Otherwise correct it, "
            "or leave out --time to take the rows as equal steps",
        ),
        (
            long_wait,
            "would leave almost all steps empty, being so long after",
            "Correct it, use --group, or for uneven times set --chain continuous",
        ),
    )
    for rows, what, cure in problems:
        _refuse(cells, rows, what, cure)


def as_they_are(cells: pd.Series, readings: list[Calendar], sequence: Array) -> tuple[Array, str]:
    """The times for a continuous chain, and an account."""
    clocks = [own for own in readings if own.unit == " second(s)"]  # the first knows the zones
    times = calendars.best_grid(clocks[:1] or readings, sequence).calendar.times
    early = np.append(False, (times[1:] < times[:-1]) & (np.diff(sequence) == 0))
    _refuse(cells, early, *_OUT_OF_ORDER)
    unit = "dates, so rates are for a day" if times.dtype.kind == "M" else "numbers in any unit"
    return times, f"Column {cells.name!r} gave the times, as {unit}."


def on_grid(
    lines: pd.Series, cells: pd.Series, readings: list[Calendar], sequence: Array
) -> tuple[pd.Series, Array, str, str]:
    """The lines by time with NaN for absent rows, their sequences, an account, and the step."""
    grid = calendars.best_grid(readings, sequence)
    _check(grid, cells)
    steps, calendar = np.cumsum(grid.moves.astype(np.int64)) - 1, grid.calendar
    every = np.arange(steps[-1] + 1)
    before = np.searchsorted(steps, every, side="right") - 1
    ticks = calendar.ticks[before]
    later = calendar.time_at(ticks + (every - steps[before]) * grid.step) - calendar.time_at(ticks)
    index = pd.Index(calendar.times[before] + later, name=cells.name)
    jitter = np.abs(grid.distances - grid.moves).max()
    account = (
        f"Steps of {cells.name!r} are {grid.spacing} apart"
        + f", give or take {jitter:.0%} of that" * bool(jitter >= 0.01)
        + f"; {grid.n_absent:,} absent rows became gaps."
    )
    if grid.recurring_gap:
        account += (
            f" CHECK THIS: a gap of {grid.recurring_gap:,} step(s) recurs at a fixed beat, as when "
            "times are misread. If the rows are successive steps, leave out --time."
        )
    filled = lines.set_axis(steps).reindex(every).set_axis(index)
    return filled, sequence[before], account, grid.spacing


def as_written(cells: pd.Series, lines: pd.Series, date_format: str | None) -> pd.Series:
    """Each step's time in the file's own form. An absent row's is empty if that form is unknown."""
    written = cells.map(label).reindex(lines).reset_index(drop=True).astype(object)
    present, times = written.notna(), lines.index
    if present.all():
        return written
    forms: Any = ()
    if times.dtype.kind in "if":
        forms = [times.map(lambda time: label(round(time, 9)))]
    elif times.dtype.kind == "M":
        patterns = filter(None, [date_format, *_guesses(written[present]), *_OTHER_FORMATS])
        forms = (times.strftime(pattern) for pattern in patterns if "%z" not in pattern)
    same = (form for form in forms if (form[present] == written[present]).all())
    return pd.Series(next(same, written), name=cells.name)
