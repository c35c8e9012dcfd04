"""A value that recurs exactly, as when a device is off or saturates.

A density and a probability have no common scale, so this is not weighed against its absence:
where the data show it, every explanation has it.
"""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from pmhmm.emissions import Autoregressive, Censored, WithPointMass
from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.sample import Sample
from pmhmm.model.problem import Problem
from pmhmm.order.explanations.base import OfFamily, Rival, Trial
from pmhmm.order.explanations.model import atoms_of, beneath
from pmhmm.order.explanations.view import streams_of
from pmhmm.support.types import Array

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


def _ends(sample: Sample) -> tuple[float, float]:
    return float(np.nanmin(sample.whole)), float(np.nanmax(sample.whole))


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
        for name, family, sample in streams_of(problem):
            if family.domain() in ("real", "positive", "unit"):
                found = repeated_values(sample.values[~np.isin(sample.values, atoms_of(family))])
                # Amid a coarse grid, a common value is the peak of a narrow state.
                limits = [end if found.get(end) else None for end in _ends(sample)]
                alone = tuple(value for value, crowded in found.items() if not crowded)
                if alone or limits != [None, None]:
                    yield cls(alone, *limits, stream=name)

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        """At either end of the values, the mass may be a state's tail, and cost no parameter."""
        for stream in trial.streams:
            if not (own := trial.rival(cls.slot, stream.name)):
                continue
            values = sorted({*own.values, own.lower, own.upper} - {None})
            least, most = _ends(stream.sample)
            for ends in itertools.product((least, None), (most, None)):
                limits = [end if end in values else None for end in ends]
                others = tuple(value for value in values if value not in limits)
                yield cls(others, *limits, stream=stream.name)

    @classmethod
    def objection(cls, trial: Trial) -> str | None:
        for stream in trial.streams:
            if own := trial.rival(cls.slot, stream.name):
                there = np.isin(
                    stream.sample.values, [v for v in (own.lower, own.upper) if v is not None]
                )
                if np.any(there @ trial.weights > _WHOLLY * (stream.sample.seen @ trial.weights)):
                    return "a state that is always at the limit is a point mass, and not a tail"
        return None
