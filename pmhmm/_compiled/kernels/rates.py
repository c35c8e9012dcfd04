"""Transition matrices over intervals of time, from rates, and their pullback.

The exponential is a Poisson mixture of the powers of one stochastic matrix (Jensen 1953), which
is squared for a long interval. No term is negative and no eigenvalue is needed, so even a tiny
probability keeps its digits. The diagonal of the rates is never read.
"""

import numpy as np

from pmhmm._compiled.kernels.compiling import kernel, lean, routine
from pmhmm._compiled.kernels.simd import (
    exp,
    fma,
    load,
    load_some,
    splat,
    splat_from,
    store,
    store_some,
    total,
)
from pmhmm.support.types import Array

# The series serves for up to this many expected events, with this many terms beyond K.
_MOST_EVENTS, _MOST_TERMS = 2.0, 26
_MOST_SQUARINGS = 1100  # as many as a double can need
# Intervals with the same rates are taken so many at a time, which makes the mixtures one product.
_BLOCK = 32


@lean
def _multiply(a: Array, b: Array, product: Array) -> None:
    n, width = a.shape
    for i in range(n):
        for j in range(0, width, 4):
            value = splat(0.0)
            for k in range(n):
                value = fma(splat(a[i, k]), load(b, k * width + j), value)
            store(product, i * width + j, value)


@lean
def _multiply_back(a: Array, b: Array, d_product: Array, d_a: Array, d_b: Array) -> None:
    n, width = a.shape
    for i in range(n):
        for k in range(n):
            value = splat(0.0)
            for j in range(0, width, 4):
                slope, at = load(d_product, i * width + j), k * width + j
                value = fma(slope, load(b, at), value)
                store(d_b, at, fma(splat(a[i, k]), slope, load(d_b, at)))
            d_a[i, k] += total(value)


@lean
def _uniformise(rates: Array, powers: Array) -> float:
    """Write powers 0 and 1 of the chain that moves at each event, and return the events' rate."""
    n, pace = len(rates), 1e-100
    for i in range(n):
        leaving = 0.0
        for j in range(n):
            leaving += (rates[i, j] if rates[i, j] >= 0 else np.nan) if j != i else 0.0
        powers[1, i, i] = leaving
        pace = leaving if leaving > pace or np.isnan(leaving) else pace
    for i in range(n):
        for j in range(n):
            powers[0, i, j] = i == j
            powers[1, i, j] = 1 - powers[1, i, i] / pace if i == j else rates[i, j] / pace
    return pace


@lean
def _poisson(pace: float, intervals: Array, n: int, chances: Array, squarings: Array) -> int:
    """Write a column of `chances` for each interval, and return the number of terms.

    A move may need n - 1 events, however unlikely they are. The last row holds the events.
    """
    most, last = 0.0, len(chances) - 1
    for t in range(len(intervals)):
        events, squarings[t] = pace * intervals[t], 0
        while events > _MOST_EVENTS and squarings[t] < _MOST_SQUARINGS:
            events, squarings[t] = events / 2, squarings[t] + 1
        chances[last, t], most = events, max(most, events)
    terms, relative = n, 1.0
    while terms < n + _MOST_TERMS and relative > 1e-17:
        terms, relative = terms + 1, relative * most / terms
    for t in range(0, len(intervals), 4):
        each = load(chances, last * _BLOCK + t)
        chance = exp(splat(0.0) - each)
        for m in range(terms):
            store(chances, m * _BLOCK + t, chance)
            chance = chance * (each * splat(1 / (m + 1)))
    return terms


@lean
def _mix(chances: Array, steps: tuple[int, int], matrices: Array, sums: Array, add: bool) -> None:
    """Make each of the `sums` a mixture of the `matrices`, four at a time.

    The chance of matrix k in sum i is at i * steps[0] + k * steps[1].
    """
    size = matrices.shape[1] * matrices.shape[2]
    down = steps[0]
    zero = splat(0.0)
    for i in range(0, len(sums), 4):
        for cell in range(0, size, 4):
            a = b = c = d = zero
            for k in range(len(matrices)):
                cells = load(matrices, k * size + cell)
                at = i * down + k * steps[1]
                a = fma(splat_from(chances, at), cells, a)
                b = fma(splat_from(chances, at + down), cells, b)
                c = fma(splat_from(chances, at + 2 * down), cells, c)
                d = fma(splat_from(chances, at + 3 * down), cells, d)
            for j, value in enumerate((a, b, c, d)):
                if i + j < len(sums):
                    at = (i + j) * size + cell
                    store(sums, at, value + load(sums, at) if add else value)


@lean
def _square(matrix: Array, stack: Array, squarings: int) -> None:
    """Each row is scaled to sum to 1, for its error would double with every squaring."""
    for cell in range(0, matrix.size, 4):
        store(stack, cell, load(matrix, cell))
    for s in range(squarings):
        _multiply(stack[s], stack[s], stack[s + 1])
        for i in range(stack.shape[1]):
            row, mass = stack[s + 1, i], 0.0
            for j in range(len(row)):
                mass += row[j]
            for j in range(len(row)):
                row[j] /= mass


@lean
def _square_back(stack: Array, squarings: int, slope: Array, spare: Array) -> None:
    n = len(slope)
    for s in range(squarings - 1, -1, -1):
        for i in range(n):
            mean = 0.0
            for j in range(n):
                mean += stack[s + 1, i, j] * slope[i, j]
            for j in range(n):
                spare[i, j], slope[i, j] = slope[i, j] - mean, 0.0
        _multiply_back(stack[s], stack[s], spare, slope, slope)


@lean
def _to_rates(powers: Array, d_powers: Array, made: int, pace: float, d_rates: Array) -> None:
    for m in range(made - 1, 1, -1):
        _multiply_back(powers[m - 1], powers[1], d_powers[m], d_powers[m - 1], d_powers[1])
    for i in range(len(d_rates)):
        for j in range(len(d_rates)):
            d_rates[i, j] = (d_powers[1, i, j] - d_powers[1, i, i]) / pace
    for cell in range(0, made * powers[0].size, 4):
        store(d_powers, cell, splat(0.0))


@lean
def _each_interval(
    rates: Array,
    intervals: Array,
    results: Array,
    gradients: Array,
    chances: Array,
    squarings: Array,
    room: tuple[Array, Array, Array, Array, Array],
) -> None:
    powers, d_powers, mixed, slopes, stack = room
    n = rates.shape[1]
    back = len(gradients) > 0
    size = _BLOCK if len(rates) == 1 else 1
    pace = 1.0
    made = 0
    for first in range(0, len(intervals), size):
        if first < len(rates):
            pace, made = _uniformise(rates[first], powers), 2
        count = min(size, len(intervals) - first)
        any_squared = False
        terms = _poisson(pace, intervals[first : first + count], n, chances, squarings)
        while made < terms:
            _multiply(powers[made - 1], powers[1], powers[made])
            made += 1
        for t in range(count):
            any_squared |= squarings[t] > 0
        if any_squared or not back:
            _mix(chances, (1, _BLOCK), powers[:terms], mixed[:count], False)
        for t in range(count):
            if squarings[t]:
                _square(mixed[t], stack, squarings[t])
            source, row = (stack, squarings[t]) if squarings[t] else (mixed, t)
            for i in range(n):
                for j in range(0, n, 4):
                    padded, packed = i * stack.shape[2] + j, ((first + t) * n + i) * n + j
                    if back:
                        slope = load_some(gradients, packed, n - j)
                        store(slopes, t * n * stack.shape[2] + padded, slope)
                    else:
                        cells = load(source, row * n * stack.shape[2] + padded)
                        store_some(results, packed, n - j, cells)
            if back and squarings[t]:
                _square_back(stack, squarings[t], slopes[t], stack[-1])
        if back:
            _mix(chances, (_BLOCK, 1), slopes[:count], d_powers[:terms], True)
            if len(rates) > 1 or first + count == len(intervals):
                _to_rates(powers, d_powers, made, pace, results[min(first, len(rates) - 1)])


@kernel
def exponentials(rates: Array, intervals: Array, results: Array, gradients: Array) -> None:
    """Write exp(Q t) for each interval to `results`. `rates` is one matrix, or one for each.

    Given the `gradients` in those exponentials, write the gradients in the rates instead.
    """
    n = rates.shape[1]
    terms, width = n + _MOST_TERMS, (n + 3) // 4 * 4
    # The matrices that it works on have rows of whole vectors.
    series, blocks = np.zeros((2, terms, n, width)), np.zeros((2, _BLOCK, n, width))
    room = series[0], series[1], blocks[0], blocks[1], np.zeros((_MOST_SQUARINGS + 2, n, width))
    chances, squarings = np.zeros((terms + 4, _BLOCK)), np.zeros(_BLOCK, np.int64)
    _each_interval(rates, intervals, results, gradients, chances, squarings, room)


@routine
def elapse(rates: Array, intervals: Array, transition: Array) -> float:
    exponentials(rates, intervals, transition, transition[:0])
    return 0.0


@routine
def elapse_back(rates: Array, intervals: Array, d_transition: Array, d_rates: Array) -> float:
    exponentials(rates, intervals, d_rates, d_transition)
    return 0.0


@routine
def stretch(base: Array, shifts: Array, rows: Array) -> float:
    """A step's rates are `base` times the exponentials of its `shifts`."""
    n = len(base)
    for t in range(len(rows)):
        for i in range(n):
            for j in range(n):
                rows[t, i, j] = base[i, j] * np.exp(shifts[t, i * n + j]) if base[i, j] else 0.0
    return 0.0


@routine
def stretch_back(base: Array, rows: Array, d_rows: Array, d_shifts: Array, d_base: Array) -> float:
    n = len(base)
    d_base.fill(0.0)
    for t in range(len(rows)):
        for i in range(n):
            for j in range(n):
                d_shifts[t, i * n + j] = slope = rows[t, i, j] * d_rows[t, i, j]
                d_base[i, j] += slope / base[i, j] if base[i, j] else 0.0
    return 0.0


# What a step says of the states whose entry is seen at its exact time: nothing; that any entry
# is at this step; or that there is none, for a later step would be the first to show it.
UNSEEN, SEEN, NOT_YET = range(3)


@kernel
def enter_exactly(
    plain: Array, rates: Array, exact: Array, kinds: Array, unit: float, transition: Array
) -> float:
    """The density of an entry into j is the sum over k of P[i, k] times the rate from k to j."""
    n = plain.shape[1]
    for t in range(len(plain)):
        for i in range(n):
            for j in range(n):
                value = plain[t, i, j]
                if exact[j] and i != j and kinds[t] != UNSEEN:
                    value = 0.0
                    if kinds[t] == SEEN:
                        for k in range(n):
                            value += plain[t, i, k] * rates[min(t, len(rates) - 1), k, j] / unit
                transition[t, i, j] = value
    return 0.0


@routine
def enter_exactly_back(
    plain: Array,
    rates: Array,
    exact: Array,
    kinds: Array,
    unit: float,
    d_transition: Array,
    intervals: Array,
    d_plain: Array,
    d_rates: Array,
) -> float:
    """Through the entries, and then through the exponentials."""
    n, direct = plain.shape[1], np.zeros(rates.shape)
    for t in range(len(plain)):
        row = min(t, len(rates) - 1)
        for i in range(n):
            for j in range(n):
                is_entry = exact[j] and i != j and kinds[t] != UNSEEN
                d_plain[t, i, j] = 0.0 if is_entry else d_transition[t, i, j]
            if kinds[t] != SEEN:
                continue
            for j in range(n):
                if exact[j] and i != j:
                    for k in range(n):
                        d_plain[t, i, k] += d_transition[t, i, j] * rates[row, k, j] / unit
                        direct[row, k, j] += d_transition[t, i, j] * plain[t, i, k] / unit
    exponentials(rates, intervals, d_rates, d_plain)
    for row in range(len(rates)):
        for k in range(n):
            for j in range(n):
                d_rates[row, k, j] += direct[row, k, j]
    return 0.0
