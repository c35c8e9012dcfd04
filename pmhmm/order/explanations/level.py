"""Rivals that move the level of the states."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from pmhmm.data.inputs import STEP_NUMBER
from pmhmm.emissions import Autoregressive
from pmhmm.emissions.family import Family
from pmhmm.emissions.relatives import core, level_of, values_off_the_level
from pmhmm.estimation.checks import autocorrelation
from pmhmm.order.descriptive import FINER, clear_power
from pmhmm.order.explanations.base import (
    Candidate,
    OfFamily,
    Proposal,
    Rival,
    Stream,
    Variant,
    carried,
    with_rivals,
)
from pmhmm.order.explanations.shape import MOST_OUTLIERS, Outliers, outlier_chances
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

# Values that follow the last ones, which a plain model mends with a staircase of states.

# A lag of the deviations needs a hidden state for each pair of states.
# A missing lag of another column is not predicted, so this share of the steps must have theirs.
_LEAST_WITH_LAGS = 0.95
_MOST_CROSSED = 6  # columns, whose lags of one another cost their square in parameters
MOST_LAGGED_STATES = 5


def _shows(candidate: Candidate, stream: Stream) -> bool:
    """Whether the deviations from the states' means follow one another."""
    for column in candidate.noise(stream):
        if column.any():
            gapped = np.where(column == 0, np.nan, column)
            (found,), (pairs,) = autocorrelation(gapped, candidate.problem.data.sequence, 1)
            if found**2 * pairs > 4:
                return True
    return False


def _follows_others(candidate: Candidate, stream: Stream) -> bool:
    """Whether some column of a vector follows the last values of another, beyond its own."""
    size = stream.response.cells.shape[1]
    if stream.family.domain() != "vector" or not 1 < size <= _MOST_CROSSED:
        return False
    noise = candidate.noise(stream).T
    follows = candidate.problem.data.position[1:] > 0
    if (follows & stream.response.cells[:-1].all(axis=1)).mean() < _LEAST_WITH_LAGS:
        return False
    now, last = noise[1:][follows], noise[:-1][follows]
    errors = ((now - last @ np.linalg.lstsq(last, now)[0]) ** 2).sum(axis=0)
    own = (now**2).sum(axis=0) - (now * last).sum(axis=0) ** 2 / ((last**2).sum(axis=0) + 1e-300)
    gain = len(now) * np.log((own + 1e-300) / (errors + 1e-300)).sum()
    return bool(gain > size * (size - 1) * np.log(len(now) + 1))


def _can_tell(stream: Stream) -> bool:
    """Single trials show their states by memory alone, so lags would explain any away."""
    return core(stream.family).max_components(stream.response) > 1


def _strays(stream: Stream, chances: Array) -> set[float]:
    """The outliers' values. As lags, each would make the next step look like one too."""
    if stream.response.values.ndim > 1:
        return set()
    flagged = chances > 0.5
    if stream.family.lagged():
        flagged[1:] &= ~flagged[:-1]
    response = stream.response
    mostly = response.pool(1.0 * flagged) > response.pool(1.0 * response.seen) / 2
    return set(response.levels.y[mostly].tolist())


@dataclass(frozen=True)
class Lags(OfFamily):
    """The rivals try one. More are the command's `--lags`."""

    slot = "lags"
    lags: int = 1
    deviations: bool = True
    shared: bool = True
    ignore: tuple[float, ...] = ()
    full: bool = False

    @property
    def words(self) -> str:
        lag = "one lag" if self.deviations else "one lag of the values"
        lag = "one lag of all columns" if self.full else lag
        return lag if self.shared else f"{lag} (a coefficient for each state)"

    def at(self, order: int) -> Rival:
        if order == 1:
            return replace(self, deviations=not self.full, shared=True)
        return self if order <= MOST_LAGGED_STATES else replace(self, deviations=False)

    def changed(self, family: Family) -> Family:
        ignore = (*self.ignore, *values_off_the_level(family))
        given = 0 if self.full else None  # every rival must score the same values
        return Autoregressive(
            family,
            self.lags,
            self.shared,
            self.deviations,
            given=given,
            ignore=ignore,
            full=self.full,
        )

    def applied(self, model: Variant) -> Variant:
        if model.description.fixed and not self.deviations:
            raise InputError("Lags of the values would make an intercept of a fixed mean.")
        if not model.family_of(self.stream).locations():
            model = model.in_logs(self.stream)
        return super().applied(model)

    def _ignoring(self, stream: Stream, chances: Array) -> Self:
        return replace(self, ignore=tuple(sorted(_strays(stream, chances) | {*self.ignore})))

    def _without_rare_state(self, candidate: Candidate, stream: Stream) -> Iterator[Proposal]:
        """An outlier and the step that follows it look like a visit to a state."""
        shares = candidate.weights.mean(axis=0)
        if shares[rare := int(shares.argmin())] < MOST_OUTLIERS:
            lags = replace(self, deviations=True, shared=True, full=False)
            lags = lags._ignoring(stream, candidate.weights[:, rare])
            explanation = with_rivals(candidate.explanation, Outliers(stream=stream.name), lags)
            warm_start = candidate.without(rare)
            yield Proposal(
                candidate.order - 1, carried(explanation, candidate.order - 1), (warm_start,)
            )

    def _variants(self, candidate: Candidate, stream: Stream) -> Iterator[Self]:
        """Of the lags that the candidate has."""
        wary = self._ignoring(stream, outlier_chances(candidate, stream))
        if len(wary.ignore) > 1.2 * len(self.ignore):
            yield wary
        yield replace(self, shared=not self.shared)
        yield replace(self, deviations=not self.deviations, full=False)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival | Proposal]:
        in_steps = candidate.found.structure.chain.in_steps
        for stream in candidate.streams:
            if not (level_of(stream.family) and in_steps):
                continue
            wanted: Iterable[Lags] = ()
            if present := candidate.rival(cls.slot, stream.name):
                wanted = present._variants(candidate, stream)
                yield from present._without_rare_state(candidate, stream)
            elif _can_tell(stream) and _shows(candidate, stream):
                first = cls(stream=stream.name)._ignoring(
                    stream, outlier_chances(candidate, stream)
                )
                wanted = first, replace(first, deviations=False)
            if not (present and present.full) and _follows_others(candidate, stream):
                wanted = [*wanted, cls(stream=stream.name, deviations=False, full=True)]
            yield from (rival.at(candidate.order) for rival in wanted)


# A drift of all states, which a plain model mends with states that it never returns to.

_BLOCKS, _LEVEL = 12, 0.005


@dataclass(frozen=True)
class Trend(Rival):
    slot = "trend"
    words = "a trend"

    def applied(self, model: Variant) -> Variant:
        model, level = model.movable(self.stream)
        return model.with_term(level, f"shared({STEP_NUMBER})")

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        position = candidate.problem.data.position
        block = position * _BLOCKS // (position.max() + 1)
        for stream in candidate.streams:
            if not (level_of(stream.family) and position.max() >= _BLOCKS):
                continue
            each = candidate.noise(stream)
            # The means of long blocks are nearly independent, whatever memory is left.
            means = [np.bincount(block, column) / np.bincount(block) for column in each]
            if any(
                np.ptp(m) and stats.linregress(range(_BLOCKS), m).pvalue < _LEVEL for m in means
            ):
                yield cls(stream=stream.name)


# What the rivals with a wave have in common: a period that is read from a periodogram.


@dataclass(frozen=True)
class Periodic(Rival):
    """Its `period` was found in sequences of up to `n_steps`."""

    period: float
    n_steps: int

    @classmethod
    def at_peak(cls, power: Array, n_steps: int, stream: object = None) -> Self:
        """With a whole period, if that is out by less than a tenth of a turn at the end."""
        period = float(FINER * n_steps / power.argmax())
        whole = abs(1 / round(period) - 1 / period) * n_steps < 0.1
        return cls(round(period) if whole else float(f"{period:.6g}"), n_steps, stream=stream)

    @property
    def charge(self) -> float:
        """The period is one of about as many as a sequence has steps."""
        return 2 * float(np.log(self.n_steps))

    @property
    def wave(self) -> str:
        return f"cosinor({STEP_NUMBER}, {self.period})"


# A wave in the level of all states, which a plain model mends with states for high and low.


@dataclass(frozen=True)
class Season(Periodic):
    slot = "season"

    @property
    def words(self) -> str:
        return f"a season of {self.period:.4g} steps"

    def applied(self, model: Variant) -> Variant:
        model, level = model.movable(self.stream)
        return model.with_term(level, f"shared({self.wave})")

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        data = candidate.problem.data
        for stream in candidate.streams:
            if not level_of(stream.family) or candidate.rival(cls.slot, stream.name):
                continue
            if (clear := clear_power(candidate.noise(stream), data.position)).any():
                yield cls.at_peak(clear, int(data.lengths.max()), stream.name)


# Sequences with levels of their own, which a plain model mends with states for each.

_LOG_LEVEL = np.log(0.005)
# The integral has a dimension for each state whose level differs on its own.
_MOST_DIMENSIONS = 4


def _log_p_alike(weights: Array, deviations: Array, firsts: Array) -> Array:
    """For each column: the log p-value of an analysis of variance among the sequences."""
    sums, sizes = (np.add.reduceat(terms, firsts) for terms in (weights * deviations, weights))
    visited = sizes > 0.5
    lengths = np.diff(firsts, append=len(weights))
    within = weights * (deviations - np.repeat(sums / sizes, lengths, axis=0))
    # Values that follow one another say less about their mean.
    memory = np.clip(
        (within[1:] * within[:-1]).sum(axis=0) / ((within**2).sum(axis=0) + 1e-9), 0, 0.9
    )
    statistic = (visited * sums**2 / sizes).sum(axis=0) * (1 - memory) / (1 + memory)
    return np.nan_to_num(stats.chi2.logsf(statistic, visited.sum(axis=0) - 1))


def only_in(
    state: int, sd: str, fixed: Callable[[int], Mapping[str, ArrayLike]], n_states: int
) -> Mapping[str, ArrayLike]:
    """The `fixed` values, with the sd at 0 in all other states. A smaller order frees its last."""
    free = np.arange(n_states) == min(state, n_states - 1)
    return {**fixed(n_states), sd: np.where(free, np.nan, 0.0)}


@dataclass(frozen=True)
class RandomIntercepts(Rival):
    """One offset moves all states if it is `shared`. Otherwise each has its own, or one `state`."""

    slot = "offsets"
    shared: bool = True
    state: int | None = None

    @property
    def words(self) -> str:
        where = "each state" if self.state is None else f"state {self.state}"
        words = "a random intercept for each sequence"
        return words if self.shared else f"{words} in {where}"

    def at(self, order: int) -> Rival | None:
        if self.state is not None:
            return None
        return self if 1 < order <= _MOST_DIMENSIONS else replace(self, shared=True)

    def applied(self, model: Variant) -> Variant:
        model, level = model.movable(self.stream)
        family, description = model.with_intercept(level, self.shared)
        if self.state is not None:
            sds = partial(only_in, self.state, f"{level}_sd", model.description.fixed_at)
            description = replace(description, fixed=sds)
        return Variant(family, description)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        firsts, weights = candidate.problem.data.firsts, candidate.weights
        for stream in candidate.streams:
            if not (level_of(stream.family) and len(firsts) > 1):
                continue
            seen = weights * stream.response.seen[:, None] + 1e-12
            z = candidate.deviations(stream)[..., 0]
            first = cls(stream=stream.name)
            present = candidate.rival(cls.slot, stream.name)
            each = _log_p_alike(seen, z, firsts)
            pooled = _log_p_alike(seen.sum(axis=1), (weights * z).sum(axis=1), firsts)
            if min(pooled, each.min() + np.log(candidate.order)) > _LOG_LEVEL:
                continue
            yield first
            if candidate.order > 1 and stream.family.domain() != "vector":
                yield replace(first, shared=False, state=int(each.argmin()))
                if (
                    present
                    and np.sum(each < _LOG_LEVEL) > 1
                    and candidate.order <= _MOST_DIMENSIONS
                ):
                    yield replace(first, shared=False)
