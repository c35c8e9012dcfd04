"""One persistence for all states, in place of a free matrix."""

from collections.abc import Iterable
from dataclasses import dataclass

from pmhmm.chains import Sticky
from pmhmm.order.explanations.base import Rival, Trial
from pmhmm.order.explanations.model import Model


@dataclass(frozen=True)
class OnePersistence(Rival):
    slot = "chain"
    plainer = True
    words = "one persistence"

    def at(self, order: int) -> Rival | None:
        """With two states it has as many parameters as the Markov chain, and is a part of it."""
        return self if order > 2 else None

    def applied(self, model: Model) -> Model:
        return model.with_chain(Sticky())

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        return [cls()] * (trial.order > 2)
