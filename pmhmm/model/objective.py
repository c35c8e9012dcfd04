"""A built-in model's log density and gradient, as compiled calls."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pmhmm._compiled.kernels import chains, tables
from pmhmm._compiled.kernels import repulsion as kernels
from pmhmm._compiled.kernels.calls import Call, Plan, bind, in_python
from pmhmm._compiled.kernels.compiling import raise_pending
from pmhmm._compiled.kernels.coordinates import at_each, value_and_gradient
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm._compiled.tracing.graph import ZERO, Node, as_node
from pmhmm.chains.base import Calls
from pmhmm.chains.part import CompiledChain, sparse_jacobian, symbols
from pmhmm.emissions.family import CompiledFamily, Trait, Workspace
from pmhmm.model.coordinates import Coordinates
from pmhmm.model.predictors import LinearPredictors
from pmhmm.model.problem import Problem
from pmhmm.model.regression import OF_CHAIN
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import COVARIANCES, Parameter
from pmhmm.parameters.prior import check_prior
from pmhmm.support.types import Array, Numeric

# The factor by which a prior keeps states apart (after Fúquene, Steel and Rossell 2019).
#
# The traits of one state are traced once. The graph is then compiled for fits and samplers, and
# evaluated in NumPy or PyTensor for the factor's constant and for a PyMC model.

# The potential that holds the factor, over its mass, in a PyMC model.
SEPARATION_TERM = "pmhmm_separation"


def _cells(value: Numeric) -> list[Any]:
    return [value] if isinstance(value, Node) else list(value.flat)


def _shifted(item: Parameter, value: Numeric, shift: Numeric) -> Numeric:
    if item.kind == "simplex":
        weights = value * np.exp(shift)
        return weights / weights.sum(axis=-1, keepdims=True)
    each = np.frompyfunc(item.shifted, 2, 1)
    return each(np.asarray(value, dtype=object), np.asarray(shift, dtype=object))


class Repulsion:
    """`inputs` are the cells of one state's `layout`. `traits` are positions, then information.

    With lags, a state is described where the past is average. `lifts` has what that adds to each
    intercept.
    """

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self.structure = problem, structure
        self.separation = float(check_prior(problem.prior).separation)
        self._gradients = [
            (regression, d_values.name)
            for regression in structure.regressions
            for d_values in regression.slopes()
            if d_values.per_state and regression.target not in OF_CHAIN
        ]
        self.layout = structure.family_layout | {n: structure.layout[n] for _, n in self._gradients}
        p = {name: value[0] for name, value in symbols(self.layout, 1).items()}
        self.inputs = [cell for value in p.values() for cell in _cells(value)]
        self.lifts: dict[Node, Node] = {}
        for location, *_, centre in problem.pasts:
            if location.has_intercept:
                mu, rho = p[location.name], p[str(location.rho)]
                p[location.name] = moved = mu + location.at_average(rho, centre)
                self.lifts |= {a: b - a for a, b in zip(_cells(mu), _cells(moved), strict=True)}
        traits = problem.family.traits(p, problem.level.response)
        every = [*traits, *self._of_slopes(p, traits)]
        every = [trait for trait in every if as_node(trait.position).operation != "constant"]
        self.traits = tuple(as_node(cell) for cells in zip(*every, strict=True) for cell in cells)

    def _of_slopes(self, p: dict[str, Any], traits: list[Trait]) -> Iterator[Trait]:
        """How far one standard deviation of each covariate moves each trait."""
        family, response = self.problem.family, self.problem.level.response
        for regression, name in self._gradients:
            target = regression.target
            for shift in np.moveaxis(p[name], -1, 0):
                up, down = (
                    family.traits(p | {target: _shifted(regression.item, p[target], s)}, response)
                    for s in (shift, -shift)
                )
                for here, high, low in zip(traits, up, down, strict=True):
                    moves = as_node(high.position) is not as_node(low.position)
                    change = (high.position - low.position) / 2 if moves else ZERO
                    yield Trait(change, here.information)

    def calls(self, values: Array, d_values: Array) -> Calls:
        """The log factor at the point `values`, and the addition of its gradients."""
        n, named = self.structure.n_states, self.structure.named(np.arange(len(values)))
        places = contiguous(
            np.hstack([named[name].reshape(n, -1) for name in self.layout]).T, np.int64
        )
        kinds = [
            "real" if item.kind in COVARIANCES else item.kind
            for name, item in self.layout.items()
            for _ in named[name][:1].flat
        ]
        wired = sparse_jacobian(self.traits, tuple(kinds))
        n_slots = wired.program.n_slots if wired.program else 0
        known = np.concatenate([np.zeros(len(places)), wired.constants, np.zeros(n_slots)])
        known = known[:, None].repeat(n, axis=1)
        program = [wired.program.bind(known, known[-n_slots:])] if wired.program else []
        given: dict[str, Any] = wired._asdict() | {"places": places, "known": known}
        given |= {"program": Plan(program), "separation": self.separation}
        given |= {"pulls": np.zeros((n, n)), "d_cells": np.zeros((len(self.traits), n))}
        return Calls(
            [bind(kernels.repel, values=values, **given)],
            [bind(kernels.repel_back, d_values=d_values, **given)],
        )


# A model at work on its data: the chain and the family around the one recursion.


class CompiledHMM:
    """Calls that read the point in `values`. Every estimator and sampler is a plan made of them.

    With `conditional`, a fixed value has no prior, as in a posterior of the free ones alone. With
    `integrated`, the caller sees to the prior of the random intercepts' offsets. It can then read
    `each` sequence's log-likelihood, and set its `importance` in the sum.
    """

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        conditional: bool = False,
        integrated: bool = False,
    ) -> None:
        self.problem, self.structure = problem, structure
        n, fixed, split = structure.n_states, structure.fixed_point, structure.chain_size
        self.values, self.d_values = np.zeros(len(fixed)), np.zeros(len(fixed))
        memory = problem.memory(structure.chain, n)
        self.n_hidden = n ** (memory + 1)
        table, weights = (blank_table(len(problem.data), self.n_hidden) for _ in "tw")
        whole = Workspace(problem.response, n, self.values, self.d_values, fixed, table, weights)
        self.workspace = whole.cut(
            structure.family_cells, hyper=problem.hyper, conditional=conditional
        )
        self.importance, self.each = np.ones((2, len(problem.data.lengths)))
        settled_later = any(regression.stationary for regression in structure.regressions)
        self.chain = chain = CompiledChain(
            structure.chain,
            n,
            "uniform" if settled_later else structure.initial,
            values=self.values[:split],
            d_values=self.d_values[:split],
            fixed=fixed[:split],
            priors=problem.chain_priors(structure),
        )
        buffers = chain.buffers
        self.emission: CompiledFamily
        if structure.varies:
            self.emission = stages = LinearPredictors(
                problem, structure, self.values, self.d_values
            )
            buffers = stages.chain(buffers)
            stages.emission(table, weights)
            stages.priors(conditional, integrated)
        else:
            self.emission = problem.family.part(self.workspace)
        buffers = buffers | {"table": table, "weights": weights, "each": self.each}
        buffers |= {"importance": self.importance, "by_sequence": bool(structure.intercepts)}
        buffers |= {"lengths": contiguous(problem.data.lengths, np.int64)}
        self._recursion = structure.chain.recursion(buffers, problem.data, memory)
        densities = self.emission.forward() + self._known_states()
        self._apart = Calls([], [])
        if problem.separates(structure):
            self._apart = Repulsion(problem, structure).calls(self.values, self.d_values)
        # The sum is the log-likelihood plus any log prior, but for the constant of a separation.
        self.forward = chain.forward() + densities + self._recursion.forward + self._apart.forward

    def _known_states(self) -> list[Call]:
        data = self.problem.data
        if (possible := data.possible_states(self.structure.n_states)) is None:
            return []
        steps = contiguous(np.flatnonzero(data.has_known_state), np.int64)
        rows = contiguous(possible[steps], np.int64)
        return [bind(tables.rule_out, table=self.workspace.table, steps=steps, possible=rows)]

    def backward(self) -> list[Call]:
        """After `forward`, write the `d_values`."""
        calls = self._recursion.backward + self.emission.backward() + self.chain.backward()
        return calls + self._apart.backward

    def update(self) -> list[Call]:
        """After `forward`, take an M-step. The sum is the number of collapsed states."""
        return self.chain.update() + self.emission.update()

    def tidy(self) -> list[Call]:
        """Make each row of probabilities sum to 1."""
        calls, structure = [], self.structure
        for name, value in structure.named(self.values).items():
            if structure.layout[name].kind == "simplex":
                rows, fixed = (a.reshape(-1, a.shape[-1]) for a in (value, structure.pattern[name]))
                calls.append(bind(chains.normalise, counts=rows, fixed=fixed, rows=rows))
        return calls


# The one compiled density of the coordinates, with its gradient.

# Compiled code cannot be interrupted, so it returns after about this many table cells.
CELLS_A_CALL = 100_000_000


class CompiledObjective:
    """What EM maximises, or with `jacobian` the density that NUTS samples, with every constant.

    The gradient is that of the M-step's objective at the current weights (Fisher's identity). It
    sets the engine's held values, so densities can share an engine only if they hold the same.
    """

    def __init__(
        self, engine: CompiledHMM, coordinates: Coordinates, jacobian: bool = False
    ) -> None:
        self.engine, self.coordinates, self.cells = engine, coordinates, engine.workspace.table.size
        self._x, self._gradient = np.zeros(coordinates.size), np.zeros(coordinates.size)
        forward, backward = coordinates.calls(
            self._x, engine.values, engine.d_values, self._gradient, jacobian
        )
        self._value = Plan(forward + engine.forward)
        self._both = Plan(self._value.calls + engine.backward() + backward)
        self.compiled = all(call.compiled for call in self._both.calls)
        self._constant = float(jacobian * sum(b.constant for b in coordinates.blocks.values()))

    def __call__(self, x: Array) -> tuple[float, Array]:
        value = value_and_gradient(x, self._both.table, self._x, self._gradient)
        raise_pending()
        return value + self._constant, self._gradient.copy()

    @property
    def origin(self) -> Array:
        return self.coordinates.origin

    @property
    def plan(self) -> tuple[Array, Array, Array]:
        """For compiled code: the plan, the x that it reads and the gradient that it adds to."""
        return self._both.table, self._x, self._gradient

    def at_each(self, x: Array) -> Array:
        """The value for each row of x."""
        values, size = np.empty(len(x)), max(CELLS_A_CALL // self.cells, 1)
        for first in range(0, len(x), size):
            rows = slice(first, first + size)
            values[rows] = at_each(contiguous(x[rows]), self._value.table, self._x, np.empty(0))[0]
            raise_pending()
        return np.where(np.isfinite(values), values + self._constant, -np.inf)


class PythonObjective:
    """Any function with its gradient, in the form that L-BFGS and NUTS take.

    `cells` is the size of one evaluation's work.
    """

    compiled = False

    def __init__(
        self, function: Callable[[Array], tuple[float, Array]], origin: Array, cells: int = 1
    ) -> None:
        self.function, self.origin, self.cells = function, origin, cells
        x, gradient = np.zeros((2, len(origin)))

        def call() -> float:
            value, gradient[:] = function(x)
            return value

        self._calls = Plan([in_python(call)])
        self.plan = self._calls.table, x, gradient

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self.function(x)


Objective = CompiledObjective | PythonObjective
