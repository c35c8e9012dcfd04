"""A table of covariates with a row for each step."""

import json
import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.data.alignment import aligned
from pmhmm.data.foreign import as_pandas
from pmhmm.support.errors import InputError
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


def _as_frame(given: Any, n_steps: int | None) -> pd.DataFrame:
    given = as_pandas(given)
    if isinstance(given, pd.Series) and given.name is not None:
        given = given.to_frame()
    if isinstance(given, pd.DataFrame):
        return given
    if not isinstance(given, Mapping):
        raise TypeError(f"Covariates need names, which a {type(given).__name__} lacks. {_HOW}")
    first = next((own.index for own in given.values() if isinstance(own, pd.Series)), None)
    columns = {
        name: own.array if isinstance(own, pd.Series) else own
        for name, own in aligned(given, first, "covariates").items()
    }
    sizes = {len(own) for own in columns.values() if np.ndim(own)} or {n_steps or 1}
    if len(sizes) > 1:
        raise InputError(
            f"The covariates have the lengths {sorted(sizes)}. Give each one entry a step."
        )
    return pd.DataFrame(columns, index=range(sizes.pop()))


def as_covariates(given: Any, n_steps: int | None) -> pd.DataFrame:
    """A copy, whose rows are matched to the steps by position."""
    if isinstance(given, list | tuple) and len(given) > 0:
        table = pd.concat([_as_frame(own, None) for own in given], ignore_index=True)
    else:
        table = _as_frame(given, n_steps)
    if n_steps is not None and len(table) != n_steps:
        raise InputError(
            f"covariates has {len(table):,} rows. Give one for each step: {n_steps:,}."
        )
    names = [str(name) for name in table.columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"There are two covariates named {repeated[0]!r}. Rename one.")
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
