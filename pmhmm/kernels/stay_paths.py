"""What else the sweeps of `stays` tell of one sequence: paths, and each step given the others."""

import numpy as np

from pmhmm.kernels.dwell import FIRST, LAST, LOG, WHOLE
from pmhmm.kernels.jit import helper, kernel
from pmhmm.kernels.paths import pick
from pmhmm.kernels.stays import AGES, EDGE, ENTER, LEAVE, both_ways, sweep
from pmhmm.support.types import Array

# Above this, a weight has enough digits to be divided by its step's density.
_CLEAR_WEIGHT = 1e-4


@kernel
def swept(
    logs: Array, log_start: Array, log_jumps: Array, tables: Array, negligible: Array, purpose: int
) -> tuple[Array, Array, float]:
    """The trace, the scales and the value of a forward `sweep`, which changes `logs`."""
    trace, scales = np.full((5, *logs.shape), np.nan), np.zeros(len(logs))
    rest = trace, scales, trace[ENTER], np.zeros((0, 4, 0))
    return trace, scales, sweep(logs, log_start, log_jumps, tables, negligible, purpose, *rest)


@helper
def _kind(first: int, last: int, n_steps: int) -> int:
    return WHOLE + FIRST * (first == 0) + LAST * (last == n_steps - 1)


@helper
def _beginning(logs: Array, trace: Array, table: Array, k: int, last: int, uniform: float) -> int:
    """The first step of the stay in state k that ends at `last`: the best if `uniform` is NaN."""
    run, top, chosen = -trace[LEAVE, last, k], -np.inf, 0
    for first in range(last, -1, -1):
        run += logs[first, k]
        share = (
            run + trace[ENTER, first, k] + table[_kind(first, last, len(logs)), LOG, last - first]
        )
        uniform -= np.exp(share)
        if uniform < 0 or share > -1e-9:
            return first
        if share > top:
            top, chosen = share, first
    return chosen


@kernel
def trace_back(
    logs: Array, trace: Array, log_jumps: Array, tables: Array, uniforms: Array
) -> Array:
    """Paths over the last steps, from `uniforms` (draws, steps, 2), or the best if they are NaN."""
    n_draws, size, _ = uniforms.shape
    paths, skipped = np.zeros((n_draws, size), np.int64), len(logs) - size
    weights = np.zeros(logs.shape[1])
    for draw in range(n_draws):
        last, k = len(logs) - 1, -1
        while last >= skipped:
            for j in range(len(weights)):
                weights[j] = trace[LEAVE, last, j] + (log_jumps[j, k] if k >= 0 else 0.0)
            own = uniforms[draw, last - skipped]
            k = int(weights.argmax())
            if not np.isnan(own[0]):
                top = weights[k]
                for j in range(len(weights)):
                    weights[j] = np.exp(weights[j] - top)
                k = pick(weights, own[0])
            first = _beginning(logs, trace, tables[k], k, last, own[1])
            for t in range(max(first, skipped), last + 1):
                paths[draw, t - skipped] = k
            last = first - 1
    return paths


@helper
def _ends(logs: Array, trace: Array, t: int, k: int, step: int) -> tuple[Array, Array]:
    """Where a stay through step t can end on one side, and the log weight of each end."""
    count = int(trace[AGES, t, k])
    ends, weights, run = np.empty(count + 1, np.int64), np.empty(count + 1), 0.0
    for a in range(count):
        ends[a] = t + a * step
        run += logs[ends[a], k] if a else 0.0
        weights[a] = run + trace[ENTER, ends[a], k]
    ends[count], weights[count] = 0 if step < 0 else len(logs) - 1, trace[EDGE, t, k]
    return ends, weights


@kernel
def left_out(
    logs: Array, log_start: Array, log_jumps: Array, tables: Array, negligible: Array
) -> Array:
    """log p(state t | every step but t), up to a constant for each step."""
    n_steps, n = logs.shape
    forward, backward = np.empty((5, n_steps, n)), np.empty((5, n_steps, n))
    counts, result = np.zeros((n, 4, n_steps + 8)), np.zeros((n_steps, n))
    both_ways(logs, log_start, log_jumps, tables, negligible, forward, backward, counts, result)
    for t in range(n_steps):
        for k in range(n):
            if result[t, k] > _CLEAR_WEIGHT:
                result[t, k] = np.log(result[t, k]) - logs[t, k]
                continue
            firsts, before = _ends(logs, forward, t, k, np.int64(-1))
            lasts, after = _ends(logs, backward, t, k, np.int64(1))
            top, mass = -np.inf, 0.0
            for a in range(len(firsts)):
                for b in range(len(lasts)):
                    own = tables[k, _kind(firsts[a], lasts[b], n_steps), LOG, lasts[b] - firsts[a]]
                    own += before[a] + after[b]
                    if own > top:
                        top, mass = own, 1 + mass * np.exp(top - own)
                    elif own > top - 40:
                        mass += np.exp(own - top)
            result[t, k] = top + np.log(mass)
    return result


@kernel
def simulate(
    log_jumps: Array, tables: Array, initial: Array, lengths: Array, uniforms: Array
) -> Array:
    """One path of the chain. `uniforms` has two numbers for each step."""
    path, first, jumps = np.zeros(len(uniforms), np.int64), 0, np.exp(log_jumps)
    for sequence in range(len(lengths)):
        t, end = first, first + lengths[sequence]
        while t < end:
            chances = jumps[path[t - 1]] if t > first else initial[min(sequence, len(initial) - 1)]
            k, left = pick(chances, uniforms[t, 0]), uniforms[t, 1]
            logs = tables[k, WHOLE if t > first else FIRST, LOG]
            for d in range(end - t):
                path[t], t, left = k, t + 1, left - np.exp(logs[d])
                if left < 0:
                    break
        first = end
    return path
