"""From the bytes of a file to a table of its cells."""

import csv
import datetime
import gzip
import io
import re
import unicodedata
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from importlib.util import find_spec
from typing import Any, NamedTuple

import chardet
import clevercsv
import narwhals.stable.v2 as nw
import pandas as pd

from pmhmm.data.inputs import STEP_NUMBER
from pmhmm.data.times import is_date

# What to take from a file.


class Covariate(NamedTuple):
    """Its `kind` is "numbers", "labels" (whole numbers or text) or "text"; else the cells say."""

    name: str
    kind: str | None = None


@dataclass(frozen=True)
class Request:
    """The command's options, and whether the chain takes `uneven` times as they are.

    With `as_text`, labels stay text even if all look like numbers. The file may lack
    the column of a field that is named in `optional`. A file `of_future` steps has no values.
    """

    columns: tuple[str, ...] = ()
    categorical: tuple[bool, ...] = (False,)
    group: str | None = None
    time: str | None = None
    no_time: bool = False
    exposure: str | None = None
    known_states: str | None = None
    n_states: int = 0
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    time_format: str | None = None
    na: tuple[str, ...] = ()
    only_na: bool = False
    exact_labels: bool = False
    fill_covariates: bool = False
    uneven: bool = False
    track: tuple[str, ...] = ()
    lonlat: bool = False
    covariates: tuple[Covariate, ...] = ()
    as_text: bool = False
    optional: tuple[str, ...] = ()
    of_future: bool = False

    @property
    def others(self) -> list[str]:
        """The columns that are read but not modelled."""
        named = [
            self.group,
            self.time,
            self.exposure,
            self.known_states,
            *(covariate.name for covariate in self.covariates),
        ]
        return [name for name in named if name]

    @property
    def required(self) -> list[str]:
        """The names that the header must have."""
        dispensable = {STEP_NUMBER, *(getattr(self, field) for field in self.optional)}
        return [
            name for name in (*self.columns, *self.track, *self.others) if name not in dispensable
        ]


# From the bytes of a file to a table of its cells, below the header and indexed by line.

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "none", "nil", "missing",
     "<na>", "#n/a", "#na", "nat", "\\n", ".", "..", "-", "--", "?", "\u2013", "\u2014"]
)  # fmt: skip
# Western code pages cannot be told apart by a few names, so only the commonest is among these.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SEPARATORS = "\t;|, "
_UNSPLIT = "\x1f"
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|gesamt)\b:?", re.IGNORECASE)
UNWORKED = "a formula without its value"
_TOP = 200  # the rows among which the header lies


class Row(NamedTuple):
    line: int
    cells: list[Any]

    @property
    def n_filled(self) -> int:
        return sum(cell != "" for cell in self.cells)

    @property
    def has_value(self) -> bool:
        return any(is_number(cell) or is_date(cell) for cell in self.cells)


class Cells(NamedTuple):
    """A cell is text, or a number where the file has types. `separator` is None in such a file."""

    table: pd.DataFrame
    separator: str | None
    account: list[str]


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING


def is_number(cell: object) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell) and not is_date(cell))


def name_key(name: object) -> str:
    """A name without its case, spacing or form of accents."""
    return re.sub(r"^#|[\s_-]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _cell(value: object) -> object:
    if isinstance(value, str):
        return " ".join(unicodedata.normalize("NFC", value).strip("\ufeff\u200b\x1a").split())
    if value is None or value != value:
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, int | float | Decimal) and not isinstance(value, bool):
        return float(value) if isinstance(value, Decimal) else value
    return str(value)


def _of_parquet(raw: bytes) -> list[Row]:
    if find_spec("pyarrow"):
        from pyarrow.parquet import read_table as read
    elif find_spec("polars"):
        from polars import read_parquet as read
    else:
        raise ValueError("A Parquet file needs pyarrow or polars. Run: pip install pyarrow")
    try:
        table = nw.from_native(read(io.BytesIO(raw)))
    except Exception as error:  # each library has its own
        raise ValueError(f"This is not a readable Parquet file ({error}). Save it again.") from None
    return [
        Row(i, [*map(_cell, cells)]) for i, cells in enumerate([table.columns, *table.rows()], 1)
    ]


def _of_workbook(raw: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles
            book, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), data_only=b) for b in (True, False)
            )
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(
            f"This is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    used = [
        worksheet.title
        for worksheet in book.worksheets
        if any(c is not None for r in worksheet.values for c in r)
    ]
    if (sheet is None and len(used) != 1) or (sheet is not None and sheet not in used):
        raise ValueError(f"Choose a sheet with --sheet. Those with data are {used}.")
    name, rows = sheet or used[0], []
    for line, (cells, written) in enumerate(
        zip(book[name].rows, formulas[name].values, strict=True), 1
    ):
        # A formula that was never worked out is no gap, and so keeps its mark.
        values = (
            UNWORKED if c.value is None and w is not None and c.data_type == "n" else c.value
            for c, w in zip(cells, written, strict=True)
        )
        rows.append(Row(line, [*map(_cell, values)]))
    return rows


def _text(raw: bytes, encoding: str | None, account: list[str]) -> str:
    found = (
        encoding
        or chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)["encoding"]
    )
    if found is None:
        raise ValueError(
            "This is not a text file. Give a CSV, TSV, .xlsx or Parquet file, or set --encoding."
        )
    if not encoding and not found.lower().startswith("utf") and not raw.isascii():
        account.append(f"The file was read as {found}. If names look wrong, set --encoding.")
    try:
        return raw.decode(found).replace("\0", "")  # fixed-width exports pad with it
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"Cannot read the file as {found} ({error}). Set --encoding.") from None


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(
        io.StringIO(text, None), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        return [Row(reader.line_num, [*map(_cell, cells)]) for cells in reader]
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be split into cells ({error}). Check its quotes."
        ) from None


def _separator(text: str, request: Request) -> str:
    if request.separator:
        given = {"tab": "\t", r"\t": "\t", "space": " "}.get(request.separator, request.separator)
        if len(given) != 1:
            raise ValueError(f"--separator must be one character, tab or space, not {given!r}.")
        return given
    response = "\n".join(text[:100_000].splitlines()[:_TOP])
    possible = [separator for separator in _SEPARATORS if separator != request.decimal]
    dialect = clevercsv.Detector().detect(response, delimiters=possible)
    return (dialect and dialect.delimiter) or _UNSPLIT


def _header(rows: list[Row], request: Request) -> int | None:
    """The place of the row of names, below any title, or None if there is none."""
    top = rows[:_TOP]
    wanted = {*map(name_key, request.required)}
    named = [i for i, row in enumerate(top) if wanted and wanted <= {*map(name_key, row.cells)}]
    if named:  # a title may repeat a name
        return max(named, key=lambda i: top[i].n_filled)
    first_data = next((i for i, row in enumerate(top) if row.has_value), len(top))
    above = [i for i in range(first_data) if not all(map(is_missing, top[i].cells))]
    most = max((top[i].n_filled for i in above), default=0)
    if not (fullest := [i for i in above if top[i].n_filled == most]):
        return None
    if not any(request.categorical):
        # A faulty first value, such as "about 3", must not pass for a name below a title.
        plain = [
            i for i in fullest if not re.search(r"(^|[\s<>~])\d|^#|^[-+]?inf", str(top[i].cells[0]))
        ]
        return plain[-1] if plain and first_data < len(top) else fullest[0]
    numbers_follow = first_data < len(top) and all(
        r.has_value for r in top[first_data:] if r.n_filled
    )
    if most == 1 and len(fullest) > 1 and (numbers_follow or fullest[1] > fullest[0] + 1):
        raise ValueError(
            f"Line {top[fullest[0]].line} could be a title or the name of the column of labels. "
            "Name the column with --column."
        )
    return fullest[0]


def _is_comment(row: Row, width: int) -> bool:
    first = str(row.cells[0]) if row.cells else ""
    if not first.startswith("#") or is_missing(first):
        return False
    return len(row.cells) != width or (
        first[:2].strip() == "#" and not Row(0, row.cells[1:]).has_value
    )


def _without_padding(rows: list[Row], width: int, account: list[str]) -> list[Row]:
    """Drop the blank lines that are not steps. A row of empty cells between data is a gap."""
    while rows and not rows[-1].n_filled:
        rows.pop()
    if len(rows) > 20 and not any(row.n_filled for row in rows[::2]):
        if width > 1:
            return rows[1::2]
        raise ValueError(
            "Every second line is blank, which could be gaps or double spacing. Remove those "
            "lines, or write NA for the gaps."
        )
    steps = [row for row in rows if width == 1 or row.n_filled or len(row.cells) > 1]
    if len(steps) < len(rows):
        account.append(f"{len(rows) - len(steps)} blank lines hold no cells, and are not steps.")
    return steps


def _check_rows(rows: list[Row], names: list[str], request: Request) -> None:
    if not rows:
        raise ValueError("The file has a header but no rows of data.")
    for row in rows:
        if any(cell != "" for cell in row.cells[len(names) :]):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells, but the header has {len(names)}. "
                "Quote values that hold the separator, or set --separator."
            )
        if len(names) > 1 and row.cells == names:
            raise ValueError(
                f"Line {row.line} repeats the header. Remove it; mark sequences with --group."
            )
    first = rows[0]
    last = rows[-1]
    others = [row for row in rows[1:_TOP] if row.n_filled]
    word = str(last.cells[0])
    is_summary = len(names) > 1 and _SUMMARY.fullmatch(word)
    if is_summary and not any(row.cells[:1] == [word] for row in rows[:-1]):
        raise ValueError(f"Line {last.line} is a summary ({word!r}), not a step. Remove it.")
    if first.has_value or not others or (len(names) == 1 and any(request.categorical)):
        return
    for place, (name, cell) in enumerate(zip(names, first.cells, strict=False)):
        below = [row.cells[place] for row in others if place < len(row.cells)]
        below = [cell for cell in below if not is_missing(cell)]
        if below and not (is_missing(cell) or cell in request.na) and all(map(is_number, below)):
            raise ValueError(
                f"Line {first.line} of column {name!r} holds {cell!r} above numbers. If that line "
                "is a row of units or a second header, remove it. Otherwise correct the cell."
            )


def _table(rows: list[Row], at: int | None, request: Request, account: list[str]) -> pd.DataFrame:
    if at is None:
        names = [str(i + 1) for i in range(max(len(row.cells) for row in rows))]
        account.append("No header was found, so the columns are named 1, 2, ...")
    else:
        cells = rows[at].cells
        names = [
            str(cell)
            for cell in (
                cells[1:] if cells[0] == "#" and len(cells) > len(rows[-1].cells) else cells
            )
        ]
        if any(row.n_filled for row in rows[:at]):
            account.append(f"The header is on line {rows[at].line}; those above it were skipped.")
        rows = rows[at + 1 :]
    if comments := [row.line for row in rows if _is_comment(row, len(names))]:
        account.append(f"{len(comments)} lines, from line {comments[0]}, were skipped as comments.")
        rows = [row for row in rows if not _is_comment(row, len(names))]
    width = sum(map(bool, names))
    rows = _without_padding(rows, width, account)
    _check_rows(rows, names, request)
    if short := [row.line for row in rows if row.n_filled and len(row.cells) < width]:
        account.append(f"{len(short)} lines, from line {short[0]}, lack cells, which are gaps.")
    padded = [(row.cells + [""] * len(names))[: len(names)] for row in rows]
    return pd.DataFrame(padded, pd.Index([row.line for row in rows], name="line"), names, object)


def read_cells(raw: bytes, request: Request) -> Cells:
    """The kind of file is told by its first bytes."""
    account: list[str] = []
    separator = None
    text = ""
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"This gzip file is damaged ({error}). Get it again.") from None
    if raw.startswith(b"PAR1") and raw.endswith(b"PAR1"):
        rows = _of_parquet(raw)
    elif raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows = _of_workbook(raw, request.sheet)
    else:
        text = _text(raw, request.encoding, account)
        rows = _split(text, separator := _separator(text, request))
    if not (widths := Counter(len(row.cells) for row in rows[:_TOP] if row.n_filled)):
        raise ValueError("The file is empty.")
    at = _header(rows, request)
    # Where the header names one column, a comma or a space is part of a value.
    one_name = at is not None and len(rows[at].cells) == 1
    one_word = separator == " " and widths.most_common(1)[0][0] == 1
    if separator and not request.separator and (one_name or one_word):
        rows = _split(text, separator := _UNSPLIT)
        at = _header(rows, request)
    return Cells(_table(rows, at, request, account), separator, account)
