"""The search for the highest maximum that is not degenerate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pmhmm._compiled.kernels import em
from pmhmm.emissions.response import NARROW
from pmhmm.engine.families import runs_without_python
from pmhmm.engine.objective import CompiledHMM
from pmhmm.engine.optimisers import EM, LBFGS, IntegratedLBFGS, Run
from pmhmm.estimation import starts
from pmhmm.estimation.starts import Initialisers, further_starts
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.errors import MAX_CELLS, InputError, check_count
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array

# Successive halving: many starts advance side by side, and the worst drop out.

# The steps that a run has taken by the end of each round, and the share of the runs in the round.
Rounds = tuple[tuple[int | None, float], ...]
_FIRST_ROUND = 9
ROUNDS: Rounds = ((_FIRST_ROUND, 1.0), (33, 1 / 3), (123, 1 / 10), (None, 1 / 40))
# A state that the data do not need has many low maxima, whose first steps say nothing of their
# height. A long series, which gets few starts, then gets more of them in a slower schedule.
PATIENT_ROUNDS: Rounds = ((33, 1.0), (123, 1 / 4), (None, 1 / 25))
NON_DEGENERATE = (em.RUNNING, em.CONVERGED, em.FELL)


class Optimiser(Protocol):
    """It takes `pace` steps to do what EM does in one."""

    @property
    def pace(self) -> int: ...

    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run: ...


Shared = TypeVar("Shared", contravariant=True)


class Searchable(Protocol[Shared]):
    """What a multistart must know of a model. `shared` is large, and workers get it once."""

    @property
    def max_iter(self) -> int: ...

    @property
    def tol(self) -> float: ...

    def optimiser(self, shared: Shared) -> Optimiser: ...

    def collapsed(self, shared: Shared, point: Array) -> bool: ...


class _Worker:
    """One worker's share of the runs. It keeps its optimiser while it stays in this process."""

    def __init__(self, search: Searchable[Any]) -> None:
        self.search = search
        self.optimiser: Optimiser | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return _Worker, (self.search,)


class _Batch(NamedTuple):
    worker: _Worker
    runs: list[Run]
    until: int | None


def _advance(shared: object, batch: _Batch) -> list[Run]:
    worker, search, advanced = batch.worker, batch.worker.search, []
    optimiser = worker.optimiser = worker.optimiser or search.optimiser(shared)
    for run in batch.runs:
        last = min(optimiser.pace * (batch.until or search.max_iter), search.max_iter)
        if run.steps < last or not run.steps:
            run = optimiser.advance(run, last - run.steps, search.tol)
        ends = run.status != em.RUNNING or run.steps >= search.max_iter
        checked = run.status in NON_DEGENERATE and (
            ends or run.steps > optimiser.pace * _FIRST_ROUND + 1
        )
        if checked and search.collapsed(shared, run.point):
            run = run._replace(status=em.COLLAPSED)
        advanced.append(run)
    return advanced


def _survivors(runs: list[Run], waiting: list[int], places: int) -> list[int]:
    """The best of those waiting, without copies of one another or runs too far behind to win."""
    best = max((run.objective for run in runs if run.status in NON_DEGENERATE), default=-np.inf)
    chosen: list[int] = []
    for i in sorted(waiting, key=lambda i: -runs[i].objective):
        run = runs[i]
        is_copy = bool(chosen) and runs[chosen[-1]].objective - run.objective < 1e-5
        # Even thirty more rounds like its last one would leave it well behind.
        is_hopeless = best - run.objective > 3 + 30 * run.gain
        if not run.steps or not (is_copy or is_hopeless):
            chosen.append(i)
    return chosen[:places]


class Multistart:
    """The runs on one model so far."""

    def __init__(self, shared: Shared, search: Searchable[Shared], workers: Workers) -> None:
        self.shared, self.workers = shared, workers
        self.searchers = [_Worker(search) for _ in range(workers.count)]
        self.runs: list[Run] = []

    def run(self, points: Sequence[Array], rounds: Rounds = ROUNDS, join: bool = False) -> None:
        """Take each start as far as its rank deserves. With `join`, the earlier runs compete."""
        apart, runs = ([], self.runs) if join else (self.runs, [])
        runs = [*runs, *map(Run, points)]
        if len(runs) < 2:
            rounds = rounds[-1:]
        for until, share in rounds:
            places = int(np.ceil(share * len(runs)))
            waiting = [i for i, run in enumerate(runs) if run.status == em.RUNNING]
            # A run that collapses or fails gives its place to the next in line.
            while places and (chosen := _survivors(runs, waiting, places)):
                parts = [
                    chosen[i :: len(self.searchers)]
                    for i in range(min(len(self.searchers), len(chosen)))
                ]
                batches = [
                    _Batch(worker, [runs[i] for i in part], until)
                    for worker, part in zip(self.searchers, parts, strict=False)
                ]
                for part, advanced in zip(
                    parts, self.workers.map(_advance, self.shared, batches), strict=True
                ):
                    for i, run in zip(part, advanced, strict=True):
                        runs[i] = run
                        waiting.remove(i)
                        places -= run.status in NON_DEGENERATE
        self.runs = apart + runs

    def best(self, least: float = -np.inf) -> Run:
        """The highest run. A degenerate one wins only if no other reaches `least`."""
        if not (usable := self._usable()):
            raise InputError(
                f"All {len(self.runs)} starts failed: the data are impossible under the "
                "constraints or the start, or too extreme for this family. Relax those, or rescale "
                "the data."
            )

        def merit(run: Run) -> tuple[bool, float]:
            # Among equals to within rounding, prefer one that is known to have converged.
            bonus = 1e-4 * (run.status == em.CONVERGED)
            return run.status in NON_DEGENERATE and run.objective >= least, run.objective + bonus

        return max(usable, key=merit)

    def _usable(self) -> list[Run]:
        return [run for run in self.runs if np.isfinite(run.objective) and run.status != em.FAILED]

    def best_degenerate_run(self) -> Run | None:
        collapsed = (run for run in self._usable() if run.status == em.COLLAPSED)
        return max(collapsed, key=lambda run: run.objective, default=None)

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


# Degenerate states in a fit: states that have shrunk onto a few values, or onto tied ones.


def collapsed_states(problem: Problem, estimate: Estimate) -> list[int]:
    response = problem.response.moved(problem.formula_shifts(estimate), problem.n_slopes)
    degenerate_states = problem.family.degenerate_states(
        response, estimate.params, lambda: problem.weights(estimate)
    )
    return np.flatnonzero(degenerate_states).tolist()


def bounded_loglik(problem: Problem, best_degenerate: Estimate, sound: Estimate) -> float:
    """A degenerate fit's log-likelihood, without the gain from being narrower than the data.

    Its density is capped at the peak of a `sound` estimate or, for single values, at one over
    the usual distance between neighbouring ones, if that is higher.
    """
    response = problem.response
    trellis = problem.trellis(best_degenerate)
    cap = problem.table(sound)[response.seen].max()
    distinct = np.unique(response.values[~np.isnan(response.values)])
    gridded = response.cells.shape[1] == 1 and len(distinct) > 1
    if gridded:
        cap = max(cap, -np.log(np.median(np.diff(distinct))))
    # A run stops at its first degenerate state, when others may be on their way.
    spreads = problem.family.spreads(response, best_degenerate.params)
    narrow = gridded | (spreads < NARROW * spreads.max(axis=0, initial=0)).any(axis=1)
    for state in {*collapsed_states(problem, best_degenerate), *np.flatnonzero(narrow)}:
        logs = trellis.log_emission[:, state :: len(best_degenerate.initial)]
        logs[response.seen] = np.minimum(logs[response.seen], cap)
    return trellis.loglik()


# The search for the highest sound maximum of a built-in model: which starts enter the multistart.

BuiltInOptimiser = EM | LBFGS | IntegratedLBFGS
OPTIMISERS: dict[str, type[BuiltInOptimiser]] = {"em": EM, "direct": LBFGS}
_PATIENT_STARTS = 50
# Integrating over random intercepts is slow, so only the best few maxima without it go on.
_FINALISTS = 3
_FINAL_ROUNDS: Rounds = ((12, 1.0), (36, 1 / 3), (72, 1 / 3), (144, 1 / 3), (None, 1 / 3))
_MOST_VARIATIONS = 5


@dataclass(frozen=True)
class SearchOptions:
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
        if self.method not in OPTIMISERS:
            raise ValueError(f"method must be one of {list(OPTIMISERS)}, not {self.method!r}.")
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
            return 6 * extra * min(problem.response.cells.shape[1], 3)
        least = min(6 + 4 * extra, 30)
        return int(np.clip(self._affordable(problem, structure), least, _enough(structure)))

    def beyond_default(self, problem: Problem, structure: Structure) -> "SearchOptions":
        """More starts than the default add to its search, so that they cannot do worse."""
        default = replace(self, n_starts=None)
        count = self.count(problem, structure)
        if self.n_starts is None or count < default.count(problem, structure):
            return self
        return replace(default, total=count)

    def _affordable(self, problem: Problem, structure: Structure) -> int:
        slow = self.method == "direct" or not structure.chain.has_m_step
        slow = slow or not runs_without_python(problem.family, problem.response)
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


class Maximum(NamedTuple):
    """The winner of a search, and its counts of starts. `best_degenerate` was set aside."""

    structure: Structure
    estimate: Estimate
    objective: float
    converged: bool
    degenerate: bool
    n_iter: int
    n_starts: int
    n_collapsed: int
    n_failed: int
    best_degenerate: Estimate | None


class _BuiltInSearch(NamedTuple):
    structure: Structure
    kind: type[BuiltInOptimiser]
    max_iter: int
    tol: float

    def optimiser(self, shared: Problem) -> BuiltInOptimiser:
        return self.kind(
            CompiledHMM(shared, self.structure, integrated=self.kind is IntegratedLBFGS)
        )

    def collapsed(self, shared: Problem, point: Array) -> bool:
        return bool(collapsed_states(shared, self.structure.estimate(point)))


class BuiltInMultistart(Multistart):
    """The runs of one structure so far. One that has no M-step uses L-BFGS."""

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        search_options: SearchOptions,
        workers: Workers,
        integrate: bool = True,
    ) -> None:
        self.problem, self.structure = problem, structure
        has_m_step = structure.has_m_step and not problem.separates(structure)
        kind = OPTIMISERS[search_options.method] if has_m_step else LBFGS
        kind = IntegratedLBFGS if structure.intercepts and integrate else kind
        super().__init__(
            problem,
            _BuiltInSearch(structure, kind, search_options.max_iter, search_options.tol),
            workers,
        )

    def enter(
        self, points: Sequence[Estimate], rounds: Rounds = ROUNDS, join: bool = False
    ) -> None:
        self.run([self.structure.point(point) for point in points], rounds, join)

    def winner(self, least: float = -np.inf) -> Maximum:
        best = self.best(least)
        best_degenerate = self.best_degenerate_run()
        structure = self.structure
        return Maximum(
            structure,
            structure.estimate(best.point),
            best.objective,
            best_degenerate=best_degenerate and structure.estimate(best_degenerate.point),
            **self.outcome(best),
        )


def maximise_from(
    problem: Problem,
    structure: Structure,
    points: list[Estimate],
    search_options: SearchOptions,
    workers: Workers | None = None,
) -> Maximum:
    """The best maximum that these starts lead to."""
    multistart = BuiltInMultistart(problem, structure, search_options, workers or Workers())
    multistart.enter(points)
    return multistart.winner()


def _has_spare_state(problem: Problem, best: Maximum, smaller: Maximum) -> bool:
    """Whether the last state gains less than BIC charges for it."""
    added = best.structure.n_params - smaller.structure.n_params
    gain = problem.trellis(best.estimate).loglik() - problem.trellis(smaller.estimate).loglik()
    return bool(2 * gain < added * np.log(problem.n_obs))


def _ensure_nested(multistart: BuiltInMultistart, smaller: Maximum) -> float:
    """Start from the `smaller` fit if no run has reached it. Return the objective that is due."""
    least, structure = smaller.objective - 1e-6, multistart.structure
    high = [run.status in NON_DEGENERATE for run in multistart.runs if run.objective >= least]
    if any(high) or not any(run.status in NON_DEGENERATE for run in multistart.runs):
        return least
    twin = starts.duplicated(smaller.estimate, int(smaller.estimate.initial.argmax()))
    if not high:
        multistart.enter([twin])
    nested = multistart.problem.trellis(structure.conformed(twin)).loglik() >= least - 1e-3
    return least if nested else -np.inf


def _vary_the_chain(multistart: BuiltInMultistart, count: int, rng: np.random.Generator) -> None:
    """The winner's states with other values of its chain, for as long as that gains."""
    for _ in range(_MOST_VARIATIONS):
        before = multistart.winner()
        multistart.enter(further_starts(multistart.problem, before.estimate, count, rng))
        if multistart.winner().objective < before.objective + 0.01:
            break


def _integrated(
    rough: BuiltInMultistart,
    search_options: SearchOptions,
    extra: Sequence[Estimate],
    smaller: Maximum | None,
) -> BuiltInMultistart:
    """The multistart with the random intercepts integrated out, from the best maxima with them."""
    structure = rough.structure
    ranked = sorted(rough.runs, key=lambda run: -run.objective)
    distinct = {round(run.objective): run for run in ranked[::-1] if run.status in NON_DEGENERATE}
    best = list(reversed(distinct.values()))[: min(math.ceil(len(ranked) / 10), _FINALISTS)]
    close = [
        run
        for run in best
        if run.objective > best[0].objective - 10 - len(rough.problem.data.lengths)
    ]
    multistart = BuiltInMultistart(rough.problem, structure, search_options, rough.workers)
    points = [starts.loosened(structure.estimate(run.point), 1e-3) for run in close]
    multistart.enter([*points, *extra] or [rough.winner().estimate], _FINAL_ROUNDS)
    if smaller and not any(run.status in NON_DEGENERATE for run in multistart.runs):
        multistart.enter(
            [starts.duplicated(smaller.estimate, int(smaller.estimate.initial.argmax()))]
        )
    return multistart


def search(
    problem: Problem,
    structure: Structure,
    smaller: Maximum | None,
    search_options: SearchOptions,
    rng: np.random.Generator,
    workers: Workers,
    extra: Sequence[Estimate] = (),
) -> Maximum:
    """The default search: plain, random and `extra` starts, and splits of the `smaller` fit.

    That first batch is all that most fits get. Each later one serves the case that it names.
    """
    n_states = structure.n_states
    count = search_options.count(problem, structure)
    initialisers = Initialisers(problem, structure, rng)
    has_random_effects = bool(structure.intercepts)
    points = initialisers.plain()[: max(count, 1)]
    if _n_components(structure) == 1:
        return maximise_from(problem, structure, points, search_options, workers)
    smaller = None if smaller is None or smaller.degenerate else smaller
    multistart = BuiltInMultistart(problem, structure, search_options, workers, integrate=False)
    least = -np.inf
    points += initialisers.fresh(
        smaller.estimate if smaller else None, count - len(points), starts.WAYS
    )
    multistart.enter(points if has_random_effects else [*points, *extra])
    # A state that the data do not need has many low maxima.
    patient_count = search_options.patient_count(problem, structure)
    if not structure.has_m_step:
        patient_count //= 2  # L-BFGS ranks its runs sooner than EM
    more = patient_count - count
    if more > 0 and smaller and _has_spare_state(problem, multistart.winner(), smaller):
        multistart.enter(
            initialisers.fresh(smaller.estimate, more, starts.SPARE_WAYS), PATIENT_ROUNDS, join=True
        )
    # Constraints give the states roles, which the winner may have handed out wrongly.
    if (
        initialisers.labelled
        and search_options.n_starts is None
        and problem.data.known_states is None
    ):
        multistart.enter(starts.relabelled(multistart.winner().estimate))
    if structure.process:  # classes, phases and rates have maxima of their own
        _vary_the_chain(multistart, count, rng)
    # Under a prior, the objectives of different orders cannot be compared.
    comparable = problem.prior is None and not problem.balance and not has_random_effects
    if smaller is not None and comparable:
        least = _ensure_nested(multistart, smaller)
    found = multistart.winner(least)
    if structure.initial_is("free") and search_options.n_starts is None and found.converged:
        # A free start soon sits on one state, and EM cannot move it once the states have moved.
        multistart.enter([found.estimate._replace(initial=np.full(n_states, 1 / n_states))])
    # The user asked for more starts than the default.
    if (further := search_options.total - len(multistart.runs)) > 0:
        below = smaller.estimate if smaller else None
        rounds = PATIENT_ROUNDS if more > 0 else ROUNDS
        multistart.enter(initialisers.fresh(below, further, starts.WAYS), rounds)
        found = multistart.winner(least)
    if has_random_effects:
        counts = {key: getattr(found, key) for key in ("n_starts", "n_collapsed", "n_failed")}
        return _integrated(multistart, search_options, extra, smaller).winner()._replace(**counts)
    return multistart.winner(least)
