"""Log probabilities of counts that keep their digits, however large the counts are.

The textbook formulas subtract terms of size y log y. Above `LARGE`, each is written instead as a
density at its peak less a deviance (Loader 2000).
"""

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from pmhmm._types import Array
from pmhmm.kernels.poisson import LARGE


def poisson_peak(y: Array) -> Array:
    """The Poisson log probability of a large count at the mean y, by Stirling's series."""
    return -0.5 * np.log(2 * np.pi * y) - 1 / (12 * y)


@np.errstate(all="ignore")
def poisson_logpmf(y: Array, mean: Array) -> Array:
    logs = xlogy(y, mean) - mean - gammaln(y + 1)
    if not np.any(y > LARGE):
        return logs
    miss = mean - y
    log_ratio = np.where(np.abs(miss) < y / 2, np.log1p(miss / y), np.log(mean / y))
    return np.where(y > LARGE, poisson_peak(y) + (y * log_ratio - miss), logs)


def _split(first: Array, second: Array, p: Array, q: Array) -> Array:
    """The binomial, as two Poisson counts given their sum."""
    n = first + second
    return poisson_logpmf(first, n * p) + poisson_logpmf(second, n * q) - poisson_logpmf(n, n)


def binomial_logpmf(y: Array, n: Array, p: Array) -> Array:
    if np.any(n > LARGE):
        return _split(y, n - y, p, 1 - p)
    return -betaln(y + 1, n - y + 1) - np.log1p(n) + xlogy(y, p) + xlog1py(n - y, -p)


def negative_binomial_logpmf(y: Array, mean: Array, alpha: Array) -> Array:
    odds = mean / alpha
    if np.any(y > LARGE) or np.any(alpha > 10 * LARGE):
        return _split(alpha, y, 1 / (1 + odds), odds / (1 + odds)) - np.log1p(y / alpha)
    ways = gammaln(y + alpha) - gammaln(alpha) - gammaln(y + 1)
    return ways + xlogy(y, odds) - (y + alpha) * np.log1p(odds)
