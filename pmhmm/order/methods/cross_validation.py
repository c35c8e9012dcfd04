"""Cross-validated likelihood (Celeux and Durand 2008): odd-even, Monte Carlo and v-fold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.base_fit import BaseFit, fitted_model
from pmhmm.order.methods.folds import Fold, Scores, built_in_scores
from pmhmm.order.study import (
    DoesNotApply,
    Outcome,
    PyMCStudy,
    RejectedByData,
    Study,
    StudySettings,
    best_by_bic,
    best_order,
    by_order,
)
from pmhmm.parameters.layout import as_rows
from pmhmm.support.display import Block, Result, note_blocks, states_in_words
from pmhmm.support.errors import check_count
from pmhmm.support.types import Orders


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Result):
    """Held-out log-likelihoods, summed over folds and averaged over repeats. Higher is better.

    `table` also has each order's `difference` from the best, and that difference's `se`.
    """

    method: str
    n_states: int
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        return [
            f"{self.method} chooses {states_in_words(self.n_states)}.",
            self.table,
            *note_blocks(self.notes),
        ]


def _scored(study: Study | PyMCStudy, folds: list[Fold]) -> Scores:
    if isinstance(study, Study):
        return built_in_scores(study, folds)
    from pmhmm.order.methods import pymc_folds  # it imports PyMC

    return pymc_folds.scored(study, folds)


def _alternates(study: Study | PyMCStudy, choice: int) -> bool:
    """Whether BIC has more states, whose path nearly has a period of two."""
    fits: Mapping[int, BaseFit] = study.fits
    best = fitted_model(best_by_bic(fits.values()))
    if best.model.n_states <= choice:
        return False
    weights = next(best.model.smoothed(best.values))
    moves = as_rows(weights[:-1].T @ weights[1:] + 1e-12)
    return bool(np.linalg.eigvals(moves).real.min() < -0.8)


def _cross_validate(
    study: Study | PyMCStudy, key: str, unit: str, n_folds: int, repeats: int
) -> Outcome:
    data = study.fits[min(study.fits)].data
    check_count(check_count(repeats, "repeats") * n_folds, "Repeats times folds")
    available = len(data.lengths) if unit == "sequences" else data.n_obs
    if available < n_folds or (unit == "odd-even" and data.lengths.max() < 2):
        raise DoesNotApply(f"the data are too few to split into {n_folds} folds by {unit}.")
    folds = [Fold(unit, n_folds, r, f, study.root) for r in range(repeats) for f in range(n_folds)]
    scores, orders = _scored(study, folds), list(study.fits)
    by_batch = scores.by_batch.sum(axis=0) / repeats
    doubtful = scores.doubtful.any(axis=0)
    totals = by_order(dict(zip(orders, by_batch.sum(axis=1), strict=True)))
    choice = best_order(totals, study.fits)
    if choice is None:
        raise DoesNotApply("no order gives the held-out steps a finite score.")
    if unit == "odd-even" and scores.block == 1 and _alternates(study, choice):
        raise RejectedByData(
            "the states alternate, so the odd steps and the even ones each show only some of them. "
            "Use mchs."
        )
    with np.errstate(invalid="ignore"):
        gaps = by_batch - by_batch[orders.index(choice)]
        count = gaps.shape[1]
        se = np.sqrt(count**2 / max(count - 1, 1) * gaps.var(axis=1))
    table = pd.DataFrame({key: totals, "difference": totals - totals[choice], "se": se})
    close = table.index[(table.index < choice) & (-table["difference"] <= table["se"])]
    notes = [f"{key}: {note}" for note in scores.notes]
    if len(close):
        notes.append(
            f"{key} prefers {states_in_words(choice)}, but {close[0]} is within one standard error."
        )
    if doubtful.any():
        orders = table.index[doubtful].tolist()
        notes.append(
            f"{key}: in some folds, the fits with {states_in_words(*orders)} collapsed or did "
            "not converge."
        )
    result = CrossValidation(key, choice, table, tuple(notes))
    return Outcome(None if study.is_hierarchical else choice, {key: totals}, result, result.notes)


def run_oehs(study: Study | PyMCStudy) -> Outcome:
    return _cross_validate(study, "oehs", "odd-even", 2, 1)


def run_mchs(study: Study | PyMCStudy, repeats: int = 10) -> Outcome:
    return _cross_validate(study, "mchs", "steps", 2, repeats)


def run_vfold(
    study: Study | PyMCStudy, folds: int = 5, repeats: int = 1, hold_out: str = "steps"
) -> Outcome:
    if hold_out not in ("steps", "sequences"):
        raise ValueError(f"hold_out must be 'steps' or 'sequences', not {hold_out!r}.")
    return _cross_validate(study, "vfold", hold_out, check_count(folds, "folds", 2), repeats)


def oehs(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    **settings: Unpack[StudySettings],
) -> CrossValidation:
    """Odd-even half-sampling: fit every second step and score the others, both ways round.

    Here and in the other methods, `settings` are `select_order`'s `formula`, `chain`, `initial`,
    `forbidden`, `fixed`, `prior`, `estimate`, `random_seed` and `n_jobs`.
    """
    return Study(y, states, emission, **settings).alone(run_oehs)


def mchs(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    repeats: int = 10,
    **settings: Unpack[StudySettings],
) -> CrossValidation:
    """Monte Carlo half-sampling: make a random half of the steps gaps, and score it on its own."""
    return Study(y, states, emission, **settings).alone(run_mchs, repeats)


def vfold(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    folds: int = 5,
    repeats: int = 1,
    hold_out: str = "steps",
    **settings: Unpack[StudySettings],
) -> CrossValidation:
    """V-fold cross-validation, holding out random "steps" or whole "sequences"."""
    return Study(y, states, emission, **settings).alone(run_vfold, folds, repeats, hold_out)
