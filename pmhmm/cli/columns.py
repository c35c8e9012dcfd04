"""Single columns of a table, as numbers, labels, names of sequences or times."""

import re
import unicodedata
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.cli.cells import (
    UNWORKED,
    Covariate,
    Request,
    is_missing,
    is_number,
    name_key,
    read_cells,
)
from pmhmm.data.inputs import STEP_NUMBER, label
from pmhmm.data.times import (
    TIME_OF_DAY,
    as_times,
    is_date,
    is_named_as_time,
    parse_dates,
)
from pmhmm.support.display import counted, joined
from pmhmm.support.types import Array

# What programs write for a gap. Words such as None and nil can be answers.
_NEVER_LABELS = ("", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "#N/A", "NULL", "null", "\\N")
_TRUTH = {"true": "1", "false": "0"}
_MOST_NAMED = 8
_MOVEBANK = ("location-long", "location-lat")
_MOVEBANK_ANIMALS = ("individual-local-identifier", "tag-local-identifier")


def _with_mark(text: pd.Series, mark: str) -> pd.Series:
    """The numbers if this is the decimal mark, and NaN where a cell is then none."""
    other = "," if mark == "." else "."
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?")
    plain = text.mask(grouped, text.str.replace(f"[{other} ']", "", regex=True))
    plain = plain.mask(plain.str.contains(other, regex=False), "").str.replace(mark, ".")
    return plain.where(np.isfinite(pd.to_numeric(plain, errors="coerce"))).astype(float)


class Columns:
    """Reads single columns, and adds to the `account` whatever it had to assume."""

    def __init__(self, raw: bytes, request: Request) -> None:
        self.table, self.separator, self.account = read_cells(raw, request)
        request = self._with_track(request)
        for field in request.optional:
            if (name := getattr(request, field)) and not self.has(name):
                absent: dict[str, Any] = {field: None}
                request = replace(request, **absent)
        resolved = (
            covariate
            for covariate in request.covariates
            if covariate.name != STEP_NUMBER or self.has(covariate.name)
        )
        self.request = replace(request, covariates=tuple(resolved))
        if not (request.time or request.no_time):
            self.request = replace(self.request, time=self._column_of_times())
        if self.request.time:  # the times then say where the gaps are
            self.table = self.table[(self.table != "").any(axis=1)]

    def _with_track(self, request: Request) -> Request:
        """Its coordinates are the columns to read. An export of Movebank names them itself."""
        if request.track and request.columns:
            raise ValueError("A track gives the columns step and angle. Leave out --column.")
        if not (request.track or request.columns or request.of_future) and all(
            map(self.has, _MOVEBANK)
        ):
            animal = next(filter(self.has, _MOVEBANK_ANIMALS), None)
            request = replace(request, track=_MOVEBANK, lonlat=True, group=request.group or animal)
        if request.lonlat and not (request.track or request.of_future):
            raise ValueError("--lonlat needs the two coordinates. Name them with --track.")
        if request.track and not request.of_future:
            if request.uneven:
                raise ValueError(
                    "The steps of a track compare only over equal times. Use a chain in steps, and "
                    "thin the fixes to a regular grid."
                )
            self._drop_hidden()
            return replace(request, columns=tuple(request.track), categorical=(False,))
        return request

    def _drop_hidden(self) -> None:
        """Movebank marks its outliers as not visible."""
        if not (self.has("visible") and all(map(self.has, _MOVEBANK))):
            return
        hidden = self.table.iloc[:, self.position("visible")].str.lower() == "false"
        if hidden.any():
            self.table = self.table[~hidden]
            self.account.append(f"Left out {counted(int(hidden.sum()), 'row')} marked not visible.")

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.table.columns)

    def position(self, name: str) -> int:
        names = list(self.table.columns)
        found = [i for i, header in enumerate(names) if header == name]
        found = found or [i for i, header in enumerate(names) if name_key(header) == name_key(name)]
        if not found:
            raise ValueError(
                f"There is no column {name!r}. The file has {names[:30]}. If those look wrong, set "
                "--separator or --encoding."
            )
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {name!r}. Rename all but one.")
        return found[0]

    def _column_of_times(self) -> str | None:
        """The first of dates that change within a sequence, or a count with a name such as year."""
        request = self.request
        table = self.table[(self.table != "").any(axis=1)]
        taken = [
            self.position(name)
            for name in (*request.columns, request.group, request.exposure)
            if name
        ]
        left = [i for i in range(table.shape[1]) if i not in taken]
        sequence = (
            table.iloc[:, self.position(request.group)] if request.group else np.zeros(len(table))
        )
        if not request.columns and len(left) < 2 and not request.of_future:
            return None
        for place in left:
            cells = table.iloc[:, place]
            if is_date(cells.iloc[0]) and is_date(cells.iloc[-1]):
                changes = len(cells) == 1 or cells.groupby(sequence).nunique().max() > 1
                if changes or self._time_of_day() is not None:
                    return str(cells.name)
        for place in left:
            if not is_named_as_time(table.columns[place]):
                continue
            numbers = _with_mark(table.iloc[:, place].map(str), ".")
            steps = numbers.groupby(sequence).diff().dropna()
            if numbers.notna().all() and len(steps) and ((steps > 0).all() or (steps < 0).all()):
                return str(table.columns[place])
        return None

    def _time_of_day(self) -> pd.Series | None:
        each = (cells for _, cells in self.table.items())
        found = [column for column in each if re.fullmatch(TIME_OF_DAY, str(column.iloc[0]))]
        return found[0] if len(found) == 1 else None

    def _cells(self, position: int) -> pd.Series:
        cells = self.table.iloc[:, position]
        if (unworked := cells == UNWORKED).any():
            raise ValueError(
                f"Line {unworked.idxmax()} of column {cells.name!r} holds {UNWORKED}. Open the "
                "workbook in a spreadsheet program, and save it again."
            )
        return cells.mask(cells.map(str).isin(self.request.na), "").astype(object)

    def _decimal(self, text: pd.Series, readings: dict[str, pd.Series], as_labels: str) -> str:
        """The one mark that makes all the cells numbers. The other columns play no part."""
        name = text.name
        whole = [mark for mark, numbers in readings.items() if numbers.notna().all()]
        if not whole:
            failures = pd.DataFrame(readings).isna()
            if (neither := failures.all(axis=1)).any():
                raise ValueError(
                    f"Line {neither.idxmax()} of column {name!r} holds {text[neither].iloc[0]!r}, "
                    "which is not a number. Correct it, name it with --na if it marks a gap, or "
                    f"{as_labels}."
                )
            cells = (f"{text[line]!r} on line {line}" for line in failures.idxmax())
            raise ValueError(f"Column {name!r} mixes decimal marks: {joined(cells)}. Use one.")
        if len(whole) == 1 or not (differs := readings["."] != readings[","]).any():
            return whole[0]
        # Spreadsheets write semicolons where the comma is the decimal mark.
        usual = "," if self.separator == ";" else "."
        cell = text[differs].iloc[0]
        if not text[differs].str.contains(usual, regex=False).all():
            raise ValueError(
                f"In column {name!r}, {cell!r} on line {differs.idxmax()} could have a decimal "
                "mark or a thousands separator. Set --decimal to . or ,"
            )
        if usual == ",":
            self.account.append(
                f"In column {name!r}, the comma of {cell!r} was read as a decimal mark, as "
                "semicolons imply. If it separates thousands, set --decimal ."
            )
        return usual

    def numbers(self, position: int, as_labels: str = "use --emission categorical") -> pd.Series:
        cells, request = self._cells(position), self.request
        present = (
            cells[cells != ""] if request.only_na else cells[~cells.map(is_missing).astype(bool)]
        )
        is_text = present.map(lambda cell: isinstance(cell, str)).astype(bool)
        text = present[is_text].astype(object).str.replace("\u2212", "-")
        if text.str.casefold().isin(_TRUTH).all():
            text = text.str.casefold().map(_TRUTH).astype(object)
        read = present[~is_text].astype(float).reindex(cells.index)
        if len(text):
            readings = {mark: _with_mark(text, mark) for mark in request.decimal or ".,"}
            read = read.fillna(readings[self._decimal(text, readings, as_labels)])
        codes = pd.to_numeric(pd.Series(request.na, dtype=object), errors="coerce")
        return read.mask(read.isin(codes))

    def _spelt_once(self, labels: pd.Series) -> pd.Series:
        """The same labels. A retyped one would become a category or a sequence of its own."""
        if self.request.exact_labels:
            return labels
        usual: dict[str, str] = {}
        for spelling in labels.value_counts().index:
            key = unicodedata.normalize("NFKC", spelling).casefold().removesuffix(".")
            if usual.setdefault(key, spelling) != spelling:
                raise ValueError(
                    f"Line {(labels == spelling).idxmax()} of column {labels.name!r} holds "
                    f"{spelling!r}, and others hold {usual[key]!r}. These differ only in case, "
                    "width or a full stop. Spell them alike, or keep them apart with "
                    "--exact-labels."
                )
        return labels

    def labels(self, position: int, as_text: bool = False) -> pd.Series:
        """Whole numbers if all are written as such, and otherwise text."""
        cells = self._cells(position).map(label).astype(object)
        doubtful = cells.map(is_missing).astype(bool) & (cells != "")
        gaps = doubtful | (cells == "")
        if self.request.only_na:
            gaps, doubtful = cells == "", doubtful & False
        elif not cells[~gaps].map(is_number).all():
            gaps = cells.isin(_NEVER_LABELS)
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
        present = self._spelt_once(cells[~gaps])
        if not as_text and present.str.fullmatch(r"[-+]?(0|[1-9]\d{0,14})([.,]00?)?").all():
            present = present.str.replace(",", ".").astype(float)
        return present.reindex(cells.index)

    def covariate(self, wanted: Covariate) -> pd.Series:
        position, kind = self.position(wanted.name), wanted.kind
        cells = self._cells(position)
        present = cells[~cells.map(is_missing).astype(bool)]
        truths = present.map(str).astype(object).str.casefold().isin(_TRUTH)
        if kind == "labels" and truths.all():
            kind = "numbers"  # however they are spelt
        if kind is None:  # a stray word among numbers is a fault, and no reason for categories
            numeric = present.map(is_number).astype(bool) | truths
            kind = "numbers" if numeric.sum() >= len(present) / 2 else "text"
            first = str(present.iloc[0]) if kind == "text" else ""
            if is_date(first) or re.fullmatch(TIME_OF_DAY, first):
                raise ValueError(
                    f"Column {cells.name!r} holds dates or times, such as {first}. For a formula, "
                    "add a column of numbers, such as the hour or the day of the year."
                )
        if kind == "numbers":
            name = wanted.name if wanted.name.isidentifier() else f"`{wanted.name}`"
            return self.numbers(
                position, f"write C({name}) in the formula of a fit, for categories"
            )
        column = self.labels(position, as_text=kind == "text")
        # The rarest come first, for a mistyped name would be among them.
        counts = column.map(label, na_action="ignore").value_counts(ascending=True)
        each = [f"{name!r} ({count:,})" for name, count in counts.head(_MOST_NAMED).items()]
        if len(counts) > len(each):
            each.append(f"{len(counts) - len(each):,} more")
        if each:
            self.account.append(f"The categories of {cells.name!r} are {joined(each)}.")
        return column.astype("category") if kind == "text" else column

    def complete(self, name: str, is_time: bool = False) -> pd.Series:
        """As text. Each row must have one."""
        cells = self.table.iloc[:, self.position(name)].map(label).astype(object)
        empty = (
            cells.map(is_missing).astype(bool) | cells.isin(self.request.na)
            if is_time
            else cells == ""
        )
        if empty.any():
            first = self.table.iloc[0]
            if empty.iloc[0] and not any(map(is_number, first)):
                raise ValueError(
                    f"Line {first.name} has no number, and nothing in column {name!r}. If it is a "
                    "row of units or a second header, remove it. Otherwise fill it in."
                )
            raise ValueError(
                f"Line {empty.idxmax()} has nothing in column {name!r}. Fill it in, or remove "
                "the row."
            )
        return cells if is_time else self._spelt_once(cells)

    def times(self, name: str, groups: pd.Series | None) -> Array:
        cells = self.complete(name, is_time=True)
        form = self.request.time_format
        sequence = np.zeros(len(cells)) if groups is None else groups.to_numpy()
        in_quarters = cells.str.fullmatch(r"(19|20)\d\d\.[1-4]").all() and not self.request.uneven
        if not (form or in_quarters) and is_number(cells.iloc[0]):
            whole = cells.str.fullmatch(r"-?\d{1,18}").all()
            numbers = (
                cells.astype(np.int64)
                if whole
                else self.numbers(self.position(name), "set --time-format")
            )
            return as_times(numbers)
        clock = None if form or ":" in cells.iloc[0] else self._time_of_day()
        if clock is not None and pd.MultiIndex.from_arrays([sequence, cells]).has_duplicates:
            cells = cells + " " + self.complete(str(clock.name), is_time=True)
        return parse_dates(cells, form, sequence)
