"""The files that a command reads, and the check of those that it will write."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pmhmm import datasets
from pmhmm.cli.arguments import Options
from pmhmm.cli.cells import Covariate, Request
from pmhmm.data.factors import columns_read
from pmhmm.data.formulas import SEQUENCE, parse_all

# What a saved fit remembers. How a file is spelt is left out, for the next may be spelt otherwise.
REMEMBERED = (
    "group",
    "time",
    "no_time",
    "exposure",
    "fill_covariates",
    "na",
    "only_na",
    "exact_labels",
    "track",
    "lonlat",
    "known_states",
)
_SPELLING = ("encoding", "separator", "decimal", "sheet", "time_format")


def content_of(file: str | None) -> bytes:
    if file not in (None, "-"):
        return Path(str(file)).read_bytes()
    if file is None and sys.stdin.isatty():
        raise ValueError("Give a file, or try --example geyser.")
    return sys.stdin.buffer.read()


def data_of(options: Options) -> bytes:
    if options.example and options.file:
        raise ValueError("Give a file or --example, not both.")
    if options.example:
        return datasets.load(options.example).to_csv().encode()
    return content_of(options.file)


def covariates_of(formulas: Iterable[str]) -> tuple[Covariate, ...]:
    """A column is read as labels if the formulas only ever ask for its categories."""
    only_labels: dict[str, bool] = {}
    for formula in parse_all(list(formulas)):
        for factor in formula.factors:
            for name, as_category in columns_read(factor):
                only_labels[name] = only_labels.get(name, True) and as_category
        groups = {random.group for random in formula.random} - {SEQUENCE}
        only_labels |= {name: only_labels.get(name, True) for name in groups}
    return tuple(
        Covariate(name, "labels" if is_labels else None) for name, is_labels in only_labels.items()
    )


def request_of(options: Options, **others: Any) -> Request:
    given: dict[str, Any] = {name: getattr(options, name) for name in (*REMEMBERED, *_SPELLING)}
    given |= {
        "columns": tuple(options.column),
        "na": tuple(options.na),
        "track": tuple(options.track or ()),
    }
    return Request(**given | others)


def check_outputs(inputs: Iterable[str | Path | None], outputs: Iterable[Path | None]) -> None:
    """Before the work, so that a slip in a name does not cost the result."""
    taken = [Path(path).resolve() for path in inputs if path]
    for path in filter(None, outputs):
        target = path.resolve()
        existing = [file for file in taken if file.exists()] if target.is_file() else []
        if target in taken or any(map(target.samefile, existing)):
            raise ValueError(f"{path} is the data file or another of this run. Choose a new name.")
        is_stream = path.exists() and not (path.is_file() or path.is_dir())
        in_folder = target.parent.is_dir() and os.access(target.parent, os.W_OK)
        read_only = target.exists() and not os.access(target, os.W_OK)
        if not is_stream and (target.is_dir() or read_only or not in_folder):
            raise ValueError(f"Cannot write {path}. Name a file in a writable folder that exists.")
        taken.append(target)
