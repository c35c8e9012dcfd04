"""Groups of values so far apart that no state could reach from one to the next."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from pmhmm.chains import Independent
from pmhmm.data.observations import Observations
from pmhmm.emissions import MvNormal, Normal
from pmhmm.estimation.ladder import Ladder
from pmhmm.estimation.search import Effort
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array

# In standard deviations of a state. Halfway across, each density is below e^-12 of its peak.
_APART = 10.0
_PATIENCE = 2


def islands(values: Array, exposure: Array, poisson: bool, most: int) -> Array:
    """A number for each row's island, from BIC's mixture of at most `most` components."""
    if poisson:
        problem = Problem.pose(Observations([values], exposure=exposure), "poisson")
    else:
        problem = Problem.pose([values], (Normal if values.shape[1] == 1 else MvNormal)(tied=True))
    ladder = Ladder(problem, Description(Independent()), Effort(tol=1e-3, light=True), 0, Workers())
    best = ladder.fit(1)
    for order in range(2, most + 1):
        if order > best.n_states + _PATIENCE:
            break
        fit = ladder.fit(order)
        best = fit if fit.bic < best.bic and not fit.degenerate else best
    params = best.model.params
    places = params["mu"].reshape(best.n_states, -1)
    if poisson:
        places = 2 * np.sqrt(places * exposure.mean())
    elif "sigma" in params:
        places = places / params["sigma"][0]
    else:
        places = np.linalg.solve(np.linalg.cholesky(params["cov"][0]), places.T).T
    island = connected_components(cdist(places, places) < _APART)[1]
    return np.unique(island[best.model.viterbi(problem.data)], return_inverse=True)[1]
