"""What formulas and lags leave out, whatever the number of states."""

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.sample import Sample
from pmhmm.model.regression.terms import Regression
from pmhmm.support.display import listing


def shift_notes(
    regressions: tuple[Regression, ...], family: Family, sample: Sample, data: Observations
) -> list[str]:
    notes = [
        f"Collinear: in {each.design.text!r}, the term(s) {listing(each.design.dropped)} are "
        "constant or repeat those before them. They have no coefficient, and are not counted."
        for each in regressions
        if each.design.dropped
    ]
    for location in family.lagged():
        own = location.own(sample)
        given = ~np.isnan(own.whole).reshape(len(own.seen), -1).all(axis=1) & ~own.seen
        if count := (given & (data.position >= location.given)).sum():
            notes.append(
                f"Approximate at gaps: {count:,} value(s) lack a lag for {location.name}, so "
                "the likelihood conditions on them, as on the first of a sequence, and does "
                "not score them."
            )
    return notes
