"""What the lags of one column add to its location and its scale, and the pullback.

A lag that was not observed is replaced by its prediction from the values before it, and the scale
grows by the error of that prediction. docs/mathematics.md has the equations.

The column is laid out in rows. First come those of a burn-in, which gives the stationary
covariances. Each stretch of the series then has a presample row for each lag, and a row for each
step. Tables and `_at` arguments are as in `predictors`. The `cells` of a table that belong to this
column have a row for each hidden state, and a column for each component of a mixture.
"""

import numpy as np

from pmhmm._compiled.kernels.calls import CHUNK
from pmhmm._compiled.kernels.compiling import helper, inlined, kernel
from pmhmm.support.types import Array

# The columns of `rows`. DEPTH is how many earlier states the hidden state can remember there.
KIND, STEP, DEPTH, SCORED = range(4)
OBSERVED, MISSING, PRESAMPLE = range(3)
# The columns of `series`. A presample row has the first VALUE of its stretch.
VALUE, LIFT = range(2)
# The entries of `form`.
DEVIATIONS, IN_ODDS, CIRCULAR = range(3)
BURN_IN = 100
# Beyond a persistence of 0.99 there may be no stationary mean, so the first value stands in.
LEAST_REVERSION = 0.01


@helper
def _as_lag(location: float, lift: float, in_odds: int) -> tuple[float, float]:
    """The lag that a count gives if it equals its mean, and its derivative in the location."""
    if lift == 0:
        return location, 1.0
    if not in_odds:
        mean = np.exp(min(location, 700.0))
        return np.log(mean + lift), mean / (mean + lift)
    p = 1 / (1 + np.exp(-location))
    slope = p * (1 - p) * (1 / (p + lift) + 1 / (1 - p + lift))
    return np.log(p + lift) - np.log(1 - p + lift), slope


@helper
def _parameters(
    values: Array, rho_at: Array, mean_at: Array, weight_at: Array
) -> tuple[Array, Array, Array]:
    """Each state's rho, its mean, and one less the sum of its rho."""
    rho = np.zeros(rho_at.shape)
    means = np.zeros(len(rho_at))
    reversion = np.ones(len(rho_at))
    for k in range(len(rho_at)):
        for j in range(rho_at.shape[1]):
            rho[k, j] = values[rho_at[k, j]]
            reversion[k] -= rho[k, j]
        for m in range(mean_at.shape[1]):
            weight = values[weight_at[k, m]] if weight_at[k, m] >= 0 else 1.0
            means[k] += weight * values[mean_at[k, m]]
    return rho, means, reversion


@inlined
def _place(rows: Array, earlier: Array, row: int, j: int, h: int) -> tuple[np.uint64, np.uint64]:
    """A row's step, and the state at its lag j + 1. Unsigned, they need no test for a sign."""
    depth = np.uint64(rows[row, DEPTH])
    return np.uint64(rows[row, STEP]), np.uint64(earlier[depth, j, h])


@kernel
def shift_location(
    values: Array,
    rho_at: Array,
    mean_at: Array,
    weight_at: Array,
    earlier: Array,
    cells: Array,
    rows: Array,
    series: Array,
    form: Array,
    lags: Array,
    partials: Array,
    shifts: Array,
) -> float:
    """Add the lags to the `shifts` that covariates gave.

    `earlier[depth, j, h]` is the state that hidden state h had at lag j + 1. For the pullback,
    `lags` keeps each row as a lag in each state, and `partials` the gradients of a predicted one in
    its level and in the sum of the other terms.
    """
    rho, means, reversion = _parameters(values, rho_at, mean_at, weight_at)
    n_states, n_lags = rho.shape
    deviations = 1.0 * form[DEVIATIONS]
    for row in range(BURN_IN + n_lags, len(rows)):
        value, kind, t = series[row, VALUE], rows[row, KIND], rows[row, STEP]
        for k in range(n_states):
            level = means[k] + shifts[t, cells[k, 0]]
            if form[CIRCULAR]:  # the sine of the deviation, as it was seen or is predicted
                turn = value - level if kind == OBSERVED else 0.0
                if kind == MISSING:
                    for j in range(n_lags):
                        turn += rho[k, j] * lags[row - 1 - j, k]
                lags[row, k] = np.sin(turn)
                partials[row, k, 0] = -np.cos(turn) * (kind == OBSERVED)
                partials[row, k, 1] = np.cos(turn) * (kind == MISSING)
                continue
            if kind == OBSERVED:
                lags[row, k] = value - deviations * level
                continue
            location, in_level, in_rest = level, 1.0, 0.0
            if kind == MISSING:
                in_rest = 1.0
                for j in range(n_lags):
                    location += rho[k, j] * lags[row - 1 - j, k]
            elif not deviations:
                in_level = 1 / max(reversion[k], LEAST_REVERSION)
                location = value + (level - reversion[k] * value) * in_level
                in_rest = in_level * (location if reversion[k] > LEAST_REVERSION else value)
            lag, slope = _as_lag(location, series[row, LIFT], form[IN_ODDS])
            lags[row, k] = lag - deviations * level
            partials[row, k, 0] = slope * in_level
            partials[row, k, 1] = slope * in_rest
    for first in range(BURN_IN + n_lags, len(rows), CHUNK):
        for h, m, j in np.ndindex((len(cells), cells.shape[1], n_lags)):
            coefficient = rho[h % n_states, j]
            cell = np.uint64(cells[h, m])
            for row in range(first, min(first + CHUNK, len(rows))):
                t, state = _place(rows, earlier, row, j, h)
                if rows[row, SCORED]:
                    shifts[t, cell] += coefficient * lags[np.uint64(row - 1 - j), state]
    return 0.0


@kernel
def shift_location_back(
    values: Array,
    rho_at: Array,
    mean_at: Array,
    weight_at: Array,
    earlier: Array,
    cells: Array,
    rows: Array,
    form: Array,
    lags: Array,
    partials: Array,
    d_shifts: Array,
    d_values: Array,
) -> float:
    """Add to `d_values`, and turn `d_shifts` into the gradients of the covariates' shifts."""
    rho = _parameters(values, rho_at, mean_at, weight_at)[0]
    n_states, n_lags = rho.shape
    deviations = 1.0 * form[DEVIATIONS]
    d_lags = np.zeros(lags.shape)
    d_rho = np.zeros(rho.shape)
    d_means = np.zeros(n_states)
    for first in range(BURN_IN + n_lags, len(rows), CHUNK):
        for h, m, j in np.ndindex((len(cells), cells.shape[1], n_lags)):
            coefficient = rho[h % n_states, j]
            cell = np.uint64(cells[h, m])
            d_coefficient = 0.0
            for row in range(first, min(first + CHUNK, len(rows))):
                t, state = _place(rows, earlier, row, j, h)
                if rows[row, SCORED] and d_shifts[t, cell]:
                    d_coefficient += d_shifts[t, cell] * lags[np.uint64(row - 1 - j), state]
                    d_lags[np.uint64(row - 1 - j), state] += d_shifts[t, cell] * coefficient
            d_rho[h % n_states, j] += d_coefficient
    for row in range(len(rows) - 1, BURN_IN + n_lags - 1, -1):
        kind, t = rows[row, KIND], rows[row, STEP]
        for k in range(n_states):
            d_lag = d_lags[row, k]
            d_level = 0.0 if form[CIRCULAR] else -deviations * d_lag
            if (kind != OBSERVED or form[CIRCULAR]) and d_lag:
                d_level += d_lag * partials[row, k, 0]
                d_rest = d_lag * partials[row, k, 1]
                for j in range(n_lags):
                    if kind == MISSING:
                        d_rho[k, j] += d_rest * lags[row - 1 - j, k]
                        d_lags[row - 1 - j, k] += d_rest * rho[k, j]
                    else:
                        d_rho[k, j] += d_rest
            d_shifts[t, cells[k, 0]] += d_level
            d_means[k] += d_level
    for k in range(n_states):
        for j in range(n_lags):
            d_values[rho_at[k, j]] += d_rho[k, j]
        for m in range(mean_at.shape[1]):
            if weight_at[k, m] < 0:
                d_values[mean_at[k, m]] += d_means[k]
            else:  # the derivative of a probability is that in its logarithm
                weight = values[weight_at[k, m]]
                d_values[mean_at[k, m]] += d_means[k] * weight
                d_values[weight_at[k, m]] += d_means[k] * weight * values[mean_at[k, m]]
    return 0.0


@kernel
def shift_scale(
    values: Array,
    rho_at: Array,
    cells: Array,
    rows: Array,
    uncertain: Array,
    power: float,
    errors: Array,
    scales: Array,
) -> float:
    """Add `power` times the log sd of each prediction, in units of the innovation's, to `scales`.

    `uncertain` lists the rows that were not observed, or have a lag that was not. `errors[row, j]`
    keeps the covariance of the errors of prediction there and j rows before.
    """
    n_states, n_lags = rho_at.shape
    for row in uncertain:
        if rows[row, KIND] == PRESAMPLE:
            for j in range(n_lags + 1):
                for k in range(n_states):
                    errors[row, j, k] = errors[BURN_IN + n_lags - 1, j, k]
            continue
        for k in range(n_states):
            variance = 1.0
            for j in range(1, n_lags + 1):
                covariance = 0.0
                if rows[row - j, KIND] != OBSERVED:
                    for i in range(1, n_lags + 1):
                        if rows[row - i, KIND] != OBSERVED:
                            between = errors[row - min(i, j), abs(i - j), k]
                            covariance += values[rho_at[k, i - 1]] * between
                errors[row, j, k] = covariance
                variance += values[rho_at[k, j - 1]] * covariance
            errors[row, 0, k] = variance
            if rows[row, SCORED] and variance > 1:
                shift = power * np.log(variance) / 2
                for h in range(k, len(cells), n_states):
                    for m in range(cells.shape[1]):
                        scales[rows[row, STEP], cells[h, m]] += shift
    return 0.0


@kernel
def shift_scale_back(
    values: Array,
    rho_at: Array,
    cells: Array,
    rows: Array,
    uncertain: Array,
    power: float,
    errors: Array,
    d_errors: Array,
    d_scales: Array,
    d_values: Array,
) -> float:
    """`d_errors` must be zeros, and is left so."""
    n_states, n_lags = rho_at.shape
    for place in range(len(uncertain) - 1, -1, -1):
        row = uncertain[place]
        for k in range(n_states):
            d_variance = d_errors[row, 0, k]
            if rows[row, SCORED] and errors[row, 0, k] > 1:
                for h in range(k, len(cells), n_states):
                    for m in range(cells.shape[1]):
                        d_shift = d_scales[rows[row, STEP], cells[h, m]]
                        d_variance += d_shift * power / (2 * errors[row, 0, k])
            for j in range(n_lags + 1):
                d_covariance, d_errors[row, j, k] = d_errors[row, j, k], 0.0
                if rows[row, KIND] == PRESAMPLE:
                    d_errors[BURN_IN + n_lags - 1, j, k] += d_covariance
                elif j and rows[row - j, KIND] != OBSERVED and (d_variance or d_covariance):
                    d_values[rho_at[k, j - 1]] += d_variance * errors[row, j, k]
                    d_covariance += d_variance * values[rho_at[k, j - 1]]
                    for i in range(1, n_lags + 1):
                        if rows[row - i, KIND] != OBSERVED:
                            between = row - min(i, j), abs(i - j), k
                            d_values[rho_at[k, i - 1]] += d_covariance * errors[between]
                            d_errors[between] += d_covariance * values[rho_at[k, i - 1]]
    return 0.0


@kernel
def shifted(
    values: Array,
    before: Array,
    places: Array,
    earlier: Array,
    rows: Array,
    series: Array,
    form: Array,
    uncertain: Array,
    power: float,
) -> tuple[Array, ...]:
    """The shifts of the location and of the scale as plain tables (T, H), then what they leave.

    `before` has the shifts that covariates gave. Each state has a row of `places` in `values`:
    that of its mean, and then those of its rho.
    """
    mean_at = places[:, :1].copy()
    rho_at = places[:, 1:].copy()
    n_states, n_lags = rho_at.shape
    n_hidden = before.shape[1]
    weight_at = np.full((n_states, 1), -1)
    cells = np.arange(n_hidden).reshape((n_hidden, 1))
    lags = np.zeros((len(rows), n_states))
    partials = np.zeros((len(rows), n_states, 2))
    errors = np.zeros((len(rows), n_lags + 1, n_states))
    shifts, scales = before.copy(), np.zeros(before.shape)
    model = values, rho_at, mean_at, weight_at, earlier, cells, rows
    shift_location(*model, series, form, lags, partials, shifts)
    shift_scale(values, rho_at, cells, rows, uncertain, power, errors, scales)
    return shifts, scales, rho_at, mean_at, weight_at, cells, lags, partials, errors


@kernel
def shifted_back(
    values: Array,
    before: Array,
    places: Array,
    earlier: Array,
    rows: Array,
    series: Array,
    form: Array,
    uncertain: Array,
    power: float,
    d_shifts: Array,
    d_scales: Array,
) -> tuple[Array, Array]:
    """The gradients in `values` and in `before`."""
    left = shifted(values, before, places, earlier, rows, series, form, uncertain, power)
    rho_at, mean_at, weight_at, cells, lags, partials, errors = left[2:]
    d_values = np.zeros(len(values))
    d_before = d_shifts.copy()
    d_errors = np.zeros(errors.shape)
    model = values, rho_at, mean_at, weight_at, earlier, cells, rows
    shift_location_back(*model, form, lags, partials, d_before, d_values)
    shift_scale_back(
        values, rho_at, cells, rows, uncertain, power, errors, d_errors, d_scales, d_values
    )
    return d_values, d_before
