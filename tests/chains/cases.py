"""One model of each chain, with its matrix written out by hand."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

import pmhmm
from pmhmm import chains


class Ring(chains.Chain):
    """A user's own chain, with neither a `guess` nor a `stationary`."""

    name = "test_ring"
    parameters: ClassVar = {"stay": chains.PROBABILITY}

    def transition(self, p, n_states):
        stay, same = p["stay"][:, None], np.eye(n_states)
        return stay * same + (1 - stay) * np.roll(same, 1, axis=1)

    def priors(self, prior, n_states):
        return {"stay": chains.laws.Beta(prior.stay, prior.move)}


class Case(NamedTuple):
    chain: Any
    params: dict
    matrix: list
    n_params: int

    @property
    def model(self):
        return pmhmm.FrozenHMM(self.matrix, "poisson", {"mu": [1, 7, 18]})

    def data(self, n, seed=0):
        y = self.model.simulate(n, random_seed=seed)[0].astype(float)
        y[3::11] = np.nan
        return y


MATRIX = [[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.2, 0.1, 0.7]]
CASES = {
    "markov": Case("markov", {"transition": MATRIX}, MATRIX, 6),
    "independent": Case("independent", {"shares": [0.2, 0.3, 0.5]}, [[0.2, 0.3, 0.5]] * 3, 2),
    "sticky": Case(
        "sticky",
        {"keep": 0.6, "shares": [0.2, 0.3, 0.5]},
        [[0.68, 0.12, 0.2], [0.08, 0.72, 0.2], [0.08, 0.12, 0.8]],
        3,
    ),
    "own": Case(
        Ring(), {"stay": [0.8, 0.6, 0.7]}, [[0.8, 0.2, 0], [0, 0.6, 0.4], [0.3, 0, 0.7]], 3
    ),
}
