"""The steps whose values a model predicts: those to come, and the gaps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.chains.base import Chain
from pmhmm.data.covariates import STEP_NUMBER, as_covariates, label
from pmhmm.data.observations import Observations
from pmhmm.data.times import as_times, is_dated, shown, time_level, times_after
from pmhmm.emissions.base.family import blank_data
from pmhmm.kernels.inference import last_steps
from pmhmm.model.problem import Problem
from pmhmm.model.regression.lags import lags_of
from pmhmm.model.simulation import Drawn, completed, growth
from pmhmm.model.structure import Estimate
from pmhmm.support.display import joined
from pmhmm.support.errors import InputError
from pmhmm.support.limits import MAX_CELLS, check_count, check_size
from pmhmm.support.types import Array

_MOST_GROWTH = 100.0


class Paths(NamedTuple):
    """At the predicted steps: the exact state probabilities, and some paths with their values."""

    probabilities: Array
    states: Array
    drawn: Drawn


class Given(NamedTuple):
    """The arguments of a forecast that describe its steps."""

    steps: int | None = None
    exposure: Any = None
    covariates: Any = None
    times: Any = None

    def for_each(self, names: list[Any], used: list[str]) -> list["Given"]:
        """Each sequence's part of any list, or of a table with a column of their names."""
        shared = [_one_each(getattr(self, key), key, len(names)) for key in self._fields[1:]]
        each = [Given(self.steps, *own) for own in zip(*shared, strict=True)]
        if len(names) == 1 or self.covariates is None or isinstance(self.covariates, list | tuple):
            return each
        table = as_covariates(self.covariates, None)
        for title, column in table.items():
            labels = column.map(label).to_numpy()
            if {*labels} == {*map(label, names)} and (
                title not in used or column.dtype.kind == "O"
            ):
                return [self._rows(table, labels == label(name)) for name in names]
        return each

    def _rows(self, table: pd.DataFrame, rows: Array) -> "Given":
        exposure, times = (
            own if np.ndim(own) == 0 else pd.Series(own).iloc[rows]
            for own in (self.exposure, self.times)
        )
        index = getattr(self.covariates, "index", table.index)
        return Given(self.steps, exposure, table.set_axis(index).iloc[rows], times)

    def n_steps(self) -> int:
        if self.steps is not None:
            return check_count(self.steps, "steps", most=MAX_CELLS)
        if self.times is not None:
            return np.size(self.times)
        if self.covariates is not None:
            return len(as_covariates(self.covariates, None))
        return np.size(self.exposure)

    def timed(self, past: Array | None) -> Any:
        """The times, or those in the index of the covariates or the exposure."""
        if self.times is not None or past is None:
            return self.times
        for own in self.covariates, self.exposure:
            level = time_level(own.index) if isinstance(own, pd.Series | pd.DataFrame) else None
            if level is not None and is_dated(as_times(level)) == is_dated(past):
                return level
        return None


def _one_each(given: Any, name: str, count: int) -> list[Any]:
    first = given[0] if isinstance(given, list | tuple) and len(given) else 0
    if not (isinstance(first, Mapping) or np.ndim(first)):
        return [given] * count
    if len(given) != count:
        raise InputError(f"{name} has {len(given)} parts. Give one for each of {count} sequences.")
    return list(given)


def _steps_ahead(data: Observations, past: Array | None, times: Any, count: int) -> Array:
    """For a chain that goes by steps. `past` has the last time of the sequence."""
    if times is None:
        return np.arange(1, count + 1)
    if data.clock is None or past is None:
        raise InputError("These data have no times, so a forecast takes none. Give steps=.")
    whole = np.append(past, times_after(past, times, count, 1.0))
    distances = np.diff(data.clock.ticks(whole)) / data.clock.step
    if distances.min() < 0.5:
        raise InputError(
            f"The times of a forecast must be a step of {data.clock.spacing} or more apart, from "
            f"the last one ({shown(past[0])}) on."
        )
    check_size(1, int(distances.sum()))
    return np.rint(distances).astype(np.int64).cumsum()


class Future:
    """Each of the user's sequences, followed by gaps. One state needs no `chain`.

    `steps` are those to predict. They are `ahead` of the ends of the `sequences` by so many steps.
    `kept` has the sequences of the data that go on, which are the last bursts.
    """

    def __init__(self, problem: Problem, given: Given, chain: Chain | None) -> None:
        data, firsts = problem.data, problem.data.firsts
        if data.exposure is not None and given.exposure is None:
            raise InputError("The data have an exposure, so give one for the future steps too.")
        self.kept = np.flatnonzero(np.diff(data.owners, append=-1))
        self.names = [i if own[0] is None else own[0] for i, own in enumerate(data.beginnings())]
        used = [
            n for r in problem.regressions if r.target != "initial" for n in r.design.covariates
        ]
        by_rates, ends = bool(chain and not chain.in_steps), firsts + data.lengths
        blanks, aheads, places, count = [], [], [], len(data)
        for number, own in zip(self.kept, given.for_each(self.names, used), strict=True):
            past = None if data.times is None else data.times[[ends[number] - 1]]
            size, times = own.n_steps(), own.timed(past)
            check_size(1, count + size)
            blank = blank_data(problem.family, size, own.exposure, own.covariates)
            problem.family.prepare(blank)
            if by_rates and chain and past is not None:
                blank = blank.changed(times=times_after(past, times, size, chain.unit))
            if by_rates or not (chain or data.clock):
                times = None
            aheads.append(ahead := _steps_ahead(data, past, times, size))
            future = np.full(ahead[-1], -1)
            future[ahead - 1] = count + np.arange(size)
            places.append(np.append(np.arange(firsts[number], ends[number]), future))
            blanks.append(blank)
            count += size
        horizons, lengths = (np.array([*map(len, own)]) for own in (aheads, places))
        self.ahead, self.sequences = (
            np.concatenate(aheads),
            np.arange(len(lengths)).repeat(horizons),
        )
        self._reach = lengths - data.lengths[self.kept]
        self.steps = (lengths.cumsum() - self._reach - 1)[self.sequences] + self.ahead
        whole = self._joined(problem, blanks, used).placed(np.concatenate(places), lengths)
        whole = self._labelled(whole)
        self._sizes = self._since_known_past(replace(problem, data=whole))
        n_lags = max((own.lags for own in lags_of(problem.family)), default=0)
        wanted = np.zeros(len(whole), dtype=bool)
        wanted[last_steps(lengths, self._sizes - n_lags) if n_lags else self.steps] = True
        self.problem = replace(problem, data=whole, prior=None, wanted=wanted)

    @staticmethod
    def _joined(problem: Problem, blanks: list[Observations], used: list[str]) -> Observations:
        """The data, and then all the future rows."""
        data, count = problem.data.as_steps(), sum(map(len, blanks))
        exposure = known = covariates = times = None
        if blanks[0].exposure is not None:
            sample = problem.sample
            usual = np.max([part.exposure for part in sample.parts or [sample]], axis=0)
            past = usual if data.exposure is None else data.exposure
            exposure = np.concatenate([past, *(own.exposure for own in blanks)])
        if data.known_states is not None:
            known = np.append(data.known_states, np.full(count, -1))
        if blanks[0].times is not None:
            times = np.concatenate([data.times, *(own.times for own in blanks)])
        tables = [
            pd.DataFrame(index=range(len(own))) if own.covariates is None else own.covariates
            for own in blanks
        ]
        needed = [name for name in dict.fromkeys(used) if name != STEP_NUMBER]
        if absent := [repr(name) for name in needed if any(name not in own for own in tables)]:
            raise InputError(
                f"This model needs the future values of {joined(absent)}. "
                "Pass covariates=, a table with a row for each step of the forecast."
            )
        if problem.regressions:
            before = data.numbered()
            each = [
                own.reindex(columns=before.columns).to_numpy(object) for own in [before, *tables]
            ]
            covariates = as_covariates(pd.DataFrame(np.vstack(each), columns=before.columns), None)
        return data.changed(
            values=np.vstack([data.values, np.full((count, len(data.columns)), np.nan)]),
            exposure=exposure,
            known_states=known,
            covariates=covariates,
            times=times,
            clock=None,
            bursts=None,
        )

    def _labelled(self, whole: Observations) -> Observations:
        """With the steps counted on, and named for messages."""
        last = (whole.lengths.cumsum() - self._reach - 1)[whole.sequence]
        ahead = np.arange(len(whole)) - last
        covariates = whole.covariates
        if covariates is not None:
            numbers = covariates[STEP_NUMBER]
            counted = numbers.where(
                numbers.notna() | (ahead <= 0), numbers.to_numpy()[last] + ahead
            )
            covariates = covariates.assign(**{STEP_NUMBER: counted})
        return whole.changed(
            covariates=covariates,
            rows=None,
            index=pd.Index(ahead, name="forecast step"),
            groups=tuple(self.names) if len(self.names) > 1 else None,
        )

    def _since_known_past(self, problem: Problem) -> Array:
        """For each sequence, its steps from the last ones that give every lag a value."""
        data, lagged = problem.data, lags_of(problem.family)
        if not lagged:
            return self._reach
        n_lags, values, sizes = max(own.lags for own in lagged), problem.sample.whole, []
        for name, own in zip(self.names, np.split(values, data.firsts[1:]), strict=True):
            known, whose = np.ones(len(own), bool), f" of sequence {name!r}" if data.groups else ""
            for location in lagged:
                gaps = np.isnan(location.of(own))
                known &= ~gaps.any(axis=1) & location.heeded(own)
                # What a value says of a gap before it is not used, so it must not depend on one.
                end = len(gaps) - gaps.all(axis=1)[::-1].argmin()
                if gaps[max(end - location.lags, 0) : end].any():
                    raise InputError(
                        f"A forecast{whose} needs {location.lags} whole, successive value(s) "
                        "before any final gap. Fill the gap just before the last values, or make "
                        "those values NaN too."
                    )
            counts = np.append(0, known.cumsum())
            full = np.flatnonzero(counts[n_lags:] - counts[:-n_lags] == n_lags)
            if not full.size:
                raise InputError(f"A forecast{whose} needs {n_lags} successive values.")
            sizes.append(len(own) - full[-1])
        return np.array(sizes)

    def explodes_at(self, estimate: Estimate) -> int | None:
        """The first step ahead by which the lags are expected to have grown too large."""
        for location in lags_of(self.problem.family):
            rates, expected = (
                growth(location, estimate),
                np.nan_to_num(estimate.stationary, nan=1.0),
            )
            for step in range(int(self._reach.max()) if rates.max() > 1 else 0):
                expected = expected @ estimate.transition * rates
                if expected.sum() > _MOST_GROWTH:
                    return step + 1
        return None

    def check_bounded(self, estimate: Estimate) -> None:
        if step := self.explodes_at(estimate):
            raise InputError(
                f"The lags are explosive: they multiply a deviation by {_MOST_GROWTH:g} within "
                f"{step} steps. Forecast fewer, or model a trend or the differences of the series."
            )

    def draw(self, estimate: Estimate, count: int, rng: np.random.Generator) -> Paths:
        problem, trellis = self.problem, self.problem.trellis(estimate)
        ends = last_steps(problem.data.lengths, self._sizes)
        states, at = trellis.sample_ends(self._sizes, count, rng), np.searchsorted(ends, self.steps)
        values, shifts = completed(problem, estimate, ends, problem.sample.whole[ends], states, rng)
        drawn = Drawn(values[:, at], {name: shift[:, at] for name, shift in shifts.items()})
        probabilities = trellis.by_state(np.exp(trellis.log_filtered()[self.steps]))
        return Paths(probabilities, states[:, at], drawn)


def with_gaps_wanted(problem: Problem, gaps: Array) -> Problem:
    """Raise unless the steps that `gaps` marks can be drawn."""
    data = problem.data
    if problem.pasts:
        raise InputError(
            "With lags, the values after a gap tell of it, and pmhmm does not work that out, so "
            "gaps cannot be filled. Use smooth for their states, or a model without lags."
        )
    if data.exposure is not None and not np.all(data.exposure[gaps] > 0):
        raise InputError("To fill a gap, its exposure must be known. Give each a positive one.")
    return replace(problem, prior=None, wanted=gaps)


class Gaps:
    """The user's `rows` that have a gap, and their `steps`."""

    def __init__(self, problem: Problem) -> None:
        rows = problem.data.row_numbers
        gaps = ~problem.sample.cells.all(axis=1) & (rows >= 0)
        self.problem, self.steps, self.rows = (
            with_gaps_wanted(problem, gaps),
            np.flatnonzero(gaps),
            rows[gaps],
        )

    def draw(self, estimate: Estimate, count: int, rng: np.random.Generator) -> Paths:
        problem, trellis = self.problem, self.problem.trellis(estimate)
        states, known = trellis.sample(count, rng)[:, self.steps], problem.sample.values[self.steps]
        drawn = completed(problem, estimate, self.steps, known, states, rng)
        return Paths(trellis.smoothed()[self.steps], states, drawn)
