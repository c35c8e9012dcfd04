"""Fits of successive orders, each of which gives starts to the next."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from pmhmm.estimation.finishing import fit_of
from pmhmm.estimation.result import Fit
from pmhmm.estimation.search import Effort, Found, search
from pmhmm.estimation.starts import loosened
from pmhmm.estimation.stationarity import may_free_start, rejects_stationary, with_free_start
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.support.errors import InputError
from pmhmm.support.parallel import Workers, generator


class Ladder:
    """Fits of every order to one problem. Each starts also from splits of the one below.

    `extra` adds a start to some orders.
    """

    def __init__(
        self,
        problem: Problem,
        description: Description,
        effort: Effort,
        root: int,
        workers: Workers,
        extra: Mapping[int, Estimate] | None = None,
    ) -> None:
        self.problem, self.description, self.effort = problem, description, effort
        self.root, self.workers, self.extra = root, workers, extra or {}
        self._found: dict[int, Found | None] = {0: None}
        self._fits: dict[int, Fit] = {}
        self._errors: dict[int, Exception] = {}

    def _search(self, order: int) -> Found:
        structure = self.description.at(self.problem, order)
        rng, smaller = generator(self.root, "starts", order), self._found[order - 1]
        extra = [self.extra[order]] if order in self.extra else []
        if (structure.regressions or structure.process) and not extra and order > 1:
            extra = self._from_simpler(order)
        effort = self.effort if order == self.description.largest else replace(self.effort, total=0)
        return search(self.problem, structure, smaller, effort, rng, self.workers, extra)

    @cached_property
    def _simpler(self) -> "Ladder":
        """Without the formulas or, if there are none, with the Markov chain."""
        description = self.description if self.problem.regressions else self.description.as_markov()
        problem = replace(self.problem, regressions=())
        return Ladder(problem, description, replace(self.effort, total=0), self.root, self.workers)

    def _from_simpler(self, order: int) -> list[Estimate]:
        """A start that keeps a richer model from ever having the lower maximum."""
        try:
            found = self._simpler.found(order)
        except InputError:
            return []
        return [] if found.degenerate else [loosened(found.estimate, 1e-4)]

    def found(self, n_states: int) -> Found:
        for order in range(len(self._found), n_states + 1):
            try:
                self._found[order] = self._search(order)
            except (ValueError, ArithmeticError, LookupError) as error:
                self._found[order], self._errors[order] = None, error
        if (found := self._found[n_states]) is None:
            raise self._errors[n_states]
        return found

    def fit(self, n_states: int) -> Fit:
        if n_states not in self._fits:
            self._fits[n_states] = fit_of(self.problem, self.found(n_states), sort=True)
        return self._fits[n_states]

    def with_settled_start(self, orders: Iterable[int]) -> "Ladder":
        """Itself, or one with a free start if that is left open and these orders' fits need it."""
        if not may_free_start(self.problem, self.description):
            return self
        maxima = []
        for order in orders:
            with suppress(InputError):  # whoever asks for that order is told
                maxima.append(self.found(order))
        if not rejects_stationary(self.problem, self.description, maxima):
            return self
        free = with_free_start(self.problem, self.description)
        return Ladder(*free, self.effort, self.root, self.workers)

    def spike(self, n_states: int) -> Estimate | None:
        """The highest collapsed estimate that the search of an order met."""
        found = self._found.get(n_states)
        return found.spike if found else None
