"""`pmhmm.fit(model=)`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymc.logprob.transforms import IntervalTransform

from pmhmm._compiled.kernels.trellis import Trellis, log_sum_exp
from pmhmm.distribution.tensors import Batched, links_of
from pmhmm.engine.objective import PythonObjective
from pmhmm.engine.optimisers import Run, advance_lbfgs
from pmhmm.estimation.base_fit import StandardErrors, fitted_model
from pmhmm.estimation.fitted_model import by_name, delta_method, names_among
from pmhmm.estimation.multistart import Multistart, SearchOptions
from pmhmm.estimation.pymc_model.counting import Count, count
from pmhmm.estimation.pymc_model.densities import DegeneracyCheck
from pmhmm.estimation.pymc_model.graph import CompiledModel, ModelGraph, TermWeights
from pmhmm.estimation.pymc_model.laplace import integrated
from pmhmm.estimation.pymc_model.model import PyMCModel
from pmhmm.estimation.pymc_model.result import FitRecord, ModelFit, Variable
from pmhmm.estimation.pymc_model.starts import ExpectedStates, Preconditioner, Surrogate
from pmhmm.estimation.starts import other_orders
from pmhmm.estimation.uncertainty import observed_information
from pmhmm.inference.base import NormalApproximation, each_set
from pmhmm.model.labellings import Labellings
from pmhmm.parameters.layout import STATE_DIMS
from pmhmm.support.display import FrozenDict, read_only
from pmhmm.support.errors import check_size
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Array, Params, PmModel

# The multistart, run on a PyMC model.

# Every third start is shaken this much, for the surrogate cannot see all ways for states to differ.
_SHAKE = 0.4
_SPLITS_A_STATE = 3


class ScaledModel:
    """A PyMC model that is compiled once, and scaled. Its points are the preconditioner's."""

    @np.errstate(all="ignore")
    def __init__(self, model_graph: ModelGraph, by_map: bool) -> None:
        self.model_graph = model_graph
        self.compiled = CompiledModel(model_graph)
        self.by_map = by_map
        self.objective = self.compiled.posterior() if by_map else self.compiled.likelihood
        nudge = np.random.default_rng(0).normal(0, 0.01, len(model_graph))
        self.surrogate = Surrogate(
            model_graph, self.compiled.read(model_graph.initial + nudge).trellis
        )
        self.preconditioner = Preconditioner(self.compiled, self.surrogate.plain())
        self.reported = PyMCModel(model_graph)
        (centre,) = each_set(self.compiled.variables(self.preconditioner.centre[None], False))
        self.degenerate_states = DegeneracyCheck(
            self.reported.densities, centre, self.surrogate.n_slopes
        )

    @property
    def model(self) -> PmModel:
        return self.model_graph.model

    def expected(self, point: Array) -> ExpectedStates:
        return ExpectedStates.of(self.compiled.read(self.preconditioner.x(point)).trellis)

    def collapsed_states(self, point: Array, kept: Array) -> list[int]:
        return self.degenerate_states(self.compiled.read(self.preconditioner.x(point), kept), kept)

    @cached_property
    def _coordinates(self) -> Batched:
        model_graph, free = self.model_graph, self.model.free_RVs
        transforms = zip(free, map(model_graph.transform, free), strict=True)
        graphs = [
            transform.forward(rv, *rv.owner.inputs) if transform else rv
            for rv, transform in transforms
        ]
        return model_graph.batched(model_graph.named(graphs), cells=100)

    def x_of(self, values: Params) -> Array:
        """A row for each of these values of the free variables."""
        return np.hstack([x.reshape(len(x), -1) for x in self._coordinates(values)], dtype=float)

    @np.errstate(all="ignore")
    def mirrored(self, point: Array, order: Array) -> Array | None:
        """The same maximum with its states in this order, if the model's dims lead to it."""
        values = self.compiled.variables((x := self.preconditioner.x(point))[None])
        for name in self.model_graph.places:
            for axis, dim in enumerate(self.model_graph.dims(name, values), start=1):
                if dim in STATE_DIMS and values[name].shape[axis] == len(order):
                    values[name] = values[name].take(order, axis)
        other = self.x_of(values)[0]
        if not np.isfinite(other).all():
            return None
        before, after = (self.compiled(place, self.objective)[0] for place in (x, other))
        same = np.isclose(before, after, rtol=0, atol=1e-6) and np.allclose(
            self.expected(point).weights[:, order],
            self.expected(self.preconditioner.z(other)).weights,
            atol=1e-4,
        )
        return self.preconditioner.z(other) if same else None

    @cached_property
    def labelled(self) -> bool:
        """Whether it may matter which state takes which role."""
        point = self.preconditioner.z(self.preconditioner.generic)
        moves = Labellings.every(self.model_graph.n_states)
        return any(self.mirrored(point, np.array(order)) is None for order in moves.moves())


@dataclass(frozen=True)
class _PyMCSearch:
    """It is its own optimiser."""

    pymc_model: ScaledModel
    terms: TermWeights
    max_iter: int
    tol: float
    pace: int = 2

    def optimiser(self, shared: None) -> "_PyMCSearch":
        return self

    def collapsed(self, shared: None, point: Array) -> bool:
        return bool(self.pymc_model.collapsed_states(point, self.terms.kept))

    @cached_property
    def _density(self) -> PythonObjective:
        return self.pymc_model.preconditioner.density(self.terms)

    @np.errstate(all="ignore")
    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        scales = self.pymc_model.preconditioner.first_scales if run.scales is None else run.scales
        far = np.full(len(scales), np.inf)
        return advance_lbfgs(
            self._density, run._replace(scales=scales), np.array([-far, far]), max_steps, tolerance
        )


def _splits(
    smaller: ExpectedStates, cuts: list[ExpectedStates], rng: np.random.Generator
) -> Iterator[ExpectedStates]:
    """Each state of the order below, cut in two by a state of another start."""
    for number, cut in enumerate(cuts):
        share = cut.weights[:, rng.integers(cut.weights.shape[1])]
        yield smaller.split(number % smaller.weights.shape[1], 0.05 + 0.9 * share)


def starts(
    pymc_model: ScaledModel,
    kept: Array,
    count: int,
    search_options: SearchOptions,
    rng: np.random.Generator,
) -> Iterator[ExpectedStates]:
    n_states = pymc_model.model_graph.n_states
    shuffled = pymc_model.labelled and not pymc_model.surrogate.constrained
    for number, expected in enumerate(
        pymc_model.surrogate.expected_states(kept, count, search_options, rng)
    ):
        yield expected.reordered(rng.permutation(n_states)) if shuffled and number % 2 else expected


def search(
    pymc_model: ScaledModel,
    search_options: SearchOptions,
    rng: np.random.Generator,
    smaller: ExpectedStates | None = None,
    kept: Array | None = None,
    extra: Sequence[Array] = (),
) -> Multistart:
    """On the `kept` steps, from the surrogate's starts, splits of a `smaller` fit and `extra`."""
    preconditioner = pymc_model.preconditioner
    surrogate = pymc_model.surrogate
    n_states = pymc_model.model_graph.n_states
    kept = pymc_model.objective.kept if kept is None else kept
    terms = pymc_model.objective._replace(kept=kept)
    multistart = Multistart(
        None, _PyMCSearch(pymc_model, terms, search_options.max_iter, search_options.tol), Workers()
    )
    count = replace(search_options, method="direct").count(surrogate.problem, surrogate.structure)
    count = min(count, 3) if n_states == 1 and search_options.n_starts is None else count
    points = []
    cuts: list[ExpectedStates] = []
    for number, expected in enumerate(starts(pymc_model, kept, count, search_options, rng)):
        shake = rng.normal(0, _SHAKE, len(preconditioner.centre)) * (preconditioner.span.sizes > 0)
        points.append(preconditioner.start(expected) + shake * (number % 3 == 2))
        if number < _SPLITS_A_STATE * (n_states - 1):
            cuts.append(expected)
    if smaller is not None:
        points += map(preconditioner.start, _splits(smaller, cuts, rng))
    multistart.run([*points, *extra])
    if pymc_model.labelled and search_options.n_starts is None:
        best = pymc_model.expected(multistart.best().point)
        multistart.run(
            [preconditioner.start(best.reordered(order)) for order in other_orders(n_states)]
        )
    if smaller is not None and not pymc_model.by_map:
        # This order may contain the one below, and must then be no lower.
        twin = smaller.split(int(smaller.weights.sum(axis=0).argmax()), np.full(len(kept), 0.5))
        multistart.run([preconditioner.start(twin)])
    return multistart


# Standard errors of a PyMC model's variables.

# In the preconditioner's units, a curvature is about a number of expected events.
_FLAT = 0.01
_STEP = 1e-4


def _changes_the_model(pymc_model: ScaledModel, point: Array, direction: Array) -> bool:
    """Along a boundary or an ignored variable, no probability and no density of the data moves."""
    compiled, preconditioner = pymc_model.compiled, pymc_model.preconditioner
    here, there = (
        compiled.read(preconditioner.x(z)).trellis for z in (point, point + _STEP * direction)
    )
    weights = here.gradients()[1]
    gradients = np.where(weights > 0, there.log_emission - here.log_emission, 0) / _STEP
    moves = np.abs(there.transition - here.transition).max(axis=(0, 2)) @ weights.mean(axis=0)
    # The first is the information that there would be if the states were known.
    return bool((weights * gradients**2).sum() > 30 * _FLAT or moves > 0.01 * _STEP)


def approximation(
    pymc_model: ScaledModel, density: PythonObjective, point: Array, sound: bool
) -> tuple[NormalApproximation, float]:
    """It holds the flat directions. The number is what a Newton step would still gain."""
    compiled, preconditioner = pymc_model.compiled, pymc_model.preconditioner
    information = observed_information(density, point)
    sound = sound and bool(np.isfinite(information).all())
    sizes, axes = np.linalg.eigh(information if sound else np.eye(len(point)))
    flat, covariance = sizes < _FLAT, None
    to_gain = sound * float(((density(point)[1] @ axes) ** 2 / np.maximum(sizes, 1)).sum() / 2)
    if sound and not any(_changes_the_model(pymc_model, point, axis) for axis in axes.T[flat]):
        covariance = axes[:, ~flat] / sizes[~flat] @ axes.T[~flat]

    def values_at(z: Array) -> Params:
        return compiled.variables(preconditioner.x(z), derived=False)

    usual = preconditioner.z(preconditioner.generic)
    elsewhere = values_at(np.array([usual, usual + 0.01 * np.cos(np.arange(len(usual)))]))
    return NormalApproximation(values_at, point, covariance, axes.T[flat], elsewhere), to_gain


def standard_errors(
    pymc_model: ScaledModel, around: NormalApproximation, count: Count
) -> tuple[Params, StandardErrors]:
    """The free and the deterministic variables, and their errors."""
    graph = pymc_model.model_graph
    variables = [*graph.model.free_RVs, *graph.model.deterministics]
    evaluate = graph.batched(graph.named(variables))
    arrays = evaluate(around.values_at(around.centre[None]))
    here = {variable.name: value[0] for variable, value in zip(variables, arrays, strict=True)}

    def flat(values: Params) -> Array:
        return np.hstack([each.reshape(len(each), -1) for each in evaluate(values)], dtype=float)

    angles = np.concatenate(
        [
            np.full(value.size, pymc_model.reported.range_of(name) == "angle")
            for name, value in here.items()
        ]
    )
    errors, stuck = (by_name(each, here) for each in delta_method(flat, around, angles))
    # What has no estimate at all is not on a boundary.
    n_null = 0 if pymc_model.by_map else len(around.centre) - count.n_params - count.effects.sum()
    bounded = len(around.flat) > n_null and around.covariance is not None
    boundary = {
        name: mask & bounded & (pymc_model.by_map or name not in count.unidentified)
        for name, mask in stuck.items()
    }
    return here, StandardErrors(errors, boundary, around.covariance is None)


# From the winner of a multistart to the fit of a PyMC model.

# L-BFGS can stall where the scales of a model are far from those at the preconditioner's centre.
_SHORT_OF_THE_TOP = 0.01


class Optimum(NamedTuple):
    """A fit, with what further optimisations of its model need."""

    fit: ModelFit
    pymc_model: ScaledModel
    point: Array
    series_loglik: float  # without any other observed variables


def _in_order(pymc_model: ScaledModel, point: Array) -> Array:
    """With the states in order of their values' mean, if nothing else tells them apart."""
    values = pymc_model.model_graph.data.values[:, 0]
    weights = pymc_model.expected(point).weights[~np.isnan(values)] + 1e-300
    means = values[~np.isnan(values)] @ weights / weights.sum(axis=0)
    mirrored = pymc_model.mirrored(point, np.argsort(means, kind="stable"))
    return point if mirrored is None else mirrored


def _single_steps(pymc_model: ScaledModel, trellis: Trellis, weights: Array) -> float:
    """The series' part of PML, with the same shares as a built-in fit takes."""
    model_graph = pymc_model.model_graph
    if max(model_graph.n_states, 2) > pymc_model.surrogate.most_components:
        return np.nan
    if model_graph.starts_stationary or len(trellis.transition) > 1:
        log_shares = trellis.alone().log_predicted()
    else:
        log_shares = np.log(weights[model_graph.data.seen].mean(axis=0))
    return float(log_sum_exp(trellis.log_emission + log_shares).sum())


def _cut_off(model_graph: ModelGraph, boundary: Params) -> list[str]:
    """Bounds that the user chose, as for a uniform prior, may stop an optimisation."""
    return [
        f"{rv.name!r} is at an end of the range that its prior allows. If values beyond it make "
        "sense, widen the range, for the likelihood is higher there."
        for rv in model_graph.model.free_RVs
        if boundary[rv.name].any()
        and any(isinstance(link, IntervalTransform) for link in links_of(model_graph.transform(rv)))
    ]


def _frozen(values: Params) -> FrozenDict[str, Array]:
    return FrozenDict(
        (name, read_only(value, np.asarray(value).dtype)) for name, value in values.items()
    )


@np.errstate(all="ignore")
def optimum_of(pymc_model: ScaledModel, multistart: Multistart) -> Optimum:
    model_graph = pymc_model.model_graph
    compiled = pymc_model.compiled
    reported = pymc_model.reported
    outcome = multistart.outcome(best := multistart.best())
    point = _in_order(pymc_model, best.point)
    preconditioner = pymc_model.preconditioner
    x = preconditioner.x(point)
    counted = count(preconditioner, integrate=not pymc_model.by_map)
    loglik = compiled(x, compiled.likelihood)[0]
    density = preconditioner.density(pymc_model.objective)
    if counted.effects.any():
        x, loglik, density = integrated(preconditioner, x, counted.effects, counted.scales)
        point = preconditioner.z(x)
    trellis = compiled.read(x).trellis
    conditional = compiled(x, compiled.likelihood)[0]
    of_series, weights = trellis.gradients()[:2]
    around, to_gain = approximation(pymc_model, density, point, sound=not outcome["degenerate"])
    params, errors = standard_errors(pymc_model, around, counted)
    single = np.nan if counted.effects.any() else _single_steps(pymc_model, trellis, weights)
    record = FitRecord(
        free=tuple(model_graph.places),
        variables={
            name: Variable(reported.dims_of(name, value.shape), reported.range_of(name))
            for name, value in params.items()
        },
        errors=errors,
        joint_loglik=loglik - of_series + trellis.best_joint(model_graph.data.seen),
        single_loglik=loglik - of_series + single,
        collapsed=pymc_model.collapsed_states(point, pymc_model.objective.kept),
        doubts=(*counted.doubts, *_cut_off(model_graph, errors.boundary)),
        hierarchical=counted.hierarchical,
    )
    outcome["converged"] &= not to_gain > _SHORT_OF_THE_TOP
    fit = ModelFit(
        model=model_graph.model,
        estimate="map" if pymc_model.by_map else "ml",
        loglik=loglik,
        n_params=counted.n_params,
        params=_frozen(params),
        _model=reported,
        _record=record,
        _around=around,
        state_names=names_among(model_graph.model.coords.get("state"), model_graph.n_states),
        **outcome,
    )
    return Optimum(fit, pymc_model, point, loglik - (conditional - of_series))


def read(model: PmModel, n_states: int | None) -> ModelGraph:
    model_graph = ModelGraph(model)
    if n_states not in (None, model_graph.n_states):
        raise ValueError(
            f"The model's HMM has {model_graph.n_states} states, not {n_states}. Give its "
            "transition matrix and its emissions that many."
        )
    check_size(model_graph.n_states, len(model_graph.data))
    return model_graph


def fit_pymc_model(
    model_graph: ModelGraph,
    by_map: bool,
    search_options: SearchOptions,
    root: int,
    smaller: Optimum | None = None,
    start: ModelFit | None = None,
) -> Optimum:
    """It starts also from splits of a fit with one state fewer, and from the states of `start`."""
    pymc_model = ScaledModel(model_graph, by_map)
    rng = generator(root, "starts", model_graph.n_states)
    sound = smaller is not None and not smaller.fit.degenerate
    expected = smaller.pymc_model.expected(smaller.point) if smaller and sound else None
    extra = []
    if start is not None:
        if (len(start.data), start.n_states) != (len(model_graph.data), model_graph.n_states):
            raise ValueError("start has other steps or states than the model. Leave it out.")
        other = fitted_model(start)
        states = ExpectedStates.of(next(other.model.trellises(other.values)))
        extra = [pymc_model.preconditioner.start(states)]
    return optimum_of(pymc_model, search(pymc_model, search_options, rng, expected, extra=extra))
