"""Sequences that do not start in their long-run state, which a plain model mends with one more."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from pmhmm.order.explanations.base import Rival, Trial
from pmhmm.order.explanations.model import Model
from pmhmm.support.errors import InputError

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
            raise InputError("The user's own start stays.")
        return model._replace(description=replace(model.description, initial="free"))

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        """Where Pearson's statistic for the first steps' states is twice its expected value."""
        firsts = trial.weights[trial.problem.data.firsts]
        if trial.order == 1 or len(firsts) < _LEAST_SEQUENCES:
            return ()
        expected = len(firsts) * trial.estimate.initial + 1e-9
        statistic = ((firsts.sum(axis=0) - expected) ** 2 / expected).sum()
        return [cls()] * bool(statistic > 2 * (trial.order - 1))
