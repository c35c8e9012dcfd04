"""Modes of a constrained model's posterior that the draws have missed.

The states may have changed roles, or a change may come at another time. Such modes are not mirror
images, so no count of labellings covers them, and NUTS seldom crosses from one to another.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from pmhmm.bayes.specification import Specification
from pmhmm.bayes.warm_up import interior
from pmhmm.estimation import starts
from pmhmm.estimation.direct import Direct
from pmhmm.estimation.em import EM, Run
from pmhmm.estimation.uncertainty import covariance
from pmhmm.kernels import em
from pmhmm.model.engine import Engine
from pmhmm.model.labellings import Labellings
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.support.types import Array

_DRAWS_CHECKED = 400
_STARTS_A_STATE = 20
_MOST_MAXIMA = 30
# A maximum of the likelihood further below than this holds too little of the posterior to matter.
_CLOSE = 12.0
# Laplace's masses are rough, so a mode is missed only if it has a fifth of its due of the draws.
_SLACK = 5.0
_TOLERATED = 0.05


class Mode(NamedTuple):
    log_mass: float
    weights: Array


def _distance(a: Array, b: Array, labellings: Labellings) -> float:
    """The squared distance between two tables of state probabilities, in the nearest labelling."""
    apart = labellings.classes[:, None] != labellings.classes
    overlaps = (np.where(apart, -np.inf, (a.T @ b)[:, turn]) for turn in labellings.turns)
    most = max(each[linear_sum_assignment(each, maximize=True)].sum() for each in overlaps)
    return float((a**2).sum() + (b**2).sum() - 2 * most)


def _evenly_started(structure: Structure) -> Structure:
    """With a given start averaged over the labellings, so that mirror images count as one mode."""
    if isinstance(structure.initial, str):
        return structure
    start, labellings = np.array(structure.initial), structure.labellings
    for members in labellings.members():
        start[members] = start[members].mean()
    return replace(structure, initial=start[np.array(labellings.turns)].mean(axis=0))


def _maxima(problem: Problem, structure: Structure, drawn: list[Estimate]) -> list[Estimate]:
    """The highest maxima of the likelihood, from the draws and from far away."""
    n, rng, climber = (
        structure.n_states,
        np.random.default_rng(0),
        (EM if structure.has_m_step else Direct)(Engine(problem, structure)),
    )
    fresh = starts.segment_starts if structure.reducible else starts.random_starts
    points = [starts.loosened(draw, 1e-3) for draw in drawn]
    points += starts.relabelled(points[0]) + fresh(
        problem.levelled({}), n, _STARTS_A_STATE * n, rng
    )
    runs = [climber.advance(Run(structure.point(point)), 100, 1e-3) for point in points]
    sound = {round(r.objective, 1): r for r in runs if r.status in (em.RUNNING, em.CONVERGED)}
    heights = sorted(sound, reverse=True)[:_MOST_MAXIMA]
    return [structure.estimate(sound[h].point) for h in heights if h > heights[0] - _CLOSE]


def _modes(spec: Specification, near: list[Estimate]) -> Iterator[Mode]:
    """The posterior's mode near each estimate, with its mass by Laplace's approximation."""
    for estimate in near:
        point = interior(spec, estimate)
        density = spec.density(point)
        x = density.coordinates.origin
        if (spread := covariance(density, x)) is not None:
            weights = spec.problem.weights(spec.structure.estimate(point))
            yield Mode(density(x)[0] + np.linalg.slogdet(spread)[1] / 2, weights)


@np.errstate(all="ignore")
def missed_modes(spec: Specification, groups: dict[str, Any]) -> str | None:
    """A doubt, if modes that hold a real share of the posterior have far too few of the draws."""
    labellings, problem = spec.structure.labellings, replace(spec.problem, prior=None)
    if labellings.complete or not problem.sample.seen.any():
        return None
    by_chain = groups["posterior"].transpose("chain", "draw", ...)
    if not set(spec.structure.layout) <= set(by_chain):
        return None
    spec = replace(spec, structure=_evenly_started(spec.structure))
    points = spec.points({n: np.concatenate(by_chain[n].values) for n in spec.structure.layout})
    drawn = list(map(spec.structure.estimate, points[:: max(len(points) // _DRAWS_CHECKED, 1)]))

    modes: list[Mode] = []
    maxima = _maxima(problem, spec.structure, drawn[:: max(len(drawn) // 8, 1)])
    for mode in sorted(_modes(spec, maxima), key=lambda mode: -mode.log_mass):
        # Modes that differ by less than half a step's state are one.
        if all(_distance(mode.weights, other.weights, labellings) > 0.5 for other in modes):
            modes.append(mode)
    if len(modes) < 2:
        return None
    nearest = [
        np.argmin([_distance(weights, mode.weights, labellings) for mode in modes])
        for weights in map(problem.weights, drawn)
    ]
    due = softmax([mode.log_mass for mode in modes])
    missed = due[_SLACK * np.bincount(nearest, minlength=len(modes)) < due * len(drawn)].sum()
    if not missed > _TOLERATED:
        return None
    return (
        f"These draws miss about {missed:.0%} of the posterior: another mode, with the states in "
        "other roles or changing at other times. Try more states, add constraints that say which "
        "state is which, or drop those that tell them apart."
    )
