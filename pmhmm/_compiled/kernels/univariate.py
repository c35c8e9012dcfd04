"""The M-step of a family of single values, around its traced programs.

`values` has a row for each parameter and a column for each state. A program reads them from the
first rows of `inputs`, and leaves its results in rows of the same padded width.
"""

import numpy as np

from pmhmm._compiled.kernels.calls import COLLAPSED_BELOW, EMPTY_BELOW, IDENTITY, LOG, run
from pmhmm._compiled.kernels.compiling import helper, routine
from pmhmm.support.types import Array

_LONGEST_STEP = 2.0


@routine
def load_states(values: Array, inputs: Array) -> float:
    """The padding repeats the last state, so that it holds nothing worse than a state does."""
    for i in range(len(values)):
        for k in range(inputs.shape[1]):
            inputs[i, k] = values[i, min(k, values.shape[1] - 1)]
    return 0.0


@routine
def refresh(inputs: Array, last: Array, plan: Array) -> float:
    """Run the plan, unless it last ran on the same inputs."""
    same = True
    for i in range(len(inputs)):
        same, last[i] = same and inputs[i] == last[i], inputs[i]
    return 0.0 if same else run(plan)


@routine
def store_states(results: Array, d_values: Array) -> float:
    for i in range(len(d_values)):
        for k in range(d_values.shape[1]):
            d_values[i, k] = results[i, k]
    return 0.0


@routine
def sum_states(row: Array) -> float:
    value = 0.0
    for term in row:
        value += term
    return value


@routine
def count_collapsed(widths: Array, floor: float) -> float:
    count = 0.0
    for width in widths:
        count += width < COLLAPSED_BELOW * floor
    return count


@routine
def closed_step(
    values: Array,
    mass: Array,
    tops: Array,
    bottoms: Array,
    free: Array,
    tied: Array,
    squared: Array,
    lower: Array,
    upper: Array,
    keep_empty: bool,
) -> float:
    """Each estimate, or its square, is a ratio. A tied one is the ratio of the states' sums."""
    n_states = values.shape[1]
    for i in range(len(values)):
        top, bottom = sum_states(tops[i, :n_states]), sum_states(bottoms[i, :n_states])
        for k in range(n_states):
            if not free[i, k] or (keep_empty and mass[k] < EMPTY_BELOW and not tied[i]):
                continue
            ratio = top / (bottom + 1e-300) if tied[i] else tops[i, k] / (bottoms[i, k] + 1e-300)
            estimate = np.sqrt(max(ratio, 0.0)) if squared[i] else ratio
            values[i, k] = min(max(estimate, lower[i]), upper[i])
    return 0.0


@helper
def _linked(value: float, link: int) -> float:
    if link == IDENTITY:
        return value
    return np.log(value) if link == LOG else np.log(value / (1 - value))


@helper
def _moved(value: float, link: int, step: float, unit: float) -> float:
    if link == IDENTITY:
        return value + step * unit
    grown = value * np.exp(step)
    return grown if link == LOG else grown / (grown + (1 - value))


@helper
def _solve(matrix: Array, slope: Array, damping: float, factor: Array, step: Array) -> bool:
    """By Cholesky, with the diagonal raised by `damping` times its size. False if that fails."""
    for i in range(len(step)):
        size = abs(matrix[i, i]) + 1e-300
        for j in range(i + 1):
            rest = matrix[i, j] + (damping * size if i == j else 0.0)
            for m in range(j):
                rest -= factor[i, m] * factor[j, m]
            if i == j and not rest > 1e-10 * size:
                return False
            factor[i, j] = np.sqrt(rest) if i == j else rest / factor[j, j]
        step[i] = slope[i]
        for m in range(i):
            step[i] -= factor[i, m] * step[m]
        step[i] /= factor[i, i]
    for i in range(len(step) - 1, -1, -1):
        for m in range(i + 1, len(step)):
            step[i] -= factor[m, i] * step[m]
        step[i] /= factor[i, i]
    return True


@helper
def _ascent(matrix: Array, slope: Array, factor: Array, step: Array) -> None:
    """Newton's step where the surface is concave, and a damped one where it is not."""
    if _solve(matrix, slope, 0.0, factor, step):
        return
    damping = 1e-4
    while damping < 1e8:
        if _solve(matrix, slope, damping, factor, step):
            _solve(matrix, slope, 2 * damping, factor, step)
            return
        damping *= 4
    step.fill(0.0)


@helper
def _hold(i: int, matrix: Array, slope: Array) -> None:
    for j in range(len(slope)):
        matrix[i, j] = matrix[j, i] = 0.0
    matrix[i, i], slope[i] = 1.0, 0.0


@helper
def _bounded_step(
    matrix: Array, slope: Array, below: Array, above: Array, factor: Array, step: Array
) -> None:
    """An ascent that stays within the room `below` and `above` each parameter."""
    for _ in range(len(step) + 1):
        _ascent(matrix, slope, factor, step)
        scale = 1.0
        for i in range(len(step)):
            room = above[i] if step[i] > 0 else below[i]
            if step[i] != 0 and room < 1e-6:
                _hold(i, matrix, slope)
                scale = 0.0
            elif abs(step[i]) * scale > room:
                scale = room / abs(step[i])
        for i in range(len(step)):
            step[i] *= scale
        if scale > 0:
            return


@routine
def newton_step(
    values: Array,
    inputs: Array,
    mass: Array,
    here: Array,
    d_values: Array,
    curves: Array,
    score: Array,
    there: Array,
    free: Array,
    links: Array,
    lower: Array,
    upper: Array,
    units: Array,
    keep_empty: bool,
) -> float:
    """One Newton step for each state, kept only where it gains (Lange 1995).

    `here`, `d_values` and the lower triangle `curves` describe the objective on the links' scale.
    The plan `score` evaluates it anew, into `there`.
    """
    n, n_states = values.shape
    steps, waiting = np.zeros((n_states, n)), np.zeros(n_states)
    work = np.zeros((2 * n + 3, n))
    matrix, factor, slope, below, above = work[:n], work[n : 2 * n], work[-3], work[-2], work[-1]
    for k in range(n_states):
        if keep_empty and mass[k] < EMPTY_BELOW:
            continue
        for i in range(n):
            slope[i], below[i], above[i] = d_values[i, k], np.inf, np.inf
            for j in range(i + 1):
                matrix[i, j] = -curves[i * (i + 1) // 2 + j, k]
            if links[i] != IDENTITY:
                # This shortens the step of a parameter that hardly matters, and no other.
                matrix[i, i] += abs(slope[i]) / (2 * _LONGEST_STEP)
                now = _linked(values[i, k], links[i])
                below[i] = min(_LONGEST_STEP, now - _linked(lower[i], links[i]))
                above[i] = min(_LONGEST_STEP, _linked(upper[i], links[i]) - now)
        for i in range(n):
            if not free[i, k] or slope[i] == 0 or (above[i] if slope[i] > 0 else below[i]) < 1e-6:
                _hold(i, matrix, slope)
        _bounded_step(matrix, slope, below, above, factor, steps[k])
        waiting[k] = 1.0
    for _ in range(8):
        for k in range(n_states):
            for i in range(n):
                if waiting[k] and steps[k, i] != 0:
                    moved = _moved(values[i, k], links[i], waiting[k] * steps[k, i], units[i])
                    inputs[i, k] = min(max(moved, lower[i]), upper[i])
        run(score)
        for k in range(n_states):
            gain = there[k] - here[k]
            if waiting[k] and gain > 0:
                for i in range(n):
                    values[i, k] = inputs[i, k]
            waiting[k] *= 0.0 if gain > -1e-12 * (abs(here[k]) + mass[k]) else 0.25
        if sum_states(waiting) == 0:
            break
    return 0.0
