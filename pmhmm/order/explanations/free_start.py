"""Sequences that do not start in their long-run state, which a plain model mends with one more."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from pmhmm.order.explanations.base import Rival, Trial
from pmhmm.order.explanations.model import Model

# With fewer sequences, their first steps cannot pay for the parameters.
_LEAST_SEQUENCES = 4


@dataclass(frozen=True)
class FreeStart(Rival):
    slot = "start"
    needs_states = True
    words = "a free start"

    def applied(self, model: Model) -> Model:
        initial = model.description.initial
        if not (isinstance(initial, str) and initial == "stationary"):
            raise ValueError("The user's own start stays.")
        return model._replace(description=replace(model.description, initial="free"))

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        return [cls()] * (len(trial.problem.data.lengths) >= _LEAST_SEQUENCES)
