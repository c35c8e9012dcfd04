"""The test for a valley between two groups of states, and the joining of those without one."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import ndtri

from pmhmm.order.descriptive import Visits, lower_peaks
from pmhmm.support.types import Array

# Whether a valley parts two groups of steps, and is deeper than chance would make it.

_BINS, _SMOOTHINGS, _SURROGATES = 96, (3, 7, 15), 80
_WINDOWS = 1, 2, 4, 8, 16, 32, 64
# A valley must lie this many sds beyond those of the surrogates.
THRESHOLD = 4.0
# A dip that keeps more of the lower peak than this is a ripple, however long the series.
_RIPPLE = 0.8
_FEWEST, _SHALLOW = 3, 2.0
# Slices of one bump are under 3.5 of their sds apart. This many needs no surrogates.
_FAR = 4.0


class Valley(NamedTuple):
    """Its `score` is in sds beyond chance. `counts` is the histogram, over these `positions`."""

    score: float
    axis: str = "level"
    window: int = 1
    ratio: float = 1.0
    positions: Array = np.zeros(0)
    counts: Array = np.zeros(0)


class Contrast(NamedTuple):
    """The two terms of Bhattacharyya's distance between normals, and an axis for each."""

    of_level: float
    of_spread: float
    level: Array
    spread: Array


def contrast(x: Array, second: Array) -> Contrast | None:
    """Fisher's discriminant, and the log distance from the narrower group. None for few steps."""
    whole = np.isfinite(x).all(axis=1)
    parts = x[whole & ~second], x[whole & second]
    if min(map(len, parts)) < _FEWEST * x.shape[1]:
        return None
    ridge = np.diag(1e-6 * x[whole].var(axis=0) + 1e-300)
    covariances = [np.atleast_2d(np.cov(part.T)) + ridge for part in parts]
    pooled = (covariances[0] + covariances[1]) / 2
    shift = parts[1].mean(axis=0) - parts[0].mean(axis=0)
    direction = np.linalg.solve(pooled, shift)
    sizes = np.linalg.slogdet([*covariances, pooled])[1]
    narrow = int(sizes[1] < sizes[0])
    offsets = x - parts[narrow].mean(axis=0)
    squares = (offsets @ np.linalg.inv(covariances[narrow]) * offsets).sum(axis=1)
    return Contrast(
        of_level=float(shift @ direction / 8),
        of_spread=sizes[2] / 2 - (sizes[0] + sizes[1]) / 4,
        level=x[:, 0] if x.shape[1] == 1 else x @ direction,
        spread=np.log(squares + 1) / 2,
    )


def contrasts(x: Array, second: Array) -> list[Contrast]:
    """Of all columns together, and of the best alone, which may be seen at more steps."""
    each = filter(None, (contrast(column[:, None], second) for column in x.T))
    best = max(each, key=lambda contrast: contrast.of_level + contrast.of_spread, default=None)
    together = contrast(x, second) if x.shape[1] > 1 else None
    return [contrast for contrast in (together, best) if contrast]


def _smoothed(counts: Array, bins: int) -> Array:
    return uniform_filter1d(1.0 * counts, bins, mode="constant").clip(0) * bins


def _depths(counts: Array, between: Array) -> tuple[Array, Array]:
    """Each histogram's clearest dip `between` the groups: its z-score and its share of the peak."""
    heights = np.stack([_smoothed(counts, bins) for bins in _SMOOTHINGS], axis=1)
    peaks = lower_peaks(heights)[..., between].reshape(len(counts), -1)
    heights = heights[..., between].reshape(len(counts), -1)
    depths = (peaks - heights) / np.sqrt(peaks + 4 * heights + 1)
    best = np.arange(len(counts)), depths.argmax(axis=1)
    return depths[best], (heights[best] + 1e-9) / (peaks[best] + 1e-9)


def _chance_counts(means: Array, counts: Array, rng: np.random.Generator) -> Array:
    """Histograms of series with the same spectrum, and the same law but for its valleys."""
    filled = lower_peaks(_smoothed(counts, _SMOOTHINGS[1])) + 1e-9
    edges = ndtri(filled.cumsum()[:-1] / filled.sum())
    size = fft.next_fast_len(len(means), real=True)
    spectrum = np.abs(fft.rfft(means - means.mean(), size))
    phases = np.exp(2j * np.pi * rng.random((_SURROGATES, len(spectrum))))
    surrogates = fft.irfft(spectrum * phases, size)[:, : len(means)]
    ordered = np.sort(surrogates / (surrogates.std() + 1e-300))
    up_to = [np.searchsorted(row, edges, side="right") for row in ordered]
    return np.diff(up_to, prepend=0, append=len(means))


def _jump(values: Array, second: Array) -> float:
    """The usual change over the few steps around a switch, but no more than a fifth of a stay."""
    switches = np.flatnonzero(np.diff(second))
    reach = min(len(values) // (10 * len(switches) + 10), 4)
    before, after = (values.take(switches + offset, mode="clip") for offset in (-reach, reach + 1))
    return float(np.median(np.abs(after - before)))


def _running_means(values: Array, window: int) -> Array:
    sums = np.append(0, values.cumsum())
    return np.asarray((sums[window:] - sums[:-window]) / window)


def _robust_sd(values: Array) -> float:
    return float(np.subtract(*np.quantile(values, [0.84, 0.16])) / 2)


def _step_score(values: Array, second: Array, window: int) -> float:
    """How far apart the groups' running means lie, or if that is less, how abruptly they switch.

    A few long visits have the spectrum of a slow wave, whose surrogates have valleys too. But a
    wave or a drift changes no faster at the switches than elsewhere.
    """
    parts = values[~second], values[second]
    if min(map(len, parts)) < 2 * window:
        return 0.0
    means = [_running_means(part, window) for part in parts]
    spread = np.sqrt(np.mean([_robust_sd(part) ** 2 for part in means]))
    separation = abs(np.median(means[1]) - np.median(means[0])) / (spread + 1e-300)
    running = _running_means(values, window)
    changes = np.pad(np.abs(running[window:] - running[:-window]), (window, window - 1))
    at_switches = maximum_filter1d(changes, 2 * window + 1)[1:][np.diff(second)]
    usual = np.median(changes[window:-window]) / ndtri(0.75)
    return float(min(separation, np.median(at_switches) / (usual + 1e-300)))


def _valley(
    values: Array, second: Array, axis: str, window: int, rng: np.random.Generator
) -> Valley:
    parts = values[~second], values[second]
    centres = np.array([np.median(part) for part in parts])
    sds = np.array([_robust_sd(part) for part in parts])
    reach = 3 * sds / window**0.25 + 0.05 * np.ptp(centres) + 1e-300
    low, high = min(centres - reach), max(centres + reach)
    means = _running_means(values.clip(low, high), window)[:: max(window // 4, 1)]
    means = values[(values > low) & (values < high)] if window == 1 else means
    counts = np.bincount(((means - low) / (high - low) * (_BINS - 1e-6)).astype(int), None, _BINS)
    positions = low + (np.arange(_BINS) + 0.5) / _BINS * (high - low)
    between = (positions >= centres.min()) & (positions <= centres.max())
    if not between.any():
        return Valley(0.0, axis, window, 1.0, positions, counts)
    (depth,), (ratio,) = _depths(counts[None], between)
    score = min(depth, _SHALLOW)
    if depth > _SHALLOW and ratio <= _RIPPLE:
        chance = _depths(_chance_counts(means, counts, rng), between)[0]
        score = min(depth, (depth - chance.mean()) / (chance.std() + 0.05))
    separation = np.ptp(centres) / (np.sqrt(np.mean(sds**2)) + 1e-300)
    is_far = window == 1 and separation > _FAR and ratio < 0.5 and min(map(len, parts)) >= 10
    # A level that drifts from one place to another gets there in small steps.
    if is_far and _jump(values, second) > np.ptp(centres) / 2:
        score = max(score, THRESHOLD + separation - _FAR)
    return Valley(float(score), axis, window, float(ratio), positions, counts)


def as_step(valley: Valley, values: Array, second: Array) -> Valley:
    """With the score of a step between the groups, if that is higher and parts them."""
    if valley.window == 1 or valley.ratio >= 0.5:
        return valley
    seen = np.isfinite(values)
    score = _step_score(values[seen], second[seen], valley.window)
    return valley._replace(score=score) if score >= max(THRESHOLD, valley.score) else valley


def valleys(
    axis: str, values: Array, second: Array, longest: float, rng: np.random.Generator
) -> Iterator[Valley]:
    """In the running means of each window up to the `longest`."""
    seen = np.isfinite(values)
    values, second = values[seen], second[seen]
    if min(second.sum(), (~second).sum()) >= _FEWEST:
        # The logarithm of single distances has bumps of its own.
        windows = _WINDOWS[2:] if axis == "spread" else _WINDOWS
        for window in windows:
            if window <= max(min(longest, len(values) / 8), 1):
                yield _valley(values, second, axis, window, rng)


# Joining the states of a path, closest first, until a valley parts every two groups.

Group = tuple[int, ...]
# A group with less of the steps than this must be a level with some memory, or it is outliers.
RARE = 0.05
# The mean stay below which a group can be a passage, or a repeated value by chance.
_BRIEF = 3.0
FEW_VISITS = 3


class Series(NamedTuple):
    """For each step: its features, its values as they were given, its sequence and its state."""

    x: Array
    values: Array
    sequence: Array
    path: Array


class Pair(NamedTuple):
    """Two groups and their clearest valley. With a `reason`, they are joined whatever that is."""

    first: Group
    second: Group
    valley: Valley
    reason: str = ""

    @property
    def parted(self) -> bool:
        return self.valley.score >= THRESHOLD and not self.reason


def grouped(path: Array, groups: list[Group]) -> Array:
    """The number of each step's group."""
    return sum((i * np.isin(path, group) for i, group in enumerate(groups)), 0 * path)


def is_passage(x: Array, path: Array, sequence: Array, state: int) -> bool:
    """Whether its visits are brief, and lie on the way from one other state to a third."""
    visits = Visits.of(path, sequence)
    inner = np.flatnonzero((visits.state[1:-1] == state) & ~visits.is_first[1:-1]) + 1
    inner = inner[~visits.is_first[inner + 1]]
    longest = max(map(visits.stay, np.unique(path)))
    if not len(inner) or visits.stay(state) > min(_BRIEF, longest / 3):
        return False
    centres = np.zeros((path.max() + 1, x.shape[1]))
    for label in np.unique(path):
        centres[label] = np.ma.masked_invalid(x[path == label]).mean(axis=0).filled(0)
    before, after = (centres[visits.state[inner + side]] - centres[state] for side in (-1, 1))
    return bool(np.mean((before * after).sum(axis=1) < 0) > 0.7)


class _Joining:
    def __init__(self, series: Series, rng: np.random.Generator) -> None:
        self.series, self.rng = series, rng
        self.groups: list[Group] = [(int(state),) for state in np.unique(series.path)]
        self.joined: list[Pair] = []
        self._pairs: dict[tuple[Group, Group], Pair] = {}
        self._distances: dict[tuple[Group, Group], float] = {}

    def _steps(self, first: Group, second: Group) -> tuple[Array, Array]:
        """Those of both groups, and which of them are the second's."""
        steps = np.flatnonzero(np.isin(self.series.path, first + second))
        return steps, np.isin(self.series.path[steps], second)

    def _visits(self, group: Group) -> Visits:
        return Visits.of(1 * np.isin(self.series.path, group), self.series.sequence)

    def distance(self, groups: tuple[Group, Group]) -> float:
        if groups not in self._distances:
            steps, second = self._steps(*groups)
            found = contrasts(self.series.x[steps], second)
            self._distances[groups] = found[0].of_level + found[0].of_spread if found else np.inf
        return self._distances[groups]

    def _clearest(self, first: Group, other: Group) -> Valley:
        steps, second = self._steps(first, other)
        longest = min(self._visits(group).usual_stay(1) for group in (first, other))
        rare = min(second.sum(), (~second).sum()) < RARE * len(self.series.path)
        best = Valley(-np.inf)
        for contrast in contrasts(self.series.x[steps], second):
            axes = {"level": contrast.level}
            if contrast.of_spread > contrast.of_level and not rare:
                axes["spread"] = contrast.spread
            for axis, values in axes.items():
                for valley in valleys(axis, values, second, longest, self.rng):
                    # Beside other levels, such a step may only be that of one visit to a state.
                    if len(steps) == len(self.series.path):
                        valley = as_step(valley, values, second)
                    best = max(best, valley, key=lambda each: each.score)
                    if best.score > 2 * THRESHOLD:
                        return best
        return best

    def _has_few_visits(self, group: Group) -> bool:
        """Those that are brief for it do not count."""
        visits = self._visits(group)
        lasting = visits.stays(1) >= min(visits.usual_stay(1) / 2, _BRIEF)
        return bool(lasting.sum() < FEW_VISITS)

    def _is_one_value(self, group: Group) -> bool:
        """Whether it is mostly a single value, whose runs are little longer than by chance."""
        in_group = np.isin(self.series.path, group)
        counts = np.unique(self.series.values[in_group], axis=0, return_counts=True)[1]
        by_chance = 1 / (1 - in_group.mean())
        return bool(
            counts.max() > 0.8 * in_group.sum() and self._visits(group).stay(1) < 1.4 * by_chance
        )

    def pair(self, groups: tuple[Group, Group]) -> Pair:
        if groups not in self._pairs:
            valley = self._clearest(*groups)
            if any(map(self._has_few_visits, groups)):  # one may have a level of its own by chance
                valley = valley._replace(score=valley.score / 1.5)
            pair = Pair(*groups, valley)
            if pair.parted and any(map(self._is_one_value, groups)):
                pair = pair._replace(reason="a repeated value")
            self._pairs[groups] = pair
        return self._pairs[groups]

    def _no_state(self) -> Pair | None:
        """A group that is no state, whatever its valleys, with the one that is nearest to it."""
        x, _, sequence, path = self.series
        path = grouped(path, self.groups)
        visits = Visits.of(path, sequence)
        for i in np.argsort(np.bincount(path))[:-1]:
            if np.mean(path == i) < RARE and visits.stay(i) < 2:
                reason = "outliers"
            elif is_passage(x, path, sequence, i):
                reason = "a passage"
            else:
                continue
            pairs = (pair for pair in self.by_distance() if self.groups[i] in pair)
            return self.pair(next(pairs))._replace(reason=reason)
        return None

    def by_distance(self) -> list[tuple[Group, Group]]:
        return sorted(itertools.combinations(self.groups, 2), key=self.distance)

    def join_next(self) -> bool:
        unparted = (pair for pair in map(self.pair, self.by_distance()) if not pair.parted)
        pair = next(unparted, None) or self._no_state()
        if pair is None:
            return False
        others = [group for group in self.groups if group not in (pair.first, pair.second)]
        self.groups = sorted([*others, tuple(sorted(pair.first + pair.second))])
        self.joined.append(pair)
        return True

    def neighbours(self) -> list[Pair]:
        """The closest pairs that link all the groups."""
        ranks = np.zeros((len(self.groups),) * 2)
        for rank, (first, second) in enumerate(self.by_distance(), 1):
            ranks[self.groups.index(first), self.groups.index(second)] = rank
        links = zip(*minimum_spanning_tree(ranks).nonzero(), strict=True)
        return [self.pair((self.groups[i], self.groups[j])) for i, j in links]


def join_states(series: Series, rng: np.random.Generator) -> tuple[list[Group], list[Pair]]:
    """The groups; and the pairs that were joined, followed by the neighbours that stay apart."""
    seen = np.isfinite(series.x).any(axis=1)
    if not seen.any():  # a single label has no features
        return [tuple(np.unique(series.path).tolist())], []
    joining = _Joining(Series(*(one[seen] for one in series)), rng)
    while joining.join_next():
        pass
    return joining.groups, joining.joined + joining.neighbours()
