"""Does the model look like the data? Moments, frequencies and the shape of the residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pmhmm._types import Array
from pmhmm.frozen import FrozenHMM
from pmhmm.limits import check_count
from pmhmm.observations import Observations

_MISFIT_LEVEL = 0.001


def autocorrelation(values: Array, sequence: Array, lags: int) -> tuple[Array, Array]:
    """At lags from 1, over the observed pairs within a sequence, and the number of such pairs."""
    centred, correlations, counts = values - np.nanmean(values), [], []
    for lag in range(1, lags + 1):
        products = (centred[lag:] * centred[:-lag])[sequence[lag:] == sequence[:-lag]]
        pairs = np.count_nonzero(~np.isnan(products))
        # Without gaps this is the usual estimator, which divides by the length of the series.
        correlations.append(np.nansum(products) / (pairs + lag) if pairs else np.nan)
        counts.append(pairs)
    return np.array(correlations) / (np.nanmean(centred**2) or np.nan), np.array(counts)


def _long_run(model: FrozenHMM) -> Array:
    weights = model.stationary
    if not np.all(weights > 0):
        raise ValueError(
            "This check describes the long run, which a reducible chain does not reflect. "
            "Use the residuals instead."
        )
    return weights


def stationary_parts(model: FrozenHMM, data: Observations) -> list[tuple[Any, Array, Any]]:
    """Each column's name, its values, and its distribution in each state at each step."""
    family = model.emission
    blank = family.prepare(data.hiding(np.ones(len(data), dtype=bool)))
    values = family.prepare(data).values.reshape(len(data), -1).T
    marginals = family.marginals(blank, dict(model.params))
    return list(zip(family.column_names() or [None], values, marginals, strict=True))


def column_labels(model: FrozenHMM, codes: Array, column: int) -> Array:
    """One column's values as the user wrote them."""
    names = model.emission.column_names()
    filled = np.zeros((len(codes), len(names or [0])))
    filled[:, column] = codes
    decoded = pd.DataFrame(model.emission.decode(filled if names else codes))
    return decoded.iloc[:, column].to_numpy()


def moments(model: FrozenHMM, data: Observations, lags: int) -> pd.DataFrame:
    """McGillivray (2012, 2.1.1), with the moments averaged over any exposure."""
    weights, shape, tables = _long_run(model), (len(data), model.n_states), {}
    rows = ["mean", "variance", *(f"acf {lag + 1}" for lag in range(check_count(lags, "lags", 0)))]
    for column, (name, codes, marginal) in enumerate(stationary_parts(model, data)):
        seen = ~np.isnan(codes)
        means, variances = (np.broadcast_to(a, shape) for a in (marginal.mean(), marginal.var()))
        if np.isnan(variances).all():  # angles and text labels
            continue
        values = np.where(seen, column_labels(model, np.nan_to_num(codes), column), np.nan).astype(
            float
        )
        mean = (means[seen] @ weights).mean()
        centred = means - mean
        variance = ((variances + centred**2)[seen] @ weights).mean()
        ahead, expected = centred, [mean, variance]
        for lag in range(1, lags + 1):
            ahead = ahead[1:] @ model.transition.T
            products = (centred[:-lag] * ahead) @ weights
            expected.append(products.mean() / variance if len(products) else np.nan)
        sample = [
            np.nanmean(values),
            np.nanvar(values),
            *autocorrelation(values, data.sequence, lags)[0],
        ]
        tables[name] = pd.DataFrame({"model": expected, "sample": sample}, index=rows)
    if not tables:
        raise ValueError("Angles and text labels have no moments. Use frequencies or residuals.")
    return tables[None] if None in tables else pd.concat(tables, axis=1)


def frequencies(model: FrozenHMM, data: Observations, bins: Any, column: Any) -> pd.DataFrame:
    parts = stationary_parts(model, data)
    names = [name for name, _, _ in parts]
    if column not in names and (column is not None or len(names) > 1):
        raise ValueError(f"column must be one of {names}, not {column!r}.")
    number = names.index(column) if column in names else 0
    _, values, marginal = parts[number]
    seen, weights = ~np.isnan(values), _long_run(model)

    def expected_up_to(edge: float) -> float:
        below = marginal.cdf(np.full((1, 1), edge)) @ weights
        return float(np.broadcast_to(below, len(values))[seen].sum())

    if marginal.discrete and np.ndim(bins) == 0 and np.nanmax(values) <= 100:
        edges = np.arange(-1.0, np.nanmax(values) + 1)
        index = pd.Index(column_labels(model, edges[1:], number), name="value")
    else:
        edges = np.histogram_bin_edges(values[seen], bins).astype(float)
        if np.ndim(bins) == 0:
            edges[0], edges[-1] = -np.inf, np.inf
        index = pd.IntervalIndex.from_breaks(edges, name="value")
    observed = np.diff(np.searchsorted(np.sort(values[seen]), edges, side="right"))
    expected = np.diff([expected_up_to(edge) for edge in edges])
    return pd.DataFrame({"observed": observed, "expected": expected}, index=index)


def misfit(model: FrozenHMM, data: Observations, rng: np.random.Generator) -> list[str]:
    """What the one-step residuals say is wrong, and what to try.

    A sign must be both significant at 0.1% and large, since a long series rejects any model.
    """
    data = data.changed(rows=None, index=None)
    residuals = model.residuals(data, "one_step", rng).reshape(len(data), -1)
    findings = []
    for name, column in zip(model.emission.column_names() or [None], residuals.T, strict=True):
        values, where = column[~np.isnan(column)], "" if name is None else f" of {name!r}"
        if len(values) < 30 or not np.ptp(values):
            continue
        skew, kurtosis = stats.skew(values), stats.kurtosis(values)
        if (
            stats.normaltest(values).pvalue < _MISFIT_LEVEL
            and max(2 * abs(skew), abs(kurtosis)) > 0.4
        ):
            findings.append(
                f"the residuals{where} are not normal (skewness {skew:.2f}, excess kurtosis "
                f"{kurtosis:.2f}), so extra states may only mend the shape. Try "
                f"{model.emission.alternative}."
            )
        correlations, pairs = autocorrelation(column, data.sequence, 5)
        correlations = np.nan_to_num(correlations)
        largest = correlations[np.abs(correlations).argmax()]
        if stats.chi2.sf(pairs @ correlations**2, 5) < _MISFIT_LEVEL and abs(largest) > 0.08:
            findings.append(
                f"the residuals{where} are autocorrelated (up to {largest:.2f}). Try more states, "
                "removing a trend or season, or lagged values in a PyMC model."
            )
    return findings
