"""Categorical states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions import laws
from pmhmm.emissions.marginals import Marginal, Table
from pmhmm.emissions.parameters import Held, Parameter
from pmhmm.emissions.sample import Sample
from pmhmm.emissions.univariate import Univariate
from pmhmm.observations import Observations

MAX_CATEGORIES = 10_000


@dataclass(frozen=True)
class Categorical(Univariate):
    """Integer or text labels with probabilities `p`, a column for each of `categories`.

    Without `categories`, a fit takes the sorted labels in the data, and given parameters are for
    the integers from 0. Prior: each state's p ~ Dirichlet(`alpha`).
    """

    name = "categorical"
    discrete = True
    takes_labels = True
    categories: tuple[Any, ...] | None = None

    def __post_init__(self) -> None:
        if self.categories is None:
            return
        categories = tuple(np.asarray(list(self.categories)).tolist())
        if not 0 < len(set(categories)) == len(categories) <= MAX_CATEGORIES:
            raise ValueError(f"Give between 1 and {MAX_CATEGORIES:,} categories, all different.")
        object.__setattr__(self, "categories", categories)

    @property
    def _labels(self) -> Array:
        return np.array(self.categories)

    def layout(self) -> dict[str, Parameter]:
        return {"p": Parameter("simplex", 0.0, 1.0, shape=self._labels.shape, dims=("category",))}

    def coords(self) -> dict[str, list[Any]]:
        return {"category": self._labels.tolist()}

    def bind(self, data: Observations) -> Self:
        if self.categories is not None:
            return self
        y = self.column(data)[0]
        if data.labels[0] is not None:
            return replace(self, categories=data.labels[0])
        data.require(~np.isnan(y) & (y != np.floor(y)), "labels must be whole numbers or text")
        if not data.n_obs:
            raise ValueError("No label is observed. Name them: Categorical(categories=[...]).")
        return replace(self, categories=tuple(np.unique(y[~np.isnan(y)]).astype(np.int64)))

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        size = np.shape(params.get("p", [1]))[-1:] or (1,)
        return replace(self, categories=self.categories or tuple(range(size[0]))), dict(params)

    def read(self, data: Observations) -> Sample:
        y, exposure = self.column(data)
        seen, text = ~np.isnan(y), data.labels[0]
        given = y[seen] if text is None else np.array(text)[y[seen].astype(int)]
        codes = np.full(len(y), np.nan)
        codes[seen] = pd.Index(self._labels.tolist()).get_indexer(given)
        shown = self._labels[:20].tolist()
        data.require(codes < 0, f"the categories are {shown} (see Categorical(categories=...))")
        return Sample(codes, exposure)

    def decode(self, values: Array) -> Any:
        return self._labels[values.astype(int)]

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        numeric = self._labels.dtype.kind in "biuf"
        return Table(p["p"], 1.0 * self._labels if numeric else np.full(len(self._labels), np.nan))

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return np.log(p["p"].T[y[:, 0].astype(int)])

    def sort_key(self, params: Params) -> Array:
        scores = self.marginal(params, np.ones(1)).mean()
        return params["p"] @ np.arange(len(self._labels)) if np.isnan(scores).any() else scores

    def max_components(self, sample: Sample) -> float:
        return 1

    def _counts(self, sample: Sample, weights: Array, hyper: Hyper | None = None) -> Array:
        counts = np.zeros((weights.shape[1], len(self._labels)))
        counts[:, sample.levels.y.astype(int)] = sample.pool(weights).T
        return counts if hyper is None else counts + (np.asarray(hyper["alpha"]) - 1)

    def guess(self, sample: Sample, weights: Array) -> Params:
        p = Held().rows("p", self._counts(sample, weights))
        return {"p": 0.99 * p + 0.01 / p.shape[1]}

    def update(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None, held: Held
    ) -> Params:
        return {"p": held.rows("p", self._counts(sample, weights, hyper))}

    def gradient(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None
    ) -> Params:
        return {"p": self._counts(sample, weights, hyper) / (params["p"] + 1e-300)}

    def default_prior(self, sample: Sample) -> Hyper:
        return {"alpha": np.ones(len(self._labels))}

    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, laws.Law]:
        return {"p": laws.Dirichlet(np.asarray(hyper["alpha"]))}

    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        import pymc as pm

        return pm.Categorical.dist(p["p"])
