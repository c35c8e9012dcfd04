"""The steps whose values a model predicts: those to come, and the gaps."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm._compiled.kernels.trellis import last_steps
from pmhmm.chains.base import Chain
from pmhmm.data.grid import next_times
from pmhmm.data.inputs import STEP_NUMBER, as_covariates, label
from pmhmm.data.observations import Observations
from pmhmm.data.times import as_times, is_dated, shown, time_level, times_after
from pmhmm.emissions.family import blank_data
from pmhmm.inference.simulation import Drawn, completed, growth
from pmhmm.model.lags import lags_of
from pmhmm.model.problem import Problem
from pmhmm.model.regression import BY_SEQUENCE
from pmhmm.model.structure import Estimate
from pmhmm.support.display import joined
from pmhmm.support.errors import MAX_CELLS, InputError, check_count, check_size
from pmhmm.support.types import Array, Covariates

_MOST_GROWTH = 100.0


class Paths(NamedTuple):
    """At the predicted steps: the exact state probabilities, and some paths with their values."""

    probabilities: Array
    states: Array
    drawn: Drawn


class ForecastInputs(NamedTuple):
    """The arguments of a forecast that describe its steps."""

    steps: int | None = None
    exposure: ArrayLike | None = None
    covariates: Covariates | None = None
    times: ArrayLike | None = None

    def for_each(self, names: list[Hashable], used: list[str]) -> list["ForecastInputs"]:
        """Each sequence's part of any list, or of a table with a column of their names."""
        shared = [_one_each(getattr(self, key), key, len(names)) for key in self._fields[1:]]
        each = [ForecastInputs(self.steps, *fields) for fields in zip(*shared, strict=True)]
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

    def _rows(self, table: pd.DataFrame, rows: Array) -> "ForecastInputs":
        exposure, times = (
            given if given is None or np.ndim(given) == 0 else pd.Series(given).iloc[rows]
            for given in (self.exposure, self.times)
        )
        index = getattr(self.covariates, "index", table.index)
        return ForecastInputs(self.steps, exposure, table.set_axis(index).iloc[rows], times)

    def n_steps(self) -> int:
        if self.steps is not None:
            return check_count(self.steps, "steps", most=MAX_CELLS)
        if self.times is not None:
            return np.size(self.times)
        if self.covariates is not None:
            return len(as_covariates(self.covariates, None))
        return 1 if self.exposure is None else np.size(self.exposure)

    def timed(self, past: Array | None) -> ArrayLike | None:
        """The times, or those in the index of the covariates or the exposure."""
        if self.times is not None or past is None:
            return self.times
        for table in self.covariates, self.exposure:
            level = time_level(table.index) if isinstance(table, pd.Series | pd.DataFrame) else None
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


def _steps_ahead(
    data: Observations, past: Array | None, times: ArrayLike | None, count: int
) -> Array:
    """For a chain that goes by steps. `past` has the last time of the sequence."""
    if times is None:
        return np.arange(1, count + 1)
    if data.clock is None or past is None:
        raise InputError(
            "These data have no times, so a forecast takes none. Give steps= (--steps)."
        )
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

    def __init__(self, problem: Problem, given: ForecastInputs, chain: Chain | None) -> None:
        data, firsts = problem.data, problem.data.firsts
        if data.exposure is not None and given.exposure is None:
            raise InputError(
                "The data have an exposure, so give one for the future steps too (a column of "
                "--future)."
            )
        self.kept = np.flatnonzero(np.diff(data.owners, append=-1))
        self.names = [
            i if beginning[0] is None else beginning[0]
            for i, beginning in enumerate(data.beginnings())
        ]
        used = [
            n
            for r in problem.regressions
            if r.target not in BY_SEQUENCE
            for n in r.design.covariates
        ]
        by_rates = bool(chain and not chain.in_steps)
        ends = firsts + data.lengths
        blanks, aheads, places, count = [], [], [], len(data)
        for number, inputs in zip(self.kept, given.for_each(self.names, used), strict=True):
            past = None if data.times is None else data.times[[ends[number] - 1]]
            size, times = inputs.n_steps(), inputs.timed(past)
            check_size(1, count + size)
            blank = blank_data(problem.family, size, inputs.exposure, inputs.covariates)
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
        horizons, lengths = (np.array([*map(len, arrays)]) for arrays in (aheads, places))
        self.ahead = np.concatenate(aheads)
        self.sequences = np.arange(len(lengths)).repeat(horizons)
        self._reach = lengths - data.lengths[self.kept]
        self.steps = (lengths.cumsum() - self._reach - 1)[self.sequences] + self.ahead
        whole = self._joined(problem, blanks, used).placed(np.concatenate(places), lengths)
        self.times = next_times(data, self.kept[self.sequences], self.ahead)
        if by_rates and whole.times is not None:
            self.times = data.as_index(whole.times[self.steps])
        whole = self._labelled(whole)
        self._sizes = self._since_known_past(replace(problem, data=whole))
        n_lags = max((location.lags for location in lags_of(problem.family)), default=0)
        wanted = np.zeros(len(whole), dtype=bool)
        wanted[last_steps(lengths, self._sizes - n_lags) if n_lags else self.steps] = True
        self.problem = replace(problem, data=whole, prior=None, wanted=wanted)

    def labels(self) -> dict[str, Any]:
        """Those of a `Prediction`."""
        names = pd.Index(self.names, tupleize_cols=False).to_numpy()
        sequences = names[self.sequences] if len(names) > 1 else None
        return {"steps": self.ahead, "sequences": sequences, "times": self.times}

    @staticmethod
    def _joined(problem: Problem, blanks: list[Observations], used: list[str]) -> Observations:
        """The data, and then all the future rows."""
        data = problem.data.as_steps()
        count = sum(map(len, blanks))
        exposure = known = covariates = times = None
        if blanks[0].exposure is not None:
            response = problem.response
            usual = np.max([part.exposure for part in response.parts or [response]], axis=0)
            past = usual if data.exposure is None else data.exposure
            exposure = np.concatenate([past, *(blank.exposure for blank in blanks)])
        if data.known_states is not None:
            known = np.concatenate([data.known_states, data.unknown_states(count)])
        if blanks[0].times is not None:
            times = np.concatenate([data.times, *(blank.times for blank in blanks)])
        tables = [
            pd.DataFrame(index=range(len(blank))) if blank.covariates is None else blank.covariates
            for blank in blanks
        ]
        needed = [name for name in dict.fromkeys(used) if name != STEP_NUMBER]
        if absent := [repr(name) for name in needed if any(name not in table for table in tables)]:
            raise InputError(
                f"This model needs the future values of {joined(absent)}. Give covariates= "
                "(--future), a table with a row for each step of the forecast."
            )
        if problem.regressions:
            before = data.numbered()
            each = [
                table.reindex(columns=before.columns).to_numpy(object)
                for table in [before, *tables]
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
        n_lags = max(location.lags for location in lagged)
        values = problem.response.whole
        sizes = []
        for name, sequence in zip(self.names, np.split(values, data.firsts[1:]), strict=True):
            known = np.ones(len(sequence), bool)
            whose = f" of sequence {name!r}" if data.groups else ""
            for location in lagged:
                gaps = np.isnan(location.of(sequence))
                known &= ~gaps.any(axis=1) & location.heeded(sequence)
                # What a value says of a gap before it is not used, so it must not depend on one.
                end = len(gaps) - gaps.all(axis=1)[::-1].argmin()
                if gaps[max(end - location.lags, 0) : end].any():
                    raise InputError(
                        f"A forecast{whose} needs {location.lags} whole, successive value(s) "
                        "before any final gap. Fill the gap just before the last values, or make "
                        "those values NaN or empty too."
                    )
            counts = np.append(0, known.cumsum())
            full = np.flatnonzero(counts[n_lags:] - counts[:-n_lags] == n_lags)
            if not full.size:
                raise InputError(f"A forecast{whose} needs {n_lags} successive values.")
            sizes.append(len(sequence) - full[-1])
        return np.array(sizes)

    def explodes_at(self, estimate: Estimate) -> int | None:
        """The first step ahead by which the lags are expected to have grown too large."""
        for location in lags_of(self.problem.family):
            rates = growth(location, estimate)
            expected = np.nan_to_num(estimate.stationary, nan=1.0)
            if rates.max() > 1:
                for step in range(int(self._reach.max())):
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
        problem = self.problem
        trellis = self.problem.trellis(estimate)
        ends = last_steps(problem.data.lengths, self._sizes)
        states = trellis.sample_ends(self._sizes, count, rng)
        at = np.searchsorted(ends, self.steps)
        values, shifts = completed(
            problem, estimate, ends, problem.response.whole[ends], states, rng
        )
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
        gaps = ~problem.response.cells.all(axis=1) & (rows >= 0)
        self.problem = with_gaps_wanted(problem, gaps)
        self.steps = np.flatnonzero(gaps)
        self.rows = rows[gaps]

    def labels(self) -> dict[str, Any]:
        return {"steps": self.rows, "sequences": None, "times": None}

    def draw(self, estimate: Estimate, count: int, rng: np.random.Generator) -> Paths:
        problem = self.problem
        trellis = self.problem.trellis(estimate)
        states = trellis.sample(count, rng)[:, self.steps]
        known = problem.response.values[self.steps]
        drawn = completed(problem, estimate, self.steps, known, states, rng)
        return Paths(trellis.smoothed()[self.steps], states, drawn)
