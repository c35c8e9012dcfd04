"""Cross-validated likelihood (Celeux and Durand 2008): odd-even, Monte Carlo and v-fold."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.chains import Markov
from pmhmm.data.observations import Observations
from pmhmm.estimation.fitting import Ladder
from pmhmm.estimation.result import solution_of
from pmhmm.estimation.search import Effort, Found
from pmhmm.estimation.starts import loosened
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.regression.integral import Integral
from pmhmm.model.structure import Estimate
from pmhmm.order.study import DoesNotApply, Outcome, RejectedByData, Study, best_order, by_order
from pmhmm.support.display import Block, Result, note_blocks
from pmhmm.support.limits import check_count
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Array

# The paper's ten starts for each random fold. Held-out scores are far noisier than this tolerance.
_FOLD_EFFORT = Effort(n_starts=10, max_iter=1000, tol=1e-3)
_HALF_EFFORT = Effort(n_starts=30)
# Times the lags and one: a stretch then loses less than a tenth of its steps.
_BLOCK = 10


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
            f"{self.method} chooses {self.n_states} states.",
            self.table,
            *note_blocks(self.notes),
        ]


class _Plan(NamedTuple):
    """What all folds share. `unit` is "odd-even", "steps" or "sequences"."""

    unit: str
    n_folds: int
    description: Description
    closed_up: bool  # whether the steps of a fold become neighbours, instead of leaving gaps
    root: int
    full: dict[int, Estimate]
    block: int  # how many successive steps are held out together


def _held_out(data: Observations, plan: _Plan, repeat: int, fold: int) -> Array:
    if plan.unit == "odd-even":
        return data.position // plan.block % 2 == fold
    rng = generator(plan.root, "folds", plan.n_folds, repeat)
    if plan.unit == "sequences":
        return (rng.permutation(len(data.lengths)) % plan.n_folds == fold)[data.sequence]
    if plan.block > 1:
        blocks = np.cumsum(data.position % plan.block == 0) - 1
        return (rng.permutation(blocks[-1] + 1) % plan.n_folds == fold)[blocks]
    held = np.zeros(len(data), dtype=bool)
    held[data.seen] = rng.permutation(data.n_obs) % plan.n_folds == fold
    return held


def _batches(data: Observations, by_sequence: bool) -> Array:
    """Stretches whose scores are nearly independent, for the standard error."""
    if by_sequence:
        return data.sequence
    return np.maximum(np.cumsum(data.seen) - 1, 0) // int(np.sqrt(data.n_obs))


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
    given = max((location.given for location in problem.family.lagged()), default=0)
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


def _score_fold(problem: Problem, task: tuple[_Plan, int, int]) -> tuple[Array, list[bool], int]:
    """Each order's held-out log-likelihood in each batch, whether its fit was in doubt, and how
    many steps could not be scored.
    """
    plan, repeat, fold = task
    data = problem.data
    random = any(any(each.intercepts(2)) for each in problem.regressions)
    held, batches = (
        _held_out(data, plan, repeat, fold),
        _batches(data, random or plan.unit == "sequences"),
    )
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
    except ValueError as error:
        raise DoesNotApply(f"a training fold cannot be fitted. {error}") from error
    effort = _HALF_EFFORT if plan.unit == "odd-even" else _FOLD_EFFORT
    root = int(generator(plan.root, "fold starts", repeat, fold).integers(2**62))
    ladder = Ladder(training, plan.description, effort, root, Workers(), extra=plan.full)
    scores, doubtful = np.full((len(plan.full), n_batches), np.nan), []
    for row, order in zip(scores, plan.full, strict=True):
        try:
            found = ladder.found(order)
        except ValueError:
            doubtful.append(True)
            continue
        row[:] = np.bincount(batches, _terms(testing, found), n_batches)
        doubtful.append(not found.converged)
    return scores, doubtful, lost


def _alternates(study: Study, choice: int) -> bool:
    """Whether BIC has more states, in a chain that nearly has a period of two."""
    best = min(study.fits.values(), key=lambda fit: (fit.degenerate, fit.bic))
    return best.n_states > choice and np.linalg.eigvals(best.model.transition).real.min() < -0.9


def _cross_validate(study: Study, key: str, unit: str, n_folds: int, repeats: int) -> Outcome:
    data = study.problem.data
    check_count(check_count(repeats, "repeats") * n_folds, "Repeats times folds")
    available = len(data.lengths) if unit == "sequences" else data.n_obs
    if available < n_folds or (unit == "odd-even" and data.lengths.max() < 2):
        raise DoesNotApply(f"the data are too few to split into {n_folds} folds by {unit}.")
    description, structures = study.description, study.structures.values()
    # A free start fitted to few sequences is all on one state, and would swamp the scores.
    few = len(data.lengths) < 10 or unit == "odd-even"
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
    plan = _Plan(
        unit, n_folds, description, squared or unit == "sequences", study.root, full, block
    )
    tasks = [(plan, r, f) for r in range(repeats) for f in range(n_folds)]
    scores, doubtful, lost = zip(*study.workers.map(_score_fold, study.problem, tasks), strict=True)
    if (share_lost := sum(lost) / repeats / study.problem.n_obs) > 0.5:
        raise RejectedByData("most held-out steps have a category that their training fold lacks.")
    by_batch = np.sum(scores, axis=0) / repeats
    totals = by_order(dict(zip(full, by_batch.sum(axis=1), strict=True)))
    choice = best_order(totals, study.fits)
    if choice is None:
        raise DoesNotApply("no order gives the held-out steps a finite score.")
    with np.errstate(invalid="ignore"):
        gaps = by_batch - by_batch[list(full).index(choice)]
        count = gaps.shape[1]
        se = np.sqrt(count**2 / max(count - 1, 1) * gaps.var(axis=1))
    table = pd.DataFrame({key: totals, "difference": totals - totals[choice], "se": se})
    close = table.index[(table.index < choice) & (-table["difference"] <= table["se"])]
    notes = [f"{key}: because of the lags, it holds out stretches of {block} steps."] * (block > 1)
    if squared and _alternates(study, choice):
        notes.append(
            f"{key}: the states alternate, so the odd steps and the even ones each show only some "
            "of them. Odd-even sampling cannot see this chain, and its choice is too low."
        )
    if share_lost:
        notes.append(
            f"{key}: {share_lost:.1%} of the steps have a category that their training fold "
            "lacks, and are not scored."
        )
    if len(close):
        notes.append(f"{key} prefers {choice} states, but {close[0]} is within one standard error.")
    if np.any(doubtful):
        orders = table.index[np.any(doubtful, axis=0)].tolist()
        notes.append(
            f"{key}: in some folds, the fits with {orders} states collapsed or did not converge."
        )
    result = CrossValidation(key, choice, table, tuple(notes))
    return Outcome(choice, {key: totals}, result, result.notes)


def run_oehs(study: Study) -> Outcome:
    return _cross_validate(study, "oehs", "odd-even", 2, 1)


def run_mchs(study: Study, repeats: int = 10) -> Outcome:
    return _cross_validate(study, "mchs", "steps", 2, repeats)


def run_vfold(study: Study, folds: int = 5, repeats: int = 1, hold_out: str = "steps") -> Outcome:
    if hold_out not in ("steps", "sequences"):
        raise ValueError(f"hold_out must be 'steps' or 'sequences', not {hold_out!r}.")
    return _cross_validate(study, "vfold", hold_out, check_count(folds, "folds", 2), repeats)


def oehs(
    y: Any, states: Any = range(1, 6), emission: Any = "normal", **settings: Any
) -> CrossValidation:
    """Odd-even half-sampling: fit every second step and score the others, both ways round.

    Here and in the other methods, `settings` are `select_order`'s `formula`, `chain`, `initial`,
    `forbidden`, `fixed`, `prior`, `estimate`, `random_seed` and `n_jobs`.
    """
    return Study(y, states, emission, **settings).alone(run_oehs)


def mchs(
    y: Any, states: Any = range(1, 6), emission: Any = "normal", repeats: int = 10, **settings: Any
) -> CrossValidation:
    """Monte Carlo half-sampling: make a random half of the steps gaps, and score it on its own."""
    return Study(y, states, emission, **settings).alone(run_mchs, repeats)


def vfold(
    y: Any,
    states: Any = range(1, 6),
    emission: Any = "normal",
    folds: int = 5,
    repeats: int = 1,
    hold_out: str = "steps",
    **settings: Any,
) -> CrossValidation:
    """V-fold cross-validation, holding out random "steps" or whole "sequences"."""
    return Study(y, states, emission, **settings).alone(run_vfold, folds, repeats, hold_out)
