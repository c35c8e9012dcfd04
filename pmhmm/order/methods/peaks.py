"""Order by the number of peaks that valleys part."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy import stats

from pmhmm.chains.base import lump
from pmhmm.data.observations import Data, Observations
from pmhmm.emissions import Autoregressive, Mixture
from pmhmm.emissions.family import Family
from pmhmm.emissions.relatives import beneath, is_rounded
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.multistart import SearchOptions, maximise_from
from pmhmm.estimation.result import Fit, fit_of, solution_of
from pmhmm.estimation.starts import loosened
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.order.descriptive import waves
from pmhmm.order.explanations.base import Stream, streams_of
from pmhmm.order.explanations.shape import has_free_shape
from pmhmm.order.explanations.ties import COARSE, has_common_value
from pmhmm.order.methods.valleys import RARE, Group, Pair, Series, grouped, join_states
from pmhmm.order.study import Outcome, Study, StudySettings
from pmhmm.support.display import Block, Result, note_blocks
from pmhmm.support.errors import InputError
from pmhmm.support.parallel import generator
from pmhmm.support.types import Array, Orders

# The data as real columns in which one state is about one bump, whatever its family.
#
# Counts, labels and rounded values lie on separate points, with valleys between them that mean
# nothing. Noise fills those.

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


def _columns(stream: Stream, rng: np.random.Generator) -> list[Array]:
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
    columns = [column for stream in streams_of(problem) for column in _columns(stream, rng)]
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
    for column in level.T:
        if (seen := np.isfinite(column)).sum() < LONG_SEQUENCE:
            continue
        means = np.linalg.lstsq(is_state[seen], column[seen])[0]
        cycles = waves(column - is_state @ means, data.position)[seen]
        terms = np.column_stack([cycles, is_state[seen], column[seen]])
        sequence = np.unique(data.sequence[seen] * has_offsets, return_inverse=True)[1]
        # States are compared within sequences, so those that never meet in one count as offsets.
        within = terms - _means(terms, sequence)
        slopes = np.linalg.lstsq(within[:, :-1], within[:, -1], rcond=1e-8)[0]
        offsets = _offsets(column[seen] - terms[:, :-1] @ slopes, sequence)
        column[seen] -= cycles @ slopes[: cycles.shape[1]] + offsets
    return level


# From a study to its peaks, and to a fit with a state for each.


@dataclass(frozen=True, eq=False, repr=False)
class Peaks(Result):
    """The groups of a fit's states that valleys part.

    Attributes
    ----------
    n_states : int
        The number of groups.
    groups : list of lists
        The states of `components` in each group.
    components : Fit
        The plain fit that BIC chose. Where many values are tied, it is a fit to values that were
        spread over their cells.
    fit : Fit
        A fit with one state for each group, which is a mixture if a group has several components.
    table : DataFrame
        A row for each two groups that were joined, in turn, and then for each two neighbours that
        stay `parted`. It gives their clearest valley: its `axis`, the `window` of the running
        means, its height as a `ratio` to the lower peak, and its `score` in sds beyond chance.
        Groups with a `reason` were joined whatever their valley.
    histograms : DataFrame
        For each `row` of the table, the `count` of running means at each `position`.
    notes : tuple of str
    """

    n_states: int
    groups: list[list[int]]
    components: Fit
    fit: Fit
    table: pd.DataFrame
    histograms: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def verdict(self) -> str:
        """How many peaks there are, and how many components lie under them."""
        return verdict(self.n_states, self.components.n_states)

    def _blocks(self) -> list[Block]:
        title = f"{self.verdict} The groups of its states are {self.groups}."
        tables = [self.table] if len(self.table) else []
        return [title, *tables, *note_blocks(self.notes)]


def peaks_in_words(n_peaks: int) -> str:
    if n_peaks == 1:
        return "No clear valley parts the values"
    return f"Valleys part {n_peaks} distinct levels"


def verdict(n_peaks: int, n_components: int) -> str:
    said = peaks_in_words(n_peaks)
    if n_components > n_peaks:
        return f"{said}; a plain HMM needs {n_components} components to describe them."
    return f"{said}."


class MergedStates(NamedTuple):
    """The `groups` of a fit's states, the `pairs` that were tested, and each step's group.

    `untied` are the values that were fitted in place of the data, if those have many ties.
    """

    components: Fit
    groups: list[Group]
    pairs: list[Pair]
    path: Array
    untied: Array | None


def _components(study: Study, untied: Array | None) -> Fit:
    """BIC's fit. On tied values its states would sit on single ones, so those are spread first."""
    fits = study.fits
    if untied is not None:
        problem = study.problem.on(study.problem.data.changed(values=untied))
        nested_fits = study.new_nested_fits(problem, study.description, SearchOptions(light=True))
        fits = study.each_order("The fit without ties", nested_fits.fit, fits) or fits
    return min(fits.values(), key=lambda fit: (fit.degenerate, fit.bic))


def _table(pairs: list[Pair]) -> pd.DataFrame:
    rows = [
        (
            *("+".join(map(str, group)) for group in (pair.first, pair.second)),
            *(getattr(pair.valley, name) for name in ("axis", "window", "ratio", "score")),
            pair.parted,
            pair.reason,
        )
        for pair in pairs
    ]
    columns = ["first", "second", "axis", "window", "ratio", "score", "parted", "reason"]
    return pd.DataFrame(rows, columns=columns)


def _histograms(pairs: list[Pair]) -> pd.DataFrame:
    rows = [
        (row, position, int(count))
        for row, pair in enumerate(pairs)
        for position, count in zip(pair.valley.positions, pair.valley.counts, strict=True)
    ]
    return pd.DataFrame(rows, columns=["row", "position", "count"])


def _grouping(study: Study) -> MergedStates:
    untied = without_ties(study.problem, generator(study.root, "ties"))
    fit = _components(study, untied)
    rng = generator(study.root, "peaks")
    problem, _, estimate = solution_of(fit)
    path = problem.weights(estimate).argmax(axis=1)
    x = features(without_formulas(problem, estimate, path), rng)
    series = Series(x, study.problem.response.values, problem.data.sequence, path)
    groups, pairs = join_states(series, rng)
    level = level_features(x, grouped(path, groups), problem.data)
    if not np.array_equal(level, x, equal_nan=True):
        groups, pairs = join_states(series._replace(x=level), rng)
    # If no sequence has all the peaks, one's high level may only be another's low one.
    peak = grouped(path, groups)
    has = pd.crosstab(series.sequence, peak, normalize="index").to_numpy() > RARE
    if (most := has.sum(axis=1).max()) < has.any(axis=0).sum():
        ranks = has.cumsum(axis=1)[series.sequence, np.unique(peak, return_inverse=True)[1]]
        centred = series._replace(x=level_features(x, ranks, problem.data))
        if len((fewer := join_states(centred, rng))[0]) == most:
            groups, pairs = fewer
    # A state that no step is decoded to joins the first group.
    groups[0] = tuple(sorted({*groups[0], *set(range(fit.n_states)).difference(*groups)}))
    return MergedStates(fit, groups, pairs, grouped(path, groups), untied)


def merged_states(study: Study) -> MergedStates:
    """Once for a study, for the rivals ask too."""
    if "grouping" not in study.shared:
        study.shared["grouping"] = _grouping(study)
    return study.shared["grouping"]


def _start(problem: Problem, grouping: MergedStates) -> Estimate:
    """For a model with a state for each group. A full group keeps its states as components."""
    fit, groups, *_ = grouping
    plain, _, estimate = solution_of(fit)
    group = grouped(np.arange(fit.n_states), groups)
    weights = plain.weights(estimate) @ np.eye(len(groups))[group] + 1e-12
    guess = problem.family.guess(problem.residualised.response, weights)
    params = {name: value.copy() for name, value in guess.items()}
    for state, members in enumerate(groups):
        for name, value in estimate.params.items():
            if params[name][state].shape == value[list(members)].shape:
                params[name][state] = value[list(members)]
    matrix = lump(estimate.transition + 1e-9, group)[0]
    effects = estimate.effects and estimate.effects.reordered(np.array([g[0] for g in groups]))
    return loosened(Estimate(matrix, weights.mean(axis=0), params, effects=effects), 1e-3)


def fit_of_groups(study: Study) -> Fit:
    """A fit with a state for each group, which mixes as many components as the largest has."""
    grouping, given = merged_states(study), study.problem
    order = len(grouping.groups)
    size = max(map(len, grouping.groups))
    if size == 1:
        return study.nested_fits.fit(order)
    mixed: Callable[[Family], Family] = partial(Mixture, n_components=size)
    for change in mixed, lambda family: family:
        with suppress(InputError):  # not every family can be mixed
            family = beneath(given.family, (Autoregressive,), change)
            problem = study.description.problem(given.data, family, given.prior)
            problem.check_estimable()
            structure = study.description.at(problem, order)
            start = _start(problem, grouping)
            found = maximise_from(problem, structure, [start], SearchOptions())
            if not found.degenerate:
                return fit_of(problem, found, sort=True)
    return study.nested_fits.fit(order)


def run(study: Study) -> Outcome:
    components, groups, pairs, *_ = merged_states(study)
    fit = fit_of_groups(study)
    members = [list(group) for group in groups]
    found = Peaks(len(groups), members, components, fit, _table(pairs), _histograms(pairs), ())
    return Outcome(len(groups), detail=found, model=fit.model)


def peaks(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    **settings: Unpack[StudySettings],
) -> Peaks:
    """Count the groups of fitted states that a valley parts, at some time scale.

    BIC's states are joined, closest first, until a valley that is deeper than chance parts every
    two groups. States that overlap are joined too, so this is a floor for the number of states.
    The `settings` are those of `pmhmm.select_order`.

    Examples
    --------
    >>> import pmhmm
    >>> duration = pmhmm.datasets.load("geyser")["duration"]
    >>> pmhmm.order.peaks(duration, range(1, 5), random_seed=1).n_states
    2
    """
    return Study(y, states, emission, **settings).alone(run)
