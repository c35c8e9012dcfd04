"""Direct maximisation by L-BFGS on the exact gradient, with no EM."""

import numpy as np
from scipy.optimize import minimize

from pmhmm.estimation.em import Run
from pmhmm.kernels import em
from pmhmm.model.coordinates import Coordinates
from pmhmm.model.density import Density
from pmhmm.model.engine import Engine
from pmhmm.support.types import Array


class Direct:
    """Advances runs as `EM` does."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.problem = engine, engine.problem

    @np.errstate(all="ignore")
    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        coordinates = Coordinates(self.problem, self.engine.structure, run.point)
        density, x = Density(self.engine, coordinates), coordinates.origin
        first = density(x)[0]
        if not np.isfinite(first):
            return run._replace(objective=-np.inf, status=em.FAILED)
        if not coordinates.size or not max_steps:
            return run._replace(objective=first, status=em.RUNNING if x.size else em.CONVERGED)

        def loss(x: Array) -> tuple[float, Array]:
            value, gradient = density(x)
            # A finite wall makes the line search step back, where infinity would end it.
            return (first - value if np.isfinite(value) else 1e3 + abs(first)), -gradient

        bounds = coordinates.limits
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
        point = coordinates.constrain(found.x[None])[0]
        status = em.RUNNING if found.status == 1 else status
        return Run(point, objective, run.steps + found.nit, status, objective - run.objective)
