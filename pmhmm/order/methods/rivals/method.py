"""From a study to the winner among the rivals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pmhmm.estimation.finishing import fit_of
from pmhmm.estimation.result import Fit
from pmhmm.order.explanations import RIVALS
from pmhmm.order.explanations.base import Explanation, Trial
from pmhmm.order.methods.rivals import notes
from pmhmm.order.methods.rivals.climbing import Ground, in_turn
from pmhmm.order.methods.rivals.contest import Contest
from pmhmm.order.methods.rivals.drift import on_drift
from pmhmm.order.methods.rivals.result import Rivals
from pmhmm.order.methods.rivals.scores import CAUTION
from pmhmm.order.methods.rivals.strays import on_outliers, outlying_steps
from pmhmm.order.study import Outcome, Study, by_order
from pmhmm.support.display import joined, states_in_words
from pmhmm.support.parallel import generator


def _in_words(explanation: Explanation) -> str:
    rivals = sorted(in_turn(explanation), key=lambda rival: rival.plainer)
    each = [r.words + f" in {r.stream!r}" * (r.stream is not None) for r in rivals]
    return joined(each or ["plain"])


def _sentence(trial: Trial) -> str:
    states = states_in_words(trial.order)
    if not trial.explanation:
        return f"{states} of the model as given"
    return f"{states}, with {_in_words(trial.explanation)}"


def contest_of(study: Study) -> Contest:
    ground = Ground(study.problem, study.description, study.root)
    premises = frozenset(rival for kind in RIVALS for rival in kind.premises(study.problem))
    ladder = study.new_ladder(*ground.posed(premises)) if premises else study.ladder
    plain = study.each_order("The fit", ladder.found, study.fits)
    if not plain:
        raise ValueError(f"No order could be fitted. {study.notes[-1]}")
    contest = Contest(ground, premises, plain, study.workers)
    contest.run()
    return contest


def _table(contest: Contest) -> pd.DataFrame:
    trials = contest.ranked
    table = pd.DataFrame(
        {
            "n_states": [trial.order for trial in trials],
            "explanation": [_in_words(trial.explanation) for trial in trials],
            "loglik": [trial.loglik for trial in trials],
            "n_params": [trial.found.structure.n_params for trial in trials],
            "score": [contest.scores[trial] for trial in trials],
            "objection": [contest.objections[trial] or "" for trial in trials],
        }
    )
    sound = table["objection"] == ""
    # If all are unsound, the plainest stands in, and the notes say so.
    counted = sound if sound.any() else table.index == 0
    logs = np.where(counted, -table["score"] / (2 * CAUTION), -np.inf)
    table.insert(table.columns.get_loc("objection"), "probability", softmax(logs))
    return table


def _finished(study: Study, winner: Trial) -> Fit:
    if not winner.explanation:
        return study.ladder.fit(winner.order)
    return fit_of(winner.problem, winner.found, sort=False)


def _outcome(study: Study) -> Outcome:
    contest = contest_of(study)
    table = _table(contest)
    probability = table.groupby("n_states")["probability"].sum()
    winner = contest.leader(order := int(probability.idxmax()))
    fit = _finished(study, winner)
    outliers = outlying_steps(winner, generator(study.root, "outliers"))
    said = [
        *notes.on_orders(probability, order),
        *on_drift(contest, winner),
        *notes.on_objections(contest, winner),
        *notes.on_blind_spots(contest, winner),
        *on_outliers(outliers, len(fit.data.columns) > 1),
    ]
    if not fit.converged and winner.explanation:
        said.append(f"The winning fit: {fit.notes[0]}")
    result = Rivals(order, _sentence(winner), fit, table, outliers, tuple(said))
    best = {k: contest.scores[contest.leader(k)] for k in contest.orders}
    columns = {"rivals": by_order(best), "rivals_probability": probability}
    return Outcome(order, columns, result, result.notes, fit.model)


def run(study: Study) -> Outcome:
    """Once for a study, for the evidence may ask too."""
    study.of_rivals = study.of_rivals or _outcome(study)
    return study.of_rivals


def rivals(y: Any, states: Any = None, emission: Any = "normal", **settings: Any) -> Rivals:
    """Choose the order that is best supported over plainer and richer explanations.

    Each order is fitted with and without such things as heavy tails, outliers, lags and sequences
    that differ, so that a further state wins only if it beats those. The `settings` are those of
    `pmhmm.select_order`, and every explanation keeps them.

    Examples
    --------
    >>> import pmhmm
    >>> counts = pmhmm.datasets.load("discoveries")["count"]
    >>> found = pmhmm.order.rivals(counts, range(1, 4), "poisson", random_seed=1)
    >>> found.probability.index.tolist()
    [1, 2, 3]
    """
    return Study(y, states, emission, **settings).alone(run)
