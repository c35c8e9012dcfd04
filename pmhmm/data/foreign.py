"""The tables and arrays of other libraries as those of pandas. None of them is imported here."""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from pmhmm.support.errors import InputError

_USUAL = np.ndarray | pd.Series | pd.DataFrame | list | float | int | None


def is_xarray(values: Any) -> bool:
    xr = sys.modules.get("xarray")
    return xr is not None and isinstance(values, xr.DataArray | xr.Dataset)


def _from_xarray(values: Any) -> Any:
    """Time is the first dimension. Without a coordinate for it, there is no index to keep."""
    dims, is_array = list(values.dims), hasattr(values, "ndim")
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


def is_indexless(values: Any) -> bool:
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
