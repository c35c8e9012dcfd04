"""From the many forms that data come in to one table of numbers, its sequences end to end."""

import numbers
from collections.abc import Mapping, Sequence, Set
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray
from pandas.api.typing import DataFrameGroupBy, SeriesGroupBy

from pmhmm.data.foreign import as_pandas, is_indexless, is_xarray
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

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


def _sequence(cell: Any) -> Any:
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


def _holds_sequences(cells: Any) -> bool:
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
