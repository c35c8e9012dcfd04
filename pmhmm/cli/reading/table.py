"""From a user's file to observations, with an account of what was read."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.cli.reading import timeline, values
from pmhmm.cli.reading.cells import NO_SEPARATOR, read_cells
from pmhmm.cli.reading.layout import body_of, name_key
from pmhmm.data.calendars import Calendar
from pmhmm.data.notes import stray_sequences
from pmhmm.data.observations import Observations
from pmhmm.support.display import listing
from pmhmm.support.types import Array

_SENTINELS = (-99, -999, -9999, -99.9, -999.9, 999, 9999)


@dataclass(frozen=True)
class Request:
    """What to take from a file. The fields are the command's options, and whether the chain
    takes `uneven` times as they are.
    """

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
    only_na: bool = False
    uneven: bool = False


class Reading(NamedTuple):
    data: Observations
    account: list[str]


def _find(name: str, names: list[str]) -> int:
    found = [i for i, own in enumerate(names) if own == name] or [
        i for i, own in enumerate(names) if name_key(own) == name_key(name)
    ]
    if not found:
        raise ValueError(f"There is no column {name!r}. The file has {names[:30]}.")
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}. Rename all but one.")
    return found[0]


def _chosen(body: pd.DataFrame, request: Request) -> list[int]:
    names = list(body.columns)
    wanted = [
        part
        for name in request.columns
        for part in ([name] if name_key(name) in map(name_key, names) else name.split(","))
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


class _Columns:
    """Reads single columns of the body, and adds to the account whatever it had to assume."""

    def __init__(
        self, body: pd.DataFrame, request: Request, separator: str | None, account: list[str]
    ) -> None:
        self.body, self.request, self.account = body, request, account
        self.separator = None if separator == NO_SEPARATOR else separator
        texts = [cell for cell in body.head(2000).to_numpy().ravel() if isinstance(cell, str)]
        self.context = pd.Series(texts, dtype=object)

    def position(self, name: str) -> int:
        return _find(name, list(self.body.columns))

    def _cells(self, position: int) -> pd.Series:
        cells = self.body.iloc[:, position]
        return cells.mask(cells.map(str).isin(self.request.na), "").astype(object)

    def _marked(self, cells: pd.Series, gaps: pd.Series) -> pd.Series:
        """With --only-na, no word marks a gap unless the user names it."""
        return cells == "" if self.request.only_na else gaps

    def numbers(self, position: int) -> pd.Series:
        cells, request = self._cells(position), self.request
        usual = cells.map(values.is_missing).astype(bool)
        if (unnamed := usual & ~self._marked(cells, usual)).any():
            raise ValueError(
                f"Line {unnamed.idxmax()} of column {cells.name!r} holds "
                f"{cells[unnamed].iloc[0]!r}, which is not a number. Name it with --na."
            )
        read = values.numbers(
            cells, cells.name, request.decimal, self.separator, self.context, self.account
        )
        codes = {float(text) for text in request.na if re.fullmatch(r"[-+]?\d+\.?\d*", text)}
        return read.mask(read.isin(codes))

    def labels(self, position: int) -> pd.Series:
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
        return values.labels(cells, gaps)

    def modelled(self, position: int, categorical: bool) -> pd.Series:
        column = self.labels(position) if categorical else self.numbers(position)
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

    def sequences(self, name: str) -> Array:
        names = self.complete(name).map(str)
        sequence, labels = pd.factorize(names)
        if strays := labels[stray_sequences(np.bincount(sequence))].tolist():
            self.account.append(
                f"In column {name!r}, {listing(strays, 5)} name sequences of only one step or two, "
                f"among long ones. Check for a mistyped name on line {names.isin(strays).idxmax()}."
            )
        return sequence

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


def read_table(raw: bytes, request: Request) -> Reading:
    sheet = read_cells(raw, request.encoding, request.separator, request.sheet)
    account = list(sheet.remarks)
    wanted = [*request.columns, *filter(None, (request.group, request.time, request.exposure))]
    body = body_of(sheet, wanted, bool(request.time), account)
    chosen, read = _chosen(body, request), _Columns(body, request, sheet.separator, account)
    kinds = request.categorical * (len(chosen) if len(request.categorical) == 1 else 1)
    if len(kinds) != len(chosen):
        raise ValueError(
            f"There are {len(kinds)} emissions for {len(chosen)} columns. "
            "Give one, or one for each."
        )
    table = pd.DataFrame(
        {body.columns[i]: read.modelled(i, kind) for i, kind in zip(chosen, kinds, strict=True)}
    )
    columns = list(table.columns)
    if request.exposure:
        table[None] = read.numbers(read.position(request.exposure))
    sequence = read.sequences(request.group) if request.group else np.zeros(len(body), int)
    order = np.argsort(sequence, kind="stable")
    table, sequence = table.iloc[order].rename_axis("line"), sequence[order]
    times = None
    if request.time:
        cells, readings = read.times(request.time, order, sequence)
        if request.uneven:
            times, remark = timeline.as_they_are(cells, readings, sequence)
        else:
            table, sequence, remark = timeline.on_grid(table, cells, readings, sequence)
        account.append(remark)
    exposure = table[None] if request.exposure else None
    data = Observations(
        table[columns] if len(columns) > 1 else table[columns[0]], sequence, exposure, times=times
    )
    return Reading(
        data, [f"Read {len(body):,} rows of {', '.join(columns)}: {data.describe()}.", *account]
    )
