"""MacKay's (2002) penalised minimum-distance estimator, as McGillivray (2012, 3.3) gives it."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.engine.coordinates import Coordinates
from pmhmm.estimation.result import Fit, NestedFits, solution_of
from pmhmm.estimation.starts import loosened, plain_starts
from pmhmm.inference.frozen import FrozenHMM
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Structure
from pmhmm.order.study import (
    MIXTURE_SEARCH,
    DoesNotApply,
    Outcome,
    Study,
    StudySettings,
    check_test_level,
    simulated_p_value,
)
from pmhmm.support.display import Block, Result, states_in_words
from pmhmm.support.errors import check_count
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Array, Orders

_GRID = 120  # values at which the optimiser compares the distribution functions
_Task = tuple[Structure, Array, float]  # a start, and the weight of the penalty


@dataclass(frozen=True, eq=False, repr=False)
class MinimumDistance(Result):
    """Each order's Kolmogorov-Smirnov `distance` to the data, and that distance `penalised`.

    Orders below the one with the least penalised distance have the `p_value` of their distance.
    """

    n_states: int
    table: pd.DataFrame

    def _blocks(self) -> list[Block]:
        return [f"Minimum distance chooses {states_in_words(self.n_states)}.", self.table]


@np.errstate(all="ignore")
def _closest(problem: Problem, task: _Task) -> tuple[float, float]:
    """The penalised and plain distance of the best mixture near a start."""
    structure, start, charge = task
    values, counts = np.unique(problem.response.values[problem.response.seen], return_counts=True)
    at_or_below = np.cumsum(counts) / counts.sum()
    below = at_or_below - counts / counts.sum()
    coordinates = Coordinates(problem, structure, start)

    def misses(x: Array, at: Any) -> tuple[Array, float]:
        """Model minus data just at and just below each value, and the penalty."""
        estimate = structure.estimate(coordinates.constrain(x[None])[0])
        weights, params = estimate.initial, estimate.params
        (marginal,) = problem.family.marginals(problem.response, params)
        cdf = marginal.cdf(values[at, None])
        left = (cdf - marginal.mass(values[at, None])) @ weights
        gaps = np.concatenate([cdf @ weights - at_or_below[at], left - below[at]])
        return np.nan_to_num(gaps, nan=1.0), -charge * np.log(weights + 1e-300).sum()

    def score(x: Array) -> tuple[float, float]:
        gaps, penalty = misses(x, slice(None))
        return np.abs(gaps).max() + penalty, np.abs(gaps).max()

    x = coordinates.origin
    grid = np.unique(np.linspace(0, len(values) - 1, _GRID).astype(int))

    def slack(point: Array) -> Array:
        # A maximum is not smooth, so minimise a bound that lies above every term of it.
        gaps, penalty = misses(point[1:], grid)
        return point[0] - penalty - np.concatenate([gaps, -gaps])

    found = minimize(
        lambda point: 100 * point[0],
        np.append(score(x)[0], x),
        jac=lambda point: 100 * np.eye(len(point))[0],
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"maxiter": 60, "ftol": 1e-4},
    )
    return min(score(x), score(found.x[1:]))


def _starts(problem: Problem, mixture: Fit, charge: float) -> list[_Task]:
    _, structure, estimate = solution_of(mixture)
    starts = loosened(estimate, 0.1), plain_starts(problem, structure.n_states)[0]
    return [(structure, structure.point(start), charge) for start in starts]


def _replicate(problem: Problem, task: tuple[FrozenHMM, Description, float, int, int]) -> float:
    """The least distance at the true order, for a series simulated with the data's own gaps."""
    null, memoryless, charge, root, draw = task
    rng = generator(root, "distance", null.n_states, draw)
    replica = problem.on(null.simulate_like(problem.data, rng))
    mixtures = NestedFits(replica, memoryless, MIXTURE_SEARCH, int(rng.integers(2**62)), Workers())
    starts = _starts(replica, mixtures.fit(null.n_states), charge)
    return min(_closest(replica, start) for start in starts)[1]


def run(
    study: Study, constant: float = 0.01, alpha: float | None = 0.05, draws: int = 39
) -> Outcome:
    problem, response = study.problem, study.problem.response
    study.require_mixture()
    if response.values.ndim > 1 or np.ptp(response.exposure):
        raise DoesNotApply(
            "it compares one distribution function, so it needs one column and no exposure."
        )
    if alpha is not None:
        check_test_level(alpha, check_count(draws, "draws"), "draws")
    charge = constant * np.log(problem.data.n_obs) / np.sqrt(problem.data.n_obs)
    mixtures = study.each_order("The mixture fit", study.mixtures.fit, study.states)
    tasks = [task for fit in mixtures.values() for task in _starts(problem, fit, charge)]
    orders = pd.Index([structure.n_states for structure, _, _ in tasks], name="n_states")
    table = pd.DataFrame(
        study.workers.map(_closest, problem, tasks), orders, ["penalised", "distance"]
    )
    table = table.sort_values("penalised").groupby("n_states").first()
    choice = int(table["penalised"].idxmin())
    # The penalty alone lets noise add a state to a quarter of the samples that have only one.
    if alpha is not None:
        for order in table.index[table.index < choice].tolist():
            null = study.nested_fits.fit(order).model
            replicates = [
                (null, study.mixtures.description, charge, study.root, draw)
                for draw in range(draws)
            ]
            simulated = study.workers.map(_replicate, problem, replicates)
            table.loc[order, "p_value"] = simulated_p_value(table.loc[order, "distance"], simulated)
            if table.loc[order, "p_value"] > alpha:
                choice = order
                break
    return Outcome(choice, detail=MinimumDistance(choice, table))


def min_distance(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    constant: float = 0.01,
    *,
    alpha: float | None = 0.05,
    draws: int = 39,
    **settings: Unpack[StudySettings],
) -> MinimumDistance:
    """Minimise the distance between mixture and data, less c * sum(log weights).

    c is `constant` * log(n) / sqrt(n). A smaller order is kept if its distance is one that chance
    gives, at the level `alpha`, in `draws` series simulated from its hidden Markov model.
    `alpha=None` leaves that test out, and is the estimator as published.
    """
    return Study(y, states, emission, **settings).decided(run, constant, alpha, draws).detail
