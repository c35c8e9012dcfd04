"""Coefficients with no finite estimate, as when a category predicts a move perfectly.

Along some direction of them, the probabilities that would change are all as good as 0 or 1 already.
The information that the data would hold if the states were known shows such directions.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmhmm.model.problem import Problem
from pmhmm.model.regression.terms import Regression
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.display import listing
from pmhmm.support.types import Array

# A direction is free if a step of 1 along it changes fewer expected events than this.
_NO_EVENTS = 0.01


class Separation(NamedTuple):
    """How many directions are free, and a note for each formula that has any."""

    n_directions: int
    notes: tuple[str, ...]


def _free_directions(rows: Array, visits: Array, p: Array, moving: Array, counts: bool) -> Array:
    """(directions, moving cells, columns). p holds probabilities, or expected `counts`.

    What never happens, or always does, is on the boundary and not predicted by any term. Its
    directions are counted, but left as zeros.
    """
    x, p = np.column_stack([np.ones(len(rows)), rows]), p[:, moving]
    alive = np.minimum(visits @ p, np.inf if counts else visits @ (1 - p)) >= _NO_EVENTS
    cells = range(p.shape[1])
    blocks = [
        [(x.T * (visits * p[:, i] * ((i == j) - (not counts) * p[:, j]))) @ x for j in cells]
        for i in cells
    ]
    sizes, directions = np.linalg.eigh(np.block(blocks))
    directions = directions.T.reshape(len(sizes), p.shape[1], -1)
    reach = np.array([np.abs(x @ direction.T).max() for direction in directions])
    return directions[sizes < _NO_EVENTS * np.minimum(reach, 30) ** 2 / 10] * alive[:, None]


def _cases(
    problem: Problem, structure: Structure, estimate: Estimate, regression: Regression
) -> Iterator[tuple[str, Array]]:
    """For each state, what the formula predicts there, and the free directions."""
    target, item, rows = regression.target, regression.item, problem.rows(regression)
    moving, weights = structure.moving(regression), problem.weights(estimate)
    if target == "initial":
        starts, free = problem.course(estimate).starts, np.flatnonzero(moving)[1:]
        yield "the start", _free_directions(rows, np.ones(len(rows)), starts, free, False)
        return
    if target == "transition":
        p, weights = problem.course(estimate).matrices, np.roll(weights, 1, axis=0)
        weights[problem.data.firsts] = 0
        p = p * structure.chain.intervals(problem.data)[:, None, None]
    else:
        p = item.shifted(estimate.params[target], problem.formula_shifts(estimate)[target])
        weights = weights * problem.needed(regression)[:, None]
        p = p * problem.sample.exposure[:, None] if item.kind == "positive" else p
    for k in np.flatnonzero(moving.reshape(len(moving), -1).any(axis=1)):
        own, cells = p[:, k].reshape(len(p), -1), np.flatnonzero(moving[k])
        what = f"a move from state {k}" if target == "transition" else f"the values of state {k}"
        yield what, _free_directions(rows, weights[:, k], own, cells, item.kind == "positive")


@np.errstate(all="ignore")
def separation(problem: Problem, structure: Structure, estimate: Estimate) -> Separation:
    count, notes = 0, []
    for regression in structure.regressions if problem.prior is None else ():
        item, design = regression.item, regression.design
        if item.mixed or not (item.kind in ("simplex", "probability") or item.may_be_zero):
            continue
        for what, directions in _cases(problem, structure, estimate, regression):
            if not len(directions):
                continue
            # Each of the user's columns' part in the directions, in its own standard deviations.
            sizes = np.linalg.norm(np.linalg.pinv(design.basis), axis=0)
            parts = np.abs(directions[..., 1:] @ design.basis.T * sizes).max(axis=(0, 1), initial=0)
            names = [name for name, part in zip(design.names, parts, strict=True) if part > 0.05]
            count += len(directions)
            notes += [
                f"Perfect prediction: in {design.text!r}, {listing(names)} can "
                f"predict {what} without error, so a coefficient has no finite estimate. Merge "
                "rare categories, drop the term, or use a prior."
            ] * bool(names)
    return Separation(count, tuple(notes))
