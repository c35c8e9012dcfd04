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
from pmhmm.kernels.chain_step import FREE
from pmhmm.limits import MAX_CELLS, check_count
from pmhmm.parallel import Workers

CLIMBERS: dict[str, type[EM] | type[Direct]] = {"em": EM, "direct": Direct}
# The steps that a run has taken by the end of each round, and the share of the runs in the round.
Rounds = tuple[tuple[int | None, float], ...]
_FIRST_ROUND = 9
_ROUNDS: Rounds = ((_FIRST_ROUND, 1.0), (33, 1 / 3), (123, 1 / 10), (None, 1 / 40))
# A state that the data do not need has many low maxima, whose first steps say nothing of their
# height. A long series, which gets few starts, then gets more of them in a slower race.
_PATIENT_ROUNDS: Rounds = ((33, 1.0), (123, 1 / 4), (None, 1 / 25))
_PATIENT_STARTS = 50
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
        check_count(self.max_iter, "max_iter", 0, most=None)  # only a cap, which costs nothing
        if not self.tol >= 0:
            raise ValueError(f"tol must be at least 0, not {self.tol}.")

    def count(self, problem: Problem, structure: Structure) -> int:
        """Short series have the most local maxima, and are the cheapest to start often."""
        if self.n_starts is not None:  # all starts are held at once
            most = MAX_CELLS // max(problem.n_params(structure), 1)
            return check_count(self.n_starts, "n_starts", most=most)
        extra = structure.n_states - 1
        if structure.chain.partition is not None:
            return 6 * extra * min(problem.sample.cells.shape[1], 3)
        least = min(6 + 4 * extra, 30)
        return int(np.clip(self._affordable(problem), least, _enough(structure)))

    def _affordable(self, problem: Problem) -> int:
        slow = problem.routines is None or self.method == "direct"
        return (30_000 if slow else 100_000) // (len(problem.data) + (200 if slow else 0))

    def patient_count(self, problem: Problem, structure: Structure) -> int:
        """The starts in all for an order that has a state to spare."""
        if self.n_starts is not None or structure.chain.partition is not None:
            return 0
        return min(_PATIENT_STARTS, 5 * self._affordable(problem))


def _enough(structure: Structure) -> int:
    return min(15 * (structure.n_states - 1) ** 2 + 10, 200)


class Found(NamedTuple):
    """The winner of a search, and what became of the starts. `spike` is the highest set aside."""

    estimate: Estimate
    objective: float
    converged: bool
    degenerate: bool
    n_iter: int
    n_starts: int
    n_collapsed: int
    n_failed: int
    spike: Estimate | None


class _Leg(NamedTuple):
    structure: Structure
    effort: Effort
    runs: list[Run]
    until: int | None


def _advance(problem: Problem, leg: _Leg) -> list[Run]:
    climber, advanced = CLIMBERS[leg.effort.method](problem, leg.structure), []
    for run in leg.runs:
        last = min(leg.until or leg.effort.max_iter, leg.effort.max_iter)
        if run.steps < last or not run.steps:
            run = climber.advance(run, last - run.steps, leg.effort.tol)
        ends = run.status != em.RUNNING or run.steps >= leg.effort.max_iter
        if run.status in _SOUND and (ends or run.steps > _FIRST_ROUND + 1):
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
    problem: Problem,
    structure: Structure,
    points: list[Estimate],
    effort: Effort,
    workers: Workers,
    rounds: Rounds = _ROUNDS,
    earlier: Sequence[Run] = (),
) -> list[Run]:
    """Runs from `points`, and any `earlier` ones, taken as far as their rank deserves."""
    runs = [*earlier, *(Run(starts.conform(problem, structure, point).flat()) for point in points)]
    for until, share in rounds if len(runs) > 1 else rounds[-1:]:
        places = int(np.ceil(share * len(runs)))
        waiting = [i for i, run in enumerate(runs) if run.status == em.RUNNING]
        # A run that collapses or fails gives its place to the next in line.
        while places and (chosen := _contenders(runs, waiting, places)):
            parts = [part for i in range(workers.count) if (part := chosen[i :: workers.count])]
            legs = [_Leg(structure, effort, [runs[i] for i in part], until) for part in parts]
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
    spikes = [run for run in usable if run.status == em.COLLAPSED]
    spike = max(spikes, key=lambda run: run.objective, default=None)
    return Found(
        problem.estimate_of(best.point, structure.n_states),
        best.objective,
        converged=best.status == em.CONVERGED,
        degenerate=best.status == em.COLLAPSED,
        n_iter=best.steps,
        n_starts=len(runs),
        n_collapsed=sum(run.status == em.COLLAPSED for run in runs),
        n_failed=sum(run.status in (em.FAILED, em.FELL) for run in runs),
        spike=spike and problem.estimate_of(spike.point, structure.n_states),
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


def _has_spare_state(problem: Problem, structure: Structure, best: Found, smaller: Found) -> bool:
    """Whether the last state gains less than BIC charges for it."""
    n, layout = structure.n_states, problem.family.layout().values()
    added = 2 * (n - 1) + sum(item.n_free(n) - item.n_free(n - 1) for item in layout)
    gain = problem.trellis(best.estimate).loglik() - problem.trellis(smaller.estimate).loglik()
    return bool(2 * gain < added * np.log(problem.data.n_obs))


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

    def fresh(wanted: int) -> list[Estimate]:
        splits = (
            starts.split_starts(problem, smaller.estimate, wanted * 2 // 3, rng) if smaller else []
        )
        return splits + starts.random_starts(problem, n_states, wanted - len(splits), rng)

    def best() -> Found:
        return _winner(problem, structure, runs, -np.inf)

    points += fresh(count - len(points))
    runs, least = race(problem, structure, [*points, *extra], effort, workers), -np.inf
    more = effort.patient_count(problem, structure) - count
    if more > 0 and smaller and _has_spare_state(problem, structure, best(), smaller):
        runs = race(problem, structure, fresh(more), effort, workers, _PATIENT_ROUNDS, runs)
    # Under a prior, the objectives of different orders cannot be compared.
    if smaller is not None and problem.prior is None and not problem.balance:
        least = smaller.objective - 1e-6
        climbed = any(run.status in _SOUND for run in runs)
        if climbed and not any(run.objective >= least for run in runs):
            twin = starts.duplicated(smaller.estimate, int(smaller.estimate.initial.argmax()))
            runs += race(problem, structure, [twin], effort, workers)
    found = _winner(problem, structure, runs, least)
    if structure.chain.mode == FREE and effort.n_starts is None and found.converged:
        # A free start soon sits on one state, and EM cannot move it once the states have moved.
        anew = found.estimate._replace(initial=np.full(n_states, 1 / n_states))
        runs += race(problem, structure, [anew], effort, workers)
        found = _winner(problem, structure, runs, least)
    return found
