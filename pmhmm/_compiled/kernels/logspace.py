"""The recursions in logarithms."""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, kernel
from pmhmm.support.types import Array

# The moves that a recursion runs on, where several hidden states stand for one of the user's.
#
# A move is a row (source, target, cell): two hidden states, and the place of its probability in the
# flattened transition matrix. The rows are sorted by target. Hidden state h stands for the user's
# state h % K, and a sequence starts in one of the first K.

SOURCE, TARGET, CELL = range(3)


@kernel
def moves_of(n_states: int, memory: int) -> Array:
    """Hidden states that remember `memory` earlier states, as further digits in base K."""
    n_hidden = n_states ** (memory + 1)
    moves = np.empty((n_hidden * n_states, 3), np.int64)
    for target in range(n_hidden):
        for forgotten in range(n_states):
            move = moves[target * n_states + forgotten]
            source = target // n_states + forgotten * (n_hidden // n_states)
            move[SOURCE], move[TARGET] = source, target
            move[CELL] = source % n_states * n_states + target % n_states
    return moves


# The plain recursions, in logarithms. Slower than `forward_backward`, and exact for any chain.

# The slope at a zero probability can exceed any double. Capped, it leaves the chain rule finite.
LOG_SLOPE_CAP = 345.0


@helper
def _normalise(logs: Array, linear: Array) -> float:
    """Make `logs` a log distribution, copy it to `linear`, and return its former log mass."""
    top = -np.inf
    for k in range(len(logs)):
        if not logs[k] <= top:
            top = logs[k]
            if np.isnan(top):
                return np.nan
    if not np.isfinite(top):
        return top
    mass = 0.0
    for k in range(len(logs)):
        linear[k] = np.exp(logs[k] - top)
        mass += linear[k]
    log_mass = np.log(mass)
    for k in range(len(logs)):
        logs[k] = logs[k] - top - log_mass
        linear[k] /= mass
    return top + log_mass


@helper
def _flow(logs: Array, linear: Array, matrix: Array, moves: Array, to: int, result: Array) -> None:
    """The log of what the moves carry `to` their sources or targets, from the other end.

    It comes from `logs` where the terms that underflowed could matter.
    """
    cells, small = matrix.ravel(), False
    origin = SOURCE + TARGET - to
    masses = np.zeros(len(result))
    for move in moves:
        masses[move[to]] += linear[move[origin]] * cells[move[CELL]]
    for h in range(len(result)):
        result[h] = np.log(masses[h]) if masses[h] > 1e-200 else -np.inf
        small |= not masses[h] > 1e-200
    for move in moves[: len(moves) * small]:
        h = move[to]
        term = logs[move[origin]] + np.log(cells[move[CELL]])
        if not masses[h] > 1e-200 and term > -np.inf:
            result[h] = max(result[h], term) + np.log1p(np.exp(-abs(result[h] - term)))


@kernel
def forward(
    log_emission: Array, transition: Array, initial: Array, lengths: Array, moves: Array
) -> tuple[Array, Array]:
    """log p(hidden state t | earlier steps), (T, H), and log p(step t | earlier steps), (T,).

    After a step that is impossible, the rest of its sequence is NaN and adds terms of 0.
    """
    n_steps = len(log_emission)
    n_hidden = moves[-1, TARGET] + 1
    predicted = np.full((n_steps, n_hidden), np.nan)
    terms = np.zeros(n_steps)
    logs = np.zeros(n_hidden)
    linear = np.zeros(n_hidden)
    first = 0
    for sequence in range(len(lengths)):
        start = initial[min(sequence, len(initial) - 1)]
        for h in range(n_hidden):
            predicted[first, h] = np.log(start[h]) if h < len(start) else -np.inf
        for t in range(first, first + lengths[sequence]):
            if t > first:
                matrix = transition[min(t, len(transition) - 1)]
                _flow(logs, linear, matrix, moves, np.int64(TARGET), predicted[t])
            for h in range(n_hidden):
                logs[h] = predicted[t, h] + log_emission[t, h]
            terms[t] = _normalise(logs, linear)
            if not np.isfinite(terms[t]):
                break
        first += lengths[sequence]
    return predicted, terms


@kernel
def backward(log_emission: Array, transition: Array, lengths: Array, moves: Array) -> Array:
    """log p(later steps | hidden state t), up to a constant for each step."""
    n_hidden = moves[-1, TARGET] + 1
    later = np.zeros((len(log_emission), n_hidden))
    logs = np.zeros(n_hidden)
    linear = np.zeros(n_hidden)
    first = 0
    for length in lengths:
        for t in range(first + length - 1, first, -1):
            for h in range(n_hidden):
                logs[h] = later[t, h] + log_emission[t, h]
            _normalise(logs, linear)
            matrix = transition[min(t, len(transition) - 1)]
            _flow(logs, linear, matrix, moves, np.int64(SOURCE), later[t - 1])
        first += length
    return later


@kernel
def log_pass(
    table: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    moves: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    """See `forward_backward`."""
    predicted, terms = forward(table, transition, initial, lengths, moves)
    value = terms.sum()
    if not np.isfinite(value):
        return value
    later = backward(table, transition, lengths, moves)
    n_hidden, first = later.shape[1], 0
    logs, linear = np.zeros(n_hidden), np.zeros(n_hidden)
    for sequence in range(len(lengths)):
        for t in range(first, first + lengths[sequence]):
            for h in range(n_hidden):
                logs[h] = predicted[t, h] + table[t, h] + later[t, h]
            log_mass = _normalise(logs, linear)
            for h in range(n_hidden):
                weights[t, h], logs[h] = linear[h], table[t, h] + later[t, h] - log_mass
            if t == first:
                d_start = d_initial[min(sequence, len(initial) - 1)]
                for k in range(len(d_start)):
                    d_start[k] += np.exp(min(logs[k], LOG_SLOPE_CAP))
                continue
            d_cells = d_transition[min(t, len(transition) - 1)].ravel()
            for move in moves:
                i = move[SOURCE]
                filtered = predicted[t - 1, i] + (table[t - 1, i] - terms[t - 1])
                d_cells[move[CELL]] += np.exp(min(filtered + logs[move[TARGET]], LOG_SLOPE_CAP))
        first += lengths[sequence]
    return value
