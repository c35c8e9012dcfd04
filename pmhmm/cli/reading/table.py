"""From a user's file to observations, with an account of what was read."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.cli.reading import timeline
from pmhmm.cli.reading.columns import Columns
from pmhmm.cli.reading.request import Covariate, Request
from pmhmm.data.observations import Observations
from pmhmm.support.display import joined
from pmhmm.support.types import Array


class Reading(NamedTuple):
    """`keys` has the line, group and time of each step, and `order` lists the steps as filed."""

    data: Observations
    account: list[str]
    keys: pd.DataFrame
    order: Array
    spacing: str | None = None


def _chosen(read: Columns) -> list[int]:
    names, request = list(read.body.columns), read.request
    wanted = [
        part for name in request.columns for part in ([name] if read.has(name) else name.split(","))
    ]
    if wanted:
        return [*map(read.position, wanted)]
    others = [*map(read.position, request.others)]
    left = [i for i, name in enumerate(names) if name and i not in others]
    if len(left) != 1:
        raise ValueError(f"Choose the data with --column. The file has {names[:30]}.")
    return left


def _modelled(read: Columns) -> pd.DataFrame:
    chosen, kinds = _chosen(read), read.request.categorical
    kinds *= len(chosen) if len(kinds) == 1 else 1
    if len(kinds) != len(chosen):
        raise ValueError(
            f"There are {len(kinds)} emissions for {len(chosen)} columns. "
            "Give one, or one for each."
        )
    pairs = zip(chosen, kinds, strict=True)
    return pd.DataFrame({read.body.columns[i]: read.modelled(i, kind) for i, kind in pairs})


def _filled(column: pd.Series, wanted: Covariate, sequence: Array, account: list[str]) -> pd.Series:
    """Numbers along a line between their neighbours, and categories by the last one."""
    each = column.reset_index(drop=True).groupby(sequence)
    if column.dtype.kind == "f" and wanted.kind != "labels":
        filled = each.transform(lambda own: own.interpolate(limit_direction="both"))
    else:
        filled = each.ffill().groupby(sequence).bfill()
    if count := filled.count() - column.count():
        account.append(f"{count:,} missing values of {wanted.name!r} were filled in.")
    return filled.set_axis(column.index)


def _on_steps(by_line: pd.Series | pd.DataFrame, lines: pd.Series) -> Any:
    return by_line.reindex(lines).set_axis(lines.index)


def _covariates(read: Columns, lines: pd.Series, sequence: Array) -> pd.DataFrame | None:
    request, columns = read.request, {}
    for wanted in request.covariates:
        column = _on_steps(read.covariate(wanted), lines)
        is_time = request.time and read.position(wanted.name) == read.position(request.time)
        if is_time and column.dtype.kind == "f" and lines.index.dtype.kind in "if":
            column = column.where(lines.notna(), lines.index)  # an absent row still has its time
        if request.fill_covariates:
            column = _filled(column, wanted, sequence, read.account)
        columns[wanted.name] = column
    return pd.DataFrame(columns) if columns else None


def read_table(raw: bytes, request: Request) -> Reading:
    read = Columns(raw, request)
    request, n_rows, table = read.request, len(read.body), _modelled(read)
    sequence, names = np.zeros(n_rows, int), None
    if request.group:
        sequence, names = read.sequences(request.group)
    order = np.argsort(sequence, kind="stable")
    # The line of each step, which is NaN for a row that the file lacks.
    lines, sequence = read.body.index[order].to_series().rename_axis("line"), sequence[order]
    times = spacing = written = None
    if request.time:
        cells, readings = read.times(request.time, order, sequence)
        if request.uneven:
            times, remark = timeline.as_they_are(cells, readings, sequence)
        else:
            lines, sequence, remark, spacing = timeline.on_grid(lines, cells, readings, sequence)
        read.account.append(remark)
        written = timeline.as_written(cells, lines, request.time_format)
    groups = None if names is None else pd.Series(names[sequence], name=request.group)
    exposure = None
    if request.exposure:
        exposure = _on_steps(read.numbers(read.position(request.exposure)), lines)
    values = _on_steps(table if table.shape[1] > 1 else table.iloc[:, 0], lines)
    covariates = _covariates(read, lines, sequence)
    data = Observations(values, groups, exposure, covariates=covariates, times=times)
    named = ", ".join(table.columns) + (
        "" if covariates is None else f", with {joined(covariates)}"
    )
    account = [f"Read {n_rows:,} rows of {named}: {data.describe()}.", *read.account]
    numbers = lines.astype("Int64").rename("line").reset_index(drop=True)
    keys = pd.concat([key for key in (numbers, groups, written) if key is not None], axis=1)
    return Reading(
        data, account, keys, np.argsort(lines.ffill().to_numpy(), kind="stable"), spacing
    )
