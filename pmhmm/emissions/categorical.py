"""Categorical states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pmhmm._compiled.kernels import chains, predictors, tables
from pmhmm._compiled.kernels.calls import Call, bind
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm.data.observations import Observations
from pmhmm.emissions.family import CompiledFamily, Trait, Workspace, chances
from pmhmm.emissions.marginals import Marginal, Table
from pmhmm.emissions.response import Response
from pmhmm.emissions.univariate import Univariate
from pmhmm.parameters import laws
from pmhmm.parameters.layout import Layout, Parameter, as_rows
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params, Tensor

MAX_CATEGORIES = 10_000


class _CategoricalPart(CompiledFamily):
    """The table has a row for each category, and a last one for gaps."""

    def __init__(self, workspace: Workspace, size: int) -> None:
        self.workspace, self.size = workspace, size
        self.p, self.counts, self.fixed = (
            array.reshape(-1, size)
            for array in (workspace.values, workspace.d_values, workspace.fixed)
        )
        self.level = np.nan_to_num(workspace.response.values, nan=size).astype(np.int64)
        self.prior = workspace.hyper and laws.Dirichlet(workspace.hyper["alpha"]).given(self.fixed)

    def forward(self) -> list[Call]:
        workspace, logs = self.workspace, blank_table(self.size + 1, self.workspace.n_states)
        shape = {"n_rows": workspace.n_states, "n_columns": self.size}
        calls = [
            bind(tables.transpose, source=self.p, target=logs, **shape, logs=True),
            bind(
                tables.spread,
                by_level=logs,
                level=self.level,
                table=workspace.table,
                add=workspace.add,
            ),
        ]
        if self.prior:
            terms = {"prior_counts": self.prior.counts.ravel(), "constant": self.prior.constant}
            calls.append(bind(chains.dirichlet, values=workspace.values, **terms))
        return calls

    def backward(self) -> list[Call]:
        workspace, pooled = self.workspace, blank_table(self.size + 1, self.workspace.n_states)
        shape = {"n_rows": self.size, "n_columns": workspace.n_states}
        calls = [
            bind(tables.pool, weights=workspace.weights, level=self.level, by_level=pooled),
            bind(tables.transpose, source=pooled, target=self.counts, **shape, logs=False),
        ]
        if self.prior:
            counts = self.prior.counts.ravel()
            calls.append(bind(chains.add_counts, prior_counts=counts, counts=workspace.d_values))
        return calls

    def update(self) -> list[Call]:
        step = bind(chains.normalise, counts=self.counts, fixed=self.fixed, rows=self.p)
        return [*self.backward(), step]


class _TiltedPart(_CategoricalPart):
    """With a multinomial logit at each step. A workspace with shifts has no prior."""

    def __init__(self, workspace: Workspace, size: int) -> None:
        super().__init__(workspace, size)
        self.rows = np.zeros((len(self.level), *self.p.shape))

    def forward(self) -> list[Call]:
        workspace = self.workspace
        return [
            bind(
                predictors.multinomial_logit,
                base=self.p,
                shifts=workspace.shifts["p"],
                rows=self.rows,
            ),
            bind(
                predictors.pick,
                rows=self.rows,
                level=self.level,
                table=workspace.table,
                add=workspace.add,
            ),
        ]

    def backward(self) -> list[Call]:
        d_values = {"d_shifts": self.workspace.d_shifts["p"], "counts": self.counts}
        given = {"rows": self.rows, "level": self.level, "weights": self.workspace.weights}
        return [bind(predictors.pick_back, **given, **d_values)]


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
            raise InputError(f"Give between 1 and {MAX_CATEGORIES:,} categories, all different.")
        object.__setattr__(self, "categories", categories)

    @property
    def _labels(self) -> Array:
        return np.array(self.categories)

    def layout(self) -> Layout:
        return {"p": Parameter("simplex", 0.0, 1.0, shape=self._labels.shape, dims=("category",))}

    def domain(self) -> None:
        return None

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
            raise InputError("No label is observed. Name them in the family's categories=.")
        return replace(self, categories=tuple(np.unique(y[~np.isnan(y)]).astype(np.int64)))

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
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

    def part(self, workspace: Workspace) -> CompiledFamily:
        return (_TiltedPart if workspace.shifts else _CategoricalPart)(workspace, len(self._labels))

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
        response, possible = super().read(data), data.possible_states(len(self._labels))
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
