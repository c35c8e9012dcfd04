"""Pseudo-residuals."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pmhmm._compiled.kernels.trellis import Trellis
from pmhmm.data.observations import Observations
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.parameters.layout import wrap_angle
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

_ON_THE_CUT = 1e-4  # this takes in pi written to four decimals


class Tails(NamedTuple):
    """For each step and state, the probability up to the value, beyond it, and of it alone."""

    up_to: Array
    beyond: Array
    mass: Array

    def residuals(self, weights: Array, rng: np.random.Generator) -> Array:
        share = rng.random((len(weights), 1)) * self.mass
        below = (weights * (self.up_to - share)).sum(axis=1).clip(1e-300)
        above = (weights * (self.beyond + share)).sum(axis=1).clip(1e-300)
        # Each tail from its own side, so that an outlier's residual stays finite and exact.
        return np.where(below < above, ndtri(below), -ndtri(above))


def is_given_all(kind: str) -> bool:
    if kind not in ("ordinary", "one_step"):
        raise InputError(f"kind must be 'ordinary' or 'one_step', not {kind!r}.")
    return kind == "ordinary"


def _off_the_cut(angles: Array) -> Array:
    """The circle's cut is no tail, but an exact reversal lies on it and would seem infinitely far.

    It is moved inside by half the spacing that so many angles would have.
    """
    inside = np.pi * (1 - 1 / max(len(angles), 100))
    return np.where(np.pi - np.abs(angles) < _ON_THE_CUT, np.copysign(inside, angles), angles)


def pseudo_residuals(
    problem: Problem, estimate: Estimate, given_all: bool, rng: np.random.Generator
) -> Array:
    """Each value within its distribution `given_all` other steps, or else the earlier ones."""
    trellis = problem.trellis(estimate)
    weights = np.exp(trellis.log_left_out() if given_all else trellis.log_predicted())
    return _residuals(problem, estimate, weights, rng)


def path_residuals(
    problem: Problem, estimate: Estimate, path: Array, rng: np.random.Generator
) -> Array:
    """Each value within its distribution given a path of states, and any lags."""
    n_states = len(estimate.initial)
    lags = range(problem.memory(estimate.chain_kind, n_states) + 1)
    hidden = sum(np.roll(path, lag) * n_states**lag for lag in lags)
    return _residuals(problem, estimate, np.eye(n_states ** len(lags))[hidden], rng, centred=True)


def _residuals(
    problem: Problem,
    estimate: Estimate,
    weights: Array,
    rng: np.random.Generator,
    centred: bool = False,
) -> Array:
    """If they are `centred`, the circle is cut opposite each state's direction, and not at pi."""
    response, params = problem.hidden(estimate)
    values = response.values.reshape(len(problem.data), -1)
    residuals = np.empty(values.shape)
    for i, marginal in enumerate(problem.family.marginals(response, params)):
        value = np.nan_to_num(values[:, i, None])
        if marginal.is_circular:
            value = _off_the_cut(value)
        tails = Tails(marginal.cdf(value), marginal.sf(value), marginal.mass(value))
        if marginal.is_circular and centred:
            up_to = (tails.up_to - marginal.cdf(wrap_angle(marginal.mean() + np.pi))) % 1
            tails = Tails(up_to, 1 - up_to, tails.mass)
        residuals[:, i] = tails.residuals(weights, rng)
    residuals[~response.cells] = np.nan
    return residuals.reshape(response.values.shape)


def residuals_of_tails(
    columns: list[Tails],
    trellis: Trellis,
    data: Observations,
    given_all: bool,
    rng: np.random.Generator,
) -> Array:
    """The pseudo-residuals, (T, D), of a model that has no family."""
    weights = np.exp(trellis.log_left_out() if given_all else trellis.log_predicted())
    residuals = np.column_stack([tails.residuals(weights, rng) for tails in columns])
    return np.where(np.isnan(data.values), np.nan, residuals)
