"""Rows of probabilities whose logits are shifted at each step: transitions, starts and labels.

`rows` has the shape (steps, rows, size). `shifts` holds the same cells, with a padded row for each
step. The loops over single rows are written in LLVM for each size, so that a row is one vector.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pmhmm._compiled.kernels import simd
from pmhmm._compiled.kernels.calls import CHUNK
from pmhmm._compiled.kernels.compiling import (
    WORD,
    Typed,
    compiled,
    emit_address,
    lean,
    loop,
    routine,
)
from pmhmm._compiled.kernels.simd import all_below, exp_in_place, load, maximum, splat, store
from pmhmm.support.types import Array

_REAL = ir.DoubleType()
# Three arrays; then the number of steps, that of rows in each, and the width of the shifts.
_SHAPE = ir.FunctionType(ir.VoidType(), [*[_REAL.as_pointer()] * 3, WORD, WORD, WORD])
# Logits within this of 0 cannot overflow, which spares the search for the largest of each row.
_MODERATE = 100.0


class _Writer:
    """Writes a function that visits each row of this size."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.lanes = 1 << (size - 1).bit_length()
        self.function = ir.Function(ir.Module(), _SHAPE, "rows")
        self.b = ir.IRBuilder(self.function.append_basic_block())
        self.arrays = self.function.args[:3]

    @contextmanager
    def each_row(self) -> Iterator[tuple[ir.Value, ir.Value, ir.Value]]:
        """Where the row begins in one step's matrix, in `rows` and in `shifts`."""
        b, size = self.b, WORD(self.size)
        n_steps, n_rows, width = self.function.args[3:]
        cells = b.mul(n_rows, size)
        with loop(b, WORD(0), n_steps, 1, []) as t, loop(b, WORD(0), cells, self.size, []) as first:
            yield first, b.add(b.mul(t, cells), first), b.add(b.mul(t, width), first)
        b.ret_void()

    def _place(self, array: ir.Value, first: ir.Value) -> ir.Value:
        kind = ir.VectorType(_REAL, self.size).as_pointer()
        return self.b.bitcast(self.b.gep(array, [first]), kind)

    def load(self, array: ir.Value, first: ir.Value) -> ir.Value:
        return simd.resized(self.b, self.b.load(self._place(array, first), align=8), self.lanes)

    def store(self, row: ir.Value, array: ir.Value, first: ir.Value) -> None:
        self.b.store(simd.resized(self.b, row, self.size), self._place(array, first), align=8)

    def splat(self, value: ir.Value) -> ir.Value:
        return simd.emit_splat(self.b, value, self.lanes)


@functools.cache
def _normaliser(size: int) -> int:
    writer = _Writer(size)
    b = writer.b
    base, exponentials, rows = writer.arrays
    with writer.each_row() as (in_base, in_rows, in_shifts):
        odds = b.fmul(writer.load(base, in_base), writer.load(exponentials, in_shifts))
        scale = b.fdiv(_REAL(1.0), simd.emit_total(b, odds))
        writer.store(b.fmul(odds, writer.splat(scale)), rows, in_rows)
    return compiled(writer.function)


@functools.cache
def _pullback(size: int) -> int:
    writer = _Writer(size)
    b = writer.b
    d_rows, d_shifts, rows = writer.arrays
    with writer.each_row() as (_, in_rows, in_shifts):
        shares = writer.load(rows, in_rows)
        counts = b.fmul(shares, writer.load(d_rows, in_rows))
        expected = b.fmul(shares, writer.splat(simd.emit_total(b, counts)))
        writer.store(b.fsub(counts, expected), d_shifts, in_shifts)
    return compiled(writer.function)


def _for_numba(entry: Callable[[int], int]) -> Callable[[Array, Array, Array], None]:
    """A function of three arrays, of which the last two are shaped like `shifts` and `rows`."""

    @intrinsic
    def called(_: Context, first: types.Type, shifts: types.Type, rows: types.Type) -> Typed:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> None:
            arrays = simd.arrays_of(context, builder, signature.args, args)
            width = builder.extract_value(arrays[1].shape, 1)
            n_steps, n_rows, size = (builder.extract_value(arrays[2].shape, i) for i in range(3))
            address = emit_address(context, builder, entry, size)
            function = builder.inttoptr(address, _SHAPE.as_pointer())
            builder.call(function, [*(array.data for array in arrays), n_steps, n_rows, width])

        return types.void(first, shifts, rows), generate

    return called


_normalise = _for_numba(_normaliser)
# From `d_rows` to `d_shifts`, given the `rows`, which must have a step.
shift_gradients = _for_numba(_pullback)


@lean
def _is_moderate(shifts: Array) -> bool:
    squares = splat(0.0)
    for cell in range(0, shifts.size, 4):
        squares = maximum(load(shifts, cell) * load(shifts, cell), squares)
    return all_below(squares, _MODERATE**2)


@routine
def _subtract_largest(shifts: Array, n_rows: int, size: int) -> float:
    for t in range(len(shifts)):
        for i in range(n_rows):
            top = -np.inf
            for c in range(i * size, (i + 1) * size):
                top = max(top, shifts[t, c])
            for c in range(i * size, (i + 1) * size):
                shifts[t, c] -= top
    return 0.0


@routine
def multinomial_logit(base: Array, shifts: Array, rows: Array) -> float:
    """A step's rows are `base` times the exponentials of its `shifts`, which are destroyed."""
    for first in range(0, len(rows), CHUNK):
        end = min(first + CHUNK, len(rows))
        part = shifts[first:end]
        if not _is_moderate(part):
            _subtract_largest(part, base.shape[0], base.shape[1])
        exp_in_place(part)
        _normalise(base, part, rows[first:end])
    return 0.0


@routine
def multinomial_logit_back(
    base: Array, rows: Array, d_rows: Array, d_shifts: Array, d_base: Array
) -> float:
    n_rows, size = base.shape
    width = d_shifts.shape[1]
    sums = np.zeros(width)
    for first in range(0, len(rows), CHUNK):
        end = min(first + CHUNK, len(rows))
        shift_gradients(d_rows[first:end], d_shifts[first:end], rows[first:end])
        for t in range(first, end):
            for c in range(0, width, 4):
                store(sums, c, load(sums, c) + load(d_shifts, t * width + c))
    for i in range(n_rows):
        for j in range(size):
            d_base[i, j] = sums[i * size + j] / base[i, j] if base[i, j] > 0 else 0.0
    return 0.0
