"""`select_order`: runs the methods, and puts their answers side by side."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.bayes.evidence import enough_draws
from pmhmm.chains.base import Chain
from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.base_fit import BaseFit, fitted_model
from pmhmm.estimation.checks import misfit
from pmhmm.estimation.fitting import check_has_data, refuse_beside_model
from pmhmm.estimation.uncertainty import PERFECT_PREDICTION
from pmhmm.order.methods.evidence import check_orders
from pmhmm.order.methods.table import METHODS
from pmhmm.order.recommendation import decider, recommend
from pmhmm.order.result import Selection
from pmhmm.order.study import (
    DoesNotApply,
    Outcome,
    PyMCStudy,
    RejectedByData,
    Study,
    StudySettings,
    best_by_bic,
    by_order,
    orders_of,
)
from pmhmm.parameters.prior import Prior
from pmhmm.support.display import FrozenDict, joined, stages, states_in_words
from pmhmm.support.parallel import generator
from pmhmm.support.types import Fixed, Forbidden, Formulas, Initial, Orders, PmModel, Seed

# The notes of a selection, and which of them bear on its recommendation.

Fits = Mapping[int, BaseFit]
# Above this many parameters, the Hessian would cost more than the fit.
_MOST_PARAMS_CHECKED = 200


class Note(NamedTuple):
    """If it does not bear on the recommendation, the printout shows only its topic, the `aside`."""

    text: str
    aside: str | None = None


def on_misfit(fit: BaseFit, rng: np.random.Generator, weighed: bool) -> Iterator[Note]:
    """A misfit bears on the order unless the rivals have `weighed` it against further states."""
    for sign in misfit(fitted_model(fit), rng):
        text = f"Misfit with {states_in_words(fit.n_states)}: {sign}"
        yield Note(text, "the residuals" if weighed else None)


def on_fits(fits: Fits, recommended: int, by_criteria: bool) -> Iterator[Note]:
    """A doubt about any fit's criteria bears on a recommendation that was made `by_criteria`."""
    doubts = defaultdict(list)
    for order, fit in fits.items():
        if not fit.converged:
            extra = " No method may choose it over a sound fit." if fit.degenerate else ""
            yield Note(f"The fit with {states_in_words(order)}: {fit.notes[0]}{extra}")
        for doubt in fit.caveats:
            doubts[doubt, True].append(order)
        for doubt in fit.notes:
            if doubt.startswith(PERFECT_PREDICTION):
                doubts[doubt, False].append(order)
    for (doubt, of_criteria), orders in doubts.items():
        aside = None if (of_criteria and by_criteria) or recommended in orders else "the fits"
        yield Note(f"With {states_in_words(*orders)}: {doubt}", aside)
    converged = {order: fit for order, fit in fits.items() if fit.converged}
    if collapsing := [k for k, fit in converged.items() if fit.n_collapsed > 0.2 * fit.n_starts]:
        yield Note(
            f"With {states_in_words(*collapsing)}, many starts collapsed onto a few or tied values "
            "(spikes), and were set aside. Check for rounding, repeated values and outliers.",
            None if collapsing[0] <= recommended + 1 else "the fits",
        )
    checked = {k: fit for k, fit in converged.items() if fit.n_params <= _MOST_PARAMS_CHECKED}
    if singular := [k for k, fit in checked.items() if fit.singular]:
        yield Note(
            f"Standard errors do not exist with {states_in_words(*singular)}, where the "
            "information matrix is singular: the data do not identify that many, or all of a "
            "state's parameters.",
            None if recommended in singular else "the fits",
        )
    if edge := [k for k, f in checked.items() if any(mask.any() for mask in f.boundary.values())]:
        yield Note(
            f"With {states_in_words(*edge)}, some estimates are on the boundary, where standard "
            "errors do not exist.",
            "the fits",
        )


def on_range(choices: Mapping[str, int], orders: tuple[int, ...]) -> Iterator[Note]:
    ranged = {key: order for key, order in choices.items() if key not in ("merge", "rivals")}
    least, most = orders[0], orders[-1]
    top = [key for key, order in ranged.items() if order >= most > least]
    low = [key for key, order in ranged.items() if 1 < least >= order]
    for keys, side, edge, cure in (top, "beyond", most, "more"), (low, "below", least, "fewer"):
        if keys:
            yield Note(
                f"The choice of {joined(keys)} is at or {side} the edge of the range, {edge} "
                f"states. Try {cure} states (--states).",
                None if decider(choices) in keys else "the range",
            )


def on_methods(outcomes: Mapping[str, Outcome], choices: Mapping[str, int]) -> Iterator[Note]:
    """A method's notes bear on the recommendation if it made that, or could make none."""
    for key, outcome in outcomes.items():
        bears = key == decider(choices) or key not in choices
        yield from (Note(note, None if bears else key) for note in outcome.notes)


_NO_CHOICE = (
    "The criteria do not hold for this hierarchical model, and its evidence is not reliable."
)


def plan(
    methods: str | Iterable[str] | None, options: Mapping[str, Mapping[str, Any]]
) -> list[str]:
    if methods is None:
        methods = [key for key, method in METHODS.items() if method.default]
    keys = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for key in [*keys, *options]:
        if key not in METHODS:
            raise ValueError(f"There is no method {key!r}. Choose from {list(METHODS)}.")
        known = [
            n for n in inspect.signature(METHODS[key].run).parameters if n not in ("study", "key")
        ]
        if key not in keys or not set(options.get(key, {})) <= set(known):
            raise ValueError(
                f"The options of {key!r} need that method to run, and may set only {known}."
            )
    return keys


# What the default methods leave out on a large problem. No rule reads the clock.

_COSTLY = ("oehs", "mchs", "evidence")
# In the units of `_work`: a few seconds of sampling, and some minutes.
_MOST_FOR_A_SPARE_STATE, _MOST_FOR_THE_EVIDENCE = 5e7, 1e9


def _work(fit: BaseFit) -> int:
    """The cost of a gradient, times the draws that the evidence needs."""
    return fit.n_obs * fit.n_params * enough_draws(fit.n_params)


def _largest_worth_trying(fits: Fits, recommended: int) -> int:
    """One beyond both choices, and further if the next order is cheap or has a chance."""
    best = best_by_bic(fits.values())
    worth = max(best.n_states, recommended) + 1
    for order, fit in fits.items():
        gains_half_its_price = fit.bic - best.bic < 2 * (fit.loglik - best.loglik)
        if gains_half_its_price or _work(fit) < _MOST_FOR_A_SPARE_STATE:
            worth = max(worth, order)
    return worth


def _within_budget(
    study: Study | PyMCStudy, key: str, recommended: int
) -> tuple[Study | PyMCStudy, list[Note]]:
    fits: Fits = study.fits
    largest = _largest_worth_trying(fits, recommended)
    cure = "name it in methods (--methods)"
    work = sum(_work(fit) for order, fit in fits.items() if order <= largest)
    if key == "evidence" and work > _MOST_FOR_THE_EVIDENCE and not study.is_hierarchical:
        raise DoesNotApply(f"with so many steps and parameters it is slow. To run it, {cure}.")
    if not (left_out := [order for order in fits if order > largest]):
        return study, []
    said = f"{key} left out {states_in_words(*left_out)}, as far behind and slow. For all, {cure}."
    return study.up_to(largest), [Note(said, "the methods skipped")]


def _assemble(
    study: Study | PyMCStudy, outcomes: Mapping[str, Outcome], skipped: list[Note]
) -> Selection:
    fits: Fits = study.fits

    def of_fits(*names: str) -> dict[str, pd.Series]:
        return {
            name: by_order({k: getattr(fit, name) for k, fit in fits.items()}) for name in names
        }

    columns = of_fits("loglik", "n_params")
    for outcome in outcomes.values():
        columns |= outcome.columns
    table = pd.DataFrame(columns | of_fits("converged", "degenerate"))
    table = table.reindex(pd.Index(study.states, name="n_states"))
    choices = {key: o.choice for key, o in outcomes.items() if o.choice is not None}
    recommended, reason, fit = recommend(study, outcomes, choices)
    weighed = "rivals" in outcomes
    # A note that is given twice counts where it comes first.
    topics: dict[str, str | None] = {}
    for text, aside in (
        *map(Note, study.notes_on_data),
        *map(Note, outcomes["rivals"].notes if weighed else ()),
        *on_fits(fits, recommended, by_criteria=not weighed),
        *on_misfit(fit, generator(study.root, "misfit"), weighed),
        *on_range(choices, study.states),
        *on_methods(outcomes, choices),
        *map(Note, study.notes),
        *skipped,
    ):
        topics.setdefault(text, aside)
    return Selection(
        FrozenDict(choices),
        recommended,
        reason,
        tuple(topics),
        FrozenDict(fits),
        FrozenDict(study.posteriors),
        FrozenDict((key, o.detail) for key, o in outcomes.items() if o.detail is not None),
        _table=table,
        _chosen_models=FrozenDict((k, o.model) for k, o in outcomes.items() if o.model is not None),
        _asides=FrozenDict((text, aside) for text, aside in topics.items() if aside),
    )


def select_order(
    y: Data | None = None,
    states: Orders | None = None,
    emission: Emission = "normal",
    methods: str | Iterable[str] | None = None,
    *,
    model: Callable[[int], PmModel] | None = None,
    formula: Formulas | None = None,
    chain: str | Chain = "markov",
    initial: Initial = "auto",
    forbidden: Forbidden | None = None,
    fixed: Fixed | None = None,
    prior: Prior | None = None,
    estimate: str = "ml",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    n_jobs: int | None = None,
    on_choice: Callable[[str, int], None] | None = None,
) -> Selection:
    """Compare numbers of hidden states by frequentist and Bayesian methods.

    Parameters
    ----------
    y : data
        Anything that `Observations` takes, or an `Observations`. NaN is a gap.
    states : iterable of int, optional
        The orders to compare. By default 1 to 5, and more, up to 20, for as long as the largest is
        recommended.
    emission : str, family, or dict from column to either
        The distribution of the values within a state.
    methods : list of str, optional
        By default "rivals", "peaks", "aic", "bic", "icl", "pml", "oehs", "mchs", "evidence",
        "mscad" and "merge", where they apply. The others are "aic_q", "bic_q", "bic2_q", "vfold",
        "loo", "two_step", "min_distance" and "bootstrap_lrt". One that is named here but does not
        apply raises, unless it is the values that rule it out. On a large problem, the default ones
        leave out orders that are slow and far behind, and a very slow evidence, and a note says so.
    model : function, optional
        From a number of states to a PyMC model around `pmhmm.HMM`, in place of the data and all
        that describes a built-in model. The rivals, the peaks, the criteria, the cross-validations,
        "evidence" and "loo" apply. They run in this process, whatever `n_jobs` is.
    formula : str or list of str, optional
        As in `pmhmm.fit`.
    chain : str or an object from `pmhmm.chains`
        As in `pmhmm.fit`.
    initial : str, array or function
        As in `pmhmm.fit`. An array describes the largest order, and a smaller order takes its first
        states. A function of the number of states describes each order.
    forbidden : array, list of pairs or function, optional
        As in `pmhmm.fit`, and for several orders like `initial`.
    fixed : dict or function, optional
        As in `pmhmm.fit`, and for several orders like `initial`.
    prior : Prior, optional
        Always used by the Bayesian methods, and by the others with `estimate="map"`. Without
        one, MAP fits take `Prior()`, and the Bayesian methods a prior made for choosing. That has
        a separation of 4, and allows states as narrow as those of BIC's fit.
    estimate : "ml" or "map"
        Whether the fits are of maximum likelihood, or the mode of the posterior.
    options : dict, optional
        For a method, the further arguments of its function in `pmhmm.order`, such as
        `{"mchs": {"repeats": 20}, "merge": {"start": "aic"}, "evidence": {"draws": 2000}}`.
    n_jobs : int, optional
        Workers, as in joblib. The result does not depend on it.
    on_choice : function, optional
        Called with each method's name and choice as it finishes. The recommendation comes first.

    Examples
    --------
    >>> import pmhmm
    >>> counts = pmhmm.datasets.load("discoveries")["count"]
    >>> pmhmm.select_order(counts, [1, 2, 3], "poisson", ["aic"], progressbar=False).choices
    {'aic': 2}
    """
    keys, skipped = plan(methods, options or {}), []
    outcomes: dict[str, Outcome] = {}
    described = StudySettings(
        formula=formula, chain=chain, initial=initial, forbidden=forbidden, fixed=fixed, prior=prior
    )
    unsuited = {
        key: f"it needs a built-in family, {METHODS[key].needs}."
        for key in keys
        if model is not None and METHODS[key].needs
    }
    if methods is not None and (key := next(iter(unsuited), "")):  # before anything is compiled
        raise DoesNotApply(f"{key} does not apply: {unsuited[key]}")
    if methods is not None and "evidence" in keys and states is not None:
        check_orders(states := orders_of(states))
    study: Study | PyMCStudy
    if model is None:
        check_has_data(y)
        settings = StudySettings(estimate=estimate, random_seed=random_seed, n_jobs=n_jobs)
        study = Study(y, states, emission, **(described | settings))
    else:
        refuse_beside_model(y=y, emission=emission, **described)
        study = PyMCStudy(model, states, estimate, random_seed)
    # The method that recommends comes first, since the range may grow for it.
    first = decider(dict.fromkeys((key for key in keys if key not in unsuited), 0))
    with stages(
        ["fits", *(in_turn := sorted(keys, key=lambda key: key != first))], progressbar
    ) as begin:
        _ = study.fits
        for key in in_turn:
            begin(key)
            run = partial(METHODS[key].run, **(options or {}).get(key, {}))
            try:
                if key in unsuited:
                    raise DoesNotApply(unsuited[key])
                used = study
                if methods is None and key in _COSTLY and key not in (options or {}):
                    recommended = outcomes["rivals"].choice if "rivals" in outcomes else None
                    used, notes = _within_budget(study, key, recommended or 1)
                    skipped += notes
                outcomes[key] = study.decided(run) if key == first else run(used)
            except DoesNotApply as error:
                if methods is not None and not isinstance(error, RejectedByData):
                    raise DoesNotApply(f"{key} does not apply: {error}") from None
                aside = "the methods skipped" if methods is None and key != "rivals" else None
                skipped.append(Note(f"Skipped {key}, which does not apply: {error}", aside))
            except (ValueError, ArithmeticError) as error:
                if methods is not None or key == first or key in (options or {}):
                    raise
                skipped.append(Note(f"Skipped {key}, which failed: {error}"))
            if on_choice and key in outcomes and (choice := outcomes[key].choice):
                on_choice(key, choice)
        if study.is_hierarchical and not any(outcome.choice for outcome in outcomes.values()):
            if "evidence" in keys:
                raise DoesNotApply(f"No method could choose an order. {_NO_CHOICE}")
            keys.append("evidence")  # for no criterion may decide
            outcomes["evidence"] = METHODS["evidence"].run(study)
        return _assemble(study, {key: outcomes[key] for key in keys if key in outcomes}, skipped)
