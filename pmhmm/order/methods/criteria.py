"""AIC, BIC, ICL and PML, which each fit computes for itself."""

from pmhmm.order.study import Outcome, Study, best_order, by_order


def run(study: Study, key: str) -> Outcome:
    if key == "pml":
        study.require_mixture()
    scores = by_order({order: getattr(fit, key) for order, fit in study.fits.items()})
    return Outcome(best_order(scores, study.fits, lowest=True), {key: scores})
