"""Any chain's transitions and start, their pullback, and its M-step.

`cells` is the matrices, the starts, any extras and the traced part of the log prior, end to end.
The first `solved` matrices each have their stationary distribution as a start.
The chain's Jacobian is sparse: entry e is the slope of cell `of_cell[e]` in parameter
`of_value[e]`, and it is found at `known[where[e]]`.
"""

import numpy as np

from pmhmm.kernels.calls import routine, run
from pmhmm.kernels.constants import IDENTITY, LOG
from pmhmm.kernels.shares import normalise_row
from pmhmm.kernels.stationary import stationary, stationary_pullback
from pmhmm.support.types import Array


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
    slopes: Array,
    through_start: Array,
    n: int,
    solved: int,
) -> float:
    """`through_start` gets the part of the `slopes` that a solved stationary start adds."""
    for i in range(len(slopes)):
        slopes[i], through_start[i] = prior_counts[i], 0.0
    for e in range(len(where)):
        slopes[of_value[e]] += d_cells[of_cell[e]] * known[where[e]]
    for m in range(solved):
        first, start = m * n * n, slice((solved * n + m) * n, (solved * n + m + 1) * n)
        matrix = cells[first : first + n * n].reshape((n, n))
        extra = stationary_pullback(matrix, cells[start], d_cells[start]).reshape(n * n)
        for e in range(len(where)):
            if first <= of_cell[e] < first + n * n:
                through_start[of_value[e]] += extra[of_cell[e] - first] * known[where[e]]
    for i in range(len(slopes)):
        slopes[i] += through_start[i]
    return 0.0


@routine
def _expected(cells: Array, counts: Array) -> float:
    value = 0.0
    for i in range(len(counts)):
        if counts[i] > 1e-14:
            value += counts[i] * np.log(cells[i])
    return value


@routine
def _step_row(row: Array, slopes: Array, through_start: Array, fixed: Array) -> None:
    """Probabilities in proportion to their slopes (Baum and Eagon 1967), which is exact EM.

    A stationary start can make a slope negative. Adding a multiple of the row changes no fixed
    point (Gopalakrishnan et al. 1991), and the least that keeps it positive is fastest.
    """
    mean, lowest, shift = 0.0, np.inf, -np.inf
    for j in range(len(row)):
        mean += through_start[j]
        if np.isnan(fixed[j]) and row[j] > 0:
            lowest = min(lowest, through_start[j] / row[j])
            shift = max(shift, (0.5 * abs(slopes[j] - through_start[j]) - slopes[j]) / row[j])
    shift = max(shift, -mean) + 1e-3 * (mean - min(lowest, mean))
    for j in range(len(row)):
        row[j] = slopes[j] + row[j] * (shift + 1e-12)
    normalise_row(row, fixed, row)


@routine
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
    slopes: Array,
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
    """Raise the expected log-likelihood, given fresh `slopes`. Halving keeps it an ascent.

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
            step = slopes[i] / (information[i] + abs(slopes[i]) / 2 + 1e-300)
            if links[i] == IDENTITY:
                moved = old[i] + step
            else:
                moved = old[i] * np.exp(step)
                moved /= 1.0 if links[i] == LOG else moved + (1 - old[i])
            values[i] = min(max(moved, lower[i]), upper[i])
    for r in range(len(rows)):
        own = slice(rows[r, 0], rows[r, 1])
        _step_row(values[own], slopes[own], through_start[own], fixed[own])
    for _ in range(30):
        log_prior = run(forward)
        if _expected(cells, counts) + log_prior >= before - 1e-13 * abs(before):
            return 0.0
        for i in range(len(values)):
            values[i] = 0.5 * (values[i] + old[i])
    for i in range(len(values)):
        values[i] = old[i]
    return 0.0
