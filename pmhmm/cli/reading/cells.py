"""From the bytes of a CSV, TSV or Excel file to rows of cells. Blank rows are kept."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from typing import Any, NamedTuple

import charset_normalizer

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# In order of preference: a comma is the likeliest to be part of a number or a name.
_SEPARATORS = "\t;|,"
NO_SEPARATOR = "\x1f"
DECIMAL_COMMA = re.compile(r"[-+\u2212]?[\d. \u00a0\u202f']*,\d+([eE][-+]?\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[Any]


class Sheet(NamedTuple):
    """`separator` is None for a workbook. `remarks` say what had to be guessed."""

    rows: list[Row]
    separator: str | None
    remarks: list[str]


def _decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:4096]:  # UTF-16 without a mark: digits leave zero bytes
        even, odd = raw[:4096:2].count(0), raw[1:4096:2].count(0)
        if max(even, odd) < min(len(raw), 4096) / 4 or min(even, odd) > max(even, odd) / 4:
            raise ValueError("This is not a text file. Give a CSV, TSV, .xlsx or Parquet file.")
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8"), []
    except LookupError:
        raise ValueError(
            f"There is no encoding {encoding!r}. Try utf-8, cp1252 or utf-16."
        ) from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"The file is not valid {encoding} at byte {error.start}. Set --encoding."
            ) from None
    # Digits are the same in every code page, so a wrong guess can only garble names and labels.
    words = b"\n".join(dict.fromkeys(re.findall(rb"[^\r\n]*[\x80-\xff][^\r\n]*", raw)))
    matches = [match.encoding for match in charset_normalizer.from_bytes(words)]
    western = len(re.findall(rb"[\x80-\xff]{3}", words)) == 0 or not matches
    guess = "cp1252" if western else next((m for m in matches if not m.startswith("utf")), "cp1252")
    remark = f"The file is not UTF-8, and was read as {guess}. If names look wrong, set --encoding."
    return raw.decode(guess, errors="backslashreplace"), [remark]


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        return [Row(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be split into cells ({error}). Check its quotes."
        ) from None


def _separator(text: str) -> str:
    """The one that cuts most lines into the same number of cells."""
    lines = [line for line in text[:200_000].splitlines()[:2000] if line.strip()]
    for separator in _SEPARATORS:
        widths = Counter(len(next(csv.reader([line], delimiter=separator))) for line in lines)
        if sum(count for width, count in widths.items() if width > 1) > len(lines) / 2:
            if separator != ",":
                return separator
            # One column of numbers with decimal commas has a header without a comma.
            names = [line for line in lines if not re.fullmatch(r"[-+\u2212\d.,eE\s]*", line)]
            bare = len(names) < len(lines) and not any("," in line for line in names)
            if not (
                bare
                and max(widths) == 2
                and all(DECIMAL_COMMA.fullmatch(x.strip()) for x in lines if "," in x)
            ):
                return separator
            if not names and widths[1] == 0:
                raise ValueError(
                    "Lines such as 1,5 could be two columns or one with "
                    "decimal commas. Add a header "
                    "line, or set --separator."
                )
    return NO_SEPARATOR


def _workbook(raw: bytes, sheet: str | None) -> Sheet:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            book, formulas = (
                openpyxl.load_workbook(io.BytesIO(raw), data_only=flag) for flag in (True, False)
            )
    except Exception as error:
        raise ValueError(
            f"This is not a readable .xlsx workbook ({error}). Save it again, or as CSV."
        ) from None
    used = [
        page.title
        for page in book.worksheets
        if any(c is not None for row in page.values for c in row)
    ]
    if (sheet is None and len(used) != 1) or (sheet is not None and sheet not in used):
        raise ValueError(f"Choose a sheet with --sheet. Those with data are {used}.")
    name, rows = sheet or used[0], []
    for line, (cells, written) in enumerate(
        zip(book[name].values, formulas[name].values, strict=True), 1
    ):
        # A formula with no stored result is kept as text, so that it is not taken for a gap.
        rows.append(
            Row(
                line,
                [
                    ("" if w is None else w) if c is None else c
                    for c, w in zip(cells, written, strict=True)
                ],
            )
        )
    return Sheet(rows, None, [])


def read_cells(raw: bytes, encoding: str | None, separator: str | None, sheet: str | None) -> Sheet:
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old .xls or a protected workbook. Save it as .xlsx or CSV.")
    text, remarks = _decode(raw, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if hint := re.match(r'"?sep=(.)"?\r?\n', text):  # Excel's own way to name the separator
        separator, text = separator or hint[1], "#" + text
    separator = "\t" if separator in ("tab", r"\t") else separator or _separator(text)
    if len(separator) != 1:
        raise ValueError(f"--separator must be one character or 'tab', not {separator!r}.")
    return Sheet(_split(text, separator), separator, remarks)
