"""Rows of probabilities whose logits are shifted at each step: transitions, starts and labels."""

import numpy as np

from pmhmm.kernels.calls import routine
from pmhmm.kernels.simd import exp, load, store
from pmhmm.kernels.stationary import stationary, stationary_pullback
from pmhmm.support.types import Array


@routine
def tilt(base: Array, shifts: Array, rows: Array) -> float:
    """A step's rows are `base` times the exponentials of its `shifts`, which are destroyed."""
    n_rows, size = base.shape
    for t in range(len(rows)):
        for i in range(n_rows):
            top = -np.inf
            for c in range(i * size, (i + 1) * size):
                top = max(top, shifts[t, c])
            for c in range(i * size, (i + 1) * size):
                shifts[t, c] -= top
    for cell in range(0, shifts.size, 4):
        store(shifts, cell, exp(load(shifts, cell)))
    for t in range(len(rows)):
        for i in range(n_rows):
            mass = 0.0
            for j in range(size):
                mass += base[i, j] * shifts[t, i * size + j]
            scale = 1 / mass
            for j in range(size):
                rows[t, i, j] = base[i, j] * shifts[t, i * size + j] * scale
    return 0.0


@routine
def tilt_back(base: Array, rows: Array, d_rows: Array, d_shifts: Array, d_base: Array) -> float:
    n_rows, size = base.shape
    d_base.fill(0.0)
    for t in range(len(rows)):
        for i in range(n_rows):
            visits = 0.0
            for j in range(size):
                visits += rows[t, i, j] * d_rows[t, i, j]
            for j in range(size):
                slope = rows[t, i, j] * (d_rows[t, i, j] - visits)
                d_shifts[t, i * size + j] = slope
                d_base[i, j] += slope
    for i in range(n_rows):
        for j in range(size):
            d_base[i, j] = d_base[i, j] / base[i, j] if base[i, j] > 0 else 0.0
    return 0.0


@routine
def pick(rows: Array, level: Array, table: Array, add: bool) -> float:
    """Write the log probability of each step's label. That of a gap is one past the last."""
    for t in range(len(rows)):
        for k in range(rows.shape[1]):
            own = np.log(rows[t, k, level[t]]) if level[t] < rows.shape[2] else 0.0
            table[t, k] = table[t, k] + own if add else own
    return 0.0


@routine
def pick_back(rows: Array, level: Array, weights: Array, d_shifts: Array, counts: Array) -> float:
    size = rows.shape[2]
    counts.fill(0.0)
    for t in range(len(rows)):
        for k in range(rows.shape[1]):
            weight = weights[t, k] if level[t] < size else 0.0
            for j in range(size):
                d_shifts[t, k * size + j] = weight * ((j == level[t]) - rows[t, k, j])
                counts[k, j] += d_shifts[t, k * size + j]
    return 0.0


@routine
def settle(transition: Array, firsts: Array, start: Array) -> float:
    """Start each sequence in the stationary distribution of its first matrix."""
    for s in range(len(firsts)):
        shares = stationary(transition[firsts[s]])
        for k in range(len(shares)):
            start[s, k] = shares[k]
    return 0.0


@routine
def settle_back(
    transition: Array, firsts: Array, start: Array, d_start: Array, d_transition: Array
) -> float:
    for s in range(len(firsts)):
        extra = stationary_pullback(transition[firsts[s]], start[s], d_start[s])
        for i in range(len(extra)):
            for j in range(len(extra)):
                d_transition[firsts[s], i, j] += extra[i, j]
    return 0.0
