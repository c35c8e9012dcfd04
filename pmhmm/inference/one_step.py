"""Each step's distribution given the earlier ones, and the scores of such forecasts."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pmhmm.data.observations import Observations
from pmhmm.emissions.marginals import Marginal, Table
from pmhmm.engine.random_effects import Integral
from pmhmm.inference.prediction import mixed_quantile
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.support.tables import noted
from pmhmm.support.types import Array

_TAILS = np.array([1e-10, 1e-7, 1e-5, 1e-3, 0.01, 0.05, 0.15, 0.3])
_LEVELS = np.concatenate([_TAILS, [0.5], 1 - _TAILS[::-1]])
_MOST_PANELS, _MOST_COUNTS = 150, 5000
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)


def titled(word: str, name: Hashable) -> str:
    """A column's title in a table. A single column has no `name`."""
    return word if name is None else f"{name} {word}"


def one_step_table(
    probabilities: Array, means: dict[Hashable, Array], log_scores: Array, titles: Sequence[str]
) -> pd.DataFrame:
    table = {f"P({title})": column for title, column in zip(titles, probabilities.T, strict=True)}
    table |= {titled("mean", name): column for name, column in means.items()}
    return pd.DataFrame(table | {"log_score": log_scores})


def on_rows(table: pd.DataFrame, data: Observations) -> pd.DataFrame:
    """A table whose index holds steps, on the user's rows and with their labels."""
    rows = data.row_numbers[table.index]
    table = table[rows >= 0].set_axis(rows[rows >= 0]).sort_index()
    return noted(table if data.index is None else table.set_axis(data.index[table.index]), [])


def crps(marginal: Marginal, weights: Array, y: Array) -> Array:
    """The integral of (F(x) - [y <= x])², between the quantiles of the states."""

    def squares(x: Array) -> Array:
        return ((weights * marginal.cdf(x[:, None])).sum(axis=1) - (y <= x)) ** 2

    ends = (np.atleast_2d(end) for q in _LEVELS for end in marginal.bracket(q))
    edges = np.sort(np.hstack([np.broadcast_to(end, (len(y), end.shape[1])) for end in ends]))
    low = min(edges.min(), y.min())
    high = max(edges.max(), y.max())
    if marginal.discrete and high - low <= _MOST_COUNTS:
        return np.sum([squares(np.full(len(y), x)) for x in np.arange(low, high + 1)], axis=0)
    kept = np.unique(np.linspace(0, edges.shape[1] - 1, _MOST_PANELS).round().astype(int))
    edges = np.sort(np.column_stack([edges[:, kept], y]))
    total = np.zeros(len(y))
    for left, right in zip(edges.T[:-1], edges.T[1:], strict=True):
        half = (right - left) / 2
        if half.any():
            for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
                total += weight * half * squares(left + half * (1 + node))
    return total


class OneStep(NamedTuple):
    """At some `steps`. The `weights` mix the states of each column's `marginals`."""

    problem: Problem
    steps: Array
    probabilities: Array
    log_scores: Array
    marginals: list[Marginal]
    weights: Array

    @classmethod
    def of(
        cls, problem: Problem, estimate: Estimate, integral: Integral | None, steps: Array
    ) -> "OneStep":
        """Any random intercepts are averaged given the earlier steps alone."""
        alone = [(estimate, problem.trellis(estimate), np.zeros(len(problem.data)))]
        logs, terms, hidden, shifts, params = [], [], [], [], []
        for scenario, trellis, log_weights in integral.sequential() if integral else alone:
            response, of_states = problem.hidden(scenario)
            logs.append(log_weights[steps])
            terms.append(trellis.one_step_terms()[steps])
            hidden.append(np.exp(trellis.log_predicted()[steps]))
            shifts.append({name: shift[steps] for name, shift in response.shifts.items()})
            params.append(of_states)
        shares = np.array(logs) - logsumexp(logs, axis=0)
        weights = np.hstack(np.exp(shares)[..., None] * hidden)
        moved = {name: np.concatenate([each[name] for each in shifts], 1) for name in shifts[0]}
        joined = {name: np.concatenate([each[name] for each in params]) for name in params[0]}
        return cls(
            problem,
            steps,
            weights.reshape(len(steps), -1, len(estimate.initial)).sum(axis=1),
            np.where(problem.scored[steps], logsumexp(shares + terms, axis=0), np.nan),
            problem.family.marginals(problem.response.take(steps).blank().moved(moved), joined),
            weights + 1e-300,
        )

    @property
    def _names(self) -> list[Hashable]:
        return self.problem.family.column_names() or [None]

    def table(self, titles: Sequence[str]) -> pd.DataFrame:
        """A gap has no mean if that would need its covariates, its exposure or its lags."""
        problem, means = self.problem, {}
        steady = not (problem.n_slopes or problem.data.exposure is not None)
        known = problem.response.cells[self.steps] | steady
        units = np.broadcast_to(problem.family.column_units(), len(self._names))
        for name, marginal, usable, unit in zip(
            self._names, self.marginals, known.T, units, strict=True
        ):
            if not (isinstance(marginal, Table) and np.isnan(marginal.scores).any()):
                means[name] = np.where(usable, unit * marginal.mixed_mean(self.weights), np.nan)
        table = one_step_table(self.probabilities, means, self.log_scores, titles)
        return table.set_axis(self.steps)

    def scores(self, level: float) -> pd.DataFrame:
        """For each column on a line: an interval, whether it holds the value, and the CRPS."""
        table: dict[str, Array] = {}
        values = self.problem.response.values[self.steps].reshape(len(self.steps), -1)
        for name, marginal, y in zip(self._names, self.marginals, values.T, strict=True):
            if marginal.is_circular or isinstance(marginal, Table):
                continue
            lower, upper = (
                mixed_quantile(marginal, self.weights, (1 + sign * level) / 2) for sign in (-1, 1)
            )
            found = {"lower": lower, "upper": upper, "covered": (lower <= y) & (y <= upper)}
            found["crps"] = crps(marginal, self.weights, np.where(np.isnan(y), lower, y))
            table |= {titled(k, name): np.where(np.isnan(y), np.nan, v) for k, v in found.items()}
        return pd.DataFrame(table, self.steps)
