"""The scaled pass of `forward_backward` for up to 16 states, whose row is one vector.

It is written in LLVM for each number of states, so that the matrix and its gradient stay in
registers. That takes hundredths of a second for a few states, where Numba takes most of one.

A step waits for the one before it, which would leave most of the processor idle. So the forward and
the backward recursion run side by side. Each scales its own half of the sequence, and once they
have met, each crosses the other's half and leaves the weights behind.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmhmm._compiled.kernels import simd
from pmhmm._compiled.kernels.compiling import WORD, compiled, emit_address, loop

MOST_STATES = 16
# Probabilities are rescaled only once they are all below this, and by a power of 2, which rounds
# nothing. It is folded into the step's densities, which lets the other recursion ignore scaling.
SMALL = 2.0**-200
_REAL = ir.DoubleType()
# The arrays `logs`, `table`, `weights`, `transition`, `d_transition` and `start`; the first step
# and the end; and the least probability.
_SHAPE = ir.FunctionType(_REAL, [*[_REAL.as_pointer()] * 6, WORD, WORD, _REAL])


@contextmanager
def _only_if(
    b: Any, condition: Any, values: list[Any], likely: bool | None = None
) -> Iterator[None]:
    """The body replaces the items of `values`."""
    old, before = list(values), b.block
    with b.if_then(condition, likely):
        yield
        inside = b.block
    for i, new in enumerate(values):
        values[i] = b.phi(new.type)
        values[i].add_incoming(old[i], before)
        values[i].add_incoming(new, inside)


@contextmanager
def _repeated(b: Any, count: Any, values: list[Any]) -> Iterator[Any]:
    with (
        _only_if(b, cgutils.is_not_null(b, count), values),
        loop(b, WORD(0), count, 1, values) as i,
    ):
        yield i


class _Pass:
    """Writes the function for `n` states, with one matrix or one that `varies` by step."""

    def __init__(self, n: int, varies: bool) -> None:
        self.n, self.varies, self.width = n, varies, simd.padded(n)
        self.vector = ir.VectorType(_REAL, 2 if n <= 2 else self.width)
        self.zero = simd.constant(self.vector, 0.0)
        self.function = ir.Function(ir.Module(), _SHAPE, "narrow")
        self.b = ir.IRBuilder(self.function.append_basic_block())
        self.logs, self.table, self.weights, self.transition, self.d_transition = (
            self.function.args[:5]
        )
        self.start, self.first, self.end, self.least = self.function.args[5:]
        self.last = self.b.sub(self.end, WORD(1))
        is_state = [k < n for k in range(self.vector.count)]
        self.is_state = ir.Constant(ir.VectorType(ir.IntType(1), len(is_state)), is_state)
        self.constant = [] if varies else self.matrix(self.transition, self.first)
        self.transposed = [self._column(k) for k in range(len(self.constant))]

    def _column(self, k: int) -> Any:
        column = self.zero
        for i, row in enumerate(self.constant):
            column = self.b.insert_element(column, self.b.extract_element(row, WORD(k)), WORD(i))
        return column

    def resized(self, vector: Any, size: int) -> Any:
        """Cut short, or padded with zeros."""
        lanes = [min(k, vector.type.count) for k in range(size)]
        return simd.shuffle(self.b, vector, lanes, simd.constant(vector.type, 0.0))

    def _place(self, array: Any, row: Any, length: int, size: int) -> Any:
        cell = self.b.gep(array, [self.b.mul(row, WORD(length))])
        return self.b.bitcast(cell, ir.VectorType(_REAL, size).as_pointer())

    def row(self, array: Any, t: Any) -> Any:
        return self.b.load(self._place(array, t, self.width, self.vector.count), align=8)

    def set_row(self, array: Any, t: Any, value: Any) -> None:
        place = self._place(array, t, self.width, self.width)
        self.b.store(self.resized(value, self.width), place, align=8)

    def _rows(self, array: Any, t: Any) -> list[Any]:
        first = self.b.mul(t, WORD(self.n * self.varies))
        rows = (self.b.add(first, WORD(i)) for i in range(self.n))
        return [self._place(array, row, self.n, self.n) for row in rows]

    def matrix(self, array: Any, t: Any) -> list[Any]:
        rows = (self.b.load(place, align=8) for place in self._rows(array, t))
        return [self.resized(row, self.vector.count) for row in rows]

    def set_matrix(self, array: Any, t: Any, rows: list[Any]) -> None:
        for place, row in zip(self._rows(array, t), rows, strict=True):
            self.b.store(self.resized(row, self.n), place, align=8)

    def lane(self, vector: Any, k: int) -> Any:
        return simd.shuffle(self.b, vector, [k] * self.vector.count)

    def splat(self, value: Any) -> Any:
        return simd.emit_splat(self.b, value, self.vector.count)

    def into(self, t: Any) -> list[Any]:
        """The matrix that leads into step t."""
        return self.constant or self.matrix(self.transition, t)

    def times(self, alpha: Any, matrix: list[Any], plus: Any) -> Any:
        """As a tree of sums, for the next step waits on it."""
        terms = [self.b.fmul(self.lane(alpha, i), matrix[i]) for i in range(2, self.n, 2)]
        terms = [simd.emit_fma(self.b, self.lane(alpha, 0), matrix[0], plus), *terms]
        for i in range(1, self.n, 2):
            terms[i // 2] = simd.emit_fma(self.b, self.lane(alpha, i), matrix[i], terms[i // 2])
        while len(terms) > 1:
            terms = [*terms[2:], self.b.fadd(*terms[:2])]
        return terms[0]

    def back(self, t: Any, ahead: Any, plus: Any) -> Any:
        if not self.varies:
            return self.times(ahead, self.transposed, plus)
        terms = [self.b.fmul(row, ahead) for row in self.into(t)]
        return self.b.fadd(simd.emit_totals(self.b, terms), plus)

    def near(self, t: Any, steps: int) -> Any:
        """So many steps on, but within the sequence."""
        b, end = self.b, self.last if steps > 0 else self.first
        moved = b.add(t, WORD(steps))
        return b.select(b.icmp_signed("<" if steps > 0 else ">", moved, end), moved, end)

    def lowered(self, t: Any) -> list[Any]:
        """A row of logarithms less its largest, and that."""
        b, nothing = self.b, simd.constant(self.vector, -math.inf)
        logs = b.select(self.is_state, self.row(self.logs, t), nothing)
        top = simd.emit_largest(b, logs)
        return [b.fsub(logs, self.splat(top)), top]

    def prepared(self, t: Any, lowered: Any, top: Any) -> list[Any]:
        """The exponentials of a `lowered` row with its `top`, and then row t, lowered.

        An exponential takes longer than a step, so each is begun two steps before its turn.
        """
        return [simd.emit_exp(self.b, lowered, simd.EXP_FLOOR), top, *self.lowered(t)]

    def observed(self, t: Any, row: Any, density: Any, lifts: Any) -> list[Any]:
        """The `row` times step t's `density`, the floor for the next, and the `lifts` so far.

        The densities are kept, with any lift that they now get.
        """
        b = self.b
        values = [density, b.fmul(row, density), self.splat(self.least), lifts]
        with _only_if(
            b, simd.emit_all_below(b, values[1], self.splat(_REAL(SMALL))), values, False
        ):
            biased = b.lshr(b.bitcast(simd.emit_largest(b, values[1]), WORD), WORD(52))
            power = b.sub(WORD(1023 - 4), biased)  # which leaves the sum below 1
            lift = self.splat(b.bitcast(b.shl(b.add(power, WORD(1023)), WORD(52)), _REAL))
            values[:] = *(b.fmul(value, lift) for value in values[:3]), b.add(lifts, power)
        self.set_row(self.table, t, values[0])
        return values[1:]

    def to_the_middle(self, length: Any) -> list[Any]:
        """Write alphas up to the middle step, and betas after it.

        Return both at that step, the sum of the tops, and the power of 2 that has lifted them.
        """
        b, half, least = self.b, self.b.lshr(length, WORD(1)), self.splat(self.least)
        predicted = b.fadd(self.row(self.start, WORD(0)), least)
        ones = b.select(self.is_state, simd.constant(self.vector, 1.0), self.zero)
        values = [self.zero, ones, _REAL(0.0), WORD(0), predicted]
        values += self.prepared(self.near(self.first, 1), *self.lowered(self.first))
        values += self.prepared(self.near(self.last, -1), *self.lowered(self.last))

        def forward(t: Any) -> None:
            removed, lifts, predicted, density, top, *coming = values[2:9]
            values[5:9] = self.prepared(self.near(t, 2), *coming)
            alpha, floor, lifts = self.observed(t, predicted, density, lifts)
            self.set_row(self.weights, t, alpha)
            predicted = self.times(alpha, self.into(self.near(t, 1)), floor)
            values[0], values[2:5] = b.fadd(alpha, floor), (b.fadd(removed, top), lifts, predicted)

        def backward(t: Any) -> None:
            (beta, removed, lifts), (density, top, *coming) = values[1:4], values[9:]
            values[9:] = self.prepared(self.near(t, -2), *coming)
            ahead, floor, lifts = self.observed(t, beta, density, lifts)
            self.set_row(self.weights, t, beta)
            values[1:4] = self.back(t, ahead, b.fmul(floor, ones)), b.fadd(removed, top), lifts

        with _repeated(b, half, values) as i:
            forward(b.add(self.first, i))
            backward(b.sub(self.last, i))
        with _only_if(b, b.trunc(length, ir.IntType(1)), values):
            forward(b.add(self.first, half))
        return values[:4]

    def to_the_ends(self, length: Any, beta: Any, scale: Any) -> None:
        """From the `beta` of the middle step, and 1 over the scaled likelihood."""
        b, half = self.b, self.b.lshr(self.b.sub(length, WORD(1)), WORD(1))
        middle = b.add(self.first, half)
        values = [b.fmul(self.row(self.weights, middle), scale), b.fmul(beta, scale)]
        values += [] if self.varies else self.matrix(self.d_transition, middle)

        def count(t: Any, alphas: list[Any], ahead: Any) -> None:
            """The gradient in the moves into step t."""
            if self.varies:
                self.set_matrix(self.d_transition, t, [b.fmul(alpha, ahead) for alpha in alphas])
            for i in range(2, len(values)):
                values[i] = simd.emit_fma(b, alphas[i - 2], ahead, values[i])

        def forward(t: Any) -> None:
            alpha, beta, density = values[0], self.row(self.weights, t), self.row(self.table, t)
            count(t, [self.lane(alpha, i) for i in range(self.n)], b.fmul(beta, density))
            values[0] = b.fmul(self.times(alpha, self.into(t), self.zero), density)
            self.set_row(self.weights, t, b.fmul(values[0], beta))

        def weigh(t: Any) -> Any:
            self.set_row(self.weights, t, b.fmul(self.row(self.weights, t), values[1]))
            return b.fmul(values[1], self.row(self.table, t))

        def backward(t: Any) -> None:
            ahead = weigh(t)
            before = b.gep(self.weights, [b.mul(b.sub(t, WORD(1)), WORD(self.width))])
            count(t, [self.splat(b.load(b.gep(before, [WORD(i)]))) for i in range(self.n)], ahead)
            values[1] = self.back(t, ahead, self.zero)

        with _repeated(b, half, values) as i:
            forward(b.add(middle, b.add(i, WORD(1))))
            backward(b.sub(middle, i))
        with _only_if(b, b.not_(b.trunc(length, ir.IntType(1))), values):
            forward(self.last)
        self.set_row(self.table, self.first, weigh(self.first))
        if not self.varies:
            self.set_matrix(self.d_transition, middle, values[2:])

    def write(self) -> Any:
        b, length = self.b, self.b.sub(self.end, self.first)
        alpha, beta, removed, lifts = self.to_the_middle(length)
        mass = self.splat(simd.emit_total(b, b.fmul(alpha, beta)))
        self.to_the_ends(length, beta, b.fdiv(simd.constant(self.vector, 1.0), mass))
        lifted = b.fmul(b.sitofp(lifts, _REAL), _REAL(math.log(2)))
        value = b.fsub(b.extract_element(simd.emit_log(b, mass), WORD(0)), lifted)
        is_impossible = b.fcmp_ordered("==", removed, _REAL(-math.inf))
        b.ret(b.select(is_impossible, removed, b.fadd(removed, value)))
        return self.function


@functools.cache
def _entry(n_states: int, varies: bool) -> int:
    return compiled(_Pass(n_states, varies).write())


@intrinsic
def narrow(
    _: Any, n_states: Any, varies: Any, arrays: Any, first: Any, end: Any, least: Any
) -> Any:
    """The `arrays` are those of `_SHAPE`, of which `logs` and `table` may be one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = cgutils.alloca_once(builder, WORD)
        for case in itertools.product(range(1, MOST_STATES + 1), (False, True)):
            is_case = (builder.icmp_signed("==", args[i], args[i].type(case[i])) for i in (0, 1))
            with builder.if_then(builder.and_(*is_case)):
                builder.store(
                    emit_address(context, builder, functools.partial(_entry, *case)), entry
                )
        values = zip(arrays, cgutils.unpack_tuple(builder, args[2]), strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in values]
        function = builder.inttoptr(builder.load(entry), _SHAPE.as_pointer())
        return builder.call(function, [*data, *args[3:]])

    word, real = types.int64, types.float64
    return real(word, types.boolean, arrays, word, word, real), generate
