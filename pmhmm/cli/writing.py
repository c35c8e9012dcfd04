"""A CSV file in which the user's text stays text."""

import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from pmhmm.support.display import printable

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that begins like a formula. An apostrophe stops that."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" * runs + text


def write_csv(theirs: pd.DataFrame, ours: pd.DataFrame, path: Path | None) -> None:
    """Where names clash, `ours` keep theirs, so that a program can rely on them."""
    taken, names = set(ours.columns), []
    for name in map(str, theirs.columns):
        while name in taken:
            name += "_data"
        taken.add(name)
        names.append(name)
    table = pd.concat([theirs.set_axis(names, axis=1), ours], axis=1)
    for name, column in table.items():
        if column.dtype.kind == "O":
            table[name] = column.astype(object).map(_as_text)
    text = table.rename(columns=_as_text).to_csv(
        index=False, float_format="%.15g", lineterminator="\n"
    )
    if path:
        path.write_text(text, encoding="utf-8")
        return
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    print(text, end="", flush=True)
