"""The modes of a posterior, and its shape at each."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from pmhmm._compiled.kernels import em
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.bayes.specification import Specification
from pmhmm.engine.objective import CompiledHMM, CompiledObjective, Objective
from pmhmm.engine.optimisers import EM, LBFGS, Run, climb
from pmhmm.estimation import starts
from pmhmm.estimation.uncertainty import observed_information
from pmhmm.model.labellings import Labellings
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.types import Array, Groups

# The shape of a posterior, by which NUTS scales its moves.

# A direction gets an axis of its own if its variance is off by more than this factor.
_WORTH_AN_AXIS = 2.0
_MOST_AXES = 40
_MOST_DRAWS = 500
# The coordinates are standardised, so even a flat direction is not much wider than this allows.
_LEAST_INFORMATION = 0.1


def _root(matrix: Array, power: float) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(sizes, 1e-12) ** power) @ axes.T


class Metric(NamedTuple):
    """Each coordinate's `scale`, and further `stretches` along a few `axes`, which are rows."""

    scale: Array
    axes: Array
    stretches: Array

    @classmethod
    def diagonal(cls, scale: Array) -> "Metric":
        return cls(contiguous(scale), np.zeros((0, len(scale))), np.zeros(0))

    @classmethod
    def _with_axes(cls, scale: Array, variances: Array, columns: Array) -> "Metric":
        off = np.abs(np.log(variances))
        kept = np.argsort(-off)[: min((off > np.log(_WORTH_AN_AXIS)).sum(), _MOST_AXES)]
        return cls(contiguous(scale), contiguous(columns.T[kept]), np.sqrt(variances[kept]))

    @classmethod
    def of_curvature(cls, information: Array) -> "Metric":
        """Away from a maximum, only the sizes of the curvatures count."""
        scale = np.maximum(np.abs(np.diag(information)), _LEAST_INFORMATION) ** -0.5
        sizes, axes = np.linalg.eigh(information * np.outer(scale, scale))
        least = _LEAST_INFORMATION * (scale**2 @ axes**2)
        return cls._with_axes(scale, 1 / np.maximum(np.abs(sizes), least), axes)

    @np.errstate(all="ignore")
    def learnt(self, places: Array, gradients: Array) -> "Metric":
        """The geometric mean of the draws' covariance and the inverse of their gradients'.

        It is exact for a normal posterior, however few the draws. The idea is that of nutpie.
        """
        some = slice(None, None, len(places) // _MOST_DRAWS + 1)
        places, gradients = (each[some] - each[some].mean(axis=0) for each in (places, gradients))
        scale = np.sqrt(places.std(axis=0) / gradients.std(axis=0))
        if len(np.unique(places, axis=0)) < 4 or not np.all((scale > 0) & (scale < np.inf)):
            return self
        count, size = places.shape
        places = places / scale
        gradients = gradients * scale
        basis = (
            np.eye(size) if size <= 2 * count else np.linalg.qr(np.vstack([places, gradients]).T)[0]
        )
        # Imagined draws without correlations stop noise from passing for an axis.
        imagined = (2 + size / 10) * np.eye(basis.shape[1])
        wide, steep = (rows.T @ rows + imagined for rows in (places @ basis, gradients @ basis))
        root, inverse = _root(steep, 0.5), _root(steep, -0.5)
        variances, axes = np.linalg.eigh(inverse @ _root(root @ wide @ root, 0.5) @ inverse)
        return self._with_axes(scale, np.maximum(variances, 1e-12), basis @ axes)


# The modes of a posterior: where NUTS starts, and whether its draws have missed some.
#
# A spare state can sit beside any other, states can change roles, or a change can come at another
# time. Such modes are not mirror images, so no count of labellings covers them, and NUTS seldom
# crosses from one to another.

_DRAWS_CHECKED = 400
_STARTS_A_STATE = 20
_MOST_MAXIMA = 30
_CLIMB = 150
_MOST_CURVED = 1500
# A maximum further below the highest than this holds too little of the posterior to matter.
_CLOSE = 12.0
# Laplace's masses are rough, so a mode is missed only if it has a fifth of its due of the draws.
_SLACK = 5.0
_TOLERATED = 0.05


class Mode(NamedTuple):
    """`log_mass` is Laplace's, or minus infinity if the `point` is not known to be a maximum."""

    point: Array
    metric: Metric
    log_mass: float
    weights: Array


def _distance(a: Array, b: Array, labellings: Labellings) -> float:
    """The squared distance between two tables of state probabilities, in the nearest labelling."""
    apart = labellings.classes[:, None] != labellings.classes
    overlaps = (np.where(apart, -np.inf, (a.T @ b)[:, turn]) for turn in labellings.turns)
    most = max(overlap[linear_sum_assignment(overlap, maximize=True)].sum() for overlap in overlaps)
    return float((a**2).sum() + (b**2).sum() - 2 * most)


def visible_labellings(structure: Structure) -> Labellings:
    if structure.chain.has_phases and not structure.fixed:
        n_phases = np.bincount(structure.chain.state_of(structure.n_states))
        return Labellings(n_phases, structure.labellings.turns)
    return structure.labellings


def _evenly_started(structure: Structure) -> Structure:
    """With a given start averaged over the labellings, so that mirror images count as one mode."""
    if isinstance(structure.initial, str):
        return structure
    start = np.array(structure.initial)
    labellings = structure.labellings
    for members in labellings.members():
        start[members] = start[members].mean()
    return replace(structure, initial=start[np.array(labellings.turns)].mean(axis=0))


def _softened(spec: Specification, estimate: Estimate | None) -> Array:
    """Points near an estimate, but off its boundary: with new emissions, and with its own."""
    problem = spec.problem
    structure = spec.structure
    n = spec.structure.n_states
    weights = np.ones((len(problem.data), n))
    counts = np.zeros((n, n))
    if estimate is not None:
        trellis = problem.trellis(estimate)
        _, weights, gradients, _ = trellis.gradients()
        if not estimate.process:
            counts = (gradients * trellis.transition).sum(axis=0)
        weights = weights + 0.5 / len(weights)
    counts += spec.prior.concentration(n)
    guess = problem.family.guess(problem.response, weights)
    start = Estimate(counts / counts.sum(axis=1)[:, None], np.full(n, 1 / n), guess)
    start = starts.loosened(start, 1e-6)
    if estimate is None:
        return structure.point(start)[None]
    near = start._replace(params=estimate.params, effects=estimate.effects)
    near = starts.loosened(estimate) if estimate.process else near
    return np.array([structure.point(start), structure.point(near)])


def mode_above(
    density: Objective, x: Array, n_obs: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """The height and the place of the mode above `x`."""
    # A nudge parts states that are the same.
    x = x + rng.normal(size=len(x)) / np.sqrt(100 * (n_obs + 1))
    scales = np.full(len(x), 2 / (n_obs + 1))
    height = climb(density, x, scales, _CLIMB + len(x), 0.1)[0]
    return height, x


def _above(
    density: CompiledObjective, points: Array, rng: np.random.Generator
) -> tuple[float, Array]:
    """The height and the point of the mode above the highest of these."""
    x = density.coordinates.unconstrain(points)
    height, x = mode_above(
        density, x[density.at_each(x).argmax()], density.engine.problem.n_obs, rng
    )
    return height, density.coordinates.constrain(x[None])[0]


def mode_at(density: Objective, point: Array, weights: Array, n_obs: int, is_top: bool) -> Mode:
    """The `density` has its origin at the point."""
    x = density.origin
    bend = observed_information(density, x) if len(x) <= _MOST_CURVED else np.full(1, np.nan)
    if not np.isfinite(bend).all():
        scale = np.full(len(x), 2 / np.sqrt(n_obs + 4))
        return Mode(point, Metric.diagonal(scale), -np.inf, weights)
    unit = np.sqrt(np.abs(np.diag(bend)) + 1e-300)
    sizes = np.linalg.eigvalsh(bend / np.outer(unit, unit))
    log_mass = -np.inf
    if is_top and sizes[0] > 0:
        log_mass = density(x)[0] - np.log(sizes).sum() / 2 - np.log(unit).sum()
    return Mode(point, Metric.of_curvature(bend), log_mass, weights)


def distinct(
    tops: Iterable[tuple[float, Array]],
    weights_at: Callable[[Array], Array],
    labellings: Labellings,
    most: int,
) -> list[tuple[Array, Array]]:
    """The points and state probabilities of the highest `tops` that differ by more than labels."""
    ranked = sorted(tops, key=lambda top: -top[0])
    kept: list[tuple[Array, Array]] = []
    for height, point in ranked:
        if kept and (len(kept) == most or not height > ranked[0][0] - _CLOSE):
            break
        weights = weights_at(point)
        # Modes that differ by less than half a step's state are one.
        if all(_distance(weights, other, labellings) > 0.5 for _, other in kept):
            kept.append((point, weights))
    return kept


def _mode_at(spec: Specification, point: Array, weights: Array, is_top: bool) -> Mode:
    return mode_at(spec.density(point, one_turn=True), point, weights, spec.problem.n_obs, is_top)


@np.errstate(all="ignore")
def find_modes(spec: Specification, near: Sequence[Estimate], most: int = 1) -> list[Mode]:
    """The different modes above these estimates, with the largest first."""
    problem = spec.problem
    structure = spec.structure
    rng = np.random.default_rng(0)
    if not structure.n_params:
        raise ValueError("Every parameter is fixed, so there is nothing to draw. Free one.")
    softened = [_softened(spec, estimate) for estimate in near] or [_softened(spec, None)]
    if not near:  # with no data to go by, each variable starts near the unit of its scale
        coordinates = spec.coordinates(softened[0][0])
        point = coordinates.constrain(rng.normal(0, 0.3, (1, coordinates.size)))[0]
        return [_mode_at(spec, point, np.empty(0), is_top=False)]
    if structure.intercepts:  # their joint mode lies far from most of the posterior
        named = structure.named(softened[0])
        for sd, _, _ in structure.intercepts:
            named[sd][1] = named[sd].max(axis=0)
        return [_mode_at(spec, softened[0][1], np.empty(0), is_top=False)]
    tops = distinct(
        (_above(spec.density(each[0]), each, rng) for each in softened),
        lambda point: problem.weights(structure.estimate(point)),
        visible_labellings(structure),
        most,
    )
    modes = [_mode_at(spec, point, weights, is_top=True) for point, weights in tops]
    return sorted(modes, key=lambda mode: -mode.log_mass)


def with_empty_states(spec: Specification, modes: list[Mode], smaller: Estimate) -> list[Mode]:
    """With the regions where states have no steps, if they hold the most mass.

    Such a region need not have a peak. It does once every step is known to be in another state.
    """
    data, n = spec.problem.data, spec.structure.n_states
    start = starts.duplicated(smaller, 0)
    possible = np.ones(n, dtype=bool)
    for state in [n - 1, *np.argsort(spec.problem.weights(smaller).sum(axis=0))[:-1]]:
        possible[state] = False
        known = data.changed(known_states=np.tile(possible, (len(data), 1)))
        (mode,) = find_modes(replace(spec, problem=spec.problem.on(known)), [start])
        if mode.log_mass > modes[0].log_mass > -np.inf:
            modes = [mode, *modes]
        elif -np.inf < mode.log_mass < modes[0].log_mass - 2 * _CLOSE:  # the data need that state
            break
    return modes


@np.errstate(all="ignore")
def in_other_roles(spec: Specification, near: list[Estimate]) -> list[Estimate]:
    """The highest maxima of the likelihood, from these estimates and from far away."""
    problem = replace(spec.problem, prior=None)
    structure = _evenly_started(spec.structure)
    n, rng = structure.n_states, np.random.default_rng(0)
    optimiser = (EM if structure.has_m_step else LBFGS)(CompiledHMM(problem, structure))
    fresh = starts.segment_starts if structure.reducible else starts.random_starts
    points = [starts.loosened(estimate, 1e-3) for estimate in near]
    points += starts.relabelled(points[0])
    points += fresh(problem.without_shifts({}), n, _STARTS_A_STATE * n, rng)
    runs = [optimiser.advance(Run(structure.point(point)), 100, 1e-3) for point in points]
    sound = [run for run in runs if run.status in (em.RUNNING, em.CONVERGED)]
    sound.sort(key=lambda run: -run.objective)
    # Two maxima may be equally high, so a random projection of their states tells them apart.
    direction = rng.normal(size=len(problem.data)) / np.sqrt(len(problem.data))
    maxima: dict[tuple[float, ...], Estimate] = {}
    for run in sound:
        if run.objective < sound[0].objective - _CLOSE or len(maxima) == _MOST_MAXIMA:
            break
        estimate = structure.estimate(run.point)
        marks = (direction @ problem.weights(estimate)).round(1)
        marks = np.sort(marks) if structure.labellings.complete else marks
        maxima.setdefault((round(run.objective, 1), *marks), estimate)
    return list(maxima.values())


def spaced(count: int, most: int = _DRAWS_CHECKED) -> slice:
    """About `most` of so many draws."""
    return slice(None, None, max(count // most, 1))


def missed_share(
    modes: list[Mode], drawn: Iterable[Array], labellings: Labellings, enough: float = 1.0
) -> float:
    """The posterior's share in `modes` that have far too few of the draws, or 0 if it is slight.

    `drawn` has each draw's state probabilities. A mode with `enough` of the draws is not missed.
    """
    different: list[Mode] = []
    for mode in modes:
        if all(_distance(mode.weights, other.weights, labellings) > 0.5 for other in different):
            different.append(mode)
    log_masses = np.array([mode.log_mass for mode in different])
    if len(different) < 2 or not np.isfinite(log_masses).any():
        return 0.0
    nearest = [
        np.argmin([_distance(weights, mode.weights, labellings) for mode in different])
        for weights in drawn
    ]
    due = softmax(log_masses)
    shares = np.bincount(nearest, minlength=len(different)) / len(nearest)
    missed = float(due[shares < np.minimum(due / _SLACK, enough)].sum())
    return missed if missed > _TOLERATED else 0.0


def on_missed(share: float) -> str | None:
    doubt = (
        f"These draws miss about {share:.0%} of the posterior, which lies in another mode. Start "
        "the chains in the highest one, as pmhmm.fit(model=model, estimate='map').point gives it, "
        "or let pmhmm.select_order sample all the modes."
    )
    return doubt if share else None


@np.errstate(all="ignore")
def missed_modes(
    spec: Specification, groups: Groups, modes: list[Mode] | None = None
) -> str | None:
    """A doubt, if a search finds modes that hold a real share and have far too few draws.

    If the chains were started in known `modes`, the evidence weighs those itself, and any share
    of the draws will do.
    """
    structure = spec.structure
    by_chain = groups["posterior"].transpose("chain", "draw", ...)
    searchable = spec.problem.n_obs and not structure.intercepts
    if not searchable or not set(structure.layout) <= set(by_chain):
        return None
    if modes is not None and structure.labellings.complete:
        return None
    spec = replace(spec, structure=_evenly_started(structure))
    points = spec.points({n: np.concatenate(by_chain[n].values) for n in structure.layout})
    drawn = list(map(spec.structure.estimate, points[spaced(len(points))]))
    enough = 1.0 if modes is None else _TOLERATED
    if modes is None:
        some = drawn[spaced(len(drawn), 8)]
        modes = find_modes(spec, in_other_roles(spec, some) or some, _MOST_MAXIMA)
        modes += find_modes(spec, some, _MOST_MAXIMA)  # however low they are
    weights = map(spec.problem.weights, drawn)
    return on_missed(missed_share(modes, weights, visible_labellings(spec.structure), enough))
