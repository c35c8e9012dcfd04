"""The path of a mixture's atoms as MSCAD's penalty grows."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from pmhmm._types import Array
from pmhmm.kernels.fusion import settle
from pmhmm.kernels.inference import log_sum_exp, plain

# Thresholds, in standard deviations of a state. The path goes on doubling until one atom is left.
THRESHOLDS = np.concatenate([np.geomspace(0.05, 4, 50), 4 * 2.0 ** np.arange(1, 12)])
PSEUDO_COUNT = np.log(20)
# Settled on the odd-numbered structures of McGillivray (2012); see docs/studies.md.
_SLOPE = 0.3
_START_VARIANCE = 0.36


class Atoms(NamedTuple):
    """A mixture on the working scale. `copies` counts the starting atoms fused in each."""

    places: Array
    weights: Array
    copies: Array
    cov: Array

    def reordered(self, order: Array) -> "Atoms":
        return Atoms(self.places[order], self.weights[order], self.copies[order], self.cov.copy())


def _chain_order(atoms: Atoms) -> Array:
    """The shortest of the paths that always step to the nearest atom not yet visited."""
    if atoms.places.shape[1] == 1:
        return np.argsort(atoms.places[:, 0], kind="stable")
    whitened = np.linalg.solve(np.linalg.cholesky(atoms.cov), atoms.places.T).T
    distance = np.linalg.norm(whitened[:, None] - whitened, axis=-1)
    every = np.arange(len(distance))
    paths, closed, length = [every], np.diag(np.full(len(every), np.inf)), np.zeros(len(every))
    for _ in every[1:]:
        nearest = (distance[paths[-1]] + closed).argmin(axis=1)
        length += distance[paths[-1], nearest]
        closed[every, nearest] = np.inf
        paths.append(nearest)
    return np.array(paths)[:, length.round(9).argmin()]


def _cell_means(points: Array, count: int) -> list[Array]:
    """The means of equally full cells, cut across the longest direction: in 1-D, quantiles."""
    if count == 1:
        return [points.mean(axis=0)]
    centred = points - points.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    along = centred @ axis
    # The skew fixes the direction, so that mirrored data give the mirrored cells.
    points, left = points[np.argsort(along * (np.sign((along**3).sum()) or 1))], count // 2
    cut = round(len(points) * left / count)
    return _cell_means(points[:cut], left) + _cell_means(points[cut:], count - left)


class Points:
    """Distinct observations for the kernel: whitened vectors, or pairs of exposure and count."""

    def __init__(self, values: Array, exposure: Array, poisson: bool) -> None:
        self.poisson = poisson
        if poisson:
            self.unit = exposure.mean()
            columns = np.column_stack([exposure / self.unit, values])
        else:
            self.centre, scale = values.mean(axis=0), values.std(axis=0)
            correlation = np.atleast_2d(np.corrcoef(values.T))
            self.root = scale[:, None] * np.linalg.cholesky(correlation)
            whitened = np.linalg.solve(self.root, (values - self.centre).T).T
            columns = np.column_stack([np.ones(len(values)), whitened])
        self.rows, self.of_step = np.unique(columns, axis=0, return_inverse=True)
        self.padding = -len(self.rows) % 4
        self.features = plain(np.pad(self.rows.T, ((0, 0), (0, self.padding))))

    def counts(self, steps: Array | slice = slice(None)) -> Array:
        return np.bincount(self.of_step[steps], minlength=len(self.rows)).astype(float)

    def means(self, atoms: Atoms) -> Array:
        """The atoms in the units of the data."""
        if self.poisson:
            return atoms.places**2 / 4 / self.unit
        return self.centre + atoms.places @ self.root.T

    def log_density(self, atoms: Atoms) -> Array:
        """Of each distinct observation, in the units of the data."""
        values = self.rows[:, None, 1:]
        if self.poisson:
            means = self.rows[:, :1, None] * atoms.places**2 / 4
            logs = (xlogy(values, means) - means - gammaln(values + 1))[..., 0]
        else:
            lower = np.linalg.cholesky(atoms.cov)
            z = (values - atoms.places) @ np.linalg.inv(lower).T
            scales = np.sqrt(2 * np.pi) * np.diag(lower) * np.diag(self.root)
            logs = -0.5 * (z**2).sum(axis=-1) - np.log(scales).sum()
        return log_sum_exp(logs + np.log(atoms.weights))

    def settled(self, atoms: Atoms, counts: Array, threshold: float) -> Atoms:
        """The penalised estimate nearest to `atoms`."""
        atoms, values = atoms.reordered(_chain_order(atoms)), self.rows[:, 1:]
        data = self.features, np.append(counts, [0.0] * self.padding), (values.T * counts) @ values
        strength = _SLOPE * np.sqrt(counts.sum())
        left = settle(*data, *atoms, self.poisson, threshold, strength, PSEUDO_COUNT, 300)
        return atoms.reordered(np.arange(left))

    def _start(self, counts: Array, n_atoms: int) -> Atoms:
        rows = np.repeat(self.rows, counts.astype(int), axis=0)
        places = np.array(_cell_means(rows[:, 1:] / rows[:, :1], n_atoms))
        cov = _START_VARIANCE * np.eye(places.shape[1])
        if self.poisson:  # tied counts must not start as one atom, nor at a rate of zero
            places = 2 * np.sqrt(np.sort(places, axis=0) + 0.02 * places.mean() + 1e-9)
            places, cov = places + 0.03 * np.arange(n_atoms)[:, None], np.eye(1)
        return Atoms(places, np.full(n_atoms, 1 / n_atoms), np.ones(n_atoms), cov)

    def path(self, counts: Array, n_atoms: int) -> list[Atoms]:
        """The estimate at each of `THRESHOLDS`, each started from the one before."""
        atoms, path = self._start(counts, n_atoms), list[Atoms]()
        for threshold in THRESHOLDS:
            if len(atoms.weights) > 1 or not path:
                atoms = self.settled(atoms, counts, threshold)
            path.append(atoms)
        return path
