"""`pmhmm.order.rivals`, with its result and its notes."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.pymc_model.result import ModelFit
from pmhmm.estimation.result import Fit, fit_of, solution_of
from pmhmm.inference.residuals import pseudo_residuals
from pmhmm.order.explanations import RIVALS
from pmhmm.order.explanations.base import Candidate, Explanation
from pmhmm.order.explanations.level import Season, Trend
from pmhmm.order.explanations.shape import Outliers, outlier_chances
from pmhmm.order.methods.peaks import fit_of_groups, merged_states, peaks_in_words, verdict
from pmhmm.order.methods.rivals.confidence import Margins
from pmhmm.order.methods.rivals.fitting import SearchSpace, in_turn
from pmhmm.order.methods.rivals.search import StepwiseSearch
from pmhmm.order.study import Outcome, Study, StudySettings, by_order
from pmhmm.support.display import Block, Result, joined, note_blocks, number, states_in_words
from pmhmm.support.parallel import generator
from pmhmm.support.types import Orders

# The result of `pmhmm.order.rivals`.

# A bound on each probability gives the smallest sets for their coverage (Sadinle et al. 2019).
_PLAUSIBLE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Rivals(Result):
    """The order that is best supported over all explanations, and the best of those for it.

    Attributes
    ----------
    n_states : int
    explanation : str
        In words, such as "2 states, with heavy tails and one lag".
    remark : str
        How the peaks and any continuum bear on that order.
    fit : Fit
        That order under that explanation. For a PyMC model it is a fit of the built-in stand-in,
        unless the model was weighed as written.
    table : DataFrame
        A row for each order and explanation that was tried, best first. The `score` is on the
        scale of BIC, and each `loglik` covers the same steps. A row with an `objection` cannot win.
        Where it was tried, a `continuum` within the states would take so much off the score.
    outliers : DataFrame
        The steps that the fit's states do not account for: their position, column and value.
    notes : tuple of str
    """

    n_states: int
    explanation: str
    remark: str
    fit: Fit | ModelFit
    table: pd.DataFrame
    outliers: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def probability(self) -> pd.Series:
        """That of each order, summed over its explanations."""
        return self.table.groupby("n_states")["probability"].sum()

    @property
    def plausible(self) -> tuple[int, ...]:
        """This order, and every other with a probability above 0.1."""
        others = self.probability.index[self.probability > _PLAUSIBLE]
        return tuple(sorted({self.n_states, *map(int, others)}))

    @property
    def arguments(self) -> dict[str, Any]:
        """With these, `pmhmm.fit(y, n_states, **arguments)` converges to the same fit."""
        if not isinstance(self.fit, Fit):
            return {"model": self.fit.model}
        problem, structure, _ = solution_of(self.fit)
        arguments: dict[str, Any] = {"emission": problem.family, "chain": structure.chain}
        arguments |= {"formula": list(self.fit.formula) or None, "initial": structure.initial}
        arguments["start"] = self.fit.model
        given = {"fixed": dict(structure.fixed), "prior": problem.prior}
        return arguments | {name: value for name, value in given.items() if value}

    @property
    def account(self) -> str:
        """The explanation and the remark, as sentences."""
        return f"The best account is {self.explanation}. {self.remark}".strip()

    @property
    def verdict(self) -> str:
        """The explanation and how sure its order is, as a sentence."""
        chance = self.probability[self.n_states]
        sure = "above 0.99" if chance > 0.99 else f"{chance:.2f}"
        return f"{self.account} That order has a probability of {sure}."

    def _blocks(self) -> list[Block]:
        best = self.table.drop_duplicates("n_states").set_index("n_states").sort_index()
        best = best.assign(probability=self.probability.round(3))
        columns = ["explanation", "loglik", "n_params", "score", "probability"]
        if "continuum" in best:
            columns.insert(-1, "continuum")
        if (best["objection"] != "").any():
            columns.append("objection")
        guide = f"Each order's best explanation, of {len(self.table)} fits. Lower is better."
        return [self.verdict, best[columns], guide, *note_blocks(self.notes)]


# The steps that the winner's states do not account for.

_MOST_NAMED = 5
# The chance that a series without outliers has a step named for its residual.
_FALSE_ALARM = 0.01


def outlying_steps(winner: Candidate, rng: np.random.Generator) -> pd.DataFrame:
    """Those that are likelier outliers than not, or too far out even for the winner's tails."""
    problem, data = winner.problem, winner.problem.data
    residuals = pseudo_residuals(problem, winner.estimate, not problem.pasts, rng)
    sizes = np.nan_to_num(np.abs(residuals)).reshape(len(data), -1)
    far = sizes > -ndtri(_FALSE_ALARM / 2 / problem.response.cells.sum())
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
            "position": data.row_numbers[steps],
            "column": [str(names[column]) for column in columns],
            "value": problem.response.values.reshape(len(data), -1)[steps, columns],
            "where": [data.where(step) for step in steps],
        }
    )


def on_outliers(outliers: pd.DataFrame, several_columns: bool) -> list[str]:
    named = [
        f"{row.value + 0.0:g} at {row.where}" + (f" in {row.column!r}" if several_columns else "")
        for row in outliers.head(_MOST_NAMED).itertuples()
    ]
    more = f"; and {len(outliers) - len(named):,} more" if len(outliers) > len(named) else ""
    return [f"Outliers, which belong to no state: {'; '.join(named)}{more}."] if named else []


# What bears on the winner's order: the peaks, close orders, drift, and fits set aside.

_SURE, _MANY_ALIKE = 0.9, 10
# Lags that keep this much of a deviation hardly ever bring the series back.
_WANDERING = 0.98
# A continuum that gains less than this is not worth a word.
_CLEAR_GAIN = 10.0


def remark(stepwise: StepwiseSearch) -> str:
    """How the peaks and the continuum bear on the winner."""
    winner = stepwise.winner
    components, groups, *_ = stepwise.peaks
    if len(groups) < winner.order == stepwise.orders[0]:
        return f"{peaks_in_words(len(groups))}. That number of states was not among those tried."
    if winner.order > len(groups):
        return (
            f"{peaks_in_words(len(groups))}, so some of these states overlap. They beat a level "
            "or a spread that drifts."
        )
    said = verdict(len(groups), components.n_states)
    if winner.found.degenerate or (continuum := stepwise.continuum(winner)).gain < _CLEAR_GAIN:
        return said
    causes = {
        "the level follows a cycle": continuum.has_waves and continuum.level,
        "the level drifts": not continuum.has_waves and continuum.level,
        "the spread drifts": continuum.spread,
        "the noise has another shape": continuum.shape,
    }
    found = joined(cause for cause, gain in causes.items() if gain >= continuum.gain / 4)
    where = "Within a state, " if winner.order > 1 else "Instead, "
    return f"{said} {where}{found}, more than this fit describes."


def on_orders(probability: pd.Series, chosen: int, plausible: tuple[int, ...]) -> list[str]:
    notes = []
    if probability[chosen] < _SURE and len(plausible) > 1:
        listed = joined(f"{k} (probability {probability[k]:.2f})" for k in plausible)
        notes.append(f"The data cannot separate the orders {listed}. Report them together.")
    if chosen == probability.index.max() and len(probability) > 1:
        notes.append(
            f"The largest order tried, {chosen}, wins among the rivals. Try more states (--states)."
        )
    if 1 < chosen == probability.index.min() and len(probability) > 1:
        notes.append(
            f"The smallest order tried, {chosen}, wins among the rivals. Try fewer states "
            "(--states)."
        )
    return notes


def on_drift(winner: Candidate) -> list[str]:
    """Signs that the series does not keep to a fixed set of levels."""
    notes = []
    if any(isinstance(rival, Trend) for rival in winner.explanation):
        notes.append(
            "The series has a trend. The states are those around a straight line; if the trend "
            "bends, give it a formula of your own."
        )
    if any(isinstance(rival, Season) for rival in winner.explanation):
        notes.append(
            "The series has a season. The states are those around one wave; if the season has "
            "another shape, give it a formula of your own."
        )
    if (kept := max((shares.min() for shares in winner.kept), default=0)) > _WANDERING:
        notes.append(
            f"The series keeps {number(kept)} of each deviation, so it wanders like a random walk "
            "or a trend. Consider its differences."
        )
    path = winner.weights.argmax(axis=1)
    data = winner.problem.data
    changes = np.count_nonzero(np.diff(path)[data.position[1:] > 0])
    if winner.order > 2 and len(data.lengths) == 1 and changes < winner.order:
        notes.append("No state is ever returned to, so these are change points.")
    return notes


def on_objections(stepwise: StepwiseSearch, winner: Candidate) -> list[str]:
    """An objection is a judgement, so a better score that it overrules must be shown."""
    notes = []
    whole = (candidate for candidate in stepwise.ranked if not candidate.found.degenerate)
    best = min(whole, key=stepwise.scores.__getitem__, default=winner)
    if why := stepwise.objections[winner]:
        notes.append(f"No explanation with {states_in_words(winner.order)} is sound: {why}.")
    lead = stepwise.with_continuum(winner.order) - stepwise.scores[best]
    if best.order != winner.order and lead > 0 and (why := stepwise.objections[best]):
        notes.append(
            f"A fit with {states_in_words(best.order)} scores {lead:.1f} better than the "
            f"winner, but was set aside: {why}."
        )
    sizes = [size for r in winner.explanation if isinstance(r, Outliers) for size in r.clusters]
    if max(sizes, default=0) >= _MANY_ALIKE:
        notes.append(
            f"{max(sizes)} of the outliers lie together. They show too little persistence to count "
            "as a state, but may be one whose visits last a single step."
        )
    return notes


# From a study to the winner among the rivals.


def _in_words(explanation: Explanation) -> str:
    rivals = sorted(in_turn(explanation), key=lambda rival: rival.plainer)
    each = [r.words if r.stream is None else f"{r.words} in {r.stream!r}" for r in rivals]
    return joined(each or ["plain"])


def _sentence(candidate: Candidate) -> str:
    states = states_in_words(candidate.order)
    if not candidate.explanation:
        return f"{states} of the model as given"
    return f"{states}, with {_in_words(candidate.explanation)}"


def stepwise_search(study: Study) -> StepwiseSearch:
    space = SearchSpace(study.problem, study.description, study.root)
    premises = frozenset(rival for kind in RIVALS for rival in kind.premises(study.problem))
    nested_fits = (
        study.new_nested_fits(*space.model_for(premises)) if premises else study.nested_fits
    )
    plain = study.each_order("The fit", nested_fits.found, study.fits)
    if not plain:
        raise ValueError(f"No order could be fitted. {study.notes[-1]}")
    stepwise = StepwiseSearch(space, merged_states(study), premises, plain, study.workers)
    stepwise.run()
    return stepwise


def _table(stepwise: StepwiseSearch) -> pd.DataFrame:
    chances = dict(zip(stepwise.fitted, Margins.of(stepwise).probabilities(), strict=True))
    candidates = stepwise.ranked
    gains = {candidate: continuum.gain for candidate, continuum in stepwise.continua.items()}
    table = pd.DataFrame(
        {
            "n_states": [candidate.order for candidate in candidates],
            "explanation": [_in_words(candidate.explanation) for candidate in candidates],
            "loglik": [candidate.loglik for candidate in candidates],
            "n_params": [candidate.found.structure.n_params for candidate in candidates],
            "score": [stepwise.scores[candidate] for candidate in candidates],
            "continuum": [gains.get(candidate, np.nan) for candidate in candidates],
            "probability": 0.0,
            "objection": [stepwise.objections[candidate] or "" for candidate in candidates],
        }
    )
    # An order's probability is shared among its sound explanations, or else goes to the plainest.
    for order, of_order in table.groupby("n_states"):
        sound = of_order[of_order["objection"] == ""]
        scores = (sound if len(sound) else of_order[:1])["score"]
        table.loc[scores.index, "probability"] = chances[order] * softmax(-scores.to_numpy() / 2)
    return table


def _finished(study: Study, stepwise: StepwiseSearch) -> tuple[Fit, str]:
    """The winner's fit, and its explanation in words."""
    winner = stepwise.winner
    if stepwise.objections[winner] and winner.order == len(stepwise.peaks.groups):
        fit = fit_of_groups(study)
        if not fit.degenerate:
            return fit, f"{states_in_words(winner.order)} with {fit.model.emission.title} emissions"
    if not winner.explanation:
        return study.nested_fits.fit(winner.order), _sentence(winner)
    return fit_of(winner.problem, winner.found, sort=False), _sentence(winner)


def _outcome(study: Study) -> Outcome:
    stepwise = stepwise_search(study)
    winner, table = stepwise.winner, _table(stepwise)
    fit, explanation = _finished(study, stepwise)
    outliers = outlying_steps(winner, generator(study.root, "outliers"))
    result = Rivals(winner.order, explanation, remark(stepwise), fit, table, outliers, ())
    said = [
        *on_orders(result.probability, winner.order, result.plausible),
        *on_drift(winner),
        *on_objections(stepwise, winner),
        *on_outliers(outliers, len(fit.data.columns) > 1),
    ]
    if not fit.converged and winner.explanation:
        said.append(f"The winning fit: {fit.notes[0]}")
    behind = {k: stepwise.behind(stepwise.leader(k)) for k in stepwise.orders}
    behind = dict.fromkeys(stepwise.fitted, np.inf) | behind | {winner.order: 0.0}
    columns = {"rivals": by_order(behind) + stepwise.scores[winner]}
    columns["rivals_probability"] = result.probability
    return Outcome(
        winner.order, columns, replace(result, notes=tuple(said)), tuple(said), fit.model
    )


def run(study: Study) -> Outcome:
    """Once for a study, for the evidence may ask too."""
    if "rivals" not in study.shared:
        study.shared["rivals"] = _outcome(study)
    return study.shared["rivals"]


def rivals(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    **settings: Unpack[StudySettings],
) -> Rivals:
    """Choose the order that is best supported over plainer and richer explanations.

    The peaks are a floor. From there each order is fitted with and without such things as heavy
    tails, outliers and lags, and a further state wins only if it beats those, and a level or a
    spread that drifts. The `settings` are those of `pmhmm.select_order`, and every explanation
    keeps them.

    Examples
    --------
    >>> import pmhmm
    >>> counts = pmhmm.datasets.load("discoveries")["count"]
    >>> found = pmhmm.order.rivals(counts, range(1, 4), "poisson", random_seed=1)
    >>> found.probability.index.tolist()
    [1, 2, 3]
    """
    return Study(y, states, emission, **settings).alone(run)
