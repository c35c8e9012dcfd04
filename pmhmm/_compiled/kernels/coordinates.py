"""From an unconstrained vector x to parameter values, and from their gradients to its gradient.

`source` gives each cell's place in x, and is negative for a cell that has none. Each map returns
the part of its log Jacobian that depends on x, times `jacobian`, which is 1 or 0.
"""

import numpy as np

from pmhmm._compiled.kernels.calls import IDENTITY, LOG, LOGIT, run
from pmhmm._compiled.kernels.compiling import kernel, routine
from pmhmm.support.types import Array

FIXED, REFERENCE = -1, -2


@routine
def singles(
    x: Array, source: Array, link: int, centre: Array, scale: Array, power: Array, values: Array
) -> float:
    """`power` weights each cell's log Jacobian, and is 0 for the copies of a tied one."""
    log_jacobian = 0.0
    for i in range(len(values)):
        if source[i] < 0:
            continue
        u = x[source[i]]
        if link == IDENTITY:
            values[i] = centre[i] + scale[i] * u
        elif link == LOG:
            values[i] = np.exp(u)
            log_jacobian += power[i] * u
        elif link == LOGIT:
            values[i] = 1 / (1 + np.exp(-u))
            log_jacobian -= power[i] * (abs(u) + 2 * np.log1p(np.exp(-abs(u))))
        else:
            values[i] = centre[i] + np.pi * np.tanh(u / np.pi)
            log_jacobian -= 2 * power[i] * np.log(np.cosh(u / np.pi))
    return log_jacobian


@routine
def singles_gradient(
    x: Array, source: Array, link: int, scale: Array, power: Array, d_values: Array, gradient: Array
) -> float:
    for i in range(len(d_values)):
        if source[i] < 0:
            continue
        u = x[source[i]]
        if link == IDENTITY:
            slope = d_values[i] * scale[i]
        elif link == LOG:
            slope = d_values[i] + power[i]
        elif link == LOGIT:
            slope = d_values[i] - power[i] * np.tanh(u / 2)
        else:
            turn = np.tanh(u / np.pi)
            slope = d_values[i] * (1 - turn**2) - power[i] * 2 * turn / np.pi
        gradient[source[i]] += slope
    return 0.0


@routine
def simplexes(x: Array, source: Array, room: Array, jacobian: float, rows: Array) -> float:
    """The free cells of a row share its `room`, by their log ratios to its reference cell."""
    log_jacobian = 0.0
    for i in range(len(rows)):
        top, mass, count = 0.0, 0.0, 0
        for place in source[i]:
            top = max(top, x[place]) if place >= 0 else top
        for j in range(rows.shape[1]):
            if source[i, j] != FIXED:
                odds = (x[source[i, j]] if source[i, j] >= 0 else 0.0) - top
                rows[i, j] = np.exp(odds)
                log_jacobian = log_jacobian + odds
                mass = mass + rows[i, j]
                count = count + 1
        for j in range(rows.shape[1]):
            if source[i, j] != FIXED:
                rows[i, j] *= room[i] / mass
        log_jacobian -= count * np.log(mass) if count else 0.0
    return jacobian * log_jacobian


@routine
def simplexes_gradient(
    source: Array, room: Array, jacobian: float, rows: Array, counts: Array, gradient: Array
) -> float:
    for i in range(len(rows)):
        mass = 0.0
        for j in range(rows.shape[1]):
            if source[i, j] != FIXED:
                mass += counts[i, j] + jacobian
        for j in range(rows.shape[1]):
            if source[i, j] >= 0:
                gradient[source[i, j]] += counts[i, j] + jacobian - rows[i, j] / room[i] * mass
    return 0.0


@routine
def covariances(
    x: Array, source: Array, scale: Array, power: Array, factors: Array, matrices: Array
) -> float:
    """From Cholesky factors in the units `scale`, with a log diagonal weighted by `power`."""
    log_jacobian, size = 0.0, len(scale)
    for k in range(len(matrices)):
        if source[k, 0, 0] >= 0:
            for i in range(size):
                log_jacobian += power[k, i] * x[source[k, i, i]]
                for j in range(i + 1):
                    entry = x[source[k, i, j]] if source[k, i, j] >= 0 else 0.0
                    factors[k, i, j] = scale[i] * (np.exp(entry) if i == j else entry)
                    product = 0.0
                    for m in range(j + 1):
                        product += factors[k, i, m] * factors[k, j, m]
                    matrices[k, i, j] = matrices[k, j, i] = product
    return log_jacobian


@routine
def covariances_gradient(
    source: Array, scale: Array, power: Array, factors: Array, d_values: Array, gradient: Array
) -> float:
    for k in range(len(d_values)):
        for i in range(len(scale)):
            for j in range(i + 1):
                if source[k, i, j] < 0:
                    continue
                slope = 0.0
                for m in range(j, len(scale)):
                    slope += 2 * d_values[k, i, m] * factors[k, m, j]
                slope = slope * factors[k, i, i] + power[k, i] if i == j else slope * scale[i]
                gradient[source[k, i, j]] += slope
    return 0.0


@routine
def normals(
    x: Array,
    source: Array,
    centres: Array,
    roots: Array,
    power: Array,
    inverses: Array,
    factors: Array,
    means: Array,
    matrices: Array,
) -> float:
    """See `model.coordinates.Normals`. The last row of each `source` is that of b."""
    log_jacobian, size = 0.0, len(power)
    for k in range(len(means)):
        inverse, factor = inverses[k], factors[k]
        for i in range(size):
            log_jacobian -= power[i] * x[source[k, i, i]]
            inverse[i, i] = np.exp(-x[source[k, i, i]])
            means[k, i] = centres[k, i]
            for j in range(i):
                inverse[i, j] = 0.0
                if source[k, i, j] >= 0:
                    for m in range(j, i):
                        inverse[i, j] -= x[source[k, i, m]] * inverse[m, j] * inverse[i, i]
            for j in range(i + 1):
                factor[i, j] = product = 0.0
                for m in range(j, i + 1):
                    factor[i, j] += roots[k, i, m] * inverse[m, j]
                for m in range(j + 1):
                    product += factor[i, m] * factor[j, m]
                matrices[k, i, j] = matrices[k, j, i] = product
                means[k, i] += factor[i, j] * x[source[k, size, j]]
    return log_jacobian


@routine
def normals_gradient(
    x: Array,
    source: Array,
    power: Array,
    inverses: Array,
    factors: Array,
    d_means: Array,
    d_matrices: Array,
    gradient: Array,
) -> float:
    """With L's gradient G, that of A is -L' G A^-T."""
    size = len(power)
    d_factor, pulled = np.zeros((size, size)), np.zeros(size)
    for k in range(len(d_means)):
        factor = factors[k]
        for i in range(size):
            for j in range(i + 1):
                gradient[source[k, size, j]] += factor[i, j] * d_means[k, i]
                d_factor[i, j] = d_means[k, i] * x[source[k, size, j]]
                for m in range(j, size):
                    d_factor[i, j] += 2 * d_matrices[k, i, m] * factor[m, j]
        for i in range(size):
            for j in range(i + 1):
                pulled[j] = slope = 0.0
                for m in range(i, size):
                    pulled[j] += factor[m, i] * d_factor[m, j]
                for m in range(j + 1):
                    slope -= pulled[m] * inverses[k, j, m]
                if source[k, i, j] >= 0:
                    slope = slope / inverses[k, i, i] - power[i] if i == j else slope
                    gradient[source[k, i, j]] += slope
    return 0.0


@kernel
def value_and_gradient(at: Array, plan: Array, x: Array, gradient: Array) -> float:
    """Anything that is not finite gives minus infinity, so that the point is rejected."""
    for i in range(len(x)):
        x[i], gradient[i] = at[i], 0.0
    value, check = run(plan), 0.0
    for slope in gradient:
        check += slope
    if not np.isfinite(value + check):
        gradient.fill(0.0)
        return -np.inf
    return value


@kernel
def at_each(points: Array, plan: Array, x: Array, kept: Array) -> tuple[Array, Array]:
    """The plan's value at each row of `points`, and what it leaves in `kept`."""
    values, rows = np.empty(len(points)), np.empty((len(points), len(kept)))
    for row in range(len(points)):
        for i in range(len(x)):
            x[i] = points[row, i]
        values[row] = run(plan)
        for i in range(len(kept)):
            rows[row, i] = kept[i]
    return values, rows
