"""A built-in model on each fold."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmhmm.chains import Markov
from pmhmm.estimation.ladder import Ladder
from pmhmm.estimation.result import solution_of
from pmhmm.estimation.search import Found
from pmhmm.estimation.starts import loosened
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.regression.integral import Integral
from pmhmm.model.structure import Estimate
from pmhmm.order.methods.folds.splits import FEW_SEQUENCES, Fold, Scores, batches_of
from pmhmm.order.study import DoesNotApply, RejectedByData, Study
from pmhmm.support.errors import InputError
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array

# Times the lags and one: a stretch then loses less than a tenth of its steps.
_BLOCK = 10


class _Plan(NamedTuple):
    """What all folds share."""

    description: Description
    closed_up: bool  # whether the steps of a fold become neighbours, instead of leaving gaps
    full: dict[int, Estimate]


def _terms(testing: Problem, found: Found) -> Array:
    """Each step's log density. With random intercepts, a sequence's is all at its first step."""
    if not found.structure.intercepts:
        return testing.trellis(found.estimate).one_step_terms()
    structure, terms = (
        replace(found.structure, n_sequences=len(testing.data.lengths)),
        np.zeros(len(testing.data)),
    )
    terms[testing.data.firsts] = Integral(
        replace(testing, prior=None), structure, found.estimate
    ).nodes.each
    return terms


def _block(problem: Problem, n_folds: int) -> int:
    """A step that is held out takes the next ones' lags with it, so lags need longer stretches."""
    given = max((own.given or own.lags for own in problem.family.lagged()), default=0)
    block = min(_BLOCK * (given + 1), len(problem.data) // (2 * n_folds)) if given else 1
    if block < 2 * given:
        raise DoesNotApply(
            f"the data are too few for {n_folds} folds of stretches with their lags."
        )
    return block


def _beyond_training(training: Problem, testing: Problem) -> Array:
    """Steps with a category, or any mix of columns, of which the training fold says nothing.

    Their coefficients would keep their starting values, which come from all the data.
    """
    beyond = np.zeros(len(testing.data), dtype=bool)
    for own in training.regressions:
        known, asked = (
            np.column_stack([(needed := each.needed(own)), own.design.rows(each.data, needed)])
            for each in (training, testing)
        )
        sizes, axes = np.linalg.eigh(known.T @ known)
        outside = np.abs(asked @ axes[:, sizes < 1e-12 * sizes.max()]).max(axis=1, initial=0) > 1e-6
        beyond |= (
            outside[testing.data.firsts][testing.data.sequence]
            if own.target == "initial"
            else outside
        )
    return beyond


def _score_fold(problem: Problem, task: tuple[_Plan, Fold]) -> tuple[Array, list[bool], int]:
    """Each order's held-out log-likelihood in each batch, whether its fit was in doubt, and how
    many steps could not be scored.
    """
    plan, fold = task
    data = problem.data
    random = any(any(each.intercepts(2)) for each in problem.regressions)
    held, batches = fold.held_out(data), batches_of(data, random or fold.unit == "sequences")
    n_batches = batches.max() + 1
    if plan.closed_up:
        train, test, batches = data.take(~held), data.take(held), batches[held]
    else:
        train, test = data.hiding(held), data.hiding(~held)
    training, testing = problem.on(train), problem.on(test)
    if lost := int((beyond := _beyond_training(training, testing) & test.seen).sum()):
        testing = problem.on(test.hiding(beyond))
    try:
        training.check_estimable()
    except InputError as error:
        raise DoesNotApply(f"a training fold cannot be fitted. {error}") from error
    ladder = Ladder(
        training, plan.description, fold.effort, fold.root_of_starts, Workers(), plan.full
    )
    scores, doubtful = np.full((len(plan.full), n_batches), np.nan), []
    for row, order in zip(scores, plan.full, strict=True):
        try:
            found = ladder.found(order)
        except InputError:
            doubtful.append(True)
            continue
        row[:] = np.bincount(batches, _terms(testing, found), n_batches)
        doubtful.append(not found.converged)
    return scores, doubtful, lost


def scored(study: Study, folds: list[Fold]) -> Scores:
    data, unit, n_folds = study.problem.data, folds[0].unit, folds[0].n_folds
    description, structures = study.description, study.structures.values()
    few = len(data.lengths) < FEW_SEQUENCES or unit == "odd-even"
    targets = {each.target for each in study.problem.regressions}
    free = all(each.starts("free") and "initial" not in each.fixed for each in structures)
    if few and free and "initial" not in targets:
        reducible = "transition" in targets or any(each.reducible for each in structures)
        description = replace(description, initial="uniform" if reducible else "stationary")
    full = {order: loosened(solution_of(fit).estimate) for order, fit in study.fits.items()}
    # Every second step of a chain moves by the squared matrix, which only a free one can be.
    squared = unit == "odd-even" and all(
        type(each.chain) is Markov
        and not (targets or each.family.lagged())
        and "transition" not in each.fixed
        and isinstance(each.initial, str)
        for each in structures
    )
    if squared:
        full = {k: e.with_matrix(e.transition @ e.transition) for k, e in full.items()}
    block = 1 if unit == "sequences" else _block(study.problem, n_folds)
    plan = _Plan(description, squared or unit == "sequences", full)
    tasks = [(plan, fold._replace(block=block)) for fold in folds]
    scores, doubtful, lost = zip(*study.workers.map(_score_fold, study.problem, tasks), strict=True)
    if (share_lost := sum(lost) * n_folds / len(folds) / study.problem.n_obs) > 0.5:
        raise RejectedByData("most held-out steps have a category that their training fold lacks.")
    notes = [f"because of the lags, it holds out stretches of {block} steps."] * (block > 1)
    if share_lost:
        notes.append(
            f"{share_lost:.1%} of the steps have a category that their training fold lacks, and "
            "are not scored."
        )
    return Scores(np.array(scores), np.array(doubtful), notes, block)
