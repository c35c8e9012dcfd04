"""Modes in which the states of a constrained model have changed roles.

They are not mirror images, so no count of labellings covers them, and NUTS seldom reaches them.
"""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from pmhmm.bayes.specification import Specification
from pmhmm.estimation.search import Effort, climb_from
from pmhmm.estimation.starts import loosened, relabelled
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.support.types import Array

# A maximum further below than this holds too little of the posterior to matter.
_CLOSE = 5.0
_DRAWS_CHECKED = 400
_EFFORT = Effort(max_iter=200, tol=1e-3)


def other_roles(spec: Specification, groups: dict[str, Any]) -> str | None:
    """A doubt, if there is such a mode that fits about as well and that the draws never visit."""
    structure, problem = spec.structure, Problem(spec.problem.data, spec.problem.family)
    if structure.labellings.complete or not problem.sample.seen.any():
        return None
    by_chain = groups["posterior"].transpose("chain", "draw", ...)
    if not set(structure.layout) <= set(by_chain):
        return None
    draws = {name: np.concatenate(by_chain[name].values) for name in structure.layout}
    points = spec.points(draws)
    points = points[:: max(len(points) // _DRAWS_CHECKED, 1)]
    estimates = [structure.estimate(point) for point in points]

    def climbed(start: Estimate) -> tuple[float, Estimate]:
        try:
            found = climb_from(problem, structure, [start], _EFFORT)
        except ValueError:
            return -np.inf, start
        return -np.inf if found.degenerate else found.objective, found.estimate

    height, top = climbed(loosened(estimates[0], 1e-3))
    reference = problem.weights(top if np.isfinite(height) else estimates[0])

    def roles(estimate: Estimate) -> Array:
        """For each state of the reference, the state that explains its steps."""
        return linear_sum_assignment(reference.T @ problem.weights(estimate), maximize=True)[1]

    rivals = [e for value, e in map(climbed, relabelled(top)) if value > height - _CLOSE]
    if not rivals:
        return None
    labellings = structure.labellings
    visited = {
        tuple(labellings.classes[np.array(turn)[order]])
        for order in map(roles, estimates)
        for turn in labellings.turns
    }
    if all(tuple(labellings.classes[roles(rival)]) in visited for rival in rivals):
        return None
    return (
        "The states fit about as well in other roles, a mode of the posterior that these draws "
        "never visit. Add constraints that say which state is which, or drop those that tell them "
        "apart."
    )
