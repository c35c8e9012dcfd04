"""Direct maximisation by L-BFGS on the exact gradient, with no EM."""

import numpy as np
from scipy.optimize import minimize

from pmhmm._types import Array
from pmhmm.estimation.coordinates import Coordinates
from pmhmm.estimation.em import Run
from pmhmm.estimation.problem import Problem, Structure
from pmhmm.estimation.target import Target
from pmhmm.kernels import em


class Direct:
    """Advances runs as `EM` does."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self.structure = problem, structure

    @np.errstate(all="ignore")
    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        start = self.problem.estimate_of(run.point, self.structure.n_states)
        coordinates = Coordinates(self.problem, self.structure, start)
        target = Target(self.problem, coordinates)
        x = coordinates.origin
        first = target(x)[0]
        if not np.isfinite(first):
            return run._replace(objective=-np.inf, status=em.FAILED)
        if not coordinates.size or not max_steps:
            return run._replace(objective=first, status=em.RUNNING if x.size else em.CONVERGED)

        def loss(x: Array) -> tuple[float, Array]:
            value, gradient = target(x)
            # A finite wall makes the line search step back, where infinity would end it.
            return (first - value if np.isfinite(value) else 1e3 + abs(first)), -gradient

        bounds = np.vstack([block.limits() for block in coordinates.blocks.values()])
        options = {
            "maxiter": max_steps,
            "ftol": 1e-6 * tolerance,
            "gtol": 100 * tolerance,
            "maxcor": 30,
        }
        found = minimize(loss, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        objective = first - found.fun
        # A line search can fail at the maximum itself, once gains are below rounding error.
        flat = np.abs(found.jac).max() < 1e-3 * np.sqrt(len(self.problem.data))
        status = em.CONVERGED if found.success or flat else em.FELL
        point = coordinates.estimate_of(coordinates.constrain(found.x)).flat()
        status = em.RUNNING if found.status == 1 else status
        return Run(point, objective, run.steps + found.nit, status, objective - run.objective)
