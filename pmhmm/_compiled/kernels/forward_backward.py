"""The forward-backward pass."""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, inlined, kernel, lean, routine
from pmhmm._compiled.kernels.logspace import log_pass, moves_of
from pmhmm._compiled.kernels.narrow import MOST_STATES, SMALL, narrow
from pmhmm._compiled.kernels.simd import (
    Quad,
    all_below,
    floored_exp_in_place,
    fma,
    largest,
    load,
    load_some,
    maximum,
    padded,
    splat,
    splat_from,
    store,
    store_some,
    total,
    totals,
)
from pmhmm.support.types import Array

# From rows of logarithms to rows of numbers, each relative to the largest in its row.

# Above all that `simd.exp` rounds to 0 in one step of a recursion.
LEAST = 1e-129


@helper
def _padding(width: int, n_states: int) -> Array:
    """Added to a row of logarithms, it rules out the lanes that hold no state."""
    padding = np.zeros(width)
    for k in range(n_states, width):
        padding[k] = -np.inf
    return padding


@helper
def lower(logs: Array, table: Array, n_states: int) -> float:
    """Write each row less its largest cell, and return the sum of those cells."""
    width = table.shape[1]
    padding, removed = _padding(width, n_states), 0.0
    for row in range(0, table.size, width):
        tops = load(logs, row) + load(padding, 0)
        for k in range(4, width, 4):
            tops = maximum(tops, load(logs, row + k) + load(padding, k))
        top = largest(tops)
        removed += top
        store(table, row, load(logs, row) + load(padding, 0) - splat(top))
        for k in range(4, width, 4):
            store(table, row + k, load(logs, row + k) + load(padding, k) - splat(top))
    return removed


@routine
def exponentiate(logs: Array, table: Array, n_states: int) -> float:
    """As `lower`, but write the exponentials."""
    removed = lower(logs, table, n_states)
    floored_exp_in_place(table)
    return removed


# The fast forward-backward pass, on probabilities that are rescaled only when they get small.
#
# Rows are padded to a whole number of vectors: 4 lanes for up to four states, else a multiple of 8.
# Each pass here takes one sequence, from step `first` to `end`. It reads densities from `table`,
# and leaves the derivative in the start in the first of those rows.
#
# Each step adds `least` to the predicted probability of every state. `SAFE` says why.

_LIFT = 1 / SMALL


@inlined
def _loglik(lifts: int, mass: float) -> float:
    return np.log(mass) - lifts * np.log(_LIFT)


@inlined
def _scale(table: Array, weights: Array, row: int, factor: float) -> None:
    for k in range(row, row + table.shape[1], 4):
        store(table, k, load(table, k) * splat(factor))
        store(weights, k, load(weights, k) * splat(factor))


@routine
def wide(
    table: Array,
    weights: Array,
    work: Array,
    start: Array,
    first: int,
    end: int,
    least: float,
    n_states: int,
) -> float:
    """More states than `narrow` takes, eight columns and two rows at a time.

    `work` holds the padded matrix, its transpose, and the gradients in that transpose.
    """
    width, zero = table.shape[1], splat(0.0)
    lifts, masses, floor = 0, zero, splat(least)
    for t in range(first, end):
        row, masses = t * width, zero
        for k in range(0, width, 8):
            a, b, c, d = floor, floor, zero, zero
            if t == first:
                c, d = load(start, k), load(start, k + 4)
            if t > first:
                for i in range(0, n_states, 2):
                    m, before = i * width + k, row - width + i
                    even, odd = splat_from(weights, before), splat_from(weights, before + 1)
                    a, b = fma(even, load(work, m), a), fma(even, load(work, m + 4), b)
                    m += width
                    c, d = fma(odd, load(work, m), c), fma(odd, load(work, m + 4), d)
            a = (a + c) * load(table, row + k)
            b = (b + d) * load(table, row + k + 4)
            store(weights, row + k, a)
            store(weights, row + k + 4, b)
            masses = masses + (a + b)
        floor = splat(least)
        while all_below(masses, SMALL):
            _scale(table, weights, row, _LIFT)
            masses = masses * splat(_LIFT)
            floor = floor * splat(_LIFT)
            lifts = lifts + 1

    # Going back, a finished row of `table` holds density times beta.
    mass = total(masses + floor)
    transposed = width * width
    gradient = 2 * width * width
    _scale(table, weights, (end - 1) * width, 1 / mass)
    for t in range(end - 2, first - 1, -1):
        row = t * width
        for k in range(0, width, 8):
            a, b, c, d = zero, zero, zero, zero
            left, right = load(weights, row + k), load(weights, row + k + 4)
            for j in range(0, n_states, 2):
                cell, after = j * width + k, row + width + j
                even, odd = splat_from(table, after), splat_from(table, after + 1)
                m, g = transposed + cell, gradient + cell
                a, b = fma(even, load(work, m), a), fma(even, load(work, m + 4), b)
                store(work, g, fma(even, left, load(work, g)))
                store(work, g + 4, fma(even, right, load(work, g + 4)))
                m, g = m + width, g + width
                c, d = fma(odd, load(work, m), c), fma(odd, load(work, m + 4), d)
                store(work, g, fma(odd, left, load(work, g)))
                store(work, g + 4, fma(odd, right, load(work, g + 4)))
            a, b = a + c, b + d
            store(table, row + k, a * load(table, row + k))
            store(table, row + k + 4, b * load(table, row + k + 4))
            store(weights, row + k, a * left)
            store(weights, row + k + 4, b * right)
    return _loglik(lifts, mass)


@inlined
def _row_back(
    table: Array, weights: Array, transition: Array, d_transition: Array, t: int, i: int
) -> Quad:
    """Write the gradients in row i of matrix t, and return the terms of that state's beta."""
    width = table.shape[1]
    n = transition.shape[1]
    terms = splat(0.0)
    if i < n:
        alpha = splat_from(weights, (t - 1) * width + i)
        cell = (t * n + i) * n
        for k in range(0, n, 4):
            ahead = load(table, t * width + k)
            terms = fma(load_some(transition, cell + k, n - k), ahead, terms)
            store_some(d_transition, cell + k, n - k, alpha * ahead)
    return terms


@routine
def stepwise(
    table: Array,
    weights: Array,
    transition: Array,
    d_transition: Array,
    start: Array,
    first: int,
    end: int,
    least: float,
) -> float:
    """As `wide`, with a matrix for each step, which is read in place."""
    width, n = table.shape[1], transition.shape[1]
    lifts, masses, floor = 0, splat(0.0), splat(least)
    for t in range(first, end):
        row, masses = t * width, splat(0.0)
        for k in range(0, width, 4):
            predicted = load(start, k) + floor if t == first else floor
            if t > first and k < n:
                for i in range(n):
                    moves = load_some(transition, (t * n + i) * n + k, n - k)
                    predicted = fma(splat_from(weights, row - width + i), moves, predicted)
            alpha = predicted * load(table, row + k)
            store(weights, row + k, alpha)
            masses = masses + alpha
        floor = splat(least)
        while all_below(masses, SMALL):
            _scale(table, weights, row, _LIFT)
            masses = masses * splat(_LIFT)
            floor = floor * splat(_LIFT)
            lifts = lifts + 1

    mass = total(masses + floor)
    _scale(table, weights, (end - 1) * width, 1 / mass)
    for t in range(end - 1, first, -1):
        for i in range(0, n, 4):
            beta = totals(
                _row_back(table, weights, transition, d_transition, t, i),
                _row_back(table, weights, transition, d_transition, t, i + 1),
                _row_back(table, weights, transition, d_transition, t, i + 2),
                _row_back(table, weights, transition, d_transition, t, i + 3),
            )
            cell = (t - 1) * width + i
            store(table, cell, beta * load(table, cell))
            store(weights, cell, beta * load(weights, cell))
    return _loglik(lifts, mass)


# The one forward-backward pass that the op, EM and the smoother share.
#
# Everywhere in the kernels, `transition` is (1, K, K) or (T, K, K), with matrix t leading into step
# t; `initial` is (1, K) or has a row for each sequence; and `lengths` sums to T.
#
# The scaled passes round very small densities to 0. That is exact when no transition or starting
# probability is below `SAFE`: every state is then fed at each step with at least that share of the
# mass, so what was lost could never have mattered. Otherwise the forward pass gives each state more
# than it can have lost, which can only add paths, and the backward pass measures what they added.
# Where that shows, the work is done again in logarithms.

SAFE = 1e-40
# A state that no path reaches would otherwise show the trace of what was added.
_NO_WEIGHT = 1e-50


@kernel
def workspace(n_steps: int, n_states: int) -> Array:
    """Room for a table of log densities and for state weights."""
    size = 2 * n_steps * padded(n_states)
    memory = np.empty(size + 8)
    skipped = -np.int64(memory.ctypes.data) % 64 // 8  # so that no vector spans two cache lines
    return memory[skipped : skipped + size].reshape((2, n_steps, padded(n_states)))


@lean
def _at_least(values: Array, bound: float) -> bool:
    count = 0
    for i in range(len(values)):  # without a branch, which lets it run on vectors
        count += values[i] >= bound
    return count == len(values)


@lean
def nothing_added(kept: float, n_steps: int) -> bool:
    """Whether the share of the likelihood that was `kept` without added paths is all of it."""
    return abs(1 - kept) < 1e-11 + 1e-15 * n_steps


@routine
def _scaled_pass(
    logs: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    least: float,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    """With a `least` above 0, the `logs` are left alone, and NaN says that they are needed."""
    n_states = transition.shape[1]
    width = logs.shape[1]
    varies = len(transition) > 1
    table = np.empty(logs.shape) if least else logs
    start = np.zeros(width)
    is_narrow = n_states <= MOST_STATES
    work = np.zeros((0 if is_narrow or varies else 3, width, width))
    if len(work):
        for i in range(n_states):
            for j in range(n_states):
                work[0, i, j] = work[1, j, i] = transition[0, i, j]
    value = 0.0 if is_narrow else exponentiate(logs, table, n_states)
    end = np.int64(0)
    for sequence in range(len(lengths)):
        if not np.isfinite(value):
            return value
        s = min(sequence, len(initial) - 1)
        first = end
        end = end + lengths[sequence]
        for k in range(n_states):
            start[k] = initial[s, k]
        if varies:  # no matrix leads into a first step, and the passes write all the others
            d_transition[first].fill(0.0)
        if is_narrow:
            arrays = logs, table, weights, transition, d_transition, start
            value += narrow(n_states, varies, arrays, first, end, least)
        elif varies:
            value += stepwise(table, weights, transition, d_transition, start, first, end, least)
        else:
            value += wide(table, weights, work, start, first, end, least, n_states)
        # What is left at each end, of the paths that were raised on the way to the other.
        kept = -1.0
        for k in range(n_states):
            d_initial[s, k] += table[first, k]
            kept += start[k] * table[first, k] + weights[end - 1, k]
        if least and not nothing_added(kept, end - first):
            return np.nan
    if len(work):
        for i in range(n_states):
            for j in range(n_states):
                d_transition[0, i, j] = work[2, j, i]
    cells = weights.ravel()
    if least:
        for i in range(len(cells)):
            cells[i] = cells[i] if cells[i] > _NO_WEIGHT else 0.0
    return value


@routine
def _in_logs(
    table: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    for unfinished in weights.ravel(), d_transition.ravel(), d_initial.ravel():
        unfinished.fill(0.0)
    moves = moves_of(transition.shape[1], 0)
    return log_pass(table, transition, initial, lengths, moves, weights, d_transition, d_initial)


@kernel
def forward_backward(
    table: Array,
    transition: Array,
    initial: Array,
    lengths: Array,
    weights: Array,
    d_transition: Array,
    d_initial: Array,
) -> float:
    """The log-likelihood, with its three gradients written to the last three arguments.

    `table` holds log emission densities and is destroyed. The gradient with respect to it is the
    smoothed state probabilities. Invalid probabilities give minus infinity and zero gradients,
    so that a sampler or an optimiser rejects the point and goes on.
    """
    d_transition[0].fill(0.0)
    d_initial.fill(0.0)
    cells = transition.ravel()
    starts = initial.ravel()
    value = -np.inf
    safe = _at_least(cells, SAFE) and _at_least(starts, SAFE)
    if safe or (_at_least(cells, 0.0) and _at_least(starts, 0.0)):
        least = 0.0 if safe else LEAST
        value = _scaled_pass(
            table, transition, initial, lengths, least, weights, d_transition, d_initial
        )
    if np.isnan(value) and not safe:
        value = _in_logs(table, transition, initial, lengths, weights, d_transition, d_initial)
    if not np.isfinite(value):
        weights.fill(0.0)
        d_transition.fill(0.0)
        d_initial.fill(0.0)
    return value


@kernel
def value_and_gradients(
    log_emission: Array, transition: Array, initial: Array, lengths: Array
) -> tuple[float, Array, Array, Array]:
    """`forward_backward` on plain (T, K) log densities, which it leaves alone."""
    n_steps, n_states = log_emission.shape
    space = workspace(n_steps, n_states)
    table, weights = space[0], space[1]
    for t in range(n_steps):
        for k in range(0, table.shape[1], 4):
            cells = load_some(log_emission, t * n_states + k, n_states - k)
            store(table, t * table.shape[1] + k, cells)
    d_transition, d_initial = np.empty(transition.shape), np.empty(initial.shape)
    value = forward_backward(table, transition, initial, lengths, weights, d_transition, d_initial)
    # The spent table takes the weights without their padding.
    packed = table.reshape(table.size)[: n_steps * n_states].reshape((n_steps, n_states))
    for t in range(n_steps):
        for k in range(0, n_states, 4):  # what spills is overwritten, and the table has room
            store(packed, t * n_states + k, load(weights, t * table.shape[1] + k))
    return value, packed, d_transition, d_initial


def blank_table(n_steps: int, n_states: int) -> Array:
    """From NumPy, which asks for huge pages, and aligned to a cache line."""
    memory = np.zeros(n_steps * padded(n_states) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: memory.size - 8].reshape(n_steps, -1)
