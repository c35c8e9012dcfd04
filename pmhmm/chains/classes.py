"""Sequences that switch in different ways."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import logsumexp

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
from pmhmm.parameters.layout import CLASS_DIM, SHARES, STATE_DIMS
from pmhmm.parameters.prior import Prior
from pmhmm.support.errors import MAX_CLASSES, InputError, check_count, check_hidden, check_size
from pmhmm.support.types import Array, Numeric, Params, Tensor

_EM_STEPS, _MOST_TRIALS, _MOST_CELLS = 15, 400, 4_000_000


def _transition_counts(fitted: Fitted, rng: np.random.Generator) -> Array:
    """How often each sequence makes each transition, (sequences, K, K), in some drawn paths."""
    data, n = fitted.data, len(fitted.transition)
    paths = fitted.trellis().sample(int(np.clip(1e6 // len(data), 1, 50)), rng)
    cells = (data.sequence[1:] * n + paths[:, :-1]) * n + paths[:, 1:]
    within = cells[:, data.position[1:] > 0].ravel()
    return np.bincount(within, minlength=len(data.lengths) * n * n).reshape(-1, n, n) / len(paths)


def _mixture(moves: Array, members: Array) -> tuple[Array, Array]:
    """The matrices and the shares, from `members` of shape (trials, classes, sequences)."""
    pooled = moves.sum(axis=0) + 0.01
    counts = np.tensordot(members, moves, 1) + 0.5 * pooled / pooled.sum(axis=1, keepdims=True)
    sizes = members.sum(axis=2) + 0.01
    return counts / counts.sum(axis=3, keepdims=True), sizes / sizes.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Classes(Chain):
    """Each sequence draws one of `n` matrices, `class_transition`, by the `class_shares`.

    That makes n K (K - 1) + n - 1 parameters. The stationary start is that of a sequence's class,
    and any other start is common to all. A result's `transition` pools the moves of all classes.

    A formula on the transitions moves all the classes' matrices alike.

    Prior: that of the Markov chain for each matrix, and the shares are uniform.
    """

    name = "classes"
    parameters: ClassVar = {
        "class_transition": replace(SHARES, dims=(CLASS_DIM, *STATE_DIMS)),
        "class_shares": replace(SHARES, dims=(CLASS_DIM,)),
    }
    moves = "class_transition"
    is_matrix = False
    takes_formula = True
    n: int

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "n", check_count(self.n, "The number of classes", most=MAX_CLASSES)
        )

    @property
    def n_classes(self) -> int:
        return self.n

    def coords(self, n_states: int) -> dict[str, Array]:
        return {CLASS_DIM: np.arange(self.n)}

    def bound(self, data: Observations) -> "Classes":
        if len(data.lengths) < self.n:
            raise InputError(
                f"{len(data.lengths)} sequence(s) cannot fill {self.n} classes. Name the "
                "sequences with groups= in Observations (--group), or use fewer classes."
            )
        return self

    def copies(self, n_states: int) -> Array:
        return np.tile(np.arange(n_states), self.n)

    def cells(self, p: Params, n_states: int) -> ChainArrays:
        return ChainArrays(p["class_transition"], p["class_shares"])

    def _visits(self, p: Params) -> Array:
        """The long-run share of each class and state. NaN where it depends on the start."""
        return np.array([*map(stationary_of, p["class_transition"])]) * p["class_shares"][:, None]

    def transition(self, p: Params, n_states: int) -> Array:
        """A class counts by its long-run visits to a state or, failing those, by its share."""
        visits = self._visits(p)
        visits = np.where(visits.sum(axis=0) > 0, visits, p["class_shares"][:, None])
        return np.einsum("ci,cij->ij", visits / visits.sum(axis=0), p["class_transition"])

    def long_run(self, p: Params, transition: Array) -> Array:
        return self._visits(p).sum(axis=0)

    def sojourn_times(self, p: Params, transition: Array) -> Array:
        unknown = np.isnan(self.long_run(p, transition))
        return np.where(unknown, np.nan, super().sojourn_times(p, transition))

    def priors(self, prior: Prior, n_states: int) -> dict[str, laws.Law]:
        weights = np.tile(prior.concentration(n_states), (self.n, 1, 1))
        return {
            "class_transition": laws.Dirichlet(weights),
            "class_shares": laws.Dirichlet(np.ones(self.n)),
        }

    def guess(self, transition: Array) -> Params:
        """Classes from slow to quick, for equal ones would never part."""
        staying = np.eye(len(transition), dtype=bool)
        pace = np.exp(np.arange(self.n) / self.n - 0.5 + 0.5 / self.n)[:, None, None]
        each = transition * np.where(staying, 1.0, pace)
        each /= each.sum(axis=2, keepdims=True)
        return {"class_transition": each, "class_shares": np.full(self.n, 1 / self.n)}

    def further_starts(
        self, fitted: Fitted, count: int, rng: np.random.Generator
    ) -> list[tuple[Array | None, Params]]:
        """The best groupings that differ, from random ones and from single sequences as classes.

        With the states' probabilities held, each sequence is a table of counts, and a mixture of
        those is so cheap to fit that hundreds can be tried for each start that is kept.
        """
        if self.n == 1:
            return []
        moves = _transition_counts(fitted, rng)
        trials = int(np.clip(_MOST_CELLS // (self.n * moves.size), count, _MOST_TRIALS))
        members = rng.gumbel(size=(trials, self.n, len(moves)))
        members[::2] = members[::2] == members[::2].max(axis=1, keepdims=True)
        members[1::2] = members[1::2] == members[1::2].max(axis=2, keepdims=True)
        for _ in range(_EM_STEPS):
            matrices, shares = _mixture(moves, members)
            logs = np.tensordot(np.log(matrices), moves, ((2, 3), (1, 2)))
            logs += np.log(shares)[..., None]
            each = logsumexp(logs, axis=1, keepdims=True)
            members = np.exp(logs - each)
        _, best = np.unique(-each.sum(axis=(1, 2)).round(1), return_index=True)
        return [
            (None, {"class_transition": matrices, "class_shares": shares})
            for matrices, shares in zip(*_mixture(moves, members[best[:count]]), strict=True)
        ]

    def tables(self, p: Params, n_states: int) -> list[pd.DataFrame]:
        names = [f"{c} (share {share:.3g})" for c, share in enumerate(p["class_shares"])]
        each = [pd.DataFrame(transition_columns(matrix)) for matrix in p["class_transition"]]
        return [pd.concat(each, keys=names, names=["class", "state"])]

    def _joined(self, matrices: Numeric, n_states: int) -> Numeric:
        """The classes' matrices as the blocks of one, at each step if they vary."""
        each = matrices.reshape((-1, self.n, n_states, 1, n_states))
        size = self.n * n_states
        return (each * np.eye(self.n)[:, None, :, None]).reshape((-1, size, size))

    def trellis(
        self, table: Array, chain_inputs: ChainInputs, data: Observations, memory: int
    ) -> Trellis:
        matrices, shares, starts, solved = chain_inputs
        n_states = matrices.shape[-1]
        check_hidden(self.n * n_states, memory, len(data))
        check_size(1, len(matrices) * self.n * n_states**2)
        starts = starts.reshape(-1, self.n if solved else 1, n_states) * shares[..., None]
        joined = self._joined(matrices, n_states)
        return Trellis(table, joined, starts, data.lengths, memory, self.copies(n_states))

    def pymc_transition(self, cells: ChainArrays, n_states: int, ops: TensorOps) -> Tensor:
        shares = cells.extras[:, None]
        visits = ops.stationary(cells.matrices) * shares
        visits = ops.switch(visits.sum(axis=0) > 0, visits, shares)
        return ((visits / visits.sum(axis=0))[..., None] * cells.matrices).sum(axis=0)

    def pymc_chain(
        self, cells: ChainArrays, start: Tensor, data: Observations, n_states: int, ops: TensorOps
    ) -> HiddenChain:
        starts = ops.start(start, cells.matrices)
        if not isinstance(start, str) and starts.ndim < 3:  # all classes start alike
            starts = starts[..., None, :]
        starts = (starts * cells.extras[..., None]).reshape((-1, self.n * n_states))
        joined = self._joined(cells.matrices, n_states)
        joined = joined if cells.matrices.ndim > 3 else joined[0]
        return HiddenChain(joined, starts, self.copies(n_states))
