"""Sampling one order's posterior by NUTS."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from pmhmm._compiled.kernels import nuts
from pmhmm._compiled.kernels import nuts as kernel
from pmhmm.bayes.draws import BuiltInDraws, ModelDraws
from pmhmm.bayes.evidence import estimate_evidence
from pmhmm.bayes.modes import (
    Metric,
    Mode,
    find_modes,
    in_other_roles,
    missed_share,
    spaced,
    visible_labellings,
    with_empty_states,
)
from pmhmm.bayes.prior_mass import Mass, prior_mass
from pmhmm.bayes.relabel import relabelled_groups
from pmhmm.bayes.specification import RECORD, Specification
from pmhmm.engine.coordinates import means_and_covariances
from pmhmm.engine.nuts import ChainDraws, draw
from pmhmm.engine.objective import Objective
from pmhmm.estimation import starts
from pmhmm.estimation.nested import is_by_size
from pmhmm.estimation.starts import Initialisers
from pmhmm.model.labellings import Labellings
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.compat import inference_data
from pmhmm.support.errors import MAX_CELLS, MAX_DRAWS, MAX_EVIDENCE_STATES, MAX_WORKERS, check_count
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Array, Coords, Groups, InferenceData, Params

# One chain of NUTS, which can stop, travel to another process, and go on.

# Tuning ends with this share, and at least this many draws, for the step size alone.
_LAST_SHARE, _LAST_DRAWS = 0.15, 20
# Fewer draws than this know less of the posterior's shape than the curvature at a maximum does.
_BEATS_CURVATURE = 100


class Sampler:
    """It starts near a mode. Its methods take the density around that mode's point, `template`."""

    def __init__(self, mode: Mode, density: Objective, rng: np.random.Generator) -> None:
        self.template, self.metric, self.rng = mode.point, mode.metric, rng
        self._at_maximum = np.isfinite(mode.log_mass)
        centre = density.origin
        tries = (centre + s * self.metric.scale * rng.normal(size=len(centre)) for s in (0.5, 0.01))
        try:
            self.at = next(x for x in tries if np.isfinite(density(x)[0]))
        except StopIteration:
            raise ValueError(
                "NUTS could not run: the posterior density is not finite where it would start. "
                "Check the prior against the scale of the data."
            ) from None
        self.step_size = np.zeros(nuts.COUNT + 1)
        self.step_size[nuts.AVERAGE] = np.log(0.5)
        self.draws = ChainDraws.blank(0, len(centre))
        self.spent = 0  # gradients

    def _walk(self, density: Objective, count: int, target: float) -> ChainDraws:
        new = draw(density, self.at, self.metric, self.step_size, count, target, self.rng)
        self.spent += int(new.stats[:, nuts.N_STEPS].sum())
        return new

    def _adapt(self, density: Objective, count: int, target: float, metric: Metric) -> ChainDraws:
        self.metric, step = metric, self.step_size[nuts.AVERAGE]
        self.step_size[[nuts.NOW, nuts.ANCHOR, nuts.SHORTFALL, nuts.COUNT]] = step, step, 0, 0
        return self._walk(density, count, float(target))

    def tune(self, density: Objective, count: int, target: float) -> None:
        """Learn the metric in windows that double, and the step size that accepts `target`."""
        ends = [max(count - max(int(_LAST_SHARE * count), _LAST_DRAWS), 0)]
        shortest = _BEATS_CURVATURE if self._at_maximum else 10
        while ends[0] >= 2 * shortest:
            ends.insert(0, ends[0] // 2)
        metric, done = self.metric, 0
        if ends[0] >= shortest:
            for end in ends:
                window = self._adapt(density, end - done, target, metric)
                metric = metric.learnt(window.places, window.gradients)
                done = end
        self._adapt(density, count - done, target, metric)

    def retune(self, density: Objective, target: float) -> None:
        """With what the draws so far have shown of the posterior's shape."""
        metric = self.metric.learnt(self.draws.places, self.draws.gradients)
        self._adapt(density, 2 * _LAST_DRAWS, target, metric)

    def forget(self) -> None:
        self.draws = ChainDraws.blank(0, len(self.at))

    def reach(self, density: Objective, count: int) -> None:
        """Draw until there are this many."""
        self.draws = self.draws.then(self._walk(density, count - len(self.draws.places), 0.0))


# The sampler's settings, and its chains as the groups that ArviZ reads.

_MISPLACED = 0.04  # twice the share of the draws that may lie in the wrong mode
_STATS = {
    "diverging": (kernel.DIVERGING, bool),
    "lp": (kernel.LP, float),
    "energy": (kernel.ENERGY, float),
    "tree_depth": (kernel.DEPTH, int),
    "n_steps": (kernel.N_STEPS, int),
    "step_size": (kernel.STEP_SIZE, float),
    "acceptance_rate": (kernel.ACCEPTANCE, float),
}


@dataclass(frozen=True)
class NutsOptions:
    """The sampler's settings."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    target_accept: float = 0.85

    def __post_init__(self) -> None:
        for name, most in ("draws", MAX_DRAWS), ("tune", MAX_DRAWS), ("chains", MAX_WORKERS):
            check_count(getattr(self, name), name, most=most)
        check_count(self.size, "chains times (draws + tune)", most=MAX_DRAWS)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")

    @property
    def size(self) -> int:
        return int(self.chains) * (int(self.draws) + int(self.tune))


def check_room(nuts: NutsOptions, n_params: int) -> None:
    check_count(nuts.size * n_params, "Draws times parameters", 0, MAX_CELLS)


def points_of(spec: Specification, sampler: Sampler) -> Array:
    return spec.coordinates(sampler.template, one_turn=True).constrain(sampler.draws.places)


def resampled(
    weights: Array | None, n_samplers: int, shape: tuple[int, int], rng: np.random.Generator
) -> Array | None:
    """Chains of this `shape` that need no weights, as places among the samplers' draws end to end.

    Each mixes all the samplers, and keeps their order in time. None if no weights are needed.
    """
    size = shape[0] * shape[1]
    if weights is None or (len(weights) == size and np.abs(weights - 1 / size).sum() < _MISPLACED):
        return None
    chosen = np.searchsorted(weights[:-1].cumsum(), (np.arange(size) + rng.random()) / size)
    sampler = chosen // (len(weights) // n_samplers)
    rank = np.arange(size) - np.searchsorted(sampler, sampler)
    progress = (rank + rng.random(size)) / np.bincount(sampler)[sampler]
    return chosen[np.argsort(progress)].reshape(shape)


def drawn_groups(
    samplers: list[Sampler],
    draws: Params,
    dims: Mapping[str, tuple[str, ...]],
    coords: Coords,
    chosen: Array | None = None,
) -> Groups:
    """The `draws` of all chains end to end, and the sampler's statistics, as ArviZ's groups.

    `chosen` is a result of `resampled`.
    """
    import xarray as xr

    stats = np.concatenate([sampler.draws.stats for sampler in samplers])
    chosen = np.arange(len(stats)).reshape(len(samplers), -1) if chosen is None else chosen
    index = dict(zip(("chain", "draw"), map(np.arange, chosen.shape), strict=True))
    variables = {name: ((*index, *dims[name]), values[chosen]) for name, values in draws.items()}
    columns: dict[str, Any] = {
        n: (tuple(index), stats[chosen, i].astype(kind)) for n, (i, kind) in _STATS.items()
    }
    return {
        "posterior": xr.Dataset(variables, index | coords),
        "sample_stats": xr.Dataset(columns, index),
    }


def bare_groups(
    spec: Specification, samplers: list[Sampler], chosen: Array | None = None
) -> Groups:
    """The free variables and the sampler's statistics, as they were drawn."""
    draws = spec.variables(np.concatenate([points_of(spec, sampler) for sampler in samplers]))
    return drawn_groups(samplers, draws, spec.dims(), spec.coords(), chosen)


def assembled(spec: Specification, samplers: list[Sampler], chosen: Array | None) -> InferenceData:
    """Relabelled, and with all that follows from the free variables."""
    groups = bare_groups(spec, samplers, chosen)
    structure = spec.structure
    dims = spec.dims()
    source = BuiltInDraws(groups, spec)
    points = spec.points(source.draws)
    lp = groups["sample_stats"]["lp"].values
    if source.periodic().any():  # the squeeze is no part of the model
        lp[...] = source.by_chain(source.log_likelihood(source.to_x(source.draws)))
    lp -= spec.prior_mass.log_mass
    derived = spec.coefficients(points)
    if "transition" not in source.draws:
        derived["transition"] = np.array([structure.estimate(p).transition for p in points])
    variables = {n: (("chain", "draw", *dims[n]), source.by_chain(v)) for n, v in derived.items()}
    posterior = groups["posterior"].assign(variables).assign_attrs({RECORD: spec.record()})
    groups |= {"posterior": posterior[list(dims)].assign_coords(posterior.coords)}
    groups |= spec.data_groups()
    return inference_data(relabelled_groups(source))


# One order's posterior, as the order methods sample it.

STARTS_A_STATE = 3
MOST_CHAINS = 8
# A mode gets a chain if Laplace's approximation gives it this share of the posterior.
WORTH_A_CHAIN = 0.01


class Posterior(ABC):
    @property
    @abstractmethod
    def n_params(self) -> int: ...

    @property
    @abstractmethod
    def labellings(self) -> Labellings:
        """Those whose modes count as one."""

    def weigh(self, wanted_se: float) -> float:
        """Estimate any constant of the prior that has no formula, and return its error."""
        return 0.0

    @abstractmethod
    def modes(self, rng: np.random.Generator, most: int, thorough: bool = False) -> list[Mode]:
        """With the largest first."""

    @abstractmethod
    def density(self, point: Array) -> Objective:
        """In coordinates whose origin is at a mode's point."""

    @abstractmethod
    def state_probabilities(self, sampler: Sampler) -> Iterator[Array]:
        """At some of its draws."""

    @abstractmethod
    def source(self, samplers: list[Sampler]) -> ModelDraws: ...

    @abstractmethod
    def assembled(self, samplers: list[Sampler], chosen: Array | None) -> InferenceData:
        """The draws as users get them. `chosen` is a result of `resampled`."""

    def sampled(self, nuts: NutsOptions, root: int, workers: Workers) -> InferenceData:
        """From the largest mode. Others that those chains miss get chains too, and their due."""
        check_room(nuts, self.n_params)
        rng = generator(root, "nuts", n_states := len(self.labellings.classes))
        modes = self.modes(rng, 2 * MOST_CHAINS, thorough=True)
        jobs = [_Job(modes[0], nuts, chain_rng) for chain_rng in rng.spawn(nuts.chains)]
        samplers = workers.map(_run_chain, self, jobs)
        drawn = (
            probabilities
            for sampler in samplers
            for probabilities in self.state_probabilities(sampler)
        )
        if n_states > MAX_EVIDENCE_STATES or not missed_share(modes, drawn, self.labellings):
            return self.assembled(samplers, None)
        due = softmax([mode.log_mass for mode in modes])
        others = np.flatnonzero(due >= WORTH_A_CHAIN)[1 : 1 + MOST_CHAINS]
        jobs = [_Job(modes[i], nuts, *rng.spawn(1)) for i in others]
        samplers += workers.map(_run_chain, self, jobs)
        weights = estimate_evidence(self.source(samplers), rng, modes).weights
        if weights is None:  # too few draws for a bridge
            weights = np.append([due[0] / nuts.chains] * nuts.chains, due[others]).repeat(
                nuts.draws
            )
        shape = nuts.chains, nuts.draws
        return self.assembled(
            samplers, resampled(weights / weights.sum(), len(samplers), shape, rng)
        )


class _Job(NamedTuple):
    mode: Mode
    nuts: NutsOptions
    rng: np.random.Generator


def _run_chain(target: Posterior, job: _Job) -> Sampler:
    density = target.density(job.mode.point)
    sampler = Sampler(job.mode, density, job.rng)
    sampler.tune(density, job.nuts.tune, job.nuts.target_accept)
    sampler.reach(density, job.nuts.draws)
    return sampler


@dataclass(eq=False)
class BuiltInPosterior(Posterior):
    """`estimate` is the order's maximum, given any data, and `smaller` that of the order below."""

    problem: Problem
    structure: Structure
    estimate: Estimate | None
    smaller: Estimate | None
    mass: Mass | None = None

    @property
    def spec(self) -> Specification:
        spec = Specification(self.problem, self.structure)
        if self.mass is not None:
            vars(spec)["prior_mass"] = self.mass
        return spec

    @property
    def n_params(self) -> int:
        return self.structure.n_params

    @property
    def labellings(self) -> Labellings:
        return visible_labellings(self.structure)

    def weigh(self, wanted_se: float) -> float:
        self.mass = prior_mass(self.problem, self.structure, wanted_se)
        return self.mass.se

    def modes(self, rng: np.random.Generator, most: int, thorough: bool = False) -> list[Mode]:
        spec, structure = self.spec, self.structure
        near = [] if self.estimate is None else [self.estimate]
        if near and not structure.intercepts:
            if self.smaller is not None:
                initialisers = Initialisers(self.problem, structure, rng)
                count = STARTS_A_STATE * structure.n_states
                near += initialisers.fresh(self.smaller, count, starts.WAYS)
            if thorough or not structure.labellings.complete:
                near += in_other_roles(spec, near[:1])
        modes = find_modes(spec, near, most)
        # A state of single values is so small that chains empty it, and fill it again, unaided.
        if near and self.smaller and structure.chain.is_free and means_and_covariances(structure):
            modes = with_empty_states(spec, modes, self.smaller)
        if thorough and structure.numbered_by_size and not structure.exchangeable:
            # A formula for one state is for the state of that rank, as in a fit.
            ranked = (
                m for m in modes if is_by_size(self.problem, structure, structure.estimate(m.point))
            )
            return list(ranked) or find_modes(spec, near[:1], most)
        return modes

    def density(self, point: Array) -> Objective:
        return self.spec.density(point, one_turn=True)

    def state_probabilities(self, sampler: Sampler) -> Iterator[Array]:
        points = points_of(self.spec, sampler)
        for point in points[spaced(len(points), 100)]:
            yield self.problem.weights(self.structure.estimate(point))

    def source(self, samplers: list[Sampler]) -> ModelDraws:
        return BuiltInDraws(bare_groups(spec := self.spec, samplers), spec)

    def assembled(self, samplers: list[Sampler], chosen: Array | None) -> InferenceData:
        return assembled(self.spec, samplers, chosen)
