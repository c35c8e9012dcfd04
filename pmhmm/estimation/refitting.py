"""From one fit to another model of the same data, which starts also from that fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pmhmm.data.inputs import aligned, as_covariates
from pmhmm.data.observations import Observations
from pmhmm.engine.random_effects import Integral
from pmhmm.estimation.multistart import Maximum, SearchOptions, maximise_from
from pmhmm.estimation.nested import NestedMaxima, check_map_prior, in_order
from pmhmm.estimation.starts import carried_over, loosened
from pmhmm.model.description import Description, held_intercept
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.errors import InputError, check_size
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array, Covariates


class Solution(NamedTuple):
    """What lies behind a fit."""

    problem: Problem
    structure: Structure
    estimate: Estimate

    def loglik(self) -> float:
        """With any random intercepts integrated out."""
        if self.structure.intercepts:
            return Integral(*self).loglik
        return self.problem.trellis(self.estimate).loglik()


def arguments_of(solution: Solution) -> dict[str, Any]:
    """Those of `pmhmm.fit` that describe its model."""
    problem, structure, _ = solution
    n = structure.n_states
    fixed = dict(structure.fixed)
    forbidden = None
    for regression in structure.regressions:  # a formula without an intercept holds it again
        for name, zeros in held_intercept(regression, {}, n).items():
            if np.array_equal(fixed.get(name, []), zeros):
                del fixed[name]
    if (moves := fixed.get(structure.chain.moves)) is not None and moves.shape == (n, n):
        forbidden = (moves == 0) & (structure.chain.in_steps | ~np.eye(n, dtype=bool))
        fixed[structure.chain.moves] = np.where(moves == 0, np.nan, moves)
    return {
        "n_states": n,
        "emission": problem.family,
        "formula": [text for each in problem.regressions for text in each.design.formula.texts],
        "chain": structure.chain,
        "initial": structure.initial,
        "forbidden": forbidden if np.any(forbidden) else None,
        "fixed": {name: value for name, value in fixed.items() if not np.isnan(value).all()},
        "prior": problem.prior,
    }


def embedded(smaller: Solution, problem: Problem, structure: Structure) -> Estimate:
    """The nearest point of another model with as many states. It is the same, if that nests it."""
    before = smaller.structure.family_layout
    layout = structure.family_layout
    weights = smaller.problem.weights(smaller.estimate) + 1e-12
    params = problem.family.guess(problem.response, weights)
    for name in set(layout) & set(before):
        if (before[name].range, before[name].shape) == (layout[name].range, layout[name].shape):
            params[name] = smaller.estimate.params[name]
    for location in problem.family.lagged():  # further lags begin at 0
        if (rho := str(location.rho)) in before and rho in layout:
            old = smaller.estimate.params[rho]
            if location.full and old.ndim == 3:
                old = old[:, :, None] * np.eye(old.shape[1])[..., None]
            if old.shape[:-1] == params[rho].shape[:-1]:
                params[rho] = np.zeros(params[rho].shape)
                params[rho][..., : old.shape[-1]] = old[..., : location.lags]
    estimate = smaller.estimate._replace(params=params, effects=None)
    old_formulas = smaller.structure.regressions
    return carried_over(old_formulas, smaller.estimate.effects, estimate, problem, structure)


def with_all_covariates(data: Observations, covariates: Covariates | None) -> Observations:
    """With those that no formula read, and any new ones that are given for the user's rows."""
    table = data.covariates if data.all_covariates is None else data.all_covariates
    if covariates is not None:
        rows = data.row_numbers
        given = as_covariates(aligned(covariates, data.index, "covariates"), int((rows >= 0).sum()))
        given = as_covariates(given.reindex(rows), len(data))
        table = given if table is None else table.assign(**dict(given.items()))
    return data.changed(covariates=table, all_covariates=None)


def _numbered_alike(old: Solution, problem: Problem, found: Maximum) -> Maximum:
    """With each state under the number of the old one that explains the same steps."""
    structure = found.structure
    estimate = in_order(problem, found.structure, found.estimate)
    if structure.n_states != old.structure.n_states:
        return found._replace(estimate=estimate)
    order = matched(old.problem.weights(old.estimate), problem.weights(estimate))
    if structure.exchangeable or np.all(np.diff(order) > 0):
        return found._replace(estimate=structure.reordered(estimate, order))
    # The constraints speak of the old states, though they might suit others better.
    start = loosened(embedded(old, problem, structure), 1e-5)
    return maximise_from(problem, structure, [start], SearchOptions())


def matched(weights: Array, others: Array) -> Array:
    """For each state, the one of the `others` whose probability varies most like its own."""
    covariance = (weights - weights.mean(axis=0)).T @ others
    return np.asarray(linear_sum_assignment(covariance, maximize=True)[1])


def refitted(
    old: Solution,
    changes: Mapping[str, Any],
    covariates: Covariates | None,
    search_options: SearchOptions,
    root: int,
    workers: Workers,
) -> tuple[Problem, Maximum]:
    arguments = arguments_of(old)
    if unknown := [name for name in changes if name not in arguments]:
        raise TypeError(f"refit cannot change {unknown[0]!r}. It takes {list(arguments)}.")
    order = check_size(changes.get("n_states", arguments["n_states"]))
    n_before = arguments["n_states"]
    sized = [name for name in ("forbidden", "initial") if isinstance(arguments[name], np.ndarray)]
    sized += ["fixed"] if arguments["fixed"] else []
    if order != n_before and (stale := [name for name in sized if name not in changes]):
        raise InputError(
            f"This fit's {stale[0]} describes {n_before} states. Give it anew, or None."
        )
    arguments |= changes
    description = Description.from_arguments(
        arguments["chain"] or "markov",
        "auto" if arguments["initial"] is None else arguments["initial"],
        arguments["forbidden"],
        arguments["fixed"],
        order,
        arguments["formula"],
    )
    data = with_all_covariates(old.problem.data, covariates)
    if description.chain.in_steps != old.structure.chain.in_steps and n_before > 1:
        raise InputError(
            "One of these chains takes the times as they are, and the other puts them on a grid. "
            "Call pmhmm.fit on the data."
        )
    problem = description.problem(data, arguments["emission"], arguments["prior"])
    problem.check_estimable()
    check_map_prior(problem, structure := description.at(problem, order))
    extra = {}
    if order >= n_before:
        start = embedded(old, problem, description.at(problem, n_before))
        extra[n_before] = loosened(start, 1e-5)
    options = search_options.beyond_default(problem, structure)
    maxima = NestedMaxima(problem, description, options, root, workers, extra)
    maxima = maxima.with_chosen_initial([order])
    return maxima.problem, _numbered_alike(old, maxima.problem, maxima.found(order))
