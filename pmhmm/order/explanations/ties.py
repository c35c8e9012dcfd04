"""Rivals for tied values."""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from pmhmm.emissions import Autoregressive, Censored, Rounded, WithPointMass
from pmhmm.emissions.family import Family
from pmhmm.emissions.relatives import beneath, is_rounded
from pmhmm.emissions.response import Response
from pmhmm.emissions.rounded import OFF_GRID
from pmhmm.emissions.wrapper import Wrapper
from pmhmm.model.problem import Problem
from pmhmm.order.explanations.base import (
    Candidate,
    OfFamily,
    Proposal,
    Rival,
    Stream,
    streams_of,
    with_rivals,
)
from pmhmm.support.types import Array

# Values on a grid that is coarse beside a state's width.

# With more points than this between the least and the greatest value, a grid is too fine to matter.
_MOST_POINTS = 5000
COARSE = 0.05
# A normal density with this sd, in steps, sums to within 0.002 of 1, wherever its mean lies.
_NARROW = 0.6


class Grid(NamedTuple):
    step: float
    origin: float


def _learn_grid(response: Response) -> Grid | None:
    values = np.unique(response.whole[~np.isnan(response.whole)])
    if not 1 < len(values) < response.seen.sum() / 2:
        return None
    gaps = np.diff(values)
    places = np.append(0, np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).cumsum())
    step, first = np.polyfit(places, values - values[0], 1)
    step = float(f"{step:.9g}")
    origin = round((first + values[0]) / step % 1, 6) % 1 * step
    off = np.abs(((values - origin) / step + 0.5) % 1 - 0.5).max()
    return Grid(step, origin) if off < OFF_GRID and places[-1] < _MOST_POINTS else None


def is_continuous(stream: Stream) -> bool:
    on_a_line = stream.family.domain() in ("real", "positive", "unit", "mixed")
    return on_a_line and not is_rounded(stream.family)


def grid_of(stream: Stream) -> Grid | None:
    """That on which the values lie, if their family takes them as continuous."""
    if "grid" not in stream.response.derived:
        stream.response.derived["grid"] = (
            _learn_grid(stream.response) if is_continuous(stream) else None
        )
    return stream.response.derived["grid"]


def has_common_value(values: Array) -> bool:
    """Whether one of these observed values holds many of the steps."""
    counts = np.unique(values, return_counts=True)[1]
    return int(counts.max(initial=0)) > max(COARSE * len(values), 10)


def is_coarse(stream: Stream) -> bool:
    """Whether a state can be about as narrow as the grid."""
    values = stream.response.values[stream.response.seen]
    values = values[~np.isin(values, stream.family.atoms())]
    return is_continuous(stream) and has_common_value(values)


def _too_narrow(candidate: Candidate, stream: Stream, step: float) -> bool:
    family = stream.family
    response = stream.response
    params = candidate.estimate.params
    if candidate.found.structure.varies and not any(
        location.in_logs for location in family.locations()
    ):
        widths = family.spreads(response, stream.params_of(params)) * response.floor
        return family.domain() != "positive" and bool(np.any(widths < _NARROW * step))
    grid = np.arange(np.nanmin(response.whole), np.nanmax(response.whole) + step / 2, step)
    if atoms := family.atoms():
        grid = grid[np.abs(grid[:, None] - atoms).min(axis=1) > step / 2]
    totals = step * np.exp(stream.densities(grid, params)).sum(axis=0)
    return bool(candidate.weights.sum(axis=0) @ np.log(np.maximum(totals, 1)) > 1)


@dataclass(frozen=True)
class Rounding(OfFamily):
    slot = "rounding"
    step: float = 1.0
    origin: float = 0.0

    @property
    def words(self) -> str:
        return f"rounding to {self.step:.4g}"

    def changed(self, family: Family) -> Family:
        return beneath(family, (Wrapper,), lambda inner: Rounded(inner, self.step, self.origin))

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        for stream in filter(is_coarse, candidate.streams):
            if grid := grid_of(stream):
                yield cls(*grid, stream=stream.name)

    @classmethod
    def objection(cls, candidate: Candidate) -> str | None:
        """A density times the step is a probability only while those sum to 1 over the grid."""
        narrow = any(
            _too_narrow(candidate, stream, grid.step)
            for stream in candidate.streams
            if (grid := grid_of(stream))
        )
        return "a state is narrower than the grid of the values" if narrow else None

    @classmethod
    def cures(cls, candidate: Candidate) -> Iterable[Proposal]:
        if cls.objection(candidate) and (rivals := list(cls.offers(candidate))):
            explanation = with_rivals(candidate.explanation, *rivals)
            yield Proposal(candidate.order, explanation, (candidate.warm_start,))


# A value that recurs exactly, as when a device is off or saturates.
#
# A density and a probability have no common scale, so this is not weighed against its absence:
# where the data show it, every explanation has it.

# A value must be this many times as common as those beside it, with this much certainty.
_EXCESS, _LEVEL, _MOST = 2.0, 1e-4, 2
# With few distinct values, a common one is a narrow state on a coarse grid.
_LEAST_DISTINCT = 20
# Shares of the steps: of a state that is wholly at a limit, and of a neighbour that is common.
_WHOLLY, _CROWDED = 0.98, 0.01


def repeated_values(values: Array) -> dict[float, bool]:
    """Each with whether those beside it are common too, as on a coarse grid."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < _LEAST_DISTINCT:
        return {}
    padded = np.pad(counts, 1)
    beside = np.maximum(padded[:-2], padded[2:])
    chance = stats.binom.sf(counts - 1, counts + beside, _EXCESS / (1 + _EXCESS))
    # Where values hardly ever tie, a few ties are proof enough.
    untied = np.mean(counts > 1) < 0.05
    found = np.flatnonzero(((chance < _LEVEL) | (untied & (counts >= 6))) & (counts > 2 * beside))
    found = np.sort(found[np.argsort(-counts[found])[:_MOST]])
    return {float(distinct[i]): bool(beside[i] > max(_CROWDED * counts.sum(), 5)) for i in found}


def _ends(response: Response) -> tuple[float, float]:
    return float(np.nanmin(response.whole)), float(np.nanmax(response.whole))


@dataclass(frozen=True)
class PointMass(OfFamily):
    slot = "point mass"
    values: tuple[float, ...] = ()
    lower: float | None = None
    upper: float | None = None

    @property
    def words(self) -> str:
        limits = (f"saturation at {v:.10g}" for v in (self.lower, self.upper) if v is not None)
        return " and ".join([*limits, *(f"a point mass at {value:.10g}" for value in self.values)])

    def changed(self, family: Family) -> Family:
        return beneath(family, (Autoregressive,), self._wrapped)

    def _wrapped(self, family: Family) -> Family:
        if (self.lower, self.upper) != (None, None):
            family = Censored(family, self.lower, self.upper)
        return functools.reduce(WithPointMass, self.values, family)

    @classmethod
    def premises(cls, problem: Problem) -> Iterable[Rival]:
        for name, family, response in streams_of(problem):
            if family.domain() in ("real", "positive", "unit"):
                found = repeated_values(response.values[~np.isin(response.values, family.atoms())])
                # Amid a coarse grid, a common value is the peak of a narrow state.
                limits = [end if found.get(end) else None for end in _ends(response)]
                alone = tuple(value for value, crowded in found.items() if not crowded)
                if alone or limits != [None, None]:
                    yield cls(alone, *limits, stream=name)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        """At either end of the values, the mass may be a state's tail, and cost no parameter."""
        for stream in candidate.streams:
            if not (present := candidate.rival(cls.slot, stream.name)):
                continue
            values = sorted({*present.values, present.lower, present.upper} - {None})
            least, most = _ends(stream.response)
            for ends in itertools.product((least, None), (most, None)):
                limits = [end if end in values else None for end in ends]
                others = tuple(value for value in values if value not in limits)
                yield cls(others, *limits, stream=stream.name)

    @classmethod
    def objection(cls, candidate: Candidate) -> str | None:
        for stream in candidate.streams:
            if present := candidate.rival(cls.slot, stream.name):
                there = np.isin(
                    stream.response.values,
                    [v for v in (present.lower, present.upper) if v is not None],
                )
                if np.any(
                    there @ candidate.weights > _WHOLLY * (stream.response.seen @ candidate.weights)
                ):
                    return "a state that is always at the limit is a point mass, and not a tail"
        return None
