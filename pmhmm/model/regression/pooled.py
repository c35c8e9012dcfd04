"""One least-squares fit for all states, which shows what is left for the states to explain."""

from typing import NamedTuple

import numpy as np

from pmhmm.emissions.base.family import Location
from pmhmm.emissions.base.sample import Sample
from pmhmm.model.regression.lags import Past
from pmhmm.support.types import Array

# Imagined steps at the common level, which keep a short sequence's mean from following its states.
_SHRINKAGE = 5.0


class Pooled(NamedTuple):
    """Coefficients with a row for each column of the values, and the `shift` that they give."""

    slopes: Array
    rho: Array
    by_sequence: Array
    shift: Array


def pooled_fit(
    location: Location, sample: Sample, rows: Array, past: Past | None, sequence: Array | None
) -> Pooled:
    """`sequence` numbers the steps' sequences, if each has a level of its own."""
    values = location.of(sample.values, location.own(sample).exposure)
    shift = np.zeros(values.shape)
    n_terms, n_sequences = rows.shape[1], 1 if sequence is None else sequence[-1] + 1
    found = np.zeros((values.shape[1], n_terms + location.lags))
    levels = np.zeros((values.shape[1], n_sequences))
    for i, column in enumerate(values.T):
        seen = np.isfinite(column)
        if seen.sum() < 2 * (found.shape[1] + 1):
            continue
        x = rows[seen] if past is None else np.hstack([rows, past.values[..., i]])[seen]
        x, y = x - x.mean(axis=0), column[seen] - column[seen].mean()
        sizes = np.maximum(np.abs(x).max(axis=0), 1e-300)
        for _ in range(1 if sequence is None else 4):
            own = 0.0 if sequence is None else levels[i, sequence[seen]]
            found[i] = np.linalg.lstsq(x / sizes, y - own)[0] / sizes
            shift[seen, i] = x @ found[i]
            if sequence is not None:
                sums, counts = (
                    np.bincount(sequence[seen], w, n_sequences) for w in (y - shift[seen, i], None)
                )
                levels[i] = sums / (counts + _SHRINKAGE)
                shift[seen, i] += levels[i, sequence[seen]]
    return Pooled(found[:, :n_terms], found[:, n_terms:], levels, shift)
