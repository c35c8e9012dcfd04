"""Transition matrices over intervals of time, from rates, and their pullback.

The exponential is a Poisson mixture of the powers of one stochastic matrix (Jensen 1953), which
is squared for a long interval. No term is negative and no eigenvalue is needed, so even a tiny
probability keeps its digits. The diagonal of the rates is never read.
"""

import numpy as np

from pmhmm._compiled.kernels.calls import kernel, lean, routine
from pmhmm._compiled.kernels.simd import fma, load, splat, store, total
from pmhmm.support.types import Array

# The series serves for up to this many expected events, with this many terms beyond K.
_MOST_EVENTS, _MOST_TERMS = 2.0, 26
_MOST_SQUARINGS = 1100  # as many as a double can need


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
        powers[1, i, i], pace = leaving, leaving if leaving > pace or np.isnan(leaving) else pace
    for i in range(n):
        for j in range(n):
            powers[0, i, j] = i == j
            powers[1, i, j] = 1 - powers[1, i, i] / pace if i == j else rates[i, j] / pace
    return pace


@lean
def _poisson(events: float, n: int, chances: Array) -> tuple[int, int]:
    """The numbers of terms and of squarings. A move may need n - 1 events, however unlikely."""
    squarings = 0
    while events > _MOST_EVENTS and squarings < _MOST_SQUARINGS:
        events, squarings = events / 2, squarings + 1
    chances[0], terms = np.exp(-events), 1
    while terms < len(chances) and (terms < n or chances[terms - 1] > 1e-17 * chances[n - 1]):
        chances[terms], terms = chances[terms - 1] * (events / terms), terms + 1
    return terms, squarings


@lean
def _mix(powers: Array, chances: Array, terms: int, mixed: Array) -> None:
    for cell in range(0, mixed.size, 4):
        value = splat(0.0)
        for m in range(terms):
            value = fma(splat(chances[m]), load(powers, m * mixed.size + cell), value)
        store(mixed, cell, value)


@lean
def _mix_back(d_powers: Array, chances: Array, terms: int, slope: Array) -> None:
    for m in range(1, terms):
        for cell in range(0, slope.size, 4):
            at = m * slope.size + cell
            store(d_powers, at, fma(splat(chances[m]), load(slope, cell), load(d_powers, at)))


@lean
def _square(stack: Array, squarings: int) -> None:
    """Each row is scaled to sum to 1, for its error would double with every squaring."""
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
    rates: Array, intervals: Array, results: Array, gradients: Array, chances: Array, room: Array
) -> None:
    n, back, size = rates.shape[1], len(gradients) > 0, len(chances)
    powers, d_powers, stack = room[:size], room[size : 2 * size], room[2 * size : -2]
    slope, spare, pace, made = room[-2], room[-1], 1.0, 0
    for t in range(len(intervals)):
        if t < len(rates):
            pace, made = _uniformise(rates[t], powers), 2
        terms, squarings = _poisson(pace * intervals[t], n, chances)
        while made < terms:
            _multiply(powers[made - 1], powers[1], powers[made])
            made += 1
        if squarings or not back:
            _mix(powers, chances, terms, stack[0])
            _square(stack, squarings)
        for i in range(n):
            for j in range(n):
                if back:
                    slope[i, j] = gradients[t, i, j]
                else:
                    results[t, i, j] = stack[squarings, i, j]
        if back:
            _square_back(stack, squarings, slope, spare)
            _mix_back(d_powers, chances, terms, slope)
            if len(rates) > 1 or t == len(intervals) - 1:
                _to_rates(powers, d_powers, made, pace, results[min(t, len(rates) - 1)])


@kernel
def exponentials(rates: Array, intervals: Array, results: Array, gradients: Array) -> None:
    """Write exp(Q t) for each interval to `results`. `rates` is one matrix, or one for each.

    Given the `gradients` in those exponentials, write the gradients in the rates instead.
    """
    n = rates.shape[1]
    chances = np.zeros(n + _MOST_TERMS)
    # The matrices that it works on have rows of whole vectors.
    room = np.zeros((2 * len(chances) + _MOST_SQUARINGS + 3, n, (n + 3) // 4 * 4))
    _each_interval(rates, intervals, results, gradients, chances, room)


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


@routine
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
                    for k in range(n if kinds[t] == SEEN else 0):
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
            for j in range(n if kinds[t] == SEEN else 0):
                for k in range(n if exact[j] and i != j else 0):
                    d_plain[t, i, k] += d_transition[t, i, j] * rates[row, k, j] / unit
                    direct[row, k, j] += d_transition[t, i, j] * plain[t, i, k] / unit
    exponentials(rates, intervals, d_rates, d_plain)
    for row in range(len(rates)):
        for k in range(n):
            for j in range(n):
                d_rates[row, k, j] += direct[row, k, j]
    return 0.0
