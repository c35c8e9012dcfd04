"""Pictures of a fit, or of draws with their posterior bands.

`column` picks a coordinate or a stream. By default all are shown, up to six. `model` is that of the
draws, as for the other functions that take them.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pmhmm.bayes.predictive import FitOrDraws, estimates_in
from pmhmm.data.observations import Observations
from pmhmm.data.times import time_level
from pmhmm.estimation.base_fit import BaseFit
from pmhmm.estimation.checks import autocorrelation
from pmhmm.estimation.fitted_model import FittedModel
from pmhmm.inference.base import MOST_COUNTS, Column
from pmhmm.inference.prediction import Prediction
from pmhmm.inference.unobserved import ForecastInputs
from pmhmm.parameters.layout import wrap_angle
from pmhmm.plots.style import (
    COLOURS,
    FAINT,
    INK,
    Figure,
    colour,
    line,
    literal,
    panels,
    point,
    warn_on,
)
from pmhmm.support.errors import check_bins, check_count
from pmhmm.support.types import Array, Covariates, PmModel, Seed

_MOST_POINTS = 20_000  # drawn in one series; a longer one shows its start
_MOST_FANS = _MOST_COLUMNS = 6
_BAND, _DRAWS_FOR_A_BAND, _DRAWS_FOR_A_FAN = (0.025, 0.975), 100, 1000
_FAN = (0.95, "#D6E8F3"), (0.8, "#9CC7E1"), (0.5, "#559FCB")


def _shown(fitted: FittedModel, column: Hashable) -> dict[int, Column]:
    model = fitted.model
    return {i: model.columns[i] for i in model.places_of(column)[:_MOST_COLUMNS]}


def _label(column: Column) -> str:
    return literal(column.name) if isinstance(column.name, str) else "value"


def _finish(figure: Figure, fitted: FittedModel, column: Hashable) -> Figure:
    doubts = list(fitted.notes)
    if len(fitted.model.places_of(column)) > _MOST_COLUMNS:
        doubts.append(f"Only the first {_MOST_COLUMNS} columns are shown. Pick a column.")
    return warn_on(figure, doubts)


def _times(data: Observations) -> tuple[pd.Index, str]:
    labels = data.step_labels() if data.owners.max() == 0 else None
    if data.times is not None and labels is not None and time_level(data.index) is None:
        labels = pd.Index(data.times)
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels is None or labels.dtype.kind not in "iufM" or not labels.is_monotonic_increasing:
        return pd.RangeIndex(len(data)), "time step"
    return labels, literal(labels.name or ("time step" if data.times is None else "time"))


def _series(ax: Axes, times: pd.Index, column: Column, path: Array, titles: list[str]) -> None:
    y = column.numbers[: len(times)]
    ax.plot(times, y, color=FAINT, linewidth=0.6)
    size = 4 if len(y) < 1500 else 2
    for k, title in enumerate(titles):
        ax.plot(times[path == k], y[path == k], **point(k), markersize=size, label=title)
    edges = np.flatnonzero(np.diff(np.isnan(y), prepend=False, append=False)).reshape(-1, 2)
    for i, (first, end) in enumerate(edges[:2000]):
        left, right = times[max(first - 1, 0)], times[min(end, len(y) - 1)]
        span = left + (times[first] - left) / 2, right - (right - times[end - 1]) / 2
        ax.axvspan(*span, color="#E4E4E4", linewidth=0, zorder=0, label=None if i else "gap")
    ax.set_ylabel(_label(column))
    if column.is_text and column.labels is not None:
        ax.set_yticks(range(len(column.labels)), map(literal, column.labels))


def states(fit: FitOrDraws, column: Hashable = None, model: PmModel | None = None) -> Figure:
    """The series marked by its most probable path, gaps shaded, over the state probabilities.

    For draws, each step is marked by its likeliest state, and the probabilities have 95% bands.
    """
    fitted = estimates_in(fit, model)
    shown = _shown(fitted, column)
    data = fitted.model.data
    n_states = fitted.model.n_states
    times, label = _times(data)
    titles = [*map(literal, fitted.state_titles)]
    times = times[:_MOST_POINTS]
    values = fitted.thinned(_DRAWS_FOR_A_BAND)
    each = np.array([weights[: len(times)] for weights in fitted.model.smoothed(values)])
    smoothed = each.mean(axis=0)
    path = smoothed.argmax(axis=1)
    if not fitted.are_draws:
        path = next(fitted.model.trellises(values)).viterbi()[0][: len(times)]
    size = (10, 2.4 + 2.2 * len(shown) + 0.15 * n_states)
    heights = [2] * len(shown) + [1.1]
    figure, axes = panels(len(heights), 1, size, sharex=True, height_ratios=heights)
    *tops, bottom = axes[:, 0]
    for top, of_column in zip(tops, shown.values(), strict=True):
        _series(top, times, of_column, path, titles)
        for start in data.firsts[(data.firsts > 0) & (data.firsts < len(times))][:200]:
            top.axvline(times[start], color=INK, linewidth=0.7, linestyle=":")
    # A lane for each state, so that the probabilities need no colour to be told apart.
    for k in range(n_states):
        style = {"step": "mid", "linewidth": 0}
        bottom.fill_between(times, k, k + 0.85 * smoothed[:, k], color=colour(k), **style)
        if fitted.are_draws:
            band = k + 0.85 * np.quantile(each[..., k], _BAND, axis=0)
            bottom.fill_between(times, *band, color=INK, alpha=0.25, **style)
    bottom.set_yticks(np.arange(n_states) + 0.4, titles)
    label += f" (the first {len(times):,})" if len(times) < len(data) else ""
    bottom.set(xlabel=label, ylabel="probability")
    handles = tops[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=min(n_states + 1, 8), frameon=False)
    return _finish(figure, fitted, column)


def densities(
    fit: FitOrDraws, column: Hashable = None, bins: int = 30, model: PmModel | None = None
) -> Figure:
    """Each state's distribution, weighted by its share of the steps, over the histogram."""
    check_bins(bins)
    fitted = estimates_in(fit, model)
    shown = _shown(fitted, column)
    values = fitted.thinned(_DRAWS_FOR_A_BAND)
    figure, axes = panels(len(shown), 1, (7, 1 + 3 * len(shown)))
    for (ax,), (i, of_column) in zip(axes, shown.items(), strict=True):
        y = of_column.values[of_column.seen]
        (grid, heights, discrete) = fitted.model.curves(values, i, bins)
        has_bars = discrete and np.ptp(y) <= MOST_COUNTS
        curves = heights.mean(axis=0)
        ax.hist(
            y, of_column.edges(bins), density=True, color="#DDDDDD", edgecolor="white", label="data"
        )
        for k, title in enumerate(fitted.state_titles):
            marker = {"marker": point(k)["marker"], "markersize": 4} if has_bars else {}
            ax.plot(grid, curves[:, k], **line(k), **marker, label=literal(title))
            if fitted.are_draws:
                band = np.quantile(heights[..., k], _BAND, axis=0)
                ax.fill_between(grid, *band, color=colour(k), alpha=0.18, linewidth=0)
        ax.plot(grid, curves.sum(axis=1), color=INK, linewidth=2.2, alpha=0.6, label="all states")
        if has_bars and of_column.labels is not None:
            ax.set_xticks(grid, map(literal, of_column.labels[grid.astype(int)]))
        ax.set(xlabel=_label(of_column), ylabel="probability" if has_bars else "density")
    axes[0, 0].legend(frameon=False)
    return _finish(figure, fitted, column)


def _against_normal(ax: Axes, ordered: Array) -> None:
    """`ordered` has a row of residuals for each set of values."""
    count = ordered.shape[1]
    expected = ndtri((np.arange(count) + 0.5) / count)
    keep = (np.abs(expected) > 2.5) | (np.arange(count) % (count // 2000 + 1) == 0)
    ax.axline((0, 0), slope=1, color=INK, linestyle="--", linewidth=1)
    ax.plot(expected[keep], np.median(ordered, axis=0)[keep], "o", markersize=3, color=COLOURS[0])
    if len(ordered) > 1:
        band = np.quantile(ordered[:, keep], _BAND, axis=0)
        ax.fill_between(expected[keep], *band, color=COLOURS[0], alpha=0.2, linewidth=0)


def _autocorrelations(ax: Axes, correlations: Array, count: int) -> None:
    lags = np.arange(1, correlations.shape[1] + 1)
    limit = 1.96 / np.sqrt(count)
    ax.axhspan(-limit, limit, color="#E4E4E4", linewidth=0)
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.vlines(lags, 0, np.median(correlations, axis=0), color=COLOURS[0], linewidth=2.5)
    if len(correlations) > 1:
        ax.vlines(lags, *np.quantile(correlations, _BAND, axis=0), color=INK, linewidth=0.8)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.xaxis.get_major_locator().set_params(integer=True)


def residuals(
    fit: FitOrDraws,
    column: Hashable = None,
    lags: int = 20,
    random_seed: Seed = 0,
    model: PmModel | None = None,
) -> Figure:
    """One-step pseudo-residuals against normal quantiles, and their autocorrelation."""
    fitted = estimates_in(fit, model)
    rng = np.random.default_rng(random_seed)
    shown = _shown(fitted, column)
    sequence = fitted.model.data.sequence
    check_count(lags, "lags", most=10_000)
    every = fitted.model.residuals(fitted.thinned(_DRAWS_FOR_A_BAND), False, rng)
    figure, axes = panels(len(shown), 2, (9, 0.8 + 3 * len(shown)))
    for (quantiles, memory), (i, of_column) in zip(axes, shown.items(), strict=True):
        _against_normal(quantiles, np.sort(every[:, of_column.seen, i]))
        quantiles.set(xlabel="normal quantile", ylabel=f"residual of {_label(of_column)}")
        correlations = [autocorrelation(values, sequence, lags)[0] for values in every[..., i]]
        _autocorrelations(memory, np.array(correlations), of_column.seen.sum())
    return _finish(figure, fitted, column)


def _prediction(fit: FitOrDraws, fitted: FittedModel, given: ForecastInputs) -> Prediction:
    if isinstance(fit, BaseFit):
        arguments = {name: value for name, value in given._asdict().items() if value is not None}
        return fit.forecast(random_seed=0, **arguments)
    values = fitted.thinned(_DRAWS_FOR_A_FAN)
    model = fitted.model
    return model.prediction(model.ahead(values, given, np.random.default_rng(0)))


def _fan(ax: Axes, past: Array, x: Array, bands: Array, circular: bool) -> None:
    """The `bands` are the mean, and then the two ends of each interval."""
    if circular:  # the axis is cut opposite the forecast
        bands = bands + (bands[0, 0] + wrap_angle(bands[0] - bands[0, 0]) - bands[0])
        past = bands[0, 0] + wrap_angle(past - bands[0, 0])
    style = {"color": INK, "markersize": 2.5, "linewidth": 0.8}
    ax.plot(np.arange(1 - len(past), 1), past, "o-", **style, label="observed")
    edges = np.append(x[0] - 1, x) + 0.5
    for (level, shade), lower, upper in zip(_FAN, bands[1::2], bands[2::2], strict=True):
        ax.stairs(upper, edges, baseline=lower, fill=True, color=shade, label=f"{level:.0%}")
    ax.plot(x, bands[0], color=INK, linestyle="--", label="mean")
    ax.use_sticky_edges = False


def forecast(
    fit: FitOrDraws,
    steps: int | None = None,
    column: Hashable = None,
    history: int = 60,
    exposure: ArrayLike | None = None,
    covariates: Covariates | None = None,
    times: ArrayLike | None = None,
    model: PmModel | None = None,
) -> Figure:
    """The end of each sequence, up to six, and a fan of its forecast's 50%, 80% and 95% intervals.

    There are 20 `steps`, unless the rows of `covariates` or `times` say how many.
    """
    fitted = estimates_in(fit, model)
    shown = {i: each for i, each in _shown(fitted, column).items() if not each.is_text}
    if not shown:
        raise ValueError(
            "Text labels have no order, and so no fan. Use fit.forecast for their probabilities."
        )
    if (
        steps is None
        and covariates is None
        and times is None
        and (exposure is None or not np.ndim(exposure))
    ):
        steps = 20
    data = fitted.model.data
    prediction = _prediction(fit, fitted, ForecastInputs(steps, exposure, covariates, times))
    quantiles = prediction.quantile([(1 + sign * p) / 2 for p, _ in _FAN for sign in (-1, 1)])
    curves = np.array([prediction.mean, *quantiles]).reshape(7, len(prediction.steps), -1)
    lasts = np.flatnonzero(np.diff(data.owners, append=-1))
    owners = np.zeros(len(prediction.steps))
    if prediction.sequences is not None:
        owners, names = pd.factorize(prediction.sequences)
    count = min(len(lasts), _MOST_FANS)
    figure, axes = panels(count, len(shown), (5 + 4 * len(shown), 2.2 + 1.8 * count), sharex=True)
    for number, (row, last) in enumerate(zip(axes, lasts, strict=False)):
        for ax, (i, of_column) in zip(row, shown.items(), strict=True):
            past = np.split(of_column.numbers, data.firsts[1:])[last][-history:]
            of_owner = owners == number
            unit = 1.0 if fitted.are_draws else of_column.unit
            _fan(
                ax,
                past,
                prediction.steps[of_owner],
                curves[:, of_owner, i].astype(float) / unit,
                of_column.circular,
            )
            ax.set(ylabel=_label(of_column), xlabel="steps ahead" if number == count - 1 else None)
        if len(lasts) > 1:
            row[0].set_title(f"{literal(names[number])} ({number + 1} of {len(lasts)})", loc="left")
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=5, frameon=False)
    return _finish(figure, fitted, column)
