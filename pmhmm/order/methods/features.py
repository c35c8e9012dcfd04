"""The data as real columns in which one state is about one bump, whatever its family.

Counts, labels and rounded values lie on separate points, with valleys between them that mean
nothing. Noise fills those.
"""

import numpy as np
from scipy import stats

from pmhmm.data.observations import Observations
from pmhmm.emissions.relatives import is_rounded
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.order.descriptive import waves
from pmhmm.order.explanations.base import Stream, streams_of
from pmhmm.order.explanations.shape import has_free_shape
from pmhmm.order.explanations.ties import COARSE, has_common_value
from pmhmm.support.types import Array

_SEVERAL = 5
# Sequences this long determine their own offsets, which then need no integral to be found.
LONG_SEQUENCE = 25


def untied(column: Array, rng: np.random.Generator) -> Array:
    """With equal values spread halfway to those beside them."""
    seen = np.isfinite(column)
    values = column[seen]
    if len(np.unique(values)) < 2:
        return np.where(np.isnan(column), np.nan, 1.0 * seen) + rng.random(len(column))
    width = values.std()
    if has_common_value(values):
        # Means of coarse readings lie just beside the points of their grid.
        step = np.abs(values - np.median(values)).mean() / 10
        values = np.median(values) + step * np.round((values - np.median(values)) / step)
    levels, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    gaps = np.diff(levels)
    # A wide gap is a true valley, so the spread goes no farther than the gaps nearby.
    padded = np.pad(gaps, 2, mode="edge")
    usual = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    halves = np.pad(np.minimum(gaps, 2 * usual), 1, mode="edge") / 2
    jitter = rng.uniform(-halves[level], halves[level + 1])
    spread = column.copy()
    spread[seen] = values + jitter * (counts[level] > 1)
    # On a log or logit scale, a mass at the end of the range lies infinitely far out.
    for end, edge in (-np.inf, levels[0] - width), (np.inf, levels[-1] + width):
        spread[column == end] = rng.normal(edge, width / 4, np.sum(column == end))
    return spread


def _held(values: Array) -> Array:
    """Those that only repeat the last one, if that is common and no other ties are."""
    held = np.diff(values, prepend=np.nan) == 0
    is_untied = len(np.unique(values)) > 0.8 * np.sum(~held)
    return held & (is_untied and COARSE < held.sum() / max(len(held), 1) < 0.8)


def without_ties(problem: Problem, rng: np.random.Generator) -> Array | None:
    """The data without many ties under a density: spread over their cells, or if held, as gaps."""
    values, at = problem.data.values.copy(), 0
    for stream in streams_of(problem):
        width = stream.response.cells.shape[1]
        if has_free_shape(stream) and not is_rounded(stream.family):
            for column in values.T[at : at + width]:
                continuous = ~np.isnan(column) & ~np.isin(column, stream.family.atoms())
                tied = column[continuous]
                if has_common_value(tied) and np.ptp(tied):
                    spread = untied(tied, rng)
                    if stream.family.domain() not in ("real", "vector"):
                        spread = spread.clip(tied.min(), tied.max())
                    column[continuous] = spread
                elif (held := _held(tied)).any():
                    column[np.flatnonzero(continuous)[held]] = np.nan
        at += width
    return None if np.array_equal(values, problem.data.values, equal_nan=True) else values


def stream_features(stream: Stream, rng: np.random.Generator) -> list[Array]:
    family, response = stream.family, stream.response
    values, domain = response.values, family.domain()
    if family.takes_labels:
        # Two normals whose means are two sds apart have one peak. As differences, this noise
        # shrinks in a running mean just as the spacing of the possible means does.
        labels = np.unique(values[response.seen])[1:]
        noise = np.diff(rng.normal(0, 0.5 / np.sqrt(2), (len(labels), len(values) + 1)))
        return [*np.where(response.seen, (values == labels[:, None]) + noise, np.nan)]
    if domain == "circle":
        # The shadow of a ring has two peaks, and that of a disc has one.
        radius = np.sqrt(rng.random(len(values)))
        angles = untied(values, rng)
        return [radius * np.cos(angles), radius * np.sin(angles)]
    if domain == "counts":
        return [np.sqrt((values + rng.random(len(values))) / response.exposure)]
    if domain == "trials":
        return [(values + rng.random(len(values)) - 0.5) / response.exposure]
    with np.errstate(divide="ignore", invalid="ignore"):
        working = response.working(values).reshape(len(values), -1) / response.exposure[:, None]
    return [untied(column, rng) for column in working.T]


def without_formulas(problem: Problem, estimate: Estimate, path: Array) -> Problem:
    """With every value moved to where it would lie at its state's average covariates."""
    shifts = {}
    for name, shift in problem.formula_shifts(estimate).items():
        on_path = (shift - shift.mean(axis=0))[np.arange(len(path)), path]
        shifts[name] = on_path.reshape(len(path), -1)
    return problem.without_shifts(shifts) if shifts else problem


def features(problem: Problem, rng: np.random.Generator) -> Array:
    """Shape (T, D), with NaN at the gaps."""
    columns = [column for stream in streams_of(problem) for column in stream_features(stream, rng)]
    return np.column_stack(columns or [np.full(len(problem.data), np.nan)])


def _means(values: Array, sequence: Array) -> Array:
    """Each column's mean in each step's sequence."""
    sums = np.column_stack([np.bincount(sequence, column) for column in values.T])
    return np.asarray(sums[sequence] / np.bincount(sequence)[sequence, None])


def _offsets(residuals: Array, sequence: Array) -> Array:
    """Each sequence's mean, but for those so far from all others that they are another level."""
    means = _means(residuals[:, None], sequence)[:, 0]
    each = means[np.unique(sequence, return_index=True)[1]]
    centre = np.median(each)
    sd = stats.median_abs_deviation(each, scale="normal")
    far = (np.abs(means - centre) > 5 * sd) & (len(each) >= _SEVERAL)
    return np.where(far, 0.0, means - centre)


def level_features(x: Array, path: Array, data: Observations) -> Array:
    """Without the waves, and the offsets of sequences, that remain beside the states of a path."""
    level = x.copy()
    is_state = 1.0 * (path[:, None] == np.unique(path))
    has_offsets = len(data.lengths) > 1 and np.median(data.lengths) >= LONG_SEQUENCE
    owner = data.sequence if has_offsets else np.zeros_like(data.sequence)
    for column in level.T:
        if (seen := np.isfinite(column)).sum() < LONG_SEQUENCE:
            continue
        means = np.linalg.lstsq(is_state[seen], column[seen])[0]
        cycles = waves(column - is_state @ means, data.position)[seen]
        terms = np.column_stack([cycles, is_state[seen], column[seen]])
        sequence = np.unique(owner[seen], return_inverse=True)[1]
        # States are compared within sequences, so those that never meet in one count as offsets.
        within = terms - _means(terms, sequence)
        slopes = np.linalg.lstsq(within[:, :-1], within[:, -1], rcond=1e-8)[0]
        offsets = _offsets(column[seen] - terms[:, :-1] @ slopes, sequence)
        column[seen] -= cycles @ slopes[: cycles.shape[1]] + offsets
    return level
