"""Each kind of chain as the transitions and the start that `pmhmm.HMM` takes."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmhmm.chains import Chain, Classes, ContinuousTime, Phases, SemiMarkov
from pmhmm.chains.matrices import start_of
from pmhmm.data.observations import Observations
from pmhmm.distribution.chains import Stays, exponentials
from pmhmm.distribution.likelihood import stationary_distribution
from pmhmm.kernels.moves import CELL, SOURCE, TARGET, moves_of
from pmhmm.support.types import Array, Tensor


class Moves(NamedTuple):
    """Between the states that the emission has or, if there are `copies`, between those."""

    transition: Any
    initial: Any
    copies: Array | None = None


def pooled(chain: Chain, matrices: Tensor, extras: Tensor, n: int) -> Tensor:
    """The chain's `transition`, from its cells."""
    if isinstance(chain, ContinuousTime):
        return exponentials(matrices, np.ones(1))[0]
    if isinstance(chain, Classes):
        shares = extras[:, None]
        visits = stationary_distribution(matrices) * shares
        visits = pt.switch(visits.sum(axis=0) > 0, visits, shares)
        return ((visits / visits.sum(axis=0))[..., None] * matrices).sum(axis=0)
    if isinstance(chain, Phases):
        members = np.eye(n)[chain.state_of(n)]
        visits = members.T * stationary_distribution(matrices[0])
        return visits / visits.sum(axis=1, keepdims=True) @ matrices[0] @ members
    return matrices[0]


def _with_memory(transition: Tensor, initial: Tensor, n: int, memory: int) -> Moves:
    moves, size = moves_of(n, memory), n ** (memory + 1)
    cell, possible = np.zeros((size, size), int), np.zeros((size, size))
    cell[moves[:, SOURCE], moves[:, TARGET]] = moves[:, CELL]
    possible[moves[:, SOURCE], moves[:, TARGET]] = 1.0
    return Moves(transition[..., cell // n, cell % n] * possible, initial @ np.eye(n, size))


def on_hidden_states(
    chain: Chain,
    matrices: Tensor,
    extras: Tensor,
    start: Any,
    data: Observations,
    n: int,
    memory: int,
) -> Moves:
    """`matrices` are the chain's cells, or under a formula one for each step."""
    transition = matrices[0] if matrices.type.shape[0] == 1 else matrices
    if isinstance(chain, SemiMarkov):
        return Moves(Stays(transition, extras), start)
    if chain.is_matrix and not memory:
        return Moves(transition, start)
    settles = isinstance(start, str) and start == "stationary"
    if settles:
        start = stationary_distribution(matrices)
    start = pt.as_tensor(start_of(np.eye(n), start) if isinstance(start, str) else start)
    if isinstance(chain, Classes):
        size = chain.n * n
        blocks = matrices[:, :, None, :] * np.eye(chain.n)[:, None, :, None]
        start = (start if settles else start[..., None, :]) * extras[:, None]
        return Moves(blocks.reshape((size, size)), start.reshape((-1, size)), chain.copies(n))
    if isinstance(chain, Phases):
        if memory:
            raise ValueError(
                "Phases with lags of the deviations have no PyMC model. Use pmhmm.fit."
            )
        shared_out = chain.spread(np.eye(n))
        return Moves(transition, start[0] if settles else start @ shared_out, chain.copies(n))
    if isinstance(chain, ContinuousTime):
        transition = exponentials(matrices, chain.intervals(data))
    return _with_memory(transition, start, n, memory) if memory else Moves(transition, start)
