"""From a user's file to observations, with an account of what was read."""

from typing import NamedTuple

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


def read_table(raw: bytes, request: Request) -> Reading:
    read = Columns(raw, request)
    request, n_rows, table = read.request, len(read.body), _modelled(read)
    wanted = {own.name: own for own in request.covariates}
    covariates = {name: read.covariate(own) for name, own in wanted.items()}
    exposure = read.numbers(read.position(request.exposure)) if request.exposure else None
    sequence, names = (
        read.sequences(request.group) if request.group else (np.zeros(n_rows, int), None)
    )
    order = np.argsort(sequence, kind="stable")
    # The line of each step, which is NaN for a row that the file lacks.
    lines, sequence = pd.Series(read.body.index[order], read.body.index[order]), sequence[order]
    lines, times, spacing, keys = lines.rename_axis("line"), None, None, []
    if request.time:
        cells, readings = read.times(request.time, order, sequence)
        if request.uneven:
            times, remark = timeline.as_they_are(cells, readings, sequence)
        else:
            lines, sequence, remark, spacing = timeline.on_grid(lines, cells, readings, sequence)
        read.account.append(remark)
        keys.append(timeline.as_written(cells, lines, request.time_format))

    def on_steps(column: pd.Series) -> pd.Series:
        return column.reindex(lines).set_axis(lines.index)

    covariates = {name: on_steps(column) for name, column in covariates.items()}
    for name, column in covariates.items():  # an absent row still has its time
        is_time = request.time and read.position(name) == read.position(request.time)
        if is_time and column.dtype.kind == "f" and lines.index.dtype.kind in "if":
            covariates[name] = column.where(lines.notna(), lines.index)
        if request.fill_covariates:
            covariates[name] = _filled(covariates[name], wanted[name], sequence, read.account)
    table, groups = on_steps(table), None if names is None else names[sequence]
    data = Observations(
        table if table.shape[1] > 1 else table.iloc[:, 0],
        groups,
        None if exposure is None else on_steps(exposure),
        covariates=pd.DataFrame(covariates) if covariates else None,
        times=times,
    )
    keys = [pd.Series(groups, name=request.group)] * bool(request.group) + keys
    keys.insert(0, lines.astype("Int64").rename("line").reset_index(drop=True))
    with_covariates = f", with {joined(covariates)}" if covariates else ""
    first = (
        f"Read {n_rows:,} rows of {', '.join(table.columns)}{with_covariates}: {data.describe()}."
    )
    filed = np.argsort(lines.ffill().to_numpy(), kind="stable")
    return Reading(data, [first, *read.account], pd.concat(keys, axis=1), filed, spacing)
