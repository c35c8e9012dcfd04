"""The one forward-backward pass that the op, EM and the smoother share.

Everywhere in the kernels, `transition` is (1, K, K) or (T, K, K), with matrix t leading into
step t; `initial` is (1, K) or has a row for each sequence; and `lengths` sums to T.
"""

import numpy as np

from pmhmm.kernels.calls import routine
from pmhmm.kernels.jit import helper, kernel
from pmhmm.kernels.logspace import log_pass
from pmhmm.kernels.moves import moves_of
from pmhmm.kernels.scaled import SAFE, scaled_pass
from pmhmm.support.types import Array


@routine
def padded(n_states: int) -> int:
    """The length of a row of states in a table: a whole number of vectors."""
    return 4 if n_states <= 4 else (n_states + 7) // 8 * 8


@kernel
def workspace(n_steps: int, n_states: int) -> Array:
    """Room for a table of log densities and for state weights."""
    width = padded(n_states)
    space = np.empty((2, n_steps, width))
    if width > n_states:
        space.fill(0.0)
    return space


@helper
def smallest_of(values: Array) -> float:
    smallest = np.inf
    for value in values:
        if np.isnan(value):
            return np.nan
        smallest = min(smallest, value)
    return smallest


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
    move, start = smallest_of(transition.ravel()), smallest_of(initial.ravel())
    if move >= SAFE and start >= SAFE:
        value = scaled_pass(table, transition, initial, lengths, weights, d_transition, d_initial)
    elif move >= 0 and start >= 0:
        moves = moves_of(transition.shape[1], np.int64(0))
        value = log_pass(
            table, transition, initial, lengths, moves, weights, d_transition, d_initial
        )
    else:
        value = -np.inf
    if not np.isfinite(value):
        weights.fill(0.0)
        d_transition.fill(0.0)
        d_initial.fill(0.0)
    return value


@routine
def recurse(
    table: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    return forward_backward(table, transition, initial, lengths, weights, d_transition, d_initial)


@kernel
def value_and_gradients(
    log_emission: Array, transition: Array, initial: Array, lengths: Array
) -> tuple[float, Array, Array, Array]:
    """`forward_backward` on plain (T, K) log densities, which it leaves alone."""
    n_steps, n_states = log_emission.shape
    space = workspace(n_steps, n_states)
    table, weights = space[0], space[1]
    for t in range(n_steps):
        for k in range(n_states):
            table[t, k] = log_emission[t, k]
    d_transition, d_initial = np.empty(transition.shape), np.empty(initial.shape)
    value = forward_backward(table, transition, initial, lengths, weights, d_transition, d_initial)
    # The spent table takes the weights without their padding.
    packed = table.reshape(table.size)[: n_steps * n_states].reshape((n_steps, n_states))
    for t in range(n_steps):
        for k in range(n_states):
            packed[t, k] = weights[t, k]
    return value, packed, d_transition, d_initial


def blank_table(n_steps: int, n_states: int) -> Array:
    """From NumPy, which asks for huge pages, and aligned to a cache line."""
    memory = np.zeros(n_steps * padded(n_states) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: memory.size - 8].reshape(n_steps, -1)
