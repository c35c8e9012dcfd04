"""A prior on what a state is: it has its share of the steps, and a visit to it can be told apart.

A state that the data do not need either holds a few chance steps or is half of another. Both
terms are -2 log of a density relative to a flat prior, and stay bounded as a series grows, so
they decide only where the likelihood cannot. benchmarks/rival_constants.py compares other values.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pmhmm.chains.matrices import sojourn_times
from pmhmm.order.explanations.view import View
from pmhmm.support.types import Array

# The Dirichlet weight of each share.
BALANCE = 4.0
# The prior vanishes like this power of each pair's squared Hellinger distance (a non-local prior,
# as in Fuquene, Steel and Rossell 2019).
SEPARATION = 3.0
# This much of the prior on the shares is flat, which limits what a rare state can cost.
_FLAT = 0.01
_MOST_ALIKE = 0.999


@np.errstate(all="ignore")
def overlaps(view: View) -> Array:
    """Bhattacharyya's coefficient for each two states, averaged over the steps that they hold."""
    problem, n = view.problem, view.order
    table = problem.table(view.estimate)
    lagged = table.shape[1] > n
    weights = problem.trellis(view.estimate).hidden_weights() if lagged else view.weights
    # With lags, each run of earlier states is a row of its own.
    logs = table[problem.sample.seen].reshape(-1, n)
    weights = weights[problem.sample.seen].reshape(-1, n) + 1e-12
    sizes, found = weights.sum(axis=0), np.eye(n)
    for i, j in itertools.combinations(range(n), 2):
        root = np.exp((logs[:, i] - logs[:, j]) / 2)
        terms = (weights[:, i] + weights[:, j]) / (sizes[i] * root + sizes[j] / root)
        found[i, j] = found[j, i] = np.nansum(terms)
    return found


class States(NamedTuple):
    """Their shares of the steps, and for each two the overlap of a visit as long as the shorter."""

    shares: Array
    likeness: Array

    @classmethod
    def of(cls, view: View, continuous: bool) -> "States":
        """Counts have no width to give up, so their states can be near without being halves."""
        sizes = np.maximum(view.problem.sample.seen @ view.weights, 1)
        if not continuous or view.order == 1:
            return cls(sizes / sizes.sum(), np.zeros(0))
        stays = np.clip(sojourn_times(view.estimate.transition), 1, len(view.weights))
        each = np.minimum(overlaps(view), _MOST_ALIKE) ** np.minimum.outer(stays, stays)
        return cls(sizes / sizes.sum(), each[np.triu_indices(view.order, 1)])

    def charge(self, balance: float = BALANCE, separation: float = SEPARATION) -> float:
        n = len(self.shares)
        constant = math.lgamma(n * balance) - n * math.lgamma(balance) - math.lgamma(n)
        even = constant + (balance - 1) * np.log(self.shares).sum()
        shares = np.logaddexp(np.log1p(-_FLAT) + even, np.log(_FLAT))
        return float(-2 * (shares + separation * np.log1p(-self.likeness).sum()))
