"""Categorical states."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm.data.observations import Observations
from pmhmm.emissions.family import Trait, chances
from pmhmm.emissions.marginals import Marginal, Table
from pmhmm.emissions.response import Response
from pmhmm.emissions.univariate import Univariate
from pmhmm.parameters import laws
from pmhmm.parameters.layout import Layout, Parameter, as_rows
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Labels, Params, Tensor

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
    categories: tuple[Hashable, ...] | None = None

    def __post_init__(self) -> None:
        if self.categories is None:
            return
        categories = tuple(np.asarray(list(self.categories)).tolist())
        if not 0 < len(set(categories)) == len(categories) <= MAX_CATEGORIES:
            raise InputError(f"Give between 1 and {MAX_CATEGORIES:,} categories, all different.")
        object.__setattr__(self, "categories", categories)

    @property
    def _labels(self) -> Array:
        return np.array(self.categories)

    def layout(self) -> Layout:
        return {"p": Parameter("simplex", 0.0, 1.0, shape=self._labels.shape, dims=("category",))}

    def domain(self) -> None:
        return None

    def coords(self) -> Labels:
        return {"category": self._labels.tolist()}

    def bind(self, data: Observations) -> Self:
        if self.categories is not None:
            return self
        y = self.column(data)[0]
        if data.labels[0] is not None:
            return replace(self, categories=data.labels[0])
        data.require(~np.isnan(y) & (y != np.floor(y)), "labels must be whole numbers or text")
        if not data.n_obs:
            raise InputError("No label is observed. Name them in the family's categories=.")
        return replace(self, categories=tuple(np.unique(y[~np.isnan(y)]).astype(np.int64)))

    def bind_params(self, params: Mapping[str, ArrayLike]) -> tuple[Self, dict[str, ArrayLike]]:
        size = np.shape(params.get("p", [1]))[-1:] or (1,)
        return replace(self, categories=self.categories or tuple(range(size[0]))), dict(params)

    def read(self, data: Observations) -> Response:
        y, exposure = self.column(data)
        seen, text = ~np.isnan(y), data.labels[0]
        given = y[seen] if text is None else np.array(text)[y[seen].astype(int)]
        codes = np.full(len(y), np.nan)
        codes[seen] = pd.Index(self._labels.tolist()).get_indexer(given)
        shown = self._labels[:20].tolist()
        data.require(codes < 0, f"the categories are {shown} (see the family's categories=)")
        return Response(codes, exposure)

    def decode(self, values: Array) -> Array | pd.DataFrame:
        return self._labels[values.astype(int)]

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        numeric = self._labels.dtype.kind in "biuf"
        return Table(p["p"], 1.0 * self._labels if numeric else np.full(len(self._labels), np.nan))

    @np.errstate(divide="ignore")
    def log_density(self, response: Response, params: Params) -> Array:
        codes = np.nan_to_num(response.values).astype(np.int64)
        if response.shifts:
            p = self.at_steps(response, params)["p"]
            logs = np.log(p[np.arange(len(codes)), :, codes])
        else:
            logs = np.log(params["p"]).T[codes]
        return np.where(response.seen[:, None], logs, 0.0)

    def sort_key(self, params: Params) -> Array:
        scores = self.marginal(params, np.ones(1)).mean()
        return params["p"] @ np.arange(len(self._labels)) if np.isnan(scores).any() else scores

    def max_components(self, response: Response) -> float:
        return 1

    def guess(self, response: Response, weights: Array) -> Params:
        counts = np.zeros((weights.shape[1], len(self._labels)))
        counts[:, response.levels.y.astype(int)] = response.pool(weights).T
        return {"p": 0.99 * as_rows(counts) + 0.01 / counts.shape[1]}

    def default_prior(self, response: Response) -> Hyper:
        return {"alpha": np.ones(len(self._labels))}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return chances(list(p["p"]))

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        return {"p": laws.Dirichlet(np.asarray(hyper["alpha"]))}

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm

        return pm.Categorical.dist(p["p"])


@dataclass(frozen=True)
class Observed(Categorical):
    """The values are the states themselves, as the grades of a disease are.

    State k is the k-th of the `categories`, by default the sorted numbers in the data. `errors`
    lists the pairs (state, state that it can be mistaken for). Their
    probabilities are in `p`. Where the data's `known_states` name one state, there is no error.
    """

    name = "observed"
    shows_states = True
    errors: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        pairs = np.array(list(self.errors))
        if pairs.size and (
            pairs.dtype.kind not in "iu" or pairs.shape[1:] != (2,) or pairs.min() < 0
        ):
            raise InputError("errors must list pairs of states that count from 0, as [(0, 1)].")
        object.__setattr__(self, "errors", tuple(map(tuple, pairs.tolist())))

    def bind(self, data: Observations) -> Self:
        if self.categories is None and (labels := data.labels[0]) is not None:
            raise InputError(
                f"The states are text, {list(labels)}, which does not say how to number them. List "
                "them in their order, as in Observed(categories=['well', 'ill', 'dead']) "
                "(--emission 'observed(categories=[...])')."
            )
        return super().bind(data)

    def held(self, n_states: int) -> Params:
        if n_states != len(self._labels):
            raise InputError(
                f"The values show the states {self._labels.tolist()}, so there are "
                f"{len(self._labels)} and not {n_states}. Name any that was never seen in "
                "categories=."
            )
        possible = np.eye(n_states, dtype=bool)
        for state, other in self.errors:
            if max(state, other) >= n_states:
                raise InputError(
                    f"errors names state {max(state, other)}, but they end at {n_states - 1}."
                )
            possible[state, other] = True
        certain = possible.sum(axis=1, keepdims=True) == 1
        return {"p": np.where(possible, np.where(certain, 1.0, np.nan), 0.0)}

    def read(self, data: Observations) -> Response:
        response = super().read(data)
        possible = data.possible_states(len(self._labels))
        if possible is None or not self.errors:
            return response
        certain = response.seen & (possible.sum(axis=1) == 1)
        data.require(
            certain & (response.values != possible.argmax(axis=1)),
            "known_states names another state there",
        )
        return replace(
            response, values=np.where(certain, np.nan, response.values), with_given=response.values
        )

    def guess(self, response: Response, weights: Array) -> Params:
        """Each state mostly shows itself, so that no search swaps their roles."""
        size = len(self._labels)
        return {"p": np.resize(0.85 * np.eye(size) + 0.15 / size, (weights.shape[1], size))}
