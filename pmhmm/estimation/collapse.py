"""Recognising a spike: a state that has shrunk onto a few values, or onto tied ones."""

import numpy as np

from pmhmm.estimation.problem import Estimate, Problem
from pmhmm.kernels.normal import EMPTY_BELOW

# A state that is this much narrower than the others is a spike if it has this few steps (and one
# more for each further coordinate), or nearly all its weight on one value.
NARROW = 0.1
FEW_STEPS = 6
ON_ONE_VALUE = 0.95


def collapsed_states(problem: Problem, estimate: Estimate) -> list[int]:
    spreads = problem.family.spreads(problem.sample, estimate.params)
    if not spreads.size:
        return []
    collapsed = (spreads < 2).any(axis=1)
    if not collapsed.any() and np.any(spreads < NARROW * spreads.max(axis=0)):
        weights = problem.trellis(estimate).gradients()[1]
        mass = weights[problem.sample.seen].sum(axis=0)
        others = (mass @ spreads - mass[:, None] * spreads) / (mass.sum() - mass + 1e-300)[:, None]
        few = mass < FEW_STEPS + spreads.shape[1] - 0.5
        tied = problem.family.top_share(problem.sample, weights) > ON_ONE_VALUE
        collapsed = (few | tied) & (mass >= EMPTY_BELOW) & (spreads < NARROW * others).any(axis=1)
    return np.flatnonzero(collapsed).tolist()


def bounded_loglik(problem: Problem, spike: Estimate, sound: Estimate) -> float:
    """A spike's log-likelihood, without what it gains by being narrower than the data can show.

    Its density is capped at the peak of a `sound` estimate or, for single values, at one over
    the usual distance between neighbouring ones, if that is higher.
    """
    sample, trellis = problem.sample, problem.trellis(spike)
    cap = problem.table(sound.params)[sample.seen].max()
    distinct = np.unique(sample.values[~np.isnan(sample.values)])
    gridded = sample.cells.shape[1] == 1 and len(distinct) > 1
    if gridded:
        cap = max(cap, -np.log(np.median(np.diff(distinct))))
    # A run stops at its first spike, when others may be on their way.
    spreads = problem.family.spreads(sample, spike.params)
    narrow = gridded | (spreads < NARROW * spreads.max(axis=0, initial=0)).any(axis=1)
    for state in {*collapsed_states(problem, spike), *np.flatnonzero(narrow)}:
        logs = trellis.log_emission[:, state]
        logs[sample.seen] = np.minimum(logs[sample.seen], cap)
    return trellis.loglik()
