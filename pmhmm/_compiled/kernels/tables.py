"""Tables with a row for each step and a column for each state: levels, known states, mixtures.

With `add`, a routine adds to its table, as every stream after the first does.
"""

import numpy as np

from pmhmm._compiled.kernels.calls import CHUNK
from pmhmm._compiled.kernels.compiling import helper, routine
from pmhmm._compiled.kernels.simd import (
    floored_exp_in_place,
    load,
    log_in_place,
    maximum,
    splat_from,
    store,
)
from pmhmm.support.types import Array


@routine
def clear(values: Array) -> float:
    values.fill(0.0)
    return 0.0


@routine
def copy(source: Array, target: Array) -> float:
    for cell in range(0, source.size, 4):
        store(target, cell, load(source, cell))
    return 0.0


@routine
def spread(by_level: Array, level: Array, table: Array, add: bool) -> float:
    """Give each step the row of its level."""
    width = table.shape[1]
    for t in range(len(table)):
        for k in range(0, width, 4):
            row = load(by_level, level[t] * width + k)
            store(table, t * width + k, row + load(table, t * width + k) if add else row)
    return 0.0


@routine
def pool(weights: Array, level: Array, by_level: Array) -> float:
    """Sum the weights of the steps that have the same level."""
    width = weights.shape[1]
    by_level.fill(0.0)
    for t in range(len(weights)):
        for k in range(0, width, 4):
            cell = level[t] * width + k
            store(by_level, cell, load(by_level, cell) + load(weights, t * width + k))
    return 0.0


@routine
def pick(source: Array, columns: Array, target: Array) -> float:
    for t in range(len(source)):
        for h in range(len(columns)):
            target[t, h] = source[t, columns[h]]
    return 0.0


@routine
def fold(source: Array, columns: Array, target: Array) -> float:
    """The pullback of `pick`."""
    target.fill(0.0)
    for t in range(len(source)):
        for h in range(len(columns)):
            target[t, columns[h]] += source[t, h]
    return 0.0


@routine
def transpose(source: Array, target: Array, n_rows: int, n_columns: int, logs: bool) -> float:
    """Write the transpose of a corner of `source`, or its logarithms."""
    for i in range(n_rows):
        for j in range(n_columns):
            target[j, i] = np.log(source[i, j]) if logs else source[i, j]
    return 0.0


@routine
def rule_out(table: Array, steps: Array, possible: Array) -> float:
    """`possible` has a row of the user's states for each of the `steps`."""
    for i in range(len(steps)):
        for k in range(table.shape[1]):
            if not possible[i, k % possible.shape[1]]:
                table[steps[i], k] = -np.inf
    return 0.0


@routine
def mix(
    inner: Array, outside: Array, shares: Array, seen: Array, parts: Array, table: Array, add: bool
) -> float:
    """Each state mixes its own columns of `inner`, and last any `outside` log density.

    `parts`, with a table for each component, is left with their probabilities given the step.
    """
    n_states, size = shares.shape
    n_steps, width = table.shape
    n_inner = size - (len(outside) > 0)
    tops, masses = np.empty((CHUNK, width)), np.empty((CHUNK, width))
    for first in range(0, n_steps, CHUNK):
        end = min(first + CHUNK, n_steps)
        tops.fill(-1e300)
        for c in range(size):
            for k in range(n_states):
                log_share = np.log(shares[k, c])
                column = np.uint64(k * n_inner + c)
                for t in range(np.uint64(first), np.uint64(end)):
                    parts[c, t, k] = log_share + (inner[t, column] if c < n_inner else outside[t])
            part = parts[c, first:end]
            for cell in range(0, part.size, 4):
                store(tops, cell, maximum(load(part, cell), load(tops, cell)))
        masses.fill(1e-300)
        for c in range(size):
            part = parts[c, first:end]
            for cell in range(0, part.size, 4):
                store(part, cell, load(part, cell) - load(tops, cell))
            floored_exp_in_place(part)
            for cell in range(0, part.size, 4):
                store(masses, cell, load(masses, cell) + load(part, cell))
        for t in range(first, end):
            for k in range(0, width, 4):
                scale = splat_from(seen, t) / load(masses, (t - first) * width + k)
                for c in range(size):
                    cell = (c * n_steps + t) * width + k
                    store(parts, cell, load(parts, cell) * scale)
        log_in_place(masses)
        for t in range(first, end):
            for k in range(0, width, 4):
                cell = (t - first) * width + k
                row = (load(tops, cell) + load(masses, cell)) * splat_from(seen, t)
                store(table, t * width + k, row + load(table, t * width + k) if add else row)
    return 0.0


@routine
def unmix(weights: Array, parts: Array, n_inner: int, inner_weights: Array, counts: Array) -> float:
    """Share each state's weight among its components, and count their steps."""
    counts.fill(0.0)
    for first in range(0, len(weights), CHUNK):
        end = min(first + CHUNK, len(weights))
        for k in range(len(counts)):
            for c in range(counts.shape[1]):
                count, column = 0.0, np.uint64(k * n_inner + c)
                for t in range(np.uint64(first), np.uint64(end)):
                    weight = weights[t, k] * parts[c, t, k]
                    count += weight
                    if c < n_inner:
                        inner_weights[t, column] = weight
                counts[k, c] += count
    return 0.0


@routine
def split_share(share: Array, shares: Array, alpha: float, beta: float, constant: float) -> float:
    """One probability for all states, as rows for `mix`. Return its beta log prior."""
    for k in range(len(shares)):
        shares[k, 0], shares[k, 1] = 1 - share[0], share[0]
    if alpha != 1:
        constant += (alpha - 1) * np.log(share[0])
    return constant + ((beta - 1) * np.log1p(-share[0]) if beta != 1 else 0.0)


@helper
def _share_counts(counts: Array, alpha: float, beta: float) -> tuple[float, float]:
    events, steps = alpha - 1, alpha + beta - 2
    for k in range(len(counts)):
        events += counts[k, 1]
        steps += counts[k, 0] + counts[k, 1]
    return events, steps


@routine
def share_gradient(
    share: Array, counts: Array, alpha: float, beta: float, d_values: Array
) -> float:
    events, steps = _share_counts(counts, alpha, beta)
    d_values[0] = events - share[0] * steps
    return 0.0


@routine
def share_step(
    share: Array, counts: Array, alpha: float, beta: float, lower: float, upper: float
) -> float:
    events, steps = _share_counts(counts, alpha, beta)
    share.fill(min(max(events / (steps + 1e-300), lower), upper))
    return 0.0
