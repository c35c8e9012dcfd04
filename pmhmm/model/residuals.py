"""Pseudo-residuals."""

import numpy as np
from scipy.special import ndtri

from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.support.types import Array


def pseudo_residuals(
    problem: Problem, estimate: Estimate, given_all: bool, rng: np.random.Generator
) -> Array:
    """Each value within its distribution `given_all` other steps, or else the earlier ones."""
    trellis, (sample, params) = problem.trellis(estimate), problem.hidden(estimate)
    weights = np.exp(trellis.log_left_out() if given_all else trellis.log_predicted())
    values = sample.values.reshape(len(problem.data), -1)
    residuals = np.empty(values.shape)
    for i, marginal in enumerate(problem.family.marginals(sample, params)):
        value = np.nan_to_num(values[:, i, None])
        share = rng.random(value.shape) * marginal.mass(value)
        below = (weights * (marginal.cdf(value) - share)).sum(axis=1).clip(1e-300)
        above = (weights * (marginal.sf(value) + share)).sum(axis=1).clip(1e-300)
        # Each tail from its own side, so that an outlier's residual stays finite and exact.
        residuals[:, i] = np.where(below < above, ndtri(below), -ndtri(above))
    residuals[~sample.cells] = np.nan
    return residuals.reshape(sample.values.shape)
