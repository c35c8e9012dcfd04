"""A drift of all states, which a plain model mends with states that it never returns to."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from pmhmm.data.covariates import STEP_NUMBER
from pmhmm.order.explanations.base import Rival, Trial
from pmhmm.order.explanations.model import Model, level_of

_BLOCKS, _LEVEL = 12, 0.005


@dataclass(frozen=True)
class Trend(Rival):
    slot = "trend"
    words = "a trend"

    def applied(self, model: Model) -> Model:
        model, level = model.movable(self.stream)
        return model.with_term(level, f"shared({STEP_NUMBER})")

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        position = trial.problem.data.position
        block = position * _BLOCKS // (position.max() + 1)
        for stream in (
            own for own in trial.streams if level_of(own.family) and position.max() >= _BLOCKS
        ):
            each = trial.noise(stream)
            # The means of long blocks are nearly independent, whatever memory is left.
            means = [np.bincount(block, column) / np.bincount(block) for column in each]
            if any(
                np.ptp(m) and stats.linregress(range(_BLOCKS), m).pvalue < _LEVEL for m in means
            ):
                yield cls(stream=stream.name)
