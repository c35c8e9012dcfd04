"""Order by the marginal likelihood."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from pmhmm.bayes.attach import state_dims_of
from pmhmm.bayes.bridge import mean_and_variance
from pmhmm.bayes.evidence import Evidence
from pmhmm.bayes.prior_mass import prior_mass
from pmhmm.bayes.rounds import OUT_OF_THE_RUNNING, Precision, SampledOrder, Settings, in_rounds
from pmhmm.bayes.sampling import BuiltInPosterior, Posterior, points_of, resampled
from pmhmm.bayes.specification import Specification
from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.multistart import SearchOptions
from pmhmm.estimation.result import Fit, solution_of
from pmhmm.estimation.starts import loosened
from pmhmm.model.problem import Problem
from pmhmm.order.explanations.level import only_in
from pmhmm.order.methods.rivals.method import Rivals
from pmhmm.order.methods.rivals.method import run as run_rivals
from pmhmm.order.study import (
    DoesNotApply,
    Outcome,
    PyMCStudy,
    Study,
    StudySettings,
    by_order,
    orders_of,
)
from pmhmm.parameters.prior import Prior, check_prior
from pmhmm.support.display import Block, FrozenDict, Result, note_blocks, states_in_words
from pmhmm.support.errors import MAX_EVIDENCE_STATES
from pmhmm.support.types import InferenceData, Orders

# The explanation that won, carried to every order of a study.


def under_explanation(study: Study, rivals: Rivals) -> Study:
    """It is read from the winning fit, which is all that a saved result has."""
    if not isinstance(rivals.fit, Fit):
        raise ValueError("These rivals weighed a PyMC model. Pass explanation='rivals' instead.")
    problem, structure, estimate = solution_of(rivals.fit)
    if not np.array_equal(problem.data.values, study.problem.data.values, equal_nan=True):
        raise ValueError("These rivals explain other data. Pass explanation='rivals' instead.")
    given = study.description
    formulas = list(rivals.fit.formula)
    chain = structure.chain if given.chain.is_free else given.chain
    chain = chain.up_to(study.states[-1])
    # One state has no formula for its chain, and the other orders keep the user's.
    targets = {regression.target for regression in problem.regressions}
    formulas += [formula.text for formula in given.formulas if formula.target not in targets]
    free = isinstance(structure.initial, str) and structure.initial == "free"
    fixed = given.fixed
    users = fixed(rivals.n_states) if callable(fixed) else fixed
    for sd, _, _ in structure.intercepts:
        if sd in structure.fixed and sd not in (users or {}):
            state = int(np.isnan(structure.fixed[sd]).argmax())
            fixed = partial(only_in, state, sd, given.fixed_at)
    explained = Study(
        problem.data,
        study.states,
        problem.family,
        initial="free" if free else given.initial,
        prior=study.prior,
        estimate="ml" if study.problem.prior is None else "map",
        random_seed=study.root,
        n_jobs=study.workers.n_jobs,
        chain=chain,
        forbidden=given.forbidden,
        fixed=fixed,
        formula=formulas or None,
    )
    explained.finds_own_prior = study.finds_own_prior
    # A full search of a rich model is dear, and can still miss the maximum that the rivals reached.
    explained.nested_fits = explained.new_nested_fits(
        explained.problem, explained.description, SearchOptions(light=True)
    )
    explained.nested_fits.extra = {rivals.n_states: loosened(estimate, 1e-4)}
    return explained


# The result of `pmhmm.order.evidence`, and the rule by which it chooses.

# An error above this says only that the estimate is very rough.
_LARGEST_ERROR = 2.5


class Reweighted(NamedTuple):
    """An evidence under another prior, with as much as a choice needs."""

    log_evidence: float
    se: float
    reliable: bool


Evidences = Mapping[int, Reweighted | Evidence]


def leader(estimates: Evidences) -> int | None:
    """The best of the reliable orders, and the smaller on a tie."""
    sound = {
        k: estimate.log_evidence for k, estimate in sorted(estimates.items()) if estimate.reliable
    }
    return max(sound, key=sound.__getitem__, default=None)


def in_the_way(estimates: Evidences) -> list[int]:
    """The doubtful orders that could be the best."""
    if (best := leader(estimates)) is None:
        return list(estimates)
    bar = estimates[best].log_evidence - OUT_OF_THE_RUNNING
    return [
        k
        for k, estimate in estimates.items()
        if not estimate.reliable
        and estimate.log_evidence + 2 * min(estimate.se, _LARGEST_ERROR) >= bar
    ]


def choice(estimates: Evidences) -> int | None:
    return None if in_the_way(estimates) else leader(estimates)


@dataclass(frozen=True, eq=False, repr=False)
class EvidenceComparison(Result):
    """Each order's `Evidence`, and its posterior probability if all orders are equally likely.

    Attributes
    ----------
    n_states : int or None
        Only a reliable estimate can win. It is None if a doubtful one is near enough to win.
    table : DataFrame
    estimates : mapping from order to Evidence
    sensitivity : DataFrame or None
        The log evidences under this prior, a wider and a narrower one. Doubtful ones are NaN.
    notes : tuple of str
    prior : Prior
        The one that was used, with all the family's hyperparameters. It is None in a result that
        was saved without it.
    """

    n_states: int | None
    table: pd.DataFrame
    estimates: Mapping[int, Evidence]
    sensitivity: pd.DataFrame | None
    notes: tuple[str, ...]
    prior: Prior | None = None

    def _blocks(self) -> list[Block]:
        verdict = "makes no choice"
        if self.n_states is not None:
            verdict = f"chooses {states_in_words(self.n_states)}"
        extra = [] if self.sensitivity is None else [self.sensitivity]
        return [f"The evidence {verdict}.", self.table, *extra, *note_blocks(self.notes)]


# The evidence under a wider or a narrower prior, from the draws that are already there.
#
# It is this prior's evidence times the posterior mean of the ratio of the two priors.

_DRAWS = 600
_MASS_SE = 0.05
# With fewer effective draws, a weighted mean is often too low, and by more than its error says.
_LEAST_EFFECTIVE, _ERROR_IN_DOUBT = 100, 1.0


def scaled(problem: Problem, factor: float) -> Problem:
    """With a prior about `factor` times as wide."""
    prior, root = check_prior(problem.prior), factor**0.5
    hyper = problem.family.widen(problem.hyper or {}, factor)
    # The Dirichlet weights change less, because small ones pile up on the boundary.
    stay = prior.stay / root
    move = prior.move / root
    separation = prior.separation * root
    return replace(problem, prior=Prior(stay, move, hyper, prior.effect * factor, separation))


@np.errstate(all="ignore")
def reweighted(progress: SampledOrder, others: list[Problem]) -> list[Reweighted]:
    """The evidence of one order, under the prior of each of the `others`."""
    assert isinstance(progress.target, BuiltInPosterior)
    spec = progress.target.spec
    evidence, weights, _ = progress.estimate
    if weights is None:
        return [Reweighted(np.nan, np.inf, False)] * len(others)
    some = slice(None, None, len(weights) // _DRAWS + 1)
    points = np.concatenate([points_of(spec, sampler)[some] for sampler in progress.samplers])
    weights = weights.reshape(len(progress.samplers), -1)[:, some]
    density = spec.density(points[0])
    x = density.coordinates.unconstrain(points)
    before = density.at_each(x) - spec.prior_mass.log_mass

    def under(other: Problem) -> Reweighted:
        logs = Specification(other, spec.structure).density(points[0]).at_each(x) - before
        shift = logsumexp(logs := logs.reshape(weights.shape), b=weights / weights.sum())
        ratios = np.exp(logs - shift)
        sound = weights.sum() ** 2 / ((weights * ratios) ** 2).sum() >= _LEAST_EFFECTIVE
        mass = prior_mass(other, spec.structure, _MASS_SE if sound else _ERROR_IN_DOUBT)
        se = np.sqrt(mean_and_variance(ratios, weights)[1] + evidence.se**2 + mass.se**2)
        return Reweighted(
            evidence.log_evidence + shift - mass.log_mass,
            se if sound else max(se, _ERROR_IN_DOUBT),
            bool(sound and evidence.reliable),
        )

    return [under(other) for other in others]


# From a study to the order with the highest evidence.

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
    for order, estimate in estimates.items():
        if estimate.reliable:
            continue
        notes.append(f"The evidence for {states_in_words(order)} is unreliable, and cannot win. ")
        if chosen is not None and np.isfinite(estimate.log_evidence):
            behind = estimates[chosen].log_evidence - estimate.log_evidence
            notes[-1] += f"At {behind:.1f} behind, it is too low to change the choice. "
        notes[-1] += estimate.notes[0]
    if chosen is None:
        notes.append("The evidence makes no choice, because an unreliable estimate could be best.")
    return notes


def _on_prior(prior: Prior) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{key!r}: {shown(item)}" for key, item in value.items()) + "}"
        return f"[{', '.join(map(shown, value))}]" if np.ndim(value) else f"{value:.4g}"

    settings = ", ".join(f"{name}={shown(value)}" for name, value in vars(prior).items())
    return f"The evidence is that of Prior({settings})."


def _on_choices(each: Mapping[str, Evidences]) -> str:
    under_prior, wider, narrower = (choice(each[label]) for label in ("prior", "wider", "narrower"))
    if under_prior:
        for label in ("wider", "narrower"):
            logs = {order: e.log_evidence for order, e in each[label].items() if e.reliable}
            first = choice(each[label])
            tied = sorted(k for k in logs if first and logs[first] - logs[k] < _TIE)
            if len(tied) > 1 and under_prior in tied and {wider, narrower} <= {under_prior, first}:
                return (
                    f"The evidence's choice is not firm: under a {label} prior, "
                    f"{' and '.join(map(str, tied))} states are about as likely."
                )
    if wider == narrower == under_prior:
        return "The evidence's choice is the same under a wider and a narrower prior."
    as_given, widened, narrowed = (
        "no reliable choice" if order is None else states_in_words(order)
        for order in (under_prior, wider, narrower)
    )
    return (
        f"The evidence's choice changes with the prior: {as_given} with this one, "
        f"{widened} with a wider and {narrowed} with a narrower one."
    )


class _Comparison:
    """The orders of a study, each sampled as far as the comparison needs."""

    def __init__(
        self, study: Study | PyMCStudy, targets: Mapping[int, Posterior], settings: Settings
    ) -> None:
        self.study, self.settings = study, settings
        self.orders = self._sampled(targets, Precision())
        self.estimates = {
            order: sampled.estimate.evidence for order, sampled in self.orders.items()
        }

    def _sampled(
        self, targets: Mapping[int, Posterior], goal: Precision
    ) -> dict[int, SampledOrder]:
        study = self.study
        results = in_rounds(targets, self.settings, goal, study.root, study.workers)
        for order, result in results.items():
            if isinstance(result, Exception):
                study.notes.append(f"The evidence failed for {states_in_words(order)}: {result}")
        return {k: result for k, result in results.items() if isinstance(result, SampledOrder)}

    def plain_result(self) -> EvidenceComparison:
        estimates = self.estimates
        notes = tuple(_doubts(estimates))
        return EvidenceComparison(
            choice(estimates), _table(estimates), FrozenDict(estimates), None, notes
        )

    def posterior(self, order: int) -> InferenceData:
        sampled = self.orders[order]
        shape = len(sampled.samplers), len(sampled.samplers[0].draws.places)
        chosen = resampled(sampled.estimate.weights, len(sampled.samplers), shape, sampled.rng)
        return sampled.target.assembled(sampled.samplers, chosen)


class _OfBuiltIn(_Comparison):
    """Its prior can be stated, widened and narrowed."""

    study: Study

    def __init__(self, study: Study, settings: Settings) -> None:
        self.problem = study.bayesian
        super().__init__(study, study.targets(), settings)

    def _afresh(self, problem: Problem, orders: Iterable[int], goal: Precision) -> Evidences:
        targets = self.study.targets(problem)
        each = self._sampled({order: targets[order] for order in orders}, goal)
        return {order: sampled.estimate.evidence for order, sampled in each.items()}

    def _settled(self, problem: Problem, estimates: Evidences) -> Evidences:
        """With new draws for the doubtful orders that could be best, from the highest down."""
        untried = {order for order, sampled in self.orders.items() if sampled.estimate.curable}
        while waiting := untried.intersection(in_the_way(estimates)):
            untried.remove(order := max(waiting, key=lambda k: estimates[k].log_evidence))
            best = leader(estimates)
            ahead = -np.inf if best is None else estimates[best].log_evidence
            goal = Precision(_ROUGH_SE, draws=0, leader=ahead, decides=False)
            estimates = {**estimates, **self._afresh(problem, [order], goal)}
        return estimates

    def _under_others(self, factor: float | None) -> list[Evidences]:
        """A wider and a narrower prior. With no `factor`, it draws only where it must."""
        others = [scaled(self.problem, (factor or _FACTOR) ** power) for power in (1, -1)]
        if factor:
            return [self._afresh(other, self.orders, Precision()) for other in others]
        each = {k: reweighted(sampled, others) for k, sampled in self.orders.items()}
        return [
            self._settled(other, {order: evidences[i] for order, evidences in each.items()})
            for i, other in enumerate(others)
        ]

    def result(self, sensitivity: float | None) -> EvidenceComparison:
        estimates = self.estimates
        table = None
        plain = self.plain_result()
        prior = replace(check_prior(self.problem.prior), emission=self.problem.hyper or {})
        notes = [*plain.notes, _on_prior(prior)]
        chosen = plain.n_states
        if estimates and (sensitivity or (sensitivity is None and chosen is not None)):
            wider, narrower = self._under_others(sensitivity)
            each = {"prior": estimates, "wider": wider, "narrower": narrower}
            sound = {
                label: by_order(
                    {k: e.log_evidence if e.reliable else np.nan for k, e in estimates.items()}
                )
                for label, estimates in each.items()
            }
            table = pd.DataFrame(sound)
            notes.append(_on_choices(each))
        return replace(plain, sensitivity=table, notes=tuple(notes), prior=prior)


def _compared(
    study: Study, sensitivity: float | None, settings: Settings, explanation: str | Rivals | None
) -> tuple[_Comparison, EvidenceComparison]:
    settings.nuts()
    if sensitivity and not sensitivity > 1:
        raise ValueError(f"sensitivity must be a factor above 1, such as 2, not {sensitivity!r}.")
    if isinstance(explanation, str) and explanation == "rivals":
        explanation = run_rivals(study).detail
    if not isinstance(explanation, Rivals | None):
        raise ValueError(
            f"explanation must be 'rivals' or a result of pmhmm.order.rivals, not {explanation!r}."
        )
    used = study if explanation is None else under_explanation(study, explanation)
    comparison = _OfBuiltIn(used, settings)
    result = comparison.result(sensitivity)
    if explanation is not None:
        said = f"The evidence gives every order what the rivals found: {explanation.explanation}."
        result = replace(result, notes=(said, *used.notes, *result.notes))
    return comparison, result


def _of_pymc_model(
    study: PyMCStudy, settings: Settings, state_dims: str | Sequence[str] | None
) -> tuple[_Comparison, EvidenceComparison]:
    from pmhmm.bayes.pymc_prior import check_proper  # it imports PyMC

    settings.nuts()
    names = state_dims_of(study.model_graph[study.states[-1]].model, state_dims)
    try:
        for model_graph in study.model_graph.values():
            check_proper(model_graph.model)
    except ValueError as error:
        raise DoesNotApply(str(error)) from None
    comparison = _Comparison(study, study.targets(names), settings)
    result = comparison.plain_result()
    said = "The evidence is that of the model's own priors. Try wider and narrower ones."
    return comparison, replace(result, notes=(*result.notes, said))


def run(
    study: Study | PyMCStudy,
    sensitivity: float | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float = 0.85,
    explanation: str | Rivals | None = None,
    state_dims: str | Sequence[str] | None = None,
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
        comparison, result = _of_pymc_model(study, settings, state_dims)
    study.posteriors.clear()
    study.posteriors.update(study.each_order("Sampling", comparison.posterior, comparison.orders))
    used, order = comparison.study, result.n_states
    return Outcome(
        order,
        dict(result.table.rename(columns=_IN_SELECTION).items()),
        result,
        result.notes,
        None if used is study or order is None else used.fits[order].model,
    )


def evidence(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    sensitivity: float | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float = 0.85,
    *,
    explanation: str | Rivals | None = None,
    **settings: Unpack[StudySettings],
) -> EvidenceComparison:
    """Compare orders by their marginal likelihood.

    The `settings` are those of `pmhmm.select_order`, and so is the default prior.

    Parameters
    ----------
    sensitivity : float or False, optional
        By default the draws are reweighted to priors twice as wide and as narrow, and a note says
        whether the choice changes. A factor makes new draws under priors that many times as wide
        and as narrow. False leaves the check out.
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
    study = Study(y, states, emission, **settings)
    nuts = Settings(draws, tune, chains, target_accept)
    while study.grow((result := _compared(study, sensitivity, nuts, explanation)[1]).n_states):
        pass
    return study.noted(result)
