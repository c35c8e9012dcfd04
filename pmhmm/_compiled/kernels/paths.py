"""State paths: the most probable one, draws given the data, and draws from the chain alone."""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, kernel
from pmhmm._compiled.kernels.logspace import CELL, SOURCE, TARGET
from pmhmm.support.types import Array


@kernel
def viterbi(
    log_emission: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    moves: Array,
    matrix: Array,
) -> tuple[Array, float]:
    """The most probable path, and its log joint density. `matrix` says which leads into a step."""
    n_steps, n_states = log_emission.shape
    path = np.zeros(n_steps, np.int64)
    origin = np.zeros((n_steps, n_states), np.int16)
    best, before = np.zeros(n_states), np.zeros(n_states)
    log_cells = np.log(transition).reshape((len(transition), -1))
    value, first = 0.0, 0
    for sequence in range(len(lengths)):
        last = first + lengths[sequence] - 1
        start = initial[min(sequence, len(initial) - 1)]
        best.fill(-np.inf)
        for k in range(len(start)):
            best[k] = np.log(start[k]) + log_emission[first, k]
        for t in range(first + 1, last + 1):
            best, before = before, best
            best.fill(-np.inf)
            for e in range(len(moves)):
                i, j = moves[e, SOURCE], moves[e, TARGET]
                if before[i] + log_cells[matrix[t], moves[e, CELL]] > best[j]:
                    best[j] = before[i] + log_cells[matrix[t], moves[e, CELL]]
                    origin[t, j] = i
            for j in range(n_states):
                best[j] += log_emission[t, j]
        for k in range(n_states):
            if best[k] > best[path[last]]:
                path[last] = k
        value += best[path[last]]
        for t in range(last, first, -1):
            path[t - 1] = origin[t, path[t]]
        first = last + 1
    return path, value


@helper
def pick(weights: Array, uniform: float) -> int:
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
    log_filtered: Array, transition: Array, lengths: Array, moves: Array, uniforms: Array
) -> Array:
    """Paths given the data, one for each row of `uniforms`."""
    n_hidden = log_filtered.shape[1]
    paths, weights = np.zeros(uniforms.shape, np.int64), np.zeros(n_hidden)
    log_cells = np.log(transition).reshape((len(transition), -1))
    ends = np.zeros(n_hidden + 1, np.int64)
    for e in range(len(moves)):
        ends[moves[e, TARGET] + 1] = e + 1
    for draw in range(len(uniforms)):
        first = 0
        for length in lengths:
            last = first + length - 1
            for h in range(n_hidden):
                weights[h] = np.exp(log_filtered[last, h])
            paths[draw, last] = pick(weights, uniforms[draw, last])
            for t in range(last - 1, first - 1, -1):
                into = moves[ends[paths[draw, t + 1]] : ends[paths[draw, t + 1] + 1]]
                top, m = -np.inf, min(t + 1, len(transition) - 1)
                for e in range(len(into)):
                    weights[e] = log_filtered[t, into[e, SOURCE]] + log_cells[m, into[e, CELL]]
                    top = max(top, weights[e])
                for e in range(len(into)):
                    weights[e] = np.exp(weights[e] - top)
                paths[draw, t] = into[pick(weights[: len(into)], uniforms[draw, t]), SOURCE]
            first = last + 1
    return paths


@kernel
def follow(values: Array, means: Array, follows: Array, states: Array, rho: Array) -> Array:
    """Add its state's `rho` times the last deviations to each value that `follows` them.

    `rho` has shape (K, D, D, lags). Return what each state would have added, (T, K, D).
    """
    n_states, size, _, n_lags = rho.shape
    shifts = np.zeros((len(values), n_states, size))
    for t in range(n_lags, len(values)):
        for i in range(size):
            for k in range(n_states):
                for other in range(size):
                    for j in range(n_lags):
                        if rho[k, i, other, j]:
                            deviation = values[t - j - 1, other] - means[t - j - 1, other]
                            shifts[t, k, i] += rho[k, i, other, j] * deviation
            if follows[t, i]:
                values[t, i] += shifts[t, states[t], i]
    return shifts


@kernel
def simulate(transition: Array, initial: Array, lengths: Array, uniforms: Array) -> Array:
    """One path of the chain, driven by a uniform number for each step."""
    path, first = np.zeros(len(uniforms), np.int64), 0
    for sequence in range(len(lengths)):
        path[first] = pick(initial[min(sequence, len(initial) - 1)], uniforms[first])
        for t in range(first + 1, first + lengths[sequence]):
            path[t] = pick(transition[min(t, len(transition) - 1), path[t - 1]], uniforms[t])
        first += lengths[sequence]
    return path
