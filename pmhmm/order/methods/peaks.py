"""Order by the number of peaks that valleys part."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from pmhmm.chains.base import lump
from pmhmm.data.observations import Data, Observations
from pmhmm.emissions import Autoregressive, Mixture
from pmhmm.emissions.family import Family
from pmhmm.emissions.relatives import beneath, level_of
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.multistart import SearchOptions, maximise_from
from pmhmm.estimation.result import Fit, fit_of, solution_of
from pmhmm.estimation.starts import loosened
from pmhmm.model.problem import Problem
from pmhmm.model.regression import Effects
from pmhmm.model.structure import Estimate
from pmhmm.order.descriptive import clear_power
from pmhmm.order.explanations.base import Stream, Variant, streams_of
from pmhmm.order.explanations.level import Season
from pmhmm.order.methods.features import (
    features,
    level_features,
    stream_features,
    without_formulas,
    without_ties,
)
from pmhmm.order.methods.valleys import RARE, Group, Pair, Series, grouped, join_states
from pmhmm.order.study import Outcome, Study, StudySettings, best_by_bic
from pmhmm.support.display import Block, Result, note_blocks
from pmhmm.support.errors import InputError
from pmhmm.support.parallel import generator
from pmhmm.support.types import Array, Orders

# The share of a column's variance from which a wave is fitted beside the states.
_STRONG_SEASON = 0.05
_PHASES = 24  # bins, which can show the first few harmonics
_SEASONAL_SEARCH = SearchOptions(n_starts=4, max_iter=100, tol=1.0)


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
        The plain fit that BIC chose, with any strong season. Where many values are tied, it is a
        fit to values that were spread over their cells.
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

    `untied` are the values that were fitted in place of the data, if those have many ties. The
    `seasons` were added to the user's model.
    """

    components: Fit
    groups: list[Group]
    pairs: list[Pair]
    path: Array
    untied: Array | None
    seasons: list[Season]

    @property
    def effects(self) -> Effects | None:
        """The coefficients of any formulas, with those of its first state for each group."""
        effects = solution_of(self.components).estimate.effects
        return effects and effects.reordered(np.array([group[0] for group in self.groups]))


def _standardised(stream: Stream, rng: np.random.Generator) -> Array:
    """Its features as (D, T), with 0 at the gaps."""
    columns = np.array(stream_features(stream, rng))
    columns -= np.nanmean(columns, axis=1, keepdims=True)
    return np.nan_to_num(columns / (np.nanstd(columns, axis=1, keepdims=True) + 1e-300))


def _strong_seasons(problem: Problem, rng: np.random.Generator) -> list[Season]:
    """For each stream, a clear wave that is large enough for the states to follow it."""
    seasons = []
    for stream in streams_of(problem.residualised):
        if level_of(stream.family) is None:
            continue
        power = clear_power(_standardised(stream, rng), problem.data.position)
        # A wave of amplitude a has the variance a^2 / 2, and the power (n a / 2)^2.
        if 2 * power.max() / stream.response.seen.sum() ** 2 > _STRONG_SEASON:
            seasons.append(Season.at_peak(power, int(problem.data.lengths.max()), stream.name))
    return seasons


def _with_seasons(study: Study, seasons: list[Season]) -> Variant:
    model = Variant(study.problem.family, study.description)
    for season in seasons:
        model = season.applied(model)
    return model


def _seasonal_fit(study: Study, data: Observations, seasons: list[Season]) -> Fit:
    """The first order that BIC prefers to the next. Such fits are too slow to make them all."""
    family, description = _with_seasons(study, seasons)
    problem = description.problem(data, family, study.problem.prior)
    problem.check_estimable()
    nested_fits = study.new_nested_fits(problem, description, _SEASONAL_SEARCH)
    fits: list[Fit] = []
    for order in study.fits:
        fits.append(nested_fits.fit(order))
        if best_by_bic(fits) is not fits[-1]:
            break
    return best_by_bic(fits)


def _is_phase_locked(fit: Fit, season: Season) -> bool:
    """Whether the phase tells most of the states' level, as it does for blocks of a fixed length.

    The wave is then only a part of the states themselves.
    """
    problem, _, estimate = solution_of(fit)
    weights = problem.weights(estimate)
    (stream,) = (each for each in streams_of(problem.residualised) if each.name == season.stream)
    columns = _standardised(stream, np.random.default_rng(0))
    levels = pd.DataFrame(weights @ np.linalg.lstsq(weights, columns.T)[0])
    phases = (problem.data.position / season.period % 1 * _PHASES).astype(int)
    return bool(levels.groupby(phases).transform("mean").var().sum() > levels.var().sum() / 2)


def _plain_fit(study: Study, untied: Array | None) -> Fit:
    """BIC's fit. On tied values its states would sit on single ones, so those are spread first."""
    fits = study.fits
    if untied is not None:
        problem = study.problem.on(study.problem.data.changed(values=untied))
        nested_fits = study.new_nested_fits(problem, study.description, SearchOptions(light=True))
        fits = study.each_order("The fit without ties", nested_fits.fit, fits) or fits
    return best_by_bic(fits.values())


def _better_with_seasons(study: Study, plain: Fit) -> tuple[Fit, list[Season]] | None:
    """Under a strong season, the states of a plain fit are only its highs and lows."""
    problem = solution_of(plain).problem
    if seasons := _strong_seasons(problem, generator(study.root, "seasons")):
        with suppress(InputError):  # not every model can have one
            seasonal = _seasonal_fit(study, problem.data, seasons)
            charge = sum(season.charge for season in seasons)
            is_better = not seasonal.degenerate and seasonal.bic + charge < plain.bic
            if is_better and not any(_is_phase_locked(seasonal, season) for season in seasons):
                return seasonal, seasons
    return None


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


def _joined(study: Study, fit: Fit, seasons: list[Season], untied: Array | None) -> MergedStates:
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
    return MergedStates(fit, groups, pairs, grouped(path, groups), untied, seasons)


def _grouping(study: Study) -> MergedStates:
    untied = without_ties(study.problem, generator(study.root, "ties"))
    plain = _plain_fit(study, untied)
    if (better := _better_with_seasons(study, plain)) is None:
        return _joined(study, plain, [], untied)
    seasonal = _joined(study, *better, untied)
    if len(seasonal.groups) > 1:
        return seasonal
    # A wave alone has no valley, so it must not explain away states that one parts.
    without = _joined(study, plain, [], untied)
    return without if len(without.groups) > 1 else seasonal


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
    return loosened(Estimate(matrix, weights.mean(axis=0), params, effects=grouping.effects), 1e-3)


def fit_of_groups(study: Study) -> Fit:
    """A fit with a state for each group, which mixes as many components as the largest has."""
    grouping = merged_states(study)
    order = len(grouping.groups)
    size = max(map(len, grouping.groups))
    if size == 1 and not grouping.seasons:
        return study.nested_fits.fit(order)
    given, description = _with_seasons(study, grouping.seasons)
    changes: list[Callable[[Family], Family]] = [lambda family: family]
    if size > 1:
        changes.insert(0, partial(Mixture, n_components=size))
    for change in changes:
        with suppress(InputError):  # not every family can be mixed
            family = beneath(given, (Autoregressive,), change)
            problem = description.problem(study.problem.data, family, study.problem.prior)
            problem.check_estimable()
            structure = description.at(problem, order)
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
