"""Checks and summaries of transition matrices."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmhmm.kernels import stationary as stationary_kernels
from pmhmm.kernels.inference import plain
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

Partition = tuple[tuple[int, ...], ...]
REDUCIBLE = (
    "The chain is reducible: some state cannot be reached from another, so it has no stationary "
    "start that covers every state. Pass `initial`, for instance 'uniform' or a vector."
)


def stationary(transition: Array) -> Array:
    """The stationary distribution, or NaN where there is more than one."""
    return stationary_kernels.stationary(plain(transition))


def sojourn_times(transition: Array) -> Array:
    """The mean length of a visit. Summing the moves avoids the rounding in 1 - P(stay)."""
    with np.errstate(divide="ignore"):
        return 1 / np.where(np.eye(len(transition), dtype=bool), 0, transition).sum(axis=1)


def is_irreducible(transition: Array) -> bool:
    possible = transition != 0
    return bool(possible.all()) or connected_components(possible, connection="strong")[0] == 1


def check_probabilities(values: Any, name: str, tolerance: float = 1e-6) -> Array:
    """Rows of probabilities, rescaled to remove rounding in their sums."""
    rows = np.array(values, dtype=float)
    if rows.ndim == 0 or not np.all(rows >= 0):
        raise InputError(f"{name} must hold probabilities: no negative entries and no NaN.")
    sums = rows.sum(axis=-1, keepdims=True)
    wrong = np.flatnonzero(np.abs(sums - 1) > tolerance)
    if wrong.size:
        part = name if rows.ndim == 1 else f"Row {wrong[0]} of {name}"
        raise InputError(
            f"{part} sums to {sums.flat[wrong[0]]:.8g}, but must sum to 1. "
            "Divide it by its sum, and check that the matrix is not transposed."
        )
    return np.where(np.abs(sums - 1) > 1e-14, rows / sums, rows)


def without_diagonal(rates: Any) -> Array:
    """Rates, from those or from a generator. A cell may be NaN, where it is unknown."""
    given = np.array(rates, dtype=float)
    moves = np.where(np.eye(len(given), dtype=bool), 0.0, given)
    own, leaving = np.diag(given), moves.sum(axis=1)
    if np.any((own != 0) & ~np.isnan(own) & ~np.isclose(-own, leaving, rtol=1e-6, atol=0)):
        raise InputError(
            "The diagonal of the rates must be 0, or minus the sum of the rest of its row. Row i "
            "holds the rates of the moves from state i, which are not probabilities."
        )
    return moves


def check_initial(initial: Any, n_states: int, words: tuple[str, ...]) -> str | Array:
    if isinstance(initial, str):
        if initial not in words:
            raise InputError(f"initial must be one of {words} or a vector, not {initial!r}.")
        return initial
    if np.shape(initial) != (n_states,):
        raise InputError(f"initial has shape {np.shape(initial)}. Give {n_states} probabilities.")
    return check_probabilities(initial, "initial")


def start_of(transition: Array, initial: str | Array) -> Array:
    """The distribution at the first step: "stationary", "uniform" or given."""
    if not isinstance(initial, str):
        return initial
    uniform = np.full(len(transition), 1 / len(transition))
    return stationary(transition) if initial == "stationary" else uniform


def check_partition(partition: Any, n_states: int) -> Partition:
    try:
        groups = sorted(tuple(sorted(group)) for group in partition)
        valid = all(groups) and sorted(sum(groups, ())) == list(range(n_states))
    except TypeError:
        valid = False
    if not valid:
        raise InputError(
            f"A partition is a list of lists that holds each of the states 0 to {n_states - 1} "
            f"once, such as [[0, 1], [2]]; got {partition!r}."
        )
    return tuple(tuple(int(state) for state in group) for group in groups)


def group_of_state(partition: Partition) -> Array:
    groups = np.empty(sum(map(len, partition)), dtype=np.int64)
    for number, members in enumerate(partition):
        groups[list(members)] = number
    return groups


def lump(transition: Array, groups: Array) -> tuple[Array, Array]:
    """The stationary chain's moves between groups, and each state's share of its group."""
    member = np.eye(groups.max() + 1)[groups]
    weight = stationary(transition) + 1e-300
    share = weight / (weight @ member)[groups]
    return member.T @ (share[:, None] * transition) @ member, share


def spread_out(between: Array, share: Array, groups: Array) -> Array:
    """The transition matrix on all states that `lump`'s two results describe."""
    return between[groups][:, groups] * share
