"""Finding the header and the rows of data among a sheet's titles, comments and blank lines."""

import re
import unicodedata
from collections import Counter
from typing import Any

import pandas as pd

from pmhmm.cli.reading import values
from pmhmm.cli.reading.cells import Row, Sheet

_SUMMARY_ROW = re.compile(
    r"(grand |sub)?(totals?|sum|summe|mean|average|gesamt)\b:?", re.IGNORECASE
)
_FAULTY = re.compile(r"(^|[\s<>~])\d|^#|^[-+]?inf", re.IGNORECASE)


def name_key(name: Any) -> str:
    """A name without its case, spacing or form of accents."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _is_blank(row: Row) -> bool:
    return all(cell == "" for cell in row.cells)


def _is_comment(row: Row) -> bool:
    first = str(row.cells[0]) if row.cells else ""
    return bool(re.match(r"#(\s|$|[a-z#])", first)) and not values.is_missing(first)


def _header(rows: list[Row], wanted: list[str]) -> int | None:
    """The position of the row of names, below any title, or None if there is none."""
    top = list(enumerate(rows[:200]))
    first_data = next((i for i, row in top if any(map(values.is_value, row.cells))), len(top))
    named = [
        i for i, row in top if wanted and {*map(name_key, wanted)} <= {*map(name_key, row.cells)}
    ]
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


def body_of(sheet: Sheet, wanted: list[str], timed: bool, account: list[str]) -> pd.DataFrame:
    """The cells below the header that has the `wanted` names, indexed by line."""
    rows = [Row(row.line, [values.tidy(cell) for cell in row.cells]) for row in sheet.rows]
    if all(map(_is_blank, rows)):
        raise ValueError("The file is empty.")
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
    if comments := [row.line for row in rows if _is_comment(row)]:
        account.append(f"{len(comments)} lines, from line {comments[0]}, were skipped as comments.")
        rows = [row for row in rows if not _is_comment(row)]
    rows = _without_padding(rows, len([name for name in names if name]) == 1, timed, account)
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
    rows: list[Row], one_column: bool, timed: bool, account: list[str]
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
    if timed or not blank:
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
