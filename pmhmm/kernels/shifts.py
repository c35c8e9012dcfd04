"""What covariates and a sequence's own effects add to a parameter, and the pullback.

A table of shifts has a padded row for each step. An argument that ends in `_at` gives places in
the flat `values` and `slopes`, and is negative where there is nothing. Pullbacks add to `slopes`.
"""

import numpy as np

from pmhmm.kernels.calls import routine
from pmhmm.kernels.constants import CHUNK
from pmhmm.kernels.simd import fma, load, splat, store
from pmhmm.support.types import Array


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
    (n_terms, width), first = coefficient_at.shape, 0
    coefficients, own = np.zeros((n_terms, width)), np.zeros(width)
    for j in range(n_terms):
        for c in range(width):
            coefficients[j, c] = values[coefficient_at[j, c]] if coefficient_at[j, c] >= 0 else 0.0
    for s in range(len(lengths)):
        for c in range(width):
            own[c] = 0.0
            for r in range(len(sd_at)):
                if sd_at[r, c] >= 0:
                    own[c] += values[sd_at[r, c]] * values[offset_at[r, s, c]]
        for t in range(first, first + lengths[s]):
            for c in range(0, width, 4):
                shift = load(own, c)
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
    slopes: Array,
) -> float:
    (n_terms, width), first = coefficient_at.shape, 0
    sums, own = np.zeros((n_terms, width)), np.zeros(width)
    for s in range(len(lengths)):
        own.fill(0.0)
        end = first + lengths[s]
        for start in range(first, end, CHUNK):
            for c in range(0, width, 4):
                for j in range(n_terms + (len(sd_at) > 0)):
                    part = splat(0.0)
                    for t in range(start, min(start + CHUNK, end)):
                        factor = splat(design[t, j] if j < n_terms else 1.0)
                        part = fma(factor, load(d_shifts, t * width + c), part)
                    row = sums[j] if j < n_terms else own
                    store(row, c, load(row, c) + part)
        for r in range(len(sd_at)):
            for c in range(width):
                if sd_at[r, c] >= 0:
                    slope = own[c] * values[sd_at[r, c]]
                    slopes[offset_at[r, s, c]] += slope
                    slopes[sd_at[r, c]] += slope * values[offset_at[r, s, c]]
        first = end
    for j in range(n_terms):
        for c in range(width):
            if coefficient_at[j, c] >= 0:
                slopes[coefficient_at[j, c]] += sums[j, c]
    return 0.0


@routine
def gather(
    values: Array, cell_at: Array, lagged: Array, rho_at: Array, centre: Array, own: Array
) -> float:
    """Copy cells, and add to the `lagged` ones what their lags give at the `centre` of the past."""
    for i in range(len(own)):
        own[i] = values[cell_at[i]]
    for e in range(len(lagged)):
        own[lagged[e]] += values[rho_at[e]] * centre[e]
    return 0.0


@routine
def gather_back(
    cell_at: Array, lagged: Array, rho_at: Array, centre: Array, d_own: Array, slopes: Array
) -> float:
    for i in range(len(d_own)):
        slopes[cell_at[i]] += d_own[i]
    for e in range(len(lagged)):
        slopes[rho_at[e]] += d_own[lagged[e]] * centre[e]
    return 0.0


@routine
def weigh(slopes: Array, weights: Array) -> float:
    """A value that a state cannot emit has no weight, but may have an infinite slope."""
    for i in range(len(slopes)):
        slopes[i] = slopes[i] * weights[i] if weights[i] != 0 else 0.0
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
    values: Array, counted_at: Array, precision: Array, in_logs: Array, slopes: Array
) -> float:
    for i in range(len(counted_at)):
        value = values[counted_at[i]]
        slopes[counted_at[i]] -= precision[i] * value * (value if in_logs[i] else 1.0)
    return 0.0
