"""Does the model look like the data? Moments, frequencies and the shape of the residuals."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermevander
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import factorial

from pmhmm.data.observations import Observations
from pmhmm.emissions.marginals import Marginal
from pmhmm.estimation.fitted_model import FittedModel
from pmhmm.inference.base import Column
from pmhmm.inference.built_in import BuiltInModel
from pmhmm.inference.frozen import FrozenHMM
from pmhmm.parameters.layout import wrap_angle
from pmhmm.support.display import listing
from pmhmm.support.errors import check_bins, check_count
from pmhmm.support.types import Array, Params

_MISFIT_LEVEL = 0.001
_SIMULATED_STEPS = 200_000


def autocorrelation(values: Array, sequence: Array, lags: int) -> tuple[Array, Array]:
    """At lags from 1, over the observed pairs within a sequence, and the number of such pairs."""
    centred = values - np.nanmean(values)
    correlations = []
    counts = []
    for lag in range(1, lags + 1):
        products = (centred[lag:] * centred[:-lag])[sequence[lag:] == sequence[:-lag]]
        pairs = np.count_nonzero(~np.isnan(products))
        # Without gaps this is the usual estimator, which divides by the length of the series.
        correlations.append(np.nansum(products) / (pairs + lag) if pairs else np.nan)
        counts.append(pairs)
    return np.array(correlations) / (np.nanmean(centred**2) or np.nan), np.array(counts)


def _sample_moments(values: Array, sequence: Array, lags: int) -> list[float]:
    return [np.nanmean(values), np.nanvar(values), *autocorrelation(values, sequence, lags)[0]]


def _replicas(model: FrozenHMM, data: Observations) -> list[Array]:
    """For any but a plain model, the moments have no closed form."""
    rng = np.random.default_rng(0)
    count = int(np.clip(_SIMULATED_STEPS // len(data), 5, 200))
    responses = (model.emission.prepare(model.simulate_like(data, rng)) for _ in range(count))
    return [response.values.reshape(len(data), -1) for response in responses]


@np.errstate(invalid="ignore")
def moments(
    model: FrozenHMM, fitted: BuiltInModel, values: Params, weights: Array, lags: int
) -> pd.DataFrame:
    """McGillivray (2012, 2.1.1), for states in the shares `weights`, averaged over any exposure."""
    data = fitted.data
    marginals = fitted.problem.marginals(fitted.estimates(values)[0])
    tables = {}
    replicas = [] if fitted.structure.is_plain else _replicas(model, data)
    check_count(lags, "lags", 0, 10_000)
    rows = ["mean", "variance", *(f"acf {lag + 1}" for lag in range(lags))]
    for i, (column, marginal) in enumerate(zip(fitted.columns, marginals, strict=True)):
        name = column.name if fitted.is_vector else None
        seen = column.seen
        if column.circular or column.is_text:
            continue
        observed = _sample_moments(column.numbers, data.sequence, lags)
        if replicas:
            simulated = (column._replace(values=replica[:, i]).numbers for replica in replicas)
            each = [_sample_moments(numbers, data.sequence, lags) for numbers in simulated]
            tables[name] = pd.DataFrame(
                {"model": np.mean(each, axis=0), "sample": observed}, index=rows
            )
            continue
        shape = len(data), model.n_states
        means, variances = (np.broadcast_to(a, shape) for a in (marginal.mean(), marginal.var()))
        mean = (means[seen] @ weights).mean()
        centred = means - mean
        variance = ((variances + centred**2)[seen] @ weights).mean()
        finite = np.isfinite(variance)  # tails can be too heavy
        ahead = centred
        expected = [mean, variance if finite else np.inf]
        for lag in range(1, lags + 1):
            ahead = ahead[1:] @ model.transition.T
            products = (centred[:-lag] * ahead) @ weights
            expected.append(products.mean() / variance if finite and len(products) else np.nan)
        tables[name] = pd.DataFrame({"model": expected, "sample": observed}, index=rows)
    if not tables:
        raise ValueError("Angles and text labels have no moments. Use frequencies or residuals.")
    return tables[None] if None in tables else pd.concat(tables, axis=1)


def frequencies(
    model: BuiltInModel, values: Params, weights: Array, bins: int | ArrayLike, column: Hashable
) -> pd.DataFrame:
    check_bins(bins)
    problem = model.problem
    (estimate,) = model.estimates(values)
    if not model.structure.is_plain:  # each step is then expected given the earlier ones
        weights = np.exp(problem.trellis(estimate).log_predicted())
    marginals = problem.marginals(estimate)
    tables = {
        model.columns[i].name: _frequencies(model.columns[i], marginals[i], weights, bins)
        for i in model.places_of(column)
    }
    return pd.concat(tables, names=["column"]) if len(tables) > 1 else next(iter(tables.values()))


def _frequencies(
    column: Column, marginal: Marginal, weights: Array, bins: int | ArrayLike
) -> pd.DataFrame:
    values, seen = column.values, column.seen

    def expected_up_to(edge: float) -> float:
        below = (marginal.cdf(np.full((1, 1), edge)) * weights).sum(axis=-1)
        return float(np.broadcast_to(below, len(values))[seen].sum())

    if marginal.discrete and np.ndim(bins) == 0 and np.nanmax(values) <= 100:
        edges = np.arange(-1.0, np.nanmax(values) + 1)
        index = pd.Index(
            edges[1:] if column.labels is None else column.labels[: len(edges) - 1], name="value"
        )
    else:
        edges = np.histogram_bin_edges(values[seen], bins).astype(float)
        if np.ndim(bins) == 0:
            edges[0], edges[-1] = -np.inf, np.inf
        index = pd.IntervalIndex.from_breaks(edges, name="value")
    passed = np.zeros(len(edges), dtype=int)
    if marginal.is_circular and np.ptp(edges) <= 2 * np.pi + 0.02:
        # Bins of angles are arcs, and each turn between their edges passes every value.
        turns = np.rint((edges - wrap_angle(edges)) / (2 * np.pi))
        edges = wrap_angle(edges)
        passed = turns.astype(int) * seen.sum()
    observed = np.diff(passed + np.searchsorted(np.sort(values[seen]), edges, side="right"))
    expected = np.diff(passed + [expected_up_to(edge) for edge in edges])
    return pd.DataFrame({"observed": observed, "expected": expected}, index=index)


def _smooth_statistic(z: Array, sequence: Array) -> float:
    # A single wild value is an outlier, and should not pass for a wrong shape.
    polynomials = hermevander(np.clip(z, -4, 4), 4) / np.sqrt(factorial(range(5)))
    seen = ~np.isnan(z)
    pairs = np.flatnonzero(seen[:-1] & seen[1:] & (sequence[:-1] == sequence[1:]))
    shape = polynomials[seen, 3:].sum(axis=0)
    products = polynomials[pairs, 1:4].T @ polynomials[pairs + 1, 1:4]
    return float((shape**2).sum() / max(seen.sum(), 1) + (products**2).sum() / max(len(pairs), 1))


def lack_of_fit(residuals: Array, sequence: Array) -> float:
    """Minus the log p-value of Neyman's smooth test of one-step residuals, for the worst column.

    Its components are the Hermite polynomials of degrees 3 and 4 of each residual, and the products
    of those of degrees 1 to 3 of each two in a row. They are uncorrelated if the model is right.
    """
    statistics = [_smooth_statistic(z, sequence) for z in residuals.reshape(len(sequence), -1).T]
    p_value = len(statistics) * stats.chi2.sf(max(statistics), 11)
    return float(-np.log(np.clip(p_value, 1e-20, 1)))


def _odd_shape(column: Array, level: float) -> tuple[float, str] | None:
    values = column[~np.isnan(column)]
    skew = stats.skew(values)
    kurtosis = stats.kurtosis(values)
    size = max(2 * abs(skew), abs(kurtosis))
    if stats.normaltest(values).pvalue < level and size > 0.4:
        return size, f"skewness {skew:.2f}, excess kurtosis {kurtosis:.2f}"
    return None


def _memory(column: Array, sequence: Array, level: float) -> tuple[float, str] | None:
    correlations, pairs = autocorrelation(column, sequence, 5)
    correlations = np.nan_to_num(correlations)
    largest = correlations[np.abs(correlations).argmax()]
    if stats.chi2.sf(pairs @ correlations**2, 5) < level and abs(largest) > 0.08:
        return abs(largest), f"up to {largest:.2f}"
    return None


def misfit(estimates: FittedModel, rng: np.random.Generator) -> list[str]:
    model, values = estimates.model, estimates.values
    try:
        (residuals,) = model.residuals(values, False, rng)
    except ValueError:  # an emission written in PyMC may have no distribution function
        return []
    names = [column.name for column in model.columns] if model.is_vector else [None]
    return _findings(residuals, names, model.data.sequence, *model.cures(values))


def _findings(
    residuals: Array, names: Sequence[Hashable], sequence: Array, for_shape: str, for_memory: str
) -> list[str]:
    """What one-step residuals say is wrong, and what to try: one finding of each kind.

    A sign must be both significant at 0.1% and large, since a long series rejects any model.
    """
    columns = {
        name: column
        for name, column in zip(names, residuals.reshape(len(sequence), -1).T, strict=True)
        if np.count_nonzero(~np.isnan(column)) >= 30 and np.nanmax(column) > np.nanmin(column)
    }
    level = _MISFIT_LEVEL / max(len(columns), 1)
    kinds = {
        "are not normal ({}), so extra states may only mend the shape. Try "
        f"{for_shape}.": partial(_odd_shape, level=level),
        f"are autocorrelated ({{}}). Try {for_memory}.": partial(
            _memory, sequence=sequence, level=level
        ),
    }
    found = []
    for wording, check in kinds.items():
        if signs := {name: sign for name, column in columns.items() if (sign := check(column))}:
            worst = max(signs, key=signs.__getitem__)
            where = "" if worst is None else f" of {listing(list(signs), 5)}"
            figures = signs[worst][1]
            if len(signs) > 1:
                figures += f" in {worst!r}"
            found.append(f"the residuals{where} {wording.replace('{}', figures, 1)}")
    return found
