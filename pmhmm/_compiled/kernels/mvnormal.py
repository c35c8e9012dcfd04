"""The multivariate normal, for the steps that have one pattern of observed cells at a time.

`columns` holds the observed values of those `steps`, with a row for each of the `cells`.
"""

import numpy as np

from pmhmm._compiled.kernels.calls import CHUNK, EMPTY_BELOW, LOG_ROOT_TAU
from pmhmm._compiled.kernels.compiling import helper, lean, routine
from pmhmm._compiled.kernels.simd import fma, load, splat, splat_from, store, total
from pmhmm.support.types import Array

FULL, DIAGONAL, SPHERICAL = range(3)


@helper
def cholesky(matrix: Array, cells: Array) -> Array:
    """The lower factor of some rows and columns, with NaN if there is none."""
    lower = np.zeros((len(cells), len(cells)))
    for i in range(len(cells)):
        for j in range(i + 1):
            rest = matrix[cells[i], cells[j]]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
    return lower


@helper
def _product(left: Array, right: Array) -> Array:
    """left @ right.T"""
    result = np.zeros((len(left), len(right)))
    for i in range(len(left)):
        for j in range(len(right)):
            for m in range(left.shape[1]):
                result[i, j] += left[i, m] * right[j, m]
    return result


@helper
def _precision(matrix: Array, cells: Array) -> tuple[Array, float]:
    """The inverse of some rows and columns, among zeros, and their log determinant."""
    lower = cholesky(matrix, cells)
    root = np.zeros(matrix.shape)
    log_determinant = 0.0
    for i in range(len(cells)):
        log_determinant += 2 * np.log(lower[i, i])
        for j in range(i + 1):
            rest = 1.0 if i == j else 0.0
            for m in range(j, i):
                rest -= lower[i, m] * root[cells[j], m]
            root[cells[j], i] = rest / lower[i, i]
    return _product(root, root), log_determinant


@routine
def add_densities(
    mu: Array, cov: Array, is_full: bool, cells: Array, steps: Array, columns: Array, table: Array
) -> float:
    n_dims, n_steps = columns.shape
    width = table.shape[1]
    # With states in the lanes: means, inverse pivots, negated factors, and the constant.
    means = np.zeros((n_dims, width))
    pivots = np.zeros((n_dims, width))
    top = np.zeros(width)
    factors = np.zeros((n_dims, n_dims, width))
    whitened = np.empty((n_dims, CHUNK, 4))
    for k in range(len(mu)):
        lower = cholesky(cov[k], cells)
        for i in range(n_dims):
            means[i, k], pivots[i, k] = mu[k, cells[i]], 1 / lower[i, i]
            top[k] -= np.log(lower[i, i]) + LOG_ROOT_TAU
            for j in range(i):
                factors[i, j, k] = -lower[i, j]
    for first in range(0, n_steps, CHUNK):
        for k in range(0, width, 4):
            for i in range(n_dims):
                mean, pivot = load(means, i * width + k), load(pivots, i * width + k)
                constant = load(top, k) if i == 0 else splat(0.0)
                for s in range(min(CHUNK, n_steps - first)):
                    z = splat_from(columns, i * n_steps + first + s) - mean
                    if is_full:
                        for j in range(i):
                            factor = load(factors, (i * n_dims + j) * width + k)
                            z = fma(factor, load(whitened, 4 * (j * CHUNK + s)), z)
                    z, cell = z * pivot, steps[first + s] * width + k
                    store(whitened, 4 * (i * CHUNK + s), z)
                    store(table, cell, fma(z * splat(-0.5), z, load(table, cell) + constant))
    return 0.0


@lean
def _standardise(
    mu: Array,
    cells: Array,
    steps: Array,
    columns: Array,
    first: int,
    shifts: Array,
    log_scales: Array,
    k: int,
    precision: Array,
    errors: Array,
    pulls: Array,
) -> None:
    """State k's scaled `errors` and their product with the precision, from the `first` step on.

    Both have a row for each cell, and zeros after the last step.
    """
    count = min(CHUNK, len(steps) - first)
    errors.fill(0.0)
    for i in range(len(cells)):
        mean = mu[k, cells[i]]
        column = np.uint64(k * mu.shape[1] + cells[i])
        for s in range(count):
            t = np.uint64(steps[first + s])
            errors[i, s] = columns[i, first + s] - mean - shifts[t, column]
            if log_scales[t, column]:
                errors[i, s] *= np.exp(-log_scales[t, column])
    for i in range(len(cells)):
        for s in range(0, CHUNK, 4):
            pull = splat(0.0)
            for j in range(len(cells)):
                pull = fma(splat(precision[cells[i], cells[j]]), load(errors, j * CHUNK + s), pull)
            store(pulls, i * CHUNK + s, pull)


@routine
def add_shifted_densities(
    mu: Array,
    cov: Array,
    cells: Array,
    steps: Array,
    columns: Array,
    shifts: Array,
    log_scales: Array,
    table: Array,
) -> float:
    """`shifts` and `log_scales` have a row for each step, and a column for each cell of `mu`."""
    errors, pulls = np.empty((len(cells), CHUNK)), np.empty((len(cells), CHUNK))
    for k in range(len(mu)):
        precision, log_determinant = _precision(cov[k], cells)
        if not np.isfinite(log_determinant):
            return -np.inf
        constant = log_determinant / 2 + len(cells) * LOG_ROOT_TAU
        for first in range(0, len(steps), CHUNK):
            given = mu, cells, steps, columns, first, shifts, log_scales, k
            _standardise(*given, precision, errors, pulls)
            for s in range(min(CHUNK, len(steps) - first)):
                t, term = np.uint64(steps[first + s]), constant
                for i in range(len(cells)):
                    column = np.uint64(k * mu.shape[1] + cells[i])
                    term += errors[i, s] * pulls[i, s] / 2 + log_scales[t, column]
                table[t, k] -= term
    return 0.0


@routine
def add_shifted_gradients(
    mu: Array,
    cov: Array,
    cells: Array,
    steps: Array,
    columns: Array,
    shifts: Array,
    log_scales: Array,
    weights: Array,
    d_mu: Array,
    d_cov: Array,
    d_shifts: Array,
    d_log_scales: Array,
) -> float:
    errors, pulls = np.empty((len(cells), CHUNK)), np.empty((len(cells), CHUNK))
    weighted = np.zeros(CHUNK)
    for k in range(len(mu)):
        precision = _precision(cov[k], cells)[0]
        for first in range(0, len(steps), CHUNK):
            given = mu, cells, steps, columns, first, shifts, log_scales, k
            _standardise(*given, precision, errors, pulls)
            for i in range(len(cells)):
                column = np.uint64(k * mu.shape[1] + cells[i])
                mass = 0.0
                d_mean = 0.0
                for s in range(min(CHUNK, len(steps) - first)):
                    t = np.uint64(steps[first + s])
                    weighted[s] = d_shift = weights[t, k] * pulls[i, s]
                    if log_scales[t, column]:
                        d_shift *= np.exp(-log_scales[t, column])
                    d_shifts[t, column] = d_shift
                    d_log_scales[t, column] = weighted[s] * errors[i, s] - weights[t, k]
                    mass += weights[t, k]
                    d_mean += d_shift
                d_mu[k, cells[i]] += d_mean
                for j in range(len(cells)):
                    products = splat(0.0)
                    for s in range(0, CHUNK, 4):
                        products = fma(load(weighted, s), load(pulls, j * CHUNK + s), products)
                    expected = mass * precision[cells[i], cells[j]]
                    d_cov[k, cells[i], cells[j]] += (total(products) - expected) / 2
    return 0.0


@helper
def _moments(
    mu: Array, is_full: bool, cells: Array, steps: Array, columns: Array, weights: Array
) -> Array:
    """Weighted products of the centred columns and of a last one that is always 1."""
    n_dims, n_steps = columns.shape
    width = weights.shape[1]
    centre = np.zeros((n_dims, width))
    sums = np.zeros((n_dims + 1, n_dims + 1, width))
    gaps = np.ones((n_dims + 1, CHUNK, 4))
    weighted = np.empty((CHUNK + 1, 4))
    for k in range(len(mu)):
        for i in range(n_dims):
            centre[i, k] = mu[k, cells[i]]
    for first in range(0, n_steps, CHUNK):
        count = min(CHUNK, n_steps - first)
        for k in range(0, width, 4):
            for i in range(n_dims + 1):
                for s in range(count):
                    at = 4 * (i * CHUNK + s)
                    if i < n_dims:
                        value = splat_from(columns, i * n_steps + first + s)
                        store(gaps, at, value - load(centre, i * width + k))
                    weight = load(weights, steps[first + s] * width + k)
                    store(weighted, 4 * s, weight * load(gaps, at))
                store(weighted, 4 * count, splat(0.0))
                for j in range(0 if is_full or i == n_dims else i, i + 1):
                    cell, row = (i * (n_dims + 1) + j) * width + k, 4 * j * CHUNK
                    even, odd = load(sums, cell), splat(0.0)  # one sum would wait on itself
                    for s in range(0, 4 * count, 8):
                        even = even + load(weighted, s) * load(gaps, row + s)
                        odd = odd + load(weighted, s + 4) * load(gaps, row + s + 4)
                    store(sums, cell, even + odd)
    return sums


@routine
def add_moments(
    mu: Array,
    cov: Array,
    is_full: bool,
    cells: Array,
    steps: Array,
    columns: Array,
    weights: Array,
    mass: Array,
    sums: Array,
    squares: Array,
) -> float:
    """The expected count of steps, and the sums and squares of whole vectors about `mu`."""
    seen, n_dims = len(cells), mu.shape[1]
    moments = _moments(mu, is_full, cells, steps, columns, weights)
    for k in range(len(mu)):
        first, second = np.zeros((1, n_dims)), np.zeros((n_dims, n_dims))
        for i in range(seen):
            first[0, cells[i]] = moments[seen, i, k]
            for j in range(i + 1):
                second[cells[i], cells[j]] = second[cells[j], cells[i]] = moments[i, j, k]
        if seen < n_dims:  # a missing cell is its regression on the others, plus what that leaves
            gain = _product(cov[k], _precision(cov[k], cells)[0])
            first, explained = _product(first, gain), _product(gain, cov[k])
            second = _product(_product(gain, second), gain)
            for i in range(n_dims):
                for j in range(n_dims):
                    second[i, j] += moments[seen, seen, k] * (cov[k, i, j] - explained[i, j])
        mass[k] += moments[seen, seen, k]
        for i in range(n_dims):
            sums[k, i] += first[0, i]
            for j in range(n_dims):
                squares[k, i, j] += second[i, j]
    return 0.0


@routine
def log_prior(
    mu: Array,
    cov: Array,
    of_mu: Array,
    of_cov: Array,
    mean: Array,
    kappa: float,
    power: float,
    scale: Array,
    constant: float,
) -> float:
    """A covariance has constant - (power log|cov| + tr(diag(scale) / cov)) / 2.

    `of_mu` and `of_cov` say how much of each state's two terms counts.
    """
    value, n_dims = 0.0, len(mean)
    for k in range(len(mu)):
        precision, log_determinant = _precision(cov[k], np.arange(n_dims))
        distance = trace = 0.0
        for i in range(n_dims):
            trace += scale[i] * precision[i, i]
            for j in range(n_dims):
                distance += (mu[k, i] - mean[i]) * precision[i, j] * (mu[k, j] - mean[j])
        peak = n_dims * (np.log(kappa) / 2 - LOG_ROOT_TAU) - log_determinant / 2
        value += of_mu[k] * (peak - kappa * distance / 2)
        value += of_cov[k] * (constant - (power * log_determinant + trace) / 2)
    return value


@routine
def add_prior(
    mu: Array,
    of_mu: Array,
    of_cov: Array,
    mean: Array,
    kappa: float,
    power: float,
    scale: Array,
    mass: Array,
    count: Array,
    sums: Array,
    squares: Array,
) -> float:
    """The prior as imagined steps. `mass` counts them for the mean, and `count` for the rest."""
    for k in range(len(mu)):
        count[k] = mass[k] + of_mu[k] + of_cov[k] * power
        mass[k] += of_mu[k] * kappa
        for i in range(len(mean)):
            pull = of_mu[k] * kappa * (mean[i] - mu[k, i])
            sums[k, i] += pull
            squares[k, i, i] += of_cov[k] * scale[i]
            for j in range(len(mean)):
                squares[k, i, j] += pull * (mean[j] - mu[k, j])
    return 0.0


@routine
def pull_back(
    cov: Array, count: Array, sums: Array, squares: Array, d_mu: Array, d_cov: Array
) -> float:
    n_dims = sums.shape[1]
    for k in range(len(cov)):
        precision = _precision(cov[k], np.arange(n_dims))[0]
        first = _product(sums[k : k + 1], precision)
        second = _product(_product(precision, squares[k]), precision)
        for i in range(n_dims):
            d_mu[k, i] = first[0, i]
            for j in range(n_dims):
                d_cov[k, i, j] = (second[i, j] - count[k] * precision[i, j]) / 2
    return 0.0


@helper
def _lift(cov: Array, floor: Array) -> float:
    """Make a matrix that has collapsed usable again, and count it."""
    lower = cholesky(cov, np.arange(len(floor)))
    singular = False
    for i in range(len(floor)):
        singular |= not lower[i, i] > max(floor[i], 1e-6 * np.sqrt(cov[i, i]))
    if singular:
        for i in range(len(floor)):
            cov[i, i] = max(cov[i, i], 0.0) * (1 + 1e-12) + floor[i] ** 2
    return 1.0 * singular


@routine
def maximise(
    mu: Array,
    cov: Array,
    free_mu: Array,
    free_cov: Array,
    mass: Array,
    count: Array,
    sums: Array,
    squares: Array,
    structure: int,
    tied: bool,
    floor: Array,
) -> float:
    n_dims = len(floor)
    pooled = np.zeros((n_dims, n_dims))
    all_count = 0.0
    collapsed = 0.0
    for k in range(len(mu)):
        moves = free_mu[k] and (count[k] >= EMPTY_BELOW or tied)
        all_count += count[k]
        for i in range(n_dims):
            shift = sums[k, i] / (mass[k] + 1e-300) if moves else 0.0
            mu[k, i] += shift
            for j in range(i + 1):
                squares[k, i, j] -= shift * sums[k, j]
                pooled[i, j] += squares[k, i, j]
    for k in range(len(mu)):
        if not free_cov[k] or (count[k] < EMPTY_BELOW and not tied):
            continue
        trace = 0.0
        for i in range(n_dims):
            for j in range(i + 1):
                value = pooled[i, j] / all_count if tied else squares[k, i, j] / count[k]
                cov[k, i, j] = cov[k, j, i] = value if i == j or structure == FULL else 0.0
            trace += cov[k, i, i]
        if structure == SPHERICAL:
            for i in range(n_dims):
                cov[k, i, i] = trace / n_dims
        collapsed += _lift(cov[k], floor)
    return collapsed
