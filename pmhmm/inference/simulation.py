"""Values drawn from a model: for whole series, or for some steps."""

from typing import NamedTuple

import numpy as np

from pmhmm._compiled.kernels import paths
from pmhmm._compiled.kernels.lags import BURN_IN
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.emissions.family import Location
from pmhmm.emissions.response import Response
from pmhmm.model.lags import lags_of
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.support.types import Array, Params, Seed


class Drawn(NamedTuple):
    """Values with a first axis of draws, and the shifts that each state would have had there."""

    values: Array
    shifts: Params


def _follow(
    location: Location,
    params: Params,
    before: Array | None,
    states: Array,
    follows: Array,
    values: Array,
) -> Array:
    """Add the lags to the `values` that follow them, and return each state's shift by its lags."""
    followed = np.array(location.of(values))
    rho = params[str(location.rho)]
    means = np.zeros(followed.shape)
    if location.deviations:
        shift = 0.0 if before is None else before[np.arange(len(states)), states]
        means = (params[location.name][states] + shift).reshape(followed.shape)
    slopes = contiguous(location.as_matrices(rho))
    shifts = paths.follow(followed, contiguous(means), contiguous(follows), states, slopes)
    location.put(followed, values, follows)
    return shifts.reshape(len(states), *location.own_lags(rho).shape[:-1])


def _step_by_step(
    problem: Problem, params: Params, response: Response, states: Array, rng: np.random.Generator
) -> tuple[Array, Params]:
    """For lags that cannot be added to the values after they are drawn."""
    family = problem.family
    n_draws, n_steps = states.shape
    values = response.values.copy()
    flat = states.ravel()
    before = response.shifts
    lagged = lags_of(family)
    blank = np.zeros((states.size, len(next(iter(params.values())))))
    shifts = before | {location.name: blank + before.get(location.name, 0.0) for location in lagged}
    deviations = {location.name: blank.copy() for location in lagged}  # as each state takes them
    last = {location.name: np.zeros(n_draws) for location in lagged}
    for t in range(n_steps):
        rows = np.arange(n_draws) * n_steps + t
        for lag in lagged:
            past = deviations[lag.name][rows[:, None] - np.arange(1, min(lag.lags, t) + 1)]
            shifts[lag.name][rows] += np.einsum("djk,kj->dk", past, params[str(lag.rho)][:, :t])
        if np.isnan(values[rows]).any():
            now = response.moved({}).take(rows).moved({name: s[rows] for name, s in shifts.items()})
            values[rows] = family.complete(now, params, flat[rows], rng)
        for lag in lagged:
            mean = blank[rows]
            if not lag.has_intercept:
                mean = params[lag.name] + before.get(lag.name, blank)[rows]
            if lag.deviations:
                mean = np.take_along_axis(mean, flat[rows, None], axis=1)
            new = np.nan_to_num(
                lag.of(values[rows], lag.response_of(response).exposure[rows])[:, 0], neginf=0.0
            )
            last[lag.name] = np.where(lag.heeded(values[rows]) | (t == 0), new, last[lag.name])
            deviation = last[lag.name][:, None] - mean
            deviations[lag.name][rows] = np.sin(deviation) if lag.circular else deviation
    return values, shifts


def completed(
    problem: Problem,
    estimate: Estimate,
    steps: Array,
    known: Array,
    states: Array,
    rng: np.random.Generator,
) -> Drawn:
    """The `known` values at these steps with each NaN drawn, once for each row of `states`.

    With lags, the steps must be successive, and each value that is drawn must have its past.
    """
    if not states.size:
        return Drawn(np.empty((len(states), *known.shape)), {})
    family, params = problem.family, estimate.params
    rows = np.tile(np.arange(len(steps)), len(states))
    shifts = {name: shift[steps[rows]] for name, shift in problem.formula_shifts(estimate).items()}
    response = problem.response.take(steps[rows]).with_values(known[rows]).moved(shifts)
    if not all(location.additive for location in lags_of(family)):
        values, shifts = _step_by_step(problem, params, response, states, rng)
    else:
        values, shifts = _all_at_once(problem, params, response, states, rng)
    by_draw = {
        name: shift.reshape(*states.shape, *shift.shape[1:]) for name, shift in shifts.items()
    }
    return Drawn(values.reshape(len(states), *known.shape), by_draw)


def _all_at_once(
    problem: Problem, params: Params, response: Response, states: Array, rng: np.random.Generator
) -> tuple[Array, Params]:
    family, shifts = problem.family, dict(response.shifts)
    flat = contiguous(states.ravel(), np.int64)
    lagged = lags_of(family)
    seed: Seed = int(rng.integers(2**62)) if lagged else rng
    values = family.complete(response, params, flat, np.random.default_rng(seed))
    for location in lagged:
        # The same draws with the location raised by one show which follow it. An outlier does not.
        before = shifts.get(location.name)
        shape = (len(flat), *location.own_lags(params[str(location.rho)]).shape[:-1])
        unit = 1.0 if location.in_logs else 1 + np.abs(location.of(values)).max()
        raised = response.moved(
            response.shifts
            | {location.name: np.full(shape, unit) + (0 if before is None else before)}
        )
        further = family.complete(raised, params, flat, np.random.default_rng(seed))
        follows = location.of(further) - location.of(values) > unit / 2
        added = _follow(location, params, before, flat, follows, values)
        shifts[location.name] = added if before is None else before + added
    return values, shifts


def with_new_offsets(estimate: Estimate, problem: Problem, rng: np.random.Generator) -> Estimate:
    """For sequences that are drawn afresh."""
    if estimate.effects is None:
        return estimate
    values = dict(estimate.effects.values)
    n_states = len(estimate.initial)
    for regression in problem.regressions:
        for sd, offsets, _ in regression.intercepts(n_states):
            if sd in values:
                values[offsets] = rng.standard_normal(
                    (*values[sd].shape, len(problem.groups.names))
                )
    return estimate._replace(effects=estimate.effects._replace(values=values))


def growth(location: Location, estimate: Estimate) -> Array:
    """The factor by which each state's lags multiply a deviation at each step, in the long run."""
    rho = location.as_matrices(estimate.params[str(location.rho)])
    n_states, size = rho.shape[:2]
    companion = np.tile(np.eye(size * location.lags, k=-size), (n_states, 1, 1))
    companion[:, :size] = rho.mT.reshape(n_states, size, -1)
    rates = np.abs(np.linalg.eigvals(companion)).max(axis=1)
    return rates.clip(max=1) if location.circular else rates  # an angle cannot grow


def _burn_in(problem: Problem, estimate: Estimate) -> int:
    """The steps that a series needs, from rest, to reach its stationary spread."""
    rates = [
        growth(location, estimate).max()
        for location in lags_of(problem.family)
        if location.given is None
    ]
    if not rates:
        return 0
    decay = np.clip(max(rates), 1e-3, 1 - 1e-9)
    return int(min(np.ceil(np.log(1e-3) / np.log(decay)), BURN_IN))


def _from_rest(
    problem: Problem, estimate: Estimate, known: Array, states: Array, rng: np.random.Generator
) -> Array:
    """The `known` values with each NaN drawn. Each sequence runs up to its start in one state."""
    data = problem.data
    n_lags = max((location.lags for location in lags_of(problem.family)), default=0)
    before = n_lags + _burn_in(problem, estimate)
    sizes = data.lengths + before
    offset = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes + before, sizes)
    steps = data.firsts.repeat(sizes) + np.maximum(offset, 0)
    values = known[steps]
    values[offset < 0] = np.nan
    if n_lags:
        for row in np.flatnonzero(offset == -before):
            values[row : row + n_lags] = _resting_values(
                problem, estimate, values[row], states[steps[row]]
            )
    return completed(problem, estimate, steps, values, states[steps][None], rng).values[
        0, offset >= 0
    ]


def replica(problem: Problem, estimate: Estimate, states: Array, rng: np.random.Generator) -> Array:
    """New values wherever one is scored. Those that are only conditioned on stay."""
    response = problem.response
    known = np.where(np.isnan(response.values), response.whole, np.nan)
    return _from_rest(problem, estimate, known, states, rng)


def _resting_values(problem: Problem, estimate: Estimate, first: Array, state: int) -> Array:
    """A step from which a series can begin: each lagged location at its long-run level."""
    values, params = first[None].copy(), estimate.params
    for location in lags_of(problem.family):
        level = (
            params[location.name]
            .reshape(len(estimate.initial), -1, location.of(values).shape[1])
            .mean(axis=1)
        )
        if not location.has_intercept:
            level = level[state]
        else:
            slack = 1 - estimate.initial @ location.own_lags(params[str(location.rho)]).sum(axis=-1)
            level = estimate.initial @ level / np.where(slack > 1e-6, slack, 1.0)
        location.put(
            level[None], values, exposure=location.response_of(problem.response).exposure[0]
        )
    return values[0]


def series(problem: Problem, estimate: Estimate, rng: np.random.Generator) -> tuple[Array, Array]:
    """Values and states for a problem of one blank sequence."""
    estimate = with_new_offsets(estimate, problem, rng)
    states = problem.chain_alone(estimate).simulate(rng)
    return _from_rest(problem, estimate, problem.response.values, states, rng), states
