"""The search for the highest sound maximum: many starts race, and the laggards drop out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmhmm.estimation import starts
from pmhmm.estimation.collapse import collapsed_states
from pmhmm.estimation.direct import Direct
from pmhmm.estimation.em import EM, Run
from pmhmm.estimation.problem import Estimate, Problem, Structure
from pmhmm.kernels import em
from pmhmm.limits import check_count
from pmhmm.parallel import Workers

CLIMBERS: dict[str, type[EM] | type[Direct]] = {"em": EM, "direct": Direct}
# Each round's number of steps, and the share of the starts that takes part in it.
_ROUNDS = ((9, 1.0), (24, 1 / 3), (90, 1 / 10), (None, 1 / 40))
_SOUND = (em.RUNNING, em.CONVERGED, em.FELL)


@dataclass(frozen=True)
class Effort:
    """How hard to search. The fields are arguments of `pmhmm.fit`."""

    method: str = "em"
    n_starts: int | None = None
    max_iter: int = 5000
    tol: float = 1e-6

    def __post_init__(self) -> None:
        if self.method not in CLIMBERS:
            raise ValueError(f"method must be one of {list(CLIMBERS)}, not {self.method!r}.")
        if self.n_starts is not None:
            check_count(self.n_starts, "n_starts")
        check_count(self.max_iter, "max_iter", 0)
        if not self.tol >= 0:
            raise ValueError(f"tol must be at least 0, not {self.tol}.")

    def count(self, problem: Problem, structure: Structure) -> int:
        """Short series have the most local maxima, and are the cheapest to start often."""
        if self.n_starts is not None:
            return self.n_starts
        extra = structure.n_states - 1
        if structure.chain.partition is not None:
            return 6 * extra * min(problem.sample.cells.shape[1], 3)
        slow = problem.routines is None or self.method == "direct"
        affordable = (30_000 if slow else 100_000) // (len(problem.data) + (200 if slow else 0))
        return int(np.clip(affordable, min(6 + 4 * extra, 30), min(15 * extra**2 + 10, 200)))


class Found(NamedTuple):
    """The winner of a search, and what became of the starts."""

    estimate: Estimate
    objective: float
    converged: bool
    degenerate: bool
    n_iter: int
    n_starts: int
    n_collapsed: int
    n_failed: int


class _Leg(NamedTuple):
    structure: Structure
    effort: Effort
    runs: list[Run]
    steps: int | None


def _advance(problem: Problem, leg: _Leg) -> list[Run]:
    climber, advanced = CLIMBERS[leg.effort.method](problem, leg.structure), []
    for run in leg.runs:
        left = leg.effort.max_iter - run.steps
        run = climber.advance(run, min(leg.steps or left, left), leg.effort.tol)
        ends = run.status != em.RUNNING or run.steps >= leg.effort.max_iter
        if run.status in _SOUND and (ends or run.steps > _ROUNDS[0][0] + 1):
            estimate = problem.estimate_of(run.point, leg.structure.n_states)
            if collapsed_states(problem, estimate):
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


def race(
    problem: Problem, structure: Structure, points: list[Estimate], effort: Effort, workers: Workers
) -> list[Run]:
    runs = [Run(starts.conform(problem, structure, point).flat()) for point in points]
    for steps, share in _ROUNDS if len(runs) > 1 else _ROUNDS[-1:]:
        places = int(np.ceil(share * len(runs)))
        waiting = [i for i, run in enumerate(runs) if run.status == em.RUNNING]
        # A run that collapses or fails gives its place to the next in line.
        while places and (chosen := _contenders(runs, waiting, places)):
            parts = [part for i in range(workers.count) if (part := chosen[i :: workers.count])]
            legs = [_Leg(structure, effort, [runs[i] for i in part], steps) for part in parts]
            for part, advanced in zip(parts, workers.map(_advance, problem, legs), strict=True):
                for i, run in zip(part, advanced, strict=True):
                    runs[i] = run
                    waiting.remove(i)
                    places -= run.status in _SOUND
    return runs


def _winner(problem: Problem, structure: Structure, runs: list[Run], least: float) -> Found:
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
    return Found(
        problem.estimate_of(best.point, structure.n_states),
        best.objective,
        converged=best.status == em.CONVERGED,
        degenerate=best.status == em.COLLAPSED,
        n_iter=best.steps,
        n_starts=len(runs),
        n_collapsed=sum(run.status == em.COLLAPSED for run in runs),
        n_failed=sum(run.status in (em.FAILED, em.FELL) for run in runs),
    )


def climb_from(
    problem: Problem,
    structure: Structure,
    points: list[Estimate],
    effort: Effort,
    workers: Workers | None = None,
) -> Found:
    """The best maximum that these starts lead to."""
    runs = race(problem, structure, points, effort, workers or Workers())
    return _winner(problem, structure, runs, -np.inf)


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
    points = starts.plain_starts(problem, structure)[: max(count, 1)]
    if n_states == 1:
        return climb_from(problem, structure, points, effort, workers)
    smaller = None if smaller is None or smaller.degenerate else smaller
    if smaller is not None:
        points += starts.split_starts(
            problem, smaller.estimate, (count - len(points)) * 2 // 3, rng
        )
    points += starts.random_starts(problem, n_states, count - len(points), rng)
    runs, least = race(problem, structure, [*points, *extra], effort, workers), -np.inf
    # Under a prior, the objectives of different orders cannot be compared.
    if smaller is not None and problem.prior is None and not problem.balance:
        least = smaller.objective - 1e-6
        climbed = any(run.status in _SOUND for run in runs)
        if climbed and not any(run.objective >= least for run in runs):
            twin = starts.duplicated(smaller.estimate, int(smaller.estimate.initial.argmax()))
            runs += race(problem, structure, [twin], effort, workers)
    return _winner(problem, structure, runs, least)
