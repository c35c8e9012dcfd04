"""Matching the rows of a further column or table to those of the values, by their indexes."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmhmm.data.foreign import as_pandas, is_xarray
from pmhmm.support.errors import InputError


def _counts_rows(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _without_sequence(index: pd.Index) -> pd.Index:
    """A list of sequences has a first level that numbers them."""
    return index.droplevel(0) if index.nlevels > 1 and index.names[0] == "sequence" else index


def _are_tables(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) and len(given) > 0
    return is_list and all(isinstance(part, pd.Series | pd.DataFrame) for part in given)


def _rows(given: pd.Series | pd.DataFrame, index: pd.Index, name: str) -> Any:
    own = given.index
    if own.nlevels < index.nlevels:
        index = _without_sequence(index)
    if own.equals(index):
        return given
    found = index.isin(own) if own.nlevels == index.nlevels else None
    if found is not None and found.all() and own.is_unique:
        return given.iloc[own.get_indexer(index)]
    # An index that only counts the rows says nothing of labels that it does not share.
    if (found is None or not found.any()) and (_counts_rows(own) or _counts_rows(index)):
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
        numbers, labels = index.get_level_values(0), index.droplevel(0)
        if len(given) == numbers[-1] + 1:
            return [aligned(part, labels[numbers == i], name) for i, part in enumerate(given)]
    elif _are_tables(given) and (whole := pd.concat(given)).index.is_unique:
        return _rows(whole, index, name)
    return given
