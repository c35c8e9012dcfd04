"""Compiled maximum-likelihood routines of the multivariate normal, for whole or empty steps.

`theta` is the means, then the covariance matrices. The rows of `data` are the coordinates and a
0/1 mark of being observed. `settings` is (structure, tied) and then a floor for each coordinate.
"""

import numpy as np

from pmhmm._types import Array
from pmhmm.kernels.jit import helper
from pmhmm.kernels.normal import CHUNK, EMPTY_BELOW, LOG_ROOT_TAU
from pmhmm.kernels.simd import fma, load, splat, splat_from, store

FULL, DIAGONAL, SPHERICAL = range(3)


@helper
def _unpack(theta: Array, n_dims: int) -> tuple[Array, Array]:
    n_states = len(theta) // (n_dims + n_dims**2)
    mu = theta[: n_states * n_dims].reshape((n_states, n_dims))
    return mu, theta[n_states * n_dims :].reshape((n_states, n_dims, n_dims))


@helper
def cholesky(matrix: Array) -> Array:
    """The lower factor, with NaN instead of an exception if there is none."""
    lower = np.zeros(matrix.shape)
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
    return lower


def density(theta: Array, data: Array, settings: Array, table: Array) -> float:
    n_dims, (n_steps, width) = len(data) - 1, table.shape
    mu, cov = _unpack(theta, n_dims)
    # With states in the lanes: means, inverse pivots, negated factors, and the constant.
    means, pivots, top = np.zeros((n_dims, width)), np.zeros((n_dims, width)), np.zeros(width)
    factors, whitened = np.zeros((n_dims, n_dims, width)), np.zeros((n_dims, CHUNK, 4))
    for k in range(len(mu)):
        lower = cholesky(cov[k])
        for i in range(n_dims):
            means[i, k], pivots[i, k] = mu[k, i], 1 / lower[i, i]
            top[k] -= np.log(lower[i, i]) + LOG_ROOT_TAU
            for j in range(i):
                factors[i, j, k] = -lower[i, j]
    for first in range(0, n_steps, CHUNK):
        for k in range(0, width, 4):
            for i in range(n_dims):
                mean, pivot = load(means, i * width + k), load(pivots, i * width + k)
                for s in range(min(CHUNK, n_steps - first)):
                    t = first + s
                    z = splat_from(data, i * n_steps + t) - mean
                    for j in range(i):
                        factor = load(factors, (i * n_dims + j) * width + k)
                        z = fma(factor, load(whitened, 4 * (j * CHUNK + s)), z)
                    z = z * pivot
                    store(whitened, 4 * (i * CHUNK + s), z)
                    so_far = load(table, t * width + k) if i else load(top, k)
                    seen = splat_from(data, n_dims * n_steps + t)
                    store(table, t * width + k, fma(z * splat(-0.5), z, so_far) * seen)
    return 0.0


@helper
def _moments(mu: Array, data: Array, weights: Array) -> Array:
    """Weighted products of the centred coordinates and a last one that is always 1."""
    n_rows, (n_steps, width) = len(data), weights.shape
    centre, sums = np.zeros((n_rows, width)), np.zeros((n_rows, n_rows, width))
    for k in range(len(mu)):
        for i in range(n_rows - 1):
            centre[i, k] = mu[k, i]
    for first in range(0, n_steps, CHUNK):
        for k in range(0, width, 4):
            for i in range(n_rows):
                for j in range(i + 1):
                    left, right = load(centre, i * width + k), load(centre, j * width + k)
                    cell = (i * n_rows + j) * width + k
                    running = load(sums, cell)
                    for t in range(first, min(first + CHUNK, n_steps)):
                        seen = splat_from(data, (n_rows - 1) * n_steps + t)
                        a = (splat_from(data, i * n_steps + t) - left) * seen
                        b = splat_from(data, j * n_steps + t) - right
                        running = running + a * b * load(weights, t * width + k)
                    store(sums, cell, running)
    return sums


def update(theta: Array, data: Array, settings: Array, weights: Array) -> float:
    structure, tied, n_dims = settings[0], settings[1], len(data) - 1
    mu, cov = _unpack(theta, n_dims)
    sums = _moments(mu, data, weights)
    mass, pooled = sums[n_dims, n_dims], np.zeros((n_dims, n_dims))
    for k in range(len(mu)):
        if mass[k] < EMPTY_BELOW and not tied:
            continue
        for i in range(n_dims):
            shift = sums[n_dims, i, k] / (mass[k] + 1e-300)
            mu[k, i] += shift
            for j in range(i + 1):
                sums[i, j, k] -= shift * sums[n_dims, j, k]
                pooled[i, j] += sums[i, j, k]
    collapsed, all_mass = 0.0, mass[: len(mu)].sum()
    for k in range(len(mu)):
        if mass[k] < EMPTY_BELOW and not tied:
            continue
        trace = 0.0
        for i in range(n_dims):
            for j in range(i + 1):
                value = pooled[i, j] / all_mass if tied else sums[i, j, k] / (mass[k] + 1e-300)
                cov[k, i, j] = cov[k, j, i] = value if i == j or structure == FULL else 0.0
            trace += cov[k, i, i]
        for i in range(n_dims if structure == SPHERICAL else 0):
            cov[k, i, i] = trace / n_dims
        lower, singular = cholesky(cov[k]), False
        for i in range(n_dims):
            singular |= not lower[i, i] > max(settings[2 + i], 1e-6 * np.sqrt(cov[k, i, i]))
        for i in range(n_dims if singular else 0):
            cov[k, i, i] = max(cov[k, i, i], 0.0) * (1 + 1e-12) + settings[2 + i] ** 2
            collapsed = 1.0
    return collapsed
