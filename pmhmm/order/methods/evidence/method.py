"""From a study to the order with the highest evidence."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pmhmm.bayes.attach import state_dims_of
from pmhmm.bayes.evidence.estimate import Evidence
from pmhmm.bayes.evidence.rounds import Goal, Progress, Settings, in_rounds
from pmhmm.bayes.sampling import resampled
from pmhmm.bayes.targets import Target
from pmhmm.model.problem import Problem
from pmhmm.order.methods.evidence.other_priors import reweighted, scaled
from pmhmm.order.methods.evidence.result import (
    Estimates,
    EvidenceComparison,
    choice,
    in_the_way,
    leader,
)
from pmhmm.order.methods.rivals.method import run as run_rivals
from pmhmm.order.methods.rivals.restudy import under_explanation
from pmhmm.order.methods.rivals.result import Rivals
from pmhmm.order.study import DoesNotApply, Outcome, Study, by_order, orders_of
from pmhmm.order.written_study import WrittenStudy
from pmhmm.parameters.prior import Prior, check_prior
from pmhmm.support.display import FrozenDict, states_in_words
from pmhmm.support.limits import MAX_EVIDENCE_STATES
from pmhmm.support.types import InferenceData

_DIAGNOSTICS = ("log_evidence", "se", "pareto_k", "converged", "r_hat", "divergences", "reliable")
_IN_SELECTION = {
    "se": "log_evidence_se",
    "converged": "bridge_converged",
    "reliable": "evidence_reliable",
}
_FACTOR = 2.0
# Enough for a check of the prior.
_ROUGH_SE = 0.15
# Two such estimates that are closer than this could come in either order.
_TIE = 3 * _ROUGH_SE


def check_orders(orders: Sequence[int]) -> None:
    if orders[-1] > MAX_EVIDENCE_STATES:
        raise DoesNotApply(
            f"The evidence has a limit of {MAX_EVIDENCE_STATES} states. Compare larger orders by "
            "cross-validation or BIC."
        )


def _table(estimates: Mapping[int, Evidence]) -> pd.DataFrame:
    table = pd.DataFrame(
        {n: by_order({k: getattr(e, n) for k, e in estimates.items()}) for n in _DIAGNOSTICS}
    )
    # A doubtful order that is behind keeps its share, or the leader would look surer than it is.
    known = table["log_evidence"].dropna()
    chances = np.nan if choice(estimates) is None else pd.Series(softmax(known), known.index)
    table.insert(2, "probability", chances)
    return table


def _doubts(estimates: Mapping[int, Evidence]) -> list[str]:
    chosen, notes = choice(estimates), []
    for order, own in estimates.items():
        if own.reliable:
            continue
        notes.append(f"The evidence for {states_in_words(order)} is unreliable, and cannot win. ")
        if chosen is not None and np.isfinite(own.log_evidence):
            behind = estimates[chosen].log_evidence - own.log_evidence
            notes[-1] += f"At {behind:.1f} behind, it is too low to change the choice. "
        notes[-1] += own.notes[0]
    if chosen is None:
        notes.append("The evidence makes no choice, because an unreliable estimate could be best.")
    return notes


def _on_prior(prior: Prior) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{key!r}: {shown(own)}" for key, own in value.items()) + "}"
        return f"[{', '.join(map(shown, value))}]" if np.ndim(value) else f"{value:.4g}"

    settings = ", ".join(f"{name}={shown(value)}" for name, value in vars(prior).items())
    return f"The evidence is that of Prior({settings})."


def _on_choices(each: Mapping[str, Estimates]) -> str:
    own, wider, narrower = (choice(each[label]) for label in ("prior", "wider", "narrower"))
    for label in ("wider", "narrower") if own else ():
        logs = {order: e.log_evidence for order, e in each[label].items() if e.reliable}
        first = choice(each[label])
        tied = sorted(k for k in logs if first and logs[first] - logs[k] < _TIE)
        if len(tied) > 1 and own in tied and {wider, narrower} <= {own, first}:
            return (
                f"The evidence's choice is not firm: under a {label} prior, "
                f"{' and '.join(map(str, tied))} states are about as likely."
            )
    if wider == narrower == own:
        return "The evidence's choice is the same under a wider and a narrower prior."
    return (
        (
            f"The evidence's choice changes with the prior: {own} states with this one, "
            f"{wider} with a wider and {narrower} with a narrower one."
        )
        .replace(": 1 states", ": 1 state")
        .replace("None states", "no reliable choice")
        .replace("None", "no reliable choice")
    )


class _Comparison:
    """The orders of a study, each sampled as far as the comparison needs."""

    def __init__(
        self, study: Study | WrittenStudy, targets: Mapping[int, Target], settings: Settings
    ) -> None:
        self.study, self.settings = study, settings
        self.orders = self._sampled(targets, Goal())
        self.estimates = {order: own.appraisal.evidence for order, own in self.orders.items()}

    def _sampled(self, targets: Mapping[int, Target], goal: Goal) -> dict[int, Progress]:
        study = self.study
        results = in_rounds(targets, self.settings, goal, study.root, study.workers)
        for order, result in results.items():
            if isinstance(result, Exception):
                study.notes.append(f"The evidence failed for {states_in_words(order)}: {result}")
        return {k: own for k, own in results.items() if isinstance(own, Progress)}

    def plain_result(self) -> EvidenceComparison:
        estimates = self.estimates
        notes = tuple(_doubts(estimates))
        return EvidenceComparison(
            choice(estimates), _table(estimates), FrozenDict(estimates), None, notes
        )

    def posterior(self, order: int) -> InferenceData:
        own = self.orders[order]
        shape = len(own.walkers), len(own.walkers[0].draws.places)
        chosen = resampled(own.appraisal.weights, len(own.walkers), shape, own.rng)
        return own.target.assembled(own.walkers, chosen)


class _OfBuiltIn(_Comparison):
    """Its prior can be stated, widened and narrowed."""

    study: Study

    def __init__(self, study: Study, settings: Settings) -> None:
        self.problem = study.bayesian
        super().__init__(study, study.targets(), settings)

    def _afresh(self, problem: Problem, orders: Iterable[int], goal: Goal) -> Estimates:
        targets = self.study.targets(problem)
        each = self._sampled({order: targets[order] for order in orders}, goal)
        return {order: own.appraisal.evidence for order, own in each.items()}

    def _settled(self, problem: Problem, estimates: Estimates) -> Estimates:
        """With new draws for the doubtful orders that could be best, from the highest down."""
        untried = {order for order, own in self.orders.items() if own.appraisal.curable}
        while waiting := untried.intersection(in_the_way(estimates)):
            untried.remove(order := max(waiting, key=lambda k: estimates[k].log_evidence))
            best = leader(estimates)
            ahead = -np.inf if best is None else estimates[best].log_evidence
            goal = Goal(_ROUGH_SE, draws=0, leader=ahead, decides=False)
            estimates = {**estimates, **self._afresh(problem, [order], goal)}
        return estimates

    def _under_others(self, factor: float | None) -> list[Estimates]:
        """A wider and a narrower prior. With no `factor`, it draws only where it must."""
        others = [scaled(self.problem, (factor or _FACTOR) ** power) for power in (1, -1)]
        if factor:
            return [self._afresh(other, self.orders, Goal()) for other in others]
        each = {k: reweighted(own, others) for k, own in self.orders.items()}
        return [
            self._settled(other, {order: own[i] for order, own in each.items()})
            for i, other in enumerate(others)
        ]

    def result(self, sensitivity: float | bool | None) -> EvidenceComparison:
        estimates, table, plain = self.estimates, None, self.plain_result()
        prior = replace(check_prior(self.problem.prior), emission=self.problem.hyper or {})
        notes, chosen = [*plain.notes, _on_prior(prior)], plain.n_states
        if estimates and (sensitivity or (sensitivity is None and chosen is not None)):
            wider, narrower = self._under_others(_FACTOR if sensitivity is True else sensitivity)
            each = {"prior": estimates, "wider": wider, "narrower": narrower}
            sound = {
                label: by_order(
                    {k: e.log_evidence if e.reliable else np.nan for k, e in own.items()}
                )
                for label, own in each.items()
            }
            table = pd.DataFrame(sound)
            notes.append(_on_choices(each))
        return replace(plain, sensitivity=table, notes=tuple(notes), prior=prior)


def _compared(
    study: Study, sensitivity: float | bool | None, settings: Settings, explanation: Any
) -> tuple[_Comparison, EvidenceComparison]:
    settings.nuts()
    if sensitivity and not (sensitivity is True or sensitivity > 1):
        raise ValueError(f"sensitivity must be True or a factor above 1, not {sensitivity!r}.")
    if isinstance(explanation, str) and explanation == "rivals":
        explanation = run_rivals(study).detail
    if not isinstance(explanation, Rivals | None):
        raise ValueError(
            f"explanation must be 'rivals' or a result of pmhmm.order.rivals, not {explanation!r}."
        )
    own = study if explanation is None else under_explanation(study, explanation)
    comparison = _OfBuiltIn(own, settings)
    result = comparison.result(sensitivity)
    if explanation is not None:
        said = f"The evidence gives every order what the rivals found: {explanation.explanation}."
        result = replace(result, notes=(said, *own.notes, *result.notes))
    return comparison, result


def _of_written(
    study: WrittenStudy, settings: Settings, state_dims: Any
) -> tuple[_Comparison, EvidenceComparison]:
    from pmhmm.bayes.prior_mass import check_proper  # it imports PyMC

    settings.nuts()
    names = state_dims_of(study.written[study.states[-1]].model, state_dims)
    try:
        for written in study.written.values():
            check_proper(written.model)
    except ValueError as error:
        raise DoesNotApply(str(error)) from None
    comparison = _Comparison(study, study.targets(names), settings)
    result = comparison.plain_result()
    said = "The evidence is that of the model's own priors. Try wider and narrower ones."
    return comparison, replace(result, notes=(*result.notes, said))


def run(
    study: Study | WrittenStudy,
    sensitivity: float | bool | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float = 0.85,
    explanation: Any = None,
    state_dims: Any = None,
) -> Outcome:
    check_orders(study.states)
    settings = Settings(draws, tune, chains, target_accept)
    if isinstance(study, Study):
        if state_dims is not None:
            raise ValueError("state_dims is for a model that you wrote. Leave it out.")
        comparison, result = _compared(study, sensitivity, settings, explanation)
    elif sensitivity or explanation is not None:
        raise ValueError("sensitivity and explanation need a built-in family. Leave them out.")
    else:
        comparison, result = _of_written(study, settings, state_dims)
    study.posteriors = study.each_order("Sampling", comparison.posterior, comparison.orders)
    own, order = comparison.study, result.n_states
    return Outcome(
        order,
        dict(result.table.rename(columns=_IN_SELECTION).items()),
        result,
        result.notes,
        None if own is study or order is None else own.fits[order].model,
    )


def evidence(
    y: Any,
    states: Any = None,
    emission: Any = "normal",
    sensitivity: float | bool | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float = 0.85,
    *,
    explanation: Any = None,
    **settings: Any,
) -> EvidenceComparison:
    """Compare orders by their marginal likelihood.

    The `settings` are those of `pmhmm.select_order`, and so is the default prior.

    Parameters
    ----------
    sensitivity : bool or float, optional
        By default the draws are reweighted to priors twice as wide and as narrow, and a note says
        whether the choice changes. A factor, or True for 2, makes new draws under priors that many
        times as wide and as narrow. False leaves the check out.
    draws, tune, chains : int, optional
        By default each order gets what the comparison needs. With `draws`, each chain makes that
        many and no more.
    explanation : "rivals" or Rivals, optional
        Give every order the family, chain and formulas that won among the rivals.
    """
    if isinstance(explanation, Rivals):  # a prior then speaks of its family
        emission = explanation.arguments["emission"]
    if states is not None:
        check_orders(states := orders_of(states))
    study, nuts = (
        Study(y, states, emission, **settings),
        Settings(draws, tune, chains, target_accept),
    )
    while study.grow((result := _compared(study, sensitivity, nuts, explanation)[1]).n_states):
        pass
    return study.noted(result)
