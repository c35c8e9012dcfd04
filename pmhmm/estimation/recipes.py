"""Which starts a search gets, and in what proportions."""

from collections.abc import Callable

import numpy as np

from pmhmm.estimation import starts
from pmhmm.estimation.sloped_starts import Slopes
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure


class Recipes:
    """For one structure, which may be plain or have slopes."""

    def __init__(self, problem: Problem, structure: Structure, rng: np.random.Generator) -> None:
        self.problem, self.structure, self.rng = problem, structure, rng
        self.slopes = Slopes(problem, structure) if structure.varies else None
        self.labelled = not structure.exchangeable

    def plain(self) -> list[Estimate]:
        points = starts.plain_starts(self.problem.level, self.structure.n_states)
        return self.slopes.given(points, None) if self.slopes else points

    def _drawn(self, recipe: Callable[..., list[Estimate]], count: int) -> list[Estimate]:
        problem, n_states, rng = self.problem, self.structure.n_states, self.rng
        if self.slopes is None:
            return recipe(problem, n_states, count, rng)
        # The pooled slopes can stand in for the states, so some starts do without them.
        level, raw = recipe(problem.level, n_states, count - count // 3, rng), problem.levelled({})
        without = self.slopes.given(recipe(raw, n_states, count // 3, rng), rng, pooled=False)
        return self.slopes.given(level, rng) + without

    def fresh(self, smaller: Estimate | None, wanted: int, ways: tuple[str, ...]) -> list[Estimate]:
        new = []
        if self.labelled and self.structure.reducible:
            new += self._drawn(starts.segment_starts, wanted // 3)
        if smaller:
            how = (wanted - len(new)) * 2 // 3, self.rng, self.labelled, ways
            if self.slopes:
                new += self.slopes.splits(smaller, *how)
            else:
                trellis = self.problem.trellis(smaller)
                new += starts.split_starts(self.problem, smaller, trellis, *how)
        return new + self._drawn(starts.random_starts, wanted - len(new))
