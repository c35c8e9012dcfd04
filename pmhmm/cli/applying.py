"""`pmhmm decode` and `pmhmm forecast`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.cli import files, saved
from pmhmm.cli.advice import tell
from pmhmm.cli.arguments import Options
from pmhmm.cli.reading.future import Future, read_future
from pmhmm.cli.writing import write_csv
from pmhmm.data.covariates import label
from pmhmm.data.observations import Observations
from pmhmm.estimation.checks import stationary_parts

_STEPS = 10


def _values(data: Observations) -> pd.DataFrame:
    columns = {}
    for name, codes, labels in zip(data.columns, data.values.T, data.labels, strict=True):
        known = np.nan_to_num(codes, nan=-1).astype(int) if labels else None
        own = pd.Categorical.from_codes(known, labels) if labels else codes
        columns[name if isinstance(name, str) else f"value_{name}"] = own
    return pd.DataFrame(columns)


def _by_state(probabilities: Any) -> pd.DataFrame:
    return pd.DataFrame(probabilities.round(10)).add_prefix("p_state_")


def decode(options: Options) -> None:
    files.check_outputs([options.saved, options.file], [options.output])
    loaded = saved.load(options)
    reading = saved.reading_of(options, loaded)
    data, model = reading.data, loaded.model
    states = _by_state(data.by_step(model.smooth(data)))
    states.insert(0, "state", data.by_step(model.viterbi(data)))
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


def _ahead(future: Future | None, name: Any, steps: int | None) -> dict[str, Any]:
    """The arguments of one sequence's forecast."""
    if future is None:
        return {"steps": _STEPS if steps is None else steps}
    rows = np.arange(future.n_rows)
    if future.groups is not None and name is not None:
        rows = rows[future.groups == label(name)]
    if len(rows) < (steps or 1):
        whose = "" if name is None else f" for {name!r}"
        raise ValueError(
            f"--future has {len(rows)} rows{whose}. Give it one for each step to come."
        )
    rows = rows[:steps]
    return {
        "steps": len(rows),
        "covariates": None if future.covariates is None else future.covariates.iloc[rows],
        "exposure": None if future.exposure is None else future.exposure[rows],
        "times": None if future.times is None else future.times[rows],
    }


def _forecast(
    loaded: saved.Loaded, data: Observations, ahead: dict[str, Any], options: Options
) -> pd.DataFrame:
    found = loaded.model.forecast(data, draws=0, random_seed=options.seed, **ahead)
    summaries = found.to_frame().iloc[:, loaded.model.n_states :].reset_index(drop=True)
    parts = stationary_parts(loaded.model, data)
    for name in (name for name, _, marginal in parts if marginal.is_circular):
        own = ["5%", "50%", "95%"]  # they count from the cut at -pi, and would mislead
        summaries = summaries.drop(columns=own if name is None else [f"{name} {q}" for q in own])
    steps = pd.Series(found.steps, name="steps_ahead")
    return pd.concat([steps, _by_state(found.state_probabilities), summaries], axis=1)


def forecast(options: Options) -> None:
    if options.seed < 0 or (options.steps is not None and options.steps < 1):
        raise ValueError("--steps must be at least 1, and --seed cannot be negative.")
    files.check_outputs([options.saved, options.file, options.future], [options.output])
    loaded = saved.load(options)
    reading = saved.reading_of(options, loaded)
    data, future = reading.data, _future(options, loaded, reading.account)
    several = len(data.lengths) > 1
    names = data.groups or (range(len(data.lengths)) if several else [None])
    if future and future.groups is not None and len(set(future.groups)) > 1 and names == [None]:
        raise ValueError("--future has several sequences, and the data only one. Keep its rows.")
    if future and future.groups is None and several:
        reading.account.append(
            f"--future has no column {saved.group_title(options, loaded)!r}, so every sequence "
            "takes all its rows. If another column names the sequences, set --group."
        )
    tables, keys = [], []
    for name, first, length in zip(names, data.firsts, data.lengths, strict=True):
        ahead = _ahead(future, name, options.steps)
        try:
            tables.append(_forecast(loaded, data.take(first + np.arange(length)), ahead, options))
        except ValueError as error:
            raise ValueError(f"For {name!r}: {error}" if several else str(error)) from None
        key = {saved.group_title(options, loaded): name, "time": ahead.get("times")}
        keys.append(pd.DataFrame({k: v for k, v in key.items() if v is not None}, tables[-1].index))
    tell([*loaded.account, *reading.account])
    theirs, ours = (pd.concat(own, ignore_index=True) for own in (keys, tables))
    write_csv(theirs, ours, options.output)
