"""New rows at the ends of the sequences that are already there."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pmhmm.data.grid import on_grid
from pmhmm.data.inputs import STEP_NUMBER, label
from pmhmm.data.observations import Data, Observations, as_observations
from pmhmm.data.times import as_times, is_dated, shown, time_level
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array


def _as_written(data: Observations) -> pd.DataFrame:
    columns = {}
    for name, codes, labels in zip(data.columns, data.values.T, data.labels, strict=True):
        text = None if labels is None else np.array([*labels, None], dtype=object)
        columns[name] = codes if text is None else text[np.nan_to_num(codes, nan=-1).astype(int)]
    return pd.DataFrame(columns)


def _names(old: Observations, new: Observations) -> tuple[Array, Array]:
    """Each step's sequence, in the old rows and in the new."""
    before = [i if name is None else name for i, (name, _, _) in enumerate(old.beginnings())]
    if new.groups is not None:
        known = {label(name): name for name in before}
        after = [known.get(label(name), name) for name in new.groups]
    elif len(new.lengths) == len(before):
        after = before
    else:
        raise InputError(
            f"There are {len(before)} sequences. Say which the new rows belong to, with groups= in "
            "Observations."
        )
    each = (
        pd.Index(names, tupleize_cols=False, dtype=object).to_numpy() for names in (before, after)
    )
    return next(each)[old.owners[old.sequence]], next(each)[new.sequence]


def _times(old: Observations, new: Observations, before: Array, after: Array) -> Array | None:
    """Those of the new rows."""
    if old.times is None:
        return None
    lasts = pd.Series(old.times).groupby(before).last().reindex(after)
    times, level = new.times, time_level(new.index)
    if times is None and level is not None:
        times = as_times(level[new.row_numbers])
    if times is None and old.clock is not None and lasts.notna().all():
        return old.clock.later(lasts.to_numpy(), new.position + 1)
    if times is None or is_dated(times) != is_dated(old.times):
        raise InputError("The new rows need times like the earlier ones. Give them as times=.")
    if (early := np.flatnonzero(times < lasts.to_numpy())).size:
        raise InputError(
            f"The new row at {shown(times[early[0]])} comes before the last one, at "
            f"{shown(lasts.to_numpy()[early[0]])}. Give only rows that have not been seen."
        )
    return times


def appended(
    old: Observations, rows: Data, columns: Sequence[Hashable] | None
) -> tuple[Observations, pd.Index]:
    """All the rows, with the new ones last, and the labels of those. `columns` are a family's."""
    new = as_observations(np.atleast_1d(rows) if np.isscalar(rows) else rows, columns is not None)
    values = _as_written(new)
    if set(old.columns) <= set(new.columns):
        values = values[list(old.columns)]
    elif len(new.columns) != len(old.columns) or (columns and isinstance(new.columns[0], str)):
        raise InputError(f"The new rows need the columns {list(old.columns)}.")
    before, after = _names(old, new)
    order = np.append(old.steps_of_rows, len(old) + new.steps_of_rows)

    def both(first: Array | None, second: Array | None, name: str) -> Array | None:
        if first is not None and second is None:
            raise InputError(f"The new rows need their {name}. Give it in Observations.")
        return None if first is None or second is None else np.concatenate([first, second])[order]

    table = pd.concat([_as_written(old), values.set_axis(old.columns, axis=1)], ignore_index=True)
    table = table.iloc[order].reset_index(drop=True)
    covariates = None
    known = None
    # The model counts the steps again, from the values or the times with which it began.
    if old.covariates is not None and (used := [n for n in old.covariates if n != STEP_NUMBER]):
        if absent := [n for n in used if new.covariates is None or n not in new.covariates]:
            raise InputError(f"The new rows need the covariate {absent[0]!r}, in Observations.")
        covariates = pd.concat([old.covariates[used], pd.DataFrame(new.covariates)[used]])
        covariates = covariates.iloc[order].reset_index(drop=True)
    if old.known_states is not None or new.known_states is not None:
        like = new if old.known_states is None else old
        each = (
            like.unknown_states(len(d)) if d.known_states is None else d.known_states
            for d in (old, new)
        )
        known = np.concatenate(list(each))[order]
    whole = Observations(
        table if old.is_vector else table.iloc[:, 0],
        groups=both(before, after, "group") if old.groups or len({*before, *after}) > 1 else None,
        exposure=both(old.exposure, new.exposure, "exposure"),
        known_states=known,
        covariates=covariates,
        times=both(old.times, _times(old, new, before, after), "time"),
    )
    if old.clock is not None:
        whole = on_grid(whole, old.clock)
    n_rows = len(order) - np.count_nonzero(old.row_numbers >= 0)
    return whole, pd.RangeIndex(len(order) - n_rows, len(order)) if new.index is None else new.index
