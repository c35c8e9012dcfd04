"""Each sequence's likelihood as a function of its standard normal offsets, and its modes.

The sequences are independent, so one pass over the data tries a point for each of them.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pmhmm.kernels.calls import Plan, raise_pending
from pmhmm.kernels.inference import plain
from pmhmm.kernels.nodes import at_nodes
from pmhmm.model.engine import Engine
from pmhmm.support.types import Array

_MOST_MODES = 4
_NEGLIGIBLE = 1e-5
STEP = 1e-6


class Modes(NamedTuple):
    """The first axis is the mode, heaviest first, and the second the sequence.

    `factor` times its transpose is the covariance there. A mode that is absent has a `share` of 0.
    """

    centre: Array
    factor: Array
    share: Array


@functools.cache
def normal_points(size: int, count: int, seed: int = 0) -> Array:
    """Evenly spread, with exactly the first three moments of a standard normal vector."""
    half = ndtri(qmc.Sobol(size, seed=seed).random(count // 2) + 2.0**-31)
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half])


@functools.cache
def _screen(size: int) -> tuple[Array, Array]:
    """Points that reach beyond the prior's bulk, and each one's nearest neighbours."""
    points = np.linspace(-4.5, 4.5, 46)[:, None]
    if size > 1:
        points = 1.5 * normal_points(size, max(128, 1 << (4 * size).bit_length()))
    distances = ((points[:, None] - points) ** 2).sum(axis=2)
    return points, np.argsort(distances, axis=1)[:, 1 : min(4 * size - 1, 9)]


class Offsets:
    """For an engine that leaves out the offsets' prior, at the point in its `values`."""

    def __init__(self, engine: Engine) -> None:
        self.engine, structure = engine, engine.structure
        places, offset_at, sd_at = structure.named(np.arange(len(engine.values))), [], []
        for sd, offsets, _ in structure.intercepts:
            free = np.isnan(structure.pattern[sd])
            offset_at.append(places[offsets][free])
            sd_at.append(places[sd][free])
        self.at, self.sd_at = plain(np.vstack(offset_at).T, np.int64), np.concatenate(sd_at)
        self._value, self._both = Plan(engine.forward), Plan(engine.forward + engine.backward())

    def _run(self, plan: Plan, nodes: Array, shares: Array | float) -> tuple[Array, Array, Array]:
        engine, shares = self.engine, plain(np.broadcast_to(shares, nodes.shape[:2]))
        arrays = engine.values, engine.slopes, engine.importance, engine.each
        logs, own, summed = at_nodes(plain(nodes), shares, self.at, plan.table, *arrays)
        raise_pending()
        return logs - 0.5 * (nodes**2).sum(axis=2), own - shares[..., None] * nodes, summed

    def logs(self, nodes: Array) -> Array:
        """Each sequence's log joint density at each node, less the normal's constant."""
        return self._run(self._value, nodes, 1.0)[0]

    def slopes(self, nodes: Array, shares: Array | float = 1.0) -> tuple[Array, Array]:
        """`shares` times its slopes in the offsets, and the sum of those in the point."""
        return self._run(self._both, nodes, shares)[1:]

    def log_prior(self) -> tuple[float, Array]:
        """That of the other parameters, with its slopes."""
        self.engine.importance[:], self.engine.values[self.at] = 0.0, 0.0
        return self._both(), self.engine.slopes.copy()

    def _curved(self, z: Array) -> tuple[Array, Array]:
        """The slopes, and a factor of the covariance, which is never much wider than the prior."""
        size = z.shape[2]
        around = z + STEP * np.eye(size + 1, size)[:, None, None]
        slopes = np.nan_to_num(self.slopes(around.reshape(-1, *self.at.shape))[0]).reshape(
            around.shape
        )
        bend = np.moveaxis(slopes[-1] - slopes[:-1], 0, -1) / STEP
        sizes, axes = np.linalg.eigh(np.clip(bend + bend.mT, -1e20, 1e20) / 2)
        # The symmetric root changes smoothly with the parameters, and so do the nodes.
        return slopes[-1], axes / np.sqrt(np.maximum(np.abs(sizes), 0.5))[..., None, :] @ axes.mT

    def _climb(self, z: Array) -> tuple[Array, Array, Array]:
        """By Newton's method, from each of several starts."""
        z, logs = z.copy(), self.logs(z)
        factor, busy = np.zeros((*z.shape, z.shape[2])), np.ones(logs.shape, dtype=bool)
        for _ in range(25):
            rows = np.flatnonzero(busy.any(axis=1))
            if not rows.size:
                break
            slope, factor[rows] = self._curved(z[rows])
            step = (factor[rows] @ factor[rows] @ slope[..., None])[..., 0]
            busy[rows] &= (step * slope).sum(axis=2) > 1e-8
            step /= np.maximum(np.abs(step).max(axis=2, keepdims=True), 1.0)
            waiting = busy[rows]
            for length in (1.0, 0.3, 0.1, 0.02, 0.003):
                if waiting.any():
                    trial = z[rows] + length * step
                    new = self.logs(trial)
                    better = waiting & (new > logs[rows])
                    z[rows] = np.where(better[..., None], trial, z[rows])
                    logs[rows], waiting = np.where(better, new, logs[rows]), waiting & ~better
            busy[rows] &= ~waiting
        return z, factor, logs

    def _peaks(self) -> Array:
        points, neighbours = _screen(self.at.shape[1])
        logs = self.logs(np.broadcast_to(points[:, None], (len(points), *self.at.shape)))
        peaks = np.where(logs >= logs[neighbours].max(axis=1), logs, -np.inf)
        order = np.argsort(-peaks, axis=0)[: min(np.isfinite(peaks).sum(axis=0).max(), _MOST_MODES)]
        return points[np.where(np.take_along_axis(peaks, order, 0) > -np.inf, order, order[:1])]

    @np.errstate(all="ignore")
    def modes(self, starts: Array, thorough: bool) -> Modes:
        """Those that the `starts` lead to and, if `thorough`, any that a wide screen shows."""
        z, factor, logs = self._climb(
            np.concatenate([starts, self._peaks()]) if thorough else starts
        )
        masses = logs + np.linalg.slogdet(factor)[1]
        for a in range(len(z)):
            distances = (np.linalg.solve(factor[a], (z - z[a])[..., None]) ** 2).sum(axis=(2, 3))
            higher = (logs < logs[a]) | ((logs == logs[a]) & (np.arange(len(z)) > a)[:, None])
            masses[(distances < 1.0) & higher] = -np.inf
        order = np.argsort(-masses, axis=0, kind="stable")[:_MOST_MODES]
        sequences = np.arange(len(self.at))
        share = np.exp(masses[order, sequences] - masses.max(axis=0))
        share = np.where(share > _NEGLIGIBLE, share, 0.0)
        share[0], count = 1.0, max(share.any(axis=1).sum(), 1)
        kept = np.where(share > 0, order, order[0])[:count], sequences
        return Modes(z[kept], factor[kept], share[:count] / share.sum(axis=0))
