"""From a column of cells to numbers or labels. What is ambiguous is refused."""

import datetime
import re
import unicodedata
from typing import Any

import pandas as pd

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "none", "nil", "missing",
     "<na>", "#n/a", "#na", "nat", "\\n", ".", "..", "-", "--", "?", "\u2013", "\u2014"]
)  # fmt: skip
# What programs write for a gap.
_NEVER_LABELS = ("", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "#N/A", "NULL", "null", "\\N")
_TRUTH = {"true": 1.0, "false": 0.0}
_EXPONENT = r"(?:[eE][-+]?\d+)?"


def _style(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII)


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}


def tidy(cell: Any) -> Any:
    """Text without padding, and with the plain forms of accents, the minus sign and spaces."""
    if not isinstance(cell, str):
        return cell
    cell = unicodedata.normalize("NFC", cell)
    return " ".join(cell.replace("\u200b", "").replace("\ufeff", "").split()).replace("\u2212", "-")


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(style.fullmatch(cell) for style in _STYLES.values())
    return isinstance(cell, int | float)


def is_truth(cell: Any) -> bool:
    return str(cell).casefold() in _TRUTH


def is_value(cell: Any) -> bool:
    """Whether a cell looks like data rather than a name."""
    dated = isinstance(cell, str) and re.match(r"\d{1,4}[-/.:]\d{1,2}", cell)
    return bool(is_number(cell) or dated or isinstance(cell, datetime.date | datetime.time))


def _mark(
    texts: pd.Series, name: str, separator: str | None, context: pd.Series, account: list[str]
) -> str:
    """The decimal mark that all the column's numbers, or else all the file's, agree with."""
    for cells in texts, context:
        fits = {mark: cells.str.fullmatch(style) for mark, style in _STYLES.items()}
        only = {mark: cells[fits[mark] & ~fits[other]] for mark, other in (".,", ",.")}
        if cells is texts and len(only["."]) and len(only[","]):
            raise ValueError(
                f"Column {name!r} mixes decimal marks: {only['.'].iloc[0]!r} on "
                f"line {only['.'].index[0]} "
                f"and {only[','].iloc[0]!r} on line {only[','].index[0]}. Use one."
            )
        if bool(len(only["."])) != bool(len(only[","])):
            return "." if len(only["."]) else ","
    marked = texts[texts.str.contains("[.,]")]
    # Points in a file that does not use semicolons are decimal points, as in 1.234.
    if not len(marked) or (separator != ";" and not marked.str.contains(",").any()):
        return "."
    # Spreadsheets write semicolons where the comma is the decimal mark.
    if separator == ";" and not marked.str.contains(".", regex=False).any():
        account.append(
            f"In column {name!r}, the comma of {marked.iloc[0]!r} was read as a decimal mark, as "
            "semicolons imply. If it separates thousands, set --decimal ."
        )
        return ","
    raise ValueError(
        f"In column {name!r}, {marked.iloc[0]!r} on line {marked.index[0]} "
        "could have a decimal mark "
        "or a thousands separator. Set --decimal to . or ,"
    )


def numbers(
    cells: pd.Series,
    name: str,
    mark: str | None,
    separator: str | None,
    context: pd.Series,
    account: list[str],
    as_labels: str,
) -> pd.Series:
    """`cells` is indexed by line. `context` holds the file's other text cells.

    `as_labels` is the advice for a column that is meant to hold words.
    """
    present = cells[~cells.map(is_missing).astype(bool)]
    is_text = present.map(lambda cell: isinstance(cell, str)).astype(bool)
    texts = present[is_text].astype(object)
    if len(texts) and texts.str.casefold().isin(_TRUTH).all():
        present = present.map(
            lambda cell: _TRUTH[cell.casefold()] if isinstance(cell, str) else cell
        )
        is_text, texts = is_text & False, texts.iloc[:0]
    odd = present[~present.map(is_number).astype(bool)]
    if not len(odd) and len(texts):
        mark = mark or _mark(texts, name, separator, context, account)
        odd = texts[~texts.str.fullmatch(_STYLES[mark])]
    if len(odd):
        raise ValueError(
            f"Line {odd.index[0]} of column {name!r} holds {odd.iloc[0]!r}, which is not a number. "
            f"Correct it, name it with --na if it marks a gap, or {as_labels}."
        )
    plain = texts.str.replace("[ '.]" if mark == "," else "[ ',]", "", regex=True).str.replace(
        ",", "."
    )
    return pd.concat([present[~is_text].astype(float), plain.astype(float)]).reindex(cells.index)


def gaps_among_labels(cells: pd.Series) -> pd.Series:
    """Words such as None and nil can be answers, so among other words they are labels."""
    gaps = cells.map(is_missing).astype(bool)
    if cells[~gaps].map(is_number).all():
        return gaps
    return cells.isin(_NEVER_LABELS)


def labels(cells: pd.Series, gaps: pd.Series) -> pd.Series:
    """Category labels: whole numbers if all are, and otherwise text."""
    present = cells[~gaps].map(str)
    if present.str.fullmatch(r"[-+]?\d+([.,]0{1,2})?").all():
        return present.str.replace(",", ".").astype(float).reindex(cells.index)
    return present.astype(object).reindex(cells.index)
