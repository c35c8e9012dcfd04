"""The plain recursions, in logarithms. Slower than `scaled`, and exact for any chain."""

import numpy as np

from pmhmm.kernels.jit import helper, kernel
from pmhmm.support.types import Array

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
def _log_dot(logs: Array, linear: Array, factors: Array) -> float:
    """log(linear @ factors), from `logs` when the terms that underflowed could matter."""
    mass = 0.0
    for k in range(len(logs)):
        mass += linear[k] * factors[k]
    if mass > 1e-200:
        return np.log(mass)
    result = -np.inf
    for k in range(len(logs)):
        if factors[k] > 0 and logs[k] > -np.inf:
            term = logs[k] + np.log(factors[k])
            result = max(result, term) + np.log1p(np.exp(-abs(result - term)))
    return result


@kernel
def forward(
    log_emission: Array, transition: Array, initial: Array, lengths: Array
) -> tuple[Array, Array]:
    """log p(state t | earlier steps), (T, K), and log p(step t | earlier steps), (T,).

    After a step that is impossible, the rest of its sequence is NaN and adds terms of 0.
    """
    n_steps, n_states = len(log_emission), transition.shape[1]
    predicted, terms = np.full((n_steps, n_states), np.nan), np.zeros(n_steps)
    logs, linear, first = np.zeros(n_states), np.zeros(n_states), 0
    for sequence in range(len(lengths)):
        for t in range(first, first + lengths[sequence]):
            m = min(t, len(transition) - 1)
            for k in range(n_states):
                if t == first:
                    predicted[t, k] = np.log(initial[min(sequence, len(initial) - 1), k])
                else:
                    predicted[t, k] = _log_dot(logs, linear, transition[m, :, k])
            for k in range(n_states):
                logs[k] = predicted[t, k] + log_emission[t, k]
            terms[t] = _normalise(logs, linear)
            if not np.isfinite(terms[t]):
                break
        first += lengths[sequence]
    return predicted, terms


@kernel
def backward(log_emission: Array, transition: Array, lengths: Array) -> Array:
    """log p(later steps | state t), up to a constant for each step."""
    n_states = transition.shape[1]
    later = np.zeros((len(log_emission), n_states))
    logs, linear, first = np.zeros(n_states), np.zeros(n_states), 0
    for length in lengths:
        for t in range(first + length - 1, first, -1):
            for k in range(n_states):
                logs[k] = later[t, k] + log_emission[t, k]
            _normalise(logs, linear)
            for k in range(n_states):
                later[t - 1, k] = _log_dot(logs, linear, transition[min(t, len(transition) - 1), k])
        first += length
    return later


@helper
def log_pass(
    table: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    """See `recursion.forward_backward`."""
    predicted, terms = forward(table, transition, initial, lengths)
    value = terms.sum()
    if not np.isfinite(value):
        return value
    later = backward(table, transition, lengths)
    n_states, first = transition.shape[1], 0
    logs, linear = np.zeros(n_states), np.zeros(n_states)
    for sequence in range(len(lengths)):
        for t in range(first, first + lengths[sequence]):
            for k in range(n_states):
                logs[k] = predicted[t, k] + table[t, k] + later[t, k]
            log_mass = _normalise(logs, linear)
            m, s = min(t, len(transition) - 1), min(sequence, len(initial) - 1)
            for j in range(n_states):
                weights[t, j] = linear[j]
                ahead = table[t, j] + later[t, j] - log_mass
                if t == first:
                    d_initial[s, j] += np.exp(min(ahead, LOG_SLOPE_CAP))
                    continue
                for i in range(n_states):
                    filtered = predicted[t - 1, i] + (table[t - 1, i] - terms[t - 1])
                    d_transition[m, i, j] += np.exp(min(filtered + ahead, LOG_SLOPE_CAP))
        first += lengths[sequence]
    return value
