"""Iterative bridge sampling (Meng and Wong 1996), and its error."""

from typing import NamedTuple

import numpy as np

from pmhmm.bayes.diagnostics import effective_size, pareto_k
from pmhmm.support.types import Array


class Bridge(NamedTuple):
    log_constant: float
    variance: float
    pareto_k: float
    converged: bool
    consistent: bool


def mean_and_variance(values: Array, weights: Array) -> tuple[float, float]:
    """A weighted mean, and its variance. Draws shaped (chain, draw) may be autocorrelated."""
    weights = weights / weights.mean()
    mean = float(np.mean(weights * values))
    influence = weights * (values - mean)
    size = effective_size(influence) if influence.ndim == 2 else influence.size
    return mean, influence.var() / size


def _consistent(posterior: Array, below: Array, proposal: Array, above: Array) -> bool:
    """Whether both ends of the bridge agree on the mean log ratio, which is centred on 0.

    The terms reweight each set of draws to one distribution between the two. That fails if the
    "posterior" draws come from something else, such as a variational approximation.
    """
    ends = (posterior, below), (proposal, above)
    means, variances = zip(*(mean_and_variance(np.clip(r, -3, 3), w) for r, w in ends), strict=True)
    # A small difference, however sure, moves the estimate by less than that difference.
    return not abs(means[0] - means[1]) > max(5 * np.sqrt(sum(variances)), 0.05)


@np.errstate(all="ignore")
def bridge(posterior: Array, proposal: Array, weights: Array) -> Bridge:
    """From log(target / proposal) at draws of each.

    The posterior's are shaped (chain, draw), and carry importance `weights`, which are 0 for draws
    that do not count. The variance is that of Fruhwirth-Schnatter (2004), with the chains'
    effective size.
    """
    counted = weights > 0
    estimate, converged = float(np.median(posterior[counted])), False
    posterior, weights = np.where(counted, posterior, estimate), weights / weights.mean()
    share = effective_size(weights * (posterior - np.mean(weights * posterior))) * counted.mean()
    share /= share + len(proposal)
    for _ in range(1000):
        above = 1 / (share + (1 - share) * np.exp(estimate - proposal))
        below = 1 / (share * np.exp(posterior - estimate) + 1 - share)
        change = np.log(above.mean() / np.mean(weights * below))
        if not np.isfinite(change):
            return Bridge(np.nan, np.inf, np.nan, False, True)
        estimate += change
        if converged := abs(change) < 1e-9:
            break
    mean, variance = mean_and_variance(below, weights)
    variance = variance / mean**2 + above.var() / above.mean() ** 2 / len(above)
    tails = np.array([pareto_k(above), pareto_k((weights * below)[counted])])
    consistent = _consistent(posterior - estimate, weights * below, proposal - estimate, above)
    return Bridge(estimate, variance, np.fmax.reduce(tails), bool(converged), consistent)
