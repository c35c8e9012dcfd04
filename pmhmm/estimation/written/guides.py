"""Starts for a written model, from a built-in one that stands in for it.

Nothing is known of what its parameters mean. So a start is a division of the steps among the
states, which the core's recipes and search make on the same data.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors

from pmhmm.data.observations import Observations
from pmhmm.distribution.emission import Stream
from pmhmm.distribution.tensors import peek
from pmhmm.emissions import Binomial
from pmhmm.estimation import starts
from pmhmm.estimation.ladder import Ladder
from pmhmm.estimation.recipes import Recipes
from pmhmm.estimation.search import Effort
from pmhmm.estimation.written.reading import Written
from pmhmm.kernels.inference import Trellis
from pmhmm.kernels.stay_trellis import StayTrellis
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array, Tensor

_MOST_COLUMNS, _MOST_COVARIATES = 8, 6


def _pairs(weights: Array) -> Array:
    return weights[:-1].T @ weights[1:]


class Guide(NamedTuple):
    """Each step's weight in each state, and the expected number of each move."""

    weights: Array
    moves: Array

    @classmethod
    def of(cls, trellis: Trellis) -> "Guide":
        _, weights, slopes, _ = trellis.gradients()
        if isinstance(trellis, StayTrellis):
            return cls(weights, _pairs(weights))
        return cls(weights, (slopes * trellis.transition).sum(axis=0))

    def reordered(self, order: Array) -> "Guide":
        return Guide(self.weights[:, order], self.moves[np.ix_(order, order)])

    def split(self, state: int, share: Array) -> "Guide":
        """With a last state that takes this share of another at each step."""
        twice = self.reordered(np.append(np.arange(len(self.moves)), state))
        weights = twice.weights.copy()
        weights[:, [state, -1]] *= np.column_stack([1 - share, share])
        return Guide(weights, twice.moves * _pairs(weights) / (_pairs(twice.weights) + 1e-300))


def _family(stream: Stream, components: list[Tensor], values: Array) -> object:
    component, least = stream.own(components)[0], np.nanmin(values)
    general = "poisson" if stream.discrete and least >= 0 else "normal"
    if stream.mixed:
        return general
    op = component.owner.op
    if isinstance(op, pm.Categorical | pm.Bernoulli):
        return "categorical"
    if isinstance(op, pm.Binomial | pm.BetaBinomial):
        trials = peek(
            op.dist_params(component.owner)[0]
            if isinstance(op, pm.Binomial)
            else component.owner.inputs[2]
        )
        return Binomial(int(max(np.nanmax(values), 0 if trials is None else trials.max())))
    if isinstance(op, pm.VonMises):
        return "von_mises"
    if isinstance(op, pm.LogNormal | pm.Gamma | pm.Weibull | pm.Exponential) and least > 0:
        return "lognormal" if isinstance(op, pm.LogNormal) else "gamma"
    return general


def _covariates(written: Written) -> Array:
    """Independent columns of whatever data in the emissions have a row for each step."""
    rv, n_steps = written.hmms[0], len(written.data)
    varying = [c for s in written.streams if s.varies for c in s.own(rv.owner.inputs[5:])]
    inputs = [x for component in varying for x in component.owner.inputs]
    leaves = (v for v in ancestors(inputs, written.model.basic_RVs) if v.owner is None)
    columns = np.ones((n_steps, 1))
    for value in (peek(leaf) for leaf in leaves if getattr(leaf, "ndim", 0)):
        if value is None or len(value) != n_steps or not value.size or not np.isfinite(value).all():
            continue
        for column in value.reshape(n_steps, -1).T[: 2 * _MOST_COVARIATES].astype(float):
            wider = np.column_stack([columns, (column - column.mean()) / (column.std() or 1)])
            if np.linalg.matrix_rank(wider[written.data.seen], 1e-6) == wider.shape[1]:
                columns = wider
    return columns[:, 1 : 1 + _MOST_COVARIATES]


class StandIn:
    """It has the written model's covariates, and any zeros of the chain in this `trellis`."""

    def __init__(self, written: Written, trellis: Trellis) -> None:
        self.n_states, values = written.n_states, written.data.values
        components, families, sloped = written.hmms[0].owner.inputs[5:], {}, []
        for stream in written.streams:
            for column in np.atleast_1d(stream.cells(np.arange(values.shape[1])[None])).ravel():
                if len(np.unique(values[:, column][~np.isnan(values[:, column])])) > 1:
                    own = _family(stream, components, values[:, column])
                    families[f"y{column}"] = own
                    if stream.varies and own in ("normal", "lognormal", "gamma", "poisson"):
                        sloped.append(f"y{column}")
        if not families:
            raise ValueError("The values are all the same, so they show no states. Check the data.")
        families = dict(list(families.items())[:_MOST_COLUMNS])
        table = pd.DataFrame(values).add_prefix("y")[list(families)]
        covariates = pd.DataFrame(_covariates(written)).add_prefix("x")
        self.n_slopes = max(covariates.shape[1], any(stream.varies for stream in written.streams))
        single = len(families) == 1
        data = Observations(
            table.iloc[:, 0] if single else table,
            groups=written.data.sequence,
            covariates=None if covariates.empty else covariates,
        )
        formulas = [
            f"{'' if single else name + '_'}mu ~ {' + '.join(covariates)}"
            for name in sloped
            if name in families and not covariates.empty
        ]
        emission = next(iter(families.values())) if single else families
        forbidden, initial = (trellis.transition == 0).all(axis=0), trellis.initial.mean(axis=0)
        self.constrained = bool(forbidden.any() or not initial.all())
        start = initial if self.constrained else "stationary"
        for formula in formulas, []:
            try:
                self.description = Description.pose(
                    "markov", start, forbidden, None, self.n_states, formula or None
                )
                self.problem = self.description.problem(data, emission, None)
                self.structure = self.description.at(self.problem, self.n_states)
                break
            except ValueError:
                if not formula:
                    raise

    @property
    def most_components(self) -> float:
        """How many states the mixture of single steps can tell apart."""
        return self.problem.family.max_components(self.problem.sample)

    def _guide(self, problem: Problem, estimate: Estimate) -> Guide:
        """Unless the chain gives them roles, the states are in order of size."""
        estimate = self.structure.estimate(self.structure.point(estimate))
        guide = Guide.of(problem.trellis(estimate))
        key = problem.sort_key(self.structure, self.structure.values(estimate))
        return guide if self.constrained else guide.reordered(np.argsort(key, kind="stable"))

    def plain(self) -> Guide:
        recipes = Recipes(self.problem, self.structure, np.random.default_rng(0))
        return self._guide(self.problem, recipes.plain()[0])

    def guides(
        self, kept: Array, count: int, effort: Effort, rng: np.random.Generator
    ) -> Iterator[Guide]:
        """Its own maximum on the `kept` steps, and then plain, split and random starts."""
        problem = self.problem if kept.all() else self.problem.on(self.problem.data.hiding(~kept))
        ladder = Ladder(problem, self.description, effort, int(rng.integers(2**62)), Workers())
        recipes, estimates, smaller = Recipes(problem, self.structure, rng), [], None
        with suppress(ValueError, ArithmeticError):
            estimates.append(ladder.found(self.n_states).estimate)
            if self.n_states > 1 and not (found := ladder.found(self.n_states - 1)).degenerate:
                smaller = found.estimate
        estimates += recipes.plain()
        if count > len(estimates):
            estimates += recipes.fresh(smaller, count - len(estimates), starts.WAYS)
        return (self._guide(problem, estimate) for estimate in estimates[:count])
