"""Whether a written model's covariates are its own earlier values."""

import itertools
from collections.abc import Iterator

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy.stats import rankdata

from pmhmm.distribution.tensors import peek
from pmhmm.support.types import Array, Model, Tensor

_MOST_LAGS, _MOST_COLUMNS = 24, 24
# Values that change less often could agree by chance, and more steps add nothing.
_LEAST_CHANGES, _MOST_STEPS = 12, 1000


def _columns(model: Model, rv: Tensor, n_steps: int) -> Iterator[Array]:
    """Of the data in its graph that have a row for each step, if need be after a slice."""
    rvs = model.basic_RVs
    for part in ancestors([rv.owner.inputs[1], *rv.owner.inputs[5:]], rvs):
        near = part.owner is None or not any(own.owner for own in part.owner.inputs)
        if near and getattr(part, "ndim", 0) > 0 and part not in rvs:
            value = peek(part)
            if value is not None and value.size and len(value) == n_steps:
                yield from value.reshape(n_steps, -1).T[:_MOST_COLUMNS].astype(float)


def _same_ranks(a: Array, b: Array) -> bool:
    """So a lag is also known when it is centred, or on a log scale."""
    both = np.flatnonzero(np.isfinite(a + b))[:_MOST_STEPS]
    a, b = rankdata(a[both]), rankdata(b[both])
    return bool(np.count_nonzero(np.diff(a)) >= _LEAST_CHANGES) and np.array_equal(a, b)


def has_lags(model: Model, rv: Tensor, values: Array) -> bool:
    """For an observed HMM variable with these values."""
    lengths, n_steps = np.asarray(peek(rv.owner.inputs[3])), len(values)
    sequence = np.repeat(np.arange(len(lengths)), lengths)
    if len(sequence) != n_steps:  # whoever evaluates the model says so
        return False
    lags = range(1, min(_MOST_LAGS, n_steps - _LEAST_CHANGES) + 1)
    series = values.reshape(n_steps, -1).T[:_MOST_COLUMNS]
    for column, lag, own in itertools.product(_columns(model, rv, n_steps), lags, series):
        within = sequence[lag:] == sequence[:-lag]
        if _same_ranks(column[lag:][within], own[:-lag][within]):
            return True
    return False
