"""From a user's file to observations, with an account of what was read."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.cli import values
from pmhmm.cli.cells import NO_SEPARATOR, Row, Sheet, read_cells
from pmhmm.cli.timeline import regular_grid
from pmhmm.observations import Observations

_SUMMARY_ROW = re.compile(
    r"(grand |sub)?(totals?|sum|summe|mean|average|gesamt)\b:?", re.IGNORECASE
)
_FAULTY = re.compile(r"(^|[\s<>~])\d|^#|^[-+]?inf", re.IGNORECASE)
_SENTINELS = (-99, -999, -9999, -99.9, -999.9, 999, 9999)


@dataclass(frozen=True)
class Request:
    """What to take from a file. The fields are the command's options."""

    columns: tuple[str, ...] = ()
    categorical: tuple[bool, ...] = (False,)
    group: str | None = None
    time: str | None = None
    exposure: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    time_format: str | None = None
    na: tuple[str, ...] = ()


class Reading(NamedTuple):
    data: Observations
    account: list[str]


def _key(name: Any) -> str:
    """A name without its case, spacing or form of accents."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _is_blank(row: Row) -> bool:
    return all(cell == "" for cell in row.cells)


def _header(rows: list[Row], wanted: list[str]) -> int | None:
    """The position of the row of names, below any title, or None if there is none."""
    top = list(enumerate(rows[:200]))
    first_data = next((i for i, row in top if any(map(values.is_value, row.cells))), len(top))
    named = [i for i, row in top if wanted and {*map(_key, wanted)} <= {*map(_key, row.cells)}]
    if named:  # a title can repeat a name, so take the last before the data
        return max((i for i in named if i <= first_data < len(top)), default=named[0])
    width = Counter(len(row.cells) for _, row in top if not _is_blank(row)).most_common(1)[0][0]
    filled = [
        (i, sum(not values.is_missing(cell) for cell in row.cells)) for i, row in top[:first_data]
    ]
    fullest = max((count for _, count in filled), default=0)
    candidates = [i for i, count in filled if count >= max(min(fullest, width), 1)]
    if not candidates:
        return None
    # A faulty first value, such as "about 3", must not pass for a name below a title.
    plain = [i for i in candidates if not all(_FAULTY.search(str(cell)) for cell in rows[i].cells)]
    return candidates[0] if first_data == len(top) or not plain else plain[-1]


def _find(name: str, names: list[str]) -> int:
    found = [i for i, own in enumerate(names) if own == name] or [
        i for i, own in enumerate(names) if _key(own) == _key(name)
    ]
    if not found:
        raise ValueError(f"There is no column {name!r}. The file has {names[:30]}.")
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}. Rename all but one.")
    return found[0]


def _body(sheet: Sheet, request: Request, account: list[str]) -> pd.DataFrame:
    """The cells below the header, indexed by line."""
    rows = [Row(row.line, [values.tidy(cell) for cell in row.cells]) for row in sheet.rows]
    if all(map(_is_blank, rows)):
        raise ValueError("The file is empty.")
    wanted = [*request.columns, *filter(None, (request.group, request.time, request.exposure))]
    at = _header(rows, wanted)
    if at is None:
        names = [str(i + 1) for i in range(max(len(row.cells) for row in rows))]
        account.append("No header was found, so the columns are named 1, 2, ...")
    else:
        header, rows = rows[at], rows[at + 1 :]
        names = [str(cell) for cell in header.cells]
        if any(
            not _is_blank(row) and not str(row.cells[0]).startswith("#") for row in sheet.rows[:at]
        ):
            account.append(f"The header is on line {header.line}; the lines above it were skipped.")
    rows = [
        row
        for row in rows
        if not re.match(r"#(\s|$|[a-z#])", str(row.cells[0]) if row.cells else "")
        or values.is_missing(row.cells[0])
    ]
    rows = _without_padding(rows, len([name for name in names if name]) == 1, request, account)
    if not rows:
        raise ValueError("The file has a header but no rows of data.")
    for row in rows:
        if any(cell != "" for cell in row.cells[len(names) :]):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells, but the "
                f"header has {len(names)}. Quote "
                "values that hold the separator, or set --separator."
            )
        if (
            len(names) > 1
            and _SUMMARY_ROW.fullmatch(str(row.cells[0]) if row.cells else "")
            and row is rows[-1]
        ):
            raise ValueError(
                f"Line {row.line} is a summary ({row.cells[0]!r}), not a step. Remove it."
            )
        if at is not None and len(names) > 1 and row.cells == header.cells:
            raise ValueError(
                f"Line {row.line} repeats the header. Remove it; mark sequences with --group."
            )
    if short := [
        row.line
        for row in rows
        if 0 < len(row.cells) < len([n for n in names if n]) and not _is_blank(row)
    ]:
        account.append(
            f"{len(short)} lines, from line {short[0]}, have too few cells; "
            "the absent ones are gaps."
        )
    cells = [(row.cells + [""] * len(names))[: len(names)] for row in rows]
    return pd.DataFrame(cells, [row.line for row in rows], names, dtype=object)


def _without_padding(
    rows: list[Row], one_column: bool, request: Request, account: list[str]
) -> list[Row]:
    """Drop the blank rows that are not steps. Between data, a blank row is a step with a gap."""
    end = len(rows)
    while end and _is_blank(rows[end - 1]):
        end -= 1
    if end < len(rows):
        account.append(
            f"{len(rows) - end} empty rows at the end were left out; they affect no estimate."
        )
    rows = rows[:end]
    blank = [row for row in rows if _is_blank(row)]
    if request.time or not blank:
        return [row for row in rows if not _is_blank(row)]
    if len(rows) > 20 and all(map(_is_blank, rows[::2])):
        raise ValueError(
            "Every second line is blank, which could be gaps or double "
            "spacing. Remove those lines, "
            "or write NA for the gaps."
        )
    if one_column:
        return rows
    # In a table, a step with nothing observed still has its separators.
    if bare := [row for row in blank if len(row.cells) <= 1]:
        account.append(
            f"{len(bare)} blank lines, from line {bare[0].line}, hold no cells and are not steps."
        )
    if cleared := [row for row in blank if len(row.cells) > 1]:
        account.append(
            f"{len(cleared)} rows of empty cells, from line {cleared[0].line}, are gaps."
        )
    return [row for row in rows if not _is_blank(row) or len(row.cells) > 1]


def _chosen(body: pd.DataFrame, request: Request) -> list[int]:
    names = list(body.columns)
    wanted = [
        part
        for name in request.columns
        for part in ([name] if _key(name) in map(_key, names) else name.split(","))
    ]
    if wanted:
        return [_find(name, names) for name in wanted]
    others = [
        _find(name, names) for name in (request.group, request.time, request.exposure) if name
    ]
    left = [i for i, name in enumerate(names) if name and i not in others]
    if len(left) != 1:
        raise ValueError(f"Choose the data with --column. The file has {names[:30]}.")
    return left


def _on_grid(
    table: pd.DataFrame, times: pd.Series, sequence: Any, account: list[str]
) -> tuple[pd.DataFrame, Any]:
    grid = regular_grid(times, sequence, str(times.name))
    steps = grid.steps + sequence  # each sequence starts a step after the last one ends
    filled = table.set_axis(steps).reindex(range(steps[-1] + 1))
    account.append(
        f"Steps of {times.name!r} are {grid.spacing} apart; "
        f"{len(filled) - len(table):,} absent rows became gaps."
    )
    known = times.to_numpy()
    if known.dtype.kind == "M":
        seconds = np.interp(filled.index, steps, (known - known[0]) / np.timedelta64(1, "s"))
        index = pd.Index(known[0] + pd.to_timedelta(seconds, unit="s"), name=times.name)
    else:
        index = pd.Index(np.interp(filled.index, steps, known), name=times.name)
    return filled.set_axis(index), sequence[np.searchsorted(steps, filled.index, side="right") - 1]


def read_table(raw: bytes, request: Request) -> Reading:
    sheet = read_cells(raw, request.encoding, request.separator, request.sheet)
    account = list(sheet.remarks)
    body = _body(sheet, request, account)
    names, chosen = list(body.columns), _chosen(body, request)
    context = pd.Series(
        [cell for cell in body.head(2000).to_numpy().ravel() if isinstance(cell, str)], dtype=object
    )
    separator = None if sheet.separator == NO_SEPARATOR else sheet.separator
    codes = {float(text) for text in request.na if re.fullmatch(r"[-+]?\d+\.?\d*", text)}

    def cells(position: int) -> pd.Series:
        return (
            body.iloc[:, position]
            .map(lambda cell: "" if str(cell) in request.na else cell)
            .astype(object)
        )

    def numbers(position: int) -> pd.Series:
        read = values.numbers(cells(position), names[position], request.decimal, separator, context)
        return read.mask(read.isin(codes))

    def complete(name: str, blanks: Any = ()) -> pd.Series:
        column = body.iloc[:, _find(name, names)]
        if (empty := column.isin(["", *blanks])).any():
            raise ValueError(
                f"Line {empty.idxmax()} has nothing in column {name!r}. Fill "
                "it in, or remove the row."
            )
        return column

    kinds = (
        request.categorical * len(chosen) if len(request.categorical) == 1 else request.categorical
    )
    if len(kinds) != len(chosen):
        raise ValueError(
            f"There are {len(kinds)} emissions for {len(chosen)} columns. "
            "Give one, or one for each."
        )
    table = pd.DataFrame(
        {
            names[i]: values.labels(cells(i)) if kind else numbers(i)
            for i, kind in zip(chosen, kinds, strict=True)
        }
    )
    for name, column in table.items():
        if (
            column.dtype.kind == "f"
            and (
                odd := column[column.isin(_SENTINELS) & column.isin([column.min(), column.max()])]
            ).size
        ):
            account.append(
                f"Column {name!r} holds {odd.iloc[0]:g}, taken as a value. If it marks a gap, "
                f"set --na={odd.iloc[0]:g}."
            )
    columns = list(table.columns)
    if request.exposure:
        table[None] = numbers(_find(request.exposure, names))
    sequence = (
        pd.factorize(complete(request.group).map(str))[0]
        if request.group
        else np.zeros(len(body), int)
    )
    order = np.argsort(sequence, kind="stable")
    table, sequence = table.iloc[order].rename_axis("line"), sequence[order]
    if request.time:
        gaps = [*request.na, *filter(values.is_missing, body.iloc[:, _find(request.time, names)])]
        when, position = complete(request.time, gaps), _find(request.time, names)
        counted = not request.time_format and when.map(values.is_number).mean() > 0.5
        times = (
            numbers(position)
            if counted
            else values.times(when, names[position], request.time_format)
        )
        table, sequence = _on_grid(
            table, times.iloc[order].rename(names[position]), sequence, account
        )
    exposure = table[None] if request.exposure else None
    data = Observations(
        table[columns] if len(columns) > 1 else table[columns[0]], sequence, exposure
    )
    return Reading(
        data, [f"Read {len(body):,} rows of {', '.join(columns)}: {data.describe()}.", *account]
    )
