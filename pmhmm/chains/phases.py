"""Hidden phases that share one state's emission."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pmhmm._compiled.kernels.calls import FLOOR
from pmhmm._compiled.kernels.trellis import Trellis
from pmhmm.chains.base import (
    Chain,
    ChainArrays,
    ChainInputs,
    Fitted,
    HiddenChain,
    TensorOps,
    stationary_of,
    transition_columns,
)
from pmhmm.data.observations import Observations
from pmhmm.parameters import laws
from pmhmm.parameters.layout import SHARES, as_rows
from pmhmm.parameters.prior import Prior
from pmhmm.support.errors import MAX_STATES, InputError, check_count
from pmhmm.support.types import Array, Params, Tensor


@dataclass(frozen=True)
class Phases(Chain):
    """Each state that is listed in `again` has one more hidden phase with the same emission.

    What follows a state can then depend on how long it has lasted, or on what came before it.
    `phase_transition` is a Markov chain on the phases: one for each state, and then those of
    `again`, so H phases have H (H - 1) parameters. A result's `transition` pools the phases. A
    start other than the stationary one is shared evenly among a state's phases.

    Prior: that of the Markov chain, on the phases.
    """

    name = "phases"
    parameters: ClassVar = {"phase_transition": replace(SHARES, dims=("phase", "next_phase"))}
    moves = "phase_transition"
    is_matrix = False
    has_phases = True
    again: tuple[int, ...]

    def __post_init__(self) -> None:
        if np.ndim(self.again) != 1:
            raise TypeError(f"again must list states, as in Phases([0]); got {self.again!r}.")
        again = (check_count(state, "A state in again", 0, MAX_STATES) for state in self.again)
        object.__setattr__(self, "again", tuple(again))

    def state_of(self, n_states: int) -> Array:
        return np.array([*range(n_states), *(state for state in self.again if state < n_states)])

    def count_states(self, n_hidden: int) -> int:
        return n_hidden - len(self.again)

    def check_order(self, n_states: int) -> None:
        if max(self.again, default=0) >= n_states:
            raise InputError(
                f"Phases names state {max(self.again)}, but with {n_states} states they count "
                f"from 0 to {n_states - 1}."
            )

    def up_to(self, n_states: int) -> Self:
        return replace(self, again=tuple(state for state in self.again if state < n_states))

    def coords(self, n_states: int) -> dict[str, Array]:
        return dict.fromkeys(("phase", "next_phase"), np.arange(len(self.state_of(n_states))))

    def cells(self, p: Params, n_states: int) -> ChainArrays:
        return ChainArrays(p["phase_transition"][None])

    def transition(self, p: Params, n_states: int) -> Array:
        members = np.eye(n_states)[self.state_of(n_states)]
        visits = members.T * stationary_of(p["phase_transition"] + FLOOR)
        return visits / visits.sum(axis=1, keepdims=True) @ p["phase_transition"] @ members

    def priors(self, prior: Prior, n_states: int) -> dict[str, laws.Law]:
        weights = prior.concentration(len(self.state_of(n_states)))
        return {"phase_transition": laws.Dirichlet(weights)}

    def guess(self, transition: Array) -> Params:
        """Later phases are entered less often, and left sooner, for equal ones would never part."""
        states = self.state_of(len(transition))
        rank = np.tril(states[:, None] == states, -1).sum(axis=1)
        moves = transition[states][:, states] * np.where(rank > 0, 0.25, 1.0)
        moves *= np.where(states[:, None] == states, 1.0, 1 + 2 * rank[:, None])
        return {"phase_transition": moves / moves.sum(axis=1, keepdims=True)}

    def further_starts(
        self, fitted: Fitted, count: int, rng: np.random.Generator
    ) -> list[tuple[Array | None, Params]]:
        """Phases that part in random ways, with each state in turn in the role of another."""
        n = len(fitted.transition)
        starts: list[tuple[Array | None, Params]] = []
        if not self.again:
            return starts
        for _ in range(count):
            order = rng.permutation(n) if rng.random() < 0.5 else np.arange(n)
            matrix = self.guess(fitted.transition[order][:, order] + 1e-3)[self.moves]
            matrix *= rng.gamma(0.7, size=matrix.shape) + 0.01
            starts.append((order, {self.moves: as_rows(matrix)}))
        return starts

    def tables(self, p: Params, n_states: int) -> list[pd.DataFrame]:
        columns = {"state": self.state_of(n_states)} | transition_columns(p[self.moves])
        return [pd.DataFrame(columns).rename_axis("phase")]

    def trellis(
        self, table: Array, chain_inputs: ChainInputs, data: Observations, memory: int
    ) -> Trellis:
        n_states = round(table.shape[1] ** (1 / (memory + 1)))
        starts = chain_inputs.starts if chain_inputs.solved else self.spread(chain_inputs.starts)
        return Trellis(
            table, chain_inputs.matrices, starts, data.lengths, memory, self.state_of(n_states)
        )

    def pymc_transition(self, cells: ChainArrays, n_states: int, ops: TensorOps) -> Tensor:
        members = np.eye(n_states)[self.state_of(n_states)]
        visits = members.T * ops.stationary(cells.matrices[0])
        return visits / visits.sum(axis=1, keepdims=True) @ cells.matrices[0] @ members

    def pymc_chain(
        self, cells: ChainArrays, start: Tensor, data: Observations, n_states: int, ops: TensorOps
    ) -> HiddenChain:
        starts = ops.start(start, cells.matrices)
        starts = starts[0] if isinstance(start, str) else starts @ self.spread(np.eye(n_states))
        return HiddenChain(cells.matrices[0], starts, self.copies(n_states))
