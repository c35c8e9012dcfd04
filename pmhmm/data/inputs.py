"""From the many forms that data come in to aligned tables."""

import json
import numbers
import sys
from collections.abc import Mapping, Sequence, Set
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Covariates

# The tables and arrays of other libraries as those of pandas. None of them is imported here.

_USUAL = np.ndarray | pd.Series | pd.DataFrame | list | float | int | None


def is_xarray(values: object) -> bool:
    xr = sys.modules.get("xarray")
    return xr is not None and isinstance(values, xr.DataArray | xr.Dataset)


def _from_xarray(values: Any) -> Any:
    """Time is the first dimension. Without a coordinate for it, there is no index to keep."""
    dims = list(values.dims)
    is_array = hasattr(values, "ndim")
    if not 0 < len(dims) <= 1 + is_array:
        raise InputError(
            f"Cannot read a series from the dimensions {dims}. Select along the others, so that "
            "time remains, and in a DataArray at most one more for the columns."
        )
    dated = [dim for dim in dims if dim == "time" or values[dim].dtype.kind == "M"]
    if dated and dims[0] not in dated:
        raise InputError(
            f"Time must be the first dimension. Pass .transpose({dated[0]!r}, ...) if {dims[0]!r} "
            "holds the columns of one series, or a list of the array's rows if they are sequences."
        )
    if is_array and not any(dim in values.indexes for dim in dims):
        return values.to_numpy()
    if not is_array:
        return values.to_dataframe()[list(values.data_vars)]
    table = values.to_pandas()
    return table.rename(values.name) if values.ndim == 1 else table


def _column(column: Any) -> pd.Series:
    """Not by `to_pandas`, for which polars needs pyarrow."""
    if column.dtype == nw.Enum:  # its first category is the reference
        values = pd.Categorical(column.to_list(), list(column.dtype.categories))
    elif column.dtype.is_integer() or column.dtype.is_float():
        values = column.to_numpy()
    elif column.dtype == nw.Date:
        values = pd.to_datetime(column.to_list())
    else:
        values = column.to_list()
    return pd.Series(values, name=column.name or None)


def is_indexless(values: object) -> bool:
    """Whether it is a table or column of a library that has no index, such as polars."""
    if isinstance(values, _USUAL):
        return False
    found = nw.from_native(values, pass_through=True, allow_series=True)
    return isinstance(found, nw.DataFrame | nw.LazyFrame | nw.Series)


def as_pandas(values: Any) -> Any:
    """Anything that is not of another library stays as it is."""
    if is_xarray(values):
        return _from_xarray(values)
    if not is_indexless(values):
        return values
    found = nw.from_native(values, allow_series=True)
    if isinstance(found, nw.Series):
        return found.to_numpy() if found.dtype == nw.Array else _column(found)
    table = found.collect() if isinstance(found, nw.LazyFrame) else found
    return pd.DataFrame({name: _column(table[name]) for name in table.columns})


# Matching the rows of a further column or table to those of the values, by their indexes.


def _counts_rows(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _without_sequence(index: pd.Index) -> pd.Index:
    """A list of sequences has a first level that numbers them."""
    return index.droplevel(0) if index.nlevels > 1 and index.names[0] == "sequence" else index


def _are_tables(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) and len(given) > 0
    return is_list and all(isinstance(part, pd.Series | pd.DataFrame) for part in given)


def _rows(given: pd.Series | pd.DataFrame, index: pd.Index, name: str) -> pd.Series | pd.DataFrame:
    labels = given.index
    if labels.nlevels < index.nlevels:
        index = _without_sequence(index)
    if labels.equals(index):
        return given
    found = index.isin(labels) if labels.nlevels == index.nlevels else None
    if found is not None and found.all() and labels.is_unique:
        return given.iloc[labels.get_indexer(index)]
    # An index that only counts the rows says nothing of labels that it does not share.
    if (found is None or not found.any()) and (_counts_rows(labels) or _counts_rows(index)):
        return given
    problem = "repeats labels, in another order than the values"
    if found is None or not found.all():
        problem = f"lacks the values' row {index[0] if found is None else index[~found][0]}"
    raise InputError(
        f"The index of {name} {problem}. Give them one index or, to match them by position, pass "
        "it as an array or a dict of arrays."
    )


def aligned(given: Any, index: pd.Index | None, name: str) -> Any:
    """In the order of the values' `index`. Anything without an index of its own stays as it is."""
    if index is None:
        return given
    if is_xarray(given):
        given = as_pandas(given)
    if isinstance(given, pd.Series | pd.DataFrame):
        return _rows(given, index, name)
    if isinstance(given, Mapping):
        return {key: aligned(column, index, f"{key!r}") for key, column in given.items()}
    if isinstance(given, list | tuple) and index is not _without_sequence(index):
        numbers = index.get_level_values(0)
        labels = index.droplevel(0)
        if len(given) == numbers[-1] + 1:
            return [aligned(part, labels[numbers == i], name) for i, part in enumerate(given)]
    elif _are_tables(given) and (whole := pd.concat(given)).index.is_unique:
        return _rows(whole, index, name)
    return given


# From the many forms that data come in to one table of numbers, its sequences end to end.

_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame)
_SEQUENCES = (list, tuple, *_ARRAYS)
_NUMBERS = (numbers.Real, np.bool_, Decimal)
_HOW = (
    "For one series of vectors, pass an array of shape (T, D) or a DataFrame. For one series of "
    "numbers, pass shape (T,). For several sequences, pass a list of arrays: "
    "[np.array(s) for s in sequences]."
)


def unmasked(values: Any) -> Array:
    if not np.ma.is_masked(values):
        return np.asarray(values)
    return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)


def _as_table(values: Any) -> tuple[pd.DataFrame, bool]:
    """One sequence as a table with a column a coordinate, and whether a step is a vector."""
    if isinstance(values, pd.DataFrame):
        return values, True
    if isinstance(values, pd.Series):
        return values.to_frame(0 if values.name is None else values.name), False
    if isinstance(values, list | tuple | range):
        return pd.Series(list(values), dtype=None if len(values) else float).to_frame(), False
    array = unmasked(values)
    if array.ndim not in (1, 2):
        kind_of_data = f"shape {array.shape}" if array.ndim else f"type {type(values).__name__}"
        raise InputError(f"Cannot read data of {kind_of_data} as a series. {_HOW}")
    return pd.DataFrame(array), array.ndim == 2


def _sequence(cell: object) -> Any:
    """A list that is known to be one sequence, in a form that cannot be taken for a row."""
    if not isinstance(cell, list | tuple):
        return cell
    nested = any(isinstance(step, _SEQUENCES) for step in cell)
    return np.array(cell, dtype=object) if nested else pd.Series(cell, dtype=object).to_numpy()


def from_mapping(values: Mapping[Any, Any], vectors: bool | None = None) -> Any:
    """Columns, or sequences if their lengths differ. `vectors` is what the model takes, if known.

    Series of unequal length are aligned as columns by their index, unless that cannot be meant.
    """
    items = [_as_array(item) for item in values.values()]
    if not items or not all(isinstance(item, _SEQUENCES) for item in items):
        return pd.DataFrame(values)
    parts = [_sequence(item) for item in items]
    if any(part.ndim > 1 for part in parts):
        return parts
    aligned = vectors is not False and all(isinstance(item, pd.Series) for item in items)
    if aligned or len({len(part) for part in parts}) == 1:
        return pd.DataFrame(values)
    if vectors:
        raise InputError(
            f"The columns differ in length: {dict(zip(values, map(len, parts), strict=True))}. "
            "Align them in time, with NaN for the gaps."
        )
    return parts


def _as_array(item: Any) -> Any:
    """Other libraries' containers of steps, as NumPy's. Anything else stays as it is."""
    if isinstance(item, (*_SEQUENCES, str, bytes)):
        return item
    if isinstance(converted := as_pandas(item), pd.Series | pd.DataFrame):
        return converted if converted.ndim > 1 else converted.to_numpy()
    if isinstance(item, ExtensionArray | pd.Index):
        return np.asarray(item, dtype=object)
    foreign = isinstance(item, Sequence) or (hasattr(item, "__array__") and np.ndim(item))
    return np.asarray(item) if foreign else item


def _holds_sequences(cells: Array | pd.Series) -> bool:
    """Whether each cell is a whole sequence, as `groupby(...).apply(list)` gives."""
    if cells.dtype != object or not any(isinstance(cell, _SEQUENCES) for cell in cells):
        return False
    present = [cell for cell in cells if isinstance(cell, _SEQUENCES) or not pd.isna(cell)]
    sizes = {len(cell) if isinstance(cell, _SEQUENCES) else None for cell in present}
    like_rows = len(sizes) == 1 and len(present[0]) < len(cells)
    tuples = like_rows and all(isinstance(cell, tuple) for cell in present)
    if tuples and len({str(cell) for cell in present}) < len(cells):
        return False  # short tuples that recur are labels
    if not all(isinstance(cell, _SEQUENCES) for cell in cells):
        raise InputError(f"Some cells hold single values, and others whole sequences. {_HOW}")
    index = getattr(cells, "index", pd.RangeIndex(0))
    grouped = index.names[0] is not None and not isinstance(index, pd.DatetimeIndex)
    if like_rows and not grouped:
        raise InputError(f"Cells of equal length could be steps or sequences. {_HOW}")
    return True


def _unpacked(values: Any) -> Any:
    """A container of sequences as a list of them. Anything else stays as it is."""
    if isinstance(values, SeriesGroupBy | DataFrameGroupBy):
        raise TypeError("Pass the ungrouped values, with Observations(values, groups=...).")
    if isinstance(values, Mapping):
        values = from_mapping(values)
    elif isinstance(values, list | tuple) and not all(map(np.isscalar, values[:100])):
        values = [_as_array(item) for item in values]
    if isinstance(values, pd.DataFrame) and values.shape[1] and (values.dtypes == "O").all():
        if all(_holds_sequences(column) for _, column in values.items()):
            return [from_mapping(row.to_dict(), True) for _, row in values.iterrows()]
    elif isinstance(values, _ARRAYS) and values.ndim == 1 and _holds_sequences(values):
        return [_sequence(cell) for cell in values]
    return values


def join(values: Any) -> tuple[pd.DataFrame, bool, bool, list[int]]:
    """All sequences end to end: the table, is_vector, has_index, and the lengths."""
    parts = values[:1] if isinstance(values, list | tuple) else [values]
    # Results for a list of other libraries' tables have nowhere to keep an index either.
    indexed = not any(
        is_indexless(part) or (part is not values and is_xarray(part)) for part in parts
    )
    values = _unpacked(as_pandas(values))
    nested = isinstance(values, list | tuple) and any(
        isinstance(item, _SEQUENCES) for item in values
    )
    if not nested:
        if (
            isinstance(values, np.ndarray)
            and values.ndim == 2
            and values.shape[0] == 1 < values.size
        ):
            raise InputError(f"Shape {values.shape} could be one step or one series. {_HOW}")
        table, is_vector = _as_table(values)
        has_index = indexed and isinstance(values, pd.Series | pd.DataFrame)
        return table, is_vector, has_index, [len(table)]
    if any(isinstance(item, list | tuple) for item in values):
        flat = all(isinstance(s, list | tuple) and all(np.ndim(v) == 0 for v in s) for s in values)
        if not flat or len({len(item) for item in values}) == 1:
            raise InputError(f"Nested lists could be rows or sequences. {_HOW}")
    tables, kinds = zip(*map(_as_table, values), strict=True)
    if not any(kinds):
        tables = tuple(table.set_axis(tables[0].columns, axis=1) for table in tables)
    if any(set(table.columns) != set(tables[0].columns) for table in tables):
        raise InputError("The sequences have different columns. Give each the same ones.")
    has_index = indexed and all(isinstance(item, pd.Series | pd.DataFrame) for item in values)
    table = pd.concat(tables, keys=range(len(tables)), names=["sequence"])
    return table, any(kinds), has_index, [len(table) for table in tables]


def encode_column(column: pd.Series) -> tuple[Array, tuple[str, ...] | None]:
    """A column as floats. Text becomes positions in its sorted labels, which are returned too."""
    if column.dtype.kind in "mMc":
        raise TypeError(
            f"Column {column.name!r} has type {column.dtype}. Pass real numbers or text labels, "
            "and keep times in the index."
        )
    if column.dtype.kind not in "biuf":
        column = column.astype(object)
        kinds = set(map(type, column.dropna()))
        if any(issubclass(kind, (list, Set, Mapping, *_ARRAYS)) for kind in kinds):
            raise TypeError(f"Cells of column {column.name!r} hold several values each. {_HOW}")
        if not all(issubclass(kind, _NUMBERS) for kind in kinds):
            codes, labels = pd.factorize(column.map(str, na_action="ignore"), sort=True)
            return np.where(codes < 0, np.nan, codes), tuple(labels)
    return column.to_numpy(dtype=float, na_value=np.nan), None


def encode(table: pd.DataFrame) -> tuple[Array, tuple[tuple[str, ...] | None, ...]]:
    """The table as floats, and the labels of each column of text."""
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(table.dtypes)):
        return np.ascontiguousarray(table.to_numpy(dtype=float)), (None,) * table.shape[1]
    codes, labels = zip(*(encode_column(column) for _, column in table.items()), strict=True)
    return np.column_stack(codes), labels


# A table of covariates with a row for each step.

# A formula may use this without being given it: the place of a step in its sequence, from 0.
STEP_NUMBER = "step_number"
_HOW_TO_NAME = "Pass a DataFrame or a dict of columns, or a list with one for each sequence."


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


def _as_frame(given: Covariates, n_steps: int | None) -> pd.DataFrame:
    given = as_pandas(given)
    if isinstance(given, pd.Series) and given.name is not None:
        given = given.to_frame()
    if isinstance(given, pd.DataFrame):
        return given
    if not isinstance(given, Mapping):
        raise TypeError(
            f"Covariates need names, which a {type(given).__name__} lacks. {_HOW_TO_NAME}"
        )
    first = next((column.index for column in given.values() if isinstance(column, pd.Series)), None)
    columns = {
        name: column.array if isinstance(column, pd.Series) else column
        for name, column in aligned(given, first, "covariates").items()
    }
    sizes = {len(column) for column in columns.values() if np.ndim(column)} or {n_steps or 1}
    if len(sizes) > 1:
        raise InputError(
            f"The covariates have the lengths {sorted(sizes)}. Give each one entry a step."
        )
    return pd.DataFrame(columns, index=range(sizes.pop()))


def as_covariates(given: Covariates, n_steps: int | None) -> pd.DataFrame:
    """A copy, whose rows are matched to the steps by position."""
    if isinstance(given, list | tuple) and len(given) > 0:
        table = pd.concat([_as_frame(part, None) for part in given], ignore_index=True)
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
    if table is None:
        return []
    pairs = []
    for name, column in table.items():
        if column.dtype.kind in "biuf":
            pairs.append((column.to_numpy(dtype=float, na_value=np.nan), {"name": name}))
        else:
            coded = as_categories(column)
            pairs.append(
                (
                    np.array(coded.codes),
                    {"name": name, "labels": json.dumps([*coded.categories])},
                )
            )
    return pairs


def from_arrays(pairs: list[tuple[Array, dict[str, str]]]) -> pd.DataFrame | None:
    columns = {
        attrs["name"]: pd.Categorical.from_codes(values, json.loads(attrs["labels"]))
        if "labels" in attrs
        else values
        for values, attrs in pairs
    }
    return pd.DataFrame(columns) if columns else None
