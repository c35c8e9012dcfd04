"""Starts for classes of sequences: a fit's states, with its sequences grouped in other ways.

With the states' probabilities held, each sequence is a table of moves, and a mixture of those is
so cheap to fit that hundreds can be tried for each start that is kept.
"""

import numpy as np
from scipy.special import logsumexp

from pmhmm.estimation.starts import loosened
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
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


def regrouped(
    problem: Problem, estimate: Estimate, n_classes: int, count: int, rng: np.random.Generator
) -> list[Estimate]:
    """The best groupings that differ, from random ones and from single sequences as classes."""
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
