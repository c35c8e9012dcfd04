"""The one forward-backward pass that the op, EM and the smoother share.

Everywhere in the kernels, `transition` is (1, K, K) or (T, K, K), with matrix t leading into
step t; `initial` is (1, K) or has a row for each sequence; and `lengths` sums to T.

The scaled passes round very small densities to 0. That is exact when no transition or starting
probability is below `SAFE`: every state is then fed at each step with at least that share of the
mass, so what was lost could never have mattered. Otherwise the forward pass gives each state more
than it can have lost, which can only add paths, and the backward pass measures what they added.
Where that shows, the work is done again in logarithms.
"""

import numpy as np

from pmhmm.kernels.calls import routine
from pmhmm.kernels.densities import LEAST, exponentiate, padding_of
from pmhmm.kernels.jit import helper, kernel, lean
from pmhmm.kernels.logspace import log_pass
from pmhmm.kernels.moves import moves_of
from pmhmm.kernels.scaled import narrow, stepwise, wide
from pmhmm.kernels.simd import load, load_some, store
from pmhmm.support.types import Array

SAFE = 1e-40
# A state that no path reaches would otherwise show the trace of what was added.
_NO_WEIGHT = 1e-50


@routine
def padded(n_states: int) -> int:
    """The length of a row of states in a table: a whole number of vectors."""
    return 4 if n_states <= 4 else (n_states + 7) // 8 * 8


@kernel
def workspace(n_steps: int, n_states: int) -> Array:
    """Room for a table of log densities and for state weights."""
    size = 2 * n_steps * padded(n_states)
    memory = np.empty(size + 8)
    skipped = -np.int64(memory.ctypes.data) % 64 // 8  # so that no vector spans two cache lines
    return memory[skipped : skipped + size].reshape((2, n_steps, padded(n_states)))


@lean
def _at_least(values: Array, bound: float) -> bool:
    count = 0
    for i in range(len(values)):  # without a branch, which lets it run on vectors
        count += values[i] >= bound
    return count == len(values)


@lean
def nothing_added(kept: float, n_steps: int) -> bool:
    """Whether the share of the likelihood that was `kept` without added paths is all of it."""
    return abs(1 - kept) < 1e-11 + 1e-15 * n_steps


@helper
def _scaled_pass(
    logs: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    least: float,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    """With a `least` above 0, the `logs` are left alone, and NaN says that they are needed."""
    n_states, width, varies = transition.shape[1], logs.shape[1], len(transition) > 1
    table = np.empty(logs.shape) if least else logs
    start, padding = np.zeros(width), padding_of(width, n_states)
    work = np.zeros((3, width, width))
    for i in range(n_states):
        for j in range(n_states):
            work[0, i, j] = work[1, j, i] = transition[0, i, j]
    value, end = exponentiate(logs, table, n_states) if width > 4 else 0.0, np.int64(0)
    for sequence in range(len(lengths)):
        if not np.isfinite(value):
            return value
        s, first, end = min(sequence, len(initial) - 1), end, end + lengths[sequence]
        for k in range(n_states):
            start[k] = initial[s, k]
        if width == 4:
            value += narrow(
                logs, table, weights, transition, d_transition, start, padding, first, end, least
            )
        elif varies:
            value += stepwise(table, weights, transition, d_transition, start, first, end, least)
        else:
            value += wide(table, weights, work, start, first, end, least, n_states)
        kept = 0.0
        for k in range(n_states):
            d_initial[s, k] += table[first, k]
            kept += start[k] * table[first, k]
        if least and not nothing_added(kept, end - first):
            return np.nan
    for i in range(0 if varies or width == 4 else n_states):
        for j in range(n_states):
            d_transition[0, i, j] = work[2, j, i]
    cells = weights.ravel()
    for i in range(len(cells) if least else 0):
        cells[i] = cells[i] if cells[i] > _NO_WEIGHT else 0.0
    return value


@kernel
def forward_backward(
    table: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    """The log-likelihood, with its three gradients written to the last three arguments.

    `table` holds log emission densities and is destroyed. The gradient with respect to it is the
    smoothed state probabilities. Invalid probabilities give minus infinity and zero gradients,
    so that a sampler or an optimiser rejects the point and goes on.
    """
    d_transition.fill(0.0)
    d_initial.fill(0.0)
    cells, starts, value = transition.ravel(), initial.ravel(), -np.inf
    safe = _at_least(cells, SAFE) and _at_least(starts, SAFE)
    if safe or (_at_least(cells, 0.0) and _at_least(starts, 0.0)):
        least = 0.0 if safe else LEAST
        value = _scaled_pass(
            table, transition, initial, lengths, least, weights, d_transition, d_initial
        )
    if np.isnan(value) and not safe:
        for unfinished in weights.ravel(), d_transition.ravel(), d_initial.ravel():
            unfinished.fill(0.0)
        moves = moves_of(transition.shape[1], np.int64(0))
        value = log_pass(
            table, transition, initial, lengths, moves, weights, d_transition, d_initial
        )
    if not np.isfinite(value):
        weights.fill(0.0)
        d_transition.fill(0.0)
        d_initial.fill(0.0)
    return value


@kernel
def value_and_gradients(
    log_emission: Array, transition: Array, initial: Array, lengths: Array
) -> tuple[float, Array, Array, Array]:
    """`forward_backward` on plain (T, K) log densities, which it leaves alone."""
    n_steps, n_states = log_emission.shape
    space = workspace(n_steps, n_states)
    table, weights = space[0], space[1]
    for t in range(n_steps):
        for k in range(0, table.shape[1], 4):
            cells = load_some(log_emission, t * n_states + k, n_states - k)
            store(table, t * table.shape[1] + k, cells)
    d_transition, d_initial = np.empty(transition.shape), np.empty(initial.shape)
    value = forward_backward(table, transition, initial, lengths, weights, d_transition, d_initial)
    # The spent table takes the weights without their padding.
    packed = table.reshape(table.size)[: n_steps * n_states].reshape((n_steps, n_states))
    for t in range(n_steps):
        for k in range(0, n_states, 4):  # what spills is overwritten, and the table has room
            store(packed, t * n_states + k, load(weights, t * table.shape[1] + k))
    return value, packed, d_transition, d_initial


def blank_table(n_steps: int, n_states: int) -> Array:
    """From NumPy, which asks for huge pages, and aligned to a cache line."""
    memory = np.zeros(n_steps * padded(n_states) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: memory.size - 8].reshape(n_steps, -1)
