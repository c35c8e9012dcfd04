"""The table of order methods. A new method is one file and one line here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pmhmm.order.methods import criteria, cross_validation, merge, quasi
from pmhmm.order.methods.bootstrap_lrt import run as run_bootstrap_lrt
from pmhmm.order.methods.evidence.method import run as run_evidence
from pmhmm.order.methods.loo import run as run_loo
from pmhmm.order.methods.min_distance import run as run_min_distance
from pmhmm.order.methods.mscad.method import run as run_mscad
from pmhmm.order.methods.rivals.method import run as run_rivals
from pmhmm.order.methods.two_step import run as run_two_step
from pmhmm.order.study import Outcome


class Method(NamedTuple):
    """`run` takes a `Study` and the method's options. `column` shows its choice in the table."""

    run: Callable[..., Outcome]
    default: bool
    column: str | None = None
    higher_is_better: bool = False


METHODS = {
    "rivals": Method(run_rivals, True, "rivals"),
    **{
        key: Method(partial(criteria.run, key=key), True, key)
        for key in ("aic", "bic", "icl", "pml")
    },
    **{key: Method(partial(quasi.run, key=key), False, key) for key in quasi.KEYS},
    "oehs": Method(cross_validation.run_oehs, True, "oehs", True),
    "mchs": Method(cross_validation.run_mchs, True, "mchs", True),
    "vfold": Method(cross_validation.run_vfold, False, "vfold", True),
    "evidence": Method(run_evidence, True, "log_evidence", True),
    "loo": Method(run_loo, False, "elpd_loo", True),
    "mscad": Method(run_mscad, True),
    "merge": Method(merge.run, True),
    "two_step": Method(run_two_step, False),
    "min_distance": Method(run_min_distance, False),
    "bootstrap_lrt": Method(run_bootstrap_lrt, False),
}
