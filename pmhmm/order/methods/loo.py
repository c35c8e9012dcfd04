"""Order by leave-one-out prediction."""

import warnings
from dataclasses import dataclass
from typing import Unpack

import pandas as pd

from pmhmm.bayes.predictive import compute_log_likelihood
from pmhmm.bayes.sampling import NutsOptions, check_room
from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.order.study import DoesNotApply, Outcome, PyMCStudy, Study, StudySettings, best_order
from pmhmm.support import compat
from pmhmm.support.display import Block, Result, note_blocks, states_in_words
from pmhmm.support.types import InferenceData, Orders


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut(Result):
    """Each order's expected log density of a step given all others, by Pareto smoothing."""

    n_states: int | None
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        chosen = states_in_words(self.n_states) if self.n_states else "no order"
        return [
            f"Leave-one-out chooses {chosen}.",
            self.table,
            *note_blocks(self.notes),
        ]


def run(
    study: Study | PyMCStudy,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.85,
) -> Outcome:
    if study.has_lags:
        raise DoesNotApply("with lags, later steps depend on the one that is left out.")
    study.require_one_variable()
    nuts = NutsOptions(draws, tune, chains, target_accept)
    targets = study.targets()
    check_room(nuts, sum(target.n_params for target in targets.values()))

    def sample(order: int) -> InferenceData:
        return targets[order].sampled(nuts, study.root, study.workers)

    study.posteriors = posteriors = study.each_order("Sampling", sample, study.fits)

    def score(order: int) -> tuple[float, float, int]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the same finding becomes a note
            elpd, se, shapes = compat.loo(
                compute_log_likelihood(posteriors[order], study.pymc_model(order))
            )
        return elpd, se, int((shapes > 0.7).sum())

    scores = study.each_order("Leave-one-out", score, posteriors)
    table = pd.DataFrame.from_dict(scores, orient="index", columns=["elpd_loo", "se", "n_high_k"])
    doubtful = table.index[table["n_high_k"] > 0].tolist()
    states = states_in_words(*doubtful) if doubtful else ""
    note = f"loo: with {states}, some steps have a Pareto k above 0.7, so the score is unreliable."
    # Such a score is too high, so it can still lose, but cannot win.
    if (choice := best_order(table["elpd_loo"], {})) in doubtful:
        choice = None
        note = f"{note} It makes no choice. Use mchs or vfold, which fit each fold."
    result = LeaveOneOut(choice, table.rename_axis("n_states"), (note,) if doubtful else ())
    return Outcome(result.n_states, {"elpd_loo": table["elpd_loo"]}, result, result.notes)


def loo(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.85,
    **settings: Unpack[StudySettings],
) -> LeaveOneOut:
    """Compare orders by how well their posteriors predict each step from all the others."""
    return Study(y, states, emission, **settings).alone(run, draws, tune, chains, target_accept)
