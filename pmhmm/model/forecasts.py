"""Predictions of the steps to come, and of gaps."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.chains.base import Chain
from pmhmm.data.covariates import STEP_NUMBER, as_covariates
from pmhmm.data.observations import Observations
from pmhmm.data.times import continued
from pmhmm.emissions.base.family import Location, blank_data
from pmhmm.emissions.base.sample import Sample
from pmhmm.model.prediction import Prediction
from pmhmm.model.problem import Problem
from pmhmm.model.regression.integral import Integral
from pmhmm.model.regression.lags import lags_of
from pmhmm.model.simulation import Drawn, completed
from pmhmm.model.structure import Estimate
from pmhmm.support.display import joined
from pmhmm.support.types import Array

# The draws behind a mean and quantiles that have no closed form, and those of random intercepts.
_SCENARIOS, _INTERCEPTS = 2000, 100


class Ahead(NamedTuple):
    """The exact state probabilities, and some paths with their values."""

    probabilities: Array
    states: Array
    drawn: Drawn


class Future:
    """The last sequence of some data, followed by `n_steps` gaps. One state needs no `chain`."""

    def __init__(
        self,
        problem: Problem,
        n_steps: int,
        exposure: Any,
        covariates: Any,
        times: Any,
        chain: Chain | None,
    ) -> None:
        data, self.n_steps = problem.data, n_steps
        if data.exposure is not None and exposure is None:
            raise ValueError("The data have an exposure, so give one for the future steps too.")
        if times is not None and chain and chain.in_steps:
            raise ValueError(
                f"The {chain.name} chain goes by steps, so a forecast takes no times. Give steps=."
            )
        last = data.take(np.arange(data.firsts[-1], len(data)))
        blank = blank_data(problem.family, n_steps, exposure, covariates)
        problem.family.prepare(blank)
        whole = last.changed(
            values=np.vstack([last.values, np.full((n_steps, len(data.columns)), np.nan)]),
            lengths=last.lengths + n_steps,
            exposure=self._exposure(problem, last, blank),
            known_states=None
            if last.known_states is None
            else np.append(last.known_states, [-1] * n_steps),
            covariates=self._covariates(problem, last, blank),
            times=None
            if last.times is None
            else continued(last.times, times, n_steps, chain.unit if chain else 1.0),
            index=pd.RangeIndex(1 - len(last), n_steps + 1, name="forecast step"),
        )
        first = self._last_known_past(problem.family.prepare(last), lags_of(problem.family))
        self.steps = np.arange(first, len(whole))
        wanted = np.arange(len(whole)) >= first + max(
            (own.lags for own in lags_of(problem.family)), default=0
        )
        self.problem = replace(problem, data=whole, prior=None, wanted=wanted)

    @staticmethod
    def _exposure(problem: Problem, last: Observations, blank: Observations) -> Array | None:
        if blank.exposure is None:
            return None
        if last.exposure is not None:
            return np.append(last.exposure, blank.exposure)
        sample = problem.family.prepare(last)
        usual = np.max([part.exposure for part in sample.parts or [sample]], axis=0)
        return np.append(usual, blank.exposure)

    @staticmethod
    def _covariates(problem: Problem, last: Observations, blank: Observations) -> Any:
        names = [
            n for r in problem.regressions if r.target != "initial" for n in r.design.covariates
        ]
        given = (
            pd.DataFrame(index=range(len(blank))) if blank.covariates is None else blank.covariates
        )
        if STEP_NUMBER in names:
            last = last.changed(covariates=last.numbered())
            following = last.numbered()[STEP_NUMBER].iloc[-1] + np.arange(1, len(blank) + 1)
            given = given if STEP_NUMBER in given else given.assign(**{STEP_NUMBER: following})
        if absent := [repr(name) for name in dict.fromkeys(names) if name not in given]:
            raise ValueError(
                f"This model needs the future values of {joined(absent)}. "
                "Pass covariates=, a table with a row for each step of the forecast."
            )
        if last.covariates is None:
            return None
        future = given.reindex(columns=last.covariates.columns)
        columns = {
            name: np.append(last.covariates[name].to_numpy(object), future[name].to_numpy(object))
            for name in future
        }
        return as_covariates(columns, len(last) + len(blank)) if columns else None

    @staticmethod
    def _last_known_past(sample: Sample, lagged: list[Location]) -> int:
        """The first of the last steps that give every lag a value."""
        lags, known = (
            max((own.lags for own in lagged), default=0),
            np.ones(len(sample.values), bool),
        )
        for location in lagged:
            gaps = np.isnan(location.of(sample.whole))
            known &= ~gaps.any(axis=1) & location.heeded(sample.whole)
            # What a value says of a gap before it is not used, so it must not depend on one.
            end = len(gaps) - gaps.all(axis=1)[::-1].argmin()
            if gaps[max(end - location.lags, 0) : end].any():
                raise ValueError(
                    f"A forecast needs {location.lags} whole, successive value(s) before any final "
                    "gap. Fill the gap just before the last values, or make those values NaN too."
                )
        counts = np.append(0, known.cumsum())
        full = np.flatnonzero(counts[lags:] - counts[: max(len(counts) - lags, 0)] == lags)
        if not full.size:
            raise ValueError(f"A forecast needs {lags} successive values in the last sequence.")
        return int(full[-1])

    def draw(self, estimate: Estimate, count: int, rng: np.random.Generator) -> Ahead:
        trellis, steps, ahead = (
            self.problem.trellis(estimate),
            self.steps,
            slice(-self.n_steps, None),
        )
        filtered = trellis.log_filtered()[steps[0] :]
        states = trellis.sample_end(len(filtered), count, rng)
        known = self.problem.sample.whole[steps]
        values, shifts = completed(self.problem, estimate, steps, known, states, rng)
        drawn = Drawn(values[:, ahead], {name: shift[:, ahead] for name, shift in shifts.items()})
        return Ahead(trellis.by_state(np.exp(filtered[ahead])), states[:, ahead], drawn)


def _decoded(problem: Problem, values: Array) -> Array:
    flat = values.reshape(-1, *values.shape[2:])
    return np.asarray(problem.family.decode(flat)).reshape(values.shape) if flat.size else values


def forecast_of(
    future: Future,
    estimate: Estimate,
    integral: Integral | None,
    draws: int,
    rng: np.random.Generator,
) -> Prediction:
    problem, n_steps = future.problem, future.n_steps
    ahead, params = future.steps[-n_steps:], estimate.params
    if not (integral or problem.pasts):
        probabilities, _, (values, _) = future.draw(estimate, draws, rng)
        sample, weights = problem.hidden(estimate)[0].take(ahead), probabilities
    else:
        count = max(draws, _SCENARIOS)
        scenarios = integral.scenarios(_INTERCEPTS, rng) if integral else [(estimate, 1.0)]
        parts = [future.draw(own, int(np.ceil(share * count)), rng) for own, share in scenarios]
        shares = [share for _, share in scenarios]
        probabilities = np.tensordot(shares, [part.probabilities for part in parts], 1)
        order = rng.permutation(sum(len(part.states) for part in parts))
        values = np.concatenate([part.drawn.values for part in parts])[order[:draws]]

        def columns(arrays: list[Array]) -> Array:
            """From (draws, steps, K, ...) to a column for each draw and state."""
            joined = np.concatenate(arrays)[order[:_SCENARIOS]].swapaxes(0, 1)
            return joined.reshape(n_steps, -1, *joined.shape[3:])

        # Each state keeps its exact probability, and shares it among the draws that are in it.
        chosen = columns([np.eye(len(estimate.initial))[part.states] for part in parts]) + 1e-9
        chosen = chosen.reshape(n_steps, _SCENARIOS, -1)
        weights = (chosen / chosen.sum(axis=1, keepdims=True) * probabilities[:, None]).reshape(
            n_steps, -1
        )
        shifts = {
            name: columns([part.drawn.shifts[name] for part in parts])
            for name in parts[0].drawn.shifts
        }
        sample = problem.sample.take(ahead).moved(shifts)
        params = {name: np.concatenate([value] * _SCENARIOS) for name, value in params.items()}
    numbers, drawn = np.arange(1, n_steps + 1), _decoded(problem, values)
    return Prediction(numbers, probabilities, drawn, problem.family, params, sample, weights)


def with_gaps_wanted(problem: Problem) -> Problem:
    """Raise unless its gaps can be drawn."""
    data, gaps = problem.data, ~problem.sample.cells.all(axis=1)
    if problem.pasts:
        raise ValueError(
            "With lags, the values after a gap depend on it, and the likelihood only conditions on "
            "them, so gaps cannot be filled. Use smooth for their states, or a model without lags."
        )
    if data.exposure is not None and not np.all(data.exposure[gaps] > 0):
        raise ValueError("To fill a gap, its exposure must be known. Give each a positive one.")
    return replace(problem, prior=None, wanted=gaps)


def gaps_of(
    problem: Problem, estimate: Estimate, draws: int, rng: np.random.Generator
) -> Prediction:
    problem = with_gaps_wanted(problem)
    gaps, trellis = np.flatnonzero(~problem.sample.cells.all(axis=1)), problem.trellis(estimate)
    sample, states = problem.hidden(estimate)[0].take(gaps), trellis.sample(draws, rng)[:, gaps]
    drawn = _decoded(problem, completed(problem, estimate, gaps, sample.values, states, rng).values)
    rows, weights = (
        gaps if problem.data.rows is None else problem.data.rows[gaps],
        trellis.smoothed()[gaps],
    )
    return Prediction(rows, weights, drawn, problem.family, estimate.params, sample, weights)
