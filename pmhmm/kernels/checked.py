"""Entry points for the PyTensor ops, whose shapes come from the user and must be checked."""

import numpy as np

from pmhmm.kernels import normal, paths, recursion
from pmhmm.kernels.jit import kernel
from pmhmm.support.types import Array


@kernel
def check_shapes(
    n_steps: int, n_states: int, transition: Array, initial: Array, lengths: Array
) -> None:
    if n_states < 1 or transition.shape[1] != n_states or transition.shape[2] != n_states:
        raise ValueError("transition must end in (K, K), with K the emission's number of states.")
    if len(transition) != 1 and len(transition) != n_steps:
        raise ValueError("A transition that varies needs one matrix for each step: (T, K, K).")
    if initial.shape[1] != n_states or (len(initial) != 1 and len(initial) != len(lengths)):
        raise ValueError("initial must have shape (K,), or one such row for each sequence.")
    total = 0
    for length in lengths:
        total += length
        if length < 1:
            raise ValueError("Each of lengths must be at least 1.")
    if total != n_steps:
        raise ValueError("lengths must sum to the number of steps. Update it with the data.")


@kernel
def likelihood(
    log_emission: Array, transition: Array, initial: Array, lengths: Array
) -> tuple[float, Array, Array, Array]:
    check_shapes(len(log_emission), log_emission.shape[1], transition, initial, lengths)
    return recursion.value_and_gradients(log_emission, transition, initial, lengths)


@kernel
def normal_likelihood(
    theta: Array, transition: Array, initial: Array, lengths: Array, data: Array
) -> tuple[float, Array, Array, Array]:
    """`likelihood` for constant normal states, with the gradient in their parameters."""
    n_steps, n_states = data.shape[1], len(theta) // 2
    check_shapes(n_steps, n_states, transition, initial, lengths)
    space = recursion.workspace(n_steps, n_states)
    d_transition, d_initial = np.empty(transition.shape), np.empty(initial.shape)
    normal.fill(theta, data, space[0])
    value = recursion.forward_backward(
        space[0], transition, initial, lengths, space[1], d_transition, d_initial
    )
    return value, normal.slopes(theta, data, space[1]), d_transition, d_initial


@kernel
def simulate(transition: Array, initial: Array, lengths: Array, uniforms: Array) -> Array:
    check_shapes(len(uniforms), transition.shape[1], transition, initial, lengths)
    if not np.isfinite(transition.sum() + initial.sum()):
        raise ValueError(
            "The chain is reducible or holds NaN, so it cannot be drawn. Pass `initial`."
        )
    return paths.simulate(transition, initial, lengths, uniforms)
