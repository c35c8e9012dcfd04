"""Entry points for the PyTensor ops, whose shapes come from the user and must be checked."""

import numpy as np

from pmhmm._compiled.kernels import formulas, forward_backward, paths, rates, semi_markov, stays
from pmhmm._compiled.kernels.compiling import kernel
from pmhmm._compiled.kernels.formulas import Code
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
    return forward_backward.value_and_gradients(log_emission, transition, initial, lengths)


@kernel
def formula_likelihood(
    code: Code, theta: Array, data: Array, transition: Array, initial: Array, lengths: Array
) -> tuple[float, Array, Array, Array]:
    """`likelihood` for log densities that a formula gives, with the gradient in its `theta`."""
    n_steps, n_states = data.shape[1], theta.shape[1]
    check_shapes(n_steps, n_states, transition, initial, lengths)
    space = forward_backward.workspace(n_steps, n_states)
    inputs = formulas.widened(theta, space.shape[2])
    d_theta = np.zeros(theta.shape)
    d_transition, d_initial = np.empty(transition.shape), np.empty(initial.shape)
    formulas.fill(code, inputs, data, space[0])
    value = forward_backward.forward_backward(
        space[0], transition, initial, lengths, space[1], d_transition, d_initial
    )
    if np.isfinite(value):
        formulas.add_gradients(code, inputs, data, space[1], d_theta)
    return value, d_theta, d_transition, d_initial


@kernel
def _check_stays(transition: Array, dispersion: Array) -> None:
    if len(dispersion) != transition.shape[1]:
        raise ValueError("Stays need one alpha for each state.")


@kernel
def stay_likelihood(
    log_emission: Array, transition: Array, initial: Array, lengths: Array, dispersion: Array
) -> tuple[float, Array, Array, Array, Array]:
    """`likelihood` for a semi-Markov chain, with the gradient in its dispersions last."""
    check_shapes(len(log_emission), log_emission.shape[1], transition, initial, lengths)
    _check_stays(transition, dispersion)
    weights, d_transition = np.empty(log_emission.shape), np.empty(transition.shape)
    d_initial, d_dispersion = np.empty(initial.shape), np.empty(len(dispersion))
    given = log_emission, transition, dispersion, initial, lengths, np.int64(0)
    each = np.ones(len(lengths)), np.zeros(len(lengths))
    value = stays.over_stays(*given, *each, weights, d_transition, d_dispersion, d_initial)
    return value, weights, d_transition, d_initial, d_dispersion


@kernel
def simulate_stays(
    transition: Array, initial: Array, lengths: Array, uniforms: Array, dispersion: Array
) -> Array:
    check_shapes(len(uniforms), transition.shape[1], transition, initial, lengths)
    _check_stays(transition, dispersion)
    if not np.isfinite(transition.sum() + initial.sum() + dispersion.sum()):
        raise ValueError("The chain is reducible or holds NaN, so it cannot be drawn.")
    return semi_markov.simulate(transition, dispersion, initial, lengths, uniforms)


@kernel
def exponentials(given: Array, intervals: Array, gradients: Array) -> Array:
    """The matrix for each interval or, given their `gradients`, those of the rates."""
    n_steps, n = len(intervals), given.shape[1]
    if given.shape[2] != n or (len(given) != 1 and len(given) != n_steps):
        raise ValueError("rates must have shape (K, K), or (T, K, K) with a matrix for each time.")
    for interval in intervals:
        if not 0 <= interval < np.inf:
            raise ValueError("times must be finite, and must not fall within a sequence.")
    results = np.zeros((len(given) if len(gradients) else n_steps, n, n))
    rates.exponentials(given, intervals, results, gradients)
    return results


@kernel
def simulate(transition: Array, initial: Array, lengths: Array, uniforms: Array) -> Array:
    check_shapes(len(uniforms), transition.shape[1], transition, initial, lengths)
    if not np.isfinite(transition.sum() + initial.sum()):
        raise ValueError(
            "The chain is reducible or holds NaN, so it cannot be drawn. Pass `initial`."
        )
    return paths.simulate(transition, initial, lengths, uniforms)
