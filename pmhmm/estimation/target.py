"""The log-likelihood or log posterior, with its gradient, as a function of the coordinates."""

import numpy as np

from pmhmm._types import Array
from pmhmm.estimation.coordinates import Coordinates
from pmhmm.estimation.problem import Problem
from pmhmm.kernels.chain_step import STATIONARY
from pmhmm.kernels.inference import plain
from pmhmm.kernels.stationary import stationary_pullback


class Target:
    """What EM maximises, or with `jacobian` the density that NUTS samples.

    The constant of the chain's Dirichlet prior is left out. The emission gradient is that of the
    M-step's objective at the current state weights (Fisher's identity).
    """

    def __init__(self, problem: Problem, coordinates: Coordinates, jacobian: bool = False) -> None:
        self.problem, self.coordinates, self.jacobian = problem, coordinates, jacobian
        self.prior_counts = problem.prior_counts(coordinates.chain.n_states)

    @np.errstate(all="ignore")
    def __call__(self, x: Array) -> tuple[float, Array]:
        try:
            value, gradient = self._evaluate(x)
            if np.isfinite(value) and np.isfinite(gradient).all():
                return float(value), gradient
        except np.linalg.LinAlgError:
            pass
        return -np.inf, np.zeros(len(x))

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        problem, coordinates = self.problem, self.coordinates
        values = coordinates.constrain(x)
        transition, initial, params = estimate = coordinates.estimate_of(values)
        value, weights, (d_transition,), d_initial = problem.trellis(estimate).gradients()
        if coordinates.chain.mode == STATIONARY:
            d_transition += stationary_pullback(plain(transition), initial, d_initial[0])
        if problem.hyper is not None:
            possible = np.where(transition > 0, transition, 1)
            value += (self.prior_counts * np.log(possible)).sum()
            value += problem.family.log_prior(params, problem.hyper)
            d_transition += self.prior_counts / possible
        slopes = problem.family.gradient(problem.sample, weights, params, problem.hyper)
        slopes |= {"between": d_transition, "start": d_initial}
        if coordinates.chain.partition is not None:
            by_group = coordinates.member @ d_transition
            slopes["between"] = by_group @ values["share"].T
            slopes["share"] = values["between"].T @ by_group
        gradient = np.empty(len(x))
        for name, block in coordinates.blocks.items():
            slope = block.pullback(values[name], slopes[name])
            if self.jacobian:
                log_jacobian, extra = block.log_jacobian(values[name])
                value, slope = value + log_jacobian, slope + extra
            gradient[coordinates.slices[name]] = slope
        return value, gradient
