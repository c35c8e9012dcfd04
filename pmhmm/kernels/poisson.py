"""Compiled routines of the Poisson family.

`theta` is the rates. The rows of `data` are the counts, the exposures and the part of the log
density that no rate changes, all 0 at a gap. For a count above `LARGE`, that part is the density
at its peak. `settings` is (has_prior, alpha, beta, whether any count is that large).
"""

import math

import numpy as np

from pmhmm._types import Array
from pmhmm.kernels.jit import helper
from pmhmm.kernels.simd import fma, load, splat, splat_from, store

SMALLEST_RATE = 1e-100
# Above this count, the terms of y log(mean) - mean - log(y!) are too large to subtract.
LARGE = 1e5


@helper
def _totals(data: Array, weights: Array) -> Array:
    n_steps, width = weights.shape
    sums = np.zeros((2, width))
    for k in range(0, width, 4):
        events = exposure = splat(0.0)
        for t in range(n_steps):
            weight = load(weights, t * width + k)
            events = fma(weight, splat_from(data, t), events)
            exposure = fma(weight, splat_from(data, n_steps + t), exposure)
        store(sums, k, events)
        store(sums, width + k, exposure)
    return sums


def density(theta: Array, data: Array, settings: Array, table: Array) -> float:
    has_prior, alpha, beta, any_large = settings
    n_steps, width = table.shape
    terms, log_prior = np.zeros((2, width)), 0.0
    for k in range(len(theta)):
        terms[0, k], terms[1, k] = np.log(max(theta[k], SMALLEST_RATE)), -theta[k]
        if has_prior:
            log_prior += alpha * np.log(beta) - math.lgamma(alpha)
            log_prior += (alpha - 1) * terms[0, k] - beta * theta[k]
    for k in range(0, width, 4):
        log_rate, minus_rate = load(terms, k), load(terms, width + k)
        for t in range(n_steps):
            value = fma(splat_from(data, t), log_rate, splat_from(data, 2 * n_steps + t))
            store(table, t * width + k, fma(splat_from(data, n_steps + t), minus_rate, value))
    for t in range(n_steps if any_large else 0):
        count = data[0, t]
        for k in range(len(theta) if count > LARGE else 0):
            mean = max(theta[k], SMALLEST_RATE) * data[1, t]
            near = abs(mean - count) < count / 2
            log_ratio = np.log1p((mean - count) / count) if near else np.log(mean / count)
            table[t, k] = data[2, t] + (count * log_ratio - (mean - count))
    return log_prior


def update(theta: Array, data: Array, settings: Array, weights: Array) -> float:
    _, alpha, beta, _ = settings
    sums = _totals(data, weights)
    for k in range(len(theta)):
        theta[k] = max((sums[0, k] + (alpha - 1)) / (sums[1, k] + beta + 1e-300), SMALLEST_RATE)
    return 0.0


def gradient(theta: Array, data: Array, settings: Array, weights: Array) -> float:
    """Overwrite `theta` with the gradient of the weighted log density plus the log prior."""
    _, alpha, beta, _ = settings
    sums = _totals(data, weights)
    for k in range(len(theta)):
        theta[k] = (sums[0, k] + (alpha - 1)) / theta[k] - sums[1, k] - beta
    return 0.0
