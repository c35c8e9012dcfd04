"""L-BFGS within bounds, on any plan that gives a value and its gradient.

The starting matrix is a diagonal that learns each coordinate's scale (Gilbert and Lemaréchal 1989),
for a rare move is far less curved than a narrow state's mean.
"""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, kernel, lean
from pmhmm._compiled.kernels.coordinates import value_and_gradient
from pmhmm._compiled.kernels.em import CONVERGED, FAILED, FELL, RUNNING
from pmhmm.support.types import Array

_MEMORY = 40
_LONGEST_STEP = 2.0


@lean
def dot(a: Array, b: Array) -> float:
    value = 0.0
    for i in range(len(a)):
        value += a[i] * b[i]
    return value


@helper
def _add(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@helper
def _direction(direction: Array, moves: Array, bends: Array, count: int, diagonal: Array) -> None:
    """Turn a gradient into a step, by the last `count` moves and the gradient's fall over each."""
    oldest = max(count - _MEMORY, 0)
    shares = np.zeros(_MEMORY)
    for number in range(count - 1, oldest - 1, -1):
        m = number % _MEMORY
        shares[m] = dot(moves[m], direction)
        _add(direction, -shares[m], bends[m])
    for i in range(len(direction)):
        direction[i] *= diagonal[i]
    for number in range(oldest, count):
        m = number % _MEMORY
        _add(direction, shares[m] - dot(bends[m], direction), moves[m])


@helper
def _learn_scales(diagonal: Array, move: Array, bend: Array) -> None:
    """For a move and a bend whose product is 1."""
    along = across = 0.0
    for i in range(len(move)):
        along += move[i] ** 2 / diagonal[i]
        across += bend[i] ** 2 * diagonal[i]
    for i in range(len(move)):
        kept = max(1 - move[i] ** 2 / diagonal[i] / along, 1e-4)
        diagonal[i] = min(max(1 / (across * kept / diagonal[i] + bend[i] ** 2), 1e-30), 1e30)


@kernel
def lbfgs(
    at: Array,
    plan: Array,
    x: Array,
    gradient: Array,
    lower: Array,
    upper: Array,
    diagonal: Array,
    max_steps: int,
    tolerance: float,
) -> tuple[float, int, int]:
    """Move `at` uphill, and update `diagonal`. Return the value, the steps taken and a status."""
    n = len(at)
    value = value_and_gradient(at, plan, x, gradient)
    if not np.isfinite(value):
        return value, 0, FAILED
    moves, bends = np.zeros((_MEMORY, n)), np.zeros((_MEMORY, n))
    slope = gradient.copy()
    direction = np.zeros(n)
    trial = np.zeros(n)
    free = np.ones(n)
    steps = calm = 0
    count = np.int64(0)  # a plain 0 would have Numba compile `_direction` twice
    while calm < 3 and steps < max_steps:
        for i in range(n):
            free[i] = at[i] < upper[i] if slope[i] > 0 else at[i] > lower[i]
            direction[i] = slope[i] * free[i]
        _direction(direction, moves, bends, count, diagonal)
        length = 1.0
        noise = 1e-13 * abs(value) + 1e-13
        found = False
        for i in range(n):
            direction[i] *= free[i]
            length = min(length, _LONGEST_STEP / (abs(direction[i]) + 1e-300))
        promise, new = dot(direction, slope), value
        if promise > noise:
            for _ in range(30):
                expected = 0.0
                for i in range(n):
                    trial[i] = min(max(at[i] + length * direction[i], lower[i]), upper[i])
                    expected += (trial[i] - at[i]) * slope[i]
                new = value_and_gradient(trial, plan, x, gradient)
                found = new > value + 1e-4 * max(expected, 0.0)
                if found:
                    break
                # The top of the parabola through what is known, within limits.
                length *= min(max(0.5 * expected / (expected - (new - value) + 1e-300), 0.1), 0.5)
        if not found and count:  # what was learnt may mislead
            count = np.int64(0)
            continue
        if not found:  # a line search fails at the maximum too, once gains are below rounding
            return value, steps, CONVERGED if promise < max(1e-3, tolerance) else FELL
        calm = calm + 1 if max(new - value, promise) < 0.01 * tolerance + noise else 0
        product = 0.0
        for i in range(n):
            product += (trial[i] - at[i]) * (slope[i] - gradient[i])
        if product > 0:
            m, scale = count % _MEMORY, 1 / np.sqrt(product)
            for i in range(n):
                moves[m, i] = (trial[i] - at[i]) * scale
                bends[m, i] = (slope[i] - gradient[i]) * free[i] * scale
            _learn_scales(diagonal, moves[m], bends[m])
            count += 1
        else:  # the surface curves upward, so a longer step is due
            count = np.int64(0)
            for i in range(n):
                diagonal[i] *= 3
        for i in range(n):
            at[i], slope[i] = trial[i], gradient[i]
        value, steps = new, steps + 1
    return value, steps, CONVERGED if calm == 3 else RUNNING
