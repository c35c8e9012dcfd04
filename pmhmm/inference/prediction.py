"""Forecasts, and the values in gaps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm._compiled.kernels.trellis import last_steps
from pmhmm.chains.base import Chain
from pmhmm.data.grid import next_times
from pmhmm.data.inputs import STEP_NUMBER, as_covariates, label
from pmhmm.data.observations import Observations
from pmhmm.data.times import as_times, is_dated, shown, time_level, times_after
from pmhmm.emissions.family import Family, blank_data
from pmhmm.emissions.marginals import Marginal, Table
from pmhmm.emissions.response import Response
from pmhmm.inference.simulation import Drawn, completed, growth
from pmhmm.model.lags import lags_of
from pmhmm.model.problem import Problem
from pmhmm.model.regression import BY_SEQUENCE
from pmhmm.model.structure import Estimate
from pmhmm.parameters.layout import wrap_angle
from pmhmm.support.display import Block, Result, joined, state_titles
from pmhmm.support.errors import MAX_CELLS, InputError, check_count, check_size
from pmhmm.support.tables import noted
from pmhmm.support.types import Array, Params

# The steps whose values a model predicts: those to come, and the gaps.

_MOST_GROWTH = 100.0


class Paths(NamedTuple):
    """At the predicted steps: the exact state probabilities, and some paths with their values."""

    probabilities: Array
    states: Array
    drawn: Drawn


class ForecastInputs(NamedTuple):
    """The arguments of a forecast that describe its steps."""

    steps: int | None = None
    exposure: Any = None
    covariates: Any = None
    times: Any = None

    def for_each(self, names: list[Any], used: list[str]) -> list["ForecastInputs"]:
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
            given if np.ndim(given) == 0 else pd.Series(given).iloc[rows]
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
        return np.size(self.exposure)

    def timed(self, past: Array | None) -> Any:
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


# The distribution of values that were not observed: future steps, and gaps.

# Under lags, this many paths stand behind a mean and quantiles, or the fewer if they are long.
_PATHS, _FEWEST_PATHS, _PATH_CELLS = 2000, 200, 2_000_000
# Equally probable values of the parameters and random intercepts.
Scenarios = list[Estimate]


class Mixture(NamedTuple):
    """A distribution at each step of a `response`. It mixes the states of each scenario."""

    response: Response
    params: Params
    weights: Array


def mixed_quantile(marginal: Marginal, weights: Array, q: float) -> Array:
    """By bisection. Angles are cut opposite their mean, and may then lie beyond pi."""

    def cdf(values: Array) -> Array:
        return (weights * marginal.cdf(values[:, None])).sum(axis=1)

    def reached(values: Array) -> Array:
        if not marginal.is_circular:
            return cdf(values) >= q - 1e-14
        turns = np.rint((values - wrap_angle(values)) / (2 * np.pi))
        return turns + cdf(wrap_angle(values)) - below_cut >= q

    if marginal.is_circular:
        low = marginal.mixed_mean(weights) - np.pi
        high = low + 2 * np.pi
        below_cut = cdf(wrap_angle(low)) - (low < -np.pi)
    else:
        lower, upper = (
            np.broadcast_to(b, (len(weights), b.shape[-1])) for b in marginal.bracket(q)
        )
        # The quantile lies above `low`, and at or below `high`.
        low = lower.min(axis=1) - 1.0 * marginal.discrete
        high = 1.0 * upper.max(axis=1)
        high = np.where(reached(low), low, high)  # a mass at the lower end, such as at zero
    for _ in range(64):
        middle = np.floor((low + high) / 2) if marginal.discrete else (low + high) / 2
        if np.all((middle == low) | (middle == high)):
            break
        enough = reached(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return marginal.snapped(high)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Prediction(Result):
    """What a model expects at some steps: those of a forecast, or those with a gap.

    For a built-in model, the probabilities and the mean are those at its parameters. They are
    exact, or with lags or random intercepts averages over draws. For a fit, the quantiles and the
    draws carry the uncertainty of the parameters too. For a PyMC model, all come from the draws.

    Attributes
    ----------
    steps : ndarray of shape (n,)
        How far ahead each step is, from 1, or the row of each step that has a gap.
    sequences : ndarray of shape (n,), or None
        In a forecast of several sequences, which lie end to end, the name of each step's.
    times : Index of length n, or None
        In a forecast of data that have times, the date or time of each step.
    state_probabilities : ndarray of shape (n, K)
    draws : ndarray of shape (draws, n) or (draws, n, D)
        Joint draws over the steps. A cell that was observed keeps its value.
    """

    steps: Array
    sequences: Array | None
    times: pd.Index | None
    state_probabilities: Array
    draws: Array
    _names: list[Any] | None
    _circular: Array | bool = False
    _state_names: Sequence[str] | None = None

    def named(self, state_names: Sequence[str] | None) -> Self:
        """The same, whose table calls the states by these names."""
        return replace(self, _state_names=state_names)

    @cached_property
    def _index(self) -> pd.Index:
        steps = pd.Index(self.steps, name="step")
        if self.times is not None:
            steps = self.times.rename(self.times.name or "time")
        if self.sequences is None:
            return steps
        return pd.MultiIndex.from_arrays([self.sequences, steps], names=["sequence", steps.name])

    @property
    def _is_text(self) -> Array:
        """For each column, whether it holds labels that are not numbers."""
        return np.zeros(len(self._names or [None]), dtype=bool)

    @property
    def mean(self) -> Array:
        """The mean, shape (n,) or (n, D). A direction for angles; NaN for text labels."""
        direction = np.angle(np.exp(1j * self.draws).mean(axis=0))
        return np.where(self._circular, direction, self.draws.mean(axis=0))

    def _quantile(self, q: float) -> Array:
        unwrapped = self.mean + wrap_angle(self.draws - self.mean)
        draws = np.where(self._circular, unwrapped, self.draws)
        return np.quantile(draws, q, axis=0, method="inverted_cdf")

    def quantile(self, q: Any) -> Array:
        """Quantiles, shaped like `mean`, with a first axis for `q` if it is a list.

        Those of angles lie within half a turn of their mean. Text labels have none.
        """
        if np.ndim(q):
            return np.stack([self.quantile(one) for one in q])
        if not 0 < q < 1:
            raise InputError(f"A quantile must lie strictly between 0 and 1, not {q}.")
        return self._quantile(q)

    @property
    def probabilities(self) -> pd.DataFrame:
        """A column for each label of a categorical family, as "P(label)"."""
        return pd.DataFrame(index=self._index)

    def to_frame(self) -> pd.DataFrame:
        """The probabilities of the states and of any labels, the mean, and three quantiles.

        A forecast is indexed by its times if the data have any, and otherwise by its steps.
        """
        titles = state_titles(self.state_probabilities.shape[1], self._state_names)
        table = {f"P({k})": p for k, p in zip(titles, self.state_probabilities.T, strict=True)}
        names, is_text = self._names, self._is_text
        if not (is_text.size and is_text.all()):
            summaries = {"mean": self.mean} | {
                f"{q:.0%}": self.quantile(q) for q in (0.05, 0.5, 0.95)
            }
            for title, values in summaries.items():
                if names is None:
                    table[title] = values
                    continue
                numeric = (i for i in range(len(names)) if not is_text[i : i + 1].any())
                table |= {f"{names[i]} {title}": values[:, i] for i in numeric}
        whole = pd.concat([pd.DataFrame(table, index=self._index), self.probabilities], axis=1)
        return noted(whole, [])

    def _blocks(self) -> list[Block]:
        shown = ", of which the first 20" if len(self.steps) > 20 else ""
        whose = "" if self.sequences is None else f" of {len(set(self.sequences))} sequences"
        return [f"Prediction for {len(self.steps)} steps{whose}{shown}:", self.to_frame().head(20)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OfFamily(Prediction):
    """Its summaries come from the family's own distribution functions."""

    _family: Family
    _at_estimate: Mixture
    _predictive: Mixture

    @property
    def _known(self) -> Array:
        return self._at_estimate.response.values

    def _shaped(self, columns: list[Array]) -> Array:
        return np.column_stack(columns).reshape(self._known.shape)

    @cached_property
    def _marginals(self) -> list[Marginal]:
        return self._family.marginals(*self._at_estimate[:2]) if len(self.steps) else []

    @property
    def _is_text(self) -> Array:
        return np.array(
            [isinstance(m, Table) and np.isnan(m.scores).any() for m in self._marginals]
        )

    def _as_numbers(self, codes: Array) -> Array:
        table = pd.DataFrame(self._family.decode(np.nan_to_num(codes)))
        numbers = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        return np.where(self._is_text, np.nan, numbers).reshape(codes.shape)

    @property
    def mean(self) -> Array:
        if not len(self.steps):
            return self._known
        means = self._shaped([m.mixed_mean(self._at_estimate.weights) for m in self._marginals])
        means = means * self._family.column_units()
        return np.where(np.isnan(self._known), means, self._as_numbers(self._known))

    def _quantile(self, q: float) -> Array:
        if not len(self.steps):
            return self._known
        if self._is_text.all():
            raise InputError("Text labels have no order, and so no quantiles. Use .probabilities.")
        response, params, weights = self._predictive
        found = [mixed_quantile(m, weights, q) for m in self._family.marginals(response, params)]
        codes = np.where(np.isnan(self._known), self._shaped(found), self._known)
        return (
            self._as_numbers(codes)
            if self._is_text.any()
            else np.asarray(self._family.decode(codes))
        )

    @property
    def probabilities(self) -> pd.DataFrame:
        table, names = {}, self._family.column_names() or [None]
        for i, marginal in enumerate(self._marginals):
            if not isinstance(marginal, Table):
                continue
            known = self._known.reshape(len(self.steps), -1)[:, i, None]
            chances = (self._at_estimate.weights[:, None] @ marginal.p)[:, 0]
            chances = np.where(np.isnan(known), chances, known == marginal.codes)
            stream, dim = (
                ("", "category") if names[i] is None else (f"{names[i]} ", f"{names[i]}_category")
            )
            for title, column in zip(self._family.coords()[dim], chances.T, strict=True):
                table[f"{stream}P({title})"] = column
        return pd.DataFrame(table, index=self._index)


def _mixed(
    unseen: Future | Gaps, scenarios: Scenarios, draws: int, rng: np.random.Generator
) -> tuple[Array, Mixture, Array]:
    """The state probabilities, the distribution of the values, and draws of those."""
    problem, steps = unseen.problem, unseen.steps
    lagged = bool(problem.pasts)
    n_states = len(scenarios[0].initial)
    n_paths = int(np.clip(_PATH_CELLS // (len(steps) * n_states + 1), _FEWEST_PATHS, _PATHS))
    share = 1 / len(scenarios)
    counts = np.diff(np.floor(np.linspace(0, draws, len(scenarios) + 1) + 0.5)).astype(int)
    size = int(np.ceil(share * n_paths + 1e-9)) if lagged else 1
    probabilities = np.zeros((len(steps), n_states))
    values = []
    weights, shifts, params = [], [], []
    for estimate, count in zip(scenarios, counts, strict=True):
        paths = unseen.draw(estimate, max(count, size * lagged), rng)
        probabilities += share * paths.probabilities
        values.append(paths.drawn.values[:count])
        params += [estimate.params] * size
        if lagged:  # each path has its own past, and so is a scenario too
            weights += list((np.eye(n_states)[paths.states[:size]] + 1e-9) * share / size)
            shifts += [{n: s[i] for n, s in paths.drawn.shifts.items()} for i in range(size)]
        else:
            weights.append(share * paths.probabilities + 1e-300)
            shifts.append({n: s[steps] for n, s in problem.formula_shifts(estimate).items()})
    # Each state keeps its exact probability, and shares it among the scenarios that are in it.
    exact = np.hstack(weights) * np.tile(probabilities / np.sum(weights, axis=0), len(weights))
    moved = {name: np.concatenate([shift[name] for shift in shifts], axis=1) for name in shifts[0]}
    joined = {name: np.concatenate([param[name] for param in params]) for name in params[0]}
    mixture = Mixture(problem.response.take(steps).moved(moved), joined, exact)
    return probabilities, mixture, np.concatenate(values)[rng.permutation(draws)]


def predict(
    unseen: Future | Gaps,
    at_estimate: Scenarios,
    plausible: Scenarios,
    draws: int,
    rng: np.random.Generator,
) -> Prediction:
    """`plausible` is empty if the parameters are known."""
    probabilities, centre, values = _mixed(unseen, at_estimate, 0 if plausible else draws, rng)
    predictive, family = centre, unseen.problem.family
    if plausible:
        _, predictive, values = _mixed(unseen, plausible, draws, rng)
    if values.size:
        values = np.asarray(family.decode(values.reshape(-1, *values.shape[2:]))).reshape(
            values.shape
        )
    return _OfFamily(
        **unseen.labels(),
        state_probabilities=probabilities,
        draws=values,
        _names=family.column_names(),
        _family=family,
        _at_estimate=centre,
        _predictive=predictive,
    )
