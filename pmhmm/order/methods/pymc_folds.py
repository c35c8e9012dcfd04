"""A PyMC model on each fold. The held-out steps are gaps in the function that it compiled."""

import numpy as np

from pmhmm._compiled.kernels import em
from pmhmm._compiled.kernels.chains import stationary
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.estimation.pymc_model.fitting import Optimum, ScaledModel, search
from pmhmm.estimation.pymc_model.starts import ExpectedStates
from pmhmm.order.methods.folds import FEW_SEQUENCES, Fold, Scores, batches_of
from pmhmm.order.study import PyMCStudy, RejectedByData
from pmhmm.support.parallel import generator
from pmhmm.support.types import Array

_REPLACED = (
    "a free start fits the first steps too well, so the scores use a stationary or even one."
)
_LAGGED = (
    "a held-out value still serves as the lag of later steps, so the folds are not wholly apart."
)
_REST = "it scores the HMM's steps alone. The rest of the model is fitted whole in every fold."


def _replaces_start(pymc_model: ScaledModel, fold: Fold) -> bool:
    """As for a built-in model, a start that follows a covariate is kept."""
    model_graph = pymc_model.model_graph
    initial = pymc_model.compiled.read(pymc_model.preconditioner.generic).trellis.initial
    few = len(model_graph.data.lengths) < FEW_SEQUENCES or fold.unit == "odd-even"
    return model_graph.starts_freely and few and not np.ptp(initial, axis=0).any()


def _terms(pymc_model: ScaledModel, point: Array, held: Array, fold: Fold) -> Array:
    trellis = pymc_model.compiled.read(pymc_model.preconditioner.x(point), held).trellis
    if _replaces_start(pymc_model, fold):
        settled = stationary(contiguous(trellis.transition[0]))
        usable = len(trellis.transition) == 1 and np.all(settled > 0)
        trellis.initial = (settled if usable else np.full(len(settled), 1 / len(settled)))[None]
    return trellis.one_step_terms()


def _check_informed(optimum: Optimum, kept: Array) -> None:
    """A parameter that only the held-out steps inform would keep its value from all the data."""
    preconditioner = optimum.pymc_model.preconditioner
    some, every = (preconditioner.span_at(preconditioner.generic, steps) for steps in (kept, None))
    if some.effective.sum() < every.effective.sum():
        raise RejectedByData(
            "some parameters are informed by held-out steps alone, as those of a single sequence "
            "or a rare category are."
        )


@np.errstate(all="ignore")
def scored(study: PyMCStudy, folds: list[Fold]) -> Scores:
    optima = [study.optima[order] for order in study.fits]
    data = optima[0].fit.data
    batches = batches_of(data, folds[0].unit == "sequences")
    scores = np.full((len(folds), len(optima), batches.max() + 1), np.nan)
    doubtful = np.ones(scores.shape[:2], dtype=bool)
    for row, fold in enumerate(folds):
        held = fold.held_out(data)
        below: dict[int, ExpectedStates] = {}
        for column, optimum in enumerate(optima):
            pymc_model, order = optimum.pymc_model, optimum.fit.n_states
            _check_informed(optimum, ~held)
            rng = generator(fold.root_of_starts, "starts", order)
            # The full fit may be on a boundary, which an optimisation cannot leave.
            extra = [
                pymc_model.preconditioner.start(pymc_model.expected(optimum.point)),
                optimum.point,
            ]
            try:
                best = search(
                    pymc_model, fold.search_options, rng, below.get(order - 1), ~held, extra
                ).best()
            except ValueError:
                continue
            below[order] = pymc_model.expected(best.point)
            scores[row, column] = np.bincount(batches, _terms(pymc_model, best.point, held, fold))
            doubtful[row, column] = best.status != em.CONVERGED
    model_graph = optima[0].pymc_model.model_graph
    notes = {
        _REPLACED: any(_replaces_start(optimum.pymc_model, folds[0]) for optimum in optima),
        _LAGGED: study.has_lags,
        _REST: model_graph.others or model_graph.potentials,
    }
    return Scores(scores, doubtful, [note for note, holds in notes.items() if holds])
