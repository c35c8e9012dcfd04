"""Direct maximisation by L-BFGS on the exact gradient, with no EM."""

import numpy as np

from pmhmm.estimation.em import Run
from pmhmm.kernels import em
from pmhmm.kernels.ascent import ascend
from pmhmm.kernels.calls import raise_pending
from pmhmm.model.coordinates import Coordinates
from pmhmm.model.density import CELLS_A_CALL, Density, InPython, Smooth
from pmhmm.model.engine import Engine
from pmhmm.model.problem import Problem
from pmhmm.model.regression.integral import IntegratedDensity
from pmhmm.model.structure import Structure
from pmhmm.parameters.kinds import as_rows
from pmhmm.support.types import Array

# The nodes of an integral serve for this many steps, and this far in each coordinate.
_LEG, _REACH = 12, 0.7
# No quadrature is smooth enough for a finer tolerance.
_LEAST_GAIN = 1e-3
# Where finer nodes change the maximum by more than this, the climb goes on with them.
_ROUGH = 0.02


def holding(problem: Problem, structure: Structure, point: Array, names: list[str]) -> Coordinates:
    """With these parameters held, and the log odds of moves taken against staying."""
    template = point.copy()
    if (matrix := structure.named(template).get("transition")) is not None:
        matrix[...] = as_rows(matrix + np.eye(len(matrix)), structure.pattern["transition"])
    return Coordinates(problem, structure, template, dict.fromkeys(names, np.array(True)))


def ascent(
    density: Smooth,
    run: Run,
    limits: Array,
    max_steps: int,
    tolerance: float,
) -> Run:
    """Advance a run that has scales, and whose point is in the density's coordinates."""
    x, scales, steps = run.point.copy(), np.array(run.scales), 0
    stretch = max(CELLS_A_CALL // (8 * density.cells), 20)
    while True:
        most = min(max_steps - steps, stretch)
        value, taken, status = ascend(x, *density.plan, *limits, scales, most, float(tolerance))
        raise_pending()
        steps += taken
        if status != em.RUNNING or steps >= max_steps:
            status = status if x.size or status == em.FAILED else em.CONVERGED
            return Run(x, value, run.steps + steps, status, value - run.objective, scales=scales)


class Direct:
    """Advances runs as `EM` does.

    Random intercepts are maximised like other parameters, with their sds held. That is only a quick
    way to find starts for `Integrated`.
    """

    # It takes about this many steps to do what EM does in one.
    pace = 2

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.density: Density | None = None

    def _prepare(self, point: Array) -> Density:
        problem, structure = self.engine.problem, self.engine.structure
        held = [each.sd for each in structure.intercepts]
        return Density(self.engine, holding(problem, structure, point, held))

    @np.errstate(all="ignore")
    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        density = self.density = self.density or self._prepare(run.point)
        limits = density.coordinates.limits
        x = np.clip(density.coordinates.unconstrain(run.point[None])[0], *limits)
        self.engine.values[:] = run.point
        run = run._replace(point=x, scales=_scales(run, self.engine.problem, len(x)))
        run = ascent(density, run, limits, max_steps, tolerance)
        density(run.point)
        return run._replace(point=self.engine.values.copy())


def _scales(run: Run, problem: Problem, size: int) -> Array:
    """A first guess at each coordinate's variance."""
    return np.full(size, 2 / (problem.n_obs + 1)) if run.scales is None else run.scales.copy()


class Integrated:
    """Climbs with the random intercepts integrated out. A point holds their likeliest offsets."""

    pace = 1

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    @np.errstate(all="ignore")
    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        problem, structure = self.engine.problem, self.engine.structure
        coordinates = holding(
            problem, structure, run.point, [each.offsets for each in structure.intercepts]
        )
        density, (lower, upper) = IntegratedDensity(self.engine, coordinates), coordinates.limits
        x = np.clip(coordinates.unconstrain(run.point[None])[0], lower, upper)
        scales, smooth = _scales(run, problem, len(x)), InPython(density, x)
        value, steps, status = (
            density.adapt(x, run.point[density.offsets.at][None], thorough=True),
            0,
            em.RUNNING,
        )
        if not np.isfinite(value):
            return run._replace(objective=-np.inf, status=em.FAILED)
        enough, level = max(tolerance, _LEAST_GAIN), 0
        while status == em.RUNNING and steps < max_steps:
            box = np.maximum(lower, x - _REACH), np.minimum(upper, x + _REACH)
            most, before = min(max_steps - steps, _LEG), value
            promised, taken, _ = ascend(x, *smooth.plan, *box, scales, most, 10 * enough)
            raise_pending()
            settled, steps = promised - before < enough, steps + max(taken, 1)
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
