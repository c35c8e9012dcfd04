"""Whether sequences start in the chain's long-run state, as the default start supposes."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pmhmm.estimation.search import Effort, Found, climb_from
from pmhmm.estimation.starts import loosened
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem

_LEVEL = 0.001


def may_free_start(problem: Problem, description: Description) -> bool:
    """One sequence has one first step, which is no ground for a test."""
    return description.may_free_start and len(problem.data.lengths) > 1 and problem.n_obs > 0


def with_free_start(problem: Problem, description: Description) -> tuple[Problem, Description]:
    free = replace(description, initial="free", may_free_start=False)
    return free.problem(problem.data, problem.family, problem.prior), free


def rejects_stationary(problem: Problem, description: Description, maxima: Iterable[Found]) -> bool:
    """Whether a free start passes a likelihood-ratio test, and has these orders' best BIC."""
    (free_problem, free), log_n = with_free_start(problem, description), np.log(problem.n_obs)
    best = best_free = np.inf
    for found in (own for own in maxima if not own.degenerate):
        n, price = found.structure.n_states, found.structure.n_params * log_n
        best = min(best, price - 2 * found.objective)
        if n > 1:
            start = loosened(found.estimate, 1e-3)._replace(initial=np.full(n, 1 / n))
            freed = climb_from(free_problem, free.at(free_problem, n), [start], Effort(tol=1e-3))
            price += max(chdtri(n - 1, _LEVEL), (n - 1) * log_n)
            best_free = (
                best_free if freed.degenerate else min(best_free, price - 2 * freed.objective)
            )
    return bool(best_free < best)
