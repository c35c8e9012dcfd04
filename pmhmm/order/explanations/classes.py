"""Sequences that switch in different ways, which a plain model mends with states for each kind."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from pmhmm.chains import Classes
from pmhmm.order.explanations.base import Rival, Trial
from pmhmm.order.explanations.model import Model

_LEVEL, _MOST = 0.01, 4


def _switch_alike(trial: Trial) -> bool:
    """By Pearson's test on each sequence's decoded moves."""
    data, n, path = trial.problem.data, trial.order, trial.weights.argmax(axis=1)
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

    def applied(self, model: Model) -> Model:
        return model.with_chain(Classes(self.n))

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        own = trial.rival(cls.slot)
        n = own.n + 1 if isinstance(own, cls) else 2
        possible = trial.order > 1 and n <= min(_MOST, len(trial.problem.data.lengths))
        return [cls(n)] if possible and not _switch_alike(trial) else ()
