"""From a user's file to observations, or to the steps of a forecast, with an account of it."""

import re
import unicodedata
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pmhmm.cli.cells import (
    UNWORKED,
    Covariate,
    Request,
    is_missing,
    is_number,
    name_key,
    read_cells,
)
from pmhmm.data.grid import on_grid
from pmhmm.data.inputs import STEP_NUMBER, label
from pmhmm.data.observations import Observations
from pmhmm.data.times import (
    TIME_OF_DAY,
    Clock,
    as_times,
    is_date,
    is_dated,
    is_named_as_time,
    parse_dates,
    shown,
)
from pmhmm.data.tracks import moves_of
from pmhmm.support.display import counted, joined
from pmhmm.support.types import Array

# Single columns of a table, as numbers, labels, names of sequences or times.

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
        request, table = self.request, self.table[(self.table != "").any(axis=1)]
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
        for place in (i for i in left if is_named_as_time(table.columns[i])):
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
        name, whole = (
            text.name,
            [mark for mark, numbers in readings.items() if numbers.notna().all()],
        )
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
        usual, cell = "," if self.separator == ";" else ".", text[differs].iloc[0]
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
        cells, form = self.complete(name, is_time=True), self.request.time_format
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


# From a user's file to observations, or to the steps of a forecast, with an account of it.


class Reading(NamedTuple):
    """`keys` has the line, group and time of each step. `request` is as the file settled it.

    A track has the coordinates of each row as its `fixes`.
    """

    data: Observations
    account: list[str]
    keys: pd.DataFrame
    request: Request = Request()
    fixes: pd.DataFrame | None = None

    @property
    def order(self) -> Array:
        """The steps in the order of the file, with each absent row between its neighbours."""
        rows = self.data.row_numbers
        steps = np.flatnonzero(rows >= 0)
        return np.argsort(np.interp(np.arange(len(rows)), steps, rows[steps]), kind="stable")


def _modelled(read: Columns) -> pd.DataFrame:
    request, names = read.request, list(read.table.columns)
    chosen = [*map(read.position, request.columns)]
    if not chosen:
        others = [*map(read.position, request.others)]
        chosen = [i for i, name in enumerate(names) if name and i not in others]
        if len(chosen) != 1:
            hint = (
                " If its commas are decimal marks, set --decimal ," if names == ["1", "2"] else ""
            )
            raise ValueError(f"Choose the data with --column. The file has {names[:30]}.{hint}")
    kinds = (
        request.categorical * len(chosen) if len(request.categorical) == 1 else request.categorical
    )
    if len(kinds) != len(chosen):
        raise ValueError(
            f"There are {len(kinds)} emissions for {len(chosen)} columns. Give one, or one each."
        )
    return pd.DataFrame(
        {
            names[i]: read.labels(i, request.as_text) if categorical else read.numbers(i)
            for i, categorical in zip(chosen, kinds, strict=True)
        }
    )


def _filled(column: pd.Series, wanted: Covariate, sequence: Array, account: list[str]) -> pd.Series:
    """Numbers along a line between their neighbours, and categories by the last one."""
    each = column.groupby(sequence)
    if column.dtype.kind == "f" and wanted.kind != "labels":
        filled = each.transform(lambda group: group.interpolate(limit_direction="both"))
    else:
        filled = each.ffill().groupby(sequence).bfill()
    if count := filled.count() - column.count():
        account.append(f"{count:,} missing values of {wanted.name!r} were filled in.")
    return filled


def _with_covariates_filled(data: Observations, read: Columns) -> Observations:
    request, table = read.request, data.covariates
    if table is None:
        return data
    for wanted in request.covariates:
        column = table[wanted.name]
        is_time = request.time and read.position(wanted.name) == read.position(request.time)
        if is_time and column.dtype.kind == "f" and not is_dated(times := data.require_times()):
            column = column.fillna(pd.Series(times))  # an absent row still has its time
        if request.fill_covariates:
            column = _filled(column, wanted, data.sequence, read.account)
        table = table.assign(**{wanted.name: column})
    return data.changed(covariates=table)


def _as_written(cells: pd.Series, times: Array, form: str | None) -> pd.Series:
    """Each step's time. One without a row has the form of the others, if that can be told."""
    if not (absent := cells.isna()).any():
        return cells
    with warnings.catch_warnings(action="ignore"):
        forms = [form, *(guess_datetime_format(cells.iloc[0], first) for first in (False, True))]
    for date_form in filter(None, forms if is_dated(times) else ()):
        spelt = pd.Series(times).dt.strftime(date_form)
        if (spelt == cells)[~absent].all():
            return spelt
    return cells.mask(absent, pd.Series([*map(shown, times[absent])], cells.index[absent]))


def _on_times(data: Observations, name: str) -> str:
    if data.clock is None:
        unit = "dates, so rates are for a day" if is_dated(data.require_times()) else "numbers"
        return f"Column {name!r} gave the times, as {unit}."
    n_absent = np.count_nonzero(data.row_numbers < 0)
    said = (
        f"Steps of {name!r} are {data.clock.spacing} apart; {n_absent:,} absent rows became gaps."
    )
    if n_bursts := len(data.lengths) - data.owners[-1] - 1:
        said += f" After {n_bursts:,} long pause(s), a new sequence begins."
    return said


def _possible_states(read: Columns, name: str) -> Array:
    cells, n_states = read.table.iloc[:, read.position(name)], read.request.n_states
    possible = np.zeros((len(cells), n_states), dtype=bool)
    for row, (line, cell) in enumerate(cells.items()):
        if is_missing(cell) or cell in (-1, "-1", "-1.0"):
            possible[row] = True
            continue
        states = pd.to_numeric(pd.Series(str(cell).split("|")), errors="coerce")
        if not states.isin(range(n_states)).all():
            raise ValueError(
                f"Line {line}: {name!r} is {cell!r}. Write a state from 0 to {n_states - 1}, "
                "several as 0|1, or nothing."
            )
        possible[row, states.astype(int)] = True
    return possible


def read_table(raw: bytes, request: Request, clock: Clock | None = None) -> Reading:
    """`clock` is that of a fitted model."""
    read = Columns(raw, request)
    request = read.request
    if request.track and request.time:  # a collar sends its fixes in any order
        animals = read.complete(request.group) if request.group else None
        keys = [] if animals is None else [pd.factorize(animals)[0]]
        read.table = read.table.iloc[np.lexsort([read.times(request.time, animals), *keys])]
    table = _modelled(read)
    groups = read.complete(request.group) if request.group else None
    covariates = pd.DataFrame(
        {covariate.name: read.covariate(covariate) for covariate in request.covariates}
    )
    data = Observations(
        table if table.shape[1] > 1 else table.iloc[:, 0],
        groups,
        exposure=read.numbers(read.position(request.exposure)) if request.exposure else None,
        known_states=_possible_states(read, request.known_states) if request.known_states else None,
        covariates=covariates if request.covariates else None,
        times=read.times(request.time, groups) if request.time else None,
    )
    data = data.changed(settled=True) if request.uneven else on_grid(data, clock)
    data, fixes = _with_covariates_filled(data, read), table if request.track else None
    if request.track:
        data, unit = moves_of(data, request.lonlat), "km" if request.lonlat else "their own unit"
        read.account.append(f"The fixes gave each step's length, in {unit}, and its turning angle.")
    lines = pd.Series(table.index).reindex(data.row_numbers)
    written = [pd.Series(lines.astype("Int64").array, name="line")]
    if request.group and groups is not None:
        written.append(groups.reindex(lines.ffill()).reset_index(drop=True))
    if request.time:
        cells = read.complete(request.time, is_time=True).reindex(lines).reset_index(drop=True)
        written.append(
            _as_written(cells, data.require_times(), request.time_format).rename(cells.name)
        )
        read.account.append(_on_times(data, request.time))
    named = ", ".join(table.columns) + (
        f", with {joined(covariates)}" if request.covariates else ""
    )
    account = [
        f"Read {len(table):,} rows of {named}: {data.describe()}.",
        *dict.fromkeys(read.account),
    ]
    return Reading(data, account, pd.concat(written, axis=1), request, fixes)


class Future(NamedTuple):
    """Without `groups`, every sequence has the same future."""

    n_rows: int
    groups: Array | None
    covariates: pd.DataFrame | None
    exposure: Array | None
    times: Array | None


def read_future(
    raw: bytes, request: Request, covariates: tuple[Covariate, ...], account: list[str]
) -> Future:
    optional = ("group",) if request.uneven else ("group", "time")
    request = replace(request, columns=(), covariates=covariates, optional=optional, of_future=True)
    try:
        read = Columns(raw, replace(request, categorical=(False,), known_states=None))
        request = read.request
        groups = read.complete(request.group) if request.group else None
        table = pd.DataFrame(
            {covariate.name: read.covariate(covariate) for covariate in request.covariates}
        )
        exposure = read.numbers(read.position(request.exposure)) if request.exposure else None
        times = read.times(request.time, groups) if request.time else None
    except ValueError as error:
        raise ValueError(f"In --future: {error}") from None
    account += [f"In --future: {line}" for line in read.account]
    return Future(
        len(read.table),
        None if groups is None else groups.to_numpy(),
        table.reset_index(drop=True) if request.covariates else None,
        None if exposure is None else exposure.to_numpy(),
        times,
    )
