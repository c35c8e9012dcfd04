"""Standard errors and intervals, from the observed information."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pmhmm.engine.coordinates import Coordinates
from pmhmm.engine.objective import CompiledHMM, CompiledObjective
from pmhmm.engine.random_effects import IntegratedDensity
from pmhmm.estimation.fitted_model import by_name, delta_method
from pmhmm.estimation.multistart import SearchOptions, maximise_from
from pmhmm.estimation.starts import loosened
from pmhmm.inference.base import NormalApproximation
from pmhmm.inference.built_in import BuiltInModel
from pmhmm.inference.frozen import Definition, ParameterDraws, frozen, reading
from pmhmm.model.problem import Problem
from pmhmm.model.regression import BY_SEQUENCE, Regression
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.layout import Quantity, flattened
from pmhmm.support.display import listing
from pmhmm.support.errors import InputError, check_count
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Array, Params

# A probability or rate that accounts for fewer expected events than this is on the boundary.
_NO_EVENTS = 0.01
_SINGULAR_BELOW = 1e-6
# A direction that the data leave open gets this sd, in log odds or in units of the data's spread.
_WIDEST = 1.5
_STEPS_DRAWN = 100_000
# Metropolis moves keep a normal distribution this much wider than the approximation.
_MOVES, _SPREAD = 20, 1.2

Limits = dict[str, tuple[Array, Array]]


class Curvature(NamedTuple):
    """The matrices are in the coordinates around `centre`, with some cells `pinned`.

    The covariance also holds the `flat` directions fixed.
    """

    centre: Array
    pinned: Params
    information: Array | None
    covariance: Array | None
    flat: Array


def quantities(structure: Structure, estimate: Estimate) -> Params:
    """Everything that gets a standard error."""
    start = {"initial": estimate.initial} if structure.initial_is("free") else {}
    derived = {
        "stationary": estimate.stationary,
        "sojourn_times": estimate.sojourn_times,
    }
    estimated = (
        estimate.params | (estimate.chain or {}) | {"transition": estimate.transition} | start
    )
    p = estimated | (estimate.effects.values if estimate.effects else {})
    derived |= {
        r.coefficient_name: r.coefficients(p, structure.n_states) for r in structure.regressions
    }
    return (
        estimated | derived | {intercept.sd: p[intercept.sd] for intercept in structure.intercepts}
    )


def labelled_quantities(structure: Structure, estimate: Estimate) -> dict[str, Quantity]:
    by_formula = {each.coefficient_name: each for each in structure.regressions}
    return {
        name: structure.labelled(name, value, by_formula.get(name))
        for name, value in quantities(structure, estimate).items()
    }


def unwrapped(structure: Structure, moved: Params, here: Params) -> Params:
    """The `moved` quantities, with angles and their intercepts within half a turn of `here`."""
    moved = dict(moved)
    for name, item in structure.layout.items():
        if item.kind != "angle":
            continue
        turns = 2 * np.pi * np.rint((moved[name] - here[name]) / (2 * np.pi))
        moved[name] = moved[name] - turns
        if f"{name}_coefficients" in moved:
            moved[f"{name}_coefficients"][..., 0] -= turns
    return moved


def _on_boundary(engine: CompiledHMM, estimate: Estimate, point: Array) -> Params:
    problem, structure = engine.problem, engine.structure
    weights = problem.weights(estimate)
    mass = weights.sum(axis=0)
    spent = structure.chain.intervals(problem.data) @ weights
    # The expected events behind each value: for a probability, of it and of its complement.
    events = np.zeros(len(point))
    events[: structure.chain_size] = engine.chain_events(point, spent)
    exposure = 1.0 if problem.data.exposure is None else np.nanmean(problem.data.exposure)
    pinned, of_chain = {}, structure.named(events)
    for name, value in structure.named(point).items():
        item = structure.layout[name]
        pinned[name] = np.zeros(value.shape, dtype=bool)
        if name in structure.effect_layout or any(r.base == name for r in structure.regressions):
            continue
        if item.kind in ("positive", "probability"):
            near = 0.99 * item.upper if item.upper < 0.99 or item.kind == "positive" else 1.0
            pinned[name] = (value <= 1.01 * item.lower) | (value >= near)
        if name in structure.chain_layout:
            pinned[name] |= (of_chain[name] < _NO_EVENTS) & (item.kind != "real")
            continue
        steps = np.full(len(mass), mass.sum()) if item.tied else mass
        steps = (steps * exposure).reshape(-1, *[1] * len(item.shape))
        if item.may_be_zero or item.kind in ("probability", "simplex"):
            pinned[name] |= value * steps < _NO_EVENTS
        if item.kind == "probability":
            pinned[name] |= (1 - value) * steps < _NO_EVENTS
    # A state that is always at a point mass, for one, says nothing of its other parameters.
    limits = {n: np.where(pinned[n], np.rint(v), np.nan) for n, v in estimate.params.items()}
    for name, unused in problem.family.unused(limits).items():
        if not structure.layout[name].tied and name not in (r.base for r in structure.regressions):
            pinned[name][unused] = True
    return pinned | _not_estimated(problem, structure)


def _not_estimated(problem: Problem, structure: Structure) -> Params:
    """Offsets, which are integrated out, and the first state's part in a difference of states."""
    pinned = {intercept.offsets: np.array(True) for intercept in structure.intercepts}
    for name, item in structure.effect_layout.items():
        if item.relative and problem.prior is None:
            pinned[name] = (np.arange(structure.n_states) == 0)[:, None]
    return pinned


def _integrated(engine: CompiledHMM, point: Array, pinned: Params) -> IntegratedDensity:
    """An sd so small that no offset could show in the data joins those that are `pinned`."""
    problem, structure = engine.problem, engine.structure
    for _ in range(2):
        density = IntegratedDensity(engine, Coordinates(problem, structure, point, pinned))
        x = density.coordinates.origin
        density.adapt(x, point[density.offsets.at][None], thorough=True, level=1)
        idle = np.zeros(len(point), dtype=bool)
        idle[density.offsets.sd_at] = np.abs(density.reliability.sum(axis=0)) < _NO_EVENTS
        if not idle.any():
            break
        pinned |= {
            intercept.sd: structure.named(idle)[intercept.sd] for intercept in structure.intercepts
        }
    return density


def differences(function: Callable[[Array], Array], x: Array, steps: Array) -> Array:
    """Central differences, with a row for each coordinate."""
    moves = np.diag(steps)
    rows = [(function(x + move) - function(x - move)) / (2 * move.sum()) for move in moves]
    return np.array(rows).reshape(len(x), len(function(x)))


def observed_information(density: Callable[[Array], tuple[float, Array]], x: Array) -> Array:
    def gradient(point: Array) -> Array:
        return density(point)[1]

    steps = np.full(len(x), 1e-4)
    information = -differences(gradient, x, steps)
    if np.any(np.diag(information) * steps**2 > 1e-3):  # a narrow state needs finer steps
        steps = np.minimum(steps, 0.01 / np.sqrt(np.abs(np.diag(information)) + 1))
        information = -differences(gradient, x, steps)
    return (information + information.T) / 2


def _inverse(information: Array) -> Array | None:
    if not np.all(np.diag(information) > _SINGULAR_BELOW):
        return None
    scale = np.sqrt(np.outer(np.diag(information), np.diag(information)))
    scaled = information / scale
    if scaled.size and np.linalg.eigvalsh(scaled).min() < _SINGULAR_BELOW:
        return None
    return np.linalg.inv(scaled) / scale


def _without_flattest(information: Array, count: int) -> tuple[Array | None, Array]:
    """The covariance with up to `count` flat directions held, and those directions."""
    if not (count and np.isfinite(information).all()):
        return _inverse(information), np.zeros((0, len(information)))
    sizes, axes = np.linalg.eigh(information)
    flat = (np.arange(len(sizes)) < count) & (sizes < 0.1)
    inverse = _inverse(np.diag(sizes[~flat]))
    rest = axes[:, ~flat]
    return None if inverse is None else rest @ inverse @ rest.T, axes[:, flat].T


@np.errstate(all="ignore")
def curvature(
    problem: Problem, structure: Structure, estimate: Estimate, degenerate: bool, n_unbounded: int
) -> Curvature:
    """Estimates on the boundary are held there, and the rest follow by the delta method.

    So are `n_unbounded` directions in which coefficients grow without limit.
    """
    engine = CompiledHMM(problem, structure, integrated=True)
    layout = structure.layout
    centre = flattened(layout, structure.values(estimate))
    pinned = _on_boundary(engine, estimate, centre)
    density: CompiledObjective | IntegratedDensity
    if structure.intercepts:
        density = _integrated(engine, centre, pinned)
    else:
        density = CompiledObjective(engine, Coordinates(problem, structure, centre, pinned))
    x = density.coordinates.origin
    if degenerate:
        return Curvature(centre, pinned, None, None, np.zeros((0, len(x))))
    information = observed_information(density, x)
    return Curvature(centre, pinned, information, *_without_flattest(information, n_unbounded))


def approximation(model: BuiltInModel, found: Curvature) -> NormalApproximation:
    problem, structure = model.problem, model.structure
    inside = Coordinates(problem, structure, found.centre, found.pinned)
    everything = Coordinates(problem, structure, found.centre, _not_estimated(problem, structure))
    anywhere = np.cos(np.arange(2 * everything.size)).reshape(2, -1)
    return NormalApproximation(
        lambda x: model.variables(inside.constrain(x)),
        inside.origin,
        found.covariance,
        found.flat,
        model.variables(everything.constrain(anywhere)),
    )


def standard_errors(
    model: BuiltInModel, here: Mapping[str, Quantity], around: NormalApproximation
) -> tuple[Params, Params]:
    """Those of the `quantities`, and which of them are on the boundary."""
    structure = model.structure
    like = {name: each.values for name, each in here.items()}

    def flat(values: Params) -> Array:
        each = (
            unwrapped(structure, quantities(structure, e), like) for e in model.estimates(values)
        )
        return np.array(
            [np.concatenate([np.ravel(moved[name]) for name in like]) for moved in each]
        )

    errors, boundary = delta_method(flat, around)
    return by_name(errors, like), by_name(boundary, like)


def _metropolis(
    z: Array, log_ratio: Callable[[Array], Array], n_moves: int, rng: np.random.Generator
) -> Array:
    """Preconditioned Crank-Nicolson moves of each row. Rows that stay impossible are dropped."""
    logs = log_ratio(z)
    size = min(2 / np.sqrt(z.shape[1]), 0.7)
    for _ in range(n_moves):
        proposed = np.sqrt(1 - size**2) * z + size * _SPREAD * rng.standard_normal(z.shape)
        new = log_ratio(proposed)
        accepted = np.log(rng.random(len(z))) < new - logs
        z = np.where(accepted[:, None], proposed, z)
        logs = np.where(accepted, new, logs)
    return z[np.isfinite(logs)]


@np.errstate(all="ignore")
def parameter_draws(
    problem: Problem, structure: Structure, found: Curvature
) -> ParameterDraws | None:
    """From the normal approximation, moved towards the posterior under flat priors.

    Those are flat in a probability itself, and in any other parameter on the scale of its link.
    """
    information = found.information
    if information is None or not information.size or not np.isfinite(information).all():
        return None
    # A long series leaves little doubt, and makes each draw dear, as random intercepts do.
    n_pairs = int(np.clip(_STEPS_DRAWN // len(problem.data), 4, 8 if structure.intercepts else 64))
    coordinates = Coordinates(problem, structure, found.centre, found.pinned)
    sizes, axes = np.linalg.eigh(information)
    rng = np.random.default_rng(0)
    root = (axes / np.sqrt(np.maximum(sizes, _WIDEST**-2))).T
    z = rng.standard_normal((n_pairs, len(sizes)))
    z = np.vstack([z, -z]) / np.sqrt(np.mean(z**2, axis=0))

    def place(z: Array) -> Array:
        return np.clip(coordinates.origin + z @ root, *coordinates.limits)

    if not structure.intercepts:
        density = CompiledObjective(CompiledHMM(problem, structure), coordinates)

        def log_ratio(z: Array) -> Array:
            x = place(z)
            logs = density.at_each(x) + (z**2).sum(axis=1) / (2 * _SPREAD**2)
            for name, values in structure.named(coordinates.constrain(x)).items():
                kind = structure.layout[name].kind
                if kind in ("simplex", "probability"):
                    terms = values * (1 - values) if kind == "probability" else values
                    logs += np.log(np.maximum(terms, 1e-30)).reshape(len(z), -1).sum(axis=1)
            return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)

        n_moves = min(_MOVES, _MOVES * _STEPS_DRAWN // (n_pairs * len(problem.data)))
        z = _metropolis(z, log_ratio, n_moves, rng)
    if not len(z):
        return None
    estimates = [structure.estimate(point) for point in coordinates.constrain(place(z))]
    return ParameterDraws.of(estimates)


# Coefficients with no finite estimate, as when a category predicts a move perfectly.
#
# Along some direction of them, the probabilities that would change are all as good as 0 or 1
# already. The information that the data would hold if the states were known shows such directions.

# A direction is free if a step of 1 along it changes fewer expected events than this.
_FREE_BELOW = 0.01
# How the note of a separation begins.
PERFECT_PREDICTION = "Perfect prediction"


class Separation(NamedTuple):
    """How many directions are free, and a note for each formula that has any."""

    n_directions: int
    notes: tuple[str, ...]


def _free_directions(rows: Array, visits: Array, p: Array, estimated: Array, counts: bool) -> Array:
    """(directions, moving cells, columns). p holds probabilities, or expected `counts`.

    `estimated` marks each cell's intercept and coefficients that are not fixed.

    What never happens, or always does, is on the boundary and not predicted by any term. Its
    directions are counted, but left as zeros.
    """
    moving = estimated.any(axis=1)
    x = np.column_stack([np.ones(len(rows)), rows])
    p = p[:, moving]
    free = estimated[moving].ravel()
    alive = np.minimum(visits @ p, np.inf if counts else visits @ (1 - p)) >= _FREE_BELOW
    cells = range(p.shape[1])
    blocks = [
        [(x.T * (visits * p[:, i] * ((i == j) - (not counts) * p[:, j]))) @ x for j in cells]
        for i in cells
    ]
    sizes, axes = np.linalg.eigh(np.block(blocks)[np.ix_(free, free)])
    directions = (axes.T @ np.eye(len(free))[free]).reshape(len(sizes), p.shape[1], -1)
    reach = np.array([np.abs(x @ direction.T).max() for direction in directions])
    return directions[sizes < _FREE_BELOW * np.minimum(reach, 30) ** 2 / 10] * alive[:, None]


def _cases(
    problem: Problem, structure: Structure, estimate: Estimate, regression: Regression
) -> Iterator[tuple[str, Array]]:
    """For each state, what the formula predicts there, and the free directions."""
    target = regression.target
    item = regression.item
    rows = problem.rows(regression)
    moving = structure.moving(regression)
    weights = problem.weights(estimate)
    estimated = np.repeat(moving[..., None], 1 + rows.shape[1], axis=-1)
    for name, _, columns in regression.slopes():
        estimated[..., 1:][..., columns] &= np.isnan(structure.pattern[name])
    if target in BY_SEQUENCE:
        inputs = problem.chain_inputs(estimate)
        if target == "initial":  # only the differences from the first state count
            estimated[moving.argmax()] = False
        what, p = (
            ("the start", inputs.starts) if target == "initial" else ("a class", inputs.extras)
        )
        yield what, _free_directions(rows, np.ones(len(rows)), p, estimated, False)
        return
    if target == "transition":
        by_class = problem.chain_inputs(estimate).matrices.reshape(len(weights), -1, *moving.shape)
        p = by_class.mean(axis=1)
        before = np.roll(weights, 1, axis=0)
        before[problem.data.firsts] = 0
        if regression.by_stays:  # a row counts where a stay begins or ends, for all its steps
            stays = np.minimum(1 / (1 - np.einsum("tkk->tk", p)), problem.data.lengths.max())
            before = np.abs(weights - before) * stays
        weights = before
        p = p * structure.chain.intervals(problem.data)[:, None, None]
    else:
        p = item.shifted(estimate.params[target], problem.formula_shifts(estimate)[target])
        weights = weights * problem.needed(regression)[:, None]
        p = p * problem.response.exposure[:, None] if item.kind == "positive" else p
    for k in np.flatnonzero(moving.reshape(len(moving), -1).any(axis=1)):
        state_p = p[:, k].reshape(len(p), -1)
        cells = estimated[k].reshape(moving[k].size, -1)
        what = f"a move from state {k}" if target == "transition" else f"the values of state {k}"
        yield what, _free_directions(rows, weights[:, k], state_p, cells, item.kind == "positive")


@np.errstate(all="ignore")
def separation(problem: Problem, structure: Structure, estimate: Estimate) -> Separation:
    if problem.prior is not None:
        return Separation(0, ())
    count, notes = 0, []
    for regression in structure.regressions:
        item, design = regression.item, regression.design
        if item.mixed or not (item.kind in ("simplex", "probability") or item.may_be_zero):
            continue
        for what, directions in _cases(problem, structure, estimate, regression):
            if not len(directions):
                continue
            # Each of the user's columns' part in the directions, in its own standard deviations.
            sizes = np.linalg.norm(np.linalg.pinv(design.basis), axis=0)
            parts = np.abs(directions[..., 1:] @ design.basis.T * sizes).max(axis=(0, 1), initial=0)
            names = [name for name, part in zip(design.names, parts, strict=True) if part > 0.05]
            count += len(directions)
            if names:
                notes.append(
                    f"{PERFECT_PREDICTION}: in {design.text!r}, {listing(names)} can predict "
                    f"{what} without error, so a coefficient has no finite estimate. Merge rare "
                    "categories, drop the term, or use a prior (--estimate map)."
                )
    return Separation(count, tuple(notes))


# Intervals from the parametric bootstrap.


def _refit(problem: Problem, task: tuple[Structure, Estimate, int, int]) -> Params | None:
    structure, truth, root, draw = task
    model = frozen(Definition.of(problem, truth))
    replica = problem.on(model.simulate_like(problem.data, generator(root, "intervals", draw)))
    try:
        found = maximise_from(replica, structure, [loosened(truth)], SearchOptions())
    except InputError:
        return None
    estimate = found.estimate
    if structure.exchangeable:
        # Match each new state to the old one that explains the same steps.
        shared = replica.weights(reading(model, replica.data)[1]).T @ replica.weights(estimate)
        estimate = structure.reordered(estimate, linear_sum_assignment(shared, maximize=True)[1])
    return quantities(structure, estimate) if found.converged else None


def bootstrap(
    problem: Problem,
    structure: Structure,
    estimate: Estimate,
    level: float,
    draws: int,
    root: int,
    workers: Workers,
) -> tuple[Limits, tuple[str, ...]]:
    tasks = [(structure, estimate, root, draw) for draw in range(check_count(draws, "draws", 2))]
    refits = [refit for refit in workers.map(_refit, problem, tasks) if refit is not None]
    if len(refits) < draws / 2:
        raise ValueError(
            f"Only {len(refits)} of {draws} bootstrap fits converged without collapsing. "
            "Use fewer states, or a prior."
        )
    here, limits = quantities(structure, estimate), {}
    refits = [unwrapped(structure, refit, here) for refit in refits]
    for name in here:
        values = np.array([refit[name] for refit in refits])
        lower, upper = np.quantile(
            values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="nearest"
        )
        limits[name] = np.asarray(lower), np.asarray(upper)
    lost = draws - len(refits)
    note = f"{lost} of {draws} bootstrap fits collapsed or did not converge, and were left out."
    return limits, (note,) if lost > 0 else ()
