"""`pmhmm decode` and `pmhmm forecast`."""

import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.cli import files, saved
from pmhmm.cli.arguments import Options
from pmhmm.cli.table import Future, read_future
from pmhmm.data.inputs import label
from pmhmm.data.observations import Observations
from pmhmm.support.display import printable, tell
from pmhmm.support.files import write_file
from pmhmm.support.types import Array, PerStep

# A CSV file in which the user's text stays text.

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_FORMULA = re.compile(r'(^|;)([\s"]*[=+@-])')


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that begins like a formula. An apostrophe stops that.

    One that splits lines at semicolons heeds no quotes that begin within a line.
    """
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return _FORMULA.sub(r"\1'\2", printable(cell))


def _field(cell: object) -> str:
    if not isinstance(cell, str):
        return "" if pd.isna(cell) else str(cell).removesuffix(".0").removesuffix(" 00:00:00")
    text = _as_text(cell)
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"]', text) else text


def write_csv(theirs: pd.DataFrame, ours: pd.DataFrame, path: Path | None) -> None:
    """Where names clash, `ours` keep theirs, so that a program can rely on them."""
    taken, names = set(ours.columns), []
    for name in map(str, theirs.columns):
        while name in taken:
            name += "_data"
        taken.add(name)
        names.append(name)
    table = pd.concat([theirs.set_axis(names, axis=1), ours], axis=1)
    rows = [table.columns, *table.astype(object).itertuples(index=False)]
    text = "".join(",".join(map(_field, row)) + "\n" for row in rows)
    if path:
        write_file(path, text.encode())
        return
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    print(text, end="", flush=True)


_STEPS = 10


def _values(data: Observations) -> pd.DataFrame:
    columns = {}
    for name, codes, labels in zip(data.columns, data.values.T, data.labels, strict=True):
        known = np.nan_to_num(codes, nan=-1).astype(int) if labels else None
        shown = pd.Categorical.from_codes(known, labels) if labels else codes
        columns[name if isinstance(name, str) else f"value_{name}"] = shown
    return pd.DataFrame(columns)


def _by_state(probabilities: PerStep) -> pd.DataFrame:
    return pd.DataFrame(probabilities.round(10)).add_prefix("p_state_")


def decode(options: Options) -> None:
    files.check_outputs([options.saved, options.file], [options.output])
    loaded = saved.load(options)
    reading = saved.reading_of(options, loaded)
    data, model = reading.data, loaded.model
    states = _by_state(model.smooth(data.as_steps()))
    states.insert(0, "state", model.viterbi(data.as_steps()))
    tell(dict.fromkeys([*loaded.account, *reading.account, *(f"Note: {n}" for n in data.notes)]))
    theirs = pd.concat([reading.keys, _values(data)], axis=1)
    write_csv(theirs.iloc[reading.order], states.iloc[reading.order], options.output)


def _future(options: Options, loaded: saved.Loaded, account: list[str]) -> Future | None:
    if not options.future:
        return None
    request = replace(saved.request_of(options, loaded), group=saved.group_title(options, loaded))
    return read_future(
        files.content_of(options.future), request, saved.future_covariates(loaded), account
    )


def _rows_of(future: Future, name: object, steps: int | None) -> Array:
    """Those of one sequence, in the order of their times."""
    rows = np.arange(future.n_rows)
    if future.groups is not None and name is not None:
        rows = rows[future.groups == label(name)]
    if len(rows) < (steps or 1):
        whose = "" if name is None else f" for {name!r}"
        raise ValueError(
            f"--future has {len(rows)} rows{whose}. Give it one for each step to come."
        )
    if future.times is not None:
        rows = rows[np.argsort(future.times[rows], kind="stable")]
    return rows[:steps]


def _ahead(future: Future | None, data: Observations, steps: int | None) -> dict[str, Any]:
    """The arguments of the forecast, as lists with an entry for each sequence."""
    if future is None:
        return {"steps": _STEPS if steps is None else steps}
    names = [name for name, _, _ in data.beginnings()]
    if names == [None] and future.groups is not None and len(set(future.groups)) > 1:
        raise ValueError("--future has several sequences, and the data only one. Keep its rows.")
    if len(names) > 1 and names[0] is None:
        names = [*range(len(names))]
    each = [_rows_of(future, name, steps) for name in names]
    table = (
        pd.DataFrame(index=range(future.n_rows)) if future.covariates is None else future.covariates
    )
    ahead = {"covariates": [table.iloc[rows] for rows in each]}
    if future.exposure is not None:
        ahead["exposure"] = [future.exposure[rows] for rows in each]
    if future.times is not None and data.times is not None:
        ahead["times"] = [future.times[rows] for rows in each]
    return ahead


def forecast(options: Options) -> None:
    if options.seed < 0 or (options.steps is not None and options.steps < 1):
        raise ValueError("--steps must be at least 1, and --seed cannot be negative.")
    files.check_outputs([options.saved, options.file, options.future], [options.output])
    loaded = saved.load(options)
    reading = saved.reading_of(options, loaded)
    group = saved.group_title(options, loaded)
    data = reading.data
    future = _future(options, loaded, reading.account)
    if future and future.groups is None and data.owners[-1]:
        reading.account.append(
            f"--future has no column {group!r}, so every sequence takes all its rows. If another "
            "column names the sequences, set --group."
        )
    ahead = _ahead(future, data, options.steps)
    found = loaded.model.forecast(data, draws=0, random_seed=options.seed, **ahead)
    theirs = pd.DataFrame(index=range(len(found.steps)))
    if found.sequences is not None or data.groups:
        theirs[group] = (
            data.groups[0] if found.sequences is None and data.groups else found.sequences
        )
    if "times" in ahead:
        theirs["time"] = np.concatenate(ahead["times"])
    elif found.times is not None:
        theirs["time"] = found.times
    summaries = found.to_frame().iloc[:, loaded.model.n_states :].reset_index(drop=True)
    ours = [
        pd.Series(found.steps, name="steps_ahead"),
        _by_state(found.state_probabilities),
        summaries,
    ]
    tell([*loaded.account, *reading.account])
    write_csv(theirs, pd.concat(ours, axis=1), options.output)
