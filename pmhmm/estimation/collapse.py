"""Recognising a spike: a state that has shrunk onto a few values, or onto tied ones."""

import numpy as np

from pmhmm.estimation.problem import Estimate, Problem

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
        collapsed = (few | tied) & (spreads < NARROW * others).any(axis=1)
    return np.flatnonzero(collapsed).tolist()
