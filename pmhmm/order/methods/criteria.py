"""AIC, BIC, ICL and PML, which each fit computes for itself."""

from typing import Any

from pmhmm.order.study import BaseStudy, Outcome, best_order, by_order


def run(study: BaseStudy[Any], key: str) -> Outcome:
    if key == "pml":
        study.require_single_steps()
    scores = by_order({order: getattr(fit, key) for order, fit in study.fits.items()})
    return Outcome(best_order(scores, study.fits, lowest=True), {key: scores})
