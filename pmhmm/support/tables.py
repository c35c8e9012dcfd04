"""Tables that print their notes, and go into a paper as LaTeX or Markdown."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

from pmhmm.support.display import Block, as_html, as_text, number, printable

# These share the decimals of their row's standard error or interval.
_ON_ONE_SCALE = ("estimate", "se", "lower", "upper", "observed")
_SMALLEST_P = 0.001


def _decimals(row: pd.Series) -> int | None:
    """Enough for two digits of the standard error."""
    error = row.get("se", np.nan)
    if "lower" in row and "upper" in row and "se" not in row:
        error = (row["upper"] - row["lower"]) / 4
    if not (isinstance(error, float) and 1e-7 < error < 1e7):
        return None
    return max(1 - math.floor(math.log10(error)), 0)


def _cell(name: object, value: object, decimals: int | None) -> str:
    if value is None or value is pd.NA:
        return "-"
    if not isinstance(value, float):
        return printable(value)
    if np.isfinite(value) and (name == "p" or str(name).endswith("_p")):
        return f"<{_SMALLEST_P}" if value < _SMALLEST_P else f"{value:.3f}"
    if abs(value) < 1e9 and decimals is not None and name in _ON_ONE_SCALE:
        return f"{round(value, decimals) + 0.0:.{decimals}f}"
    return number(value)


def _as_words(table: pd.DataFrame) -> tuple[list[str], list[list[str]], list[str]]:
    """The header, the rows and each column's alignment. An index that only counts is left out."""
    flat = pd.DataFrame(table)
    if not (flat.index.name is None and flat.index.dtype.kind in "iu"):
        flat = flat.rename_axis([name or "" for name in flat.index.names])
        flat = flat.reset_index(allow_duplicates=True)
    rows = []
    for _, row in flat.astype(object).iterrows():
        decimals = _decimals(row)
        rows.append([_cell(name, value, decimals) for name, value in row.items()])
    alignments = ["right" if dtype.kind in "iuf" else "left" for dtype in flat.dtypes]
    return [printable(name) for name in flat.columns], rows, alignments


def _in_markdown(text: str) -> str:
    return re.sub(r"([\\|*`<>&$~]|(?<!\w)_|_(?!\w)|(?<=\])\()", r"\\\1", text)


class NotedFrame(pd.DataFrame):
    """A DataFrame that prints the notes in its `attrs` beneath itself."""

    @property
    def _constructor(self) -> type["NotedFrame"]:
        return NotedFrame

    def __repr__(self) -> str:
        whole = self.to_string(max_rows=200)
        return f"{whole}\n\n{as_text(list(self.attrs.get('notes', ())))}".rstrip()

    def _repr_html_(self) -> str:
        return self.to_html(max_rows=200) + as_html(list(self.attrs.get("notes", ())))

    def to_latex(self, *args: Any, **kwargs: Any) -> str | None:
        """For booktabs, and rounded by the standard errors. With arguments, as in pandas."""
        if args or kwargs:
            return super().to_latex(*args, **kwargs)
        header, rows, alignments = _as_words(self)
        # After a line break, LaTeX would read a cell that begins with a bracket as a length.
        text = tabulate(rows, header, "latex_booktabs", disable_numparse=True, colalign=alignments)
        return re.sub(r"(?m)^( *)([\[*])", r"\1{}\2", text)

    def to_markdown(self, *args: Any, **kwargs: Any) -> str | None:
        """Rounded by the standard errors. With arguments, as in pandas."""
        if args or kwargs:
            return super().to_markdown(*args, **kwargs)
        header, rows, alignments = _as_words(self)
        header, *rows = ([_in_markdown(cell) for cell in row] for row in [header, *rows])
        return tabulate(rows, header, "pipe", disable_numparse=True, colalign=alignments)


def noted(table: pd.DataFrame, notes: list[Block]) -> pd.DataFrame:
    frame = NotedFrame(table)
    frame.attrs["notes"] = notes
    return frame
