"""A table of covariates with a row for each step."""

import json
import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.data.foreign import as_pandas, is_indexless
from pmhmm.support.types import Array

# A formula may use this without being given it: the place of a step in its sequence, from 0.
STEP_NUMBER = "step_number"
_HOW = "Pass a DataFrame or a dict of columns, or a list with one for each sequence."


def label(value: Any) -> str:
    """A category's name, which is the same for 1, 1.0 and True."""
    whole = isinstance(value, float | np.floating | bool | np.bool_) and float(value).is_integer()
    return str(int(value)) if whole else str(value)


def as_categories(column: pd.Series) -> pd.Categorical:
    given = pd.Categorical(
        column.map(label, na_action="ignore") if column.dtype == object else column
    )
    return given.rename_categories([label(level) for level in given.categories])


def _tidy(column: pd.Series) -> pd.Series:
    """Numbers that are kept as objects are still numbers."""
    if column.dtype == object:
        kinds = set(map(type, column.dropna()))
        if kinds and kinds <= {bool, np.bool_}:
            return column.astype("boolean").reset_index(drop=True)
        if all(issubclass(kind, numbers.Real | np.bool_ | Decimal) for kind in kinds):
            return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    return column.reset_index(drop=True)


def _check_order(own: pd.Index, index: pd.Index | None) -> None:
    if index is not None and index.nlevels == own.nlevels + 1:  # the first names the sequence
        index = index.droplevel(0)
    if index is not None and not own.equals(index) and set(own) == set(index):
        raise ValueError(
            "The covariates have the rows of the values, or of one another, in another order. "
            "Align them, as with covariates.loc[values.index], or reset the indexes."
        )


def _as_frame(given: Any, n_steps: int | None) -> tuple[pd.DataFrame, pd.Index | None]:
    """The table, and the index that the user gave it."""
    indexed, given = not is_indexless(given), as_pandas(given)
    if isinstance(given, pd.Series) and given.name is not None:
        given = given.to_frame()
    if isinstance(given, pd.DataFrame):
        return given, given.index if indexed else None
    if not isinstance(given, Mapping):
        raise TypeError(f"Covariates need names, which a {type(given).__name__} lacks. {_HOW}")
    indexes = [own.index for own in given.values() if isinstance(own, pd.Series)]
    for own in indexes[1:]:
        _check_order(own, indexes[0])
    # pandas would sort Series by their indexes, and rows go by position.
    columns = {
        name: own.array if isinstance(own, pd.Series) else own for name, own in given.items()
    }
    sizes = {len(own) for own in columns.values() if np.ndim(own)} or {n_steps or 1}
    if len(sizes) > 1:
        raise ValueError(
            f"The covariates have the lengths {sorted(sizes)}. Give each one entry a step."
        )
    return pd.DataFrame(columns, index=range(sizes.pop())), indexes[0] if indexes else None


def as_covariates(given: Any, n_steps: int | None, index: pd.Index | None = None) -> pd.DataFrame:
    """A copy, whose rows are matched to the steps by position. `index` is that of the values."""
    several = isinstance(given, list | tuple) and len(given) > 0
    parts = [_as_frame(own, None) for own in given] if several else [_as_frame(given, n_steps)]
    table = (
        pd.concat([own for own, _ in parts], ignore_index=True) if len(parts) > 1 else parts[0][0]
    )
    if len(labels := [own for _, own in parts if own is not None]) == len(parts):
        _check_order(labels[0].append(labels[1:]), index)
    if n_steps is not None and len(table) != n_steps:
        raise ValueError(
            f"covariates has {len(table):,} rows. Give one for each step: {n_steps:,}."
        )
    names = [str(name) for name in table.columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"There are two covariates named {repeated[0]!r}. Rename one.")
    columns = {name: _tidy(table.iloc[:, i]) for i, name in enumerate(names)}
    return pd.DataFrame(columns, index=range(len(table)), copy=True)


def count_ahead(steps: int, covariates: Any, times: Any = None) -> int:
    """A forecast that is left at its one step has one for each time, or row of covariates."""
    if steps == 1 and times is not None:
        return np.size(times)
    return len(as_covariates(covariates, None)) if steps == 1 and covariates is not None else steps


def as_arrays(table: pd.DataFrame | None) -> list[tuple[Array, dict[str, str]]]:
    """Each column as numbers and attributes, which any file of draws can hold."""
    pairs = []
    for name, column in () if table is None else table.items():
        if column.dtype.kind in "biuf":
            pairs.append((column.to_numpy(dtype=float, na_value=np.nan), {"name": name}))
        else:
            coded = as_categories(column)
            pairs.append(
                (np.array(coded.codes), {"name": name, "labels": json.dumps([*coded.categories])})
            )
    return pairs


def from_arrays(pairs: list[tuple[Array, dict[str, str]]]) -> pd.DataFrame | None:
    columns = {
        own["name"]: pd.Categorical.from_codes(values, json.loads(own["labels"]))
        if "labels" in own
        else values
        for values, own in pairs
    }
    return pd.DataFrame(columns) if columns else None
