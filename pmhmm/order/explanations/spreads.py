"""Sequences that are noisier than others, which a plain model mends with wide and narrow states."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pmhmm.order.explanations.base import Rival, Trial
from pmhmm.order.explanations.model import Model, full_name
from pmhmm.order.explanations.offsets import LOG_LEVEL, log_p_alike


@dataclass(frozen=True)
class Spreads(Rival):
    slot = "spreads"
    words = "a spread for each sequence"

    def applied(self, model: Model) -> Model:
        name = "cv" if "cv" in model.family_of(self.stream).layout() else "sigma"
        return model.with_intercept(full_name(self.stream, name), shared=True)

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        firsts = trial.problem.data.firsts
        for stream in trial.streams:
            if len(firsts) > 1 and {"sigma", "cv"} & set(stream.family.layout()):
                seen = stream.sample.seen + 1e-12
                sizes = np.abs(trial.noise(stream)[0])
                sizes -= np.average(sizes, weights=seen)
                sizes /= np.sqrt(np.average(sizes**2, weights=seen)) + 1e-12
                if log_p_alike(seen, sizes, firsts) < LOG_LEVEL:
                    yield cls(stream=stream.name)
