"""A table of covariates with a row for each step."""

import json
import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.support.types import Array

_HOW = "Pass a DataFrame or a dict of columns, or a list with one for each sequence."


def label(value: Any) -> str:
    """A category's name, which is the same for 1 and 1.0."""
    whole = isinstance(value, float | np.floating) and value.is_integer()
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
        if all(issubclass(kind, numbers.Real | np.bool_ | Decimal) for kind in kinds):
            return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    return column.reset_index(drop=True)


def _as_frame(given: Any) -> pd.DataFrame:
    if isinstance(given, pd.Series) and given.name is not None:
        return given.to_frame()
    if isinstance(given, Mapping):
        return pd.DataFrame(dict(given))
    if not isinstance(given, pd.DataFrame):
        raise TypeError(f"Covariates need names, which a {type(given).__name__} lacks. {_HOW}")
    return given


def as_covariates(given: Any, n_steps: int | None, index: pd.Index | None = None) -> pd.DataFrame:
    """A copy, whose rows are matched to the steps by position. `index` is that of the values."""
    several = isinstance(given, list | tuple) and len(given) > 0
    table = pd.concat(map(_as_frame, given), ignore_index=True) if several else _as_frame(given)
    if n_steps is not None and len(table) != n_steps:
        raise ValueError(
            f"covariates has {len(table):,} rows. Give one for each step: {n_steps:,}."
        )
    labelled = index is not None and isinstance(given, pd.DataFrame | pd.Series)
    if labelled and not table.index.equals(index) and set(table.index) == set(pd.Index(index)):
        raise ValueError(
            "The covariates have the rows of the values in another order. Align them, as with "
            "covariates.loc[values.index], or reset both indexes to match them by position."
        )
    names = [str(name) for name in table.columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"There are two covariates named {repeated[0]!r}. Rename one.")
    columns = {name: _tidy(table.iloc[:, i]) for i, name in enumerate(names)}
    return pd.DataFrame(columns, index=range(len(table)), copy=True)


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
