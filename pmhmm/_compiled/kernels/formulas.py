"""Running a traced formula inside a PyTensor op, for a table and for the gradients of its sum.

`theta` has a row for each of the formula's parameters, and a column for each cell of a step.
`data` has a row for each of its features, and a column for each step.
"""

from typing import Any, NamedTuple

import numpy as np

from pmhmm._compiled.kernels.calls import CHUNK, call
from pmhmm._compiled.kernels.compiling import helper, kernel
from pmhmm._compiled.kernels.forward_backward import lower
from pmhmm._compiled.kernels.simd import (
    fma,
    load,
    load_some,
    splat,
    store,
    store_some,
    total,
    whole_exp,
)
from pmhmm.support.types import Array


class Arguments(NamedTuple):
    """What any traced program is called with: addresses and sizes, as 64-bit words."""

    inputs: Any
    slots: Any
    features: Any
    table: Any  # written if the program fills a table, and otherwise read as weights
    kept: Any
    width: Any
    stride: Any  # the steps in a row of `features`, and in one of the `kept` tables
    n_steps: Any  # with none, the results follow from the sums that the slots already hold
    add: Any


class Code(NamedTuple):
    """The addresses of a formula's two programs. The features of the second follow the first's."""

    table: int
    gradients: int
    n_slots: int
    n_table_features: int


@helper
def widened(theta: Array, n_states: int, width: int) -> Array:
    """Each run of `n_states` cells, padded with its last so that the spare lanes hold numbers."""
    n_runs = theta.shape[1] // n_states
    inputs = np.empty((len(theta), n_runs * width))
    for p in range(len(theta)):
        for i in range(n_runs):
            for k in range(width):
                inputs[p, i * width + k] = theta[p, i * n_states + min(k, n_states - 1)]
    return inputs


@helper
def _run(entry: int, n_slots: int, inputs: Array, features: Array, table: Array) -> Array:
    """The program's results are the first rows of its slots."""
    slots = np.empty((n_slots, inputs.shape[1]))
    given = Arguments(
        inputs=np.int64(inputs.ctypes.data),
        slots=np.int64(slots.ctypes.data),
        features=np.int64(features.ctypes.data),
        table=np.int64(table.ctypes.data),
        kept=np.int64(0),
        width=inputs.shape[1],
        stride=features.shape[1],
        n_steps=features.shape[1],
        add=np.int64(0),
    )
    call(entry, np.array(given))
    return slots


@helper
def fill(code: Code, inputs: Array, data: Array, table: Array) -> None:
    _run(code.table, code.n_slots, inputs, data, table)


@helper
def add_gradients(
    code: Code, inputs: Array, data: Array, weights: Array, n_states: int, d_theta: Array
) -> None:
    """Add the gradients of the table's sum, with these `weights`."""
    slots = _run(code.gradients, code.n_slots, inputs, data[code.n_table_features :], weights)
    n_runs = d_theta.shape[1] // n_states
    width = inputs.shape[1] // n_runs
    for p in range(len(d_theta)):
        for i in range(n_runs):
            for k in range(n_states):
                d_theta[p, i * n_states + k] += slots[p, i * width + k]


@helper
def _chunk(data: Array, first: int) -> Array:
    """So few steps that their table stays in the cache."""
    part = np.empty((len(data), min(CHUNK, data.shape[1] - first)))
    for row in range(len(part)):
        for t in range(part.shape[1]):
            part[row, t] = data[row, np.uint64(first + t)]
    return part


@kernel
def softmax(code: Code, theta: Array, data: Array) -> Array:
    """A square matrix for each step, whose rows have the formula as their logits."""
    n = int(np.sqrt(theta.shape[1]))
    width = (n + 3) // 4 * 4
    inputs, room = widened(theta, n, width), np.empty((CHUNK * n, width))
    # glibc hands memory back once twice its largest block is free, as these matrices and their
    # gradients would be after each call. Getting it again costs more than all the arithmetic. The
    # second half, which is never touched, makes the block large enough to prevent that.
    rows = np.empty((2, data.shape[1], n, n))[0]
    for first in range(0, len(rows), CHUNK):
        part = _chunk(data, first)
        table = room[: part.shape[1] * n]
        fill(code, inputs, part, table)
        lower(table, table, n)
        for cell in range(0, table.size, 4):
            store(table, cell, whole_exp(load(table, cell)))
        for i in range(len(table)):
            masses = load(table, i * width)
            for k in range(4, width, 4):
                masses = masses + load(table, i * width + k)
            scale, cell = splat(1 / total(masses)), (first * n + i) * n
            for k in range(0, n, 4):
                shares = load(table, i * width + k) * scale
                if cell + k + 4 <= rows.size:  # the next row overwrites what spills
                    store(rows, cell + k, shares)
                else:
                    store_some(rows, cell + k, n - k, shares)
    return rows


@kernel
def softmax_pullback(code: Code, theta: Array, data: Array, rows: Array, d_rows: Array) -> Array:
    n = rows.shape[1]
    width = (n + 3) // 4 * 4
    inputs, d_theta = widened(theta, n, width), np.zeros(theta.shape)
    table = np.empty((CHUNK * n, width))
    for first in range(0, len(rows), CHUNK):
        part = _chunk(data, first)
        for i in range(part.shape[1] * n):
            cell, visits = (first * n + i) * n, splat(0.0)
            for k in range(0, n, 4):
                shares = load_some(rows, cell + k, n - k)
                visits = fma(shares, load_some(d_rows, cell + k, n - k), visits)
            mean = splat(total(visits))
            for k in range(0, n, 4):
                excess = load_some(d_rows, cell + k, n - k) - mean
                store(table, i * width + k, load_some(rows, cell + k, n - k) * excess)
        add_gradients(code, inputs, part, table, n, d_theta)
    return d_theta
