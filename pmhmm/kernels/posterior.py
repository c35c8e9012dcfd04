"""The log posterior and its gradient in one compiled call, for families with compiled routines."""

import numpy as np

from pmhmm._types import Array
from pmhmm.kernels.jit import invoke, kernel
from pmhmm.kernels.recursion import forward_backward
from pmhmm.kernels.stationary import stationary, stationary_pullback


@kernel
def log_posterior(
    x: Array,
    density: int,
    gradient: int,
    data: Array,
    settings: Array,
    lengths: Array,
    reference: Array,
    concentration: Array,
    start: Array,
    source: Array,
    links: Array,
    space: Array,
) -> tuple[float, Array]:
    """`x` holds each transition row's log ratios to its `reference` cell, then the emission's.

    `start` is NaN for a stationary start. Emission parameter i comes from x[source[i]]. The rows
    of `links` give its centre, its scale, and for a logarithm the slope of its log Jacobian.
    Constants that do not depend on x are left out.
    """
    n, value, used = len(reference), 0.0, 0
    transition, slopes, result = np.zeros((1, n, n)), np.zeros((1, n, n)), np.zeros(len(x))
    for i in range(n):
        mass = 0.0
        for j in range(n):
            transition[0, i, j] = 1.0 if j == reference[i] else np.exp(x[used])
            used += j != reference[i]
            mass += transition[0, i, j]
        for j in range(n):
            transition[0, i, j] /= mass
            value += concentration[i, j] * np.log(transition[0, i, j])
    theta, stretch = np.empty(len(source)), np.empty(len(source))
    for i in range(len(source)):
        theta[i], stretch[i] = links[0, i] + links[1, i] * x[source[i]], links[1, i]
        if links[2, i]:
            theta[i] = stretch[i] = np.exp(theta[i])
            result[source[i]] = links[2, i]
    for i in range(used, len(x)):
        value += result[i] * x[i]

    initial = stationary(transition[0]) if np.isnan(start[0]) else start
    d_initial, table, weights = np.zeros((1, n)), space[0], space[1]
    value += invoke(density, theta, data, settings, table)
    value += forward_backward(
        table, transition, initial.reshape((1, n)), lengths, weights, slopes, d_initial
    )
    invoke(gradient, theta, data, settings, weights)
    for i in range(len(source)):
        result[source[i]] += theta[i] * stretch[i]
    counts, used = np.zeros((n, n)), 0
    if np.isnan(start[0]):
        counts = stationary_pullback(transition[0], initial, d_initial[0])
    for i in range(n):
        for j in range(n):
            counts[i, j] = (counts[i, j] + slopes[0, i, j]) * transition[0, i, j] + concentration[
                i, j
            ]
        mass = counts[i].sum()
        for j in range(n):
            if j != reference[i]:
                result[used] = counts[i, j] - transition[0, i, j] * mass
                used += 1
    if not np.isfinite(value + result.sum()):
        return -np.inf, np.zeros(len(x))
    return value, result
