"""Rivals that change how the states follow one another."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, stats
from scipy.special import logsumexp

from pmhmm._compiled.kernels.calls import FLOOR
from pmhmm.chains import Classes, Independent, Phases, SemiMarkov, Sticky
from pmhmm.chains.base import Process, lump, spread_out
from pmhmm.emissions.relatives import has_one_variance
from pmhmm.model.lags import memory_of
from pmhmm.model.regression import OF_CHAIN
from pmhmm.order.descriptive import FINER, Visits, ridgeline_ratio, within_reach
from pmhmm.order.explanations.base import Candidate, Proposal, Rival, Variant, carried, with_rivals
from pmhmm.order.explanations.level import Periodic
from pmhmm.order.explanations.shape import RIPPLE, count_peaks, curves, has_free_shape
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

# States with no memory, which cost only their shares.
#
# Where nothing in time tells states apart, only their values can. Two that form one peak are then
# one state of an irregular shape (Holzmann and Schwaiger 2014).

_LEVEL = 0.01


def _lack_memory(candidate: Candidate, states: list[int]) -> bool:
    """Whether a chain that cannot tell these states apart fits about as well."""
    n, estimate, problem = candidate.order, candidate.estimate, candidate.problem
    groups = np.unique([states[0] if k in states else k for k in range(n)], return_inverse=True)[1]
    between, shares = lump(estimate.transition + FLOOR, groups)
    lumped = estimate.with_matrix(spread_out(between, shares, groups))
    loss = problem.trellis(estimate).loglik() - problem.trellis(lumped).loglik()
    kept = len(between) * (len(between) - 1) + len(states) - 1
    freedom = max(min(candidate.found.structure.n_chain_params, n * (n - 1)) - kept, 1)
    return bool(stats.chi2.sf(2 * loss, freedom) > _LEVEL)


def _with_one_peak(candidate: Candidate, shares: Array) -> Iterator[list[int]]:
    """Pairs of states, or all if they are plain with one variance, too stiff to mend a shape."""
    stream, *others = candidate.streams
    p = candidate.estimate.params
    if others or not has_free_shape(stream):
        return
    stiff = has_one_variance(stream.family) and all(
        rival.plainer for rival in candidate.explanation
    )
    pairs = (
        []
        if stiff and candidate.order > 2
        else [*map(list, itertools.combinations(range(candidate.order), 2))]
    )
    if stream.family.domain() != "vector":
        logs = curves(stream, candidate) + np.log(shares)
        groups = pairs or [list(range(candidate.order))]
        yield from (
            group for group in groups if count_peaks(logsumexp(logs[:, group], axis=1)) == 1
        )
    elif p["mu"].ndim == 2:
        yield from (
            pair
            for pair in pairs
            if ridgeline_ratio(shares[pair], p["mu"][pair], p["cov"][pair]) >= RIPPLE
        )


@dataclass(frozen=True)
class NoMemory(Rival):
    slot = "chain"
    needs_states = plainer = True
    words = "no memory"

    def applied(self, model: Variant) -> Variant:
        return model.with_chain(Independent())

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        return [cls()]

    @classmethod
    def objection(cls, candidate: Candidate) -> str | None:
        problem = candidate.problem
        structure = candidate.found.structure
        ours = cls() in candidate.explanation
        users_own = structure.fixed or (not structure.chain.has_memory and not ours)
        moving = structure.process or any(r.target in OF_CHAIN for r in structure.regressions)
        if candidate.order == 1 or users_own or moving:
            return None
        if ours and candidate.order > problem.family.max_components(problem.response):
            return "without memory, these states cannot be told apart"
        shares = candidate.weights.mean(axis=0)
        if any(_lack_memory(candidate, states) for states in _with_one_peak(candidate, shares)):
            return "states that form one peak, and that no memory tells apart, are one"
        return None


@dataclass(frozen=True)
class OnePersistence(Rival):
    """One persistence for all states, in place of a free matrix."""

    slot = "chain"
    plainer = True
    words = "one probability of staying for all states"

    def at(self, order: int) -> Rival | None:
        """With two states it has as many parameters as the Markov chain, and is a part of it."""
        return self if order > 2 else None

    def applied(self, model: Variant) -> Variant:
        return model.with_chain(Sticky())

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        return [cls()] if candidate.order > 2 else []


# Stays that are not geometric, which a plain model mends with a state for each stage.

_DWELL_LEVEL = 0.02


def _look_geometric(candidate: Candidate) -> bool:
    """By the variance of each state's decoded stays, against that of geometric ones."""
    visits = Visits.of(candidate.weights.argmax(axis=1), candidate.problem.data.sequence)
    squares = []
    for stays in map(visits.stays, range(candidate.order)):
        if len(stays) > 3 and (mean := stays.mean()) > 1:
            squares.append(
                np.log((stays.var() + 0.1) / (mean * (mean - 1) + 0.1)) ** 2 * len(stays) / 4
            )
    return not squares or bool(stats.chi2.sf(sum(squares), len(squares)) > _DWELL_LEVEL)


@dataclass(frozen=True)
class Stays(Rival):
    slot = "chain"
    needs_states = costly = True
    words = "stays that are not geometric"

    def applied(self, model: Variant) -> Variant:
        if memory_of(model.family):
            raise InputError("With lags of the deviations, stays are too slow for a search.")
        return model.with_chain(SemiMarkov())

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        return [cls()] if candidate.order > 1 and not _look_geometric(candidate) else ()


# Two states that look alike and differ only in what follows them, which are one state.

# Two states may be one if a step loses less than this in log density by changing between them.
_ALIKE = 0.5


@dataclass(frozen=True)
class SharedEmission(Rival):
    slot = "chain"
    again: tuple[int, ...] = ()

    @property
    def words(self) -> str:
        each = (f"{1 + self.again.count(k)} phases in state {k}" for k in sorted({*self.again}))
        return " and ".join(each)

    def at(self, order: int) -> None:
        """It names states, which another order numbers differently."""

    def applied(self, model: Variant) -> Variant:
        return model.with_chain(Phases(self.again))

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Proposal]:
        """The candidate with one state fewer, in which the most alike two share their emission."""
        if candidate.order < 3:
            return
        losses = np.minimum(candidate.losses, candidate.losses.T)
        into, state = sorted(map(int, np.unravel_index(losses.argmin(), losses.shape)))
        if losses[state, into] > _ALIKE:
            return
        fitted = candidate.estimate
        has_phases = fitted.chain_kind.has_phases
        matrix = fitted.cells.matrices[0] if has_phases else fitted.transition
        states = fitted.chain_kind.state_of(candidate.order)
        states = np.where(states == state, into, states - (states > state))
        firsts = np.unique(states, return_index=True)[1]
        rest = np.setdiff1d(np.arange(len(states)), firsts)
        phases = np.append(firsts, rest[np.argsort(states[rest], kind="stable")])
        rival = cls(tuple(states[phases[len(firsts) :]].tolist()))
        warm_start = candidate.merged(state, into)
        estimate = warm_start.estimate._replace(
            chain={Phases.moves: matrix[phases][:, phases]},
            process=Process(Phases(rival.again), stationary=True),
        )
        kept = carried(candidate.explanation, candidate.order - 1)
        yield Proposal(
            candidate.order - 1, with_rivals(kept, rival), (warm_start._replace(estimate=estimate),)
        )


# Sequences that switch in different ways, which a plain model mends with states for each kind.

_MOST = 4


def _switch_alike(candidate: Candidate) -> bool:
    """By Pearson's test on each sequence's decoded moves."""
    data = candidate.problem.data
    n = candidate.order
    path = candidate.weights.argmax(axis=1)
    cells = ((data.sequence[1:] * n + path[:-1]) * n + path[1:])[data.position[1:] > 0]
    counts = np.bincount(cells, minlength=len(data.lengths) * n * n).reshape(-1, n, n)
    pooled = counts.sum(axis=0) + 1e-9
    expected = counts.sum(axis=2, keepdims=True) * pooled / pooled.sum(axis=1, keepdims=True)
    freedom = np.maximum(counts.any(axis=2).sum(axis=0) - 1, 0) @ ((pooled > 1).sum(axis=1) - 1)
    statistic = ((counts - expected) ** 2 / (expected + 1e-9)).sum()
    return bool(freedom < 1 or stats.chi2.sf(statistic, freedom) > _LEVEL)


@dataclass(frozen=True)
class SequenceClasses(Rival):
    slot = "chain"
    needs_states = True
    n: int = 2

    @property
    def words(self) -> str:
        return f"{self.n} classes of sequences"

    def applied(self, model: Variant) -> Variant:
        return model.with_chain(Classes(self.n))

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        present = candidate.rival(cls.slot)
        n = present.n + 1 if isinstance(present, cls) else 2
        possible = candidate.order > 1 and n <= min(_MOST, len(candidate.problem.data.lengths))
        return [cls(n)] if possible and not _switch_alike(candidate) else ()


# Transitions that follow a cycle, which a plain model mends with states for day and night.


def _power(candidate: Candidate) -> tuple[Array, int]:
    """The periodograms of each move's surprise, added up, and their degrees of freedom."""
    data = candidate.problem.data
    n = candidate.order
    path = candidate.weights.argmax(axis=1)
    steps = np.flatnonzero(data.position > 0)
    size = FINER * int(data.lengths.max())
    power, freedom = np.zeros(size // 2 + 1), 0
    for state in range(n):
        from_state = steps[path[steps - 1] == state]
        for target in np.setdiff1d(path[from_state], state):
            if 5 <= (moved := path[from_state] == target).sum() < len(from_state):
                surprise = np.bincount(data.position[from_state], moved - moved.mean(), size)
                power += 2 * np.abs(fft.rfft(surprise)) ** 2 / (len(from_state) * moved.var())
                freedom += 2
    return within_reach(power), freedom


@dataclass(frozen=True)
class Cycle(Periodic):
    slot = "chain"
    needs_states = True

    @property
    def words(self) -> str:
        return f"a cycle of {self.period:.4g} steps in the transitions"

    def applied(self, model: Variant) -> Variant:
        return model.with_term("transition", self.wave)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        possible = candidate.order > 1 and candidate.found.structure.chain.in_steps
        if possible and not isinstance(candidate.rival(cls.slot), cls):
            power, freedom = _power(candidate)
            longest = int(candidate.problem.data.lengths.max())
            if freedom and stats.chi2.sf(power.max(), freedom) * longest <= _LEVEL:
                yield cls.at_peak(power, longest)
