"""The chain's M-step.

States fall into groups: a move picks a group by a matrix `between`, then a state by shares that
do not depend on where it came from. One state a group is the ordinary chain, and a single group
is an independent mixture.
"""

import numpy as np

from pmhmm._types import Array
from pmhmm.kernels.jit import helper, kernel
from pmhmm.kernels.stationary import stationary, stationary_pullback

STATIONARY, FREE, GIVEN = 0, 1, 2
# Free probabilities stay above this. It keeps the chain irreducible and on the fast recursion.
FLOOR = 1e-20


@kernel
def normalise_rows(counts: Array, fixed: Array) -> Array:
    """Rows of probabilities: the free cells (NaN in `fixed`) share what the fixed ones leave."""
    rows = fixed.copy()
    for i in range(rows.shape[0]):
        mass, room = 0.0, 1.0
        for j in range(rows.shape[1]):
            if np.isnan(fixed[i, j]):
                mass += counts[i, j] + 1e-300
            else:
                room -= fixed[i, j]
        for j in range(rows.shape[1]):
            if np.isnan(fixed[i, j]):
                rows[i, j] = max(room, 0.0) * max((counts[i, j] + 1e-300) / mass, FLOOR)
    return rows


@helper
def _objective(between: Array, start: Array, moves: Array, starts: Array) -> float:
    value = 0.0
    for i in range(len(starts)):
        if starts[i] > 0:
            value += starts[i] * np.log(start[i])
        for j in range(len(starts)):
            if moves[i, j] > 1e-14 and between[i, j] > 0:
                value += moves[i, j] * np.log(between[i, j])
    return value


@helper
def _stationary_step(
    between: Array, moves: Array, starts: Array, fixed: Array
) -> tuple[Array, Array]:
    """Raise the expected log-likelihood of a chain whose start depends on its transitions.

    The start's gradient enters as extra counts. The fixed points are those of the true
    stationary likelihood, and halving the step keeps it an ascent.
    """
    n = len(starts)
    start, slope = stationary(between), np.zeros(n)
    for k in range(n):
        if starts[k] > 0:
            slope[k] = starts[k] / start[k]
    counts = stationary_pullback(between, start, slope)
    for i in range(n):
        lowest = np.inf
        for j in range(n):
            if np.isnan(fixed[i, j]):
                lowest = min(lowest, counts[i, j])
        # Shifting a row changes no fixed point. The least shift that keeps it positive is fastest.
        shift = -np.inf
        for j in range(n):
            if np.isnan(fixed[i, j]) and between[i, j] > 0:
                shift = max(shift, -counts[i, j] - 0.5 * moves[i, j] / between[i, j])
        mean = 0.0
        for j in range(n):
            mean += between[i, j] * counts[i, j]
        shift = max(shift, -mean) + 1e-3 * (mean - min(lowest, mean))
        for j in range(n):
            counts[i, j] = moves[i, j] + between[i, j] * (counts[i, j] + shift + 1e-12)
    proposal = normalise_rows(counts, fixed)
    before = _objective(between, start, moves, starts)
    for _ in range(30):
        new_start = stationary(proposal)
        if _objective(proposal, new_start, moves, starts) >= before - 1e-13 * abs(before):
            return proposal, new_start
        for i in range(n):
            for j in range(n):
                proposal[i, j] = 0.5 * (proposal[i, j] + between[i, j])
    return between, start


@kernel
def update_chain(
    transition: Array,
    initial: Array,
    counts: Array,
    first: Array,
    groups: Array,
    fixed: Array,
    mode: int,
) -> None:
    """Overwrite the chain, given expected `counts` of moves and of `first` states."""
    n_states, n_groups = len(groups), len(fixed)
    between, moves = np.zeros((n_groups, n_groups)), np.zeros((n_groups, n_groups))
    starts, arrivals, share = np.zeros(n_groups), np.zeros(n_groups), np.zeros(n_states)
    for j in range(n_states):
        share[j] = 1e-300 + (first[j] if mode == STATIONARY else 0.0)
        starts[groups[j]] += first[j]
        for i in range(n_states):
            between[groups[i], groups[j]] += transition[i, j]
            moves[groups[i], groups[j]] += counts[i, j]
            share[j] += counts[i, j]
        arrivals[groups[j]] += share[j]
    for j in range(n_states):
        share[j] = max(share[j] / arrivals[groups[j]], 1e-15)

    if mode == STATIONARY:
        between, start = _stationary_step(normalise_rows(between, fixed), moves, starts, fixed)
        for k in range(n_states):
            initial[k] = start[groups[k]] * share[k]
    else:
        between = normalise_rows(moves, fixed)
        if mode == FREE:
            for k in range(n_states):
                initial[k] = max(first[k] / starts.sum(), FLOOR)
    for i in range(n_states):
        for j in range(n_states):
            transition[i, j] = between[groups[i], groups[j]] * share[j]
