"""Information criteria, on the likelihood and on the quasi-likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.result import Fit, NestedFits
from pmhmm.model.description import Description
from pmhmm.order.study import BaseStudy, Outcome, Study, StudySettings, best_order, by_order
from pmhmm.support.display import Block, FrozenDict, Result, note_blocks, states_in_words
from pmhmm.support.errors import MAX_CELLS, check_count
from pmhmm.support.types import Orders

QUASI_KEYS = ("aic_q", "bic_q", "bic2_q")


def run(study: BaseStudy[Any], key: str) -> Outcome:
    """AIC, BIC, ICL or PML, which each fit computes for itself."""
    if key == "pml":
        study.require_single_steps()
    scores = by_order({order: getattr(fit, key) for order, fit in study.fits.items()})
    choice = None if study.is_hierarchical else best_order(scores, study.fits, lowest=True)
    return Outcome(choice, {key: scores})


# Penalised quasi-likelihood (Poskitt and Zhang 2003), and Rydén's split likelihood on blocks.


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
        if criterion not in QUASI_KEYS or maximum not in ("global", "first"):
            raise ValueError(
                f"Choose a criterion from {QUASI_KEYS}, and maximum 'global' or 'first'."
            )
        return (self.choices if maximum == "global" else self.first_choices)[criterion]

    def _blocks(self) -> list[Block]:
        choices = f"Best orders: {self.choices}. First local optima: {self.first_choices}."
        return [choices, self.table, *note_blocks(self.notes)]


def mixture_fits(study: Study, block: int) -> NestedFits:
    if check_count(block, "block", most=MAX_CELLS) == 1:
        study.require_mixture()
        return study.mixtures
    study.require_no_constraints()
    if block not in study.block_fits:
        data = study.problem.data
        stationary = Description(study.description.chain)
        blocks = data.take(np.arange(len(data)), np.cumsum(data.position % block == 0))
        study.block_fits[block] = study.new_nested_fits(study.problem.on(blocks), stationary)
    return study.block_fits[block]


def compare(study: Study, nested_fits: NestedFits) -> QuasiLikelihood:
    fits = study.each_order("The quasi-likelihood fit", nested_fits.fit, study.states)
    loglik = by_order({order: fit.loglik for order, fit in fits.items()})
    size = by_order({order: fit.n_params for order, fit in fits.items()})
    log_n = np.log(study.problem.data.n_obs)
    table = pd.DataFrame({"quasi_loglik": loglik, "n_params": size})
    choices, first = {}, {}
    for key, cost in zip(QUASI_KEYS, (2, log_n, 2 * log_n), strict=True):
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


def run_quasi(study: Study, key: str, maximum: str = "global", block: int = 1) -> Outcome:
    result = compare(study, mixture_fits(study, block))
    columns = {name: result.table[name] for name in ("quasi_loglik", key)}
    return Outcome(result.chosen(key, maximum), columns, result, result.notes)


def quasi_likelihood(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    block: int = 1,
    **settings: Unpack[StudySettings],
) -> QuasiLikelihood:
    """Compare independent mixtures by `aic_q`, `bic_q` and `bic2_q` (twice BIC's penalty).

    With `block` above 1, runs of that many steps count as independent stationary sequences, and
    all transition parameters are counted. Rydén advises blocks longer than twice the order.
    """
    return Study(y, states, emission, **settings).alone(run_quasi, "bic_q", "global", block)


# The two-step estimator of Poskitt and Zhang (2003, section 5).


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


def run_two_step(
    study: Study, criterion: str = "aic_q", maximum: str = "global", block: int = 1
) -> Outcome:
    nested_fits = mixture_fits(study, block)
    first = compare(study, nested_fits)
    upper = first.chosen(criterion, maximum)
    n = study.problem.data.n_obs

    def loglik(order: int) -> float:
        fit = nested_fits.fit(max(order, 1))
        return loglik(order - 1) if fit.degenerate and order > 1 else fit.loglik

    ratios = by_order({k: (loglik(k + 1) - loglik(k - 1)) / n for k in study.states if k <= upper})
    threshold = float(0.5 * np.log(n) ** 1.25 / n)
    choice = int(max(ratios.index[ratios > threshold], default=study.states[0]))
    result = TwoStep(choice, upper, threshold, ratios.to_frame("ratio"), first.notes)
    return Outcome(choice, detail=result, notes=result.notes)


def two_step(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    criterion: str = "aic_q",
    maximum: str = "global",
    block: int = 1,
    **settings: Unpack[StudySettings],
) -> TwoStep:
    """Lower a quasi-likelihood criterion's "global" or "first" choice to where gains are real."""
    return Study(y, states, emission, **settings).alone(run_two_step, criterion, maximum, block)
