"""The search for the highest sound maximum: many starts race, and the laggards drop out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmhmm.estimation import starts
from pmhmm.estimation.chain_starts import further_starts
from pmhmm.estimation.collapse import collapsed_states
from pmhmm.estimation.direct import Direct, Integrated
from pmhmm.estimation.em import EM, Run
from pmhmm.estimation.recipes import Recipes
from pmhmm.kernels import em
from pmhmm.model.engine import Engine
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.limits import MAX_CELLS, check_count
from pmhmm.support.parallel import Workers

Climber = EM | Direct | Integrated
CLIMBERS: dict[str, type[Climber]] = {"em": EM, "direct": Direct}
# The steps that a run has taken by the end of each round, and the share of the runs in the round.
Rounds = tuple[tuple[int | None, float], ...]
_FIRST_ROUND = 9
_ROUNDS: Rounds = ((_FIRST_ROUND, 1.0), (33, 1 / 3), (123, 1 / 10), (None, 1 / 40))
# A state that the data do not need has many low maxima, whose first steps say nothing of their
# height. A long series, which gets few starts, then gets more of them in a slower race.
_PATIENT_ROUNDS: Rounds = ((33, 1.0), (123, 1 / 4), (None, 1 / 25))
_PATIENT_STARTS = 50
# Integrating over random intercepts is slow, so only the best few maxima without it go on.
_FINALISTS = 3
_FINAL_ROUNDS: Rounds = ((12, 1.0), (36, 1 / 3), (72, 1 / 3), (144, 1 / 3), (None, 1 / 3))
_MOST_VARIATIONS = 5
_SOUND = (em.RUNNING, em.CONVERGED, em.FELL)


@dataclass(frozen=True)
class Effort:
    """How hard to search. The fields are arguments of `pmhmm.fit`, but for `light`.

    That is for the many fits of a chain with few parameters that some order methods need.
    """

    method: str = "em"
    n_starts: int | None = None
    max_iter: int = 5000
    tol: float = 1e-6
    light: bool = False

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


class _Lane:
    """One worker's share of a search. It keeps its climber, unless it goes to another process."""

    def __init__(self, structure: Structure, effort: Effort, kind: type[Climber]) -> None:
        self.structure, self.effort, self.kind = structure, effort, kind
        self.climber: Climber | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Lane, (self.structure, self.effort, self.kind)


class _Leg(NamedTuple):
    lane: _Lane
    runs: list[Run]
    until: int | None


def _advance(problem: Problem, leg: _Leg) -> list[Run]:
    lane, effort, advanced = leg.lane, leg.lane.effort, []
    if lane.climber is None:
        engine = Engine(problem, lane.structure, integrated=lane.kind is Integrated)
        lane.climber = lane.kind(engine)
    climber = lane.climber
    for run in leg.runs:
        last = min(climber.pace * (leg.until or effort.max_iter), effort.max_iter)
        if run.steps < last or not run.steps:
            run = climber.advance(run, last - run.steps, effort.tol)
        ends = run.status != em.RUNNING or run.steps >= effort.max_iter
        checked = run.status in _SOUND and (ends or run.steps > climber.pace * _FIRST_ROUND + 1)
        if checked and collapsed_states(problem, lane.structure.estimate(run.point)):
            run = run._replace(status=em.COLLAPSED)
        advanced.append(run)
    return advanced


def _contenders(runs: list[Run], waiting: list[int], places: int) -> list[int]:
    """The best of those waiting, without copies of one another or runs too far behind to win."""
    best = max((run.objective for run in runs if run.status in _SOUND), default=-np.inf)
    chosen: list[int] = []
    for i in sorted(waiting, key=lambda i: -runs[i].objective):
        run = runs[i]
        copy = bool(chosen) and runs[chosen[-1]].objective - run.objective < 1e-5
        if not run.steps or not (copy or best - run.objective > 3 + 30 * run.gain):
            chosen.append(i)
    return chosen[:places]


class Race:
    """The runs of one structure so far. One that has no M-step climbs directly."""

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        effort: Effort,
        workers: Workers,
        integrate: bool = True,
    ) -> None:
        self.problem, self.structure, self.workers = problem, structure, workers
        has_m_step = structure.has_m_step and not problem.separates(structure)
        kind = CLIMBERS[effort.method] if has_m_step else Direct
        kind = Integrated if structure.intercepts and integrate else kind
        self.lanes = [_Lane(structure, effort, kind) for _ in range(workers.count)]
        self.runs: list[Run] = []

    def enter(
        self, points: Sequence[Estimate], rounds: Rounds = _ROUNDS, join: bool = False
    ) -> None:
        """Take each start as far as its rank deserves. With `join`, the earlier runs compete."""
        apart, runs = ([], self.runs) if join else (self.runs, [])
        runs = [*runs, *(Run(self.structure.point(point)) for point in points)]
        for until, share in rounds if len(runs) > 1 else rounds[-1:]:
            places = int(np.ceil(share * len(runs)))
            waiting = [i for i, run in enumerate(runs) if run.status == em.RUNNING]
            # A run that collapses or fails gives its place to the next in line.
            while places and (chosen := _contenders(runs, waiting, places)):
                parts = [
                    chosen[i :: len(self.lanes)] for i in range(min(len(self.lanes), len(chosen)))
                ]
                legs = [
                    _Leg(lane, [runs[i] for i in part], until)
                    for lane, part in zip(self.lanes, parts, strict=False)
                ]
                for part, advanced in zip(
                    parts, self.workers.map(_advance, self.problem, legs), strict=True
                ):
                    for i, run in zip(part, advanced, strict=True):
                        runs[i] = run
                        waiting.remove(i)
                        places -= run.status in _SOUND
        self.runs = apart + runs

    def winner(self, least: float = -np.inf) -> Found:
        return _winner(self.structure, self.runs, least)


def _winner(structure: Structure, runs: list[Run], least: float) -> Found:
    """The best sound run. A spike wins only if no sound run reaches `least`."""
    usable = [run for run in runs if np.isfinite(run.objective) and run.status != em.FAILED]
    if not usable:
        raise ValueError(
            f"All {len(runs)} starts failed: the data are impossible under the constraints or the "
            "start, or too extreme for this family. Relax those, or rescale the data."
        )

    def merit(run: Run) -> tuple[bool, float]:
        # Among equals to within rounding, prefer one that is known to have converged.
        bonus = 1e-4 * (run.status == em.CONVERGED)
        return run.status in _SOUND and run.objective >= least, run.objective + bonus

    best = max(usable, key=merit)
    spikes = [run for run in usable if run.status == em.COLLAPSED]
    spike = max(spikes, key=lambda run: run.objective, default=None)
    return Found(
        structure,
        structure.estimate(best.point),
        best.objective,
        converged=best.status == em.CONVERGED,
        degenerate=best.status == em.COLLAPSED,
        n_iter=best.steps,
        n_starts=len(runs),
        n_collapsed=sum(run.status == em.COLLAPSED for run in runs),
        n_failed=sum(run.status in (em.FAILED, em.FELL) for run in runs),
        spike=spike and structure.estimate(spike.point),
    )


def climb_from(
    problem: Problem,
    structure: Structure,
    points: list[Estimate],
    effort: Effort,
    workers: Workers | None = None,
) -> Found:
    """The best maximum that these starts lead to."""
    race = Race(problem, structure, effort, workers or Workers())
    race.enter(points)
    return race.winner()


def _has_spare_state(problem: Problem, best: Found, smaller: Found) -> bool:
    """Whether the last state gains less than BIC charges for it."""
    added = best.structure.n_params - smaller.structure.n_params
    gain = problem.trellis(best.estimate).loglik() - problem.trellis(smaller.estimate).loglik()
    return bool(2 * gain < added * np.log(problem.n_obs))


def _at_least_as_high(race: Race, smaller: Found) -> float:
    """The objective that this order must reach, because it contains the `smaller` fit."""
    least, structure = smaller.objective - 1e-6, race.structure
    high = [run.status in _SOUND for run in race.runs if run.objective >= least]
    if any(high) or not any(run.status in _SOUND for run in race.runs):
        return least
    twin = starts.duplicated(smaller.estimate, int(smaller.estimate.initial.argmax()))
    if not high:
        race.enter([twin])
    nested = race.problem.trellis(structure.conformed(twin)).loglik() >= least - 1e-3
    return least if nested else -np.inf


def _vary_the_chain(race: Race, count: int, rng: np.random.Generator) -> None:
    """The winner's states with other values of its chain, for as long as that gains."""
    for _ in range(_MOST_VARIATIONS):
        before = race.winner()
        race.enter(further_starts(race.problem, before.estimate, count, rng))
        if race.winner().objective < before.objective + 0.01:
            break


def _integrated(
    rough: Race, effort: Effort, extra: Sequence[Estimate], smaller: Found | None
) -> Race:
    """The race with the random intercepts integrated out, from the best maxima with them."""
    structure, order = rough.structure, sorted(rough.runs, key=lambda run: -run.objective)
    sound = {round(run.objective): run for run in reversed(order) if run.status in _SOUND}
    best = list(reversed(sound.values()))[: min(math.ceil(len(order) / 10), _FINALISTS)]
    close = [
        run
        for run in best
        if run.objective > best[0].objective - 10 - len(rough.problem.data.lengths)
    ]
    race = Race(rough.problem, structure, effort, rough.workers)
    points = [starts.loosened(structure.estimate(run.point), 1e-3) for run in close]
    race.enter([*points, *extra] or [rough.winner().estimate], _FINAL_ROUNDS)
    if smaller and not any(run.status in _SOUND for run in race.runs):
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
    race, least = Race(problem, structure, effort, workers, integrate=False), -np.inf
    points += recipes.fresh(smaller.estimate if smaller else None, count - len(points), starts.WAYS)
    race.enter(points if random else [*points, *extra])
    # L-BFGS ranks its runs sooner than EM, so half as many starts serve.
    more = effort.patient_count(problem, structure) // (2 - structure.has_m_step) - count
    if more > 0 and smaller and _has_spare_state(problem, race.winner(), smaller):
        race.enter(
            recipes.fresh(smaller.estimate, more, starts.SPARE_WAYS), _PATIENT_ROUNDS, join=True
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
    if random:
        counts = {key: getattr(found, key) for key in ("n_starts", "n_collapsed", "n_failed")}
        return _integrated(race, effort, extra, smaller).winner()._replace(**counts)
    return race.winner(least)
