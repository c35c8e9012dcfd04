"""The general rival: a level or a spread that drifts within each state.

Given a path, a fit turns the values into normal scores, which are independent if it is right. The
continuum lets their mean and variance follow the past, on a scale of its own. What that gains in
log-likelihood is what a copula would add to the fit, so it serves every family.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads the slow `signal` on first use
from scipy.special import gammaln

from pmhmm.data.observations import Observations
from pmhmm.inference.residuals import path_residuals
from pmhmm.order.descriptive import waves
from pmhmm.order.explanations.base import FitView
from pmhmm.support.types import Array

# The forecast of a latent autoregression under noise is a moving average with one of these decays.
_DECAYS = 0.5, 0.8, 0.93, 0.98
_LAGS = 8
# Oscillations that are too slow for those lags. Each average serves the periods about its own.
_PERIODS = 12, 17, 24, 34, 48
_SPREAD_DECAYS, _SPREAD_WEIGHTS = (0.7, 0.85, 0.93, 0.97), (0.3, 0.6, 0.8, 0.95)
_FREEDOMS = 5, 10, 100
_SKEWS, _TAILS = (-0.9, -0.6, -0.4, -0.2, 0, 0.2, 0.4, 0.6, 0.9), (0.5, 0.7, 0.85, 1, 1.25, 1.6, 2)
_LOG_VARIANCE_SLOPES = 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5
# Scores are cut off here as predictors, so that an outlier does not spoil the next steps.
_FARTHEST = 4.0
# A column is alike in all states if knowing the state adds less to its mean log density.
_ALIKE = 0.02


class Continuum(NamedTuple):
    """What its `level`, `spread` and `shape` take off a score, after the penalty for parameters.

    So much of that is `unrelated`, in columns that are alike in all states.
    """

    level: float = 0.0
    spread: float = 0.0
    shape: float = 0.0
    unrelated: float = 0.0
    has_waves: bool = False

    @property
    def gain(self) -> float:
        return self.level + self.spread + self.shape


def _before(values: Array, lag: int = 1) -> Array:
    return np.append(np.zeros(lag), values)[: len(values)]


def _average(values: Array, decay: float) -> Array:
    """Of the earlier values, with weights that fall by this factor at each step."""
    return np.asarray(scipy.signal.lfilter([0, 1 - decay], [1, -decay], values))


def _oscillations(values: Array) -> list[Array]:
    """The forecasts of cycles whose phase wanders, as that of breathing or of a gait does."""
    terms = []
    for period in _PERIODS:
        pole = (1 - 1 / period) * np.exp(2j * np.pi / period)
        turning = scipy.signal.lfilter([0, 1 / period], [1, -pole], values)
        terms += [turning.real, turning.imag]
    return terms


def _of_visit(values: Array, visit: Array) -> list[Array]:
    """The mean of its earlier values, drawn toward 0, and the ways in which its onset may fade."""
    sums = _before(values.cumsum())
    steps = np.arange(len(values))
    first = np.maximum.accumulate(steps * (np.diff(visit, prepend=-1) != 0))
    age = steps - first
    return [(sums - sums[first]) / (age + 1), *(decay**age for decay in _DECAYS[:3])]


def _responses(values: Array, path: Array) -> list[Array]:
    """The ways in which a sensor can follow a change of level: late, early or too far."""
    levels = np.bincount(path, values) / np.maximum(np.bincount(path), 1)
    jumps = np.diff(levels[path], prepend=levels[path[0]]) / (levels[path].std() + 1e-300)
    return [*(np.roll(jumps, lag) for lag in range(-2, 3)), _average(jumps, 0.7)]


def _stepwise(target: Array, terms: Array, penalty: float) -> tuple[Array, list[int]]:
    """The errors of a regression on the terms that are worth their penalty, and which those are."""
    n = len(target)
    table = np.column_stack([terms, target])
    # The products of all columns, from which each chosen term is swept out.
    products = table.T @ table
    chosen: list[int] = []
    for _ in terms.T:
        explained = products[-1, :-1] ** 2 / (products.diagonal()[:-1] + 1e-6 * n)
        best = int(explained.argmax())
        if -n * math.log1p(-explained[best] / (products[-1, -1] + 1e-6 * n)) <= penalty:
            break
        products = products - np.outer(products[best], products[best] / products[best, best])
        chosen.append(best)
    used = terms[:, chosen]
    return target - used @ np.linalg.lstsq(used, target)[0], chosen


def _deviance(errors: Array, variances: Array) -> float:
    """Under Student's t with these variances, and the best of the degrees of freedom."""
    n = len(errors)
    squares = errors**2 / variances
    deviances = []
    for freedom in _FREEDOMS:
        constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2)
        constant -= math.log(np.pi * (freedom - 2)) / 2
        deviances.append((freedom + 1) * np.log1p(squares / (freedom - 2)).sum() - 2 * n * constant)
    return float(min(deviances) + np.log(variances).sum())


def _spread_gain(errors: Array) -> float:
    """That of a GARCH(1, 1) over a constant variance. Both may have heavy tails."""
    errors = errors / (errors.std() + 1e-300)
    excess = np.minimum(errors**2, _FARTHEST**2)
    excess = excess / (excess.mean() + 1e-300) - 1
    constant = _deviance(errors, np.ones(len(errors)))
    averages = (_average(excess, decay) for decay in _SPREAD_DECAYS)
    drifting = min(
        _deviance(errors, 1 + weight * average)
        for average in averages
        for weight in _SPREAD_WEIGHTS
    )
    return max(constant - drifting - 2 * math.log(len(errors)), 0.0)


def _reshaped(values: Array) -> tuple[Array, float]:
    """Nearest to normal by a sinh-arcsinh transform (Jones and Pewsey 2009), and its gain."""
    n = len(values)
    z = (values - values.mean()) / (values.std() + 1e-300)
    best = values
    most = 0.0
    angles = np.arcsinh(z)
    base = np.log1p(z**2).sum()
    by_tail = {tail: (np.sinh(tail * angles), np.cosh(tail * angles)) for tail in _TAILS}
    for skew, (tail, (sinh, cosh)) in itertools.product(_SKEWS, by_tail.items()):
        new = sinh * math.cosh(skew) - cosh * math.sinh(skew)  # sinh(tail * angles - skew)
        jacobian = 2 * n * math.log(tail) + np.log1p(new**2).sum() - base
        penalty = 2 * math.log(n) * ((skew != 0) + (tail != 1))
        if new.any() and (gain := jacobian - n * math.log(new.var() + 1e-300) - penalty) > most:
            best = (new - new.mean()) / (new.std() + 1e-300)
            most = gain
    return best, most


def _is_autocorrelated(values: Array) -> bool:
    centred = values - values.mean()
    correlation = centred[1:] @ centred[:-1] / (centred @ centred + 1e-300)
    return bool(len(values) * correlation**2 > math.log(len(values)))


def _deviations(values: Array, path: Array) -> Array:
    """From the mean of each step's state, in its sds."""
    counts = np.maximum(np.bincount(path), 1)
    deviations = values - (np.bincount(path, values) / counts)[path]
    sds = np.sqrt(np.bincount(path, deviations**2) / counts)
    return np.asarray(deviations / (sds[path] + 1e-300)).clip(-_FARTHEST, _FARTHEST)


def _is_alike(values: Array, path: Array) -> bool:
    seen = np.isfinite(values)
    parts = [values[seen & (path == state)] for state in np.unique(path[seen])]
    logs = sum(len(part) * math.log(part.std() + 1e-300) for part in parts)
    return math.log(values[seen].std() + 1e-300) - logs / seen.sum() < _ALIKE


def _rescaled(errors: Array, deviations: Array) -> tuple[Array, float]:
    """Over an sd that follows the last values, as that of a queue does, and what this gains."""
    n, last, total = len(errors), _before(deviations), 0.0
    terms = np.array([last, np.abs(last), last.clip(-1, 0), _average(deviations, 0.8)])
    terms -= terms.mean(axis=1, keepdims=True)
    terms = (terms / (terms.std(axis=1, keepdims=True) + 1e-300)).clip(-3, 3)
    terms -= terms.mean(axis=1, keepdims=True)
    for _ in range(2):
        squares = np.minimum(errors**2 / (errors.var() + 1e-300), _FARTHEST**2) + 1e-300
        scores = terms @ squares
        best = np.abs(scores).argmax()
        log_variances = np.outer(_LOG_VARIANCE_SLOPES, np.sign(scores[best]) * terms[best])
        gains = -n * np.log(np.exp(-log_variances) @ squares / squares.sum()) - 2 * math.log(n)
        if gains.max() <= 0:
            break
        errors = errors * np.exp(-log_variances[gains.argmax()] / 2)
        total = total + gains.max()
    return errors, total


def _drift_terms(scores: Array, i: int, visit: Array) -> list[Array]:
    """What may predict column `i`: its past, the others' past, and the columns before it."""
    column = scores[:, i]
    earlier = scores[:, :i].T
    others = np.delete(scores, i, axis=1).T
    return [
        *(_before(column, lag) for lag in range(1, _LAGS + 1)),
        *(_average(column, decay) for decay in _DECAYS),
        *_oscillations(column),
        *_of_visit(column, visit),
        *(_before(other, lag) for other in others for lag in (1, 2, 3)),
        *(np.roll(other, -lead) for other in earlier for lead in range(4)),
        *earlier**2,
        # A correlation that drifts.
        *(other * _average(column * other, decay) for other in earlier for decay in _DECAYS[2:]),
    ]


def _of_column(
    scores: Array, terms: Array, n_waves: int, deviations: Array, shape: float, has_lags: bool
) -> Continuum:
    """The last `terms` are waves. `shape` is what reshaping the scores has gained."""
    n, level = len(scores), 0.0
    errors, chosen = _stepwise(scores, terms, math.log(n))
    if chosen:
        ratio = scores @ scores / (errors @ errors + 1e-300)
        level = n * math.log(ratio) - len(chosen) * math.log(n)
    has_waves = 2 * sum(term >= terms.shape[1] - n_waves for term in chosen) > len(chosen)

    def with_errors(errors: Array, spread: float) -> Continuum:
        # Without memory, a free shape would only describe a mixture of states.
        if not (chosen or has_lags):
            return Continuum(level, spread + _spread_gain(errors), shape)
        errors, of_errors = _reshaped(errors)
        spread += _spread_gain(errors)
        return Continuum(level, spread, shape + of_errors, has_waves=has_waves)

    # Rescaling by the last values can spoil a GARCH that would have gained more.
    options = [with_errors(errors, 0.0)]
    rescaled = _rescaled(errors, deviations)
    if rescaled[1]:
        options.append(with_errors(*rescaled))
    return max(options, key=lambda option: option.gain)


def continuum(view: FitView, rng: np.random.Generator) -> Continuum:
    problem = view.problem
    path = problem.trellis(view.estimate).sample(1, rng)[0]
    scores = path_residuals(problem, view.estimate, path, rng).reshape(len(path), -1)
    values = problem.response.values.reshape(len(path), -1)
    one_stream = len(view.streams) == 1
    return continuum_of(scores, values, path, problem.data, one_stream, bool(problem.pasts))


def continuum_of(
    scores: Array, values: Array, path: Array, data: Observations, one_stream: bool, has_lags: bool
) -> Continuum:
    """From the normal `scores` of the values given a path of states."""
    visit = np.cumsum((np.diff(path, prepend=0) != 0) | (data.position == 0))
    columns = [i for i, column in enumerate(scores.T) if np.isfinite(column).sum() >= 3 * _LAGS]
    scores = scores.clip(-2 * _FARTHEST, 2 * _FARTHEST)
    shapes = dict.fromkeys(columns, 0.0)
    for i in columns:
        seen = np.isfinite(scores[:, i])
        if _is_autocorrelated(scores[seen, i]):
            scores[seen, i], shapes[i] = _reshaped(scores[seen, i])
    filled = np.nan_to_num(scores).clip(-_FARTHEST, _FARTHEST)
    each = {}
    for i in columns:
        seen = np.isfinite(scores[:, i])
        terms = _drift_terms(filled[seen], i, visit[seen]) + _responses(values[seen, i], path[seen])
        cycles = waves(scores[:, i], data.position)[seen]
        table = np.column_stack([scores[seen, i], *terms, cycles])
        # A vector's family already has what its columns share at one step, and streams do not.
        n_known = i if one_stream else 0
        known = np.column_stack([np.ones(seen.sum()), filled[seen, :n_known]])
        table -= known @ np.linalg.lstsq(known, table)[0]
        deviations = _deviations(values[seen, i], path[seen])
        each[i] = _of_column(
            table[:, 0], table[:, 1:], cycles.shape[1], deviations, shapes[i], has_lags
        )
    alike = [i for i in columns if _is_alike(values[:, i], path)]
    return Continuum(
        level=sum(column.level for column in each.values()),
        spread=sum(column.spread for column in each.values()),
        shape=sum(column.shape for column in each.values()),
        unrelated=sum(each[i].gain for i in alike) if alike != columns else 0.0,
        has_waves=any(column.has_waves for column in each.values()),
    )
