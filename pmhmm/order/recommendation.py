"""The one order that a selection recommends, and what the other methods' choices suggest."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.estimation.base_fit import BaseFit
from pmhmm.estimation.multistart import bounded_loglik
from pmhmm.estimation.result import solution_of
from pmhmm.order.methods.table import METHODS
from pmhmm.order.study import BaseStudy, Outcome, Study
from pmhmm.support.display import Block, joined, states_in_words

# The first of these that made a choice decides. Any other method comes after them.
_BEST_FIRST = (
    "rivals",
    "peaks",
    "bic",
    "mscad",
    "mchs",
    "oehs",
    "aic",
    "evidence",
    "aic_q",
    "two_step",
)
_NOT_COMPARABLE = ("merge",)


def decider(choices: Mapping[str, int]) -> str | None:
    """The method whose choice is recommended."""
    counting = (key for key in (*_BEST_FIRST, *choices) if key not in _NOT_COMPARABLE)
    return next((key for key in counting if key in choices), None)


def explained(
    choices: Mapping[str, int], orders: Iterable[int], default: int | None = None
) -> tuple[int, str]:
    """The recommendation and its reason. `default` is BIC's order, for when nothing has chosen."""
    orders = sorted(orders)
    if key := decider(choices):
        order = choices[key]
        reason = f"It is the choice of {key}, which {METHODS[key].gist}."
    else:
        order = default or orders[0]
        reason = "No method that counts states chose, so it is BIC's."
    nearest = min(orders, key=lambda candidate: abs(candidate - order))
    if nearest != order:
        reason = f"It is the sound fit nearest to {order}. {reason.replace('It is', 'That is')}"
    return nearest, reason


def beyond_one(study: Study) -> tuple[int, str] | None:
    """The least order whose degenerate fit refutes one state, and why.

    The methods pass over degenerate fits, so one state can win among them for want of any rival.
    """
    one = study.fits[1]
    for order, fit in study.fits.items():
        collapsed = study.nested_fits.best_degenerate(order)
        if order == 1 or collapsed is None:
            continue
        loglik = bounded_loglik(study.problem, collapsed, solution_of(one).estimate)
        if -2 * loglik + fit.n_params * np.log(fit.n_obs) < one.bic:
            return order, (
                f"One state is too few: {order} have a better BIC even when a state that "
                "collapses onto a few or tied values gains nothing by being narrow. No method may "
                "choose such a fit, so take this as a lower bound. Look for a repeated value or "
                "an outlier, and fit with a prior (--estimate map) or a tied variance (--emission "
                "'normal(tied=True)')."
            )
    return None


def recommend(
    study: BaseStudy[Any], outcomes: Mapping[str, Outcome], choices: Mapping[str, int]
) -> tuple[int, str, BaseFit]:
    """The order, the reason, and a fit of the user's kind of model that has so many states."""
    fits = study.fits
    if "rivals" in outcomes or (decider(choices) == "peaks" and choices["peaks"] in fits):
        found = outcomes["rivals" if "rivals" in outcomes else "peaks"].detail
        is_stand_in = type(found.fit) is not type(fits[found.n_states])
        return found.n_states, found.verdict, fits[found.n_states] if is_stand_in else found.fit
    usable = {order: fit for order, fit in fits.items() if not fit.degenerate} or fits
    order, reason = explained(choices, usable, min(usable, key=lambda order: usable[order].bic))
    if order == 1 and isinstance(study, Study):
        order, reason = beyond_one(study) or (order, reason)
    return order, reason, fits[order]


def disagreement(choices: Mapping[str, int]) -> list[Block]:
    """The plausible range and what the differences suggest, if there are any."""
    if len(set(choices.values())) < 2:
        return []
    if (of_rivals := choices.get("rivals")) is not None:
        more = [key for key, order in choices.items() if order > of_rivals]
        said = "Methods that can mend a misfit only by adding a state choose more"
        return [f"{said}: {joined(more)}."] if more else []
    cautious = ("peaks", "icl", "pml", "bic2_q", *_NOT_COMPARABLE)
    counted = [order for key, order in choices.items() if key not in cautious] or list(
        choices.values()
    )
    low, high = min(counted), max(counted)

    def below(keys: tuple[str, ...], others: tuple[str, ...]) -> bool:
        ours, theirs = (
            [choices[key] for key in group if key in choices] for group in (keys, others)
        )
        return bool(ours and theirs) and min(ours) < max(theirs)

    hints = (
        (
            below(("bic",), ("aic", "oehs", "mchs", "vfold", "loo", "evidence")),
            "BIC chooses fewer states than other methods: the extra states are weakly supported, "
            "or only mend the shape of the family.",
        ),
        (below(("icl", "pml"), ("bic",)), "ICL or PML is lower than BIC: some states overlap."),
        (
            below(("mscad",), ("bic",)),
            "MSCAD is lower than BIC: some states differ in spread or in "
            "dynamics more than in mean.",
        ),
        (
            below(("bic",), ("mscad",)),
            "MSCAD is higher than BIC: either the chain has little memory, or the states are "
            "skewed or heavy-tailed, and then BIC and merge are the better guides.",
        ),
        (
            below(("merge",), ("bic",)),
            "merge is lower than BIC: some states are parts of one regime.",
        ),
    )
    span = f"{low} to {high} states are" if low < high else f"{low} is the most"
    return [
        " ".join(
            [
                f"The methods disagree; {span} plausible.",
                *(hint for applies, hint in hints if applies),
            ]
        )
    ]


# How sure a recommendation is, in words.

_CLEAR, _LIKELY = 0.99, 0.9
# The leads in BIC that Kass and Raftery (1995) call very strong and strong.
_CLEAR_LEAD, _LIKELY_LEAD = 10.0, 6.0
_PROBABILITIES = {"rivals": "rivals_probability", "evidence": "probability"}


def _grade(value: float, clear: float, likely: float) -> str:
    return "clear" if value >= clear else "likely" if value >= likely else "uncertain"


def _by_probability(probability: pd.Series, order: int) -> str:
    chance = probability[order]
    others = probability.drop(order)
    said = f"This is {_grade(chance, _CLEAR, _LIKELY)}: its probability is "
    if chance >= _CLEAR:
        return said + f"above {_CLEAR}."
    return (
        said + f"{chance:.2f}, against {others.max():.2f} for {states_in_words(others.idxmax())}."
    )


def _by_lead(bic: pd.Series, order: int) -> str:
    others = bic.drop(order)
    lead = others.min() - bic[order]
    return (
        f"If the model is right, this is {_grade(lead, _CLEAR_LEAD, _LIKELY_LEAD)}: its BIC is "
        f"{lead:.1f} better than that of {states_in_words(others.idxmin())}."
    )


def _by_comparison(table: pd.DataFrame, choices: Mapping[str, int], order: int) -> str:
    key = decider(choices)
    if key is None or choices[key] != order:
        return "This is uncertain."
    if key in _PROBABILITIES and len(probabilities := table[_PROBABILITIES[key]].dropna()) > 1:
        return _by_probability(probabilities, order)
    sound = table[table["degenerate"].eq(False)]
    if key == "bic" and order in sound.index and len(sound) > 1:
        return _by_lead(sound["bic"], order)
    agreeing = sum(choice == order for choice in choices.values())
    count = (
        f" It is the choice of {agreeing} of the {len(choices)} methods."
        if len(choices) > 1
        else ""
    )
    return f"How sure that is has not been measured.{count}"


def sureness(table: pd.DataFrame, choices: Mapping[str, int], order: int) -> str:
    """A lead over the orders that were tried says nothing of any others."""
    fitted = table["loglik"].dropna().index
    if len(fitted) == 1:
        return "No other number was compared."
    said = _by_comparison(table, choices, order)
    if not (unfitted := [k for k in (order - 1, order + 1) if k and k not in fitted]):
        return said
    beyond = joined(("fewer" if k < order else "more" for k in unfitted), "or").capitalize()
    was = "was" if len(unfitted) == 1 else "were"
    among = f"Among those that were, {said[0].lower()}{said[1:]}"
    return f"{beyond} states may be right: {joined(unfitted)} {was} not fitted. {among}"
