"""Recognising a spike: a state that has shrunk onto a few values, or onto tied ones."""

import numpy as np

from pmhmm.estimation.problem import Estimate, Problem

# A state with no more steps than this (and one more for each further coordinate) is a spike if
# it is also this much narrower than the other states. Such maxima are accidents of the sample.
FEW_STEPS = 6
NARROW = 0.1


def collapsed_states(problem: Problem, estimate: Estimate) -> list[int]:
    spreads = problem.family.spreads(problem.sample, estimate.params)
    if not spreads.size:
        return []
    collapsed = (spreads < 2).any(axis=1)
    if not collapsed.any() and np.any(spreads < NARROW * spreads.max(axis=0)):
        mass = problem.trellis(estimate).gradients()[1][problem.sample.seen].sum(axis=0)
        others = (mass @ spreads - mass[:, None] * spreads) / (mass.sum() - mass + 1e-300)[:, None]
        few = mass < FEW_STEPS + spreads.shape[1] - 0.5
        collapsed = few & (spreads < NARROW * others).any(axis=1)
    return np.flatnonzero(collapsed).tolist()
