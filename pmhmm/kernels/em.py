"""The one EM loop, accelerated by squared extrapolation (Varadhan and Roland 2008).

A point is one vector: the transition matrix, the start, and the family's parameters. For a family
with compiled routines the loop runs compiled. For the others the same source runs as Python.
"""

from typing import Any

import numpy as np

from pmhmm._types import Array
from pmhmm.kernels.chain_step import STATIONARY, update_chain
from pmhmm.kernels.jit import invoke, kernel
from pmhmm.kernels.recursion import forward_backward
from pmhmm.kernels.stationary import stationary

RUNNING, CONVERGED, COLLAPSED, FELL, FAILED = range(5)


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _extrapolate(
    point: Array, past: Array, bounds: Array, n_states: int, mode: int, reach: float
) -> float:
    """Jump from three successive points along their curve. Return the step length used.

    The rows of `bounds` are each coordinate's unit, lower limit and upper limit.
    """
    speed = bend = 0.0
    for i in range(len(point)):
        speed += ((past[1, i] - past[0, i]) / bounds[0, i]) ** 2
        bend += ((point[i] - 2 * past[1, i] + past[0, i]) / bounds[0, i]) ** 2
    step = min(max(np.sqrt(speed / (bend + 1e-300)), 1.0), reach)
    for i in range(len(point)):
        now, first = point[i], past[1, i] - past[0, i]
        jumped = past[0, i] + 2 * step * first + step**2 * (now - past[1, i] - first)
        # Go at most nine tenths of the way to a limit: EM cannot come back from one.
        point[i] = min(
            max(jumped, now + 0.9 * (bounds[1, i] - now)), now + 0.9 * (bounds[2, i] - now)
        )
    chain = point[: n_states * (n_states + 1)].reshape((n_states + 1, n_states))
    for i in range(n_states + 1):
        mass = chain[i].sum()
        for j in range(n_states):
            chain[i, j] /= mass
    if mode == STATIONARY:
        _copy(stationary(chain[:n_states]), chain[n_states])
    return step


@kernel
def _to_counts(chain: Array, slopes: Array, prior_counts: Array) -> float:
    """Turn the chain's gradients into expected counts. Return its log prior, up to a constant."""
    log_prior, n_states = 0.0, chain.shape[1]
    for i in range(n_states + 1):
        for j in range(n_states):
            slopes[i, j] *= chain[i, j]
            if i < n_states and prior_counts[i, j] != 0 and chain[i, j] > 0:
                slopes[i, j] += prior_counts[i, j]
                log_prior += prior_counts[i, j] * np.log(chain[i, j])
    return log_prior


@kernel
def climb(
    point: Array,
    density: Any,
    update: Any,
    data: Array,
    settings: Array,
    lengths: Array,
    groups: Array,
    fixed: Array,
    prior_counts: Array,
    mode: int,
    bounds: Array,
    space: Array,
    reach: float,
    max_steps: int,
    tolerance: float,
) -> tuple[float, int, int, float]:
    """Move `point` uphill. Return its objective, the steps taken, a status and the new `reach`.

    `density` fills a table of log densities and returns the family's log prior. `update` is its
    M-step, and returns 1 when a state has collapsed. `reach` caps the jumps; 0 is plain EM.
    """
    n = len(groups)
    chain, theta = point[: n * (n + 1)].reshape((n + 1, n)), point[n * (n + 1) :]
    transition, initial = chain[:n].reshape((1, n, n)), chain[n:]
    slopes, past = np.zeros((n + 1, n)), np.zeros((3, len(point)))
    d_transition, d_initial = slopes[:n].reshape((1, n, n)), slopes[n:]
    table, weights = space[0], space[1]
    # A cycle is two plain steps (phases 0 and 1), a jump, and a step that settles it (phase 2).
    steps = phase = calm = 0
    last = cycle_start = -np.inf
    on_trial = collapsed = False
    while True:
        value = invoke(density, theta, data, settings, table)
        value += forward_backward(
            table, transition, initial, lengths, weights, d_transition, d_initial
        )
        value += _to_counts(chain, slopes, prior_counts)
        noise = 1e-12 * (abs(last) + len(table)) if steps else 0.0
        if on_trial and (collapsed or not np.isfinite(value) or (phase == 0 and value < last)):
            _copy(past[2], point)
            on_trial = collapsed = False
            phase, reach = 0, max(reach / 4, 2.0)
            continue
        if phase < 2:
            if collapsed or not np.isfinite(value):
                return value, steps, COLLAPSED if np.isfinite(value) else FAILED, reach
            if value < last - 1e3 * noise:
                return value, steps, FELL, reach
            if phase == 0:
                gain = value - cycle_start - noise
                calm = 2 if gain < 0.01 * tolerance else calm + 1 if gain < tolerance else 0
                cycle_start = value
            if calm == 2 or steps >= max_steps:
                return value, steps, CONVERGED if calm == 2 else RUNNING, reach
            _copy(point, past[phase])
            on_trial, last = False, value
        collapsed = invoke(update, theta, data, settings, weights) > 0
        update_chain(chain[:n], chain[n], slopes[:n], slopes[n], groups, fixed, mode)
        steps, phase = steps + 1, (phase + 1) % 3
        if phase == 2 and (collapsed or reach == 0 or steps >= max_steps):
            phase = 0
        elif phase == 2:
            _copy(point, past[2])
            on_trial = True
            if _extrapolate(point, past, bounds, n, mode, reach) == reach:
                reach *= 2
