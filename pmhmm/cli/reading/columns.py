"""Single columns of a table, as numbers, labels, names of sequences or times."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.cli.reading import parquet, timeline, values
from pmhmm.cli.reading.cells import NO_SEPARATOR, read_cells
from pmhmm.cli.reading.layout import body_of, name_key
from pmhmm.cli.reading.request import Covariate, Request
from pmhmm.data.calendars import Calendar
from pmhmm.data.covariates import STEP_NUMBER, label
from pmhmm.data.notes import stray_sequences
from pmhmm.support.display import joined, listing
from pmhmm.support.types import Array

_SENTINELS = (-99, -999, -9999, -99.9, -999.9, 999, 9999)
_MOST_NAMED = 8


def _find(name: str, names: list[str]) -> int:
    found = [i for i, own in enumerate(names) if own == name] or [
        i for i, own in enumerate(names) if name_key(own) == name_key(name)
    ]
    if not found:
        raise ValueError(f"There is no column {name!r}. The file has {names[:30]}.")
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}. Rename all but one.")
    return found[0]


class Columns:
    """Reads single columns of the body, and adds to the account whatever it had to assume."""

    def __init__(self, raw: bytes, request: Request) -> None:
        self.account: list[str] = []
        self.separator = None
        if parquet.is_parquet(raw):
            self.body = parquet.body_of(raw)
        else:
            sheet = read_cells(raw, request.encoding, request.separator, request.sheet)
            self.account += sheet.remarks
            self.separator = None if sheet.separator == NO_SEPARATOR else sheet.separator
            dispensable = {STEP_NUMBER, *(getattr(request, field) for field in request.optional)}
            wanted = [
                name for name in (*request.columns, *request.others) if name not in dispensable
            ]
            self.body = body_of(sheet, wanted, bool(request.time), self.account)
        self.request = self._without_absent(request)
        texts = [cell for cell in self.body.head(2000).to_numpy().ravel() if isinstance(cell, str)]
        self.context = pd.Series(texts, dtype=object)

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.body.columns)

    def _without_absent(self, request: Request) -> Request:
        for field in request.optional:
            if (name := getattr(request, field)) and not self.has(name):
                taken = "one sequence" if field == "group" else "successive steps"
                self.account.append(
                    f"This file has no column {name!r}, so its rows are taken as {taken}. If "
                    f"another column serves, name it with --{field}."
                )
                absent: dict[str, Any] = {field: None}
                request = replace(request, **absent)
        own = (
            each for each in request.covariates if each.name != STEP_NUMBER or self.has(each.name)
        )
        return replace(request, covariates=tuple(own))

    def position(self, name: str) -> int:
        return _find(name, list(self.body.columns))

    def _cells(self, position: int) -> pd.Series:
        cells = self.body.iloc[:, position]
        return cells.mask(cells.map(str).isin(self.request.na), "").astype(object)

    def _marked(self, cells: pd.Series, gaps: pd.Series) -> pd.Series:
        """With --only-na, no word marks a gap unless the user names it."""
        return cells == "" if self.request.only_na else gaps

    def numbers(self, position: int, as_labels: str = "use --emission categorical") -> pd.Series:
        cells, request = self._cells(position), self.request
        usual = cells.map(values.is_missing).astype(bool)
        if (unnamed := usual & ~self._marked(cells, usual)).any():
            raise ValueError(
                f"Line {unnamed.idxmax()} of column {cells.name!r} holds "
                f"{cells[unnamed].iloc[0]!r}, which is not a number. Name it with --na."
            )
        read = values.numbers(
            cells,
            cells.name,
            request.decimal,
            self.separator,
            self.context,
            self.account,
            as_labels,
        )
        codes = {float(text) for text in request.na if re.fullmatch(r"[-+]?\d+\.?\d*", text)}
        return read.mask(read.isin(codes))

    def labels(self, position: int, as_text: bool = False) -> pd.Series:
        cells = self._cells(position)
        gaps = self._marked(cells, values.gaps_among_labels(cells))
        doubtful = cells.map(values.is_missing).astype(bool) & (cells != "")
        doubtful &= not self.request.only_na
        if taken := sorted(set(cells[doubtful & gaps])):
            self.account.append(
                f"In column {cells.name!r}, {taken} marked gaps. To keep them as labels, set "
                "--only-na."
            )
        if kept := sorted(set(cells[doubtful & ~gaps])):
            self.account.append(
                f"In column {cells.name!r}, {kept} were kept as labels. If one marks a gap, set "
                f"--na={kept[0]}."
            )
        return cells.map(label).astype(object).mask(gaps) if as_text else values.labels(cells, gaps)

    def modelled(self, position: int, categorical: bool) -> pd.Series:
        if not categorical:
            return self._checked(position, self.numbers(position))
        return self._checked(position, self.labels(position, self.request.as_text))

    def covariate(self, wanted: Covariate) -> pd.Series:
        position, kind = self.position(wanted.name), wanted.kind
        cells = self._cells(position)
        present = cells[~cells.map(values.is_missing).astype(bool)]
        if kind == "labels" and present.map(values.is_truth).all():
            kind = "numbers"  # however they are spelt
        if kind is None:  # a stray word among numbers is a fault, and no reason for categories
            numeric = present.map(lambda c: values.is_number(c) or values.is_truth(c)).astype(bool)
            kind = "numbers" if numeric.sum() >= len(present) / 2 else "text"
            if kind == "text" and present[~numeric].map(values.is_value).all():
                raise ValueError(
                    f"Column {cells.name!r} holds dates or times, such as {present.iloc[0]}. For a "
                    "formula, add a column of numbers, such as the hour or the day of the year."
                )
        if kind == "numbers":
            name = wanted.name if wanted.name.isidentifier() else f"`{wanted.name}`"
            cure = f"write C({name}) in the formula of a fit, for categories"
            return self._checked(position, self.numbers(position, cure))
        column = self.labels(position, as_text=kind == "text")
        # The rarest come first, for a mistyped name would be among them.
        counts = column.map(label, na_action="ignore").value_counts(ascending=True)
        each = [f"{name!r} ({count:,})" for name, count in counts.head(_MOST_NAMED).items()]
        each += [f"{len(counts) - len(each):,} more"] * (len(counts) > len(each))
        if each:
            self.account.append(f"The categories of {cells.name!r} are {joined(each)}.")
        return column.astype("category") if kind == "text" else column

    def _checked(self, position: int, column: pd.Series) -> pd.Series:
        if column.dtype.kind == "f":
            odd = column[column.isin(_SENTINELS) & column.isin([column.min(), column.max()])]
            if odd.size:
                self.account.append(
                    f"Column {self.body.columns[position]!r} holds {odd.iloc[0]:g}, taken as a "
                    f"value. If it marks a gap, set --na={odd.iloc[0]:g}."
                )
        return column

    def complete(self, name: str, blanks: Any = ()) -> pd.Series:
        column = self.body.iloc[:, self.position(name)]
        if (empty := column.isin(["", *blanks])).any():
            raise ValueError(
                f"Line {empty.idxmax()} has nothing in column {name!r}. Fill it in, or remove "
                "the row."
            )
        return column

    def sequences(self, name: str) -> tuple[Array, Array]:
        """The number of each row's sequence, and the names that the numbers stand for."""
        names = self.complete(name).map(label)
        sequence, labels = pd.factorize(names)
        if strays := labels[stray_sequences(np.bincount(sequence))].tolist():
            self.account.append(
                f"In column {name!r}, {listing(strays, 5)} name sequences of only one step or two, "
                f"among long ones. Check for a mistyped name on line {names.isin(strays).idxmax()}."
            )
        return sequence, labels.to_numpy(object)

    def times(self, name: str, order: Array, sequence: Array) -> tuple[pd.Series, list[Calendar]]:
        """The cells in this order of rows, and the ways to read them."""
        position, date_format = self.position(name), self.request.time_format
        blanks = [*self.request.na, *filter(values.is_missing, self.body.iloc[:, position])]
        cells = self.complete(name, blanks).iloc[order]
        if date_format or cells.map(values.is_number).mean() <= 0.5:
            return cells, timeline.of_text(cells, date_format)
        numbers = self.numbers(position).to_numpy()[order]
        # With no grid to go by, fewer digits than in 202401 could spell dates by chance.
        if self.request.uneven and numbers.min() < 1e5:
            return cells, [Calendar(numbers, numbers)]
        return cells, timeline.of_numbers(cells, numbers, sequence)
