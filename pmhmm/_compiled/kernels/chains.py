"""A chain's transitions and start, their gradients, and its M-step."""

import numpy as np

from pmhmm._compiled.kernels.calls import FLOOR, IDENTITY, LOG, run
from pmhmm._compiled.kernels.compiling import helper, kernel, routine
from pmhmm.support.types import Array

# The stationary distribution and its gradient, by Grassmann-Taksar-Heyman elimination.
#
# The method never subtracts and never reads the diagonal, so it stays accurate however close the
# matrix is to the identity.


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
    # Solve Poisson's equation (I - P) h = derivative - mean, with h = 0 at the state kept for last.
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


# Rows of probabilities: their Dirichlet prior and their M-step. `fixed` is NaN where free.


@kernel
def normalise_row(counts: Array, fixed: Array, row: Array) -> None:
    """The free cells share what the fixed ones leave. `row` may be `counts`."""
    mass, room = 0.0, 1.0
    for j in range(len(row)):
        if np.isnan(fixed[j]):
            mass += counts[j] + 1e-300
        else:
            room -= fixed[j]
    for j in range(len(row)):
        if np.isnan(fixed[j]):
            row[j] = max(room, 0.0) * max((counts[j] + 1e-300) / mass, FLOOR)
        else:
            row[j] = fixed[j]


@routine
def normalise(counts: Array, fixed: Array, rows: Array) -> float:
    for i in range(len(rows)):
        normalise_row(counts[i], fixed[i], rows[i])
    return 0.0


@kernel
def normalised(counts: Array, fixed: Array) -> Array:
    rows = np.empty(counts.shape)
    normalise(counts, fixed, rows)
    return rows


@routine
def dirichlet(values: Array, prior_counts: Array, constant: float) -> float:
    for i in range(len(values)):
        if prior_counts[i] != 0:
            constant += prior_counts[i] * np.log(values[i])
    return constant


@routine
def add_counts(prior_counts: Array, counts: Array) -> float:
    for i in range(len(counts)):
        counts[i] += prior_counts[i]
    return 0.0


# Any chain's transitions and start, their pullback, and its M-step.
#
# `cells` is the matrices, the starts, any extras and the traced part of the log prior, end to end.
# The first `solved` matrices each have their stationary distribution as a start. The chain's
# Jacobian is sparse: entry e is the derivative of cell `of_cell[e]` in parameter `of_value[e]`, and
# it is found at `known[where[e]]`.


@routine
def build(
    values: Array, known: Array, program: Array, source: Array, cells: Array, n: int, solved: int
) -> float:
    """`known` is the parameters, then constants, then what the traced `program` computes."""
    for i in range(len(values)):
        known[i] = values[i]
    run(program)
    for i in range(len(cells)):
        cells[i] = known[source[i]]
    for m in range(solved):
        start = stationary(cells[m * n * n : (m + 1) * n * n].reshape((n, n)))
        for k in range(n):
            cells[(solved * n + m) * n + k] = start[k]
    return cells[-1]


@routine
def pull_back(
    cells: Array,
    d_cells: Array,
    known: Array,
    of_cell: Array,
    of_value: Array,
    where: Array,
    prior_counts: Array,
    d_values: Array,
    through_start: Array,
    n: int,
    solved: int,
) -> float:
    """`through_start` gets the part of the `d_values` that a solved stationary start adds."""
    for i in range(len(d_values)):
        d_values[i], through_start[i] = prior_counts[i], 0.0
    for e in range(len(where)):
        d_values[of_value[e]] += d_cells[of_cell[e]] * known[where[e]]
    for m in range(solved):
        first = m * n * n
        start = slice((solved * n + m) * n, (solved * n + m + 1) * n)
        matrix = cells[first : first + n * n].reshape((n, n))
        extra = stationary_pullback(matrix, cells[start], d_cells[start]).reshape(n * n)
        for e in range(len(where)):
            if first <= of_cell[e] < first + n * n:
                through_start[of_value[e]] += extra[of_cell[e] - first] * known[where[e]]
    for i in range(len(d_values)):
        d_values[i] += through_start[i]
    return 0.0


@helper
def _expected(cells: Array, counts: Array) -> float:
    value = 0.0
    for i in range(len(counts)):
        if counts[i] > 1e-14:
            value += counts[i] * np.log(cells[i])
    return value


@helper
def _step_row(row: Array, d_values: Array, through_start: Array, fixed: Array) -> None:
    """Probabilities in proportion to their gradients (Baum and Eagon 1967), which is exact EM.

    A stationary start can make a derivative negative. Adding a multiple of the row changes no fixed
    point (Gopalakrishnan et al. 1991), and the least that keeps it positive is fastest.
    """
    mean, lowest, shift = 0.0, np.inf, -np.inf
    for j in range(len(row)):
        mean += through_start[j]
        if np.isnan(fixed[j]) and row[j] > 0:
            lowest = min(lowest, through_start[j] / row[j])
            shift = max(shift, (0.5 * abs(d_values[j] - through_start[j]) - d_values[j]) / row[j])
    shift = max(shift, -mean) + 1e-3 * (mean - min(lowest, mean))
    for j in range(len(row)):
        row[j] = d_values[j] + row[j] * (shift + 1e-12)
    normalise_row(row, fixed, row)


@helper
def _information(
    cells: Array, counts: Array, known: Array, of_cell: Array, of_value: Array, where: Array, n: int
) -> Array:
    """The Fisher information of each parameter alone, had the states been seen."""
    visits, information = np.zeros(len(cells) // n + 1), np.zeros(len(known))
    for cell in range(len(counts)):
        visits[cell // n] += counts[cell]
    for e in range(len(where)):
        cell = of_cell[e]
        if cell < len(counts) and cells[cell] > 0:
            information[of_value[e]] += visits[cell // n] * known[where[e]] ** 2 / cells[cell]
    return information


@routine
def maximise(
    values: Array,
    d_values: Array,
    through_start: Array,
    fixed: Array,
    rows: Array,
    singles: Array,
    links: Array,
    lower: Array,
    upper: Array,
    forward: Array,
    cells: Array,
    d_cells: Array,
    known: Array,
    of_cell: Array,
    of_value: Array,
    where: Array,
    n: int,
) -> float:
    """Raise the expected log-likelihood, given fresh `d_values`. Halving keeps it an ascent.

    `rows` holds the ends of each simplex. The other free parameters, `singles`, take a step of
    Fisher scoring.
    """
    old, counts = values.copy(), np.empty(len(cells) - 1)
    for i in range(len(counts)):
        counts[i] = cells[i] * d_cells[i]
    before = _expected(cells, counts) + run(forward[1:]) + cells[-1]
    if len(singles):
        information = _information(cells, counts, known, of_cell, of_value, where, n)
        for i in singles:
            step = d_values[i] / (information[i] + abs(d_values[i]) / 2 + 1e-300)
            if links[i] == IDENTITY:
                moved = old[i] + step
            else:
                moved = old[i] * np.exp(step)
                moved /= 1.0 if links[i] == LOG else moved + (1 - old[i])
            values[i] = min(max(moved, lower[i]), upper[i])
    for r in range(len(rows)):
        row = slice(rows[r, 0], rows[r, 1])
        _step_row(values[row], d_values[row], through_start[row], fixed[row])
    for _ in range(30):
        log_prior = run(forward)
        if _expected(cells, counts) + log_prior >= before - 1e-13 * abs(before):
            return 0.0
        for i in range(len(values)):
            values[i] = 0.5 * (values[i] + old[i])
    for i in range(len(values)):
        values[i] = old[i]
    return 0.0
