"""The built-in model that comes nearest to a PyMC model, on the same data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pmhmm.data.observations import Observations
from pmhmm.distribution.emission import Stream
from pmhmm.distribution.tensors import peek
from pmhmm.emissions import Binomial
from pmhmm.emissions.family import Family
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.pymc_model.rows import Rows
from pmhmm.estimation.pymc_model.series import HiddenSeries
from pmhmm.support.types import Array, Tensor

_MOST_COVARIATES = 12
_WITH_A_LEVEL = {
    "normal": "mu",
    "mvnormal": "mu",
    "lognormal": "mu",
    "gamma": "mu",
    "poisson": "mu",
    "bernoulli": "p",
}


def _family(stream: Stream, components: list[Tensor], values: Array) -> str | Family:
    component = stream.components_of(components)[0]
    least = np.nanmin(values)
    general = "poisson" if stream.discrete and least >= 0 else "normal"
    if stream.mixed:
        return general
    op = component.owner.op
    if isinstance(op, pm.Categorical | pm.Bernoulli):
        return "categorical" if isinstance(op, pm.Categorical) else "bernoulli"
    if isinstance(op, pm.Binomial | pm.BetaBinomial):
        trials = peek(
            op.dist_params(component.owner)[0]
            if isinstance(op, pm.Binomial)
            else component.owner.inputs[2]
        )
        return Binomial(int(max(np.nanmax(values), 0 if trials is None else trials.max())))
    if isinstance(op, pm.Beta) and 0 < least <= np.nanmax(values) < 1:
        return "beta"
    if isinstance(op, pm.VonMises):
        return "von_mises"
    if isinstance(op, pm.LogNormal | pm.Gamma | pm.Weibull | pm.Exponential) and least > 0:
        return "lognormal" if isinstance(op, pm.LogNormal) else "gamma"
    return general


def _candidates(series: HiddenSeries, number: int) -> list[Array]:
    """Columns of whatever data in a stream's emission have a row for each step.

    An index becomes indicators, unless it only tells the sequences apart.
    """
    if len(series.hmms) > 1 or not series.streams[number].varies:
        return []
    ((_, inputs, _),) = series.each()
    components = series.streams[number].components_of(inputs[5:])
    columns = []
    for _, _, values, varies in Rows(series, components).covariates:
        if not any(np.array_equal(values.ravel(), index) for index in series.indices):
            columns += list(values.reshape(len(values), -1).T[: 2 * _MOST_COVARIATES])
        elif varies:
            columns += [
                values.ravel() == level for level in np.unique(values)[1:][:_MOST_COVARIATES]
            ]
    return [column.astype(float) for column in columns]


def _independent(candidates: list[Array], seen: Array) -> list[Array]:
    columns = [np.ones(len(seen))]
    for column in candidates:
        if np.isfinite(column).all():
            wider = [*columns, (column - column.mean()) / (column.std() or 1)]
            if np.linalg.matrix_rank(np.column_stack(wider)[seen], 1e-6) == len(wider):
                columns = wider
    return columns[1 : 1 + _MOST_COVARIATES]


class StandIn(NamedTuple):
    """As arguments of `pmhmm.fit`."""

    data: Observations
    emission: Emission
    formula: list[str]

    @classmethod
    def of(cls, series: HiddenSeries, most_columns: int | None = None) -> "StandIn":
        """With `most_columns`, it has only so many, and takes them all as independent."""
        data, components = series.data, series.hmms[0].owner.inputs[5:]
        families: dict[Any, Any] = {}
        covariates: dict[str, Array] = {}
        table: dict[str, Array] = {}
        terms: dict[str | None, str] = {}
        for number, stream in enumerate(series.streams):
            columns = _independent(_candidates(series, number), data.seen)
            named = {f"x{len(covariates) + i}": column for i, column in enumerate(columns)}
            covariates |= named
            for i in series.stream_columns[number]:
                values, name = data.values[:, i], data.columns[i]
                name = name if isinstance(name, str) and "`" not in name else f"y{i}"
                if len(np.unique(values[~np.isnan(values)])) > 1 and len(table) != most_columns:
                    families[name] = _family(stream, components, values)
                    table[name] = values
                    terms[name] = " + ".join(named)
        if not families:
            raise ValueError("The values are all the same, so they show no states. Check the data.")
        frame = pd.DataFrame(table)
        emission: Any = families
        is_vector = len(series.streams) == 1 and {*families.values()} == {"normal"}
        if len(families) == 1 or (is_vector and most_columns is None):
            first = next(iter(families))
            emission = families[first] if len(families) == 1 else "mvnormal"
            families, terms = {None: emission}, {None: terms[first]}
        formulas = [
            f"`{'' if name is None else f'{name}_'}{_WITH_A_LEVEL[family]}` ~ {terms[name]}"
            for name, family in families.items()
            if terms[name] and family in _WITH_A_LEVEL
        ]
        observed = Observations(
            frame.iloc[:, 0] if frame.shape[1] == 1 else frame,
            groups=data.sequence,
            covariates=covariates or None,
        )
        return cls(observed.changed(groups=data.groups), emission, formulas)
