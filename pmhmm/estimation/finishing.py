"""From the winner of a search to a fit."""

import numpy as np

from pmhmm.estimation.result import Fit, Solution, assembled, with_uncertainty
from pmhmm.estimation.search import Found
from pmhmm.model.frozen import frozen
from pmhmm.model.problem import Problem
from pmhmm.model.regression.integral import Integral
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.components import ComponentOrder


def in_order(problem: Problem, structure: Structure, estimate: Estimate) -> Estimate:
    """States that nothing tells apart in order of size, and likewise components and classes."""
    one = {name: value[None] for name, value in structure.values(estimate).items()}
    one = ComponentOrder(structure.layout, structure.pattern, one).sorted(one)
    estimate = estimate._replace(
        params={name: one[name][0] for name in estimate.params},
        chain=estimate.chain and {name: one[name][0] for name in estimate.chain},
    )
    if not structure.exchangeable:
        return estimate
    key = problem.sort_key(structure, structure.values(estimate))
    return structure.reordered(estimate, np.argsort(key, kind="stable"))


def fit_of(problem: Problem, found: Found, sort: bool) -> Fit:
    estimate = in_order(problem, found.structure, found.estimate) if sort else found.estimate
    model, structure = frozen(problem, estimate), found.structure
    estimate = Estimate.of(model)._replace(chain=estimate.chain)
    integral = Integral(problem, structure, estimate) if structure.intercepts else None
    fit = assembled(
        model,
        Solution(problem, structure, estimate),
        loglik=integral.loglik if integral else problem.trellis(estimate).loglik(),
        converged=found.converged,
        degenerate=found.degenerate,
        n_iter=found.n_iter,
        n_starts=found.n_starts,
        n_collapsed=found.n_collapsed,
        n_failed=found.n_failed,
    )
    return with_uncertainty(fit)
