"""States in groups that act as one: the restriction behind the merging test."""

from dataclasses import dataclass

import numpy as np

from pmhmm.chains.base import Chain
from pmhmm.chains.matrices import Partition, group_of_state, lump, spread_out
from pmhmm.kernels.constants import FLOOR
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import Parameter
from pmhmm.parameters.layout import Layout
from pmhmm.parameters.prior import Prior
from pmhmm.support.types import Array, Params


def _shares(*shape: int) -> Parameter:
    return Parameter("simplex", 0.0, 1.0, shape=shape, per_state=False)


@dataclass(frozen=True)
class Regimes(Chain):
    """A move picks a group by the matrix `between`, and then a state by its share `within` it."""

    name = "regimes"
    partition: Partition

    def __post_init__(self) -> None:
        object.__setattr__(self, "partition", tuple(map(tuple, self.partition)))

    def layout(self, n_states: int) -> Layout:
        within = {f"within_{g}": _shares(len(group)) for g, group in enumerate(self.partition)}
        return {"between": _shares(len(within), len(within))} | within

    def transition(self, p: Params, n_states: int) -> Array:
        shares = np.concatenate([p[f"within_{g}"] for g in range(len(self.partition))])
        by_state = shares[np.argsort(np.concatenate(self.partition))]
        return spread_out(p["between"], by_state, group_of_state(self.partition))

    def priors(self, prior: Prior, n_states: int) -> dict[str, laws.Law]:
        return dict.fromkeys(self.layout(n_states), laws.Dirichlet(1.0))

    def guess(self, transition: Array) -> Params:
        between, shares = lump(transition + FLOOR, group_of_state(self.partition))
        within = {f"within_{g}": shares[list(group)] for g, group in enumerate(self.partition)}
        return {"between": between} | within
