"""The fit with one variance for all states, if the data allow it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmhmm.estimation.collapse import bounded_loglik
from pmhmm.estimation.ladder import Ladder
from pmhmm.estimation.result import Fit, solution_of
from pmhmm.order.study import RejectedByData, Study

# On the scale of BIC, "positive" evidence (Kass and Raftery 1995).
_MARGIN = 2.0


def _score(ladder: Ladder, order: int, reference: Fit) -> float:
    """BIC's penalty on the emissions, and AIC's on the chain.

    BIC's on the chain would let a few wide states stand in for more that share one variance.
    """
    fit, problem = ladder.fit(order), ladder.problem
    loglik = -np.inf if fit.degenerate else fit.loglik
    if spike := ladder.spike(order):  # a point mass has a variance of its own, too
        loglik = max(loglik, bounded_loglik(problem, spike, solution_of(reference).estimate))
    in_chain = solution_of(fit).structure.n_chain_params
    return -2 * loglik + 2 * in_chain + np.log(fit.n_obs) * (fit.n_params - in_chain)


def tied_fit(study: Study, n_states: int) -> tuple[Fit, list[str]]:
    """With notes. Raises if up to that many states with their own variances fit better."""
    family: Any = study.problem.family
    if family.shape == "poisson" or family.tied:
        return study.ladder.fit(n_states), []
    tied = study.new_ladder(
        replace(study.problem, family=replace(family, tied=True)), study.description
    )
    fit = tied.fit(n_states)
    best = min(_score(tied, order, fit) for order in range(1, n_states + 1))
    for order in range(2, max(n_states, 2) + 1):
        score = _score(study.ladder, order, fit) + _MARGIN
        # One more tied state gets its chance, for too few states also differ in spread.
        if score < best and score < _score(tied, n_states + 1, fit):
            raise RejectedByData(
                f"the data reject one variance for all states, which it assumes: {order} states "
                f"with variances of their own fit better than {n_states} with one. Use BIC "
                "or OEHS, or insist with a tied emission."
            )
    return fit, ["MSCAD gives all normal states one variance, which these data do not reject."]
