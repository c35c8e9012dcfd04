"""Transitions that follow a cycle, which a plain model mends with states for day and night."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft, stats

from pmhmm.data.covariates import STEP_NUMBER
from pmhmm.order.explanations.base import Rival, Trial
from pmhmm.order.explanations.model import Model
from pmhmm.support.types import Array

_LEVEL, _LEAST_TURNS = 0.01, 3
# A periodogram has this many frequencies for each that the length of a sequence can tell apart.
FINER = 8


def within_reach(power: Array) -> Array:
    """Without the periods that hardly repeat, and that of two steps, which has no phase."""
    return np.pad(power[_LEAST_TURNS * FINER : -FINER], (_LEAST_TURNS * FINER, FINER))[: len(power)]


def period_at(power: Array, longest: int) -> float:
    """At the peak. A whole number, if that is out by less than a tenth of a turn at the end."""
    period = float(FINER * longest / power.argmax())
    whole = abs(1 / round(period) - 1 / period) * longest < 0.1
    return round(period) if whole else float(f"{period:.6g}")


def _period(trial: Trial) -> float | None:
    """From the periodograms of each move's surprise, added up, if their peak is beyond chance."""
    data, n, path = trial.problem.data, trial.order, trial.weights.argmax(axis=1)
    steps, longest = np.flatnonzero(data.position > 0), int(data.lengths.max())
    size = FINER * longest
    power, freedom = np.zeros(size // 2 + 1), 0
    for state in range(n):
        own = steps[path[steps - 1] == state]
        for target in np.setdiff1d(path[own], state):
            if 5 <= (moved := path[own] == target).sum() < len(own):
                surprise = np.bincount(data.position[own], moved - moved.mean(), size)
                power += 2 * np.abs(fft.rfft(surprise)) ** 2 / (len(own) * moved.var())
                freedom += 2
    power = within_reach(power)
    if not freedom or stats.chi2.sf(power.max(), freedom) * longest > _LEVEL:
        return None
    return period_at(power, longest)


@dataclass(frozen=True)
class Cycle(Rival):
    slot = "chain"
    needs_states = True
    period: float = 24
    n_steps: int = 1

    @property
    def words(self) -> str:
        return f"a cycle of {self.period:.4g} steps in the transitions"

    @property
    def charge(self) -> float:
        """The period is one of about as many as a sequence has steps."""
        return 2 * float(np.log(self.n_steps))

    def applied(self, model: Model) -> Model:
        return model.with_term("transition", f"cosinor({STEP_NUMBER}, {self.period})")

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        possible = trial.order > 1 and trial.found.structure.chain.in_steps
        if possible and not isinstance(trial.rival(cls.slot), cls) and (period := _period(trial)):
            yield cls(period, int(trial.problem.data.lengths.max()))
