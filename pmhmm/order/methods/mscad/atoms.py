"""The path of a mixture's atoms as MSCAD's penalty grows."""

from typing import NamedTuple

import numpy as np

from pmhmm.emissions.base.count_densities import poisson_logpmf
from pmhmm.kernels.fusion import settle
from pmhmm.kernels.inference import log_sum_exp, plain
from pmhmm.support.types import Array

# Thresholds, in standard deviations of a state. The path goes on doubling until one atom is left.
THRESHOLDS = np.concatenate([np.geomspace(0.05, 4, 50), 4 * 2.0 ** np.arange(1, 12)])
PSEUDO_COUNT = np.log(20)
# The thesis's ranges of lambda, in the units of the data. It prints no grid within them.
THESIS_THRESHOLDS = {False: np.arange(2, 16) / 10, True: np.arange(4, 17) / 10}


class Tuning(NamedTuple):
    """The constants that `python -m benchmarks.constants` varies."""

    slope: float = 0.3  # of SCAD, over sqrt(n) lambda
    start_variance: float = 0.36  # as a share of the data's, within islands
    share_of_bic: float = 0.42  # what the balanced criterion charges for a parameter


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
    """Distinct observations for the kernel: whitened vectors, or pairs of exposure and count.

    Each `island` starts with atoms of its own. The variance of all the data would hide the
    states within one.
    """

    thresholds = THRESHOLDS

    def __init__(
        self,
        values: Array,
        exposure: Array,
        poisson: bool,
        island: Array | None = None,
        tuning: Tuning | None = None,
    ) -> None:
        self.poisson, self.tuning = poisson, tuning or Tuning()
        island = np.zeros(len(values), dtype=int) if island is None else island
        if poisson:
            self.unit = exposure.mean()
            columns = np.column_stack([exposure / self.unit, values])
        else:
            middles = np.array([values[island == i].mean(axis=0) for i in range(island.max() + 1)])
            self.centre, within = np.median(values, axis=0), values - middles[island]
            correlation = np.atleast_2d(np.corrcoef(within.T))
            self.root = within.std(axis=0)[:, None] * np.linalg.cholesky(correlation)
            whitened = np.linalg.solve(self.root, (values - self.centre).T).T
            columns = np.column_stack([np.ones(len(values)), whitened])
        self.rows, first, self.of_step = np.unique(
            columns, axis=0, return_index=True, return_inverse=True
        )
        self.island, self.padding = island[first], -len(self.rows) % 4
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
            logs = poisson_logpmf(values, self.rows[:, :1, None] * atoms.places**2 / 4)[..., 0]
        else:
            lower = np.linalg.cholesky(atoms.cov)
            z = (values - atoms.places) @ np.linalg.inv(lower).T
            scales = np.sqrt(2 * np.pi) * np.diag(lower) * np.diag(self.root)
            logs = -0.5 * (z**2).sum(axis=-1) - np.log(scales).sum()
        return log_sum_exp(logs + np.log(atoms.weights))

    def _penalty(self, n_obs: float) -> tuple[float, float]:
        """The unit of the gaps, with 0 for a state's own, and SCAD's slope over lambda."""
        return 0.0, self.tuning.slope * np.sqrt(n_obs)

    def settled(self, atoms: Atoms, counts: Array, threshold: float, steps: int = 300) -> Atoms:
        """The penalised estimate nearest to `atoms`."""
        atoms, values = atoms.reordered(_chain_order(atoms)), self.rows[:, 1:]
        data = self.features, np.append(counts, [0.0] * self.padding), (values.T * counts) @ values
        unit, strength = self._penalty(counts.sum())
        left = settle(*data, *atoms, self.poisson, unit, threshold, strength, PSEUDO_COUNT, steps)
        return atoms.reordered(np.arange(left))

    def _places(self, values: Array, n_atoms: int) -> Array:
        places = np.array(_cell_means(values, n_atoms))
        if not self.poisson:
            return places
        # Tied counts must not start as one atom, nor at a rate of zero.
        lift = min(0.02 * places.mean(), 1.0) + 1e-9
        return 2 * np.sqrt(np.sort(places, axis=0) + lift) + 0.03 * np.arange(n_atoms)[:, None]

    def _start(self, counts: Array, n_atoms: int) -> Atoms:
        steps = np.repeat(np.arange(len(counts)), counts.astype(int))
        values = self.rows[steps, 1:] / self.rows[steps, :1]
        groups = [values[self.island[steps] == i] for i in np.unique(self.island[steps])]
        sizes, allotted = np.array([len(group) for group in groups]), np.ones(len(groups), int)
        for _ in range(n_atoms - len(groups)):
            allotted[np.argmax(sizes / allotted)] += 1
        places = np.vstack([self._places(*pair) for pair in zip(groups, allotted, strict=True)])
        cov = np.eye(places.shape[1]) * (1.0 if self.poisson else self.tuning.start_variance)
        return Atoms(places, np.full(len(places), 1 / len(places)), np.ones(len(places)), cov)

    def path(self, counts: Array, n_atoms: int) -> list[Atoms]:
        """The estimate at each of `thresholds`, each started from the one before."""
        atoms, path = self._start(counts, n_atoms), list[Atoms]()
        for threshold in self.thresholds:
            if len(atoms.weights) > 1 or not path:
                atoms = self.settled(atoms, counts, threshold)
            path.append(atoms)
        return path


class ThesisPoints(Points):
    """Single values under the penalty, start and lambdas of McGillivray (2012, 3.5 and 3.6)."""

    def __init__(self, values: Array, exposure: Array, poisson: bool) -> None:
        super().__init__(values, exposure, poisson)
        self.thresholds = THESIS_THRESHOLDS[poisson]

    def _penalty(self, n_obs: float) -> tuple[float, float]:
        return 1 / self.unit if self.poisson else self.root[0, 0], n_obs

    def _places(self, values: Array, n_atoms: int) -> Array:
        places = np.quantile(values, (np.arange(n_atoms) + 0.5) / n_atoms, axis=0)
        return 2 * np.sqrt(places + 1e-3) if self.poisson else places

    def path(self, counts: Array, n_atoms: int) -> list[Atoms]:
        start = self._start(counts, n_atoms)
        return [self.settled(start, counts, threshold, 2000) for threshold in self.thresholds]
