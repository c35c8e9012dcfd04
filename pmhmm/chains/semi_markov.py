"""Stays whose length need not be geometric."""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from pmhmm._compiled.kernels.trellis import SemiMarkovTrellis
from pmhmm.chains.base import Chain, ChainArrays, ChainInputs, HiddenChain, TensorOps, single_or_all
from pmhmm.data.observations import Observations
from pmhmm.parameters import laws
from pmhmm.parameters.layout import POSITIVE, ROWS, Layout
from pmhmm.parameters.prior import Prior
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Params, Tensor

T = TypeVar("T")

DWELLS = ("negative_binomial", "poisson")


@dataclass(frozen=True)
class SemiMarkov(Chain):
    """A stay lasts 1 + a "negative_binomial" or a "poisson" number of steps, and ends in a jump.

    As for the Markov chain, the mean stay in state i is 1 / (1 - `transition`[i, i]), and the
    jumps are in proportion to the rest of the row. The negative binomial adds `dwell_alpha` for
    each state: 1 gives geometric stays, and a large value Poisson ones. A sequence's first and
    last stays are censored. Under a formula, a stay and the jump into it follow the matrix of its
    first step.

    Prior: that of the Markov chain, and alpha / (1 + alpha) is uniform.
    """

    name = "semi_markov"
    parameters: ClassVar = {
        "transition": ROWS,
        "dwell_alpha": replace(POSITIVE, lower=1e-3, upper=1e9),
    }
    is_matrix = has_m_step = False
    most_memory = 1
    takes_formula = by_stays = True
    dwell: str = "negative_binomial"

    def __post_init__(self) -> None:
        if self.dwell not in DWELLS:
            raise InputError(f"dwell must be one of {DWELLS}, not {self.dwell!r}.")

    def _estimated(self, both: dict[str, T]) -> dict[str, T]:
        return {k: v for k, v in both.items() if k != "dwell_alpha" or self.dwell != "poisson"}

    def layout(self, n_states: int) -> Layout:
        return self._estimated(super().layout(n_states))

    def transition(self, p: Params, n_states: int) -> Array:
        return p["transition"]

    def priors(self, prior: Prior, n_states: int) -> dict[str, laws.Law]:
        rows = laws.Dirichlet(prior.concentration(n_states))
        return self._estimated({"transition": rows, "dwell_alpha": laws.Lomax(1.0, 1.0)})

    def guess(self, transition: Array) -> Params:
        return self._estimated({"transition": transition, "dwell_alpha": np.ones(len(transition))})

    def held(self, fixed: Params, n_states: int) -> Params:
        """A stay that never ends, or always ends at once, has no shape."""
        given = fixed.get("transition", np.full((n_states, n_states), np.nan))
        endless = ((given == 0) | np.eye(n_states, dtype=bool)).all(axis=1)
        return self._estimated(
            {"dwell_alpha": np.where(endless | (np.diag(given) == 0), 1.0, np.nan)}
        )

    def cells(self, p: Params, n_states: int) -> ChainArrays:
        dispersion = 1 / p["dwell_alpha"] if "dwell_alpha" in p else np.zeros(n_states)
        return ChainArrays(p["transition"][None], dispersion)

    def trellis(
        self, table: Array, chain_inputs: ChainInputs, data: Observations, memory: int
    ) -> SemiMarkovTrellis:
        matrices, dispersion, starts, _ = chain_inputs
        return SemiMarkovTrellis(table, matrices, starts, data.lengths, dispersion, memory)

    def pymc_chain(
        self, cells: ChainArrays, start: Tensor, data: Observations, n_states: int, ops: TensorOps
    ) -> HiddenChain:
        return HiddenChain(ops.semi_markov(single_or_all(cells.matrices), cells.extras), start)
