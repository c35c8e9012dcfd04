"""Starts and a preconditioner for a PyMC model."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymc.distributions import transforms

from pmhmm._compiled.kernels.trellis import SemiMarkovTrellis, Trellis
from pmhmm.distribution.tensors import links_of
from pmhmm.engine.objective import PythonObjective
from pmhmm.engine.optimisers import climb
from pmhmm.estimation import starts
from pmhmm.estimation.multistart import SearchOptions
from pmhmm.estimation.nested import NestedMaxima
from pmhmm.estimation.pymc_model.graph import CompiledModel, ModelGraph, TermWeights
from pmhmm.estimation.pymc_model.stand_in import StandIn
from pmhmm.estimation.starts import Initialisers
from pmhmm.estimation.uncertainty import differences
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array

# Starts for a PyMC model, from a built-in one that stands in for it.
#
# Nothing is known of what its parameters mean. So a start is a division of the steps among the
# states, which the core's initialisers and search make on the same data.

_MOST_COLUMNS = 8


def _pairs(weights: Array) -> Array:
    return weights[:-1].T @ weights[1:]


class ExpectedStates(NamedTuple):
    """Each step's weight in each state, and the expected number of each move."""

    weights: Array
    moves: Array

    @classmethod
    def of(cls, trellis: Trellis) -> "ExpectedStates":
        _, weights, slopes, _ = trellis.gradients()
        if isinstance(trellis, SemiMarkovTrellis):
            return cls(weights, _pairs(weights))
        return cls(weights, (slopes * trellis.transition).sum(axis=0))

    def reordered(self, order: Array) -> "ExpectedStates":
        return ExpectedStates(self.weights[:, order], self.moves[np.ix_(order, order)])

    def split(self, state: int, share: Array) -> "ExpectedStates":
        """With a last state that takes this share of another at each step."""
        twice = self.reordered(np.append(np.arange(len(self.moves)), state))
        weights = twice.weights.copy()
        weights[:, [state, -1]] *= np.column_stack([1 - share, share])
        return ExpectedStates(
            weights, twice.moves * _pairs(weights) / (_pairs(twice.weights) + 1e-300)
        )


class Surrogate:
    """It has the PyMC model's covariates, and any zeros of the chain in this `trellis`."""

    def __init__(self, model_graph: ModelGraph, trellis: Trellis) -> None:
        self.n_states = model_graph.n_states
        data, emission, formulas = StandIn.of(model_graph, _MOST_COLUMNS)
        n_terms = max((formula.count("+") + 1 for formula in formulas), default=0)
        self.n_slopes = max(n_terms, any(stream.varies for stream in model_graph.streams))
        forbidden = (trellis.transition == 0).all(axis=0)
        initial = trellis.initial.mean(axis=0)
        self.constrained = bool(forbidden.any() or not initial.all())
        start = initial if self.constrained else "stationary"
        for formula in formulas, []:
            try:
                self.description = Description.from_arguments(
                    "markov", start, forbidden, None, self.n_states, formula or None
                )
                self.problem = self.description.problem(data, emission, None)
                self.structure = self.description.at(self.problem, self.n_states)
                break
            except ValueError:
                if not formula:
                    raise

    @property
    def most_components(self) -> float:
        """How many states the mixture of single steps can tell apart."""
        return self.problem.family.max_components(self.problem.response)

    def _guide(self, problem: Problem, estimate: Estimate) -> ExpectedStates:
        """Unless the chain gives them roles, the states are in order of size."""
        estimate = self.structure.estimate(self.structure.point(estimate))
        expected = ExpectedStates.of(problem.trellis(estimate))
        key = problem.sort_key(self.structure, self.structure.values(estimate))
        return expected if self.constrained else expected.reordered(np.argsort(key, kind="stable"))

    def plain(self) -> ExpectedStates:
        initialisers = Initialisers(self.problem, self.structure, np.random.default_rng(0))
        return self._guide(self.problem, initialisers.plain()[0])

    def expected_states(
        self, kept: Array, count: int, search_options: SearchOptions, rng: np.random.Generator
    ) -> Iterator[ExpectedStates]:
        """Its own maximum on the `kept` steps, and then plain, split and random starts."""
        problem = self.problem if kept.all() else self.problem.on(self.problem.data.hiding(~kept))
        nested_fits = NestedMaxima(
            problem, self.description, search_options, int(rng.integers(2**62)), Workers()
        )
        initialisers = Initialisers(problem, self.structure, rng)
        estimates = []
        smaller = None
        with suppress(ValueError, ArithmeticError):
            estimates.append(nested_fits.found(self.n_states).estimate)
            if self.n_states > 1 and not (found := nested_fits.found(self.n_states - 1)).degenerate:
                smaller = found.estimate
        estimates += initialisers.plain()
        if count > len(estimates):
            estimates += initialisers.fresh(smaller, count - len(estimates), starts.WAYS)
        return (self._guide(problem, estimate) for estimate in estimates[:count])


# Coordinates in which a PyMC model's parameters have like scales, whatever its units.

# The ends of these are flat, so a start must keep away from them.
_WITH_ENDS = transforms.SimplexTransform, transforms.LogOddsTransform, transforms.Ordered
# In imagined steps.
_BARRIER, _FLOOR = 0.1, 0.02
_GUIDED_STEPS, _SETTLING_STEPS, _SETTLING_ROUNDS, _TRIES = 30, 60, 12, 30
# Gradients are exact, so anything smaller than this is rounding error.
_NO_EFFECT = 1e-10
# A mix of coordinates with less effect than this, as of collinear covariates, is stretched.
_FAINT = 0.2


def complete_data_terms(compiled: CompiledModel, expected: ExpectedStates) -> TermWeights:
    """Fits the emissions to the expected states, and the chain to their transitions."""
    model_graph = compiled.model_graph
    weights, moves = expected
    links = (links_of(model_graph.transform(rv)) for rv in model_graph.model.free_RVs)
    ends = np.array(
        [any(isinstance(link, _WITH_ENDS) for link in chain_of_links) for chain_of_links in links]
    )
    return compiled.likelihood._replace(
        kept=np.zeros(len(weights), dtype=bool),
        moves=np.ascontiguousarray(moves + _FLOOR / moves.size),
        densities=np.ascontiguousarray(weights + _FLOOR / len(weights)),
        jacobians=_BARRIER * ends,
    )


def effects(compiled: CompiledModel, x: Array, count: int, kept: Array | None = None) -> Array:
    """Rows that span the directions in which `x` changes the densities or the chain.

    Each is the gradient of a random mix of the model's terms, so a column's root mean square is
    about the effect of that coordinate on one step.
    """
    rng, plain = np.random.default_rng(0), compiled.likelihood
    share = 1 / np.sqrt(2 * compiled.model_graph.data.n_obs * count)
    kept = plain.kept if kept is None else kept

    def gradient() -> Array:
        terms = plain._replace(
            kept=~plain.kept,
            given=rng.normal(0, 2, compiled.shape) * kept[:, None],
            densities=rng.normal(size=compiled.shape) * kept[:, None] / np.sqrt(compiled.shape[1]),
            others=rng.normal(size=len(plain.others)),
        )
        return np.array(compiled(x, terms)[1])

    # The difference removes the chain's steady pull towards independent states.
    return np.nan_to_num(np.array([share * (gradient() - gradient()) for _ in range(count)]))


class Span(NamedTuple):
    """Orthonormal rows, in units of each coordinate's effect, and how strong each is."""

    sizes: Array
    axes: Array
    strengths: Array

    @classmethod
    def of(cls, rows: Array, least: Array) -> "Span":
        """A coordinate whose effect is below its `least` has none."""
        sizes = np.linalg.norm(rows, axis=0)
        sizes = np.where(sizes > least, sizes, 0.0)
        _, strengths, axes = np.linalg.svd(rows / np.where(sizes, sizes, np.inf), False)
        return cls(sizes, axes, strengths)

    @property
    def effective(self) -> Array:
        return self.strengths > 100 * _NO_EFFECT


def maximised(
    density: PythonObjective, scales: Array, steps: int, tolerance: float = 1.0
) -> tuple[Array, float]:
    at = density.origin.copy()
    value = climb(density, at, scales, steps, tolerance)[0]
    return at, value


def _possible(compiled: CompiledModel, terms: TermWeights) -> Array:
    rng = np.random.default_rng(0)
    initial = compiled.model_graph.initial
    for spread in np.linspace(0, 3, _TRIES):
        value, gradient = compiled(x := initial + rng.normal(0, spread, len(initial)), terms)
        if np.isfinite(value + gradient.sum() + compiled(x, compiled.likelihood)[0]):
            return x
    raise ValueError(
        "The likelihood or its gradient is not finite at the model's initial point, or near it. "
        "Check that the emissions allow every value, or give the variables an `initval` that does."
    )


def _widths(compiled: CompiledModel, x: Array, terms: TermWeights, guess: Array) -> Array:
    """How far each coordinate must move for the curvature to cost 1 at each step."""
    widths = guess
    for _ in range(3):
        slopes = differences(lambda at: compiled(at, terms)[1], x, 1e-4 * widths)
        bends = np.abs(np.diag(slopes)) / compiled.model_graph.data.n_obs
        widths = np.where(
            np.isfinite(bends), np.where(bends > 0, bends**-0.5, widths), 1e-3 * widths
        )
    return widths


class Preconditioner:
    """`x = centre + basis @ z`. The centre is a rough fit with distinct states."""

    @np.errstate(all="ignore")
    def __init__(self, compiled: CompiledModel, expected: ExpectedStates) -> None:
        self.compiled, model_graph = compiled, compiled.model_graph
        self.transformed = model_graph.mask(
            [*filter(model_graph.transform, model_graph.model.free_RVs)]
        )
        self.first_scales = np.full(len(model_graph), 2 / (model_graph.data.n_obs + 1))
        self.centre = self._settled(complete_data_terms(compiled, expected))
        self.span = self.span_at(self.centre)
        sizes, _, _ = self.span
        unit = 1 / np.where(sizes, sizes, 1.0)
        unit[self.transformed] = np.minimum(unit[self.transformed], 2)
        faint = self.span.effective & (self.span.strengths < _FAINT)
        axes, stretches = self.span.axes[faint], 1 / self.span.strengths[faint]
        self.basis = unit[:, None] * (np.eye(len(unit)) + axes.T * (stretches - 1) @ axes)

    def _settled(self, terms: TermWeights) -> Array:
        """The initial point may be far from the data, so the units are learnt on the way."""
        x, before = _possible(self.compiled, terms), -np.inf
        moved, widths = np.zeros(len(x)), np.ones(len(x))
        model_graph = self.compiled.model_graph
        chain = model_graph.parents([v for rv in model_graph.hmms for v in rv.owner.inputs[1:3]])
        of_emissions = ~(self.transformed | model_graph.mask(chain))
        for _ in range(_SETTLING_ROUNDS):
            widths = _widths(self.compiled, x, terms, widths)
            # Where the objective is nearly straight, as far out in a logit, it bends again later.
            widths = np.minimum(widths, np.where(of_emissions, np.inf, np.maximum(2, np.abs(x))))
            self.centre = x
            unit = np.where(self.transformed, 1.0, np.maximum(widths, moved))
            self.basis = np.diag(unit)
            scales = self.first_scales * (widths / unit) ** 2
            z, value = maximised(self.density(terms), scales, _SETTLING_STEPS)
            x, moved = self.x(z), np.abs(unit * z)
            if value - before < 0.1:
                break
            before = value
        return x

    def span_at(self, x: Array, kept: Array | None = None, held: Array | None = None) -> Span:
        """On the `kept` steps, and with the `held` cells as constants."""
        rows = effects(self.compiled, x, 2 * len(x) + 20, kept)
        rows = rows if held is None else rows * ~held
        return Span.of(rows, _NO_EFFECT / np.maximum(np.abs(x), 1))

    @cached_property
    def generic(self) -> Array:
        """A point near the centre at which nothing vanishes by chance."""
        rng = np.random.default_rng(0)
        tries = (self.x(rng.normal(0, s, len(self.centre))) for s in (0.1, 0.01, 0.001))
        finite = (x for x in tries if np.isfinite(self.compiled(x, self.compiled.likelihood)[0]))
        return next(finite, self.centre)

    def x(self, z: Array) -> Array:
        return self.centre + z @ self.basis.T

    def z(self, x: Array) -> Array:
        return np.linalg.solve(self.basis, x - self.centre)

    def density(self, terms: TermWeights, origin: Array | None = None) -> PythonObjective:
        compiled, centre, basis = self.compiled, self.centre, self.basis

        def function(z: Array) -> tuple[float, Array]:
            value, gradient = compiled(centre + basis @ z, terms)
            return value, gradient @ basis

        return PythonObjective(
            function, np.zeros(len(centre)) if origin is None else origin, compiled.cells
        )

    @np.errstate(all="ignore")
    def start(self, expected: ExpectedStates) -> Array:
        """The `z` at which the model's states are most like the `expected` ones."""
        density = self.density(complete_data_terms(self.compiled, expected))
        return maximised(density, self.first_scales.copy(), _GUIDED_STEPS)[0]
