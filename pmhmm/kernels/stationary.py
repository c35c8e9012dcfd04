"""The stationary distribution and its gradient, by Grassmann-Taksar-Heyman elimination.

The method never subtracts and never reads the diagonal, so it stays accurate however close the
matrix is to the identity.
"""

import numpy as np

from pmhmm.kernels.jit import helper, kernel
from pmhmm.support.types import Array


@helper
def _eliminate(transition: Array) -> tuple[Array, Array]:
    """Censor the states one by one, from the end of the returned order.

    The diagonal of the result holds each state's outflow when it was removed. Taking the largest
    outflow first leaves a recurrent state for last.
    """
    n = len(transition)
    flows, order = transition.copy(), np.arange(n)
    for last in range(n - 1, 0, -1):
        outflow, pivot = 0.0, last
        for a in range(last + 1):
            leaving = 0.0
            for b in range(last + 1):
                if b != a:
                    leaving += flows[order[a], order[b]]
            if leaving > outflow:
                outflow, pivot = leaving, a
        order[pivot], order[last] = order[last], order[pivot]
        gone = order[last]
        flows[gone, gone] = outflow if outflow > 0 else np.nan
        for a in range(last):
            share = flows[order[a], gone] / flows[gone, gone]
            for b in range(last):
                flows[order[a], order[b]] += share * flows[gone, order[b]]
    return flows, order


@kernel
def stationary(transition: Array) -> Array:
    """The stationary distribution, or NaN where there is more than one."""
    flows, order = _eliminate(transition)
    result = np.zeros(len(order))
    result[order[0]] = mass = 1.0
    for a in range(1, len(order)):
        state = order[a]
        for b in range(a):
            result[state] += result[order[b]] * flows[order[b], state] / flows[state, state]
        mass += result[state]
    for k in range(len(order)):
        result[k] /= mass
    return result


@kernel
def stationary_pullback(transition: Array, distribution: Array, slope: Array) -> Array:
    """The gradient of `slope @ stationary(transition)`. Zero where that is undefined."""
    n = len(slope)
    gradient, mean = np.zeros((n, n)), 0.0
    for k in range(n):
        mean += distribution[k] * slope[k]
    if not np.isfinite(mean):
        return gradient
    flows, order = _eliminate(transition)
    # Solve Poisson's equation (I - P) h = slope - mean, with h = 0 at the state kept for last.
    h = np.zeros(n)
    for k in range(n):
        h[k] = slope[k] - mean
    for a in range(n - 1, 0, -1):
        state = order[a]
        h[state] /= flows[state, state]
        for b in range(a):
            h[order[b]] += flows[order[b], state] * h[state]
    h[order[0]] = 0.0
    for a in range(1, n):
        state = order[a]
        for b in range(a):
            h[state] += flows[state, order[b]] / flows[state, state] * h[order[b]]
    for i in range(n):
        for j in range(n):
            gradient[i, j] = distribution[i] * (h[j] - h[i])
    return gradient
