"""Penalised EM for MSCAD: a mixture whose neighbouring atoms are pulled together until they fuse.

The rows of `features` are a 1 and then the standardised coordinates (normal), or the exposure and
the count (Poisson). Its length is a multiple of 4, and `counts` says how often each column occurs.
Gaps are measured in standard deviations of a state: Mahalanobis distance for normal atoms, and
differences of 2 sqrt(rate) for Poisson ones. With a `unit`, the penalty is on the gaps between
single means instead, in the data's own units, of which a feature holds that many.
"""

import numpy as np

from pmhmm._compiled.kernels.compiling import helper, kernel
from pmhmm._compiled.kernels.mvnormal import cholesky
from pmhmm._compiled.kernels.simd import exp, fma, load, maximum, splat, splat_from, store, total
from pmhmm.support.types import Array

SCAD_A = 3.7
FUSED_BELOW = 0.02


@helper
def _inverse_root(cov: Array) -> Array:
    """The inverse of the Cholesky factor."""
    lower = cholesky(cov, np.arange(len(cov)))
    inverse = np.zeros(cov.shape)
    for i in range(len(cov)):
        inverse[i, i] = 1 / lower[i, i]
        for j in range(i):
            for k in range(j, i):
                inverse[i, j] -= lower[i, k] * inverse[k, j] / lower[i, i]
    return inverse


@helper
def _coefficients(atoms: Array, weights: Array, root: Array, poisson: bool) -> Array:
    """Each atom's weighted log density is its row times (features, 1), up to what all share."""
    n_dims = atoms.shape[1]
    rows = np.zeros((len(atoms), n_dims + 2))
    for k in range(len(atoms)):
        rows[k, -1] = np.log(weights[k])
        if poisson:
            rate = atoms[k, 0] ** 2 / 4
            rows[k, 0], rows[k, 1] = -rate, np.log(rate)
            continue
        for i in range(n_dims):
            whitened = 0.0
            for j in range(i + 1):
                whitened += root[i, j] * atoms[k, j]
            rows[k, 0] -= whitened**2 / 2
            for j in range(i + 1):
                rows[k, 1 + j] += root[i, j] * whitened
    return rows


@helper
def _expect(features: Array, counts: Array, rows: Array) -> Array:
    """For each atom, the sums of (features, 1) weighted by its share of each value."""
    n_atoms = len(rows)
    n_features, size = features.shape
    shares, scale = np.empty((n_atoms, 4)), np.empty(4)
    lanes = np.zeros((n_atoms, n_features + 1, 4))
    sums = np.empty(rows.shape)
    for u in range(0, size, 4):
        top = splat(-np.inf)
        for k in range(n_atoms):
            value = splat(rows[k, n_features])
            for f in range(n_features):
                slope = splat_from(rows, k * (n_features + 1) + f)
                value = fma(slope, load(features, f * size + u), value)
            store(shares, 4 * k, value)
            top = maximum(top, value)
        mass = splat(0.0)
        for k in range(n_atoms):
            store(shares, 4 * k, exp(load(shares, 4 * k) - top))
            mass = mass + load(shares, 4 * k)
        store(scale, 0, mass)
        for i in range(4):
            scale[i] = counts[u + i] / scale[i]
        for k in range(n_atoms):
            share = load(shares, 4 * k) * load(scale, 0)
            cell = 4 * k * (n_features + 1)
            for f in range(n_features):
                running = load(lanes, cell + 4 * f)
                store(lanes, cell + 4 * f, fma(share, load(features, f * size + u), running))
            store(lanes, cell + 4 * n_features, load(lanes, cell + 4 * n_features) + share)
    for k in range(n_atoms):
        for f in range(n_features + 1):
            sums[k, f] = total(load(lanes, 4 * (k * (n_features + 1) + f)))
    return sums


@helper
def _gap(atoms: Array, k: int, root: Array) -> float:
    square = 0.0
    for i in range(len(root)):
        whitened = 0.0
        for j in range(i + 1):
            whitened += root[i, j] * (atoms[k + 1, j] - atoms[k, j])
        square += whitened**2
    return np.sqrt(square)


@helper
def _raw_gap(atoms: Array, k: int, poisson: bool) -> float:
    a, b = atoms[k, 0], atoms[k + 1, 0]
    return abs(b**2 - a**2) / 4 if poisson else abs(b - a)


@helper
def _solve_chain(mass: Array, springs: Array, pull: Array) -> None:
    """Overwrite `pull` with the resting places of masses joined by springs (Thomas's method)."""
    n, diagonal = len(mass), mass.copy()
    for k in range(n - 1):
        diagonal[k] += springs[k]
        carry = springs[k] / diagonal[k]
        diagonal[k + 1] += springs[k] * (1 - carry)
        for i in range(pull.shape[1]):
            pull[k + 1, i] += carry * pull[k, i]
    for k in range(n - 1, -1, -1):
        for i in range(pull.shape[1]):
            pull[k, i] = (
                pull[k, i] + (springs[k] * pull[k + 1, i] if k < n - 1 else 0)
            ) / diagonal[k]


@helper
def _fuse(atoms: Array, weights: Array, copies: Array, root: Array) -> int:
    """Join neighbours that have met, and return how many atoms remain."""
    last = 0
    for k in range(1, len(atoms)):
        if _gap(atoms, k - 1, root) < FUSED_BELOW:
            weights[last] += weights[k]
            copies[last] += copies[k]
        else:
            last += 1
            weights[last], copies[last] = weights[k], copies[k]
            for i in range(atoms.shape[1]):
                atoms[last, i] = atoms[k, i]
    return last + 1


@kernel
def settle(
    features: Array,
    counts: Array,
    squares: Array,
    atoms: Array,
    weights: Array,
    copies: Array,
    cov: Array,
    poisson: bool,
    unit: float,
    threshold: float,
    strength: float,
    pseudo_count: float,
    max_steps: int,
) -> int:
    """Maximise at one `threshold` (lambda), in place. Return the number of atoms left.

    `copies` counts the original atoms in each fused one, and `squares` is the data's scatter
    matrix. Each step replaces SCAD by the parabola that touches it from above, a spring.
    """
    n = len(atoms)
    n_dims = atoms.shape[1]
    n_obs = counts.sum()
    for _ in range(max_steps):
        root = _inverse_root(cov)
        n = _fuse(atoms[:n], weights, copies, root)
        sums = _expect(features, counts, _coefficients(atoms[:n], weights, root, poisson))
        springs, mass, pull = np.zeros(n), np.zeros(n), np.zeros((n, n_dims))
        for k in range(n):
            weights[k] = (sums[k, -1] + pseudo_count * copies[k]) / (
                n_obs + pseudo_count * copies[:n].sum()
            )
            if k < n - 1:
                gap = unit * _raw_gap(atoms, k, poisson) if unit else _gap(atoms, k, root)
                gap = max(gap, 1e-6 * (unit or 1.0))
                slope = min(threshold, max(SCAD_A * threshold - gap, 0.0) / (SCAD_A - 1))
                springs[k] = strength * slope / gap * (unit**2 * cov[0, 0] if unit else 1.0)
            mass[k] = sums[k, 0] + 1e-8
            for i in range(n_dims):
                pull[k, i] = sums[k, 1 + i] + 1e-8 * atoms[k, i]
            if poisson and unit:  # a scoring step on the real objective, in the rate
                rate = atoms[k, 0] ** 2 / 4
                mass[k], pull[k, 0] = mass[k] / rate, (sums[k, 1] + 1e-8) / rate
            elif poisson:  # a Newton step on the real objective, in 2 sqrt(rate)
                events = sums[k, 1] + 1e-8
                mass[k] = 2 * events / atoms[k, 0] ** 2 + mass[k] / 2
                pull[k, 0] = 4 * events / atoms[k, 0]
        _solve_chain(mass, springs, pull)
        change = 0.0
        for k in range(n):
            if poisson and unit:
                pull[k, 0] = 2 * np.sqrt(pull[k, 0])
            for i in range(n_dims):
                change = max(change, abs(pull[k, i] - atoms[k, i]) * root[i, i])
                atoms[k, i] = pull[k, i]
        if not poisson:
            for i in range(n_dims):
                for j in range(n_dims):
                    scatter = squares[i, j]
                    for k in range(n):
                        a, b = atoms[k, i], atoms[k, j]
                        scatter += sums[k, 0] * a * b - a * sums[k, 1 + j] - b * sums[k, 1 + i]
                        if k < n - 1 and not unit:
                            scatter += springs[k] * (atoms[k + 1, i] - a) * (atoms[k + 1, j] - b)
                    new = scatter / n_obs + (1e-10 if i == j else 0.0)
                    change = max(change, abs(new - cov[i, j]) * root[i, i] * root[j, j])
                    cov[i, j] = new
        if change < 2e-4:
            break
    return _fuse(atoms[:n], weights, copies, _inverse_root(cov))
