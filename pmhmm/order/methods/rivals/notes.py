"""What bears on the winner: close orders, steps that it leaves out, and signs that none fits."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtri

from pmhmm.model.residuals import pseudo_residuals
from pmhmm.order.explanations.base import Trial, with_rivals
from pmhmm.order.explanations.lags import Lags
from pmhmm.order.explanations.model import atoms_of
from pmhmm.order.explanations.outliers import Outliers, outlier_chances
from pmhmm.order.explanations.rounding import grid_of, is_coarse
from pmhmm.order.explanations.season import Season
from pmhmm.order.explanations.trend import Trend
from pmhmm.order.explanations.view import streams_of
from pmhmm.order.methods.rivals.contest import Contest
from pmhmm.support.display import number

_SURE, _MOST_NAMED, _MANY_ALIKE, _MANY_SKIPPED = 0.9, 5, 10, 0.2
# The chance that a series without outliers has a step named for its residual.
_FALSE_ALARM = 0.01
# Lags that keep this much of a deviation hardly ever bring the series back.
_WANDERING = 0.98


def outlying_steps(winner: Trial, rng: np.random.Generator) -> pd.DataFrame:
    """Those that are likelier outliers than not, or too far out even for the winner's tails."""
    problem, data = winner.problem, winner.problem.data
    residuals = pseudo_residuals(problem, winner.estimate, not problem.pasts, rng)
    sizes = np.nan_to_num(np.abs(residuals)).reshape(len(data), -1)
    far = sizes > -ndtri(_FALSE_ALARM / 2 / problem.sample.cells.sum())
    for i, stream in enumerate(winner.streams):
        steps = np.flatnonzero(outlier_chances(winner, stream) > 0.5)
        far[steps, sizes[steps].argmax(axis=1) if stream.name is None else i] = True
    far[:, [labels is not None for labels in data.labels]] = False
    steps, columns = np.nonzero(far)
    order = np.argsort(-sizes[steps, columns], kind="stable")
    steps, columns = steps[order], columns[order]
    names = problem.family.column_names() or data.columns
    return pd.DataFrame(
        {
            "position": steps if data.rows is None else data.rows[steps],
            "column": [str(names[column]) for column in columns],
            "value": problem.sample.values.reshape(len(data), -1)[steps, columns],
            "where": [data.where(step) for step in steps],
        }
    )


def on_outliers(outliers: pd.DataFrame, several_columns: bool) -> list[str]:
    named = [
        f"{row.value + 0.0:g} at {row.where}" + f" in {row.column!r}" * several_columns
        for row in outliers.head(_MOST_NAMED).itertuples()
    ]
    more = f"; and {len(outliers) - len(named):,} more" * (len(outliers) > len(named))
    return [f"Outliers, which belong to no state: {'; '.join(named)}{more}."] * bool(named)


def on_orders(probability: pd.Series, chosen: int) -> list[str]:
    notes, ranked = [], probability.sort_values(ascending=False, kind="stable")
    if ranked.iloc[0] < _SURE:
        close = sorted(ranked.index[: int(np.searchsorted(ranked.cumsum(), _SURE)) + 1])
        listed = " and ".join(f"{k} (probability {probability[k]:.2f})" for k in close)
        notes.append(f"The data cannot separate the orders {listed}. Report them together.")
    if chosen == probability.index.max() and len(probability) > 1:
        notes.append(
            f"The largest order tried, {chosen}, wins among the rivals. Try more states. If the "
            "largest always wins, no order fits, as with a trend or a season."
        )
    if 1 < chosen == probability.index.min() and len(probability) > 1:
        notes.append(
            f"The smallest order tried, {chosen}, wins among the rivals. Try fewer states."
        )
    return notes


def on_objections(contest: Contest, winner: Trial) -> list[str]:
    """An objection is a judgement, so a better score that it overrules must be shown."""
    notes, best = (
        [],
        min(
            (t for t in contest.ranked if not t.found.degenerate),
            key=contest.scores.__getitem__,
            default=winner,
        ),
    )
    if best.order != winner.order and (why := contest.objections[best]):
        lead = contest.scores[winner] - contest.scores[best]
        notes.append(
            f"A fit with {best.order} state(s) scores {lead:.1f} better than the winner, but was "
            f"set aside: {why}. The probabilities leave it out."
        )
    sizes = [size for r in winner.explanation if isinstance(r, Outliers) for size in r.clusters]
    if max(sizes, default=0) >= _MANY_ALIKE:
        notes.append(
            f"{max(sizes)} of the outliers lie together. They show too little persistence to count "
            "as a state, but may be one whose visits last a single step."
        )
    return notes


def on_blind_spots(contest: Contest, winner: Trial) -> list[str]:
    """What could have drawn the winner's states, and no rival could stand in for."""
    notes, given = [], contest.ground.problem
    for stream in streams_of(given) if winner.order > 1 else ():
        where, family = "" if stream.name is None else f" in {stream.name!r}", stream.family
        lagged = with_rivals(contest.premises, Lags(stream=stream.name))
        possible = contest.ground.allows(1, lagged) or winner.rival("lags", stream.name)
        if not (possible or family.lagged() or family.takes_labels or family.domain() is None):
            notes.append(
                f"Lags cannot be fitted to the values{where}. If they follow one another within a "
                "state, there are too many states."
            )
    if any(is_coarse(own) and not grid_of(own) for own in winner.streams):
        notes.append(
            "Many values are tied, but lie on no even grid, so a narrow state may owe its place to "
            "the ties. If they are transformed counts, fit the counts."
        )
    if (
        skipped := 1 - winner.problem.sample.cells.sum() / given.sample.cells.sum()
    ) > _MANY_SKIPPED:
        notes.append(
            f"With lags, {skipped:.0%} of the values follow a gap or begin a sequence. They hardly "
            "bear on the order, so a change of state across a gap can be missed."
        )
    return notes


def _wandering_score(winner: Trial) -> float:
    """BIC for a level that walks at random under noise, whose forecasts are moving averages."""
    (stream, *others), data = winner.streams, winner.problem.data
    plain = not (others or winner.problem.regressions or atoms_of(stream.family))
    if not plain or stream.family.domain() not in ("real", "positive") or is_coarse(stream):
        return np.inf
    values = stream.sample.working(stream.sample.whole)
    seen = np.isfinite(values)
    parts = np.split(
        values[seen] - values[seen].mean(), np.flatnonzero(np.diff(data.sequence[seen])) + 1
    )
    errors = (
        np.concatenate([lfilter([1, -1], [1, rate - 1], part) for part in parts])
        for rate in np.geomspace(0.01, 1, 15)
    )
    variance, n = min(np.mean(own**2) for own in errors) + 1e-300, seen.sum()
    stretch = (
        0.0 if np.array_equal(values[seen], stream.sample.whole[seen]) else 2 * values[seen].sum()
    )
    return float(n * np.log(2 * np.pi * np.e * variance) + stretch + 3 * np.log(n))


def on_drift(winner: Trial, score: float) -> list[str]:
    """Signs that the series does not keep to any fixed set of levels."""
    notes, params, order = [], winner.estimate.params, winner.order
    if any(isinstance(rival, Trend) for rival in winner.explanation):
        notes.append(
            "No order fits the series as it stands, for it has a trend. The states are those "
            "around a straight line; if the trend bends, give it a formula of your own."
        )
    if any(isinstance(rival, Season) for rival in winner.explanation):
        notes.append(
            "No order fits the series as it stands, for it has a season. The states are those "
            "around one wave; if the season has another shape, give it a formula of your own."
        )
    if order > 1 and _wandering_score(winner) < score:
        notes.append(
            "No order fits: a level that drifts scores better than any set of states, which are "
            "then only the steps of a trend. Model the trend with a formula, or take differences."
        )
    kept = [params[str(past.location.rho)].sum(axis=-1).min() for past in winner.problem.pasts]
    if max(kept, default=0) > _WANDERING:
        notes.append(
            f"No order fits with fixed levels: the series keeps {number(max(kept))} of each "
            "deviation, so it wanders like a random walk or a trend. Consider its differences."
        )
    path, data = winner.weights.argmax(axis=1), winner.problem.data
    changes = np.count_nonzero(np.diff(path)[data.position[1:] > 0])
    if order > 2 and len(data.lengths) == 1 and changes < order:
        notes.append(
            "No state is ever returned to. These are change points, or else the steps of a trend, "
            "which no order fits."
        )
    return notes
