"""A user's model as the one start of a fit."""

import numpy as np

from pmhmm.model.frozen import FrozenHMM, effects_of
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure


def _checked_start(problem: Problem, n_states: int, start: FrozenHMM) -> Estimate:
    layout = problem.family.layout()
    wanted = {name: (n_states, *parameter.shape) for name, parameter in layout.items()}
    given = {name: np.shape(value) for name, value in start.params.items()}
    if given != wanted or start.emission.name != problem.family.name:
        raise ValueError(
            f"The start is {start.emission.name} with parameters of shapes "
            f"{given}, but this fit is "
            f"{problem.family.name} with {wanted}. Make its family and number of states agree."
        )
    for name, parameter in layout.items():
        if parameter.kind != "simplex" and (rule := parameter.problem(start.params[name])):
            raise ValueError(f"For this family, the start's {name} must be {rule}.")
    params = {name: start.params[name] for name in layout}
    return Estimate.of(start)._replace(params=params, effects=None)


def _carried_over(
    model: FrozenHMM, estimate: Estimate, problem: Problem, structure: Structure
) -> Estimate:
    """`estimate` with the model's effects, by least squares in a new problem's working columns."""
    values, old = structure.values(estimate), Estimate.of(model).effects
    known = set(() if problem.data.covariates is None else problem.data.covariates)
    before = {
        each.target: each for each in effects_of(model)[0] if known >= set(each.design.covariates)
    }
    for new in structure.regressions:
        if old is None or (same := before.get(new.target)) is None:
            continue
        n, needed = structure.n_states, problem.needed(new)
        rows = [each.design.rows(problem.data, needed)[needed] for each in (same, new)]
        shift = same.of_columns(old.values, rows[0], n)
        x = np.column_stack([np.ones(len(rows[1])), rows[1]])
        found = np.linalg.lstsq(x, shift.reshape(-1, len(x)).T)[0].T.reshape(*shift.shape[:-1], -1)
        values[new.base] = new.item.shifted(
            values[new.base], new.item.by_step(found[None, ..., 0])[0]
        )
        for name, per_state, columns in new.slopes():
            own = found[..., 1:][..., columns]
            values[name] = (
                own
                if per_state
                else own[new.moving(n)].mean(axis=0)
                if new.target == "transition"
                else own.mean(axis=0)
            )
        values |= {sd: old.values[sd] for sd, _, _ in new.intercepts(n) if sd in old.values}
    return structure.estimate_of(values) if before else estimate


def given_start(start: FrozenHMM, problem: Problem, structure: Structure) -> Estimate:
    estimate = _checked_start(problem, structure.n_states, start)
    return _carried_over(start, estimate, problem, structure)
