"""Running a traced formula inside a PyTensor op, for a table and for the gradients of its sum.

`theta` has a row for each of the formula's parameters, and a column for each cell of a step.
`data` has a row for each of its features, and a column for each step.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir

from pmhmm._compiled.kernels.calls import CHUNK, call
from pmhmm._compiled.kernels.compiling import helper, kernel
from pmhmm._compiled.kernels.simd import padded
from pmhmm._compiled.kernels.softmax import multinomial_logit, shift_gradients
from pmhmm.support.types import Array

# A number, or in the code that is being written, its LLVM value.
Word: TypeAlias = int | np.int64 | ir.Value


class Arguments(NamedTuple):
    """What any traced program is called with: addresses and sizes, as 64-bit words."""

    inputs: Word
    slots: Word
    features: Word
    table: Word  # written if the program fills a table, and otherwise read as weights
    kept: Word
    width: Word
    stride: Word  # the steps in a row of `features`, and in one of the `kept` tables
    n_steps: Word  # with none, the results follow from the sums that the slots already hold
    add: Word


class Code(NamedTuple):
    """The addresses of a formula's two programs. The features of the second follow the first's."""

    table: int
    gradients: int
    n_slots: int
    n_table_features: int


@helper
def widened(theta: Array, width: int) -> Array:
    """Padded with its last cell, so that the spare lanes hold numbers."""
    inputs = np.empty((len(theta), width))
    for p in range(len(theta)):
        for k in range(width):
            inputs[p, k] = theta[p, min(k, theta.shape[1] - 1)]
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
def add_gradients(code: Code, inputs: Array, data: Array, weights: Array, d_theta: Array) -> None:
    """Add the gradients of the table's sum, with these `weights`."""
    slots = _run(code.gradients, code.n_slots, inputs, data[code.n_table_features :], weights)
    for p in range(len(d_theta)):
        for k in range(d_theta.shape[1]):
            d_theta[p, k] += slots[p, k]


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
    size = theta.shape[1]
    n = int(np.sqrt(size))
    width = padded(size)
    inputs = widened(theta, width)
    logits = np.empty((CHUNK, width))
    ones = np.ones((n, n))
    # glibc hands memory back once twice its largest block is free, as these matrices and their
    # gradients would be after each call. Getting it again costs more than all the arithmetic. The
    # second half, which is never touched, makes the block large enough to prevent that.
    rows = np.empty((2, data.shape[1], n, n))[0]
    for first in range(0, len(rows), CHUNK):
        fill(code, inputs, _chunk(data, first), logits)
        multinomial_logit(ones, logits, rows[first : first + CHUNK])
    return rows


@kernel
def softmax_pullback(code: Code, theta: Array, data: Array, rows: Array, d_rows: Array) -> Array:
    width = padded(theta.shape[1])
    inputs = widened(theta, width)
    d_theta = np.zeros(theta.shape)
    d_logits = np.zeros((CHUNK, width))
    for first in range(0, len(rows), CHUNK):
        steps = slice(first, first + CHUNK)
        shift_gradients(d_rows[steps], d_logits, rows[steps])
        add_gradients(code, inputs, _chunk(data, first), d_logits, d_theta)
    return d_theta
