"""A built-in model's log density and gradient, as compiled calls."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmhmm._compiled.kernels import chains, tables
from pmhmm._compiled.kernels import repulsion as kernels
from pmhmm._compiled.kernels.calls import Call, Plan, bind, in_python
from pmhmm._compiled.kernels.compiling import raise_pending
from pmhmm._compiled.kernels.coordinates import at_each, value_and_gradient
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.engine.chains import Calls, CompiledChain, recursion, sparse_jacobian
from pmhmm.engine.coordinates import Coordinates
from pmhmm.engine.families import compile_family
from pmhmm.engine.predictors import LinearPredictors
from pmhmm.engine.workspace import CompiledFamily, Workspace
from pmhmm.model.problem import Problem
from pmhmm.model.repulsion import Repulsion
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import COVARIANCES
from pmhmm.support.types import Array


def _repel(repulsion: Repulsion, values: Array, d_values: Array) -> Calls:
    """The log of the prior's separation at the point `values`, and what its gradients add."""
    n = repulsion.structure.n_states
    named = repulsion.structure.named(np.arange(len(values)))
    places = contiguous(
        np.hstack([named[name].reshape(n, -1) for name in repulsion.layout]).T, np.int64
    )
    kinds = [
        "real" if item.kind in COVARIANCES else item.kind
        for name, item in repulsion.layout.items()
        for _ in named[name][:1].flat
    ]
    wired = sparse_jacobian(repulsion.traits, tuple(kinds))
    n_slots = wired.program.n_slots if wired.program else 0
    known = np.concatenate([np.zeros(len(places)), wired.constants, np.zeros(n_slots)])
    known = known[:, None].repeat(n, axis=1)
    program = [wired.program.bind(known, known[-n_slots:])] if wired.program else []
    given: dict[str, Any] = wired._asdict() | {"places": places, "known": known}
    given |= {"program": Plan(program), "separation": repulsion.separation}
    given |= {"pulls": np.zeros((n, n)), "d_cells": np.zeros((len(repulsion.traits), n))}
    return Calls(
        [bind(kernels.repel, values=values, **given)],
        [bind(kernels.repel_back, d_values=d_values, **given)],
    )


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
        table, weights = (blank_table(len(problem.data), self.n_hidden) for _ in range(2))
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
            self.emission = compile_family(problem.family, self.workspace)
        buffers = buffers | {"table": table, "weights": weights, "each": self.each}
        buffers |= {"importance": self.importance, "by_sequence": bool(structure.intercepts)}
        buffers |= {"lengths": contiguous(problem.data.lengths, np.int64)}
        self._recursion = recursion(structure.chain, buffers, problem.data, memory)
        densities = self.emission.forward() + self._known_states()
        self._apart = Calls([], [])
        if problem.separates(structure):
            self._apart = _repel(Repulsion(problem, structure), self.values, self.d_values)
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

    def chain_events(self, point: Array, visits: Array) -> Array:
        """How many expected moves or starts depend on each of the chain's values at this point."""
        self.values[:] = point
        Plan(self.chain.forward())()
        return self.chain.events(visits, len(self.problem.data.lengths))

    def tidy(self) -> list[Call]:
        """Make each row of probabilities sum to 1."""
        calls, structure = [], self.structure
        for name, value in structure.named(self.values).items():
            if structure.layout[name].kind == "simplex":
                rows, fixed = (a.reshape(-1, a.shape[-1]) for a in (value, structure.pattern[name]))
                calls.append(bind(chains.normalise, counts=rows, fixed=fixed, rows=rows))
        return calls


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
        self.engine = engine
        self.coordinates = coordinates
        self.cells = engine.workspace.table.size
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
        values = np.empty(len(x))
        size = max(CELLS_A_CALL // self.cells, 1)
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
