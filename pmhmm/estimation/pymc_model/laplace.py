"""A hierarchical PyMC model's likelihood, with its effects integrated out by Laplace's method.

For given scales of the effects, all other variables go to the joint mode of the likelihood and the
effects' prior. The scales then maximise the approximation there, as in lme4 with nAGQ = 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pmhmm.engine.objective import PythonObjective
from pmhmm.estimation.pymc_model.starts import Preconditioner, maximised
from pmhmm.estimation.uncertainty import observed_information
from pmhmm.support.types import Array

MOST_EFFECTS = 600
# A scale this many logarithms below its start counts as 0.
_FARTHEST = 7.0
_STEP, _INNER_STEPS = 0.02, 300


class Integrated(NamedTuple):
    """The maximum `x`, and a `density` with the integrated likelihood's curvature there."""

    x: Array
    loglik: float
    density: PythonObjective


class _Profile:
    """`effects` and `scales` mark cells of `x`, which stays at the last joint mode."""

    def __init__(
        self, preconditioner: Preconditioner, x: Array, effects: Array, scales: Array
    ) -> None:
        self.compiled = preconditioner.compiled
        self.effects = effects
        self.scales = scales
        graph = self.compiled.model_graph
        has_prior = 1.0 * np.array([effects[places].any() for places in graph.places.values()])
        self.terms = self.compiled.likelihood._replace(
            priors=np.append(has_prior, 0), jacobians=has_prior
        )
        self.units = np.linalg.norm(preconditioner.basis, axis=1).clip(max=np.abs(x) + 2)
        self.x = x.copy()
        self.basis = np.diag(self.units)[:, ~scales] / np.sqrt(graph.data.n_obs)

    def _density(self, x: Array, basis: Array) -> PythonObjective:
        def function(z: Array) -> tuple[float, Array]:
            value, gradient = self.compiled(x + basis @ z, self.terms)
            return value, gradient @ basis

        return PythonObjective(function, np.zeros(basis.shape[1]), self.compiled.cells)

    def whiten(self) -> None:
        """Make the curvature at `x` about 1 in every direction, which speeds the next searches."""
        information = observed_information(
            self._density(self.x, self.basis), np.zeros(self.basis.shape[1])
        )
        if np.isfinite(information).all():
            sizes, axes = np.linalg.eigh(information)
            self.basis = self.basis @ axes / np.sqrt(np.abs(sizes).clip(min=0.1))

    def at(self, scales: Array) -> tuple[Array, float, float]:
        """The joint mode, the log density there, and the log volume of the effects around it."""
        x = self.x.copy()
        x[self.scales] = scales
        density = self._density(x, self.basis)
        z, value = maximised(density, np.ones(len(density.origin)), _INNER_STEPS, 1e-9)
        x, units = x + self.basis @ z, self.units[self.effects]
        of_effects = self._density(x, np.diag(self.units)[:, self.effects])
        information = observed_information(of_effects, of_effects.origin)
        if not (np.isfinite(value) and np.isfinite(information).all()):
            return x, -np.inf, 0.0
        sizes = np.abs(np.linalg.eigvalsh(information)).clip(min=1e-12)
        return x, value, float(np.log(units).sum() - np.log(sizes / (2 * np.pi)).sum() / 2)

    def maximise(self) -> None:
        first, best = self.x[self.scales], -np.inf

        def loss(scales: Array) -> float:
            nonlocal best
            x, value, volume = self.at(scales)
            if value + volume > best:
                self.x, best = x, value + volume
            return -(value + volume) if np.isfinite(value) else 1e100

        def scan(scales: Array, i: int) -> None:
            """Near 0 the loss is flat in the log scale, so a gradient would not lead back."""
            for step in -1.0, 1.0:
                moved = scales.copy()
                while abs(moved[i] + step - first[i]) <= _FARTHEST:
                    moved[i] += step
                    if loss(moved) > 1 - best:
                        break

        for _ in range(2):
            loss(self.x[self.scales])
            for i in range(len(first)):
                scan(self.x[self.scales], i)
            self.whiten()
            if self.scales.any():
                here = self.x[self.scales]
                bounds = list(zip(here - 1.5, here + 1.5, strict=True))
                options = {"eps": 1e-3, "ftol": 1e-9, "gtol": 0.01, "maxiter": 30}
                self.x = self.at(minimize(loss, here, bounds=bounds, options=options).x)[0]
                best = -np.inf

    def volume_terms(self) -> tuple[Array, Array]:
        """The gradient and the Hessian of the log volume in the scales."""
        here = self.x[self.scales]
        moves = _STEP * np.eye(self.scales.sum())

        def volume(move: Array) -> float:
            return self.at(here + move)[2]

        up, down = (np.array([volume(sign * move) for move in moves]) for sign in (1, -1))
        bends = up + down - 2 * (middle := volume(0 * here))
        hessian = np.diag(bends)
        for i, j in zip(*np.triu_indices(len(here), 1), strict=True):
            both = volume(moves[i] + moves[j]) + volume(-moves[i] - moves[j]) - 2 * middle
            hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
        return (up - down) / (2 * _STEP), hessian / _STEP**2


def integrated(
    preconditioner: Preconditioner, x: Array, effects: Array, scales: Array
) -> Integrated:
    profile = _Profile(preconditioner, x, effects, scales)
    profile.maximise()
    x, value, volume = profile.at(profile.x[scales])
    slope, hessian = profile.volume_terms()
    joint = preconditioner.density(profile.terms)

    def function(z: Array) -> tuple[float, Array]:
        value, gradient = joint(z)
        move = (preconditioner.x(z) - x)[scales]
        pull = (slope + hessian @ move) @ preconditioner.basis[scales]
        return value + move @ (slope + hessian @ move / 2), gradient + pull

    return Integrated(x, value + volume, PythonObjective(function, joint.origin, joint.cells))
