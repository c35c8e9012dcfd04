"""Maxima of successive orders, each of which gives starts to the next."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chdtri

from pmhmm.estimation.multistart import Maximum, SearchOptions, maximise_from, search
from pmhmm.estimation.starts import WAYS, Initialisers, loosened
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.layout import ComponentOrder
from pmhmm.support.errors import InputError
from pmhmm.support.parallel import Workers, generator


def check_map_prior(problem: Problem, structure: Structure) -> None:
    if problem.prior is None or problem.hyper is None:
        return
    layout = structure.family_layout
    params = {name: item.typical(structure.pattern[name]) for name, item in layout.items()}
    laws = problem.chain_priors(structure) | problem.family.priors(problem.hyper, params)
    if min(problem.prior.stay, problem.prior.move) < 1 or not all(
        law.has_mode() for law in laws.values()
    ):
        raise ValueError(
            "This prior's density is infinite at a boundary, so there is no MAP estimate. Make "
            "stay, move and the shapes of gamma, beta and Dirichlet priors at least 1."
        )


def in_order(problem: Problem, structure: Structure, estimate: Estimate) -> Estimate:
    """States that nothing tells apart in order of size, and likewise components and classes."""
    one = {name: value[None] for name, value in structure.values(estimate).items()}
    one = ComponentOrder(structure.layout, structure.pattern, one).sorted(one)
    estimate = estimate._replace(
        params={name: one[name][0] for name in estimate.params},
        chain=estimate.chain and {name: one[name][0] for name in estimate.chain},
    )
    return _by_size(problem, structure, estimate) if structure.exchangeable else estimate


def _by_size(problem: Problem, structure: Structure, estimate: Estimate) -> Estimate:
    key = problem.sort_key(structure, structure.values(estimate))
    return structure.reordered(estimate, np.argsort(key, kind="stable"))


def is_by_size(problem: Problem, structure: Structure, estimate: Estimate) -> bool:
    return bool(np.all(np.diff(problem.sort_key(structure, structure.values(estimate))) >= 0))


# Whether sequences start in the chain's long-run state, as the default start supposes.

_ALPHA = 0.001
_FEW_STARTS = 3


def may_free_initial(problem: Problem, description: Description) -> bool:
    """One sequence has one first step, which is no ground for a test."""
    return description.may_free_initial and len(problem.data.lengths) > 1 and problem.n_obs > 0


def with_free_initial(problem: Problem, description: Description) -> tuple[Problem, Description]:
    free = description.with_free_initial()
    return free.problem(problem.data, problem.family, problem.prior), free


def rejects_stationary(
    problem: Problem, description: Description, maxima: Iterable[Maximum]
) -> bool:
    """Whether a free start passes a likelihood-ratio test, and has these orders' best BIC."""
    free_problem, free = with_free_initial(problem, description)
    log_n = np.log(problem.n_obs)
    best = best_free = np.inf
    for found in maxima:
        if found.degenerate:
            continue
        n, price = found.structure.n_states, found.structure.n_params * log_n
        best = min(best, price - 2 * found.objective)
        if n > 1:
            start = loosened(found.estimate, 1e-3)._replace(initial=np.full(n, 1 / n))
            freed = maximise_from(
                free_problem, free.at(free_problem, n), [start], SearchOptions(tol=1e-3)
            )
            price += max(chdtri(n - 1, _ALPHA), (n - 1) * log_n)
            best_free = (
                best_free if freed.degenerate else min(best_free, price - 2 * freed.objective)
            )
    return bool(best_free < best)


class NestedMaxima:
    """The best maximum at each number of states, whose search starts also from the one below.

    `extra` adds a start to some orders.
    """

    def __init__(
        self,
        problem: Problem,
        description: Description,
        search_options: SearchOptions,
        root: int,
        workers: Workers,
        extra: Mapping[int, Estimate] | None = None,
    ) -> None:
        self.problem, self.description, self.search_options = problem, description, search_options
        self.root, self.workers, self.extra = root, workers, extra or {}
        self._found: dict[int, Maximum | None] = {0: None}
        self._errors: dict[int, Exception] = {}

    def _shows_states(self, order: int) -> bool:
        """Whether each state has its own label, which leaves few maxima and no lower order."""
        if order != self.description.largest or order == 1:
            return False
        structure = self.description.at(self.problem, order)
        for name, item in structure.family_layout.items():
            possible = structure.pattern[name] != 0
            if item.kind != "simplex" or item.mixed or possible.shape != (order, order):
                continue
            if possible.diagonal().all() and len(np.unique(possible, axis=0)) == order:
                return True
        return False

    def _search(self, order: int) -> Maximum:
        structure = self.description.at(self.problem, order)
        rng = generator(self.root, "starts", order)
        smaller = self._found.get(order - 1)
        extra = [self.extra[order]] if order in self.extra else []
        if self._shows_states(order):
            extra = extra or (self._from_simpler(order) if structure.regressions else [])
            initialisers = Initialisers(self.problem, structure, rng)
            points = [*extra, *initialisers.plain()[:1]]
            wanted = (self.search_options.n_starts or _FEW_STARTS) - len(points)
            points += initialisers.fresh(None, wanted, WAYS)
            return maximise_from(self.problem, structure, points, self.search_options, self.workers)
        if (structure.regressions or structure.process) and not extra and order > 1:
            extra = self._from_simpler(order)
        search_options = (
            self.search_options
            if order == self.description.largest
            else replace(self.search_options, total=0)
        )
        found = search(self.problem, structure, smaller, search_options, rng, self.workers, extra)
        if structure.exchangeable or not structure.numbered_by_size:
            return found
        return self._numbered_by_size(found, [*extra, *self._from_simpler(order)])

    def _numbered_by_size(self, found: Maximum, others: list[Estimate]) -> Maximum:
        """A formula for state 1 is for the second by size, though it might suit another better."""
        problem, structure = self.problem, found.structure
        if is_by_size(problem, structure, found.estimate):
            return found
        starts = (
            loosened(_by_size(problem, structure, e), 1e-4) for e in [found.estimate, *others]
        )
        each = [maximise_from(problem, structure, [start], self.search_options) for start in starts]
        best = max(
            each,
            key=lambda m: (
                not m.degenerate,
                is_by_size(problem, structure, m.estimate),
                m.objective,
            ),
        )
        return best._replace(
            n_starts=found.n_starts, n_collapsed=found.n_collapsed, n_failed=found.n_failed
        )

    @cached_property
    def _simpler(self) -> "NestedMaxima":
        """Without the formulas or, if there are none, with the Markov chain."""
        description = self.description if self.problem.regressions else self.description.as_markov()
        problem = replace(self.problem, regressions=())
        return NestedMaxima(
            problem, description, replace(self.search_options, total=0), self.root, self.workers
        )

    def _from_simpler(self, order: int) -> list[Estimate]:
        """A start that keeps a richer model from ever having the lower maximum."""
        try:
            found = self._simpler.found(order)
        except InputError:
            return []
        return [] if found.degenerate else [loosened(found.estimate, 1e-4)]

    def found(self, n_states: int) -> Maximum:
        orders = [n_states] if self._shows_states(n_states) else range(1, n_states + 1)
        for order in orders:
            if order in self._found:
                continue
            try:
                self._found[order] = self._search(order)
            except (ValueError, ArithmeticError, LookupError) as error:
                self._found[order], self._errors[order] = None, error
        if (found := self._found[n_states]) is None:
            raise self._errors[n_states]
        return found

    def with_chosen_initial(self, orders: Iterable[int]) -> Self:
        """Itself, or one with a free start if that is left open and these orders' fits need it."""
        if not may_free_initial(self.problem, self.description):
            return self
        maxima = []
        for order in orders:
            with suppress(InputError):  # whoever asks for that order is told
                maxima.append(self.found(order))
        if not rejects_stationary(self.problem, self.description, maxima):
            return self
        free = with_free_initial(self.problem, self.description)
        return type(self)(*free, self.search_options, self.root, self.workers)

    def best_degenerate(self, n_states: int) -> Estimate | None:
        """The highest collapsed estimate that the search of an order met."""
        found = self._found.get(n_states)
        return found.best_degenerate if found else None
