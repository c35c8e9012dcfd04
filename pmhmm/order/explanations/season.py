"""A wave in the level of all states, which a plain model mends with states for high and low."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from pmhmm.order.explanations.base import Rival, Trial
from pmhmm.order.explanations.model import Model, level_of
from pmhmm.order.explanations.periodic import FINER, Periodic, within_reach

# A peak is judged against the median of this many frequencies around it, for memory raises many.
_NEIGHBOURS, _LEVEL = 31, 1e-4


@dataclass(frozen=True)
class Season(Periodic):
    slot = "season"

    @property
    def words(self) -> str:
        return f"a season of {self.period:.4g} steps"

    def applied(self, model: Model) -> Model:
        model, level = model.movable(self.stream)
        return model.with_term(level, f"shared({self.wave})")

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        data = trial.problem.data
        longest = int(data.lengths.max())
        for stream in trial.streams if longest > 2 * _NEIGHBOURS else ():
            if not level_of(stream.family) or trial.rival(cls.slot, stream.name):
                continue
            sums = [np.bincount(data.position, own, FINER * longest) for own in trial.noise(stream)]
            power = (np.abs(fft.rfft(sums)) ** 2).sum(axis=0)
            median = median_filter(power[::FINER], _NEIGHBOURS).repeat(FINER)[: len(power)]
            usual = median / np.log(2)  # the mean of an exponential law
            clear = within_reach(power * (power > usual * np.log(longest / _LEVEL)))
            if clear.any():
                yield cls.at_peak(clear, longest, stream.name)
