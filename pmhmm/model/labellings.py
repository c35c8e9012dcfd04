"""The ways to renumber the states of a model that give the same model."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pmhmm.chains.base import Chain
from pmhmm.parameters.layout import Layout
from pmhmm.support.errors import MAX_EVIDENCE_STATES
from pmhmm.support.types import Array, Params

Order = tuple[int, ...]
_MOST_CANDIDATES = math.factorial(8)


def _swap(n_states: int, a: int, b: int) -> Order:
    return tuple(b if k == a else a if k == b else k for k in range(n_states))


class Labellings(NamedTuple):
    """States of one class can change places. `turns` move whole classes, as a rotation does.

    Each labelling is one of the turns, with the states of each class then in any order. If
    `uncounted`, there may be further turns, but the candidates were too many to try.
    """

    classes: Array
    turns: tuple[Order, ...]
    uncounted: bool = False

    @classmethod
    def every(cls, n_states: int) -> "Labellings":
        return cls(np.zeros(n_states, dtype=int), (tuple(range(n_states)),))

    @classmethod
    def none(cls, n_states: int) -> "Labellings":
        return cls(np.arange(n_states), (tuple(range(n_states)),))

    @property
    def complete(self) -> bool:
        return not self.classes.any()

    @property
    def size(self) -> int:
        return len(self.turns) * math.prod(map(math.factorial, np.bincount(self.classes)))

    def members(self) -> list[Array]:
        return [np.flatnonzero(self.classes == c) for c in np.unique(self.classes)]

    def moves(self) -> list[Order]:
        """The swaps and turns, from which all labellings follow."""
        pairs = (
            pair for member in self.members() for pair in itertools.combinations(member.tolist(), 2)
        )
        return [*(_swap(len(self.classes), *pair) for pair in pairs), *self.turns[1:]]

    def each(self) -> Iterator[Order]:
        members = self.members()
        places = np.argsort(np.concatenate(members))
        for turn in self.turns:
            for parts in itertools.product(*map(itertools.permutations, members)):
                yield tuple(turn[k] for k in np.concatenate(parts)[places])

    def keeping(self, kept: Callable[[Order], bool]) -> "Labellings":
        """Those that pass a test of invariance."""
        classes = np.arange(len(self.classes))
        for a, b in itertools.combinations(range(len(classes)), 2):
            unsettled = classes[a] == a and classes[b] == b and self.classes[a] == self.classes[b]
            if unsettled and kept(_swap(len(classes), a, b)):
                classes[b] = a
        return Labellings(classes, (self.turns[0], *filter(kept, self.turns[1:])))


def _candidates(marks: Array, classes: Array) -> Array | None:
    """The orders that keep a matrix of `marks`, and each class's own order, unless too many."""
    n, orders = len(marks), np.zeros((1, 0), dtype=int)
    for k in range(n):
        orders = np.column_stack([orders.repeat(n, axis=0), np.tile(np.arange(n), len(orders))])
        new, old = orders[:, k:], orders[:, :k]
        fits = (old != new).all(axis=1) & (old[:, classes[:k] == classes[k]] < new).all(axis=1)
        fits &= (marks[new, orders] == marks[k, : k + 1]).all(axis=1)
        fits &= (marks[orders, new] == marks[: k + 1, k]).all(axis=1)
        if len(orders := orders[fits]) > _MOST_CANDIDATES:
            return None
    return orders


def labellings_of(chain: Chain, n_states: int, layout: Layout, fixed: Params) -> Labellings:
    if chain.is_free and not fixed:
        return Labellings.every(n_states)
    if chain.has_phases:  # its states can move only together with their phases
        return Labellings.none(n_states)
    chain_layout = chain.layout(n_states)
    rng = np.random.default_rng(0)
    p = {
        name: item.typical(np.full(item.full_shape(n_states), np.nan), rng)
        for name, item in chain_layout.items()
    }
    matrix = chain.matrix(p, n_states)

    def kept(order: Order) -> bool:
        moved = np.array(order)
        return all(
            np.array_equal(layout[name].reordered(value, moved), value, equal_nan=True)
            for name, value in fixed.items()
        ) and np.allclose(
            chain.matrix(
                {name: chain_layout[name].reordered(p[name], moved) for name in p}, n_states
            ),
            matrix[moved][:, moved],
        )

    swaps = Labellings.every(n_states).keeping(kept)
    if swaps.complete or n_states > MAX_EVIDENCE_STATES:  # only the evidence needs them all
        return swaps
    # Most orders fail on what is quick to compare: impossible moves, and each state's fixed values.
    zeros = (matrix == 0) | (fixed.get("transition", matrix) == 0)
    by_state = [
        np.sort(np.nan_to_num(value, nan=np.inf).reshape(n_states, -1))
        for name, value in fixed.items()
        if layout[name].per_state
    ]
    signs = np.column_stack([zeros.sum(axis=0), zeros.sum(axis=1), *by_state])
    kinds = np.unique(signs, axis=0, return_inverse=True)[1].ravel()
    orders = _candidates(zeros + 2 * np.diag(kinds), swaps.classes)
    if orders is None:
        return swaps._replace(uncounted=True)
    return swaps._replace(turns=tuple(filter(kept, map(tuple, orders.tolist()))))
