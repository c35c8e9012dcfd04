"""From rows of logarithms to rows of numbers, each relative to the largest in its row."""

import numpy as np

from pmhmm.kernels.jit import helper
from pmhmm.kernels.simd import exp, largest, load, maximum, splat, store
from pmhmm.support.types import Array

# Above all that `simd.exp` rounds to 0 in one step of a recursion.
LEAST = 1e-129


@helper
def padding_of(width: int, n_states: int) -> Array:
    """Added to a row of logarithms, it rules out the lanes that hold no state."""
    padding = np.zeros(width)
    for k in range(n_states, width):
        padding[k] = -np.inf
    return padding


@helper
def lower(logs: Array, table: Array, n_states: int) -> float:
    """Write each row less its largest cell, and return the sum of those cells."""
    width = table.shape[1]
    padding, removed = padding_of(width, n_states), 0.0
    for row in range(0, table.size, width):
        tops = load(logs, row) + load(padding, 0)
        for k in range(4, width, 4):
            tops = maximum(tops, load(logs, row + k) + load(padding, k))
        top = largest(tops)
        removed += top
        store(table, row, load(logs, row) + load(padding, 0) - splat(top))
        for k in range(4, width, 4):
            store(table, row + k, load(logs, row + k) + load(padding, k) - splat(top))
    return removed


@helper
def exponentiate(logs: Array, table: Array, n_states: int) -> float:
    """As `lower`, but write the exponentials."""
    removed = lower(logs, table, n_states)
    for cell in range(0, table.size, 4):
        store(table, cell, exp(load(table, cell)))
    return removed
