"""One order's posterior, as the order methods sample it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pmhmm.bayes.builtin import BuiltIn
from pmhmm.bayes.constant import Mass, prior_mass
from pmhmm.bayes.evidence.estimate import appraise
from pmhmm.bayes.modes import (
    Mode,
    find_modes,
    in_other_roles,
    missed_share,
    spaced,
    visible_labellings,
)
from pmhmm.bayes.sampling import Nuts, assembled, bare_groups, check_room, points_of, resampled
from pmhmm.bayes.source import Source
from pmhmm.bayes.specification import Specification
from pmhmm.bayes.walker import Walker
from pmhmm.estimation import starts
from pmhmm.estimation.recipes import Recipes
from pmhmm.model.density import Smooth
from pmhmm.model.labellings import Labellings
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.limits import MAX_EVIDENCE_STATES
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Array, InferenceData

STARTS_A_STATE = 3
MOST_CHAINS = 8
# A mode gets a chain if Laplace's approximation gives it this share of the posterior.
WORTH_A_CHAIN = 0.01


class Target(ABC):
    @property
    @abstractmethod
    def n_params(self) -> int: ...

    @property
    @abstractmethod
    def labellings(self) -> Labellings:
        """Those whose modes count as one."""

    def weigh(self, wanted_se: float) -> float:
        """Estimate any constant of the prior that has no formula, and return its error."""
        return 0.0

    @abstractmethod
    def modes(self, rng: np.random.Generator, most: int, thorough: bool = False) -> list[Mode]:
        """With the largest first."""

    @abstractmethod
    def density(self, point: Array) -> Smooth:
        """In coordinates whose origin is at a mode's point."""

    @abstractmethod
    def state_probabilities(self, walker: Walker) -> Iterator[Array]:
        """At some of its draws."""

    @abstractmethod
    def source(self, walkers: list[Walker]) -> Source: ...

    @abstractmethod
    def assembled(self, walkers: list[Walker], chosen: Array | None) -> InferenceData:
        """The draws as users get them. `chosen` is a result of `resampled`."""

    def sampled(self, nuts: Nuts, root: int, workers: Workers) -> InferenceData:
        """From the largest mode. Others that those chains miss get chains too, and their due."""
        check_room(nuts, self.n_params)
        rng = generator(root, "nuts", n_states := len(self.labellings.classes))
        modes = self.modes(rng, 2 * MOST_CHAINS, thorough=True)
        jobs = [_Job(modes[0], nuts, own) for own in rng.spawn(nuts.chains)]
        walkers = workers.map(_run_chain, self, jobs)
        drawn = (own for walker in walkers for own in self.state_probabilities(walker))
        if n_states > MAX_EVIDENCE_STATES or not missed_share(modes, drawn, self.labellings):
            return self.assembled(walkers, None)
        due = softmax([mode.log_mass for mode in modes])
        others = np.flatnonzero(due >= WORTH_A_CHAIN)[1 : 1 + MOST_CHAINS]
        jobs = [_Job(modes[i], nuts, *rng.spawn(1)) for i in others]
        walkers += workers.map(_run_chain, self, jobs)
        weights = appraise(self.source(walkers), rng, modes).weights
        if weights is None:  # too few draws for a bridge
            weights = np.append([due[0] / nuts.chains] * nuts.chains, due[others]).repeat(
                nuts.draws
            )
        shape = nuts.chains, nuts.draws
        return self.assembled(walkers, resampled(weights / weights.sum(), len(walkers), shape, rng))


class _Job(NamedTuple):
    mode: Mode
    nuts: Nuts
    rng: np.random.Generator


def _run_chain(target: Target, job: _Job) -> Walker:
    density = target.density(job.mode.point)
    walker = Walker(job.mode, density, job.rng)
    walker.tune(density, job.nuts.tune, job.nuts.target_accept)
    walker.reach(density, job.nuts.draws)
    return walker


@dataclass(eq=False)
class BuiltInTarget(Target):
    """`estimate` is the order's maximum, given any data, and `smaller` that of the order below."""

    problem: Problem
    structure: Structure
    estimate: Estimate | None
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

    @property
    def labellings(self) -> Labellings:
        return visible_labellings(self.structure)

    def weigh(self, wanted_se: float) -> float:
        self.mass = prior_mass(self.problem, self.structure, wanted_se)
        return self.mass.se

    def modes(self, rng: np.random.Generator, most: int, thorough: bool = False) -> list[Mode]:
        spec, structure = self.spec, self.structure
        near = [] if self.estimate is None else [self.estimate]
        if near and not structure.intercepts:
            if self.smaller is not None:
                recipes, count = (
                    Recipes(self.problem, structure, rng),
                    STARTS_A_STATE * structure.n_states,
                )
                near += recipes.fresh(self.smaller, count, starts.WAYS)
            if thorough or not structure.labellings.complete:
                near += in_other_roles(spec, near[:1])
        return find_modes(spec, near, most)

    def density(self, point: Array) -> Smooth:
        return self.spec.density(point, one_turn=True)

    def state_probabilities(self, walker: Walker) -> Iterator[Array]:
        points = points_of(self.spec, walker)
        for point in points[spaced(len(points), 100)]:
            yield self.problem.weights(self.structure.estimate(point))

    def source(self, walkers: list[Walker]) -> Source:
        return BuiltIn(bare_groups(spec := self.spec, walkers), spec)

    def assembled(self, walkers: list[Walker], chosen: Array | None) -> InferenceData:
        return assembled(self.spec, walkers, chosen)
