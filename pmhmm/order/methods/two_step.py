"""The two-step estimator of Poskitt and Zhang (2003, section 5)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.order.methods import quasi
from pmhmm.order.study import Outcome, Study, by_order
from pmhmm.support.display import Block, Result, note_blocks, states_in_words


@dataclass(frozen=True, eq=False, repr=False)
class TwoStep(Result):
    """`n_states` is the largest order up to `first_step` whose `ratio` exceeds `threshold`.

    The ratio is the gain in quasi-log-likelihood for each step, from one state fewer to one more.
    """

    n_states: int
    first_step: int
    threshold: float
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        title = (
            f"The two-step estimator chooses {states_in_words(self.n_states)} (first step "
            f"{self.first_step}, threshold {self.threshold:.3g})."
        )
        return [title, self.table, *note_blocks(self.notes)]


def run(study: Study, criterion: str = "aic_q", maximum: str = "global", block: int = 1) -> Outcome:
    ladder = quasi.ladder_for(study, block)
    first = quasi.compare(study, ladder)
    upper, n = first.chosen(criterion, maximum), study.problem.data.n_obs

    def loglik(order: int) -> float:
        fit = ladder.fit(max(order, 1))
        return loglik(order - 1) if fit.degenerate and order > 1 else fit.loglik

    ratios = by_order({k: (loglik(k + 1) - loglik(k - 1)) / n for k in study.states if k <= upper})
    threshold = float(0.5 * np.log(n) ** 1.25 / n)
    choice = int(max(ratios.index[ratios > threshold], default=study.states[0]))
    result = TwoStep(choice, upper, threshold, ratios.to_frame("ratio"), first.notes)
    return Outcome(choice, detail=result, notes=result.notes)


def two_step(
    y: Any,
    states: Any = None,
    emission: Any = "normal",
    criterion: str = "aic_q",
    maximum: str = "global",
    block: int = 1,
    **settings: Any,
) -> TwoStep:
    """Lower a quasi-likelihood criterion's "global" or "first" choice to where gains are real."""
    return Study(y, states, emission, **settings).alone(run, criterion, maximum, block)
