"""Whether a written model's covariates are its own earlier values."""

import itertools
from collections.abc import Iterator

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy.stats import rankdata

from pmhmm.distribution.tensors import peek
from pmhmm.estimation.written.reading import Written
from pmhmm.support.types import Array, Tensor

_MOST_LAGS, _MOST_COLUMNS = 24, 24
# Values that change less often could agree by chance, and more steps add nothing.
_LEAST_CHANGES, _MOST_STEPS = 12, 1000


def _columns(written: Written, rv: Tensor, n_steps: int) -> Iterator[Array]:
    """Of the data in its graph that have a row for each step, if need be after a slice."""
    rvs = written.model.basic_RVs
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


def has_lags(written: Written) -> bool:
    for rv, steps in zip(written.hmms, written.steps, strict=True):
        values, sequence = written.data.values[steps], written.data.sequence[steps]
        lags = range(1, min(_MOST_LAGS, len(values) - _LEAST_CHANGES) + 1)
        for column, lag, own in itertools.product(
            _columns(written, rv, len(values)), lags, values.T[:_MOST_COLUMNS]
        ):
            within = sequence[lag:] == sequence[:-lag]
            if _same_ranks(column[lag:][within], own[:-lag][within]):
                return True
    return False
