"""States with one persistence for all."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmhmm.chains.base import Chain
from pmhmm.chains.matrices import stationary
from pmhmm.kernels.constants import FLOOR
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import PROBABILITY, SHARES, shared
from pmhmm.parameters.prior import Prior
from pmhmm.support.types import Array, Params


@dataclass(frozen=True)
class Sticky(Chain):
    """Keep the state with probability `keep`, or else draw afresh from `shares`: K parameters.

    Prior: keep ~ Beta(`stay`, `move`), and shares ~ Dirichlet with the weight `move` for each.
    """

    name = "sticky"
    parameters: ClassVar = {"keep": shared(PROBABILITY), "shares": SHARES}

    def transition(self, p: Params, n_states: int) -> Array:
        return p["keep"] * np.eye(n_states) + (1 - p["keep"]) * p["shares"]

    def stationary(self, p: Params, n_states: int) -> Array:
        return p["shares"]

    def priors(self, prior: Prior, n_states: int) -> dict[str, laws.Law]:
        return {
            "keep": laws.Beta(prior.stay, prior.move),
            "shares": laws.Dirichlet(np.full(n_states, float(prior.move))),
        }

    def guess(self, transition: Array) -> Params:
        # The second eigenvalue, unlike the diagonal, stays the same when a state is cut in two.
        memory = np.sort(np.linalg.eigvals(transition).real)[-2]
        return {"keep": np.clip(memory, 1e-3, 1 - 1e-12), "shares": stationary(transition + FLOOR)}
