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
    """`run` takes a `Study` and the method's options. `column` shows its choice in the table.

    `needs` is what the method asks of a built-in model that one written in PyMC cannot give.
    """

    run: Callable[..., Outcome]
    default: bool
    column: str | None = None
    higher_is_better: bool = False
    needs: str | None = None


_VARIANTS = "to change the model's family, chain and formulas. Write the rivals as further models"
_OTHER_CHAINS = "to fit the same emissions with other chains"
_REPLICAS = "to fit the model to simulated data"


METHODS = {
    "rivals": Method(run_rivals, True, "rivals", needs=_VARIANTS),
    **{
        key: Method(partial(criteria.run, key=key), True, key)
        for key in ("aic", "bic", "icl", "pml")
    },
    **{
        key: Method(partial(quasi.run, key=key), False, key, needs=_OTHER_CHAINS)
        for key in quasi.KEYS
    },
    "oehs": Method(cross_validation.run_oehs, True, "oehs", True),
    "mchs": Method(cross_validation.run_mchs, True, "mchs", True),
    "vfold": Method(cross_validation.run_vfold, False, "vfold", True),
    "evidence": Method(run_evidence, True, "log_evidence", True),
    "loo": Method(run_loo, False, "elpd_loo", True),
    "mscad": Method(
        run_mscad, True, needs="to penalise the distances between the states' parameters"
    ),
    "merge": Method(merge.run, True, needs=_OTHER_CHAINS),
    "two_step": Method(run_two_step, False, needs=_OTHER_CHAINS),
    "min_distance": Method(run_min_distance, False, needs=_REPLICAS),
    "bootstrap_lrt": Method(run_bootstrap_lrt, False, needs=_REPLICAS),
}
