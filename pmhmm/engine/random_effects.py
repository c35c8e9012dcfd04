"""Random intercepts, and the likelihood with them integrated out."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp, ndtri
from scipy.stats import qmc

from pmhmm._compiled.kernels.calls import Plan
from pmhmm._compiled.kernels.compiling import raise_pending
from pmhmm._compiled.kernels.predictors import at_nodes
from pmhmm._compiled.kernels.trellis import Trellis, contiguous
from pmhmm.engine.coordinates import Coordinates
from pmhmm.engine.objective import CompiledHMM
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.layout import flattened
from pmhmm.support.types import Array

# Each sequence's likelihood as a function of its standard normal offsets, and its modes.
#
# The sequences are independent, so one pass over the data tries a point for each of them. Sequences
# that share their intercepts, as the trips of one animal may, count as one here.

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

    def __init__(self, engine: CompiledHMM) -> None:
        self.engine, structure = engine, engine.structure
        places = structure.named(np.arange(len(engine.values)))
        offset_at = []
        sd_at = []
        for sd, offsets, _ in structure.intercepts:
            present = structure.pattern[sd] != 0
            offset_at.append(places[offsets][present])
            sd_at.append(places[sd][present])
        self.at = contiguous(np.vstack(offset_at).T, np.int64)
        self.sd_at = np.concatenate(sd_at)
        self._value = Plan(engine.forward)
        self._both = Plan(engine.forward + engine.backward())

    def _run(self, plan: Plan, nodes: Array, shares: Array | float) -> tuple[Array, Array, Array]:
        engine = self.engine
        shares = contiguous(np.broadcast_to(shares, nodes.shape[:2]))
        arrays = engine.values, engine.d_values, engine.importance, engine.each
        places = self.at, engine.problem.groups.of_sequence
        logs, d_nodes, summed = at_nodes(contiguous(nodes), shares, *places, plan.table, *arrays)
        raise_pending()
        return logs - 0.5 * (nodes**2).sum(axis=2), d_nodes - shares[..., None] * nodes, summed

    def logs(self, nodes: Array) -> Array:
        """Each sequence's log joint density at each node, less the normal's constant."""
        return self._run(self._value, nodes, 1.0)[0]

    def slopes(self, nodes: Array, shares: Array | float = 1.0) -> tuple[Array, Array]:
        """`shares` times its gradients in the offsets, and the sum of those in the point."""
        return self._run(self._both, nodes, shares)[1:]

    def log_prior(self) -> tuple[float, Array]:
        """That of the other parameters, with its gradients."""
        self.engine.importance[:], self.engine.values[self.at] = 0.0, 0.0
        return self._both(), self.engine.d_values.copy()

    def _curved(self, z: Array) -> tuple[Array, Array]:
        """The gradients, and a factor of the covariance, never much wider than the prior."""
        size = z.shape[2]
        around = z + STEP * np.eye(size + 1, size)[:, None, None]
        d_values = np.nan_to_num(self.slopes(around.reshape(-1, *self.at.shape))[0]).reshape(
            around.shape
        )
        bend = np.moveaxis(d_values[-1] - d_values[:-1], 0, -1) / STEP
        sizes, axes = np.linalg.eigh(np.clip(bend + bend.mT, -1e20, 1e20) / 2)
        # The symmetric root changes smoothly with the parameters, and so do the nodes.
        return d_values[-1], axes / np.sqrt(np.maximum(np.abs(sizes), 0.5))[..., None, :] @ axes.mT

    def _climb(self, z: Array) -> tuple[Array, Array, Array]:
        """By Newton's method, from each of several starts."""
        z, logs = z.copy(), self.logs(z)
        factor = np.zeros((*z.shape, z.shape[2]))
        busy = np.ones(logs.shape, dtype=bool)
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
                    logs[rows] = np.where(better, new, logs[rows])
                    waiting = waiting & ~better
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


# The likelihood with the random intercepts integrated out, by adaptive quadrature.
#
# Each sequence gets a normal component at each of its modes, and one for the prior, which covers a
# state that the sequence may never visit. The nodes of all are weighted against their mixture.

# The rule is refined until the value moves by less than this, or would cost more table cells.
_SETTLED, _MOST_CELLS, _FINEST = 2e-3, 4e8, 4


@functools.cache
def _rule(size: int, level: int) -> tuple[Array, Array]:
    """Nodes for a standard normal vector and their log weights, about 4 times more at each level.

    In few dimensions they are an even grid. It is as exact as Gauss-Hermite on a smooth integrand,
    and spends fewer nodes far out, so it sees more of a ragged one.
    """
    if size > 2:
        count = max(64, 1 << (4 * size).bit_length()) * 4**level
        return normal_points(size, count), np.full(count, -np.log(count))
    spacing = (0.4 * size + 0.3) / 2 ** (level * 2 / size)
    radius = 4.7 + 0.5 * level
    axis = spacing * np.arange(-(radius // spacing), radius // spacing + 1)
    points = np.array(list(itertools.product(axis, repeat=size)))
    points = points[(points**2).sum(axis=1) <= radius**2]
    return points, log_softmax(-0.5 * (points**2).sum(axis=1))


class Nodes(NamedTuple):
    """Offsets (M, sequences, d), their log weights, and the log joint densities there."""

    z: Array
    log_weights: Array
    logs: Array

    @property
    def each(self) -> Array:
        """The log-likelihood of each sequence."""
        return logsumexp(self.log_weights + self.logs, axis=0)

    @property
    def shares(self) -> Array:
        """The posterior probability of each node."""
        return np.exp(self.log_weights + self.logs - self.each)

    def moments(self) -> tuple[Array, Array]:
        mean = np.einsum("ms,msd->sd", self.shares, self.z)
        return mean, np.einsum("ms,msd->sd", self.shares, (self.z - mean) ** 2)

    def heaviest(self, lost: float) -> "Nodes":
        """Without those that together hold less than this of any sequence's posterior."""
        order = np.argsort(-self.shares, axis=0, kind="stable")
        held = np.take_along_axis(self.shares, order, axis=0).cumsum(axis=0)
        kept = order[: 1 + (held < 1 - lost).sum(axis=0).max()], np.arange(order.shape[1])
        return Nodes(*(array[kept] for array in self))


@np.errstate(all="ignore")
def nodes_around(offsets: Offsets, modes: Modes, level: int, fit_shares: bool = True) -> Nodes:
    n_sequences, size = offsets.at.shape
    points, log_weights = _rule(size, level)
    # A little wider than the curvature says, where few points must cover heavier tails.
    factor = modes.factor * (1 + (size > 2) * 0.5 / size)
    centre = np.concatenate([modes.centre, np.zeros((1, n_sequences, size))])
    factor = np.concatenate([factor, np.broadcast_to(np.eye(size), factor[:1].shape)])
    z = (centre[:, None] + np.einsum("csij,mj->cmsi", factor, points)).reshape(
        -1, n_sequences, size
    )
    logs = offsets.logs(z)
    log_sizes = np.linalg.slogdet(factor)[1]
    densities = np.array(
        [
            -0.5 * (np.einsum("sij,msj->msi", inverse, z - mean) ** 2).sum(axis=2) - log_size
            for mean, inverse, log_size in zip(
                centre, np.linalg.inv(factor), log_sizes, strict=True
            )
        ]
    )
    # The components' shares move no node, so they can be fitted to the integrand for nothing.
    log_shares = np.log(np.vstack([modes.share, np.full(n_sequences, 0.01 if fit_shares else 1.0)]))
    for _ in range(4 if fit_shares else 1):
        parts = log_shares[:, None] + densities
        mixture = logsumexp(parts, axis=0)
        log_node_weights = (log_shares[:, None] + log_weights[:, None]).reshape(
            logs.shape
        ) - mixture
        log_shares = logsumexp(parts - mixture + log_node_weights + logs, axis=1)
        log_shares = np.nan_to_num(log_shares - log_shares.max(axis=0), neginf=-np.inf)
    return Nodes(z, log_node_weights, logs)


class Integral:
    """A model's integral over the offsets, at one point."""

    def __init__(self, problem: Problem, structure: Structure, estimate: Estimate) -> None:
        engine = CompiledHMM(problem, structure, integrated=True)
        self.structure = structure
        self.point = flattened(structure.layout, structure.values(estimate))
        engine.values[:] = self.point
        self.offsets = Offsets(engine)
        # The estimate's own offsets may belong to other data, and so play no part.
        self.modes = self.offsets.modes(np.zeros((1, *self.offsets.at.shape)), thorough=True)
        self._estimate = estimate

    @functools.cached_property
    def _refined(self) -> tuple[Nodes, float]:
        nodes = nodes_around(self.offsets, self.modes, 0)
        errors = [np.inf]
        cells = self.offsets.engine.workspace.table.size + 10 * self.modes.centre.size
        for level in range(1, _FINEST + 1):
            before = nodes.each
            nodes = nodes_around(self.offsets, self.modes, level)
            errors.append(float(np.linalg.norm(nodes.each - before)))
            # Two coarse rules can agree by chance, but hardly to many digits or twice running.
            settled = errors[-1] < 0.1 * _SETTLED or (
                errors[-1] < _SETTLED and errors[-2] < 20 * _SETTLED
            )
            if settled or 4 * len(nodes.z) * cells > _MOST_CELLS:
                break
        return nodes, errors[-1]

    @property
    def nodes(self) -> Nodes:
        return self._refined[0]

    @property
    def loglik(self) -> float:
        return float(self.nodes.each.sum())

    @property
    def error(self) -> float:
        """How far the next coarser rule is from it."""
        return self._refined[1]

    def placed(self, z: Array) -> Array:
        """The point with these offsets."""
        point = self.point.copy()
        point[self.offsets.at] = z
        return point

    def at(self, z: Array) -> Estimate:
        return self._estimate._replace(effects=self.structure.estimate(self.placed(z)).effects)

    @property
    def likeliest(self) -> Estimate:
        return self.at(self.modes.centre[0])

    def smoothed(self) -> Array:
        """The state probabilities, averaged over the offsets."""
        nodes = self.nodes.heaviest(1e-7)
        problem = self.offsets.engine.problem
        weights = np.zeros(self.offsets.engine.workspace.weights.shape)
        for z, shares in zip(nodes.z, nodes.shares, strict=True):
            self.offsets.slopes(z[None], shares[None])
            weights += self.offsets.engine.workspace.weights
        hidden = weights[:, : self.offsets.engine.n_hidden]
        return hidden.reshape(len(problem.data), -1, self.structure.n_states).sum(axis=1)

    def sequential(self) -> Iterator[tuple[Estimate, Trellis, Array]]:
        """Nodes, each with its log weight at every step given the earlier ones, up to a constant.

        They cover the modes after 1, 2, 4, ... steps, and so the offsets at every step.
        """
        problem, modes = self.offsets.engine.problem, [self.modes]
        data, group = problem.data, problem.group_of_step
        order = np.argsort(
            np.arange(len(data)) if data.times is None else data.times, kind="stable"
        )

        def before(terms: Array) -> Array:
            """Their sum over the earlier steps of the same group."""
            sums = np.empty(len(terms))
            sums[order] = pd.Series(terms[order]).groupby(group[order]).cumsum() - terms[order]
            return sums

        position = before(np.ones(len(data)))
        for count in 2 ** np.arange(np.log2(position.max() + 1)):
            early = problem.on(data.hiding(position >= count))
            modes.append(Integral(early, self.structure, self._estimate).modes)
        each = Modes(*map(np.concatenate, zip(*modes, strict=True)))
        nodes = nodes_around(self.offsets, each, 1, fit_shares=False)
        for z, log_weights in zip(nodes.z, nodes.log_weights, strict=True):
            trellis = problem.trellis(estimate := self.at(z))
            prior = (log_weights - 0.5 * (z**2).sum(axis=1))[group]
            yield estimate, trellis, prior + before(trellis.one_step_terms())

    def filtered(self) -> Array:
        """The state probabilities, averaged over the offsets given the steps so far."""
        total = np.full((len(self.offsets.engine.problem.data), self.structure.n_states), -np.inf)
        for _, trellis, log_weights in self.sequential():
            with np.errstate(divide="ignore"):
                states = np.log(trellis.by_state(np.exp(trellis.log_filtered())))
            total = np.logaddexp(total, (log_weights + trellis.one_step_terms())[:, None] + states)
        return np.exp(log_softmax(total, axis=1))

    def draws(self, count: int, rng: np.random.Generator) -> list[Estimate]:
        """Of each sequence's offsets given the data, by systematic resampling."""
        uniforms = (np.arange(count) + rng.random()) / count
        chosen = []
        for shares in self.nodes.shares.T:
            chosen.append(rng.permutation(np.searchsorted(shares[:-1].cumsum(), uniforms)))
        sequences = np.arange(len(chosen))
        return [self.at(self.nodes.z[nodes, sequences]) for nodes in np.transpose(chosen)]


class IntegratedDensity:
    """The objective and its gradient, near where it was last adapted.

    The nodes follow their sequence's mode and width as x moves, so that they serve over many
    standard errors, and the gradient is exactly that of the value.
    """

    def __init__(self, engine: CompiledHMM, coordinates: Coordinates) -> None:
        self.engine = engine
        self.coordinates = coordinates
        self.offsets = Offsets(engine)
        self._x, self._gradient = np.zeros(coordinates.size), np.zeros(coordinates.size)
        calls = coordinates.calls(self._x, engine.values, engine.d_values, self._gradient, False)
        self._forward, self._backward = map(Plan, calls)

    def _load(self, x: Array) -> Array:
        """Return the logarithms of the sds."""
        self._x[:] = x
        self._forward()
        return np.log(self.engine.values[self.offsets.sd_at])

    def adapt(self, x: Array, starts: Array, thorough: bool, level: int = 0) -> float:
        """Place the nodes for x, and return the value there."""
        offsets = self.offsets
        self.origin = x.copy()
        self._log_sd = self._load(x)
        self.modes = modes = offsets.modes(starts, thorough)
        self.nodes = nodes_around(offsets, modes, level).heaviest(
            1e-3 / len(offsets.at) / 10**level
        )
        self._covariance = modes.factor[0] @ modes.factor[0]
        # How much of an offset the data determine, and so how much of a change of sd it undoes.
        self.reliability = np.clip(1 - np.einsum("sii->si", self._covariance), 0, 1)
        vars(self).pop("_drift", None)
        return float(self.nodes.each.sum()) + offsets.log_prior()[0]

    @functools.cached_property
    def _drift(self) -> Array:
        """The derivative of each sequence's mode in each coordinate, beyond its stretch."""
        mode = self.modes.centre[:1]
        self._load(self.origin)
        here = self.offsets.slopes(mode)[0]
        changes = []
        for move in STEP * np.eye(len(self.origin)):
            stretch = self._load(self.origin + move) - self._log_sd
            pull = (self.offsets.slopes(mode)[0] - here)[0]
            newton = (self._covariance @ pull[..., None])[..., 0]
            changes.append(newton + self.reliability * stretch * mode[0])
        return np.reshape(changes, (len(self.origin), *self.offsets.at.shape)) / STEP

    def moved(self, z: Array, x: Array) -> tuple[Array, Array]:
        """Offsets carried from the origin to x, and their log stretch."""
        shifted = z + np.tensordot(x - self.origin, self._drift, 1)
        stretch = self.reliability * (self._log_sd - self._load(x))
        return np.exp(stretch) * shifted, stretch

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        offsets = self.offsets
        z, stretch = self.moved(self.nodes.z, x)
        nodes = Nodes(z, self.nodes.log_weights + stretch.sum(axis=1), offsets.logs(z))
        d_nodes, d_values = offsets.slopes(z, nodes.shares)
        log_prior, prior_slopes = offsets.log_prior()
        d_values -= (len(z) - 1) * prior_slopes
        d_values[offsets.sd_at] -= (self.reliability * (1 + (d_nodes * z).sum(axis=0))).sum(axis=0)
        self.engine.d_values[:] = d_values
        self._gradient[:] = np.tensordot(self._drift, np.exp(stretch) * d_nodes.sum(axis=0), 2)
        self._backward()
        value = float(nodes.each.sum()) + log_prior
        if not np.isfinite(value + self._gradient.sum()):
            return -np.inf, np.zeros(len(x))
        return value, self._gradient.copy()
