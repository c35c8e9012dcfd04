"""The Markov chain."""

from dataclasses import dataclass
from typing import ClassVar

from pmhmm.chains.base import Chain
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import ROWS
from pmhmm.parameters.prior import Prior
from pmhmm.support.types import Array, Params


@dataclass(frozen=True)
class Markov(Chain):
    """Each state has its own row of the `transition` matrix: K (K - 1) parameters.

    Prior: each row is Dirichlet, with the weight `stay` for staying and `move` for each move.
    """

    name = "markov"
    parameters: ClassVar = {"transition": ROWS}

    def transition(self, p: Params, n_states: int) -> Array:
        return p["transition"]

    def priors(self, prior: Prior, n_states: int) -> dict[str, laws.Law]:
        return {"transition": laws.Dirichlet(prior.concentration(n_states))}

    def guess(self, transition: Array) -> Params:
        return {"transition": transition}
