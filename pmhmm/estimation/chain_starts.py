"""Further starts for the chains whose own parameters have many maxima: a fit's states, kept."""

import numpy as np
from scipy.special import logsumexp

from pmhmm.chains import Classes, ContinuousTime, Phases
from pmhmm.estimation.starts import loosened
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.parameters.kinds import as_rows
from pmhmm.support.types import Array

_STEPS, _MOST_TRIALS, _MOST_CELLS = 15, 400, 4_000_000


def _moves(problem: Problem, estimate: Estimate, rng: np.random.Generator) -> Array:
    """How often each sequence makes each move, (sequences, K, K), in some drawn paths."""
    data, n = problem.data, len(estimate.initial)
    paths = problem.trellis(estimate).sample(int(np.clip(1e6 // len(data), 1, 50)), rng)
    cells = (data.sequence[1:] * n + paths[:, :-1]) * n + paths[:, 1:]
    counts = np.bincount(
        cells[:, data.position[1:] > 0].ravel(), minlength=len(data.lengths) * n * n
    )
    return counts.reshape(-1, n, n) / len(paths)


def _mixture(moves: Array, members: Array) -> tuple[Array, Array]:
    """The matrices and the shares, from `members` of shape (trials, classes, sequences)."""
    pooled = moves.sum(axis=0) + 0.01
    counts = np.tensordot(members, moves, 1) + 0.5 * pooled / pooled.sum(axis=1, keepdims=True)
    sizes = members.sum(axis=2) + 0.01
    return counts / counts.sum(axis=3, keepdims=True), sizes / sizes.sum(axis=1, keepdims=True)


def _regrouped(
    problem: Problem, estimate: Estimate, n_classes: int, count: int, rng: np.random.Generator
) -> list[Estimate]:
    """The best groupings that differ, from random ones and from single sequences as classes.

    With the states' probabilities held, each sequence is a table of moves, and a mixture of those
    is so cheap to fit that hundreds can be tried for each start that is kept.
    """
    moves = _moves(problem, estimate, rng)
    trials = int(np.clip(_MOST_CELLS // (n_classes * moves.size), count, _MOST_TRIALS))
    members = rng.gumbel(size=(trials, n_classes, len(moves)))
    members[::2] = members[::2] == members[::2].max(axis=1, keepdims=True)
    members[1::2] = members[1::2] == members[1::2].max(axis=2, keepdims=True)
    for _ in range(_STEPS):
        matrices, shares = _mixture(moves, members)
        logs = np.tensordot(np.log(matrices), moves, ((2, 3), (1, 2))) + np.log(shares)[..., None]
        each = logsumexp(logs, axis=1, keepdims=True)
        members = np.exp(logs - each)
    _, best = np.unique(-each.sum(axis=(1, 2)).round(1), return_index=True)
    matrices, shares = _mixture(moves, members[best[:count]])
    return [
        loosened(estimate._replace(chain={"class_transition": own, "class_shares": share}), 1e-3)
        for own, share in zip(matrices, shares, strict=True)
    ]


def _rescaled(problem: Problem, estimate: Estimate, chain: ContinuousTime) -> list[Estimate]:
    """Rates for each other scale of the intervals. Between two scales the likelihood is flat."""
    intervals, n = chain.intervals(problem.data), len(estimate.initial)
    tens = np.unique(np.log10(intervals[intervals > 0]).round())
    rates = chain.guess(0.5 * np.eye(n) + 0.5 / n)["rates"]
    return [estimate._replace(chain={"rates": rates / 10**ten}) for ten in tens if abs(ten) > 1]


def _rephased(
    estimate: Estimate, chain: Phases, count: int, rng: np.random.Generator
) -> list[Estimate]:
    """Phases that part in random ways, with each state in turn in the role of another."""
    n, starts = len(estimate.initial), []
    for _ in range(count if chain.again else 0):
        order = rng.permutation(n) if rng.random() < 0.5 else np.arange(n)
        start = estimate.with_matrix(estimate.transition).reordered(order)
        moves = chain.guess(start.transition + 1e-3)[chain.moves]
        moves *= rng.gamma(0.7, size=moves.shape) + 0.01
        starts.append(start._replace(chain={chain.moves: as_rows(moves)}))
    return starts


def further_starts(
    problem: Problem, estimate: Estimate, count: int, rng: np.random.Generator
) -> list[Estimate]:
    chain = estimate.law
    if isinstance(chain, Classes) and chain.n > 1:
        return _regrouped(problem, estimate, chain.n, count, rng)
    if isinstance(chain, Phases):
        return _rephased(estimate, chain, count, rng)
    return _rescaled(problem, estimate, chain)[-count:] if isinstance(chain, ContinuousTime) else []
