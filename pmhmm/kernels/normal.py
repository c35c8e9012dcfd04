"""Normal log densities and their gradient, for the PyTensor op that fuses them with the recursion.

PyTensor caches and pickles its functions, so they cannot hold the address of traced code.
`theta` is the means, then the standard deviations. The rows of `data` are the values and a 0/1
mark of being observed.
"""

import numpy as np

from pmhmm.kernels.constants import CHUNK, LOG_ROOT_TAU
from pmhmm.kernels.jit import helper, kernel
from pmhmm.kernels.simd import fma, load, splat, splat_from, store
from pmhmm.support.types import Array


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
