"""The No-U-Turn sampler on any plan that gives a value and its gradient.

It is the multinomial form (Hoffman and Gelman 2014; Betancourt 2017). Momenta are standard normal,
and a metric turns them into moves: it stretches them by `stretches` along some orthonormal `axes`,
and then multiplies each coordinate by its `scale`.
"""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, kernel, lean
from pmhmm._compiled.kernels.coordinates import value_and_gradient
from pmhmm._compiled.kernels.em import copy
from pmhmm._compiled.kernels.lbfgs import dot
from pmhmm.support.types import Array

MAX_DEPTH = 10
_DIVERGES_AT = 1000.0
# The rows of a tree: the sum of its momenta, and those at its two ends.
_SUM, _FIRST, _LAST = range(3)
# The rows of a point on a trajectory.
_PLACE, _SLOPE, _MOMENTUM = range(3)
# The columns of `stats`.
LP, ENERGY, DEPTH, N_STEPS, STEP_SIZE, ACCEPTANCE, DIVERGING = range(7)
# The cells of `pace`: log step sizes, and the state of dual averaging.
NOW, AVERAGE, ANCHOR, SHORTFALL, COUNT = range(5)


@lean
def _stretch(vector: Array, axes: Array, stretches: Array) -> None:
    for a in range(len(axes)):
        more = (stretches[a] - 1) * dot(axes[a], vector)
        for i in range(len(vector)):
            vector[i] += more * axes[a, i]


@lean
def _kick(point: Array, step: float, work: Array, scale: Array, axes: Array, by: Array) -> None:
    for i in range(len(work)):
        work[i] = scale[i] * point[_SLOPE, i]
    _stretch(work, axes, by)
    for i in range(len(work)):
        point[_MOMENTUM, i] += step * work[i]


@lean
def _drift(point: Array, step: float, work: Array, scale: Array, axes: Array, by: Array) -> None:
    copy(point[_MOMENTUM], work)
    _stretch(work, axes, by)
    for i in range(len(work)):
        point[_PLACE, i] += step * scale[i] * work[i]


@lean
def _turns(total: Array, more: Array, first: Array, last: Array) -> bool:
    at_first = dot(total, first) + dot(more, first)
    return at_first <= 0 or dot(total, last) + dot(more, last) <= 0


@lean
def _join(tree: Array, later: Array) -> bool:
    """Add the `later` tree, and say whether the whole turns back, or either part with one step."""
    turned = (
        _turns(tree[_SUM], later[_SUM], tree[_FIRST], later[_LAST])
        or _turns(tree[_SUM], later[_FIRST], tree[_FIRST], later[_FIRST])
        or _turns(later[_SUM], tree[_LAST], tree[_LAST], later[_LAST])
    )
    for i in range(tree.shape[1]):
        tree[_SUM, i] += later[_SUM, i]
        tree[_LAST, i] = later[_LAST, i]
    return turned


@helper
def _adapt(pace: Array, shortfall: float) -> None:
    pace[COUNT] += 1
    pace[SHORTFALL] += (shortfall - pace[SHORTFALL]) / (pace[COUNT] + 10)
    pace[NOW] = min(pace[ANCHOR] - np.sqrt(pace[COUNT]) / 0.1 * pace[SHORTFALL], 1.0)
    pace[AVERAGE] += (pace[NOW] - pace[AVERAGE]) * pace[COUNT] ** -0.75


@kernel
def draw_until(
    at: Array,
    plan: Array,
    x: Array,
    gradient: Array,
    scale: Array,
    axes: Array,
    stretches: Array,
    pace: Array,
    target: float,
    rng: np.random.Generator,
    places: Array,
    gradients: Array,
    stats: Array,
    most_steps: int,
) -> int:
    """Move `at`, and fill a row of the last three arrays for each draw. Return how many were made.

    It stops early after `most_steps` gradients. With a `target` acceptance, `pace` adapts.
    """
    n = len(at)
    value = value_and_gradient(at, plan, x, gradient)
    ends, trees = np.zeros((2, 3, n)), np.zeros((MAX_DEPTH + 2, 3, n))
    slope = gradient.copy()
    work = np.zeros(n)
    offer = np.zeros((2, n))
    for row in range(len(places)):
        # A step that varies a little cannot resonate with the posterior's period.
        step = np.exp(pace[NOW if target else AVERAGE]) * (0.9 + 0.2 * rng.random())
        for i in range(n):
            ends[0, _PLACE, i] = ends[1, _PLACE, i] = at[i]
            ends[0, _SLOPE, i] = ends[1, _SLOPE, i] = slope[i]
            ends[0, _MOMENTUM, i] = ends[1, _MOMENTUM, i] = rng.standard_normal()
            trees[0, _SUM, i] = ends[0, _MOMENTUM, i]
        energy = start = dot(trees[0, _SUM], trees[0, _SUM]) / 2 - value
        log_mass, accepted, steps, depth, stopped, diverged = 0.0, 0.0, 0, 0, False, False
        while depth < MAX_DEPTH and not stopped:
            side = int(rng.random() < 0.5)
            point, signed = ends[side], step * (2 * side - 1)
            copy(ends[1 - side, _MOMENTUM], trees[0, _FIRST])
            copy(point[_MOMENTUM], trees[0, _LAST])
            top, log_new, offered, offered_energy = 0, -np.inf, value, energy
            for leaf in range(1, 2**depth + 1):
                _kick(point, signed / 2, work, scale, axes, stretches)
                _drift(point, signed, work, scale, axes, stretches)
                there = value_and_gradient(point[_PLACE], plan, x, gradient)
                copy(gradient, point[_SLOPE])
                _kick(point, signed / 2, work, scale, axes, stretches)
                error = dot(point[_MOMENTUM], point[_MOMENTUM]) / 2 - there - start
                steps += 1
                if not error < _DIVERGES_AT:
                    stopped = diverged = True
                    break
                accepted += np.exp(-max(error, 0.0))
                log_new = np.logaddexp(log_new, -error)
                if rng.random() < np.exp(-error - log_new):
                    copy(point[_PLACE], offer[_PLACE])
                    copy(gradient, offer[_SLOPE])
                    offered, offered_energy = there, start + error
                top += 1
                for part in range(3):
                    copy(point[_MOMENTUM], trees[top, part])
                # Trees of equal size join, as the digits of a binary counter carry.
                carry = leaf
                while carry % 2 == 0 and not stopped:
                    stopped = _join(trees[top - 1], trees[top])
                    top = top - 1
                    carry = carry // 2
                if stopped:
                    break
            if stopped:
                break
            if rng.random() < np.exp(log_new - log_mass):
                copy(offer[_PLACE], at)
                copy(offer[_SLOPE], slope)
                value, energy = offered, offered_energy
            log_mass = np.logaddexp(log_mass, log_new)
            depth = depth + 1
            stopped = _join(trees[0], trees[1])
        copy(at, places[row])
        copy(slope, gradients[row])
        stats[row, LP], stats[row, ENERGY], stats[row, DEPTH] = value, energy, depth
        stats[row, N_STEPS], stats[row, STEP_SIZE] = steps, step
        stats[row, ACCEPTANCE] = accepted / steps
        stats[row, DIVERGING] = diverged
        if target:
            _adapt(pace, target - accepted / steps)
        most_steps -= steps
        if most_steps <= 0:
            return row + 1
    return len(places)
