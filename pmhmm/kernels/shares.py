"""Rows of probabilities: their Dirichlet prior and their M-step. `fixed` is NaN where free."""

import numpy as np

from pmhmm.kernels.calls import routine
from pmhmm.kernels.constants import FLOOR
from pmhmm.kernels.jit import kernel
from pmhmm.support.types import Array


@kernel
def normalise_row(counts: Array, fixed: Array, row: Array) -> None:
    """The free cells share what the fixed ones leave. `row` may be `counts`."""
    mass, room = 0.0, 1.0
    for j in range(len(row)):
        if np.isnan(fixed[j]):
            mass += counts[j] + 1e-300
        else:
            room -= fixed[j]
    for j in range(len(row)):
        if np.isnan(fixed[j]):
            row[j] = max(room, 0.0) * max((counts[j] + 1e-300) / mass, FLOOR)
        else:
            row[j] = fixed[j]


@routine
def normalise(counts: Array, fixed: Array, rows: Array) -> float:
    for i in range(len(rows)):
        normalise_row(counts[i], fixed[i], rows[i])
    return 0.0


@kernel
def normalised(counts: Array, fixed: Array) -> Array:
    rows = np.empty(counts.shape)
    normalise(counts, fixed, rows)
    return rows


@routine
def dirichlet(values: Array, prior_counts: Array, constant: float) -> float:
    for i in range(len(values)):
        if prior_counts[i] != 0:
            constant += prior_counts[i] * np.log(values[i])
    return constant


@routine
def add_counts(prior_counts: Array, counts: Array) -> float:
    for i in range(len(counts)):
        counts[i] += prior_counts[i]
    return 0.0
