"""A CSV file in which the user's text stays text."""

import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from pmhmm.support.display import printable
from pmhmm.support.files import write_file

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FORMULA = re.compile(r'(^|;)([\s"]*[=+@-])')


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that begins like a formula. An apostrophe stops that.

    One that splits lines at semicolons heeds no quotes that begin within a line.
    """
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return _FORMULA.sub(r"\1'\2", printable(cell))


def _field(cell: Any) -> str:
    if not isinstance(cell, str):
        return "" if pd.isna(cell) else str(cell).removesuffix(".0").removesuffix(" 00:00:00")
    text = _as_text(cell)
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"]', text) else text


def write_csv(theirs: pd.DataFrame, ours: pd.DataFrame, path: Path | None) -> None:
    """Where names clash, `ours` keep theirs, so that a program can rely on them."""
    taken, names = set(ours.columns), []
    for name in map(str, theirs.columns):
        while name in taken:
            name += "_data"
        taken.add(name)
        names.append(name)
    table = pd.concat([theirs.set_axis(names, axis=1), ours], axis=1)
    rows = [table.columns, *table.astype(object).itertuples(index=False)]
    text = "".join(",".join(map(_field, row)) + "\n" for row in rows)
    if path:
        write_file(path, text.encode())
        return
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    print(text, end="", flush=True)
