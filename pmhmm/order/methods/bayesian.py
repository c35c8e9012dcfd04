"""Order by the evidence, with a check of the prior, and by leave-one-out prediction."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pmhmm.bayes.attach import attach
from pmhmm.bayes.evidence.estimate import Evidence, check_order, evidence_of
from pmhmm.bayes.predictive import compute_log_likelihood
from pmhmm.bayes.sampling import Nuts, Posteriors
from pmhmm.estimation.result import solution_of
from pmhmm.order.study import DoesNotApply, Outcome, Study, best_order, by_order
from pmhmm.parameters.prior import Prior
from pmhmm.support import compat
from pmhmm.support.display import Block, FrozenDict, Result, note_blocks
from pmhmm.support.limits import MAX_EVIDENCE_STATES
from pmhmm.support.parallel import generator
from pmhmm.support.types import InferenceData

_DIAGNOSTICS = ("log_evidence", "se", "pareto_k", "converged", "r_hat", "divergences", "reliable")


@dataclass(frozen=True, eq=False, repr=False)
class EvidenceComparison(Result):
    """Each order's `Evidence`, and its posterior probability if all orders are equally likely.

    Only reliable estimates are ranked. `n_states` is None if an unreliable one is the highest.
    `sensitivity`, if asked for, has the log evidences under a wider and a narrower prior.
    """

    n_states: int | None
    table: pd.DataFrame
    estimates: Mapping[int, Evidence]
    sensitivity: pd.DataFrame | None
    notes: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        verdict = "makes no choice" if self.n_states is None else f"chooses {self.n_states} states"
        extra = [] if self.sensitivity is None else [self.sensitivity]
        return [f"The evidence {verdict}.", self.table, *extra, *note_blocks(self.notes)]


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut(Result):
    """Each order's expected log density of a step given all others, by Pareto smoothing."""

    n_states: int | None
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        return [
            f"Leave-one-out chooses {self.n_states} states.",
            self.table,
            *note_blocks(self.notes),
        ]


def _sample(study: Study, prior: Prior, orders: list[int], nuts: Nuts) -> dict[int, InferenceData]:
    problem = replace(study.problem, prior=prior)
    starts = {study.structures[k]: solution_of(study.fits[k]).estimate for k in orders}
    return study.each_order(
        "Sampling", Posteriors(problem, starts, nuts, study.root, study.workers).of, orders
    )


def _posteriors(study: Study, orders: list[int], nuts: Nuts) -> dict[int, InferenceData]:
    """Under the study's prior. Methods with the same settings share them."""
    if study.sampled_with != nuts:
        study.posteriors, study.sampled_with = {}, nuts
    missing = [order for order in orders if order not in study.posteriors]
    study.posteriors |= _sample(study, study.prior, missing, nuts)
    return {order: study.posteriors[order] for order in orders if order in study.posteriors}


def _compare(study: Study, posteriors: Mapping[int, InferenceData]) -> EvidenceComparison:
    def estimate(order: int) -> Evidence:
        return evidence_of(attach(posteriors[order], None), generator(study.root, "bridge", order))

    estimates = study.each_order("The evidence", estimate, posteriors)
    table = pd.DataFrame(
        {n: by_order({k: getattr(e, n) for k, e in estimates.items()}) for n in _DIAGNOSTICS}
    )
    sound = table["log_evidence"][table["reliable"].astype(bool)]
    choice, notes = best_order(sound, {}), []
    table.insert(
        2, "probability", pd.Series(softmax(sound) if len(sound) else [], sound.index, float)
    )
    for order, evidence in estimates.items():
        if not evidence.reliable:
            notes.append(
                f"The evidence for {order} states is unreliable, and is not "
                f"ranked. {evidence.notes[0]}"
            )
    if choice is None or table["log_evidence"].max() > sound[choice]:
        choice, table["probability"] = None, np.nan
        notes.append("The evidence makes no choice, because its highest estimate is unreliable.")
    return EvidenceComparison(choice, table, FrozenDict(estimates), None, tuple(notes))


def _with_other_priors(
    study: Study, result: EvidenceComparison, factor: float, nuts: Nuts
) -> EvidenceComparison:
    family, prior, orders = study.problem.family, study.prior, list(result.estimates)
    hyper = family.hyperparameters(study.problem.level.sample, prior.emission)
    results = {"prior": result}
    for label, scale in ("wider", factor), ("narrower", 1 / factor):
        # The Dirichlet weights change less, because small ones pile up on the boundary.
        weights = prior.stay / scale**0.5, prior.move / scale**0.5
        other = Prior(*weights, family.widen(hyper, scale), prior.effect * scale)
        results[label] = _compare(study, _sample(study, other, orders, nuts))
    table = pd.DataFrame(
        {label: r.table["log_evidence"].where(r.table["reliable"]) for label, r in results.items()}
    )
    wider, narrower = results["wider"].n_states, results["narrower"].n_states
    if wider == narrower == result.n_states:
        note = "The evidence's choice is the same under a wider and a narrower prior."
    else:
        note = (
            "The evidence's choice changes with the prior: "
            f"{result.n_states} states with this one, "
            f"{wider} with a wider and {narrower} with a narrower one."
        ).replace("None", "no reliable choice")
    return replace(result, sensitivity=table, notes=(*result.notes, note))


def run_evidence(
    study: Study,
    sensitivity: float | bool = False,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.85,
) -> Outcome:
    nuts, factor = (
        Nuts(draws, tune, chains, target_accept),
        2.0 if sensitivity is True else sensitivity,
    )
    if sensitivity and not factor > 1:
        raise ValueError(f"sensitivity must be True or a factor above 1, not {sensitivity!r}.")
    orders = [order for order in study.fits if order <= MAX_EVIDENCE_STATES]
    if not orders:
        raise DoesNotApply(f"it has a limit of {MAX_EVIDENCE_STATES} states.")
    study.each_order("The evidence", check_order, study.fits)
    result = _compare(study, _posteriors(study, orders, nuts))
    if sensitivity:
        result = _with_other_priors(study, result, factor, nuts)
    names = {
        "se": "log_evidence_se",
        "converged": "bridge_converged",
        "reliable": "evidence_reliable",
    }
    return Outcome(
        result.n_states, dict(result.table.rename(columns=names).items()), result, result.notes
    )


def run_loo(
    study: Study, draws: int = 1000, tune: int = 500, chains: int = 4, target_accept: float = 0.85
) -> Outcome:
    if study.problem.pasts:
        raise DoesNotApply("with lags, later steps depend on the one that is left out.")
    posteriors = _posteriors(study, list(study.fits), Nuts(draws, tune, chains, target_accept))

    def score(order: int) -> tuple[float, float, int]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the same finding becomes a note
            elpd, se, shapes = compat.loo(compute_log_likelihood(posteriors[order]))
        return elpd, se, int((shapes > 0.7).sum())

    scores = study.each_order("Leave-one-out", score, posteriors)
    table = pd.DataFrame.from_dict(scores, orient="index", columns=["elpd_loo", "se", "n_high_k"])
    doubtful = table.index[table["n_high_k"] > 0].tolist()
    note = (
        f"loo: with {doubtful} states, some steps have a Pareto k above 0.7, "
        "so the score is unreliable."
    )
    result = LeaveOneOut(
        best_order(table["elpd_loo"], {}), table.rename_axis("n_states"), (note,) * bool(doubtful)
    )
    return Outcome(result.n_states, {"elpd_loo": table["elpd_loo"]}, result, result.notes)


def evidence(
    y: Any,
    states: Any = range(1, 6),
    emission: Any = "normal",
    sensitivity: float | bool = False,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.85,
    **settings: Any,
) -> EvidenceComparison:
    """Compare orders by their marginal likelihood, each from its own NUTS run.

    With `sensitivity`, do it again under priors that many times as wide and as narrow (True is 2),
    and note whether the choice changes.
    """
    study = Study(y, states, emission, **settings)
    return study.alone(run_evidence, sensitivity, draws, tune, chains, target_accept)


def loo(
    y: Any,
    states: Any = range(1, 6),
    emission: Any = "normal",
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.85,
    **settings: Any,
) -> LeaveOneOut:
    """Compare orders by how well their posteriors predict each step from all the others."""
    return Study(y, states, emission, **settings).alone(run_loo, draws, tune, chains, target_accept)
