"""The length of a stay, 1 + negative binomial, where it is seen whole or only in part.

Column d of a table is for d + 1 steps. A sequence opens at a random moment of a stay, and closes
before its last stay need end. A dispersion is 1 / alpha, and 0 for the Poisson.
"""

import numpy as np

from pmhmm.kernels.jit import helper
from pmhmm.support.types import Array

WHOLE, FIRST, LAST, ONLY = range(4)
# What each table holds: the log probability, and its slopes in the log mean and the dispersion.
LOG, BY_MEAN, BY_DISPERSION = range(3)


@helper
def _ratio(d: int, mean: float, dispersion: float) -> tuple[float, float, float]:
    """p(d + 1) / p(d), and the two slopes of its logarithm."""
    spread, grown = 1 + mean * dispersion, 1 + d * dispersion
    return mean / spread * grown / (d + 1), 1 / spread, d / grown - mean / spread


@helper
def _whole(mean: float, dispersion: float, table: Array) -> None:
    x = mean * dispersion
    table[LOG, 0] = -np.log1p(x) / dispersion if x > 1e-300 else -mean
    table[BY_MEAN, 0] = -mean / (1 + x)
    if x > 1e-4:
        table[BY_DISPERSION, 0] = (np.log1p(x) - x / (1 + x)) / dispersion**2
    else:
        table[BY_DISPERSION, 0] = mean**2 * (0.5 - x * (2 / 3 - 0.75 * x))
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
        unit, p, by_mean, by_dispersion = (
            whole[LOG, n],
            1.0,
            whole[BY_MEAN, n],
            whole[BY_DISPERSION, n],
        )
        for d in range(n, 1000 * n):
            for row in range(2):
                part = p * (1 + row * (d - n))
                sums[row, LOG] += part
                sums[row, BY_MEAN] += part * by_mean
                sums[row, BY_DISPERSION] += part * by_dispersion
            ratio, more, further = _ratio(d, mean, dispersion)
            p, by_mean, by_dispersion = p * ratio, by_mean + more, by_dispersion + further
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


@helper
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
