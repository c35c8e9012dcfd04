"""EM and L-BFGS, each of which advances one run at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmhmm._compiled.kernels import em
from pmhmm._compiled.kernels.calls import Plan
from pmhmm._compiled.kernels.compiling import raise_pending
from pmhmm._compiled.kernels.lbfgs import lbfgs
from pmhmm.engine.coordinates import Coordinates
from pmhmm.engine.objective import (
    CELLS_A_CALL,
    CompiledHMM,
    CompiledObjective,
    Objective,
    PythonObjective,
)
from pmhmm.engine.random_effects import IntegratedDensity
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import COVARIANCES, as_rows
from pmhmm.support.types import Array


class Run(NamedTuple):
    """Where one start has got to. `gain` is what its latest stretch added to the objective.

    `reach` and `scales` are what EM and L-BFGS have learnt about the length of their steps.
    """

    point: Array
    objective: float = -np.inf
    steps: int = 0
    status: int = em.RUNNING
    gain: float = np.inf
    reach: float = 2.0
    scales: Array | None = None


class EM:
    """Advances runs of one structure on one problem."""

    pace = 1

    def __init__(self, engine: CompiledHMM) -> None:
        problem = engine.problem
        structure = engine.structure
        self.engine = engine
        self.plans = [Plan(calls) for calls in (engine.forward, engine.update(), engine.tidy())]
        cells = engine.workspace.table.size * (1 + structure.n_states // 8)
        self.stretch = max(CELLS_A_CALL // cells, 3)

        # The extrapolation's units and limits. A positive value is its own unit.
        self.unit, self.lower, self.upper, relative = table = np.ones((4, len(engine.values)))
        units = problem.family.units(problem.response)
        for name, limits in structure.named(table).items():
            item = structure.layout[name]
            if name in units and item.kind in ("real", "sd", *COVARIANCES):
                scale = units[name][1]
                limits[0] = np.outer(scale, scale) if item.kind in COVARIANCES else scale
            limits[1] = item.lower
            limits[2] = item.upper
            limits[3] = item.kind == "positive"
        self.relative = np.flatnonzero(relative)
        held = ~np.isnan(structure.fixed_point)
        self.lower[held] = self.upper[held] = structure.fixed_point[held]

    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        point, steps, reach = self.engine.values, 0, run.reach
        point[:] = run.point
        if self.relative.size:
            values = point[self.relative]
            self.unit[self.relative] = values + 0.1 * values.sum() / len(values) + 1e-300
        expect, maximise, tidy = (plan.table for plan in self.plans)
        while True:
            objective, taken, status, reach = em.iterate(
                point,
                expect,
                maximise,
                tidy,
                self.unit,
                self.lower,
                self.upper,
                len(self.engine.workspace.table),
                reach,
                min(max_steps - steps, self.stretch),
                float(tolerance),
            )
            try:
                raise_pending()
            except (ArithmeticError, np.linalg.LinAlgError):
                return run._replace(objective=-np.inf, status=em.FAILED)
            steps += taken
            if status != em.RUNNING or steps >= max_steps:
                gain = objective - run.objective
                return Run(point.copy(), objective, run.steps + steps, status, gain, reach)


# The nodes of an integral serve for this many steps, and this far in each coordinate.
_STEPS_PER_RULE, _REACH = 12, 0.7
# No quadrature is smooth enough for a finer tolerance.
_LEAST_GAIN = 1e-3
# Where finer nodes change the maximum by more than this, the optimisation goes on with them.
_ROUGH = 0.02


def coordinates_without(
    problem: Problem, structure: Structure, point: Array, names: list[str]
) -> Coordinates:
    """With these parameters held, and the log odds of moves taken against staying."""
    template = point.copy()
    if (matrix := structure.named(template).get("transition")) is not None:
        matrix[...] = as_rows(matrix + np.eye(len(matrix)), structure.pattern["transition"])
    return Coordinates(problem, structure, template, dict.fromkeys(names, np.array(True)))


def climb(
    objective: Objective,
    x: Array,
    scales: Array,
    max_steps: int,
    tolerance: float,
    limits: Sequence[Array] | Array | None = None,
) -> tuple[float, int, int]:
    """Move `x` uphill by L-BFGS, and learn its `scales`. Return the value, steps and status."""
    far = np.full(len(x), np.inf)
    lower, upper = (-far, far) if limits is None else limits
    result = lbfgs(x, *objective.plan, lower, upper, scales, max_steps, float(tolerance))
    raise_pending()
    return result


def advance_lbfgs(
    density: Objective,
    run: Run,
    limits: Array,
    max_steps: int,
    tolerance: float,
) -> Run:
    """Advance a run that has scales, and whose point is in the density's coordinates."""
    x = run.point.copy()
    scales = np.array(run.scales)
    steps = 0
    stretch = max(CELLS_A_CALL // (8 * density.cells), 20)
    while True:
        most = min(max_steps - steps, stretch)
        value, taken, status = climb(density, x, scales, most, tolerance, limits)
        steps += taken
        if status != em.RUNNING or steps >= max_steps:
            status = status if x.size or status == em.FAILED else em.CONVERGED
            return Run(x, value, run.steps + steps, status, value - run.objective, scales=scales)


class LBFGS:
    """Advances runs as `EM` does.

    Random intercepts are maximised like other parameters, with their sds held. That is only a quick
    way to find starts for `IntegratedLBFGS`.
    """

    # It takes about this many steps to do what EM does in one.
    pace = 2

    def __init__(self, engine: CompiledHMM) -> None:
        self.engine = engine
        self.density: CompiledObjective | None = None

    def _prepare(self, point: Array) -> CompiledObjective:
        problem, structure = self.engine.problem, self.engine.structure
        held = [intercept.sd for intercept in structure.intercepts]
        return CompiledObjective(self.engine, coordinates_without(problem, structure, point, held))

    @np.errstate(all="ignore")
    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        density = self.density = self.density or self._prepare(run.point)
        limits = density.coordinates.limits
        x = np.clip(density.coordinates.unconstrain(run.point[None])[0], *limits)
        self.engine.values[:] = run.point
        run = run._replace(point=x, scales=_scales(run, self.engine.problem, len(x)))
        run = advance_lbfgs(density, run, limits, max_steps, tolerance)
        density(run.point)
        return run._replace(point=self.engine.values.copy())


def _scales(run: Run, problem: Problem, size: int) -> Array:
    """A first guess at each coordinate's variance."""
    return np.full(size, 2 / (problem.n_obs + 1)) if run.scales is None else run.scales.copy()


class IntegratedLBFGS:
    """Maximises with the random intercepts integrated out. A point holds their modes."""

    pace = 1

    def __init__(self, engine: CompiledHMM) -> None:
        self.engine = engine

    @np.errstate(all="ignore")
    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        problem, structure = self.engine.problem, self.engine.structure
        coordinates = coordinates_without(
            problem, structure, run.point, [intercept.offsets for intercept in structure.intercepts]
        )
        density = IntegratedDensity(self.engine, coordinates)
        lower, upper = coordinates.limits
        x = np.clip(coordinates.unconstrain(run.point[None])[0], lower, upper)
        scales = _scales(run, problem, len(x))
        smooth = PythonObjective(density, x)
        value = density.adapt(x, run.point[density.offsets.at][None], thorough=True)
        steps = 0
        status = em.RUNNING
        if not np.isfinite(value):
            return run._replace(objective=-np.inf, status=em.FAILED)
        enough, level = max(tolerance, _LEAST_GAIN), 0
        while status == em.RUNNING and steps < max_steps:
            box = np.maximum(lower, x - _REACH), np.minimum(upper, x + _REACH)
            most = min(max_steps - steps, _STEPS_PER_RULE)
            before = value
            promised, taken, _ = climb(smooth, x, scales, most, 10 * enough, box)
            settled = promised - before < enough
            steps = steps + max(taken, 1)
            value = density.adapt(x, density.moved(density.modes.centre, x)[0], settled, level)
            # New nodes take back a gain that was only the old ones' error.
            settled |= value < before + enough and promised - before < 100 * enough
            if not np.isfinite(value):
                return run._replace(objective=-np.inf, status=em.FAILED)
            status = em.CONVERGED if settled and abs(value - promised) < 0.1 else em.RUNNING
            if status == em.CONVERGED and not level and tolerance < _LEAST_GAIN:
                coarse, level = value, 1
                value = density.adapt(x, density.modes.centre, False, level)
                status = status if abs(value - coarse) < _ROUGH else em.RUNNING
        point = self.engine.values.copy()
        point[density.offsets.at] = density.modes.centre[0]
        return Run(point, value, run.steps + steps, status, value - run.objective, scales=scales)
