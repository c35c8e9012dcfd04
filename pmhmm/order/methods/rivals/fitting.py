"""Fitting one order under one explanation, from the fits that are already there."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pmhmm.estimation import starts
from pmhmm.estimation.multistart import BuiltInMultistart, Maximum, SearchOptions, maximise_from
from pmhmm.estimation.nested import in_order
from pmhmm.estimation.refitting import Solution
from pmhmm.estimation.starts import Initialisers, further_starts
from pmhmm.model.description import Description
from pmhmm.model.lags import memory_of
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.order.explanations import RIVALS
from pmhmm.order.explanations.base import Explanation, Proposal, Rival, Variant, WarmStart
from pmhmm.order.explanations.level import MOST_LAGGED_STATES
from pmhmm.order.methods.features import LONG_SEQUENCE
from pmhmm.support.errors import InputError
from pmhmm.support.parallel import Workers, generator

# Rough optimisations will do until the end. L-BFGS reads its tolerance more strictly than EM does.
_OPTIONS = {
    True: SearchOptions(max_iter=300, tol=0.01),
    False: SearchOptions(max_iter=200, tol=0.2),
}
# With more values than this, an optimisation without an M-step is dear, and has few local maxima.
_LONG_SERIES = 3000
# A round adds at most so many rivals. More only refine a fit that has had several starts.
MOST_AT_ONCE = 3


def in_turn(explanation: Explanation) -> list[Rival]:
    return sorted(explanation, key=lambda rival: (RIVALS.index(type(rival)), repr(rival)))


class RivalModel(NamedTuple):
    problem: Problem
    description: Description


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """The user's model and data, which is all that a worker needs beside its move."""

    problem: Problem
    description: Description
    root: int
    _models: dict[Explanation, RivalModel] = field(default_factory=dict)
    _structures: dict[tuple[int, Explanation], Structure] = field(default_factory=dict)

    def __reduce__(self) -> tuple[object, ...]:
        return SearchSpace, (self.problem, self.description, self.root)

    def model_for(self, explanation: Explanation) -> RivalModel:
        """Raise an InputError if its rivals do not go with the user's model, or with each other."""
        if explanation not in self._models:
            model = Variant(self.problem.family, self.description)
            for rival in in_turn(explanation):
                model = rival.applied(model)
            family, description = model
            problem = description.problem(self.problem.data, family, self.problem.prior)
            problem.check_estimable()
            self._models[explanation] = RivalModel(problem, description)
        return self._models[explanation]

    def structure(self, order: int, explanation: Explanation) -> Structure:
        if (order, explanation) not in self._structures:
            problem, description = self.model_for(explanation)
            self._structures[order, explanation] = description.at(problem, order)
        return self._structures[order, explanation]

    @property
    def budget(self) -> int:
        """The `work` after which only cheap fits go on. A long series needs fewer to decide."""
        return 70 if self.problem.response.cells.sum() > _LONG_SERIES else 170

    def work(self, proposal: Proposal) -> int:
        """A rough cost of its optimisation: its hidden states, or nothing if plain EM can do it."""
        structure = self.structure(proposal.order, proposal.explanation)
        hidden = len(structure.chain.state_of(proposal.order))
        if memory_of(self.model_for(proposal.explanation).problem.family):
            return hidden * self.problem.response.cells.shape[1]
        return 0 if structure.has_m_step else hidden

    def allows(self, order: int, explanation: Explanation) -> bool:
        try:
            chain = self.structure(order, explanation).chain
        except InputError:
            return False
        memory = memory_of(self.model_for(explanation).problem.family) - memory_of(
            self.problem.family
        )
        return not memory or len(chain.state_of(order)) <= MOST_LAGGED_STATES


def _warm_starts(problem: Problem, warm_start: WarmStart, afresh: bool) -> list[Estimate]:
    """With the warm start's parameters where the family has them, and perhaps with none."""
    guess = problem.family.guess(problem.response, warm_start.weights)
    estimate = starts.loosened(warm_start.estimate, 3e-3)
    alike = (
        name
        for name, item in problem.family.layout().items()
        if (old := warm_start.layout.get(name)) and (old.kind, old.shape) == (item.kind, item.shape)
    )
    kept = {name: estimate.params[name] for name in alike}
    each = [guess | kept, guess] if kept and afresh else [guess | kept]
    return [estimate._replace(params=params) for params in each]


def _best(
    problem: Problem, structure: Structure, proposal: Proposal, rng: np.random.Generator
) -> Maximum:
    initialisers = Initialisers(problem, structure, rng)
    workers = Workers(1)
    is_long = problem.response.cells.sum() > _LONG_SERIES and not structure.has_m_step
    is_costly = any(rival.costly for rival in proposal.explanation)
    refines = len(proposal.explanation) > MOST_AT_ONCE and len(proposal.warm_starts) == 1
    if is_costly or ((is_long or refines) and not proposal.smaller):
        points = _warm_starts(problem, proposal.warm_starts[0], afresh=False)
    else:
        points = [
            p
            for i, warm_start in enumerate(proposal.warm_starts)
            for p in _warm_starts(problem, warm_start, i == 0)
        ]
        points += initialisers.plain()[:1]
        if proposal.smaller:
            count = proposal.order * (1 + 2 * structure.has_m_step)
            points += initialisers.fresh(proposal.smaller.estimate, count, starts.WAYS)
    if structure.intercepts and initialisers.slopes:
        points = [structure.estimate(initialisers.slopes.with_first_sds(point)) for point in points]
    search_options = _OPTIONS[structure.has_m_step]
    search_options = replace(
        search_options, tol=search_options.tol * max(problem.n_obs / _LONG_SERIES, 1)
    )
    multistart = BuiltInMultistart(problem, structure, search_options, workers, integrate=False)
    multistart.enter(points)
    if structure.process and not (is_long or refines):
        multistart.enter(further_starts(problem, multistart.winner().estimate, 2, rng))
    if not structure.intercepts or multistart.winner().degenerate:
        return multistart.winner()
    start = _with_fitted_sds(structure, multistart.winner().estimate)
    if problem.n_obs >= LONG_SEQUENCE * len(problem.data.lengths):
        return maximise_from(problem, structure, [start], SearchOptions(max_iter=0))
    return maximise_from(problem, structure, [starts.loosened(start, 1e-3)], search_options)


def _with_fitted_sds(structure: Structure, estimate: Estimate) -> Estimate:
    """The same intercepts, under the sds that they have among themselves."""
    values = structure.values(estimate)
    for sd, offsets, _ in structure.intercepts:
        size = np.maximum(np.sqrt(np.mean(values[offsets] ** 2, axis=-1)), 0.01)
        values |= {sd: values[sd] * size, offsets: values[offsets] / size[..., None]}
    return structure.estimate_of(values)


def sorted_with_loglik(problem: Problem, found: Maximum) -> tuple[Maximum, float]:
    """With its states in order, and its log-likelihood."""
    structure, loglik = found.structure, found.objective
    estimate = in_order(problem, structure, found.estimate)
    if problem.prior is not None:
        loglik = Solution(problem, structure, estimate).loglik()
    return found._replace(estimate=estimate, best_degenerate=None), loglik


def fit_candidate(space: SearchSpace, proposal: Proposal) -> tuple[Maximum, float] | None:
    """The maximum and its log-likelihood, or None if every start fails."""
    problem = space.model_for(proposal.explanation).problem
    structure = space.structure(proposal.order, proposal.explanation)
    rng = generator(
        space.root, "rivals", proposal.order, len(proposal.explanation), len(proposal.warm_starts)
    )
    try:
        return sorted_with_loglik(problem, _best(problem, structure, proposal, rng))
    except InputError:
        return None


def refine(space: SearchSpace, task: tuple[Explanation, Maximum]) -> tuple[Maximum, float]:
    """A rough maximum, optimised to the end."""
    problem, rough = space.model_for(task[0]).problem, task[1]
    return sorted_with_loglik(
        problem, maximise_from(problem, rough.structure, [rough.estimate], SearchOptions())
    )
