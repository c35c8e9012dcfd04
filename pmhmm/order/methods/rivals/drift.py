"""Signs that no order fits, for the series does not keep to any fixed set of levels."""

import numpy as np
import scipy  # which loads the slow `signal` on first use

from pmhmm.order.explanations.base import Trial
from pmhmm.order.explanations.model import atoms_of
from pmhmm.order.explanations.rounding import is_coarse
from pmhmm.order.explanations.season import Season
from pmhmm.order.explanations.trend import Trend
from pmhmm.order.methods.rivals.contest import Contest
from pmhmm.support.display import number

# Lags that keep this much of a deviation hardly ever bring the series back.
_WANDERING = 0.98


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
        np.concatenate([scipy.signal.lfilter([1, -1], [1, rate - 1], part) for part in parts])
        for rate in np.geomspace(0.01, 1, 15)
    )
    variance, n = min(np.mean(own**2) for own in errors) + 1e-300, seen.sum()
    in_logs = not np.array_equal(values[seen], stream.sample.whole[seen])
    stretch = 2 * values[seen].sum() * in_logs
    return float(n * np.log(2 * np.pi * np.e * variance) + stretch + 3 * np.log(n))


def on_drift(contest: Contest, winner: Trial) -> list[str]:
    notes, order = [], winner.order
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
    all_scored = contest.ground.problem.sample.with_given is None
    if order > 1 and all_scored and _wandering_score(winner) < contest.scores[winner]:
        notes.append(
            "No order fits: a level that drifts scores better than any set of states, which are "
            "then only the steps of a trend. Model the trend with a formula, or take differences."
        )
    kept = [own.min() for own in winner.kept]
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
