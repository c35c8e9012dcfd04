"""Compiled routines of the normal family.

`theta` is the means, then the standard deviations. The rows of `data` are the values and a 0/1
mark of being observed. `settings` is (tied, floor, has_prior, alpha, beta, mean, kappa).
"""

import math

import numpy as np

from pmhmm._types import Array
from pmhmm.kernels.jit import helper, kernel
from pmhmm.kernels.simd import fma, load, splat, splat_from, store

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
# Steps handled for one block of states before the next, so that wide tables stay in cache.
CHUNK = 128
# A state with fewer expected steps than this is empty. The M-step leaves it where it is, for it
# would otherwise collapse onto the nearest value and end the fit of the other states.
EMPTY_BELOW = 0.01


@kernel
def fill(theta: Array, data: Array, table: Array) -> None:
    """Write the log densities to `table`."""
    n_states, (n_steps, width) = len(theta) // 2, table.shape
    terms = np.zeros((3, width))
    for k in range(n_states):
        sigma = theta[n_states + k]
        terms[0, k], terms[1, k] = theta[k], -0.5 / sigma**2
        terms[2, k] = -np.log(sigma) - LOG_ROOT_TAU
    for first in range(0, n_steps, CHUNK):
        for k in range(0, width, 4):
            mu, curve, top = load(terms, k), load(terms, width + k), load(terms, 2 * width + k)
            for t in range(first, min(first + CHUNK, n_steps)):
                gap = splat_from(data, t) - mu
                value = fma(gap * gap, curve, top) * splat_from(data, n_steps + t)
                store(table, t * width + k, value)


@helper
def _moments(theta: Array, data: Array, weights: Array) -> Array:
    """Weighted sums of 1, y - mu and (y - mu)^2. Centring on mu avoids cancellation."""
    n_steps, width = weights.shape
    sums = np.zeros((4, width))
    for k in range(len(theta) // 2):
        sums[3, k] = theta[k]
    for first in range(0, n_steps, CHUNK):
        for k in range(0, width, 4):
            mu = load(sums, 3 * width + k)
            mass = linear = square = splat(0.0)
            for t in range(first, min(first + CHUNK, n_steps)):
                weight = load(weights, t * width + k) * splat_from(data, n_steps + t)
                gap = splat_from(data, t) - mu
                mass, linear = mass + weight, fma(weight, gap, linear)
                square = fma(weight * gap, gap, square)
            store(sums, k, load(sums, k) + mass)
            store(sums, width + k, load(sums, width + k) + linear)
            store(sums, 2 * width + k, load(sums, 2 * width + k) + square)
    return sums


@kernel
def slopes(theta: Array, data: Array, weights: Array) -> Array:
    """The gradient of the weighted log density."""
    n_states, sums, result = len(theta) // 2, _moments(theta, data, weights), np.zeros(len(theta))
    for k in range(n_states):
        sigma = theta[n_states + k]
        result[k] = sums[1, k] / sigma**2
        result[n_states + k] = (sums[2, k] / sigma**2 - sums[0, k]) / sigma
    return result


def density(theta: Array, data: Array, settings: Array, table: Array) -> float:
    fill(theta, data, table)
    tied, _, has_prior, alpha, beta, mean, kappa = settings
    n_states, log_prior = len(theta) // 2, 0.0
    for k in range(n_states if has_prior else 0):
        variance = theta[n_states + k] ** 2
        log_prior += 0.5 * (np.log(kappa / variance) - kappa * (theta[k] - mean) ** 2 / variance)
        log_prior -= LOG_ROOT_TAU
        if k == 0 or not tied:
            log_prior += alpha * np.log(beta) - math.lgamma(alpha)
            log_prior -= (alpha + 1) * np.log(variance) + beta / variance
    return log_prior


def update(theta: Array, data: Array, settings: Array, weights: Array) -> float:
    tied, floor, has_prior, alpha, beta, mean, kappa = settings
    n_states, sums = len(theta) // 2, _moments(theta, data, weights)
    for k in range(n_states):
        if sums[0, k] < EMPTY_BELOW and not (tied or has_prior):
            continue
        offset = mean - theta[k]
        linear = sums[1, k] + kappa * offset
        shift = linear / (sums[0, k] + kappa + 1e-300)
        theta[k] += shift
        sums[2, k] += kappa * offset**2 - shift * linear
        sums[0, k] += has_prior
    collapsed = 0.0
    for k in range(n_states):
        mass, square = sums[0, k], sums[2, k]
        if tied:
            mass, square = sums[0, :n_states].sum(), sums[2, :n_states].sum()
        elif mass < EMPTY_BELOW:
            continue
        variance = (square + 2 * beta) / (mass + 2 * (alpha + 1) * has_prior + 1e-300)
        if not variance > floor**2:
            variance, collapsed = floor**2, 1.0
        theta[n_states + k] = np.sqrt(variance)
    return collapsed


def gradient(theta: Array, data: Array, settings: Array, weights: Array) -> float:
    """Overwrite `theta` with the gradient of the weighted log density plus the log prior."""
    tied, _, has_prior, alpha, beta, mean, kappa = settings
    n_states, result = len(theta) // 2, slopes(theta, data, weights)
    for k in range(n_states):
        offset, sigma = theta[k] - mean, theta[n_states + k]
        spread = kappa * offset**2 / sigma**2 - 1
        if k == 0 or not tied:
            spread += 2 * beta / sigma**2 - 2 * (alpha + 1)
        theta[k] = result[k] - kappa * offset / sigma**2
        theta[n_states + k] = result[n_states + k] + has_prior * spread / sigma
    return 0.0
