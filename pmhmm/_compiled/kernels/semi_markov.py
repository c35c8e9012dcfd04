"""The law of a semi-Markov chain's stays, and its recursions in logarithms."""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, kernel, lean, routine
from pmhmm._compiled.kernels.logspace import LOG_SLOPE_CAP
from pmhmm._compiled.kernels.paths import pick
from pmhmm._compiled.kernels.simd import exp, fma, largest, load, maximum, splat, store, total
from pmhmm.support.types import Array

# The length of a stay, 1 + negative binomial, where it is seen whole or only in part.
#
# Column d of a table is for d + 1 steps. A sequence opens at a random moment of a stay, and closes
# before its last stay need end. A dispersion is 1 / alpha, and 0 for the Poisson.

WHOLE, FIRST, LAST, ONLY = range(4)
# What each table holds: the log probability, and its gradients in the log mean and the dispersion.
LOG, BY_MEAN, BY_DISPERSION = range(3)


@helper
def _ratio(d: int, mean: float, dispersion: float) -> tuple[float, float, float]:
    """p(d + 1) / p(d), and the two gradients of its logarithm."""
    spread, grown = 1 + mean * dispersion, 1 + d * dispersion
    return mean / spread * grown / (d + 1), 1 / spread, d / grown - mean / spread


@helper
def _whole(mean: float, dispersion: float, table: Array) -> None:
    x = mean * dispersion
    table[LOG, 0] = -np.log1p(x) / dispersion if x > 1e-300 else -mean
    table[BY_MEAN, 0] = -mean / (1 + x)
    if x > 1e-4:
        table[BY_DISPERSION, 0] = (np.log1p(x) - x / (1 + x)) / dispersion**2
    else:
        table[BY_DISPERSION, 0] = mean**2 * (0.5 - x * (2 / 3 - 0.75 * x))
    for d in range(table.shape[1] - 1):
        ratio, by_mean, by_dispersion = _ratio(d, mean, dispersion)
        table[LOG, d + 1] = table[LOG, d] + np.log(ratio)
        table[BY_MEAN, d + 1] = table[BY_MEAN, d] + by_mean
        table[BY_DISPERSION, d + 1] = table[BY_DISPERSION, d] + by_dispersion


@helper
def _beyond(mean: float, dispersion: float, whole: Array, last: Array, only: Array) -> None:
    """Fill the final column of `last` with P(X >= n), and of `only` with E max(X - n + 1, 0)."""
    n, sums, unit = whole.shape[1] - 1, np.zeros((2, 3)), 0.0
    sums[0, LOG], sums[1, LOG], sums[1, BY_MEAN] = 1.0, 1 + mean - n, mean
    for d in range(n):
        if whole[LOG, d] > -50:
            p = np.exp(whole[LOG, d])
            for i in range(3):
                part = p if i == LOG else p * whole[i, d]
                sums[0, i] -= part
                sums[1, i] += (n - d - 1) * part
    # A small tail loses its digits as what the other lengths leave, so it is summed if it ends.
    if sums[0, LOG] < 0.1 and mean * dispersion < 2 * n:
        sums.fill(0.0)
        unit, p, by_mean, by_dispersion = (
            whole[LOG, n],
            1.0,
            whole[BY_MEAN, n],
            whole[BY_DISPERSION, n],
        )
        for d in range(n, 1000 * n):
            for row in range(2):
                part = p * (1 + row * (d - n))
                sums[row, LOG] += part
                sums[row, BY_MEAN] += part * by_mean
                sums[row, BY_DISPERSION] += part * by_dispersion
            ratio, more, further = _ratio(d, mean, dispersion)
            p, by_mean, by_dispersion = p * ratio, by_mean + more, by_dispersion + further
            if p < 1e-19 * sums[0, LOG]:
                break
    for i in range(3):
        last[i, n] = unit + np.log(sums[0, i]) if i == LOG else sums[0, i] / sums[0, LOG]
        only[i, n] = unit + np.log(sums[1, i]) if i == LOG else sums[1, i] / sums[1, LOG]


@helper
def _add_up(terms: Array, sums: Array) -> None:
    """Each column of `sums` becomes the next one plus its own of `terms`."""
    for d in range(terms.shape[1] - 2, -1, -1):
        gap = terms[LOG, d] - sums[LOG, d + 1]
        small = np.exp(-abs(gap))
        share = (1.0 if gap > 0 else small) / (1 + small)
        sums[LOG, d] = max(terms[LOG, d], sums[LOG, d + 1]) + np.log(1 + small)
        for i in (BY_MEAN, BY_DISPERSION):
            sums[i, d] = share * terms[i, d] + (1 - share) * sums[i, d + 1]


@helper
def fill(mean: float, dispersion: float, tables: Array) -> None:
    """`tables` is (4, 3, lengths), for stays of `mean` + 1 steps on average."""
    _whole(mean, dispersion, tables[WHOLE])
    _beyond(mean, dispersion, tables[WHOLE], tables[LAST], tables[ONLY])
    _add_up(tables[WHOLE], tables[LAST])
    _add_up(tables[LAST], tables[ONLY])
    log_length, share = np.log1p(mean), mean / (1 + mean)
    for d in range(tables.shape[2]):
        for i in range(3):
            per_length = log_length if i == LOG else share if i == BY_MEAN else 0.0
            tables[FIRST, i, d] = tables[LAST, i, d] - per_length
            tables[ONLY, i, d] -= per_length


# The forward-backward pass over whole stays, for a semi-Markov chain. It works in logarithms.
#
# A state's hidden copies are the ages of its stay. The oldest is dropped once no later data could
# make it matter, so the data decide how many there are, and no length is cut off.
#
# `transition` gives each state's mean stay and its jumps, as it would for a Markov chain.

# What a sweep records for each step and state. A stay begins there (ENTER, before the step's
# density) or ends there (LEAVE, after it); the state holds (INSIDE, before the density); the
# sweep's first stay is still on (EDGE, densities alone); and the number of ages that were kept.
ENTER, LEAVE, INSIDE, EDGE, AGES = range(5)
# What a sweep is for.
FORWARD, PREDICT, BEST, BACKWARD = range(4)
# The log of a share that is lost in rounding.
_NEGLIGIBLE = -36.0
# A weight is a difference of sums, and below this it is their rounding error.
NO_WEIGHT = 1e-13


@kernel
def stay_tables(transition: Array, dispersion: Array, longest: int) -> tuple[Array, Array, Array]:
    """The tables of `dwell`, the log probabilities of the jumps, and what each state may drop.

    With alpha of at least 1, an older stay's part in ending now bounds its part in ending at any
    later step. Otherwise that part can still grow, by less than the length times the dispersion.
    """
    n = len(transition)
    tables, log_jumps = np.empty((n, 4, 3, longest + 8)), np.full((n, n), -np.inf)
    negligible = np.empty(n)
    for k in range(n):
        leaving = _leaving(transition, k)
        for j in range(n):
            if j != k and transition[k, j] != 0:
                log_jumps[k, j] = np.log(transition[k, j] / leaving)
        mean = mean_stay(transition, k)
        # A state that is never left has no shape.
        k_dispersion = dispersion[k] if mean < 1e100 else 1.0
        fill(mean, k_dispersion, tables[k])
        negligible[k] = _NEGLIGIBLE - (
            np.log1p(longest * k_dispersion) if k_dispersion > 1 else 0.0
        )
    return tables, log_jumps, negligible


@helper
def _leaving(transition: Array, k: int) -> float:
    value = 0.0
    for j in range(len(transition)):
        value += transition[k, j] if j != k else 0.0
    return value


@helper
def mean_stay(transition: Array, k: int) -> float:
    """Less its first step."""
    return min(max(transition[k, k] / _leaving(transition, k), 1e-300), 1e100)


@lean
def _chance(log: float) -> float:
    return np.exp(log) if log > 2 * _NEGLIGIBLE else 0.0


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
    for j in range(0 if best else len(leave)):
        if j != at and leave[j] + log_jumps[j, k] > top - 40:
            rest += np.exp(leave[j] + log_jumps[j, k] - top)
    return top + np.log(1 + rest) if rest else top


@lean
def _steps(
    logs: Array,
    log_start: Array,
    log_jumps: Array,
    tables: Array,
    negligible: Array,
    purpose: int,
    trace: Array,
    scales: Array,
    ahead: Array,
    counts: Array,
    room: Array,
) -> float:
    (n_steps, n), terms = logs.shape, room[-1]
    back, best = purpose == BACKWARD, purpose == BEST
    near, far = (LAST, FIRST) if back else (FIRST, LAST)
    for i in range(n_steps):
        t, previous = (n_steps - 1 - i, n_steps - i) if back else (i, i - 1)
        inner, outer = (far, ONLY) if i == n_steps - 1 else (WHOLE, near)
        scale = -np.inf
        for k in range(n):
            by_age, count, enter, edge = room[k], 0, log_start[k], log_start[k]
            if i:
                enter = _arrivals(trace[LEAVE, previous], log_jumps, k, best)
                count, edge = int(trace[AGES, previous, k]), trace[EDGE, previous, k]
                _older(by_age, count, logs[previous, k], enter)
                count, edge = count + 1, edge + logs[previous, k]
            ending, of_edge = tables[k, inner, LOG], edge + tables[k, outer, LOG, i]
            top = _top(by_age, count, ending)
            before = max(top, of_edge) if best else _sum(by_age, count, ending, top, of_edge, terms)
            if back:
                rest = ahead[t, k] + logs[t, k]
                counts[k, outer, i] += _chance(of_edge + rest)
                share, row = _chance(top + rest), counts[k, inner]
                for a in range(0, count if share else 0, 4):
                    store(row, a, fma(load(terms, a), splat(share), load(row, a)))
            else:
                lasting, of_edge = tables[k, LAST, LOG], edge + tables[k, ONLY, LOG, i]
                inside = _top(by_age, count, lasting)
                if purpose == PREDICT:
                    trace[INSIDE, t, k] = _sum(by_age, count, lasting, inside, of_edge, terms)
                level = max(inside, of_edge) + logs[t, k]
                scale = level if level > scale or np.isnan(level) else scale
            while count and (
                by_age[count - 1] == -np.inf
                or by_age[count - 1] + ending[count - 1] < top + negligible[k]
            ):
                count -= 1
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
    tables: Array,
    negligible: Array,
    purpose: int,
    trace: Array,
    scales: Array,
    ahead: Array,
    counts: Array,
) -> float:
    """Go through one sequence, and return its log-likelihood less the sum of the `scales`.

    Going forward, each step's scale is chosen and taken out of its `logs`. Going backward, the
    `counts` of each kind of stay are added up, from what the forward sweep found (`ahead`).
    """
    n_steps, n = logs.shape
    room = np.full((n + 1, n_steps + 8), -np.inf)
    failure = _steps(
        logs, log_start, log_jumps, tables, negligible, purpose, trace, scales, ahead, counts, room
    )
    if failure:
        return failure
    last = trace[LEAVE, 0 if purpose == BACKWARD else n_steps - 1]
    return _arrivals(last, np.zeros((n, 1)), np.int64(0), purpose == BEST)


@routine
def both_ways(
    logs: Array,
    log_start: Array,
    log_jumps: Array,
    tables: Array,
    negligible: Array,
    forward: Array,
    backward: Array,
    counts: Array,
    weights: Array,
) -> float:
    """The log-likelihood of one sequence. What the two traces record then adds to a posterior."""
    (n_steps, n), scales = logs.shape, np.zeros(len(logs))
    law, rest = (tables, negligible), (scales, forward[ENTER], counts)
    value = sweep(logs, log_start, log_jumps, *law, np.int64(FORWARD), forward, *rest)
    if not np.isfinite(value):
        return value
    sweep(logs, np.full(n, -value), log_jumps.T.copy(), *law, np.int64(BACKWARD), backward, *rest)
    for k in range(n):
        weight = 0.0
        for t in range(n_steps):
            weight += _chance(forward[ENTER, t, k] + backward[LEAVE, t, k])
            weight = weight if weight > NO_WEIGHT and logs[t, k] > -np.inf else 0.0
            weights[t, k] = weight
            weight -= _chance(forward[LEAVE, t, k] + backward[ENTER, t, k])
    return value + scales.sum()


@helper
def logs_by_state(table: Array, first: int, length: int, n: int) -> Array:
    logs = np.empty((length, n))
    for t in range(length):
        for k in range(n):
            logs[t, k] = table[first + t, k]
    return logs


@routine
def pull_back(
    transition: Array, gradients: Array, jumps: Array, d_matrix: Array, d_extras: Array
) -> None:
    """From the `gradients` in each state's law, and those in the probabilities of the `jumps`."""
    for k in range(len(transition)):
        by_mean, leaving, n_jumps = gradients[k, BY_MEAN], _leaving(transition, k), 0.0
        if not leaving:
            continue
        d_extras[k] = gradients[k, BY_DISPERSION]
        for j in range(len(transition)):
            n_jumps += jumps[k, j] * transition[k, j] / leaving if j != k else 0.0
        for j in range(len(transition)):
            d_matrix[k, j] = (jumps[k, j] - n_jumps - by_mean) / leaving
        d_matrix[k, k] = by_mean / transition[k, k] if transition[k, k] > 0 else 0.0


@routine
def pass_in_logs(
    table: Array,
    transition: Array,
    extras: Array,
    initial: Array,
    lengths: Array,
    importance: Array,
    each: Array,
    weights: Array,
    d_transition: Array,
    d_extras: Array,
    d_initial: Array,
) -> float:
    """See `stays.over_stays`."""
    n, value, first = len(transition), 0.0, 0
    tables, log_jumps, negligible = stay_tables(transition, extras, lengths.max())
    gradients, jumps = np.zeros((n, 3)), np.zeros((n, n))
    for sequence in range(len(lengths)):
        length, s, share = lengths[sequence], min(sequence, len(initial) - 1), importance[sequence]
        forward, backward = np.empty((5, length, n)), np.empty((5, length, n))
        logs, stay_counts = logs_by_state(table, first, length, n), np.zeros((n, 4, length + 8))
        each[sequence] = both_ways(
            logs,
            np.log(initial[s]),
            log_jumps,
            tables,
            negligible,
            forward,
            backward,
            stay_counts,
            weights[first : first + length],
        )
        value += share * each[sequence] if share else 0.0
        for k in range(n if np.isfinite(each[sequence]) else 0):
            d_initial[s, k] += share * np.exp(min(backward[LEAVE, 0, k], LOG_SLOPE_CAP))
            for t in range(length):
                weights[first + t, k] *= share
                for kind in range(4):
                    count = share * stay_counts[k, kind, t]
                    if count > 0:
                        gradients[k, BY_MEAN] += count * tables[k, kind, BY_MEAN, t]
                        gradients[k, BY_DISPERSION] += count * tables[k, kind, BY_DISPERSION, t]
                for j in range(n if t else 0):
                    onward = forward[LEAVE, t - 1, k] + backward[LEAVE, t, j]
                    jumps[k, j] += share * _chance(min(onward, LOG_SLOPE_CAP)) if j != k else 0.0
        first += length
    pull_back(transition, gradients, jumps, d_transition, d_extras)
    return value


# What else the sweeps tell of one sequence: paths, and each step given the others.

# Above this, a weight has enough digits to be divided by its step's density.
_CLEAR_WEIGHT = 1e-4


@kernel
def swept(
    logs: Array, log_start: Array, log_jumps: Array, tables: Array, negligible: Array, purpose: int
) -> tuple[Array, Array, float]:
    """The trace, the scales and the value of a forward `sweep`, which changes `logs`."""
    trace, scales = np.full((5, *logs.shape), np.nan), np.zeros(len(logs))
    rest = trace, scales, trace[ENTER], np.zeros((0, 4, 0))
    return trace, scales, sweep(logs, log_start, log_jumps, tables, negligible, purpose, *rest)


@helper
def _kind(first: int, last: int, n_steps: int) -> int:
    return WHOLE + FIRST * (first == 0) + LAST * (last == n_steps - 1)


@helper
def _beginning(logs: Array, trace: Array, table: Array, k: int, last: int, uniform: float) -> int:
    """The first step of the stay in state k that ends at `last`: the best if `uniform` is NaN."""
    run, top, chosen = -trace[LEAVE, last, k], -np.inf, 0
    for first in range(last, -1, -1):
        run += logs[first, k]
        share = (
            run + trace[ENTER, first, k] + table[_kind(first, last, len(logs)), LOG, last - first]
        )
        uniform -= np.exp(share)
        if uniform < 0 or share > -1e-9:
            return first
        if share > top:
            top, chosen = share, first
    return chosen


@kernel
def trace_back(
    logs: Array, trace: Array, log_jumps: Array, tables: Array, uniforms: Array
) -> Array:
    """Paths over the last steps, from `uniforms` (draws, steps, 2), or the best if they are NaN."""
    n_draws, size, _ = uniforms.shape
    paths, skipped = np.zeros((n_draws, size), np.int64), len(logs) - size
    weights = np.zeros(logs.shape[1])
    for draw in range(n_draws):
        last, k = len(logs) - 1, -1
        while last >= skipped:
            for j in range(len(weights)):
                weights[j] = trace[LEAVE, last, j] + (log_jumps[j, k] if k >= 0 else 0.0)
            uniform = uniforms[draw, last - skipped]
            k = int(weights.argmax())
            if not np.isnan(uniform[0]):
                top = weights[k]
                for j in range(len(weights)):
                    weights[j] = np.exp(weights[j] - top)
                k = pick(weights, uniform[0])
            first = _beginning(logs, trace, tables[k], k, last, uniform[1])
            for t in range(max(first, skipped), last + 1):
                paths[draw, t - skipped] = k
            last = first - 1
    return paths


@helper
def _ends(logs: Array, trace: Array, t: int, k: int, step: int) -> tuple[Array, Array]:
    """Where a stay through step t can end on one side, and the log weight of each end."""
    count = int(trace[AGES, t, k])
    ends, weights, run = np.empty(count + 1, np.int64), np.empty(count + 1), 0.0
    for a in range(count):
        ends[a] = t + a * step
        run += logs[ends[a], k] if a else 0.0
        weights[a] = run + trace[ENTER, ends[a], k]
    ends[count], weights[count] = 0 if step < 0 else len(logs) - 1, trace[EDGE, t, k]
    return ends, weights


@kernel
def left_out(
    logs: Array, log_start: Array, log_jumps: Array, tables: Array, negligible: Array
) -> Array:
    """log p(state t | every step but t), up to a constant for each step."""
    n_steps, n = logs.shape
    forward, backward = np.empty((5, n_steps, n)), np.empty((5, n_steps, n))
    counts, result = np.zeros((n, 4, n_steps + 8)), np.zeros((n_steps, n))
    both_ways(logs, log_start, log_jumps, tables, negligible, forward, backward, counts, result)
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
                    log_stay = tables[
                        k, _kind(firsts[a], lasts[b], n_steps), LOG, lasts[b] - firsts[a]
                    ]
                    log_stay += before[a] + after[b]
                    if log_stay > top:
                        top, mass = log_stay, 1 + mass * np.exp(top - log_stay)
                    elif log_stay > top - 40:
                        mass += np.exp(log_stay - top)
            result[t, k] = top + np.log(mass)
    return result


@kernel
def simulate(
    log_jumps: Array, tables: Array, initial: Array, lengths: Array, uniforms: Array
) -> Array:
    """One path of the chain. `uniforms` has two numbers for each step."""
    path, first, jumps = np.zeros(len(uniforms), np.int64), 0, np.exp(log_jumps)
    for sequence in range(len(lengths)):
        t, end = first, first + lengths[sequence]
        while t < end:
            chances = jumps[path[t - 1]] if t > first else initial[min(sequence, len(initial) - 1)]
            k, left = pick(chances, uniforms[t, 0]), uniforms[t, 1]
            logs = tables[k, WHOLE if t > first else FIRST, LOG]
            for d in range(end - t):
                path[t], t, left = k, t + 1, left - np.exp(logs[d])
                if left < 0:
                    break
        first = end
    return path
