"""The fast forward-backward pass, on probabilities that are rescaled only when they get small.

It is exact when no transition or starting probability is below `SAFE`. Every state is then fed
at each step with at least that share of the mass, so what underflows could never have mattered.
Rows are padded to a whole number of vectors: 4 lanes for up to four states, else a multiple of 8.
"""

import numpy as np

from pmhmm.kernels.jit import helper
from pmhmm.kernels.simd import (
    exp,
    fma,
    lane,
    largest,
    load,
    maximum,
    splat,
    splat_from,
    store,
    total,
)
from pmhmm.support.types import Array

SAFE = 1e-40
_RESCALE_BELOW = 1e-60


@helper
def exponentiate(logs: Array, table: Array, n_states: int) -> float:
    """Write the densities relative to each row's largest. Return what that took."""
    n_steps, width = table.shape
    padding = np.zeros(width)
    for k in range(n_states, width):
        padding[k] = -np.inf
    removed = 0.0
    if width == 4:
        pad = load(padding, 0)
        for row in range(0, 4 * n_steps, 4):
            values = load(logs, row) + pad
            top = largest(values)
            removed += top
            store(table, row, values - splat(top))
    else:
        for t in range(n_steps):
            row, tops = t * width, splat(-np.inf)
            for k in range(0, width, 4):
                tops = maximum(tops, load(logs, row + k) + load(padding, k))
            top = largest(tops)
            removed += top
            for k in range(0, width, 4):
                store(table, row + k, load(logs, row + k) + load(padding, k) - splat(top))
    for cell in range(0, table.size, 4):
        store(table, cell, exp(load(table, cell)))
    return removed


@helper
def _narrow(
    table: Array, weights: Array, work: Array, start: Array, first: int, end: int, stride: int
) -> float:
    """One sequence with up to four states, whose recursion stays in a register."""
    transposed, gradient = work[0].size, 2 * work[0].size
    log_scale, mass = 0.0, 1.0
    predicted = load(start, 0)
    for t in range(first, end):
        alpha = predicted * load(table, 4 * t)
        mass = total(alpha)
        if mass < _RESCALE_BELOW:
            # Folding the factor into the densities lets the backward pass ignore scaling.
            store(table, 4 * t, load(table, 4 * t) * splat(1 / mass))
            alpha = alpha * splat(1 / mass)
            log_scale += np.log(mass)
            mass = 1.0
        store(weights, 4 * t, alpha)
        m = min(t + 1, end - 1) * stride
        low = fma(lane(alpha, 0), load(work, m), lane(alpha, 1) * load(work, m + 4))
        high = fma(lane(alpha, 2), load(work, m + 8), lane(alpha, 3) * load(work, m + 12))
        predicted = low + high

    beta = splat(1 / mass)
    for t in range(end - 1, first, -1):
        store(weights, 4 * t, load(weights, 4 * t) * beta)
        ahead, alpha = beta * load(table, 4 * t), load(weights, 4 * t - 4)
        a, b, c, d = lane(ahead, 0), lane(ahead, 1), lane(ahead, 2), lane(ahead, 3)
        m, g = transposed + t * stride, gradient + t * stride
        low = fma(a, load(work, m), b * load(work, m + 4))
        beta = low + fma(c, load(work, m + 8), d * load(work, m + 12))
        store(work, g, fma(a, alpha, load(work, g)))
        store(work, g + 4, fma(b, alpha, load(work, g + 4)))
        store(work, g + 8, fma(c, alpha, load(work, g + 8)))
        store(work, g + 12, fma(d, alpha, load(work, g + 12)))
    store(weights, 4 * first, load(weights, 4 * first) * beta)
    store(table, 4 * first, load(table, 4 * first) * beta)
    return log_scale + np.log(mass)


@helper
def _wide(
    table: Array,
    weights: Array,
    work: Array,
    start: Array,
    first: int,
    end: int,
    stride: int,
    n_states: int,
) -> float:
    """One sequence with any number of states: eight columns and two rows at a time."""
    width = table.shape[1]
    transposed, gradient = work[0].size, 2 * work[0].size
    log_scale, mass, zero = 0.0, 1.0, splat(0.0)
    for t in range(first, end):
        row, masses = t * width, zero
        for k in range(0, width, 8):
            a, b, c, d = zero, zero, zero, zero
            if t == first:
                a, b = load(start, k), load(start, k + 4)
            else:
                for i in range(0, n_states, 2):
                    m, before = t * stride + i * width + k, row - width + i
                    even, odd = splat_from(weights, before), splat_from(weights, before + 1)
                    a, b = fma(even, load(work, m), a), fma(even, load(work, m + 4), b)
                    m += width
                    c, d = fma(odd, load(work, m), c), fma(odd, load(work, m + 4), d)
            a, b = (a + c) * load(table, row + k), (b + d) * load(table, row + k + 4)
            store(weights, row + k, a)
            store(weights, row + k + 4, b)
            masses = masses + (a + b)
        mass = total(masses)
        if mass < _RESCALE_BELOW:
            for k in range(row, row + width, 4):
                store(table, k, load(table, k) * splat(1 / mass))
                store(weights, k, load(weights, k) * splat(1 / mass))
            log_scale += np.log(mass)
            mass = 1.0

    # Going back, a finished row of `table` holds density times beta.
    for k in range((end - 1) * width, end * width, 4):
        store(table, k, load(table, k) * splat(1 / mass))
        store(weights, k, load(weights, k) * splat(1 / mass))
    for t in range(end - 2, first - 1, -1):
        row = t * width
        for k in range(0, width, 8):
            a, b, c, d = zero, zero, zero, zero
            left, right = load(weights, row + k), load(weights, row + k + 4)
            for j in range(0, n_states, 2):
                cell, after = (t + 1) * stride + j * width + k, row + width + j
                even, odd = splat_from(table, after), splat_from(table, after + 1)
                m, g = transposed + cell, gradient + cell
                a, b = fma(even, load(work, m), a), fma(even, load(work, m + 4), b)
                store(work, g, fma(even, left, load(work, g)))
                store(work, g + 4, fma(even, right, load(work, g + 4)))
                m, g = m + width, g + width
                c, d = fma(odd, load(work, m), c), fma(odd, load(work, m + 4), d)
                store(work, g, fma(odd, left, load(work, g)))
                store(work, g + 4, fma(odd, right, load(work, g + 4)))
            a, b = a + c, b + d
            store(table, row + k, a * load(table, row + k))
            store(table, row + k + 4, b * load(table, row + k + 4))
            store(weights, row + k, a * left)
            store(weights, row + k + 4, b * right)
    return log_scale + np.log(mass)


@helper
def scaled_pass(
    table: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    """See `recursion.forward_backward`."""
    n_matrices, n_states, _ = transition.shape
    width = table.shape[1]
    value = exponentiate(table, table, n_states)
    if not np.isfinite(value):
        return value
    work = np.zeros((3, n_matrices, width, width))  # matrices, transposes, transposed gradients
    for m in range(n_matrices):
        for i in range(n_states):
            for j in range(n_states):
                work[0, m, i, j] = work[1, m, j, i] = transition[m, i, j]
    stride = width * width if n_matrices > 1 else 0
    start, first = np.zeros(width), 0
    for sequence in range(len(lengths)):
        s, end = min(sequence, len(initial) - 1), first + lengths[sequence]
        for k in range(n_states):
            start[k] = initial[s, k]
        if width == 4:
            value += _narrow(table, weights, work, start, first, end, stride)
        else:
            value += _wide(table, weights, work, start, first, end, stride, n_states)
        for k in range(n_states):
            d_initial[s, k] += table[first, k]
        first = end
    for m in range(n_matrices):
        for i in range(n_states):
            for j in range(n_states):
                d_transition[m, i, j] = work[2, m, j, i]
    return value
