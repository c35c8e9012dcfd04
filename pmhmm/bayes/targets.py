"""One order's posterior, as the order methods sample it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pmhmm.bayes.builtin import BuiltIn
from pmhmm.bayes.constant import Mass, prior_mass
from pmhmm.bayes.modes import Mode, find_modes, in_other_roles
from pmhmm.bayes.sampling import Nuts, assembled, bare_groups, posterior
from pmhmm.bayes.source import Source
from pmhmm.bayes.specification import Specification
from pmhmm.bayes.walker import Walker
from pmhmm.estimation import starts
from pmhmm.estimation.recipes import Recipes
from pmhmm.model.density import Smooth
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array, InferenceData

STARTS_A_STATE = 3


class Target(ABC):
    @property
    @abstractmethod
    def n_params(self) -> int: ...

    def weigh(self, wanted_se: float) -> float:
        """Estimate any constant of the prior that has no formula, and return its error."""
        return 0.0

    @abstractmethod
    def modes(self, rng: np.random.Generator, most: int) -> list[Mode]:
        """With the largest first."""

    @abstractmethod
    def density(self, point: Array) -> Smooth:
        """In coordinates whose origin is at a mode's point."""

    @abstractmethod
    def source(self, walkers: list[Walker]) -> Source: ...

    @abstractmethod
    def assembled(self, walkers: list[Walker], weights: Array | None) -> InferenceData:
        """The draws as users get them."""

    @abstractmethod
    def sampled(self, nuts: Nuts, root: int, workers: Workers) -> InferenceData:
        """With all chains in the mode above the fit."""


@dataclass(eq=False)
class BuiltInTarget(Target):
    """`estimate` is the order's maximum, and `smaller` that of the order below."""

    problem: Problem
    structure: Structure
    estimate: Estimate
    smaller: Estimate | None
    mass: Mass | None = None

    @property
    def spec(self) -> Specification:
        spec = Specification(self.problem, self.structure)
        if self.mass is not None:
            vars(spec)["prior_mass"] = self.mass
        return spec

    @property
    def n_params(self) -> int:
        return self.structure.n_params

    def weigh(self, wanted_se: float) -> float:
        self.mass = prior_mass(self.problem, self.structure, wanted_se)
        return self.mass.se

    def modes(self, rng: np.random.Generator, most: int) -> list[Mode]:
        spec, structure, near = self.spec, self.structure, [self.estimate]
        if not structure.intercepts and self.smaller is not None:
            count = STARTS_A_STATE * structure.n_states
            near += Recipes(self.problem, structure, rng).fresh(self.smaller, count, starts.WAYS)
        if not (structure.intercepts or structure.labellings.complete):
            near += in_other_roles(spec, near[:1])
        return find_modes(spec, near, most)

    def density(self, point: Array) -> Smooth:
        return self.spec.density(point, one_turn=True)

    def source(self, walkers: list[Walker]) -> Source:
        return BuiltIn(bare_groups(spec := self.spec, walkers), spec)

    def assembled(self, walkers: list[Walker], weights: Array | None) -> InferenceData:
        return assembled(self.spec, walkers, weights)

    def sampled(self, nuts: Nuts, root: int, workers: Workers) -> InferenceData:
        return posterior(self.spec, self.estimate, nuts, root, workers)
