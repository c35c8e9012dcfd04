"""The structure of the hidden chain: which moves are free, and how it starts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmhmm._types import Array
from pmhmm.kernels import chain_step
from pmhmm.kernels import stationary as stationary_kernels
from pmhmm.kernels.inference import plain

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
        raise ValueError(f"{name} must hold probabilities: no negative entries and no NaN.")
    sums = rows.sum(axis=-1, keepdims=True)
    wrong = np.flatnonzero(np.abs(sums - 1) > tolerance)
    if wrong.size:
        part = name if rows.ndim == 1 else f"Row {wrong[0]} of {name}"
        raise ValueError(
            f"{part} sums to {sums.flat[wrong[0]]:.8g}, but must sum to 1. "
            "Divide it by its sum, and check that the matrix is not transposed."
        )
    return np.where(np.abs(sums - 1) > 1e-14, rows / sums, rows)


def check_initial(initial: Any, n_states: int, words: tuple[str, ...]) -> str | Array:
    if isinstance(initial, str):
        if initial not in words:
            raise ValueError(f"initial must be one of {words} or a vector, not {initial!r}.")
        return initial
    if np.shape(initial) != (n_states,):
        raise ValueError(f"initial has shape {np.shape(initial)}. Give {n_states} probabilities.")
    return check_probabilities(initial, "initial")


def check_partition(partition: Any, n_states: int) -> Partition:
    try:
        groups = sorted(tuple(sorted(group)) for group in partition)
        valid = all(groups) and sorted(sum(groups, ())) == list(range(n_states))
    except TypeError:
        valid = False
    if not valid:
        raise ValueError(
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


@dataclass(frozen=True, eq=False)
class Chain:
    """What a fit may vary in the chain.

    `fixed` holds transition probabilities, with NaN for the free ones. Within a group of
    `partition`, states leave alike and are entered in constant shares; one group is an
    independent mixture.
    """

    n_states: int
    initial: str | Array = "stationary"
    fixed: Array | None = None
    partition: Partition | None = None

    def __post_init__(self) -> None:
        words = ("stationary", "uniform", "free")
        object.__setattr__(self, "initial", check_initial(self.initial, self.n_states, words))
        if self.fixed is None:
            return
        room, free = 1 - np.nansum(self.fixed, axis=1), np.isnan(self.fixed)
        wrong = (room < -1e-9) | (~free.any(axis=1) & (room > 1e-9)) | (self.fixed < 0).any(axis=1)
        if wrong.any():
            raise ValueError(
                f"Row {np.argmax(wrong)} of the transition matrix cannot sum to 1 with its fixed "
                "and forbidden entries. Free an entry, or correct the fixed ones."
            )
        fixed = np.where(free & (room[:, None] < 1e-12), 0.0, self.fixed)
        object.__setattr__(self, "fixed", fixed)
        if self.mode == chain_step.STATIONARY and not is_irreducible(fixed):
            raise ValueError(REDUCIBLE)

    @cached_property
    def mode(self) -> int:
        modes = {"stationary": chain_step.STATIONARY, "free": chain_step.FREE}
        return modes.get(self.initial if isinstance(self.initial, str) else "", chain_step.GIVEN)

    @cached_property
    def groups(self) -> Array:
        return group_of_state(self.partition or tuple((k,) for k in range(self.n_states)))

    @cached_property
    def pattern(self) -> Array:
        """The matrix between groups, with NaN where it is free."""
        n_groups = self.groups.max() + 1
        return np.full((n_groups, n_groups), np.nan) if self.fixed is None else plain(self.fixed)

    @property
    def n_params(self) -> int:
        moves = np.maximum(np.isnan(self.pattern).sum(axis=1) - 1, 0).sum()
        start = self.n_states - 1 if self.mode == chain_step.FREE else 0
        return int(moves + self.n_states - len(self.pattern) + start)

    @property
    def labels_states(self) -> bool:
        """Whether the user told the states apart."""
        return self.fixed is not None or not isinstance(self.initial, str)

    def conform(self, transition: Array) -> Array:
        """A matrix with this structure that is close to `transition`."""
        if self.partition is None:
            return chain_step.normalise_rows(plain(transition), self.pattern)
        return spread_out(*lump(transition + chain_step.FLOOR, self.groups), self.groups)

    def start(self, transition: Array, free: Array | None = None) -> Array:
        """The distribution at the first step. `free` is its current value if it is a parameter."""
        if not isinstance(self.initial, str):
            return self.initial
        if self.initial == "stationary":
            return stationary(transition)
        if self.initial == "free" and free is not None:
            return free
        return np.full(self.n_states, 1 / self.n_states)
