"""From a user's file to observations, or to the steps of a forecast, with an account of it."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pmhmm.cli.cells import (
    Covariate,
    Request,
    is_missing,
)
from pmhmm.cli.columns import Columns
from pmhmm.data.grid import on_grid
from pmhmm.data.observations import Observations
from pmhmm.data.times import (
    Clock,
    is_dated,
    shown,
)
from pmhmm.data.tracks import moves_of
from pmhmm.support.display import joined
from pmhmm.support.types import Array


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
    cells = read.table.iloc[:, read.position(name)]
    n_states = read.request.n_states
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
    data = _with_covariates_filled(data, read)
    fixes = table if request.track else None
    if request.track:
        data = moves_of(data, request.lonlat)
        unit = "km" if request.lonlat else "their own unit"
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
