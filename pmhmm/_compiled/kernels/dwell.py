"""The law of a semi-Markov chain's stays: 1 + negative binomial, seen whole or only in part.

Column d of a table is for d + 1 steps. A sequence opens at a random moment of a stay, and closes
before its last stay need end. A dispersion is 1 / alpha, and 0 for the Poisson. A transition matrix
gives each state's mean stay and its jumps, as it would for a Markov chain.
"""

from typing import NamedTuple

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, kernel, lean, routine
from pmhmm.support.types import Array

WHOLE, FIRST, LAST, ONLY = range(4)
# What each table holds: the log probability, and its gradients in the log mean and the dispersion.
LOG, BY_MEAN, BY_DISPERSION = range(3)


@helper
def _ratio(d: int, mean: float, dispersion: float) -> tuple[float, float, float]:
    """p(d + 1) / p(d), and the two gradients of its logarithm."""
    spread, grown = 1 + mean * dispersion, 1 + d * dispersion
    return mean / spread * grown / (d + 1), 1 / spread, d / grown - mean / spread


@helper
def _shortest(mean: float, dispersion: float) -> tuple[float, float, float]:
    """log p(0), and its two gradients."""
    x = mean * dispersion
    log = -np.log1p(x) / dispersion if x > 1e-300 else -mean
    if x > 1e-4:
        by_dispersion = (np.log1p(x) - x / (1 + x)) / dispersion**2
    else:
        by_dispersion = mean**2 * (0.5 - x * (2 / 3 - 0.75 * x))
    return log, -mean / (1 + x), by_dispersion


@helper
def _whole(mean: float, dispersion: float, table: Array) -> None:
    table[LOG, 0], table[BY_MEAN, 0], table[BY_DISPERSION, 0] = _shortest(mean, dispersion)
    for d in range(table.shape[1] - 1):
        ratio, by_mean, by_dispersion = _ratio(d, mean, dispersion)
        table[LOG, d + 1] = table[LOG, d] + np.log(ratio)
        table[BY_MEAN, d + 1] = table[BY_MEAN, d] + by_mean
        table[BY_DISPERSION, d + 1] = table[BY_DISPERSION, d] + by_dispersion


@helper
def _beyond(mean: float, dispersion: float, whole: Array, last: Array, only: Array) -> None:
    """Fill the final column of `last` with P(X >= n), and of `only` with E max(X - n + 1, 0)."""
    n, sums, unit = whole.shape[1] - 1, np.zeros((2, 3)), 0.0
    sums[0, LOG], sums[1, LOG], sums[1, BY_MEAN] = 1.0, 1 + mean - n, mean
    for d in range(n):
        if whole[LOG, d] > -50:
            p = np.exp(whole[LOG, d])
            for i in range(3):
                part = p if i == LOG else p * whole[i, d]
                sums[0, i] -= part
                sums[1, i] += (n - d - 1) * part
    # A small tail loses its digits as what the other lengths leave, so it is summed if it ends.
    if sums[0, LOG] < 0.1 and mean * dispersion < 2 * n:
        sums.fill(0.0)
        unit, p = whole[LOG, n], 1.0
        by_mean, by_dispersion = whole[BY_MEAN, n], whole[BY_DISPERSION, n]
        for d in range(n, 1000 * n):
            for row in range(2):
                part = p * (1 + row * (d - n))
                sums[row, LOG] += part
                sums[row, BY_MEAN] += part * by_mean
                sums[row, BY_DISPERSION] += part * by_dispersion
            ratio, more, further = _ratio(d, mean, dispersion)
            p = p * ratio
            by_mean = by_mean + more
            by_dispersion = by_dispersion + further
            if p < 1e-19 * sums[0, LOG]:
                break
    for i in range(3):
        last[i, n] = unit + np.log(sums[0, i]) if i == LOG else sums[0, i] / sums[0, LOG]
        only[i, n] = unit + np.log(sums[1, i]) if i == LOG else sums[1, i] / sums[1, LOG]


@helper
def _add_up(terms: Array, sums: Array) -> None:
    """Each column of `sums` becomes the next one plus its own of `terms`."""
    for d in range(terms.shape[1] - 2, -1, -1):
        gap = terms[LOG, d] - sums[LOG, d + 1]
        small = np.exp(-abs(gap))
        share = (1.0 if gap > 0 else small) / (1 + small)
        sums[LOG, d] = max(terms[LOG, d], sums[LOG, d + 1]) + np.log(1 + small)
        for i in (BY_MEAN, BY_DISPERSION):
            sums[i, d] = share * terms[i, d] + (1 - share) * sums[i, d + 1]


@routine
def fill(mean: float, dispersion: float, tables: Array) -> None:
    """`tables` is (4, 3, lengths), for stays of `mean` + 1 steps on average."""
    _whole(mean, dispersion, tables[WHOLE])
    _beyond(mean, dispersion, tables[WHOLE], tables[LAST], tables[ONLY])
    _add_up(tables[WHOLE], tables[LAST])
    _add_up(tables[LAST], tables[ONLY])
    log_length, share = np.log1p(mean), mean / (1 + mean)
    for d in range(tables.shape[2]):
        for i in range(3):
            per_length = log_length if i == LOG else share if i == BY_MEAN else 0.0
            tables[FIRST, i, d] = tables[LAST, i, d] - per_length
            tables[ONLY, i, d] -= per_length


# The mean stay of a state that is never left.
_ENDLESS = 1e100


@lean
def _leaving(transition: Array, k: int) -> float:
    value = 0.0
    for j in range(len(transition)):
        value += transition[k, j] if j != k else 0.0
    return value


@lean
def mean_stay(transition: Array, k: int) -> float:
    """Less its first step."""
    return min(max(transition[k, k] / _leaving(transition, k), 1e-300), _ENDLESS)


class Law(NamedTuple):
    """Of the stays in one sequence. `means`, `log_jumps` and `tilts` have one row, or one a step.

    `tables` are those of the first step. A whole stay of d + 1 steps has the entry of `whole`, plus
    the first number of its step's tilt, and d times the second. `closing` is the table LAST of the
    stay that ends the sequence, with NaN until an entry is needed. `ceiling` is that table for the
    largest mean, which bounds every other, and its steps tend to the `limits`.
    """

    means: Array
    dispersion: Array
    log_jumps: Array
    tables: Array
    whole: Array
    tilts: Array
    closing: Array
    ceiling: Array
    limits: Array


@helper
def _tilt(mean: float, dispersion: float, whole: Array, tilt: Array) -> None:
    """From the law in `whole` to that of another mean."""
    shortest = _shortest(mean, dispersion)
    ratio, by_mean, by_dispersion = _ratio(0, mean, dispersion)
    for i, slope in enumerate((np.log(ratio), by_mean, by_dispersion)):
        tilt[i, 0] = shortest[i] - whole[i, 0]
        tilt[i, 1] = slope - (whole[i, 1] - whole[i, 0])


@kernel
def law_of(transition: Array, extras: Array, longest: int) -> Law:
    """For stays of up to so many steps. `extras` are the dispersions."""
    n_rows = len(transition)
    n = len(extras)
    size = longest + 8
    means = np.empty((n_rows, n))
    dispersion = extras.copy()
    limits = np.empty(n)
    log_jumps = np.full((n_rows, n, n), -np.inf)
    tilts = np.zeros((n_rows, n, 3, 2))
    tables, of_largest = np.empty((n, 4, 3, size)), np.empty((4, 3, size))
    whole = np.empty((n, 3, size))
    closing = np.full((n, 3, size), np.nan)
    ceiling = np.empty((n, size))
    for k in range(n):
        for t in range(n_rows):
            means[t, k] = mean_stay(transition[t], k)
            for j in range(n):
                if j != k and transition[t, k, j] != 0:
                    log_jumps[t, k, j] = np.log(transition[t, k, j] / _leaving(transition[t], k))
        if means[:, k].min() == _ENDLESS:  # it has no shape
            dispersion[k] = 1.0
        largest = means[:, k].max()
        limits[k] = -np.log1p(1 / (largest * dispersion[k]))
        fill(means[0, k], dispersion[k], tables[k])
        if n_rows == 1:
            for d in range(size):
                ceiling[k, d] = tables[k, LAST, LOG, d]
                for i in range(3):
                    whole[k, i, d] = tables[k, WHOLE, i, d]
                    closing[k, i, d] = tables[k, LAST, i, d]
            continue
        fill(largest, dispersion[k], of_largest)
        for d in range(size):
            ceiling[k, d] = of_largest[LAST, LOG, d]
        _whole(1.0, dispersion[k], whole[k])  # an extreme mean would cost the tilts their digits
        for t in range(n_rows):
            _tilt(means[t, k], dispersion[k], whole[k], tilts[t, k])
    return Law(means, dispersion, log_jumps, tables, whole, tilts, closing, ceiling, limits)


@helper
def lasting(law: Law, k: int, first: int, length: int) -> Array:
    """The table LAST, up to this length, of a stay in state k that begins at step `first`."""
    if len(law.means) == 1 or law.means[first, k] == law.means[0, k]:
        return law.tables[k, LAST]
    tables = np.empty((4, 3, length + 8))
    fill(law.means[first, k], law.dispersion[k], tables)
    return tables[LAST]


@routine
def _close(law: Law, k: int, first: int, d: int) -> None:
    """Each length has a mean of its own, so filling them all would cost the square of the steps."""
    table = lasting(law, k, first, d + 1)
    for i in range(3):
        law.closing[k, i, d] = table[i, d]


@lean
def of_stay(law: Law, k: int, first: int, last: int, n_steps: int, field: int) -> float:
    """The log probability of a stay from step `first` to `last`, or one of its gradients."""
    d = last - first
    if first == 0:
        return law.tables[k, ONLY if last == n_steps - 1 else FIRST, field, d]
    if last == n_steps - 1:
        if np.isnan(law.closing[k, LOG, d]):
            _close(law, k, first, d)
        return law.closing[k, field, d]
    row = min(first, len(law.tilts) - 1)
    return law.whole[k, field, d] + law.tilts[row, k, field, 0] + d * law.tilts[row, k, field, 1]


@routine
def pull_back(
    transition: Array, gradients: Array, jumps: Array, d_matrix: Array, d_extras: Array
) -> None:
    """Add what follows from the `gradients` in each state's law, and those in the `jumps`."""
    for k in range(len(transition)):
        by_mean = gradients[k, BY_MEAN]
        leaving = _leaving(transition, k)
        n_jumps = 0.0
        if not leaving:
            continue
        d_extras[k] += gradients[k, BY_DISPERSION]
        for j in range(len(transition)):
            n_jumps += jumps[k, j] * transition[k, j] / leaving if j != k else 0.0
        for j in range(len(transition)):
            if j != k:
                d_matrix[k, j] += (jumps[k, j] - n_jumps - by_mean) / leaving
        if transition[k, k] > 0:
            d_matrix[k, k] += by_mean / transition[k, k]
