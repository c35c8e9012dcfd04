"""AIC, BIC, ICL and PML, which each fit computes for itself."""

from pmhmm.order.study import DoesNotApply, Outcome, Study, best_order, by_order


def run(study: Study, key: str) -> Outcome:
    if key == "pml":
        if study.problem.pasts or study.structures[study.states[-1]].intercepts:
            raise DoesNotApply("lags and random intercepts leave no mixture of single steps.")
        study.require_identifiable()
    scores = by_order({order: getattr(fit, key) for order, fit in study.fits.items()})
    return Outcome(best_order(scores, study.fits, lowest=True), {key: scores})
