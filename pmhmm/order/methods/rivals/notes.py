"""What bears on the winner's order: close ones, fits set aside, and rivals that are missing."""

import numpy as np
import pandas as pd

from pmhmm.order.explanations.base import Trial, with_rivals
from pmhmm.order.explanations.lags import Lags
from pmhmm.order.explanations.outliers import Outliers
from pmhmm.order.explanations.rounding import grid_of, is_coarse
from pmhmm.order.explanations.view import streams_of
from pmhmm.order.methods.rivals.contest import Contest
from pmhmm.support.display import joined, states_in_words

_SURE, _MANY_ALIKE = 0.9, 10


def on_orders(probability: pd.Series, chosen: int) -> list[str]:
    notes, ranked = [], probability.sort_values(ascending=False, kind="stable")
    if ranked.iloc[0] < _SURE:
        close = sorted(ranked.index[: int(np.searchsorted(ranked.cumsum(), _SURE)) + 1])
        listed = joined(f"{k} (probability {probability[k]:.2f})" for k in close)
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
    notes, whole = [], (trial for trial in contest.ranked if not trial.found.degenerate)
    best = min(whole, key=contest.scores.__getitem__, default=winner)
    if why := contest.objections[winner]:
        notes.append(f"Even the best fit is unsound: {why}.")
    if best.order != winner.order and (why := contest.objections[best]):
        lead = contest.scores[winner] - contest.scores[best]
        notes.append(
            f"A fit with {states_in_words(best.order)} scores {lead:.1f} better than the "
            f"winner, but was set aside: {why}. The probabilities leave it out."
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
    unlagged = []
    for stream in streams_of(given) if winner.order > 1 else ():
        family = stream.family
        lagged = with_rivals(contest.premises, Lags(stream=stream.name))
        possible = contest.ground.allows(1, lagged) or winner.rival("lags", stream.name)
        if not (possible or family.lagged() or family.takes_labels or family.domain() is None):
            unlagged.append(stream.name)
    if unlagged:
        where = f" in {joined(map(repr, unlagged), 'or')}" * (unlagged != [None])
        notes.append(
            f"Lags cannot be fitted to the values{where}. If a value depends on the last one even "
            "within a state, then fewer states may be right."
        )
    if any(is_coarse(own) and not grid_of(own) for own in winner.streams):
        notes.append(
            "Many values are tied, but lie on no even grid, so a narrow state may owe its place to "
            "the ties. If they are transformed counts, fit the counts."
        )
    return notes
