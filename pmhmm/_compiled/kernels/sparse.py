"""The fast forward-backward pass over a list of moves, with a value for each sequence.

A hidden state need not be fed at every step, so this pass always raises and checks the states, as
`forward_backward` describes.
"""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, routine
from pmhmm._compiled.kernels.forward_backward import (
    LEAST,
    exponentiate,
    forward_backward,
    nothing_added,
)
from pmhmm._compiled.kernels.logspace import CELL, LOG_SLOPE_CAP, SOURCE, TARGET, log_pass
from pmhmm._compiled.kernels.simd import fma, load, splat, store, total
from pmhmm.support.types import Array


@routine
def _forward(densities: Array, cells: Array, start: Array, moves: Array, alphas: Array) -> float:
    """Leave the filtered probabilities in `alphas`, and divide each density by its step's mass."""
    width, stride = densities.shape[1], int(len(cells) > 1)
    now = np.zeros(width)
    ahead = np.zeros(width)
    least = splat(LEAST)
    for k in range(len(start)):
        ahead[k] = start[k]
    value, product = 0.0, 1.0
    for t in range(len(densities)):
        row, masses = t * width, splat(0.0)
        for h in range(0, width, 4):
            raised = fma(load(ahead, h), load(densities, row + h), least)
            store(now, h, raised)
            masses = masses + raised
        mass = total(masses)
        scale = 1 / mass
        for h in range(0, width, 4):
            density = load(densities, row + h) * splat(scale)
            store(densities, row + h, density)
            store(alphas, row + h, density * load(ahead, h))
        product *= mass
        if product < 1e-150:
            value, product = value + np.log(product), 1.0
        m = np.uint64(min(t + 1, len(densities) - 1) * stride)
        flow = 0.0
        target = np.uint64(0)
        for e in range(len(moves)):
            if moves[e, TARGET] != target:
                ahead[target], flow, target = flow * scale, 0.0, moves[e, TARGET]
            flow += now[moves[e, SOURCE]] * cells[m, moves[e, CELL]]
        ahead[target] = flow * scale
    return value + np.log(product)


@routine
def _backward(
    densities: Array, cells: Array, moves: Array, weights: Array, d_cells: Array, d_start: Array
) -> float:
    """Turn the alphas into weights. Return the likelihood's share that no raised state gave."""
    width, stride = densities.shape[1], int(len(cells) > 1)
    beta, ahead = np.ones(width), np.zeros(width)
    for t in range(len(densities) - 1, -1, -1):
        for h in range(0, width, 4):
            later = load(beta, h)
            store(weights, t * width + h, load(weights, t * width + h) * later)
            store(ahead, h, load(densities, t * width + h) * later)
            store(beta, h, splat(0.0))
        m, before = np.uint64(t * stride), np.uint64(max(t - 1, 0))
        if t == 0:
            continue
        for e in range(len(moves)):
            source = moves[e, SOURCE]
            cell = moves[e, CELL]
            onward = ahead[moves[e, TARGET]]
            beta[source] += cells[m, cell] * onward
            d_cells[m, cell] += weights[before, source] * onward
    for k in range(len(d_start)):
        d_start[k] = ahead[k]
    return weights[0].sum()


@routine
def one_sequence(
    table: Array,
    transition: Array,
    initial: Array,
    moves: Array,
    densities: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    shape = (len(transition), transition[0].size)
    lengths = np.full(1, len(table))
    cells = transition.reshape(shape)
    d_cells = d_transition.reshape(shape)
    if moves[-1, TARGET] < transition.shape[1]:
        return forward_backward(
            table, transition, initial, lengths, weights, d_transition, d_initial
        )
    d_transition.fill(0.0)
    value = exponentiate(table, densities, moves[-1, TARGET] + 1)
    if np.isfinite(value):
        unsigned = moves.view(np.uint64)  # such an index needs no test for counting from the end
        value += _forward(densities, cells, initial[0], unsigned, weights)
        kept = _backward(densities, cells, unsigned, weights, d_cells, d_initial[0])
        if nothing_added(kept, len(table)):
            return value
    for unfinished in weights.ravel(), d_transition.ravel(), d_initial.ravel():
        unfinished.fill(0.0)
    if not np.isfinite(value):
        return -np.inf
    return log_pass(table, transition, initial, lengths, moves, weights, d_transition, d_initial)


@helper
def rows_for(transition: Array, sequence: int, first: int, length: int, n_steps: int) -> Array:
    """A sequence's matrices, where there is one for all, for each sequence or for each step."""
    if len(transition) == n_steps:
        return transition[first : first + length]
    row = min(sequence, len(transition) - 1)
    return transition[row : row + 1]


@helper
def _scale(values: Array, factor: float) -> None:
    if factor != 1:
        for i in range(len(values)):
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
    """As `forward_backward`, for the sum of `importance` times `each` log-likelihood.

    `transition` may also have a matrix for each sequence. `densities` is room to work in.
    """
    varies, value, first = len(transition) > 1, 0.0, 0
    d_matrix, d_start = np.zeros(transition[:1].shape), np.zeros(initial[:1].shape)
    d_transition[0].fill(0.0)
    d_initial.fill(0.0)
    for sequence in range(len(lengths)):
        steps = slice(first, first + lengths[sequence])
        s = min(sequence, len(initial) - 1)
        place = (sequence, first, lengths[sequence], len(table))
        share = importance[sequence]
        d_matrices = rows_for(d_transition, *place) if varies else d_matrix
        each[sequence] = one_sequence(
            table[steps],
            rows_for(transition, *place),
            initial[s : s + 1],
            moves,
            densities[steps],
            weights[steps],
            d_matrices,
            d_start,
        )
        _scale(weights[steps].ravel(), share)
        _scale(d_matrices.ravel(), share)
        for i in range(initial.shape[1]):
            d_initial[s, i] += share * d_start[0, i]
            if not varies:
                for j in range(initial.shape[1]):
                    d_transition[0, i, j] += d_matrix[0, i, j]
        value += share * each[sequence] if share else 0.0
        first += lengths[sequence]
    return value


# The forward-backward pass where each sequence follows one of several transition matrices.


@helper
def _add(target: Array, factor: float, source: Array) -> None:
    if factor:
        for i in range(len(target)):
            target[i] += factor * source[i]


@routine
def class_pass(
    table: Array,
    transition: Array,
    shares: Array,
    initial: Array,
    lengths: Array,
    moves: Array,
    importance: Array,
    each: Array,
    room: Array,
    weights: Array,
    d_transition: Array,
    d_shares: Array,
    d_initial: Array,
) -> float:
    """As `sparse_pass`, with a second axis of classes in `transition` and perhaps in `initial`.

    Their `shares` have one row, or one for each sequence. `room` has a table for each class, and
    two more.
    """
    n_classes = transition.shape[1]
    n = transition.shape[2]
    value = 0.0
    first = 0
    logs, d_starts = np.zeros(n_classes), np.zeros((n_classes, n))
    most = lengths.max() if len(transition) == len(table) else 1
    of_class = np.empty((most, n, n))
    d_matrices = np.empty((n_classes * most, n, n))
    for result in weights.ravel(), d_transition.ravel(), d_shares.ravel(), d_initial.ravel():
        result.fill(0.0)
    for sequence in range(len(lengths)):
        length, top, mass = lengths[sequence], -np.inf, 0.0
        row, s = min(sequence, len(shares) - 1), min(sequence, len(initial) - 1)
        given = table[first : first + length].ravel()
        copy = room[-1][:length]
        matrices = rows_for(transition, sequence, first, length, len(table))
        count, cells = len(matrices), copy.ravel()
        for c in range(n_classes):
            for cell in range(len(cells)):
                cells[cell] = given[cell]
            for t, i, j in np.ndindex((count, n, n)):
                of_class[t, i, j] = matrices[t, c, i, j]
            start = min(c, initial.shape[1] - 1)
            logs[c] = one_sequence(
                copy,
                of_class[:count],
                initial[s, start : start + 1],
                moves,
                room[-2][:length],
                room[c][:length],
                d_matrices[c * count : (c + 1) * count],
                d_starts[c : c + 1],
            )
            top = max(top, logs[c] + np.log(shares[row, c]))
        if top > -np.inf:
            for c in range(n_classes):
                mass += np.exp(logs[c] + np.log(shares[row, c]) - top)
        each[sequence] = top + np.log(mass)
        d_rows = rows_for(d_transition, sequence, first, length, len(table))
        if np.isfinite(each[sequence]):
            for c in range(n_classes):
                slope = importance[sequence] * np.exp(min(logs[c] - each[sequence], LOG_SLOPE_CAP))
                d_shares[row, c] += slope
                share = slope * shares[row, c]
                _add(weights[first : first + length].ravel(), share, room[c][:length].ravel())
                for t, i, j in np.ndindex((count if share else 0, n, n)):
                    d_rows[t, c, i, j] += share * d_matrices[c * count + t, i, j]
                _add(d_initial[s, min(c, initial.shape[1] - 1)], share, d_starts[c])
        value += importance[sequence] * each[sequence] if importance[sequence] else 0.0
        first += length
    return value
