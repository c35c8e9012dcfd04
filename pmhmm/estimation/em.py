"""EM for any family: connects a problem to the one loop in `pmhmm.kernels.em`."""

from typing import Any, NamedTuple

import numpy as np

from pmhmm._types import Array, Params
from pmhmm.emissions.parameters import COVARIANCES, Held
from pmhmm.estimation.problem import Problem, Structure
from pmhmm.kernels import em
from pmhmm.kernels.inference import plain
from pmhmm.kernels.jit import address
from pmhmm.kernels.normal import EMPTY_BELOW
from pmhmm.kernels.recursion import workspace

# Compiled code cannot be interrupted, so it returns after about this many table cells.
_CELLS_A_CALL = 100_000_000


def _large_workspace(n_steps: int, n_states: int) -> Array:
    """`workspace` from NumPy, which asks for huge pages, aligned to a cache line."""
    width = workspace(1, n_states).shape[2]
    memory = np.zeros(2 * n_steps * width + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: memory.size - 8].reshape(2, n_steps, width)


class Run(NamedTuple):
    """Where one start has got to. `gain` is what its latest stretch added to the objective."""

    point: Array
    objective: float = -np.inf
    steps: int = 0
    status: int = em.RUNNING
    gain: float = np.inf
    reach: float = 2.0


class EM:
    """Advances runs of one structure on one problem."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self.structure = problem, structure
        n_states, chain = structure.n_states, structure.chain
        self.space = _large_workspace(len(problem.data), n_states)
        self.stretch = max(_CELLS_A_CALL // (self.space[0].size * (1 + n_states // 8)), 3)
        routines = None if structure.held.values else problem.routines
        if routines is None:
            self.loop, self.offset = em.climb.py_func, 0.0
            family: tuple[Any, ...] = (self._density, self._update, None, None)
        else:
            self.loop, self.offset = em.climb, routines.offset
            density, update = address(routines.module.density), address(routines.module.update)
            family = (density, update, plain(routines.data), plain(routines.settings))
        lengths, counts = plain(problem.data.lengths, np.int64), problem.prior_counts(n_states)
        self.arguments = (*family, lengths, chain.groups, chain.pattern, counts, chain.mode)
        self.bounds, self.relative = self._bounds()

    def _bounds(self) -> tuple[Array, Array]:
        """Units and limits for the extrapolation, and which units are the values themselves."""
        n_states, family = self.structure.n_states, self.problem.family
        units = family.units(self.problem.sample)
        parts = [np.tile([[1.0], [0.0], [1.0], [0.0]], n_states * (n_states + 1))]
        for name, item in family.layout().items():
            scale = units[name][1] if item.kind in ("real", "sd", *COVARIANCES) else np.ones(1)
            unit = np.outer(scale, scale) if item.kind in COVARIANCES else scale
            rows = unit, item.lower, item.upper, item.kind == "positive"
            parts.append(np.array([np.full((n_states, *item.shape), row).ravel() for row in rows]))
        table = np.hstack(parts)
        return plain(table[:3]), table[3] > 0

    def _density(self, theta: Array, _data: None, _settings: None, table: Array) -> float:
        problem, n_states = self.problem, self.structure.n_states
        params = problem.params_of(theta, n_states)
        table[:, :n_states] = problem.table(params)
        table[:, n_states:] = 0  # a rejected jump can leave NaN in the padding
        return 0.0 if problem.hyper is None else problem.family.log_prior(params, problem.hyper)

    def _held(self, params: Params, weights: Array) -> Held:
        """What the user fixed, and the empty states if they could collapse."""
        problem, held = self.problem, self.structure.held
        if problem.hyper is not None or problem.family.discrete:
            return held
        empty = problem.sample.seen @ weights < EMPTY_BELOW
        if not empty.any():
            return held
        own = [name for name, item in problem.family.layout().items() if not item.tied]
        frozen = {name: held(name, np.where(empty, params[name].T, np.nan).T) for name in own}
        return Held(held.values | frozen)

    def _update(self, theta: Array, _data: None, _settings: None, weights: Array) -> float:
        problem, n_states = self.problem, self.structure.n_states
        family, sample, params = problem.family, problem.sample, problem.params_of(theta, n_states)
        weights = weights[:, :n_states]
        new = family.update(sample, weights, params, problem.hyper, self._held(params, weights))
        for name, value in params.items():
            value[...] = new[name]
        return float(np.any(family.spreads(sample, params) < 2))

    @np.errstate(all="ignore")
    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        point, steps, status, reach = run.point.copy(), 0, em.RUNNING, run.reach
        if self.relative.any():
            values = point[self.relative]
            self.bounds[0, self.relative] = values + 0.1 * values.sum() / len(values) + 1e-300
        while True:
            stretch = min(max_steps - steps, self.stretch)
            try:
                objective, taken, status, reach = self.loop(
                    point, *self.arguments, self.bounds, self.space, reach, stretch, tolerance
                )
            except (ArithmeticError, np.linalg.LinAlgError):
                return run._replace(objective=-np.inf, status=em.FAILED)
            steps, objective = steps + taken, objective + self.offset
            if status != em.RUNNING or steps >= max_steps:
                gain = objective - run.objective
                return Run(point, objective, run.steps + steps, status, gain, reach)
