"""Spikes in a fit: states that have shrunk onto a few values, or onto tied ones."""

import numpy as np

from pmhmm.emissions.base.spikes import NARROW
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate


def collapsed_states(problem: Problem, estimate: Estimate) -> list[int]:
    sample = problem.sample.moved(problem.formula_shifts(estimate), problem.n_slopes)
    spikes = problem.family.spikes(sample, estimate.params, lambda: problem.weights(estimate))
    return np.flatnonzero(spikes).tolist()


def bounded_loglik(problem: Problem, spike: Estimate, sound: Estimate) -> float:
    """A spike's log-likelihood, without what it gains by being narrower than the data can show.

    Its density is capped at the peak of a `sound` estimate or, for single values, at one over
    the usual distance between neighbouring ones, if that is higher.
    """
    sample, trellis = problem.sample, problem.trellis(spike)
    cap = problem.table(sound)[sample.seen].max()
    distinct = np.unique(sample.values[~np.isnan(sample.values)])
    gridded = sample.cells.shape[1] == 1 and len(distinct) > 1
    if gridded:
        cap = max(cap, -np.log(np.median(np.diff(distinct))))
    # A run stops at its first spike, when others may be on their way.
    spreads = problem.family.spreads(sample, spike.params)
    narrow = gridded | (spreads < NARROW * spreads.max(axis=0, initial=0)).any(axis=1)
    for state in {*collapsed_states(problem, spike), *np.flatnonzero(narrow)}:
        logs = trellis.log_emission[:, state :: len(spike.initial)]
        logs[sample.seen] = np.minimum(logs[sample.seen], cap)
    return trellis.loglik()
