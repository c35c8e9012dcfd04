"""The recursions of a semi-Markov chain, in logarithms.

A state's hidden copies are the ages of its stay. The oldest is set aside while it cannot matter,
so the data decide how many there are, and no length is cut off. A stay has the law of the step at
which it begins. The backward sweep is the forward one on the reversed sequence.
"""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, kernel, lean, routine
from pmhmm._compiled.kernels.dwell import (
    BY_DISPERSION,
    BY_MEAN,
    LOG,
    ONLY,
    Law,
    lasting,
    law_of,
    of_stay,
    pull_back,
)
from pmhmm._compiled.kernels.logspace import LOG_SLOPE_CAP
from pmhmm._compiled.kernels.paths import pick
from pmhmm._compiled.kernels.simd import exp, largest, load, maximum, splat, store, total
from pmhmm._compiled.kernels.sparse import rows_for
from pmhmm.support.types import Array

# What a sweep records for each step and state. A stay begins there (ENTER, before the step's
# density) or ends there (LEAVE, after it); the sweep's first stay is still on (EDGE, densities
# alone); and the number of ages that were kept.
ENTER, LEAVE, EDGE, AGES = range(4)
# What a sweep is for.
FORWARD, BEST, BACKWARD = range(3)
# The log of a share that is lost in rounding. A stay is set aside a little lower than it returns.
NEGLIGIBLE, _SET_ASIDE = -36.0, -46.0
# A weight is a difference of sums, and below this it is their rounding error.
NO_WEIGHT = 1e-13
# Above this, a weight has enough digits to be divided by its step's density.
_CLEAR_WEIGHT = 1e-4


@lean
def _chance(log: float) -> float:
    return np.exp(log) if log > 2 * NEGLIGIBLE else 0.0


@lean
def _older(ages: Array, count: int, density: float, newest: float) -> None:
    """Each stay takes in a step's density and grows a step older, and a new one begins."""
    for a in range((count + 3) // 4 * 4 - 4, -1, -4):
        store(ages, a + 1, load(ages, a) + splat(density))
    ages[0] = newest
    store(ages, count + 1, splat(-np.inf))


@lean
def _top(ages: Array, count: int, logs: Array) -> float:
    tops = splat(-np.inf)
    for a in range(0, count, 4):
        tops = maximum(load(ages, a) + load(logs, a), tops)
    return largest(tops)


@lean
def _sum(ages: Array, count: int, logs: Array, top: float, edge: float, terms: Array) -> float:
    """The log sum over the ages and the `edge`. `terms` gets the ages' terms, with `top` as 1."""
    if top == -np.inf:
        return edge
    sums = splat(0.0)
    for a in range(0, count, 4):
        term = exp(load(ages, a) + load(logs, a) - splat(top))
        store(terms, a, term)
        sums = sums + term
    if edge > top:
        return edge + np.log(1 + total(sums) * np.exp(top - edge))
    return top + np.log(total(sums) + (np.exp(edge - top) if edge > top - 40 else 0.0))


@lean
def _arrivals(leave: Array, log_jumps: Array, k: int, best: bool) -> float:
    top, at, rest = -np.inf, 0, 0.0
    for j in range(len(leave)):
        if leave[j] + log_jumps[j, k] > top:
            top, at = leave[j] + log_jumps[j, k], j
    if not best:
        for j in range(len(leave)):
            if j != at and leave[j] + log_jumps[j, k] > top - 40:
                rest += np.exp(leave[j] + log_jumps[j, k] - top)
    return top + np.log(1 + rest) if rest else top


@lean
def _restore(by_age: Array, logs: Array, trace: Array, k: int, t: int, step: int, i: int) -> None:
    """All but the newest of the `i` ages at step t. `step` leads to the sweep's earlier steps."""
    run = 0.0
    for a in range(1, i):
        run += logs[t + a * step, k]
        by_age[a] = trace[ENTER, t + a * step, k] + run
    store(by_age, i, splat(-np.inf))


@lean
def _steps(
    logs: Array,
    log_start: Array,
    log_jumps: Array,
    law: Law,
    purpose: int,
    trace: Array,
    scales: Array,
    ahead: Array,
    gradients: Array,
    room: Array,
    aside: Array,
) -> float:
    """`aside` has a bound on what each state has set aside, and on what a step keeps of that."""
    n_steps, n = logs.shape
    ending = room[-2]
    terms = room[-1]
    back, best = purpose == BACKWARD, purpose == BEST
    for i in range(n_steps):
        t, previous = (n_steps - 1 - i, n_steps - i) if back else (i, i - 1)
        jumps = log_jumps[min(max(t, previous), len(log_jumps) - 1)]
        scale = -np.inf
        for k in range(n):
            by_age, count, enter, edge = room[k], 0, log_start[k], log_start[k]
            if i:
                enter = _arrivals(trace[LEAVE, previous], jumps, k, best)
                count = int(trace[AGES, previous, k])
                edge = trace[EDGE, previous, k]
                _older(by_age, count, logs[previous, k], enter)
                count, edge = count + 1, edge + logs[previous, k]
                aside[k, 0] += logs[previous, k] + aside[k, 1]
            first, last = (t, n_steps - 1) if back else (0, t)
            for _ in range(2):
                for a in range(count):
                    ending[a] = of_stay(law, k, t - a * (not back), t + a * back, n_steps, LOG)
                top, of_edge = _top(by_age, count, ending), -np.inf
                if first == 0 or edge + law.ceiling[k, i] > top + _SET_ASIDE:
                    of_edge = edge + of_stay(law, k, first, last, n_steps, LOG)
                if not aside[k, 0] > max(top, of_edge) + NEGLIGIBLE:
                    break
                _restore(by_age, logs, trace, k, t, previous - t, i)
                count, aside[k, 0], aside[k, 1] = i, -np.inf, -np.inf
            before = max(top, of_edge) if best else _sum(by_age, count, ending, top, of_edge, terms)
            if back:
                rest = ahead[t, k] + logs[t, k]
                row = gradients[min(t, len(gradients) - 1), k]
                of_longest, share = _chance(of_edge + rest), _chance(top + rest)
                for by in BY_MEAN, BY_DISPERSION:
                    if of_longest:
                        row[by] += of_longest * of_stay(law, k, t, last, n_steps, by)
                    if share:
                        for a in range(count):
                            row[by] += share * terms[a] * of_stay(law, k, t, t + a, n_steps, by)
            else:
                inside = max(
                    _top(by_age, count, law.ceiling[k]), edge + law.tables[k, ONLY, LOG, i]
                )
                level = inside + logs[t, k]
                scale = level if level > scale or np.isnan(level) else scale
            while count:
                bound = by_age[count - 1] + law.ceiling[k, count - 1]
                if bound > before + _SET_ASIDE:
                    break
                count -= 1
                if bound > -np.inf:
                    # The hazard is monotone, so it is least either now or in the limit.
                    now = law.ceiling[k, count + 1] - law.ceiling[k, count]
                    aside[k, 0] = np.logaddexp(aside[k, 0], bound)
                    aside[k, 1] = max(aside[k, 1], now, law.limits[k])
            trace[ENTER, t, k], trace[LEAVE, t, k] = enter, before
            trace[EDGE, t, k], trace[AGES, t, k] = edge, count
        if not back:
            scales[t] = scale
            if not np.isfinite(scale):
                return scale
        for k in range(n):
            logs[t, k] -= 0.0 if back else scale
            trace[LEAVE, t, k] += logs[t, k]
    return 0.0


@routine
def sweep(
    logs: Array,
    log_start: Array,
    log_jumps: Array,
    law: Law,
    purpose: int,
    trace: Array,
    scales: Array,
    ahead: Array,
    gradients: Array,
) -> float:
    """Go through one sequence, and return its log-likelihood less the sum of the `scales`.

    Going forward, each step's scale is chosen and taken out of its `logs`. Going backward, the
    `gradients` in the laws of the stays are added up, from what the forward sweep found (`ahead`).
    """
    n_steps, n = logs.shape
    room, aside = np.full((n + 2, n_steps + 8), -np.inf), np.full((n, 2), -np.inf)
    failure = _steps(
        logs, log_start, log_jumps, law, purpose, trace, scales, ahead, gradients, room, aside
    )
    if failure:
        return failure
    last = trace[LEAVE, 0 if purpose == BACKWARD else n_steps - 1]
    return _arrivals(last, np.zeros((n, 1)), np.int64(0), purpose == BEST)


@kernel
def swept(
    logs: Array, log_start: Array, log_jumps: Array, law: Law, purpose: int
) -> tuple[Array, Array, float]:
    """The trace, the scales and the value of a forward `sweep`, which changes `logs`."""
    trace = np.full((4, *logs.shape), np.nan)
    scales = np.zeros(len(logs))
    rest = trace, scales, trace[ENTER], np.zeros((0, 0, 3))
    return trace, scales, sweep(logs, log_start, log_jumps, law, purpose, *rest)


@routine
def both_ways(
    logs: Array,
    log_start: Array,
    log_jumps: Array,
    law: Law,
    forward: Array,
    backward: Array,
    gradients: Array,
    weights: Array,
) -> float:
    """The log-likelihood of one sequence. What the two traces record then adds to a posterior."""
    n_steps, n = logs.shape
    scales = np.zeros(len(logs))
    rest = scales, forward[ENTER], gradients
    value = sweep(logs, log_start, log_jumps, law, np.int64(FORWARD), forward, *rest)
    if not np.isfinite(value):
        return value
    reversed_jumps = log_jumps.transpose((0, 2, 1)).copy()
    sweep(logs, np.full(n, -value), reversed_jumps, law, np.int64(BACKWARD), backward, *rest)
    for k in range(n):
        weight = 0.0
        for t in range(n_steps):
            weight += _chance(forward[ENTER, t, k] + backward[LEAVE, t, k])
            weight = weight if weight > NO_WEIGHT and logs[t, k] > -np.inf else 0.0
            weights[t, k] = weight
            weight -= _chance(forward[LEAVE, t, k] + backward[ENTER, t, k])
    return value + scales.sum()


@kernel
def by_state(table: Array, law: Law, memory: int) -> tuple[Array, Array, Array]:
    """The log densities within a stay, what each jump adds to the first, and the jumps with that.

    With `memory`, column j K + k of the table is the density in state k after state j. It differs
    from that within a stay only at the first step, so the jump can carry the difference.
    """
    n_steps, n = len(table), len(law.dispersion)
    logs = np.empty((n_steps, n))
    added = np.zeros((n_steps if memory else 1, n, n))
    log_jumps = np.empty((max(len(added), len(law.log_jumps)), n, n))
    for t in range(n_steps):
        for k in range(n):
            logs[t, k] = table[t, k + memory * n * k]
            if memory and np.isfinite(logs[t, k]):
                for j in range(n):
                    added[t, j, k] = table[t, j * n + k] - logs[t, k]
    for t in range(len(log_jumps)):
        for j in range(n):
            for k in range(n):
                log_jump = law.log_jumps[min(t, len(law.log_jumps) - 1), j, k]
                log_jumps[t, j, k] = log_jump + added[t * memory, j, k]
    return logs, added, log_jumps


@routine
def pass_in_logs(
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
    """See `stays.over_stays`. It adds to the gradients."""
    n, value, end = len(extras), 0.0, 0
    for sequence in range(len(lengths)):
        length = lengths[sequence]
        s = min(sequence, len(initial) - 1)
        share = importance[sequence]
        first, end = end, end + length
        matrices = rows_for(transition, sequence, first, length, len(table))
        law = law_of(matrices, extras, length)
        logs, added, log_jumps = by_state(table[first:end], law, memory)
        forward, backward = np.empty((4, length, n)), np.empty((4, length, n))
        gradients = np.zeros((len(matrices), n, 3))
        jumps = np.zeros((len(matrices), n, n))
        states = np.empty((length, n))
        each[sequence] = both_ways(
            logs, np.log(initial[s]), log_jumps, law, forward, backward, gradients, states
        )
        value += share * each[sequence] if share else 0.0
        if not np.isfinite(each[sequence]):
            continue
        for k in range(n):
            d_initial[s, k] += share * np.exp(min(backward[LEAVE, 0, k], LOG_SLOPE_CAP))
            for t in range(length):
                row, within = min(t, len(matrices) - 1), states[t, k]
                if t:
                    for j in range(n):
                        onward = forward[LEAVE, t - 1, j] + backward[LEAVE, t, k]
                        onward += added[t * memory, j, k]
                        if j != k:
                            jumps[row, j, k] += share * _chance(min(onward, LOG_SLOPE_CAP))
                        if j != k and memory:
                            arrived = _chance(onward + law.log_jumps[row, j, k])
                            weights[first + t, j * n + k] = share * arrived
                            within = within - arrived
                weights[first + t, k + memory * n * k] = share * max(within, 0.0)
        d_matrices = rows_for(d_transition, sequence, first, length, len(table))
        for row in range(len(matrices)):
            pull_back(matrices[row], share * gradients[row], jumps[row], d_matrices[row], d_extras)
    return value


@kernel
def continuing(logs: Array, trace: Array, law: Law) -> Array:
    """After a forward sweep: the log weight, before each step, of the stays that go on into it."""
    n_steps, n = logs.shape
    tops, sums = np.empty((n_steps, n)), np.ones((n_steps, n))
    for k in range(n):
        # The last step into which the stay from each step was kept.
        reach = np.zeros(n_steps, np.int64)
        for t in range(n_steps):
            tops[t, k] = trace[EDGE, t, k] + law.tables[k, ONLY, LOG, t] if t else -np.inf
            if t and not np.isnan(trace[AGES, t, k]):
                reach[t - int(max(trace[AGES, t, k] - 1, trace[AGES, t - 1, k]))] = t
        for first in range(1, n_steps):
            reach[first] = max(reach[first], reach[first - 1], first)
            survival = lasting(law, k, first, reach[first] - first + 1)
            run = trace[ENTER, first, k]
            for t in range(first + 1, reach[first] + 1):
                run += logs[t - 1, k]
                term = run + survival[LOG, t - first]
                if term > tops[t, k]:
                    tops[t, k], sums[t, k] = term, 1 + sums[t, k] * np.exp(tops[t, k] - term)
                elif term > tops[t, k] + NEGLIGIBLE:
                    sums[t, k] += np.exp(term - tops[t, k])
    return tops + np.log(sums)


@helper
def _beginning(logs: Array, trace: Array, law: Law, k: int, last: int, uniform: float) -> int:
    """The first step of the stay in state k that ends at `last`: the best if `uniform` is NaN."""
    run, top, chosen = -trace[LEAVE, last, k], -np.inf, 0
    for first in range(last, -1, -1):
        run += logs[first, k]
        share = run + trace[ENTER, first, k] + of_stay(law, k, first, last, len(logs), LOG)
        uniform -= np.exp(share)
        if uniform < 0 or share > -1e-9:
            return first
        if share > top:
            top, chosen = share, first
    return chosen


@kernel
def trace_back(logs: Array, trace: Array, log_jumps: Array, law: Law, uniforms: Array) -> Array:
    """Paths over the last steps, from `uniforms` (draws, steps, 2), or the best if they are NaN."""
    n_draws, size, _ = uniforms.shape
    paths = np.zeros((n_draws, size), np.int64)
    skipped = len(logs) - size
    weights = np.zeros(logs.shape[1])
    for draw in range(n_draws):
        last, k = len(logs) - 1, -1
        while last >= skipped:
            jumps = log_jumps[min(last + 1, len(log_jumps) - 1)]
            for j in range(len(weights)):
                weights[j] = trace[LEAVE, last, j] + (jumps[j, k] if k >= 0 else 0.0)
            uniform = uniforms[draw, last - skipped]
            k = int(weights.argmax())
            if not np.isnan(uniform[0]):
                top = weights[k]
                for j in range(len(weights)):
                    weights[j] = np.exp(weights[j] - top)
                k = pick(weights, uniform[0])
            first = _beginning(logs, trace, law, k, last, uniform[1])
            for t in range(max(first, skipped), last + 1):
                paths[draw, t - skipped] = k
            last = first - 1
    return paths


@helper
def _ends(logs: Array, trace: Array, t: int, k: int, step: int) -> tuple[Array, Array]:
    """Where a stay through step t can end on one side, and the log weight of each end."""
    count = int(trace[AGES, t, k])
    ends = np.empty(count + 1, np.int64)
    weights = np.empty(count + 1)
    run = 0.0
    for a in range(count):
        ends[a] = t + a * step
        run += logs[ends[a], k] if a else 0.0
        weights[a] = run + trace[ENTER, ends[a], k]
    ends[count] = 0 if step < 0 else len(logs) - 1
    weights[count] = trace[EDGE, t, k]
    return ends, weights


@kernel
def left_out(logs: Array, log_start: Array, log_jumps: Array, law: Law) -> Array:
    """log p(state t | every step but t), up to a constant for each step."""
    n_steps, n = logs.shape
    forward, backward = np.empty((4, n_steps, n)), np.empty((4, n_steps, n))
    result = np.zeros((n_steps, n))
    both_ways(logs, log_start, log_jumps, law, forward, backward, np.zeros((1, n, 3)), result)
    for t in range(n_steps):
        for k in range(n):
            if result[t, k] > _CLEAR_WEIGHT:
                result[t, k] = np.log(result[t, k]) - logs[t, k]
                continue
            firsts, before = _ends(logs, forward, t, k, np.int64(-1))
            lasts, after = _ends(logs, backward, t, k, np.int64(1))
            top, mass = -np.inf, 0.0
            for a in range(len(firsts)):
                for b in range(len(lasts)):
                    term, d = before[a] + after[b], lasts[b] - firsts[a]
                    if firsts[a] and term + law.ceiling[k, d] <= top + _SET_ASIDE:
                        continue
                    term += of_stay(law, k, firsts[a], lasts[b], n_steps, LOG)
                    if term > top:
                        top, mass = term, 1 + mass * np.exp(top - term)
                    elif term > top - 40:
                        mass += np.exp(term - top)
            result[t, k] = top + np.log(mass)
    return result


@kernel
def simulate(
    transition: Array, extras: Array, initial: Array, lengths: Array, uniforms: Array
) -> Array:
    """One path of the chain. `uniforms` has two numbers for each step."""
    path, end = np.zeros(len(uniforms), np.int64), 0
    for sequence in range(len(lengths)):
        length, t = lengths[sequence], 0
        steps, end = path[end : end + length], end + length
        law = law_of(
            rows_for(transition, sequence, end - length, length, len(path)), extras, length
        )
        while t < length:
            chances = initial[min(sequence, len(initial) - 1)]
            if t:
                chances = np.exp(law.log_jumps[min(t, len(law.log_jumps) - 1), steps[t - 1]])
            first, uniform = t, uniforms[end - length + t]
            k, left = pick(chances, uniform[0]), uniform[1]
            while t < length and left >= 0:
                # The stay goes on unseen after the sequence, so it is never the closing one.
                left -= np.exp(of_stay(law, k, first, t, length + 1, LOG))
                steps[t], t = k, t + 1
    return path
