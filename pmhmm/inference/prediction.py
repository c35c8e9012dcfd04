"""The distribution of values that were not observed: forecasts, and the values in gaps."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pmhmm.emissions.family import Family
from pmhmm.emissions.marginals import Marginal, Table
from pmhmm.emissions.response import Response
from pmhmm.inference.unobserved import Future, Gaps
from pmhmm.model.structure import Estimate
from pmhmm.parameters.layout import wrap_angle
from pmhmm.support.display import Block, Result, state_titles
from pmhmm.support.errors import InputError
from pmhmm.support.tables import noted
from pmhmm.support.types import Array, Params

# Under lags, this many paths stand behind a mean and quantiles, or the fewer if they are long.
_PATHS, _FEWEST_PATHS, _PATH_CELLS = 2000, 200, 2_000_000
# Equally probable values of the parameters and random intercepts.
Scenarios = list[Estimate]


class Mixture(NamedTuple):
    """A distribution at each step of a `response`. It mixes the states of each scenario."""

    response: Response
    params: Params
    weights: Array


def mixed_quantile(marginal: Marginal, weights: Array, q: float) -> Array:
    """By bisection. Angles are cut opposite their mean, and may then lie beyond pi."""

    def cdf(values: Array) -> Array:
        return (weights * marginal.cdf(values[:, None])).sum(axis=1)

    def reached(values: Array) -> Array:
        if not marginal.is_circular:
            return cdf(values) >= q - 1e-14
        turns = np.rint((values - wrap_angle(values)) / (2 * np.pi))
        return turns + cdf(wrap_angle(values)) - below_cut >= q

    if marginal.is_circular:
        low = marginal.mixed_mean(weights) - np.pi
        high = low + 2 * np.pi
        below_cut = cdf(wrap_angle(low)) - (low < -np.pi)
    else:
        lower, upper = (
            np.broadcast_to(b, (len(weights), b.shape[-1])) for b in marginal.bracket(q)
        )
        # The quantile lies above `low`, and at or below `high`.
        low = lower.min(axis=1) - 1.0 * marginal.discrete
        high = 1.0 * upper.max(axis=1)
        high = np.where(reached(low), low, high)  # a mass at the lower end, such as at zero
    for _ in range(64):
        middle = np.floor((low + high) / 2) if marginal.discrete else (low + high) / 2
        if np.all((middle == low) | (middle == high)):
            break
        enough = reached(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return marginal.snapped(high)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Prediction(Result):
    """What a model expects at some steps: those of a forecast, or those with a gap.

    For a built-in model, the probabilities and the mean are those at its parameters. They are
    exact, or with lags or random intercepts averages over draws. For a fit, the quantiles and the
    draws carry the uncertainty of the parameters too. For a PyMC model, all come from the draws.

    Attributes
    ----------
    steps : ndarray of shape (n,)
        How far ahead each step is, from 1, or the row of each step that has a gap.
    sequences : ndarray of shape (n,), or None
        In a forecast of several sequences, which lie end to end, the name of each step's.
    times : Index of length n, or None
        In a forecast of data that have times, the date or time of each step.
    state_probabilities : ndarray of shape (n, K)
    draws : ndarray of shape (draws, n) or (draws, n, D)
        Joint draws over the steps. A cell that was observed keeps its value.
    """

    steps: Array
    sequences: Array | None
    times: pd.Index | None
    state_probabilities: Array
    draws: Array
    _names: list[Hashable] | None
    _circular: Array | bool = False
    _state_names: Sequence[str] | None = None

    def named(self, state_names: Sequence[str] | None) -> Self:
        """The same, whose table calls the states by these names."""
        return replace(self, _state_names=state_names)

    @cached_property
    def _index(self) -> pd.Index:
        steps = pd.Index(self.steps, name="step")
        if self.times is not None:
            steps = self.times.rename(self.times.name or "time")
        if self.sequences is None:
            return steps
        return pd.MultiIndex.from_arrays([self.sequences, steps], names=["sequence", steps.name])

    @property
    def _is_text(self) -> Array:
        """For each column, whether it holds labels that are not numbers."""
        return np.zeros(len(self._names or [None]), dtype=bool)

    @property
    def mean(self) -> Array:
        """The mean, shape (n,) or (n, D). A direction for angles; NaN for text labels."""
        direction = np.angle(np.exp(1j * self.draws).mean(axis=0))
        return np.where(self._circular, direction, self.draws.mean(axis=0))

    def _quantile(self, q: float) -> Array:
        unwrapped = self.mean + wrap_angle(self.draws - self.mean)
        draws = np.where(self._circular, unwrapped, self.draws)
        return np.quantile(draws, q, axis=0, method="inverted_cdf")

    def quantile(self, q: Any) -> Array:
        """Quantiles, shaped like `mean`, with a first axis for `q` if it is a list.

        Those of angles lie within half a turn of their mean. Text labels have none.
        """
        if np.ndim(q):
            return np.stack([self.quantile(one) for one in q])
        if not 0 < q < 1:
            raise InputError(f"A quantile must lie strictly between 0 and 1, not {q}.")
        return self._quantile(q)

    @property
    def probabilities(self) -> pd.DataFrame:
        """A column for each label of a categorical family, as "P(label)"."""
        return pd.DataFrame(index=self._index)

    def to_frame(self) -> pd.DataFrame:
        """The probabilities of the states and of any labels, the mean, and three quantiles.

        A forecast is indexed by its times if the data have any, and otherwise by its steps.
        """
        titles = state_titles(self.state_probabilities.shape[1], self._state_names)
        table = {f"P({k})": p for k, p in zip(titles, self.state_probabilities.T, strict=True)}
        names, is_text = self._names, self._is_text
        if not (is_text.size and is_text.all()):
            summaries = {"mean": self.mean} | {
                f"{q:.0%}": self.quantile(q) for q in (0.05, 0.5, 0.95)
            }
            for title, values in summaries.items():
                if names is None:
                    table[title] = values
                    continue
                numeric = (i for i in range(len(names)) if not is_text[i : i + 1].any())
                table |= {f"{names[i]} {title}": values[:, i] for i in numeric}
        whole = pd.concat([pd.DataFrame(table, index=self._index), self.probabilities], axis=1)
        return noted(whole, [])

    def _blocks(self) -> list[Block]:
        shown = ", of which the first 20" if len(self.steps) > 20 else ""
        whose = "" if self.sequences is None else f" of {len(set(self.sequences))} sequences"
        return [f"Prediction for {len(self.steps)} steps{whose}{shown}:", self.to_frame().head(20)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _OfFamily(Prediction):
    """Its summaries come from the family's own distribution functions."""

    _family: Family
    _at_estimate: Mixture
    _predictive: Mixture

    @property
    def _known(self) -> Array:
        return self._at_estimate.response.values

    def _shaped(self, columns: list[Array]) -> Array:
        return np.column_stack(columns).reshape(self._known.shape)

    @cached_property
    def _marginals(self) -> list[Marginal]:
        return self._family.marginals(*self._at_estimate[:2]) if len(self.steps) else []

    @property
    def _is_text(self) -> Array:
        return np.array(
            [isinstance(m, Table) and np.isnan(m.scores).any() for m in self._marginals]
        )

    def _as_numbers(self, codes: Array) -> Array:
        table = pd.DataFrame(self._family.decode(np.nan_to_num(codes)))
        numbers = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        return np.where(self._is_text, np.nan, numbers).reshape(codes.shape)

    @property
    def mean(self) -> Array:
        if not len(self.steps):
            return self._known
        means = self._shaped([m.mixed_mean(self._at_estimate.weights) for m in self._marginals])
        means = means * self._family.column_units()
        return np.where(np.isnan(self._known), means, self._as_numbers(self._known))

    def _quantile(self, q: float) -> Array:
        if not len(self.steps):
            return self._known
        if self._is_text.all():
            raise InputError("Text labels have no order, and so no quantiles. Use .probabilities.")
        response, params, weights = self._predictive
        found = [mixed_quantile(m, weights, q) for m in self._family.marginals(response, params)]
        codes = np.where(np.isnan(self._known), self._shaped(found), self._known)
        return (
            self._as_numbers(codes)
            if self._is_text.any()
            else np.asarray(self._family.decode(codes))
        )

    @property
    def probabilities(self) -> pd.DataFrame:
        table, names = {}, self._family.column_names() or [None]
        for i, marginal in enumerate(self._marginals):
            if not isinstance(marginal, Table):
                continue
            known = self._known.reshape(len(self.steps), -1)[:, i, None]
            chances = (self._at_estimate.weights[:, None] @ marginal.p)[:, 0]
            chances = np.where(np.isnan(known), chances, known == marginal.codes)
            stream, dim = (
                ("", "category") if names[i] is None else (f"{names[i]} ", f"{names[i]}_category")
            )
            for title, column in zip(self._family.coords()[dim], chances.T, strict=True):
                table[f"{stream}P({title})"] = column
        return pd.DataFrame(table, index=self._index)


def _mixed(
    unseen: Future | Gaps, scenarios: Scenarios, draws: int, rng: np.random.Generator
) -> tuple[Array, Mixture, Array]:
    """The state probabilities, the distribution of the values, and draws of those."""
    problem, steps = unseen.problem, unseen.steps
    lagged = bool(problem.pasts)
    n_states = len(scenarios[0].initial)
    n_paths = int(np.clip(_PATH_CELLS // (len(steps) * n_states + 1), _FEWEST_PATHS, _PATHS))
    share = 1 / len(scenarios)
    counts = np.diff(np.floor(np.linspace(0, draws, len(scenarios) + 1) + 0.5)).astype(int)
    size = int(np.ceil(share * n_paths + 1e-9)) if lagged else 1
    probabilities = np.zeros((len(steps), n_states))
    values = []
    weights, shifts, params = [], [], []
    for estimate, count in zip(scenarios, counts, strict=True):
        paths = unseen.draw(estimate, max(count, size * lagged), rng)
        probabilities += share * paths.probabilities
        values.append(paths.drawn.values[:count])
        params += [estimate.params] * size
        if lagged:  # each path has its own past, and so is a scenario too
            weights += list((np.eye(n_states)[paths.states[:size]] + 1e-9) * share / size)
            shifts += [{n: s[i] for n, s in paths.drawn.shifts.items()} for i in range(size)]
        else:
            weights.append(share * paths.probabilities + 1e-300)
            shifts.append({n: s[steps] for n, s in problem.formula_shifts(estimate).items()})
    # Each state keeps its exact probability, and shares it among the scenarios that are in it.
    exact = np.hstack(weights) * np.tile(probabilities / np.sum(weights, axis=0), len(weights))
    moved = {name: np.concatenate([shift[name] for shift in shifts], axis=1) for name in shifts[0]}
    joined = {name: np.concatenate([param[name] for param in params]) for name in params[0]}
    mixture = Mixture(problem.response.take(steps).moved(moved), joined, exact)
    return probabilities, mixture, np.concatenate(values)[rng.permutation(draws)]


def predict(
    unseen: Future | Gaps,
    at_estimate: Scenarios,
    plausible: Scenarios,
    draws: int,
    rng: np.random.Generator,
) -> Prediction:
    """`plausible` is empty if the parameters are known."""
    probabilities, centre, values = _mixed(unseen, at_estimate, 0 if plausible else draws, rng)
    predictive, family = centre, unseen.problem.family
    if plausible:
        _, predictive, values = _mixed(unseen, plausible, draws, rng)
    if values.size:
        values = np.asarray(family.decode(values.reshape(-1, *values.shape[2:]))).reshape(
            values.shape
        )
    return _OfFamily(
        **unseen.labels(),
        state_probabilities=probabilities,
        draws=values,
        _names=family.column_names(),
        _family=family,
        _at_estimate=centre,
        _predictive=predictive,
    )
