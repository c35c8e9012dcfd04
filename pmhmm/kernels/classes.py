"""The forward-backward pass where each sequence follows one of several transition matrices."""

import numpy as np

from pmhmm.kernels.calls import routine
from pmhmm.kernels.logspace import LOG_SLOPE_CAP
from pmhmm.kernels.sparse import one_sequence
from pmhmm.support.types import Array


@routine
def _add(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target) if factor else 0):
        target[i] += factor * source[i]


@routine
def class_pass(
    table: Array,
    transition: Array,
    extras: Array,
    initial: Array,
    solved: bool,
    lengths: Array,
    moves: Array,
    importance: Array,
    each: Array,
    room: Array,
    weights: Array,
    d_transition: Array,
    d_extras: Array,
    d_initial: Array,
) -> float:
    """As `sparse.sparse_pass`, with a matrix for each class and their shares as the `extras`.

    If `solved`, `initial` has a row for each class. `room` has a table for each, and two more.
    """
    n_classes, value, first = len(extras), 0.0, 0
    d_matrices, d_starts = np.zeros(transition.shape), np.zeros(transition.shape[:2])
    logs, rows = np.zeros(n_classes), np.zeros(n_classes, np.int64)
    for result in weights.ravel(), d_transition.ravel(), d_extras, d_initial.ravel():
        result.fill(0.0)
    for sequence in range(len(lengths)):
        length, top, mass = lengths[sequence], -np.inf, 0.0
        given, copy = table[first : first + length].ravel(), room[-1][:length]
        for c in range(n_classes):
            rows[c], flat = c if solved else min(sequence, len(initial) - 1), copy.ravel()
            for i in range(len(flat)):
                flat[i] = given[i]
            logs[c] = one_sequence(
                copy,
                transition[c : c + 1],
                initial[rows[c] : rows[c] + 1],
                moves,
                room[-2][:length],
                room[c][:length],
                d_matrices[c : c + 1],
                d_starts[c : c + 1],
            )
            top = max(top, logs[c] + np.log(extras[c]))
        for c in range(n_classes if top > -np.inf else 0):
            mass += np.exp(logs[c] + np.log(extras[c]) - top)
        each[sequence] = top + np.log(mass)
        for c in range(n_classes if np.isfinite(each[sequence]) else 0):
            slope = importance[sequence] * np.exp(min(logs[c] - each[sequence], LOG_SLOPE_CAP))
            d_extras[c] += slope
            share = slope * extras[c]
            _add(weights[first : first + length].ravel(), share, room[c][:length].ravel())
            _add(d_transition[c].ravel(), share, d_matrices[c].ravel())
            _add(d_initial[rows[c]], share, d_starts[c])
        value += importance[sequence] * each[sequence] if importance[sequence] else 0.0
        first += length
    return value
