"""Many starts climb side by side, and the laggards drop out."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pmhmm.estimation.em import Run
from pmhmm.kernels import em
from pmhmm.support.errors import InputError
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array

# The steps that a run has taken by the end of each round, and the share of the runs in the round.
Rounds = tuple[tuple[int | None, float], ...]
_FIRST_ROUND = 9
ROUNDS: Rounds = ((_FIRST_ROUND, 1.0), (33, 1 / 3), (123, 1 / 10), (None, 1 / 40))
# A state that the data do not need has many low maxima, whose first steps say nothing of their
# height. A long series, which gets few starts, then gets more of them in a slower race.
PATIENT_ROUNDS: Rounds = ((33, 1.0), (123, 1 / 4), (None, 1 / 25))
SOUND = (em.RUNNING, em.CONVERGED, em.FELL)


class Climber(Protocol):
    """It takes `pace` steps to do what EM does in one."""

    @property
    def pace(self) -> int: ...

    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run: ...


class Track(Protocol):
    """What a race must know of a model. `shared` is the large part, which workers get once."""

    @property
    def max_iter(self) -> int: ...

    @property
    def tol(self) -> float: ...

    def climber(self, shared: Any) -> Climber: ...

    def collapsed(self, shared: Any, point: Array) -> bool: ...


class _Lane:
    """One worker's share of a race. It keeps its climber, unless it goes to another process."""

    def __init__(self, track: Track) -> None:
        self.track = track
        self.climber: Climber | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Lane, (self.track,)


class _Leg(NamedTuple):
    lane: _Lane
    runs: list[Run]
    until: int | None


def _advance(shared: Any, leg: _Leg) -> list[Run]:
    lane, track, advanced = leg.lane, leg.lane.track, []
    climber = lane.climber = lane.climber or track.climber(shared)
    for run in leg.runs:
        last = min(climber.pace * (leg.until or track.max_iter), track.max_iter)
        if run.steps < last or not run.steps:
            run = climber.advance(run, last - run.steps, track.tol)
        ends = run.status != em.RUNNING or run.steps >= track.max_iter
        checked = run.status in SOUND and (ends or run.steps > climber.pace * _FIRST_ROUND + 1)
        if checked and track.collapsed(shared, run.point):
            run = run._replace(status=em.COLLAPSED)
        advanced.append(run)
    return advanced


def _contenders(runs: list[Run], waiting: list[int], places: int) -> list[int]:
    """The best of those waiting, without copies of one another or runs too far behind to win."""
    best = max((run.objective for run in runs if run.status in SOUND), default=-np.inf)
    chosen: list[int] = []
    for i in sorted(waiting, key=lambda i: -runs[i].objective):
        run = runs[i]
        copy = bool(chosen) and runs[chosen[-1]].objective - run.objective < 1e-5
        if not run.steps or not (copy or best - run.objective > 3 + 30 * run.gain):
            chosen.append(i)
    return chosen[:places]


class Race:
    """The runs on one track so far."""

    def __init__(self, shared: Any, track: Track, workers: Workers) -> None:
        self.shared, self.workers = shared, workers
        self.lanes = [_Lane(track) for _ in range(workers.count)]
        self.runs: list[Run] = []

    def run(self, points: Sequence[Array], rounds: Rounds = ROUNDS, join: bool = False) -> None:
        """Take each start as far as its rank deserves. With `join`, the earlier runs compete."""
        apart, runs = ([], self.runs) if join else (self.runs, [])
        runs = [*runs, *map(Run, points)]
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
                    parts, self.workers.map(_advance, self.shared, legs), strict=True
                ):
                    for i, run in zip(part, advanced, strict=True):
                        runs[i] = run
                        waiting.remove(i)
                        places -= run.status in SOUND
        self.runs = apart + runs

    def best(self, least: float = -np.inf) -> Run:
        """The best sound run. A spike wins only if no sound run reaches `least`."""
        if not (usable := self._usable()):
            raise InputError(
                f"All {len(self.runs)} starts failed: the data are impossible under the "
                "constraints or the start, or too extreme for this family. Relax those, or rescale "
                "the data."
            )

        def merit(run: Run) -> tuple[bool, float]:
            # Among equals to within rounding, prefer one that is known to have converged.
            bonus = 1e-4 * (run.status == em.CONVERGED)
            return run.status in SOUND and run.objective >= least, run.objective + bonus

        return max(usable, key=merit)

    def _usable(self) -> list[Run]:
        return [run for run in self.runs if np.isfinite(run.objective) and run.status != em.FAILED]

    def highest_spike(self) -> Run | None:
        spikes = (run for run in self._usable() if run.status == em.COLLAPSED)
        return max(spikes, key=lambda run: run.objective, default=None)

    def outcome(self, best: Run) -> dict[str, Any]:
        """What a fit reports of its search."""
        return {
            "converged": best.status == em.CONVERGED,
            "degenerate": best.status == em.COLLAPSED,
            "n_iter": best.steps,
            "n_starts": len(self.runs),
            "n_collapsed": sum(run.status == em.COLLAPSED for run in self.runs),
            "n_failed": sum(run.status in (em.FAILED, em.FELL) for run in self.runs),
        }
