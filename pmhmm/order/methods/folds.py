"""The steps that each fold holds out, and a built-in model's scores on them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.engine.random_effects import Integral
from pmhmm.estimation.multistart import Maximum, SearchOptions
from pmhmm.estimation.result import NestedFits, solution_of
from pmhmm.estimation.starts import loosened
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.regression import BY_SEQUENCE
from pmhmm.model.structure import Estimate
from pmhmm.order.study import (
    DoesNotApply,
    RejectedByData,
    Study,
)
from pmhmm.support.errors import InputError
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Array

# A free start fitted to fewer is all on one state, and would swamp the scores.
FEW_SEQUENCES = 10
# The paper's ten starts for each random fold. Held-out scores are far noisier than this tolerance.
_FOLD_EFFORT = SearchOptions(n_starts=10, max_iter=1000, tol=1e-3)
_HALF_EFFORT = SearchOptions(n_starts=30)


class Fold(NamedTuple):
    """`unit` is "odd-even", "steps" or "sequences". A `block` of successive steps goes together."""

    unit: str
    n_folds: int
    repeat: int
    number: int
    root: int
    block: int = 1

    @property
    def search_options(self) -> SearchOptions:
        return _HALF_EFFORT if self.unit == "odd-even" else _FOLD_EFFORT

    @property
    def root_of_starts(self) -> int:
        return int(generator(self.root, "fold starts", self.repeat, self.number).integers(2**62))

    def held_out(self, data: Observations) -> Array:
        if self.unit == "odd-even":
            return data.position // self.block % 2 == self.number
        rng = generator(self.root, "folds", self.n_folds, self.repeat)

        def drawn(count: int) -> Array:
            return rng.permutation(count) % self.n_folds == self.number

        if self.unit == "sequences":
            return drawn(len(data.lengths))[data.sequence]
        if self.block > 1:
            blocks = np.cumsum(data.position % self.block == 0) - 1
            return drawn(blocks[-1] + 1)[blocks]
        held = np.zeros(len(data), dtype=bool)
        held[data.seen] = drawn(data.n_obs)
        return held


class Scores(NamedTuple):
    """Held-out log-likelihoods by fold, order and batch, and by fold and order any doubt of a fit.

    The `notes` lack the method's name. A `block` of successive steps was held out together.
    """

    by_batch: Array
    doubtful: Array
    notes: list[str]
    block: int = 1


def batches_of(data: Observations, by_sequence: bool) -> Array:
    """Stretches whose scores are nearly independent, for the standard error."""
    if by_sequence:
        return data.sequence
    return np.maximum(np.cumsum(data.seen) - 1, 0) // int(np.sqrt(data.n_obs))


# A built-in model on each fold.

# Times the lags and one: a stretch then loses less than a tenth of its steps.
_BLOCK = 10


class _Plan(NamedTuple):
    """What all folds share."""

    description: Description
    closed_up: bool  # whether the steps of a fold become neighbours, instead of leaving gaps
    full: dict[int, Estimate]


def _terms(testing: Problem, found: Maximum) -> Array:
    """Each step's log density. With random intercepts, a group's is all at its first step."""
    if not found.structure.intercepts:
        return testing.trellis(found.estimate).one_step_terms()
    groups = testing.groups
    terms = np.zeros(len(testing.data))
    structure = replace(found.structure, n_groups=len(groups.names))
    firsts = testing.data.firsts[np.unique(groups.of_sequence, return_index=True)[1]]
    terms[firsts] = Integral(replace(testing, prior=None), structure, found.estimate).nodes.each
    return terms


def _block(problem: Problem, n_folds: int) -> int:
    """A step that is held out takes the next ones' lags with it, so lags need longer stretches."""
    given = max(
        (location.given or location.lags for location in problem.family.lagged()), default=0
    )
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
    for regression in training.regressions:
        known, asked = (
            np.column_stack(
                [(needed := each.needed(regression)), regression.design.rows(each.data, needed)]
            )
            for each in (training, testing)
        )
        sizes, axes = np.linalg.eigh(known.T @ known)
        outside = np.abs(asked @ axes[:, sizes < 1e-12 * sizes.max()]).max(axis=1, initial=0) > 1e-6
        beyond |= (
            outside[testing.data.firsts][testing.data.sequence]
            if regression.target in BY_SEQUENCE
            else outside
        )
    return beyond


def _score_fold(problem: Problem, task: tuple[_Plan, Fold]) -> tuple[Array, list[bool], int]:
    """Each order's held-out log-likelihood in each batch, whether its fit was in doubt, and how
    many steps could not be scored.
    """
    plan, fold = task
    data = problem.data
    random = any(any(regression.intercepts(2)) for regression in problem.regressions)
    held = fold.held_out(data)
    batches = batches_of(data, fold.unit == "sequences")
    batches = problem.group_of_step if random else batches
    n_batches = batches.max() + 1
    if plan.closed_up:
        train = data.take(~held)
        test = data.take(held)
        batches = batches[held]
    else:
        train, test = data.hiding(held), data.hiding(~held)
    training, testing = problem.on(train), problem.on(test)
    if lost := int((beyond := _beyond_training(training, testing) & test.seen).sum()):
        testing = problem.on(test.hiding(beyond))
    try:
        training.check_estimable()
    except InputError as error:
        raise DoesNotApply(f"a training fold cannot be fitted. {error}") from error
    nested_fits = NestedFits(
        training, plan.description, fold.search_options, fold.root_of_starts, Workers(), plan.full
    )
    scores = np.full((len(plan.full), n_batches), np.nan)
    doubtful = []
    for row, order in zip(scores, plan.full, strict=True):
        try:
            found = nested_fits.found(order)
        except InputError:
            doubtful.append(True)
            continue
        row[:] = np.bincount(batches, _terms(testing, found), n_batches)
        doubtful.append(not found.converged)
    return scores, doubtful, lost


def built_in_scores(study: Study, folds: list[Fold]) -> Scores:
    data = study.problem.data
    unit = folds[0].unit
    n_folds = folds[0].n_folds
    description = study.description
    structures = study.structures.values()
    few = len(data.lengths) < FEW_SEQUENCES or unit == "odd-even"
    targets = {regression.target for regression in study.problem.regressions}
    free = all(
        structure.initial_is("free") and "initial" not in structure.fixed
        for structure in structures
    )
    if few and free and "initial" not in targets:
        reducible = "transition" in targets or any(structure.reducible for structure in structures)
        description = replace(description, initial="uniform" if reducible else "stationary")
    full = {order: loosened(solution_of(fit).estimate) for order, fit in study.fits.items()}
    # Every second step of a chain moves by the squared matrix, which only a free one can be.
    squared = unit == "odd-even" and all(
        structure.chain.is_free
        and not (targets or structure.family.lagged())
        and "transition" not in structure.fixed
        and isinstance(structure.initial, str)
        for structure in structures
    )
    if squared:
        full = {k: e.with_matrix(e.transition @ e.transition) for k, e in full.items()}
    block = 1 if unit == "sequences" else _block(study.problem, n_folds)
    plan = _Plan(description, squared or unit == "sequences", full)
    tasks = [(plan, fold._replace(block=block)) for fold in folds]
    scores, doubtful, lost = zip(*study.workers.map(_score_fold, study.problem, tasks), strict=True)
    if (share_lost := sum(lost) * n_folds / len(folds) / study.problem.n_obs) > 0.5:
        raise RejectedByData("most held-out steps have a category that their training fold lacks.")
    notes = []
    if block > 1:
        notes.append(f"because of the lags, it holds out stretches of {block} steps.")
    if share_lost:
        notes.append(
            f"{share_lost:.1%} of the steps have a category that their training fold lacks, and "
            "are not scored."
        )
    return Scores(np.array(scores), np.array(doubtful), notes, block)
