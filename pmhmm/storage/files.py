"""Saving results to one NetCDF file, and opening them again. docs/saving.md gives the format.

A file holds only JSON and arrays, and loading builds only the kinds in `records`.
"""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from pmhmm.chains import base as chains
from pmhmm.emissions import streams
from pmhmm.emissions.family import Family
from pmhmm.inference.prediction import Prediction
from pmhmm.storage.records import PARTS, RECORDS, name_of, upgraded, upgraded_family
from pmhmm.support.compat import groups_of, inference_data
from pmhmm.support.display import FrozenDict, read_only
from pmhmm.support.files import write_file
from pmhmm.support.types import Array

FORMAT_VERSION = 10


def _is_draws(value: object) -> bool:
    return isinstance(value, xr.DataTree) or type(value).__name__ == "InferenceData"


def _zone_name(zone: Any) -> str:
    """A name that pandas can read back. The instants are the same in any zone."""
    try:
        return str(pd.Timestamp(0, tz=str(zone)).tz)
    except (KeyError, ValueError):
        return "UTC"


def _plain_column(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    numeric = column.dtype.kind in "biuf"
    return column.to_numpy(float if numeric else object, na_value=np.nan)


class _Writer:
    """Turns a result into a tree of JSON values, with its numeric arrays set aside."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.objects: list[Any] = []
        self.numbers: dict[int, int] = {}

    def array(self, array: Array) -> dict[str, Any]:
        if array.dtype.kind not in "biufMm" or not array.size:
            items = [self.encode(item) for item in array.ravel().astype(object)]
            return {"cells": items, "dtype": array.dtype.str, "shape": array.shape}
        name = f"array_{len(self.arrays)}"
        stored = {"b": "i1", "M": "i8", "m": "i8"}.get(array.dtype.kind, array.dtype)
        self.arrays[name] = np.atleast_1d(array).astype(stored)
        return {"array": name, "dtype": array.dtype.str, "shape": array.shape}

    def index(self, index: pd.Index) -> dict[str, Any]:
        names = self.encode(list(index.names))
        if isinstance(index, pd.MultiIndex):
            return {"levels": [self.index(index.get_level_values(i)) for i in range(index.nlevels)]}
        if isinstance(index, pd.PeriodIndex):
            return {"index": self.array(index.asi8), "names": names, "period": index.freqstr}
        if getattr(index, "tz", None) is not None:
            return {
                "index": self.array(index.tz_convert(None).to_numpy()),
                "names": names,
                "zone": _zone_name(index.tz),
            }
        return {"index": self.array(index.to_numpy()), "names": names}

    def dataset(self, dataset: xr.Dataset) -> dict[str, Any]:
        def variables(items: Mapping[Any, Any]) -> Any:
            return self.encode({name: (v.dims, v.values, v.attrs) for name, v in items.items()})

        return {
            "dataset": [
                variables(dataset.data_vars),
                variables(dataset.coords),
                self.encode(dataset.attrs),
            ]
        }

    def object(self, value: Any, kind: str) -> dict[str, Any]:
        # Fits share their data, which is written once.
        if id(value) not in self.numbers:
            fields = {key: self.encode(item) for key, item in RECORDS[kind].write(value).items()}
            self.numbers[id(value)] = len(self.objects)
            self.objects.append({"class": kind, "fields": fields})
        return {"object": self.numbers[id(value)]}

    def encode(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if _is_draws(value):
            return {
                "draws": [[name, self.dataset(group)] for name, group in groups_of(value).items()]
            }
        if isinstance(value, Mapping):
            pairs = [[self.encode(key), self.encode(item)] for key, item in value.items()]
            return {"frozen_dict" if isinstance(value, FrozenDict) else "dict": pairs}
        if isinstance(value, np.ndarray):
            return self.array(value)
        if isinstance(value, pd.Index):
            return self.index(value)
        if isinstance(value, pd.DataFrame):
            columns = {name: _plain_column(column) for name, column in value.items()}
            return {"frame": [self.encode(columns), self.index(value.index)]}
        if isinstance(value, Family):
            return {"family": self.encode(streams.to_record(value))}
        if isinstance(value, chains.Chain):
            return {"chain": self.encode(chains.to_record(value))}
        if kind := name_of(value):
            return self.object(value, kind)
        return str(value)  # a label of some other type, such as a date in an index


class _Reader:
    def __init__(
        self, arrays: Mapping[str, Array], objects: list[Any], format_version: int
    ) -> None:
        self.arrays = arrays
        self.objects: list[Any] = []
        for item in objects:
            fields = {key: self.decode(node) for key, node in item["fields"].items()}
            fields = {
                key: read_only(value, value.dtype) if isinstance(value, np.ndarray) else value
                for key, value in fields.items()
            }
            kind, fields = upgraded(item["class"], fields, format_version)
            self.objects.append(fields if kind is None else RECORDS[kind].read(fields))

    def index(self, node: dict[str, Any]) -> pd.Index:
        values = self.decode(node["index"])
        (name,) = self.decode(node["names"])
        if "period" in node:
            return pd.PeriodIndex.from_ordinals(values, freq=node["period"], name=name)
        index = pd.Index(values, name=name, tupleize_cols=False)
        return index.tz_localize("UTC").tz_convert(node["zone"]) if "zone" in node else index

    def cells(self, node: dict[str, Any]) -> Array:
        array = np.empty(len(node["cells"]), dtype=object)
        for i, cell in enumerate(node["cells"]):
            array[i] = self.decode(cell)
        return array.astype(node["dtype"]).reshape(node["shape"])

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        tag, content = next(iter(node.items()))
        builders: dict[str, Any] = {
            "tuple": tuple,
            "dict": dict,
            "frozen_dict": FrozenDict,
            "array": lambda name: self.arrays[name].astype(node["dtype"]).reshape(node["shape"]),
            "object": lambda number: self.objects[number],
            "levels": pd.MultiIndex.from_arrays,
            "frame": lambda parts: pd.DataFrame(*parts),
            "dataset": lambda parts: xr.Dataset(*parts),
            "draws": lambda pairs: inference_data(dict(pairs)),
            "family": lambda record: streams.from_record(upgraded_family(record)),
            "chain": chains.from_record,
        }
        if tag in ("index", "cells"):
            return getattr(self, tag)(node)
        return builders[tag](self.decode(content))


class Saved(NamedTuple):
    """`source` has the options with which the command read the data, if it wrote the file."""

    result: Any
    source: dict[str, Any]


def _checksum(text: bytes, arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(text)
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<")))
    return digest.hexdigest()


def save(result: object, path: str | os.PathLike[str]) -> None:
    """Write a `FrozenHMM`, a fit, a selection with its posteriors, a method's result, or draws.

    The file appears whole or not at all, so a failure leaves an earlier file as it was.
    """
    write(Saved(result, {}), path)


def write(saved: Saved, path: str | os.PathLike[str]) -> None:
    result = saved.result
    if not (name_of(result) not in (None, *PARTS) or _is_draws(result)):
        hint = " Save its to_frame() or draws instead." if isinstance(result, Prediction) else ""
        raise TypeError(
            "save(result, path) takes a model, fit, selection or draws, not "
            f"{type(result).__name__}.{hint}"
        )
    writer = _Writer()
    tree = {"result": writer.encode(result), "objects": writer.objects, "source": saved.source}
    text, buffer = json.dumps(tree).encode(), io.BytesIO()
    # HDF5 crashes when a write fails under it, so it writes to memory.
    with h5netcdf.File(buffer, "w") as file:
        file.attrs["pmhmm_format_version"] = FORMAT_VERSION
        file.attrs["pmhmm_version"] = version("pmhmm")
        file.attrs["sha256"] = _checksum(text, writer.arrays)
        for name, array in ({"structure": np.frombuffer(text, np.uint8)} | writer.arrays).items():
            dims = tuple(f"size_{size}" + "_" * axis for axis, size in enumerate(array.shape))
            for dim, size in zip(dims, array.shape, strict=True):
                if dim not in file.dimensions:
                    file.dimensions[dim] = size
            packing = {"compression": "gzip", "shuffle": True} if array.nbytes > 4096 else {}
            file.create_variable(name, dims, data=array, **packing)
    write_file(path, buffer.getvalue())


def load(path: str | os.PathLike[str]) -> Any:
    """Open what `save` wrote, in this or any earlier release, under either version of PyMC."""
    return read(path).result


def read(path: str | os.PathLike[str]) -> Saved:
    with Path(path).open("rb") as raw:
        try:
            with h5netcdf.File(raw, "r") as file:
                found = int(np.squeeze(file.attrs["pmhmm_format_version"]))
                if found <= FORMAT_VERSION:
                    arrays = {name: variable[...] for name, variable in file.variables.items()}
                    text = arrays.pop("structure").tobytes()
                    if _checksum(text, arrays) != file.attrs["sha256"]:
                        raise ValueError("its checksum is wrong")
        except Exception as error:  # HDF5 reports damage in many ways
            raise ValueError(
                f"{path} is damaged, or was not written by pmhmm.save ({error}). Restore it from a "
                "copy, or save the result again."
            ) from error
    if found > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {found}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pmhmm."
        )
    tree = json.loads(text)
    result = _Reader(arrays, tree["objects"], found).decode(tree["result"])
    return Saved(result, tree.get("source", {}))
