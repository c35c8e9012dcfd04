"""Log probabilities of counts that keep their digits, however large the counts are.

The textbook formulas subtract terms of size y log y. Each is written instead as a density at its
peak less a deviance (Loader 2000), or does so above `LARGE`.
"""

from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from pmhmm.tracing.functions import log_ratio, stirling_error

LARGE = 1e5


def _poisson_peak(y: Any) -> Any:
    """The Poisson log probability of a count at the mean y."""
    return np.where(y > 0, -0.5 * np.log(2 * np.pi * y) - stirling_error(y), 0.0)


@np.errstate(all="ignore")
def poisson_logpmf(y: Any, rate: Any, exposure: Any = 1.0) -> Any:
    mean = rate * exposure
    textbook = xlogy(y, rate) - mean + (xlogy(y, exposure) - gammaln(y + 1))
    if isinstance(y, np.ndarray) and not np.any(y > LARGE):
        return textbook
    deviance = (mean - y) - y * log_ratio(mean / y, (mean - y) / y)
    return np.where(y > LARGE, _poisson_peak(y) - deviance, textbook)


def log_choose(n: Any, y: Any) -> Any:
    return -betaln(y + 1, n - y + 1) - np.log1p(n)


def binomial_logpmf(y: Any, n: Any, p: Any) -> Any:
    # Two Poisson counts, given their sum.
    split = poisson_logpmf(y, p, n) + poisson_logpmf(n - y, 1 - p, n) - _poisson_peak(n)
    return np.where(n > LARGE, split, log_choose(n, y) + xlogy(y, p) + xlog1py(n - y, -p))


@np.errstate(all="ignore")
def negative_binomial_logpmf(y: Any, mean: Any, alpha: Any) -> Any:
    ratio, miss = (y + alpha) / (mean + alpha), (y - mean) / (mean + alpha)
    successes = np.where(y > 0, y * log_ratio(ratio * mean / y, -alpha * miss / y), 0.0)
    errors = stirling_error(y + alpha) - stirling_error(alpha) - 0.5 * np.log1p(y / alpha)
    return _poisson_peak(y) + alpha * log_ratio(ratio, miss) + successes + errors


def log_rising(x: Any, count: Any) -> Any:
    """log(x (x + 1) ... (x + count - 1)), also where x is far larger than the count."""
    errors = stirling_error(x + count) - stirling_error(x)
    return (x - 0.5) * np.log1p(count / x) + count * (np.log(x + count) - 1) + errors


def zero_inflated(y: Any, psi: Any, logpmf: Any) -> Any:
    """A count has the given log probability with probability `psi`, and is otherwise 0."""
    counted = np.log(psi) + logpmf
    return np.where(y == 0, np.logaddexp(np.log1p(-psi), counted), counted)
