"""EM for any model: connects an engine to the one loop in `pmhmm.kernels.em`."""

from typing import NamedTuple

import numpy as np

from pmhmm.kernels import em
from pmhmm.kernels.calls import Plan, raise_pending
from pmhmm.model.density import CELLS_A_CALL
from pmhmm.model.engine import Engine
from pmhmm.parameters.kinds import COVARIANCES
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

    def __init__(self, engine: Engine) -> None:
        problem, structure, self.engine = engine.problem, engine.structure, engine
        self.plans = [Plan(calls) for calls in (engine.forward, engine.update(), engine.tidy())]
        cells = engine.site.table.size * (1 + structure.n_states // 8)
        self.stretch = max(CELLS_A_CALL // cells, 3)

        # The extrapolation's units and limits. A positive value is its own unit.
        self.unit, self.lower, self.upper, relative = table = np.ones((4, len(engine.values)))
        units = problem.family.units(problem.sample)
        for name, own in structure.named(table).items():
            item = structure.layout[name]
            if name in units and item.kind in ("real", "sd", *COVARIANCES):
                scale = units[name][1]
                own[0] = np.outer(scale, scale) if item.kind in COVARIANCES else scale
            own[1], own[2], own[3] = item.lower, item.upper, item.kind == "positive"
        self.relative, held = np.flatnonzero(relative), ~np.isnan(structure.fixed_point)
        self.lower[held] = self.upper[held] = structure.fixed_point[held]

    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        point, steps, reach = self.engine.values, 0, run.reach
        point[:] = run.point
        if self.relative.size:
            values = point[self.relative]
            self.unit[self.relative] = values + 0.1 * values.sum() / len(values) + 1e-300
        expect, maximise, tidy = (plan.table for plan in self.plans)
        while True:
            objective, taken, status, reach = em.climb(
                point,
                expect,
                maximise,
                tidy,
                self.unit,
                self.lower,
                self.upper,
                len(self.engine.site.table),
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
