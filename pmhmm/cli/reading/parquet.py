"""The cells of a Parquet file, through whichever of pyarrow and polars the user has."""

import io
from decimal import Decimal
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from pmhmm.cli.reading.values import tidy


def is_parquet(raw: bytes) -> bool:
    return raw.startswith(b"PAR1") and b"\0" in raw[:4096]


def _cell(value: Any) -> Any:
    if value is None or value != value:
        return ""
    return float(value) if isinstance(value, Decimal) else tidy(value)


def body_of(raw: bytes) -> pd.DataFrame:
    """Its rows count as the lines of a file whose first is the header."""
    backend = next(filter(find_spec, ("pyarrow", "polars")), None)
    if backend is None:
        raise ValueError("A Parquet file needs pyarrow or polars. Run: pip install pyarrow")
    try:
        if backend == "pyarrow":
            from pyarrow.parquet import read_table as read
        else:
            from polars import read_parquet as read
        columns = nw.from_native(read(io.BytesIO(raw))).to_dict(as_series=False)
    except Exception as error:  # each library has its own
        raise ValueError(f"This is not a readable Parquet file ({error}). Save it again.") from None
    body = pd.DataFrame({tidy(k): [*map(_cell, own)] for k, own in columns.items()}, dtype=object)
    if body.empty:
        raise ValueError("The file has no rows of data.")
    return body.set_axis(body.index + 2)
