"""States with no memory."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmhmm.chains.base import Chain
from pmhmm.chains.matrices import stationary
from pmhmm.kernels.constants import FLOOR
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import SHARES
from pmhmm.parameters.prior import Prior
from pmhmm.support.types import Array, Params


@dataclass(frozen=True)
class Independent(Chain):
    """Each step draws its state afresh from `shares`, as in a finite mixture: K - 1 parameters.

    Prior: Dirichlet with the weight `stay` + (K - 1) max(`move` - 1, 0) for each state, so that it
    imagines as many arrivals as the Markov chain's prior does.
    """

    name = "independent"
    parameters: ClassVar = {"shares": SHARES}

    def transition(self, p: Params, n_states: int) -> Array:
        return np.tile(p["shares"], (n_states, 1))

    def stationary(self, p: Params, n_states: int) -> Array:
        return p["shares"]

    def priors(self, prior: Prior, n_states: int) -> dict[str, laws.Law]:
        weight = prior.stay + (n_states - 1) * max(prior.move - 1, 0)
        return {"shares": laws.Dirichlet(np.full(n_states, float(weight)))}

    def guess(self, transition: Array) -> Params:
        return {"shares": stationary(transition + FLOOR)}
