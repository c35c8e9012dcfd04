"""Two states that look alike and differ only in what follows them, which are one state."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pmhmm.chains import Phases
from pmhmm.chains.base import Process
from pmhmm.order.explanations.base import Move, Rival, Trial, carried, with_rivals
from pmhmm.order.explanations.model import Model

# Two states may be one if a step loses less than this in log density by changing between them.
_ALIKE = 0.5


@dataclass(frozen=True)
class SharedEmission(Rival):
    slot = "chain"
    again: tuple[int, ...] = ()

    @property
    def words(self) -> str:
        each = (f"{1 + self.again.count(k)} phases in state {k}" for k in sorted({*self.again}))
        return " and ".join(each)

    def at(self, order: int) -> None:
        """It names states, which another order numbers differently."""

    def applied(self, model: Model) -> Model:
        return model.with_chain(Phases(self.again))

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Move]:
        """The trial with one state fewer, in which the most alike two share their emission."""
        if trial.order < 3:
            return
        losses = np.minimum(trial.losses, trial.losses.T)
        into, state = sorted(map(int, np.unravel_index(losses.argmin(), losses.shape)))
        if losses[state, into] > _ALIKE:
            return
        own = trial.estimate
        has_phases = isinstance(own.law, Phases)
        matrix = own.cells.matrices[0] if has_phases else own.transition
        states = own.law.state_of(trial.order)
        states = np.where(states == state, into, states - (states > state))
        firsts = np.unique(states, return_index=True)[1]
        rest = np.setdiff1d(np.arange(len(states)), firsts)
        phases = np.append(firsts, rest[np.argsort(states[rest], kind="stable")])
        rival = cls(tuple(states[phases[len(firsts) :]].tolist()))
        seed = trial.merged(state, into)
        estimate = seed.estimate._replace(
            chain={Phases.moves: matrix[phases][:, phases]},
            process=Process(Phases(rival.again), stationary=True),
        )
        kept = carried(trial.explanation, trial.order - 1)
        yield Move(trial.order - 1, with_rivals(kept, rival), (seed._replace(estimate=estimate),))
