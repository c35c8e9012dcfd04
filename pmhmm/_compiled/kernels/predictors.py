"""Linear predictors, with their gradients."""

import numpy as np

from pmhmm._compiled.kernels.calls import CHUNK, run
from pmhmm._compiled.kernels.chains import stationary, stationary_pullback
from pmhmm._compiled.kernels.compiling import kernel, routine
from pmhmm._compiled.kernels.simd import (
    fma,
    load,
    splat,
    store,
)
from pmhmm.support.types import Array

# What covariates and a sequence's own effects add to a parameter, and the pullback.
#
# A table of shifts has a padded row for each step. An argument that ends in `_at` gives places in
# the flat `values` and `d_values`, and is negative where there is nothing. Pullbacks add to
# `d_values`.


@routine
def predict(
    values: Array,
    design: Array,
    coefficient_at: Array,
    sd_at: Array,
    offset_at: Array,
    lengths: Array,
    shifts: Array,
) -> float:
    """The design times its coefficients, plus each random intercept's sd times its offset."""
    n_terms, width = coefficient_at.shape
    first = 0
    coefficients, effect = np.zeros((n_terms, width)), np.zeros(width)
    for j in range(n_terms):
        for c in range(width):
            coefficients[j, c] = values[coefficient_at[j, c]] if coefficient_at[j, c] >= 0 else 0.0
    for s in range(len(lengths)):
        for c in range(width):
            effect[c] = 0.0
            for r in range(len(sd_at)):
                if sd_at[r, c] >= 0:
                    effect[c] += values[sd_at[r, c]] * values[offset_at[r, s, c]]
        for t in range(first, first + lengths[s]):
            for c in range(0, width, 4):
                shift = load(effect, c)
                for j in range(n_terms):
                    shift = fma(splat(design[t, j]), load(coefficients, j * width + c), shift)
                store(shifts, t * width + c, shift)
        first += lengths[s]
    return 0.0


@routine
def predict_back(
    values: Array,
    design: Array,
    coefficient_at: Array,
    sd_at: Array,
    offset_at: Array,
    lengths: Array,
    d_shifts: Array,
    d_values: Array,
) -> float:
    n_terms, width = coefficient_at.shape
    first = 0
    sums, d_effect = np.zeros((n_terms, width)), np.zeros(width)
    for s in range(len(lengths)):
        d_effect.fill(0.0)
        end = first + lengths[s]
        for start in range(first, end, CHUNK):
            for c in range(0, width, 4):
                for j in range(n_terms + (len(sd_at) > 0)):
                    part = splat(0.0)
                    for t in range(start, min(start + CHUNK, end)):
                        factor = splat(design[t, j] if j < n_terms else 1.0)
                        part = fma(factor, load(d_shifts, t * width + c), part)
                    row = sums[j] if j < n_terms else d_effect
                    store(row, c, load(row, c) + part)
        for r in range(len(sd_at)):
            for c in range(width):
                if sd_at[r, c] >= 0:
                    slope = d_effect[c] * values[sd_at[r, c]]
                    d_values[offset_at[r, s, c]] += slope
                    d_values[sd_at[r, c]] += slope * values[offset_at[r, s, c]]
        first = end
    for j in range(n_terms):
        for c in range(width):
            if coefficient_at[j, c] >= 0:
                d_values[coefficient_at[j, c]] += sums[j, c]
    return 0.0


@routine
def gather(
    values: Array, cell_at: Array, lagged: Array, rho_at: Array, centre: Array, centred: Array
) -> float:
    """Copy cells, and add to the `lagged` ones what their lags give at the `centre` of the past."""
    for i in range(len(centred)):
        centred[i] = values[cell_at[i]]
    for e in range(len(lagged)):
        centred[lagged[e]] += values[rho_at[e]] * centre[e]
    return 0.0


@routine
def gather_back(
    cell_at: Array, lagged: Array, rho_at: Array, centre: Array, d_centred: Array, d_values: Array
) -> float:
    for i in range(len(d_centred)):
        d_values[cell_at[i]] += d_centred[i]
    for e in range(len(lagged)):
        d_values[rho_at[e]] += d_centred[lagged[e]] * centre[e]
    return 0.0


@routine
def weigh(d_values: Array, weights: Array) -> float:
    """A value that a state cannot emit has no weight, but may have an infinite derivative."""
    for i in range(len(d_values)):
        d_values[i] = d_values[i] * weights[i] if weights[i] != 0 else 0.0
    return 0.0


@routine
def add_cells(
    source: Array, read_at: Array, target: Array, write_at: Array, factor: Array
) -> float:
    for i in range(len(read_at)):
        target[write_at[i]] += factor[i] * source[read_at[i]]
    return 0.0


@routine
def normal_prior(values: Array, counted_at: Array, precision: Array, constant: float) -> float:
    for i in range(len(counted_at)):
        constant -= 0.5 * precision[i] * values[counted_at[i]] ** 2
    return constant


@routine
def normal_prior_back(
    values: Array, counted_at: Array, precision: Array, in_logs: Array, d_values: Array
) -> float:
    for i in range(len(counted_at)):
        value = values[counted_at[i]]
        d_values[counted_at[i]] -= precision[i] * value * (value if in_logs[i] else 1.0)
    return 0.0


# Labels and starts whose probabilities differ from step to step.


@routine
def pick(rows: Array, level: Array, table: Array, add: bool) -> float:
    """Write the log probability of each step's label. That of a gap is one past the last."""
    for t in range(len(rows)):
        for k in range(rows.shape[1]):
            log_p = np.log(rows[t, k, level[t]]) if level[t] < rows.shape[2] else 0.0
            table[t, k] = table[t, k] + log_p if add else log_p
    return 0.0


@routine
def pick_back(rows: Array, level: Array, weights: Array, d_shifts: Array, counts: Array) -> float:
    size = rows.shape[2]
    counts.fill(0.0)
    for t in range(len(rows)):
        for k in range(rows.shape[1]):
            weight = weights[t, k] if level[t] < size else 0.0
            for j in range(size):
                d_shifts[t, k * size + j] = weight * ((j == level[t]) - rows[t, k, j])
                counts[k, j] += d_shifts[t, k * size + j]
    return 0.0


@routine
def stationary_start(transition: Array, firsts: Array, start: Array) -> float:
    """Start each sequence in the stationary distribution of its first matrix."""
    for s in range(len(firsts)):
        shares = stationary(transition[firsts[s]])
        for k in range(len(shares)):
            start[s, k] = shares[k]
    return 0.0


@routine
def stationary_start_back(
    transition: Array, firsts: Array, start: Array, d_start: Array, d_transition: Array
) -> float:
    for s in range(len(firsts)):
        extra = stationary_pullback(transition[firsts[s]], start[s], d_start[s])
        for i in range(len(extra)):
            for j in range(len(extra)):
                d_transition[firsts[s], i, j] += extra[i, j]
    return 0.0


# A model at many values of its random intercepts, for the integral over them.


@kernel
def at_nodes(
    nodes: Array,
    shares: Array,
    offset_at: Array,
    groups: Array,
    plan: Array,
    values: Array,
    d_values: Array,
    importance: Array,
    each: Array,
) -> tuple[Array, Array, Array]:
    """Run the plan with each node's offsets, (groups, d), and its `shares` as the importance.

    `groups` has that of each sequence. Return each group's log-likelihood and gradients in its
    offsets by node, and the summed gradients.
    """
    logs = np.zeros(shares.shape)
    d_nodes = np.empty(nodes.shape)
    summed = np.zeros(len(d_values))
    for m in range(len(nodes)):
        for s in range(len(groups)):
            importance[s] = shares[m, groups[s]]
        for s in range(len(offset_at)):
            for i in range(offset_at.shape[1]):
                values[offset_at[s, i]] = nodes[m, s, i]
        run(plan)
        for s in range(len(groups)):
            logs[m, groups[s]] += each[s] if np.isfinite(each[s]) else -np.inf
        for s in range(len(offset_at)):
            for i in range(offset_at.shape[1]):
                d_nodes[m, s, i] = d_values[offset_at[s, i]]
        for i in range(len(d_values)):
            summed[i] += d_values[i]
    return logs, d_nodes, summed
