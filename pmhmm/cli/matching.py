"""A new file's sequences, times and values, set against those that were fitted."""

import numpy as np
import pandas as pd

from pmhmm.cli.reading.request import Request
from pmhmm.cli.reading.table import Reading
from pmhmm.data.covariates import STEP_NUMBER, label
from pmhmm.data.observations import Observations
from pmhmm.model.frozen import FrozenHMM
from pmhmm.support.types import Array

# Standard normal residuals of this many values have a root mean square far below the bound.
_FEWEST, _STRANGE = 20, 2.0


def _steps_of(data: Observations) -> dict[str | None, Array]:
    names = [*map(label, data.groups)] if data.groups else [None]
    return dict(zip(names, np.split(np.arange(len(data)), data.firsts[1:]), strict=False))


def _times(data: Observations) -> pd.Index:
    """The index in the order of the steps, with whole numbers as floats."""
    index = pd.Index([]) if data.index is None else data.index[data.by_step(np.arange(len(data)))]
    return index.astype(float) if index.dtype.kind == "i" else index


def _place(time: object, fitted: pd.Index) -> float:
    """A time's number among the fitted steps, or beyond them if they are even. Else NaN."""
    if len(found := np.flatnonzero(fitted == time)):
        return float(found[0])
    moves = (fitted[1:] - fitted[:-1]).unique()
    return float((time - fitted[0]) / moves[0]) if len(moves) == 1 and moves[0] else np.nan


def _first_numbers(data: Observations, fitted: Observations, timed: bool) -> Array:
    """The step_number that each sequence's first row would have had in the fit, or NaN."""
    known, numbers, firsts = _steps_of(fitted), fitted.numbered()[STEP_NUMBER].to_numpy(), []
    new, old = _times(data), _times(fitted)
    timed &= old.name not in (None, "line") and {new.dtype.kind, old.dtype.kind} in ({"M"}, {"f"})
    timed &= getattr(old, "tz", None) is None
    for name, steps in _steps_of(data).items():
        if (then := known.get(name)) is None or (np.diff(numbers[then]) != 1).any():
            firsts.append(np.nan)
            continue
        shared = min(len(steps), len(then))
        same = np.array_equal(data.values[steps[:shared]], fitted.values[then[:shared]], True)
        place = 0.0 if same else np.nan
        if timed:
            place = _place(new[steps[0]], old[then])
        firsts.append(numbers[then[0]] + place)
    return np.array(firsts)


def _numbered(reading: Reading, fitted: Observations, timed: bool) -> Reading:
    """A trend or a season goes by step_number, which would begin again with each file."""
    data = reading.data
    firsts = _first_numbers(data, fitted, timed)
    if np.isnan(firsts).any():
        reading.account.append(
            f"CHECK THIS: the model has a trend or a season in {STEP_NUMBER}, which counts from 0 "
            "at a sequence's first row. If these rows do not begin at the same point as the "
            f"fitted ones, add a column {STEP_NUMBER} that goes on with that count."
        )
    numbers = data.position + np.repeat(np.nan_to_num(firsts), data.lengths)
    table = data.numbered().assign(**{STEP_NUMBER: numbers})
    return reading._replace(data=data.changed(covariates=table))


def _has_numbers(data: Observations) -> bool:
    return data.covariates is not None and STEP_NUMBER in data.covariates


def matched(reading: Reading, fitted: Observations, request: Request) -> Reading:
    data = reading.data
    if len(fitted.lengths) > 1 and not request.group:
        reading.account.append(
            "The fit had several sequences, but all these rows are taken as one. If they are not, "
            "name the sequences with --group."
        )
    if data.times is not None and fitted.times is not None:
        now, then = (
            "dates" if t.dtype.kind == "M" else "numbers" for t in (data.times, fitted.times)
        )
        if now != then:
            raise ValueError(f"The fit's times were {then}, but these are {now}. Give {then}.")
    if _has_numbers(fitted) and not _has_numbers(data):
        return _numbered(reading, fitted, timed=reading.spacing is not None)
    return reading


def strangeness(model: FrozenHMM, data: Observations) -> list[str]:
    """Any values can be decoded, even those in another unit."""
    residuals = data.by_step(model.residuals(data, "one_step", 0)).reshape(len(data), -1).T
    seen = (np.clip(own[~np.isnan(own)], -4, 4) for own in residuals)  # so no outlier decides
    return [
        f"CHECK THIS: the values of {name!r} are unlike those that the model expects. Are they in "
        "the unit that was fitted?"
        for name, own in zip(data.columns, seen, strict=True)
        if len(own) >= _FEWEST and np.sqrt(np.mean(own**2)) > _STRANGE
    ]
