"""The distribution of values that were not observed: future steps, and gaps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.support.display import Block, Result
from pmhmm.support.types import Array, Params


def _mixture_quantile(marginal: Marginal, weights: Array, q: float) -> Array:
    """By bisection between the states' own quantiles."""
    lower, upper = (np.broadcast_to(b, (len(weights), b.shape[-1])) for b in marginal.bracket(q))
    # The quantile lies above `low`, and at or below `high`.
    low, high = lower.min(axis=1) - 1.0 * marginal.discrete, 1.0 * upper.max(axis=1)

    def reached(values: Array) -> Array:
        return (weights * marginal.cdf(values[:, None])).sum(axis=1) >= q - 1e-14

    high = np.where(reached(low), low, high)  # a mass at the lower end, such as at zero
    for _ in range(64):
        middle = np.floor((low + high) / 2) if marginal.discrete else (low + high) / 2
        enough = reached(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """What a model expects at some steps: those of a forecast, or those with a gap.

    The mean and the quantiles are exact, or with lags or random intercepts averages over draws.

    Attributes
    ----------
    steps : ndarray of shape (n,)
        How far ahead each step is, from 1, or the row of each step that has a gap.
    state_probabilities : ndarray of shape (n, K)
    draws : ndarray of shape (draws, n) or (draws, n, D)
        Joint draws over the steps. A cell that was observed keeps its value.
    """

    steps: Array
    state_probabilities: Array
    draws: Array
    _family: Family
    _params: Params
    _sample: Sample
    _weights: Array  # of the columns of `_params`: the states, or scenarios for them

    def _shaped(self, columns: list[Array]) -> Array:
        return np.column_stack(columns).reshape(self._sample.values.shape)

    @cached_property
    def _marginals(self) -> list[Marginal]:
        return self._family.marginals(self._sample, self._params) if len(self.steps) else []

    @property
    def mean(self) -> Array:
        """The mean, shape (n,) or (n, D). A direction for angles; NaN for text labels."""
        if not len(self.steps):
            return self._sample.values
        means = self._shaped([m.mixed_mean(self._weights) for m in self._marginals])
        gaps = np.isnan(self._sample.values)
        known = pd.DataFrame(self._family.decode(np.nan_to_num(self._sample.values)))
        known = known.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        return np.where(gaps, means, known.reshape(means.shape))

    def quantile(self, q: Any) -> Array:
        """Quantiles, shaped like `mean`, with a first axis for `q` if it is a list."""
        if np.ndim(q):
            return np.stack([self.quantile(one) for one in q])
        if not 0 < q < 1:
            raise ValueError(f"A quantile must lie strictly between 0 and 1, not {q}.")
        values = self._sample.values
        if not len(self.steps):
            return values
        found = [_mixture_quantile(m, self._weights, q) for m in self._marginals]
        return np.asarray(
            self._family.decode(np.where(np.isnan(values), self._shaped(found), values))
        )

    def to_frame(self) -> pd.DataFrame:
        """The state probabilities, the mean and the 5%, 50% and 95% quantiles."""
        table = {f"P(state {k})": p for k, p in enumerate(self.state_probabilities.T)}
        names = self._family.column_names()
        summaries = {"mean": self.mean} | {f"{q:.0%}": self.quantile(q) for q in (0.05, 0.5, 0.95)}
        for label, values in summaries.items():
            if names is None:
                table[label] = values
            else:
                table |= {f"{name} {label}": values[:, i] for i, name in enumerate(names)}
        return pd.DataFrame(table, index=pd.Index(self.steps, name="step"))

    def _blocks(self) -> list[Block]:
        shown = ", of which the first 20" if len(self.steps) > 20 else ""
        return [f"Prediction for {len(self.steps)} steps{shown}:", self.to_frame().head(20)]
