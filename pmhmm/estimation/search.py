"""The search for the highest sound maximum of a built-in model: which starts enter the race."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmhmm.estimation import starts
from pmhmm.estimation.chain_starts import further_starts
from pmhmm.estimation.collapse import collapsed_states
from pmhmm.estimation.direct import Direct, Integrated
from pmhmm.estimation.em import EM
from pmhmm.estimation.race import PATIENT_ROUNDS, ROUNDS, SOUND, Race, Rounds
from pmhmm.estimation.recipes import Recipes
from pmhmm.model.engine import Engine
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.limits import MAX_CELLS, check_count
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array

Climber = EM | Direct | Integrated
CLIMBERS: dict[str, type[Climber]] = {"em": EM, "direct": Direct}
_PATIENT_STARTS = 50
# Integrating over random intercepts is slow, so only the best few maxima without it go on.
_FINALISTS = 3
_FINAL_ROUNDS: Rounds = ((12, 1.0), (36, 1 / 3), (72, 1 / 3), (144, 1 / 3), (None, 1 / 3))
_MOST_VARIATIONS = 5


@dataclass(frozen=True)
class Effort:
    """How hard to search. The fields are arguments of `pmhmm.fit`, but for the last two.

    `light` is for the many fits of a chain with few parameters that some order methods need. After
    the default search, further starts bring their number up to `total`.
    """

    method: str = "em"
    n_starts: int | None = None
    max_iter: int = 5000
    tol: float = 1e-6
    light: bool = False
    total: int = 0

    def __post_init__(self) -> None:
        if self.method not in CLIMBERS:
            raise ValueError(f"method must be one of {list(CLIMBERS)}, not {self.method!r}.")
        if self.n_starts is not None:
            check_count(self.n_starts, "n_starts")
        check_count(self.max_iter, "max_iter", 0, most=None)  # only a cap, which costs nothing
        if not self.tol >= 0:
            raise ValueError(f"tol must be at least 0, not {self.tol}.")

    def count(self, problem: Problem, structure: Structure) -> int:
        """Short series have the most local maxima, and are the cheapest to start often."""
        if self.n_starts is not None:  # all starts are held at once
            most = MAX_CELLS // max(structure.n_params, 1)
            return check_count(self.n_starts, "n_starts", most=most)
        extra = _n_components(structure) - 1
        if self.light:
            return 6 * extra * min(problem.sample.cells.shape[1], 3)
        least = min(6 + 4 * extra, 30)
        return int(np.clip(self._affordable(problem, structure), least, _enough(structure)))

    def beyond_default(self, problem: Problem, structure: Structure) -> "Effort":
        """More starts than the default add to its search, so that they cannot do worse."""
        default, count = replace(self, n_starts=None), self.count(problem, structure)
        if self.n_starts is None or count < default.count(problem, structure):
            return self
        return replace(default, total=count)

    def _affordable(self, problem: Problem, structure: Structure) -> int:
        slow = not problem.compiled or self.method == "direct" or not structure.chain.has_m_step
        return (30_000 if slow else 100_000) // (len(problem.data) + (200 if slow else 0))

    def patient_count(self, problem: Problem, structure: Structure) -> int:
        """The starts in all for an order that has a state to spare."""
        if self.n_starts is not None or self.light:
            return 0
        return min(_PATIENT_STARTS, 5 * self._affordable(problem, structure))


def _n_components(structure: Structure) -> int:
    """The states, or all their components if they are mixtures."""
    sizes = (math.prod(item.shape[: item.mixed]) for item in structure.family_layout.values())
    return structure.n_states * max(sizes)


def _enough(structure: Structure) -> int:
    return min(15 * (_n_components(structure) - 1) ** 2 + 10, 200)


class Found(NamedTuple):
    """The winner of a search, and what became of the starts. `spike` is the highest set aside."""

    structure: Structure
    estimate: Estimate
    objective: float
    converged: bool
    degenerate: bool
    n_iter: int
    n_starts: int
    n_collapsed: int
    n_failed: int
    spike: Estimate | None


class _Track(NamedTuple):
    structure: Structure
    kind: type[Climber]
    max_iter: int
    tol: float

    def climber(self, shared: Problem) -> Climber:
        return self.kind(Engine(shared, self.structure, integrated=self.kind is Integrated))

    def collapsed(self, shared: Problem, point: Array) -> bool:
        return bool(collapsed_states(shared, self.structure.estimate(point)))


class StructureRace(Race):
    """The runs of one structure so far. One that has no M-step climbs directly."""

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        effort: Effort,
        workers: Workers,
        integrate: bool = True,
    ) -> None:
        self.problem, self.structure = problem, structure
        has_m_step = structure.has_m_step and not problem.separates(structure)
        kind = CLIMBERS[effort.method] if has_m_step else Direct
        kind = Integrated if structure.intercepts and integrate else kind
        super().__init__(problem, _Track(structure, kind, effort.max_iter, effort.tol), workers)

    def enter(
        self, points: Sequence[Estimate], rounds: Rounds = ROUNDS, join: bool = False
    ) -> None:
        self.run([self.structure.point(point) for point in points], rounds, join)

    def winner(self, least: float = -np.inf) -> Found:
        best, spike, structure = self.best(least), self.highest_spike(), self.structure
        return Found(
            structure,
            structure.estimate(best.point),
            best.objective,
            spike=spike and structure.estimate(spike.point),
            **self.outcome(best),
        )


def climb_from(
    problem: Problem,
    structure: Structure,
    points: list[Estimate],
    effort: Effort,
    workers: Workers | None = None,
) -> Found:
    """The best maximum that these starts lead to."""
    race = StructureRace(problem, structure, effort, workers or Workers())
    race.enter(points)
    return race.winner()


def _has_spare_state(problem: Problem, best: Found, smaller: Found) -> bool:
    """Whether the last state gains less than BIC charges for it."""
    added = best.structure.n_params - smaller.structure.n_params
    gain = problem.trellis(best.estimate).loglik() - problem.trellis(smaller.estimate).loglik()
    return bool(2 * gain < added * np.log(problem.n_obs))


def _at_least_as_high(race: StructureRace, smaller: Found) -> float:
    """The objective that this order must reach, because it contains the `smaller` fit."""
    least, structure = smaller.objective - 1e-6, race.structure
    high = [run.status in SOUND for run in race.runs if run.objective >= least]
    if any(high) or not any(run.status in SOUND for run in race.runs):
        return least
    twin = starts.duplicated(smaller.estimate, int(smaller.estimate.initial.argmax()))
    if not high:
        race.enter([twin])
    nested = race.problem.trellis(structure.conformed(twin)).loglik() >= least - 1e-3
    return least if nested else -np.inf


def _vary_the_chain(race: StructureRace, count: int, rng: np.random.Generator) -> None:
    """The winner's states with other values of its chain, for as long as that gains."""
    for _ in range(_MOST_VARIATIONS):
        before = race.winner()
        race.enter(further_starts(race.problem, before.estimate, count, rng))
        if race.winner().objective < before.objective + 0.01:
            break


def _integrated(
    rough: StructureRace, effort: Effort, extra: Sequence[Estimate], smaller: Found | None
) -> StructureRace:
    """The race with the random intercepts integrated out, from the best maxima with them."""
    structure, order = rough.structure, sorted(rough.runs, key=lambda run: -run.objective)
    sound = {round(run.objective): run for run in reversed(order) if run.status in SOUND}
    best = list(reversed(sound.values()))[: min(math.ceil(len(order) / 10), _FINALISTS)]
    close = [
        run
        for run in best
        if run.objective > best[0].objective - 10 - len(rough.problem.data.lengths)
    ]
    race = StructureRace(rough.problem, structure, effort, rough.workers)
    points = [starts.loosened(structure.estimate(run.point), 1e-3) for run in close]
    race.enter([*points, *extra] or [rough.winner().estimate], _FINAL_ROUNDS)
    if smaller and not any(run.status in SOUND for run in race.runs):
        race.enter([starts.duplicated(smaller.estimate, int(smaller.estimate.initial.argmax()))])
    return race


def search(
    problem: Problem,
    structure: Structure,
    smaller: Found | None,
    effort: Effort,
    rng: np.random.Generator,
    workers: Workers,
    extra: Sequence[Estimate] = (),
) -> Found:
    """The default strategy: plain, random and `extra` starts, and splits of the `smaller` fit."""
    n_states, count = structure.n_states, effort.count(problem, structure)
    recipes, random = Recipes(problem, structure, rng), bool(structure.intercepts)
    points = recipes.plain()[: max(count, 1)]
    if _n_components(structure) == 1:
        return climb_from(problem, structure, points, effort, workers)
    smaller = None if smaller is None or smaller.degenerate else smaller
    race, least = StructureRace(problem, structure, effort, workers, integrate=False), -np.inf
    points += recipes.fresh(smaller.estimate if smaller else None, count - len(points), starts.WAYS)
    race.enter(points if random else [*points, *extra])
    # L-BFGS ranks its runs sooner than EM, so half as many starts serve.
    more = effort.patient_count(problem, structure) // (2 - structure.has_m_step) - count
    if more > 0 and smaller and _has_spare_state(problem, race.winner(), smaller):
        race.enter(
            recipes.fresh(smaller.estimate, more, starts.SPARE_WAYS), PATIENT_ROUNDS, join=True
        )
    if recipes.labelled and effort.n_starts is None and problem.data.known_states is None:
        race.enter(starts.relabelled(race.winner().estimate))
    if structure.process:
        _vary_the_chain(race, count, rng)
    # Under a prior, the objectives of different orders cannot be compared.
    if smaller is not None and problem.prior is None and not problem.balance and not random:
        least = _at_least_as_high(race, smaller)
    found = race.winner(least)
    if structure.starts("free") and effort.n_starts is None and found.converged:
        # A free start soon sits on one state, and EM cannot move it once the states have moved.
        race.enter([found.estimate._replace(initial=np.full(n_states, 1 / n_states))])
    if (further := effort.total - len(race.runs)) > 0:
        below, rounds = (
            smaller.estimate if smaller else None,
            PATIENT_ROUNDS if more > 0 else ROUNDS,
        )
        race.enter(recipes.fresh(below, further, starts.WAYS), rounds)
        found = race.winner(least)
    if random:
        counts = {key: getattr(found, key) for key in ("n_starts", "n_collapsed", "n_failed")}
        return _integrated(race, effort, extra, smaller).winner()._replace(**counts)
    return race.winner(least)
