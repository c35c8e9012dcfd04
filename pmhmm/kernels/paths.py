"""State paths: the most probable one, draws given the data, and draws from the chain alone."""

import numpy as np

from pmhmm.kernels.jit import helper, kernel
from pmhmm.support.types import Array


@kernel
def viterbi(
    log_emission: Array, transition: Array, initial: Array, lengths: Array, matrix: Array
) -> tuple[Array, float]:
    """The most probable path, and its log joint density. `matrix` says which leads into a step."""
    n_steps, n_states = log_emission.shape
    path, origin = np.zeros(n_steps, np.int64), np.zeros((n_steps, n_states), np.int16)
    best, before = np.zeros(n_states), np.zeros(n_states)
    log_transition = np.log(transition)
    value, first = 0.0, 0
    for sequence in range(len(lengths)):
        last = first + lengths[sequence] - 1
        for k in range(n_states):
            best[k] = np.log(initial[min(sequence, len(initial) - 1), k]) + log_emission[first, k]
        for t in range(first + 1, last + 1):
            best, before = before, best
            m = matrix[t]
            for j in range(n_states):
                top = -np.inf
                for i in range(n_states):
                    if before[i] + log_transition[m, i, j] > top:
                        top, origin[t, j] = before[i] + log_transition[m, i, j], i
                best[j] = top + log_emission[t, j]
        for k in range(n_states):
            if best[k] > best[path[last]]:
                path[last] = k
        value += best[path[last]]
        for t in range(last, first, -1):
            path[t - 1] = origin[t, path[t]]
        first = last + 1
    return path, value


@helper
def _pick(weights: Array, uniform: float) -> int:
    remaining, chosen = uniform * weights.sum(), 0
    for k in range(len(weights)):
        if weights[k] > 0:
            chosen = k
            remaining -= weights[k]
            if remaining < 0:
                break
    return chosen


@kernel
def sample_backward(
    log_filtered: Array, transition: Array, lengths: Array, uniforms: Array
) -> Array:
    """Paths given the data, one for each row of `uniforms`."""
    n_states = log_filtered.shape[1]
    paths, weights = np.zeros(uniforms.shape, np.int64), np.zeros(n_states)
    log_transition = np.log(transition)
    for draw in range(len(uniforms)):
        first = 0
        for length in lengths:
            last = first + length - 1
            for t in range(last, first - 1, -1):
                top, m = -np.inf, min(t + 1, len(transition) - 1)
                for k in range(n_states):
                    weights[k] = log_filtered[t, k]
                    if t < last:
                        weights[k] += log_transition[m, k, paths[draw, t + 1]]
                    top = max(top, weights[k])
                for k in range(n_states):
                    weights[k] = np.exp(weights[k] - top)
                paths[draw, t] = _pick(weights, uniforms[draw, t])
            first = last + 1
    return paths


@kernel
def simulate(transition: Array, initial: Array, lengths: Array, uniforms: Array) -> Array:
    """One path of the chain, driven by a uniform number for each step."""
    path, first = np.zeros(len(uniforms), np.int64), 0
    for sequence in range(len(lengths)):
        path[first] = _pick(initial[min(sequence, len(initial) - 1)], uniforms[first])
        for t in range(first + 1, first + lengths[sequence]):
            path[t] = _pick(transition[min(t, len(transition) - 1), path[t - 1]], uniforms[t])
        first += lengths[sequence]
    return path
