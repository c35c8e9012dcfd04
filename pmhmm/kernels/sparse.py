"""The fast forward-backward pass over a list of moves, with a value for each sequence.

A hidden state need not be fed at every step, so one that underflows could matter later. The
forward pass therefore raises each to `_LEAST`, which can only add paths, and the backward pass
measures what they added. Where that shows, the sequence is done again in logarithms.
"""

import numpy as np

from pmhmm.kernels.calls import routine
from pmhmm.kernels.jit import helper
from pmhmm.kernels.logspace import log_pass
from pmhmm.kernels.moves import CELL, SOURCE, TARGET
from pmhmm.kernels.scaled import exponentiate
from pmhmm.support.types import Array

# Above the densities that `exponentiate` rounds to 0.
_LEAST = 1e-129


@helper
def _forward(densities: Array, cells: Array, start: Array, moves: Array, alphas: Array) -> float:
    """Leave the filtered probabilities in `alphas`, and divide each density by its step's mass."""
    n_hidden, stride = moves[-1, TARGET] + 1, int(len(cells) > 1)
    now, ahead = np.zeros(n_hidden), np.zeros(n_hidden)
    for k in range(len(start)):
        ahead[k] = start[k]
    value, product = 0.0, 1.0
    for t in range(len(densities)):
        mass = 0.0
        for h in range(n_hidden):
            now[h] = ahead[h] * densities[t, h]
            mass += now[h] + _LEAST
        scale = 1 / mass
        for h in range(n_hidden):
            alphas[t, h], densities[t, h] = now[h] * scale, densities[t, h] * scale
            now[h] = (now[h] + _LEAST) * scale
        product *= mass
        if product < 1e-150:
            value, product = value + np.log(product), 1.0
        m, flow = min(t + 1, len(densities) - 1) * stride, 0.0
        for e in range(len(moves)):
            flow += now[moves[e, SOURCE]] * cells[m, moves[e, CELL]]
            if e + 1 == len(moves) or moves[e + 1, TARGET] != moves[e, TARGET]:
                ahead[moves[e, TARGET]], flow = flow, 0.0
    return value + np.log(product)


@helper
def _backward(
    densities: Array, cells: Array, moves: Array, weights: Array, d_cells: Array, d_start: Array
) -> float:
    """Turn the alphas into weights. Return the likelihood's share that no raised state gave."""
    n_hidden, stride = moves[-1, TARGET] + 1, int(len(cells) > 1)
    beta, ahead, kept = np.ones(n_hidden), np.zeros(n_hidden), 0.0
    for t in range(len(densities) - 1, -1, -1):
        kept = 0.0
        for h in range(n_hidden):
            weights[t, h] *= beta[h]
            kept += weights[t, h]
            ahead[h], beta[h] = beta[h] * densities[t, h], 0.0
        for e in range(len(moves) if t else 0):
            source, cell, later = moves[e, SOURCE], moves[e, CELL], ahead[moves[e, TARGET]]
            beta[source] += cells[t * stride, cell] * later
            d_cells[t * stride, cell] += weights[t - 1, source] * later
    for k in range(len(d_start)):
        d_start[k] = ahead[k]
    return kept


@helper
def _one_sequence(
    table: Array,
    transition: Array,
    initial: Array,
    moves: Array,
    densities: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    shape = len(transition), transition[0].size
    cells, d_cells = transition.reshape(shape), d_transition.reshape(shape)
    d_transition.fill(0.0)
    value = exponentiate(table, densities, moves[-1, TARGET] + 1)
    if np.isfinite(value):
        value += _forward(densities, cells, initial[0], moves, weights)
        kept = _backward(densities, cells, moves, weights, d_cells, d_initial[0])
        if abs(1 - kept) < 1e-11 + 1e-15 * len(table):
            return value
    for unfinished in weights.ravel(), d_transition.ravel(), d_initial.ravel():
        unfinished.fill(0.0)
    if not np.isfinite(value):
        return -np.inf
    lengths = np.full(1, len(table))
    return log_pass(table, transition, initial, lengths, moves, weights, d_transition, d_initial)


@helper
def _scale(values: Array, factor: float) -> None:
    for i in range(len(values) if factor != 1 else 0):
        values[i] *= factor


@routine
def sparse_pass(
    table: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    moves: Array,
    importance: Array,
    each: Array,
    densities: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    """As `recursion.forward_backward`, for the sum of `importance` times `each` log-likelihood.

    `densities` is room to work in.
    """
    varies, value, first = len(transition) > 1, 0.0, 0
    d_matrix, d_start = np.zeros(transition[:1].shape), np.zeros(initial[:1].shape)
    d_transition[0].fill(0.0)
    d_initial.fill(0.0)
    for sequence in range(len(lengths)):
        own, s = slice(first, first + lengths[sequence]), min(sequence, len(initial) - 1)
        d_own, share = d_transition[own] if varies else d_matrix, importance[sequence]
        each[sequence] = _one_sequence(
            table[own],
            transition[own] if varies else transition,
            initial[s : s + 1],
            moves,
            densities[own],
            weights[own],
            d_own,
            d_start,
        )
        _scale(weights[own].ravel(), share)
        _scale(d_own.ravel(), share)
        for i in range(initial.shape[1]):
            d_initial[s, i] += share * d_start[0, i]
            for j in range(0 if varies else initial.shape[1]):
                d_transition[0, i, j] += d_matrix[0, i, j]
        value += share * each[sequence] if share else 0.0
        first += lengths[sequence]
    return value
