"""The fast forward-backward pass of a semi-Markov chain, on probabilities.

It holds the chance of each stay that may still be on, by the step at which that began. The
backward sweep is the forward one on the reversed sequence. As in `forward_backward`, the forward
sweep gives each state more than it can have lost by underflow, and the backward one measures what
that added. Where it shows, `semi_markov` does the work again in logarithms.
"""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, kernel, lean, routine
from pmhmm._compiled.kernels.dwell import (
    BY_DISPERSION,
    BY_MEAN,
    FIRST,
    LAST,
    LOG,
    ONLY,
    WHOLE,
    law_of,
    mean_stay,
    pull_back,
)
from pmhmm._compiled.kernels.forward_backward import LEAST, nothing_added
from pmhmm._compiled.kernels.semi_markov import ENTER, LEAVE, NEGLIGIBLE, NO_WEIGHT, pass_in_logs
from pmhmm._compiled.kernels.simd import exp_in_place, fma, load, splat, store, total
from pmhmm.support.types import Array

# For each age of a stay: the chance of reaching it from the last, that of ending at it, that chance
# times the two gradients of a whole stay, and 1 if it is the first.
_REACHES, _ENDS, _ENDS_BY_MEAN, _ENDS_BY_DISPERSION, _BEGINS = range(5)
# What is added begins a new stay. It stands for any older one that was lost, as long as a stay
# of one step, and each step given the earlier ones, are at least this likely.
_LEAST_CHANCE = 1e-80
# In place of a log-likelihood: the tables of the law end before some stay does.
_TOO_SHORT = np.inf


@helper
def _hazards(tables: Array) -> tuple[Array, Array]:
    """Those of a new stay, from the greatest age down, and those of the opening stay, by step."""
    n, size = len(tables), tables.shape[3]
    hazards, opening = np.zeros((n, 5, size + 4)), np.zeros((n, 2, size))
    for k in range(n):
        logs = tables[k, :, LOG]
        for age in range(size):
            place, before = size - 1 - age, max(age - 1, 0)
            ends = np.exp(logs[WHOLE, age] - logs[LAST, age])
            hazards[k, _REACHES, place] = np.exp(logs[LAST, age] - logs[LAST, before])
            hazards[k, _ENDS, place] = ends
            hazards[k, _ENDS_BY_MEAN, place] = ends * tables[k, WHOLE, BY_MEAN, age]
            hazards[k, _ENDS_BY_DISPERSION, place] = ends * tables[k, WHOLE, BY_DISPERSION, age]
            opening[k, _REACHES, age] = np.exp(logs[ONLY, age] - logs[ONLY, before])
            opening[k, _ENDS, age] = np.exp(logs[FIRST, age] - logs[ONLY, age])
        hazards[k, _BEGINS, size - 1] = 1.0
    return hazards, opening


@lean
def _sweep(
    densities: Array,
    jumps: Array,
    law: tuple[Array, Array, Array, Array],
    back: bool,
    opening: Array,
    stays: Array,
    oldest: Array,
    traces: Array,
    gradients: Array,
) -> tuple[float, float]:
    """The log-likelihood, NaN or `_TOO_SHORT`, and the last step's mass.

    `opening` starts as each state's chance. Going forward, each step's densities are divided by the
    mass before it. Going back, the `gradients` of all stays but the sequence's first add up.
    """
    tables, hazards, of_opening, negligible = law
    n_steps, n = densities.shape
    size = tables.shape[3]
    row = hazards.shape[2]
    trace = traces[int(back)]
    value = 0.0
    product = 1.0
    mass = 1.0
    stays.fill(0.0)
    oldest.fill(0)
    for i in range(n_steps):
        t, previous = (n_steps - 1 - i, n_steps - i) if back else (i, i - 1)
        scale, least = (1.0, 0.0) if back else (1 / mass, LEAST * mass)
        newest, mass, masses = i // 4 * 4, 0.0, splat(0.0)
        for k in range(n):
            enter = least if i else 0.0
            if i:
                for j in range(n):
                    enter += trace[LEAVE, previous, j] * jumps[j, k]
            density = densities[t, k] = densities[t, k] * scale
            own, at = k * stays.shape[1], 5 * k * row + size - 1 - i
            if i - oldest[k] >= size or (opening[k] and i >= size):
                return _TOO_SHORT, mass
            begins = load(hazards, at + _BEGINS * row + newest)
            store(stays, own + newest, fma(splat(enter), begins, load(stays, own + newest)))
            ends = by_mean = by_dispersion = splat(0.0)
            for s in range(oldest[k], i + 1, 4):
                on = load(stays, own + s) * (load(hazards, at + s) * splat(density))
                store(stays, own + s, on)
                masses = masses + on
                ends = fma(on, load(hazards, at + _ENDS * row + s), ends)
                if back:
                    by_mean = fma(on, load(hazards, at + _ENDS_BY_MEAN * row + s), by_mean)
                    slopes = load(hazards, at + _ENDS_BY_DISPERSION * row + s)
                    by_dispersion = fma(on, slopes, by_dispersion)
            leave = total(ends)
            ahead = traces[0, ENTER, t, k] if back else 0.0
            if back:
                gradients[k, BY_MEAN] += ahead * total(by_mean)
                gradients[k, BY_DISPERSION] += ahead * total(by_dispersion)
            bar, s = negligible[k] * leave, oldest[k]
            of_oldest = total(load(stays, own + s) * load(hazards, at + _ENDS * row + s))
            if s < newest and of_oldest <= bar:
                oldest[k] += 4
            if opening[k]:
                opening[k] *= density * of_opening[k, _REACHES, i]
                ending = opening[k] * of_opening[k, _ENDS, i]
                leave, mass = leave + ending, mass + opening[k]
                for by in BY_MEAN, BY_DISPERSION:
                    gradients[k, by] += ahead * ending * tables[k, LAST, by, i]
                if ending <= bar:
                    opening[k] = 0.0
            trace[ENTER, t, k], trace[LEAVE, t, k] = enter, leave
        mass += total(masses)
        if not (back or mass > _LEAST_CHANCE):
            return np.nan, mass
        product *= 1.0 if back else mass
        if product < 1e-150:
            value, product = value + np.log(product), 1.0
    return value + np.log(product), mass


@lean
def _exponentiate(table: Array, densities: Array) -> float:
    """As `forward_backward.exponentiate`, for rows without padding, and down to 1e-308."""
    removed, n = 0.0, densities.shape[1]
    for t in range(len(table)):
        top = table[t, 0]
        for k in range(1, n):
            top = max(top, table[t, k])
        removed += top
        for k in range(n):
            densities[t, k] = table[t, k] - top
    exp_in_place(densities)
    return removed


@lean
def _first_stay(
    tables: Array, stays: Array, oldest: int, opening: float, last: int, by: int
) -> float:
    """After a backward sweep, the sum over the first stay's lengths, or its gradient `by` one."""
    value = 0.0
    if opening:
        value = opening * (tables[ONLY, by, last] if by != LOG else 1.0)
    for s in range(oldest, last + 1):
        value += stays[s] * (tables[FIRST, by, last - s] if by != LOG else 1.0)
    return value


@lean
def _write_weights(
    traces: Array, densities: Array, firsts: Array, share: float, weights: Array
) -> None:
    """A state's weight is its first, plus the stays that have begun, less those that have ended."""
    forward, backward = traces[0], traces[1]
    for t in range(len(densities)):
        for k in range(len(firsts)):
            weight = firsts[k] + forward[ENTER, t, k] * backward[LEAVE, t, k]
            weight = weight if weight > NO_WEIGHT and densities[t, k] else 0.0
            weights[t, k] = share * weight
            firsts[k] = weight - forward[LEAVE, t, k] * backward[ENTER, t, k]


@routine
def _scaled_pass(
    table: Array,
    transition: Array,
    extras: Array,
    initial: Array,
    lengths: Array,
    importance: Array,
    reach: int,
    each: Array,
    weights: Array,
    d_transition: Array,
    d_extras: Array,
    d_initial: Array,
) -> float:
    """With tables for stays that `reach` so many steps. NaN says that logarithms are needed."""
    n = len(transition)
    longest = lengths.max()
    value = 0.0
    first = 0
    whole = law_of(transition.reshape((1, n, n)), extras, reach)
    tables, jumps = whole.tables, np.exp(whole.log_jumps[0])
    # With alpha of at least 1, an older stay's part in ending now bounds its part in ending at any
    # later step. Otherwise that part can still grow, by less than the length times the dispersion.
    negligible = np.full(n, np.exp(NEGLIGIBLE))
    for k in range(n):
        if not tables[k, WHOLE, LOG, 0] > np.log(_LEAST_CHANCE):
            return np.nan
        if whole.dispersion[k] > 1:
            negligible[k] /= 1 + reach * whole.dispersion[k]
    hazards, of_opening = _hazards(tables)
    law = tables, hazards, of_opening, negligible
    reversed_jumps, d_jumps = jumps.T.copy(), np.zeros((n, n))
    room = np.zeros((longest + 4, n))
    traces = np.empty((2, 2, longest, n))
    opening = np.zeros(n)
    oldest = np.zeros(n, np.int64)
    all_stays = np.empty(n * (longest + 4))
    own, gradients = np.zeros((n, 3)), np.zeros((n, 3))
    d_initial.fill(0.0)
    for sequence in range(len(lengths)):
        length = lengths[sequence]
        s = min(sequence, len(initial) - 1)
        share = importance[sequence]
        densities = room[:length]
        stays = all_stays[: n * (length + 4)].reshape((n, length + 4))
        removed = _exponentiate(table[first : first + length], densities)
        for k in range(n):
            opening[k] = initial[s, k]
        rest, kept = (opening, stays, oldest, traces, own), 0.0
        loglik, mass = _sweep(densities, jumps, law, np.bool_(False), *rest)
        if not np.isfinite(removed + loglik):
            return loglik if loglik == _TOO_SHORT else np.nan
        own.fill(0.0)
        for k in range(n):
            opening[k] = (1 + mean_stay(transition, k)) / mass
        if _sweep(densities, reversed_jumps, law, np.bool_(True), *rest)[0] == _TOO_SHORT:
            return _TOO_SHORT
        for k in range(n):
            for by in range(3):
                summed = _first_stay(tables[k], stays[k], oldest[k], opening[k], length - 1, by)
                summed /= 1 + mean_stay(transition, k)
                own[k, by] += initial[s, k] * summed
                gradients[k, by] += share * own[k, by]
                d_initial[s, k] += share * summed if by == LOG else 0.0
            opening[k], kept = own[k, LOG], kept + own[k, LOG]
            for j in range(n):
                flow = 0.0
                if j != k:
                    for t in range(1, length):
                        flow += traces[0, LEAVE, t - 1, k] * traces[1, LEAVE, t, j]
                d_jumps[k, j] += share * flow
        if not nothing_added(kept, length):
            return np.nan
        _write_weights(traces, densities, opening, share, weights[first : first + length])
        each[sequence], first = removed + loglik, first + length
        value += share * each[sequence]
    d_transition.fill(0.0)
    d_extras.fill(0.0)
    pull_back(transition, gradients, d_jumps, d_transition, d_extras)
    return value if np.isfinite(value + d_transition.sum() + d_initial.sum()) else np.nan


@lean
def _valid(values: Array) -> bool:
    valid = True
    for value in values:
        valid &= 0 <= value < np.inf
    return valid


@kernel
def over_stays(
    table: Array,
    transition: Array,
    extras: Array,
    initial: Array,
    lengths: Array,
    memory: int,
    importance: Array,
    each: Array,
    weights: Array,
    d_transition: Array,
    d_extras: Array,
    d_initial: Array,
) -> float:
    """As `sparse.sparse_pass`, with each state's dispersion as the `extras`. `memory` is 0 or 1."""
    given = table, transition[0], extras, initial, lengths, importance
    results = each, weights, d_transition[0], d_extras, d_initial
    valid = _valid(transition.ravel()) and _valid(extras) and _valid(initial.ravel())
    is_plain = len(transition) == 1 and not memory
    # The law of the stays costs more than a sweep, so it is first made for the likely lengths.
    reach = 0.0
    value = _TOO_SHORT if valid and is_plain else np.nan
    for k in range(len(extras)):
        reach = max(reach, 64 + mean_stay(transition[0], k) * (2 + 8 * np.sqrt(extras[k])))
    while value == _TOO_SHORT:
        value = _scaled_pass(*given, int(min(reach, lengths.max())), *results)
        reach = 4 * reach
    if not np.isnan(value):
        return value
    for result in weights.ravel(), d_transition.ravel(), d_extras, d_initial.ravel():
        result.fill(0.0)
    each.fill(-np.inf)
    if not valid:
        return -np.inf
    chain = transition, extras, initial, lengths, memory
    return pass_in_logs(table, *chain, importance, each, weights, d_transition, d_extras, d_initial)
