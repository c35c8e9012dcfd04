"""The table of order methods. Each has a module, and an entry here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pmhmm.order.methods import (
    bootstrap_lrt,
    criteria,
    cross_validation,
    evidence,
    loo,
    merge,
    min_distance,
    mscad,
    stand_in,
)
from pmhmm.order.study import Outcome


class Method(NamedTuple):
    """How `select_order` runs a method, and how the printout speaks of it."""

    # It takes a study and the method's options.
    run: Callable[..., Outcome]
    # How it chooses, for a reader who has not met it. This continues "It ...".
    gist: str
    # Whether it runs when the user names no methods.
    default: bool = False
    # The key of `Outcome.columns` whose scores decide.
    column: str | None = None
    higher_is_better: bool = False
    # Why it takes no PyMC model. This continues "It needs a built-in family, ...".
    needs: str | None = None


_OTHER_CHAINS = "to fit the same emissions with other chains"
_REPLICAS = "to fit the model to simulated data"


def _criterion(key: str, gist: str) -> Method:
    return Method(partial(criteria.run, key=key), gist, default=True, column=key)


def _quasi_criterion(key: str, gist: str) -> Method:
    return Method(partial(criteria.run_quasi, key=key), gist, column=key, needs=_OTHER_CHAINS)


METHODS = {
    "rivals": Method(
        stand_in.run_rivals,
        "splits a peak only if that beats such explanations as drift, outliers and skew",
        default=True,
        column="rivals",
    ),
    "peaks": Method(
        stand_in.run_peaks,
        "joins states until a valley parts every two, and is a floor",
        default=True,
    ),
    "aic": _criterion("aic", "charges lightly for each parameter, and tends to add states"),
    "bic": _criterion("bic", "weighs the fit against the number of parameters"),
    "icl": _criterion("icl", "is BIC with a further charge for states that overlap"),
    "pml": _criterion("pml", "is BIC on single steps, and tends to find too few states"),
    "aic_q": _quasi_criterion("aic_q", "applies AIC to the mixture of single steps"),
    "bic_q": _quasi_criterion("bic_q", "applies BIC to the mixture of single steps"),
    "bic2_q": _quasi_criterion(
        "bic2_q", "applies BIC with a heavier charge to the mixture of single steps"
    ),
    "oehs": Method(
        cross_validation.run_oehs,
        "fits the odd steps to predict the even ones, and the reverse",
        default=True,
        column="oehs",
        higher_is_better=True,
    ),
    "mchs": Method(
        cross_validation.run_mchs,
        "fits random halves of the steps to predict the other halves",
        default=True,
        column="mchs",
        higher_is_better=True,
    ),
    "vfold": Method(
        cross_validation.run_vfold,
        "holds out one part of the data at a time, and predicts it",
        column="vfold",
        higher_is_better=True,
    ),
    "evidence": Method(
        evidence.run,
        "averages the likelihood over a prior",
        default=True,
        column="log_evidence",
        higher_is_better=True,
    ),
    "loo": Method(
        loo.run, "predicts each step from all the others", column="elpd_loo", higher_is_better=True
    ),
    "mscad": Method(
        mscad.run,
        "starts from many means, and fuses those that lie close",
        default=True,
        needs="to penalise the distances between the states' parameters",
    ),
    "merge": Method(
        merge.run, "joins states that are parts of one regime", default=True, needs=_OTHER_CHAINS
    ),
    "two_step": Method(
        criteria.run_two_step,
        "lowers the choice of aic_q to where each state's gain is real",
        needs=_OTHER_CHAINS,
    ),
    "min_distance": Method(
        min_distance.run,
        "finds the mixture that is nearest to the distribution of the values",
        needs=_REPLICAS,
    ),
    "bootstrap_lrt": Method(
        bootstrap_lrt.run,
        "tests each number of states against the next, by simulation",
        needs=_REPLICAS,
    ),
}
