"""Penalised quasi-likelihood (Poskitt and Zhang 2003), and Ryden's split likelihood on blocks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.estimation.ladder import Ladder
from pmhmm.estimation.result import Fit
from pmhmm.model.description import Description
from pmhmm.order.study import Outcome, Study, best_order, by_order
from pmhmm.support.display import Block, FrozenDict, Result, note_blocks, states_in_words
from pmhmm.support.limits import MAX_CELLS, check_count

KEYS = ("aic_q", "bic_q", "bic2_q")


@dataclass(frozen=True, eq=False, repr=False)
class QuasiLikelihood(Result):
    """Criteria on the -2 log L scale, from fits that ignore dependence between steps or blocks.

    `choices` holds each criterion's best order, and `first_choices` the first order that the next
    does not improve on.
    """

    table: pd.DataFrame
    choices: Mapping[str, int]
    first_choices: Mapping[str, int]
    fits: Mapping[int, Fit]
    notes: tuple[str, ...]

    def chosen(self, criterion: str, maximum: str = "global") -> int:
        if criterion not in KEYS or maximum not in ("global", "first"):
            raise ValueError(f"Choose a criterion from {KEYS}, and maximum 'global' or 'first'.")
        return (self.choices if maximum == "global" else self.first_choices)[criterion]

    def _blocks(self) -> list[Block]:
        choices = f"Best orders: {self.choices}. First local optima: {self.first_choices}."
        return [choices, self.table, *note_blocks(self.notes)]


def ladder_for(study: Study, block: int) -> Ladder:
    if check_count(block, "block", most=MAX_CELLS) == 1:
        study.require_mixture()
        return study.mixtures
    study.require_no_constraints()
    if block not in study.block_ladders:
        data = study.problem.data
        stationary = Description(study.description.chain)
        blocks = data.take(np.arange(len(data)), np.cumsum(data.position % block == 0))
        study.block_ladders[block] = study.new_ladder(study.problem.on(blocks), stationary)
    return study.block_ladders[block]


def compare(study: Study, ladder: Ladder) -> QuasiLikelihood:
    fits = study.each_order("The quasi-likelihood fit", ladder.fit, study.states)
    loglik = by_order({order: fit.loglik for order, fit in fits.items()})
    size = by_order({order: fit.n_params for order, fit in fits.items()})
    log_n = np.log(study.problem.data.n_obs)
    table = pd.DataFrame({"quasi_loglik": loglik, "n_params": size})
    choices, first = {}, {}
    for key, cost in zip(KEYS, (2, log_n, 2 * log_n), strict=True):
        table[key] = scores = -2 * loglik + cost * size
        choices[key] = best_order(scores, fits, lowest=True)
        rises = np.flatnonzero(np.diff(scores) >= 0)
        first[key] = best_order(
            scores.iloc[: rises[0] + 1 if rises.size else None], fits, lowest=True
        )
    notes: tuple[str, ...] = ()
    if doubtful := [order for order, fit in fits.items() if not fit.converged]:
        states = states_in_words(*doubtful)
        notes = (f"The quasi-likelihood fits with {states} collapsed or did not converge.",)
    return QuasiLikelihood(table, FrozenDict(choices), FrozenDict(first), FrozenDict(fits), notes)


def run(study: Study, key: str, maximum: str = "global", block: int = 1) -> Outcome:
    result = compare(study, ladder_for(study, block))
    columns = {name: result.table[name] for name in ("quasi_loglik", key)}
    return Outcome(result.chosen(key, maximum), columns, result, result.notes)


def quasi_likelihood(
    y: Any, states: Any = None, emission: Any = "normal", block: int = 1, **settings: Any
) -> QuasiLikelihood:
    """Compare independent mixtures by `aic_q`, `bic_q` and `bic2_q` (twice BIC's penalty).

    With `block` above 1, runs of that many steps count as independent stationary sequences, and
    all transition parameters are counted. Ryden advises blocks longer than twice the order.
    """
    return Study(y, states, emission, **settings).alone(run, "bic_q", "global", block)
