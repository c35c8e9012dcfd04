"""Intervals from the parametric bootstrap."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pmhmm.estimation.search import Effort, climb_from
from pmhmm.estimation.starts import loosened
from pmhmm.estimation.uncertainty import Limits, changes, quantities
from pmhmm.model.frozen import frozen, reading
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.errors import InputError
from pmhmm.support.limits import check_count
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Params


def _refit(problem: Problem, task: tuple[Structure, Estimate, int, int]) -> Params | None:
    structure, truth, root, draw = task
    model = frozen(problem, truth)
    replica = problem.on(model.simulate_like(problem.data, generator(root, "intervals", draw)))
    try:
        found = climb_from(replica, structure, [loosened(truth)], Effort())
    except InputError:
        return None
    estimate = found.estimate
    if structure.exchangeable and problem.data.known_states is None:
        # Match each new state to the old one that explains the same steps.
        shared = replica.weights(reading(model, replica.data)[1]).T @ replica.weights(estimate)
        estimate = structure.reordered(estimate, linear_sum_assignment(shared, maximize=True)[1])
    return quantities(structure, estimate) if found.converged else None


def bootstrap(
    problem: Problem,
    structure: Structure,
    estimate: Estimate,
    level: float,
    draws: int,
    root: int,
    workers: Workers,
) -> tuple[Limits, tuple[str, ...]]:
    tasks = [(structure, estimate, root, draw) for draw in range(check_count(draws, "draws", 2))]
    refits = [refit for refit in workers.map(_refit, problem, tasks) if refit is not None]
    if len(refits) < draws / 2:
        raise ValueError(
            f"Only {len(refits)} of {draws} bootstrap fits converged without collapsing. "
            "Use fewer states, or a prior."
        )
    here, limits = quantities(structure, estimate), {}
    with np.errstate(invalid="ignore"):  # a state that is never left has an infinite stay
        moves = [changes(structure, refit, here) for refit in refits]
    for name in here:
        values = np.array([refit[name] for refit in refits])
        item = structure.layout.get(name.removesuffix("_coefficients"))
        if item and item.kind == "angle":
            values = here[name] + np.array([move[name] for move in moves])
        lower, upper = np.quantile(
            values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="nearest"
        )
        limits[name] = np.asarray(lower), np.asarray(upper)
    lost = draws - len(refits)
    note = f"{lost} of {draws} bootstrap fits collapsed or did not converge, and were left out."
    return limits, (note,) * (lost > 0)
