"""The scaled pass of `forward_backward` for up to 16 states, whose row is one vector.

It is written in LLVM for each number of states, so that the matrix and its gradient stay in
registers. That takes hundredths of a second for a few states, where Numba takes most of one.

A step waits for the one before it, which would leave most of the processor idle. So the forward and
the backward recursion run side by side. Each scales its own half of the sequence, and once they
have met, each crosses the other's half and leaves the weights behind.
"""

import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pmhmm._compiled.kernels import simd
from pmhmm._compiled.kernels.compiling import WORD, Typed, compiled, emit_address, loop

MOST_STATES = 16
# Probabilities are rescaled only once they are all below this, and by a power of 2, which rounds
# nothing. It is folded into the step's densities, which lets the other recursion ignore scaling.
SMALL = 2.0**-200
_REAL = ir.DoubleType()
# The arrays `logs`, `table`, `weights`, `transition`, `d_transition` and `start`; the first step
# and the end; and the least probability.
_SHAPE = ir.FunctionType(_REAL, [*[_REAL.as_pointer()] * 6, WORD, WORD, _REAL])


# LLVM values by name. A branch or a loop is given those that its body replaces.
Variables = dict[Hashable, ir.Value]


@contextmanager
def _only_if(
    b: ir.IRBuilder, condition: ir.Value, *groups: Variables, likely: bool | None = None
) -> Iterator[None]:
    old, before = [dict(group) for group in groups], b.block
    with b.if_then(condition, likely):
        yield
        inside = b.block
    for group, skipped in zip(groups, old, strict=True):
        for name, new in group.items():
            group[name] = b.phi(new.type)
            group[name].add_incoming(skipped[name], before)
            group[name].add_incoming(new, inside)


@contextmanager
def _repeated(b: ir.IRBuilder, count: ir.Value, *groups: Variables) -> Iterator[ir.Value]:
    places = [(group, name) for group in groups for name in group]
    values = [group[name] for group, name in places]
    is_needed = cgutils.is_not_null(b, count)
    with _only_if(b, is_needed, *groups), loop(b, WORD(0), count, 1, values) as i:
        for (group, name), value in zip(places, values, strict=True):
            group[name] = value
        yield i
        values[:] = [group[name] for group, name in places]


class _Pass:
    """Writes the function for `n` states, with one matrix or one that `varies` by step."""

    def __init__(self, n: int, varies: bool) -> None:
        self.n = n
        self.varies = varies
        self.width = simd.padded(n)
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

    def _column(self, k: int) -> ir.Value:
        column = self.zero
        for i, row in enumerate(self.constant):
            column = self.b.insert_element(column, self.b.extract_element(row, WORD(k)), WORD(i))
        return column

    def _place(self, array: ir.Value, row: ir.Value, length: int, size: int) -> ir.Value:
        cell = self.b.gep(array, [self.b.mul(row, WORD(length))])
        return self.b.bitcast(cell, ir.VectorType(_REAL, size).as_pointer())

    def row(self, array: ir.Value, t: ir.Value) -> ir.Value:
        return self.b.load(self._place(array, t, self.width, self.vector.count), align=8)

    def set_row(self, array: ir.Value, t: ir.Value, value: ir.Value) -> None:
        place = self._place(array, t, self.width, self.width)
        self.b.store(simd.resized(self.b, value, self.width), place, align=8)

    def _rows(self, array: ir.Value, t: ir.Value) -> list[ir.Value]:
        first = self.b.mul(t, WORD(self.n * self.varies))
        rows = (self.b.add(first, WORD(i)) for i in range(self.n))
        return [self._place(array, row, self.n, self.n) for row in rows]

    def matrix(self, array: ir.Value, t: ir.Value) -> list[ir.Value]:
        rows = (self.b.load(place, align=8) for place in self._rows(array, t))
        return [simd.resized(self.b, row, self.vector.count) for row in rows]

    def set_matrix(self, array: ir.Value, t: ir.Value, rows: list[ir.Value]) -> None:
        for place, row in zip(self._rows(array, t), rows, strict=True):
            self.b.store(simd.resized(self.b, row, self.n), place, align=8)

    def lane(self, vector: ir.Value, k: int) -> ir.Value:
        return simd.shuffle(self.b, vector, [k] * self.vector.count)

    def splat(self, value: ir.Value) -> ir.Value:
        return simd.emit_splat(self.b, value, self.vector.count)

    def into(self, t: ir.Value) -> list[ir.Value]:
        """The matrix that leads into step t."""
        return self.constant or self.matrix(self.transition, t)

    def times(self, alpha: ir.Value, matrix: list[ir.Value], plus: ir.Value) -> ir.Value:
        """As a tree of sums, for the next step waits on it."""
        terms = [self.b.fmul(self.lane(alpha, i), matrix[i]) for i in range(2, self.n, 2)]
        terms = [simd.emit_fma(self.b, self.lane(alpha, 0), matrix[0], plus), *terms]
        for i in range(1, self.n, 2):
            terms[i // 2] = simd.emit_fma(self.b, self.lane(alpha, i), matrix[i], terms[i // 2])
        while len(terms) > 1:
            terms = [*terms[2:], self.b.fadd(*terms[:2])]
        return terms[0]

    def back(self, t: ir.Value, ahead: ir.Value, plus: ir.Value) -> ir.Value:
        if not self.varies:
            return self.times(ahead, self.transposed, plus)
        terms = [self.b.fmul(row, ahead) for row in self.into(t)]
        return self.b.fadd(simd.emit_totals(self.b, terms), plus)

    def near(self, t: ir.Value, steps: int) -> ir.Value:
        """So many steps on, but within the sequence."""
        b, end = self.b, self.last if steps > 0 else self.first
        moved = b.add(t, WORD(steps))
        return b.select(b.icmp_signed("<" if steps > 0 else ">", moved, end), moved, end)

    def lowered(self, t: ir.Value) -> Variables:
        """A row of logarithms less its largest, and that."""
        b, nothing = self.b, simd.constant(self.vector, -math.inf)
        logs = b.select(self.is_state, self.row(self.logs, t), nothing)
        top = simd.emit_largest(b, logs)
        return {"next_logs": b.fsub(logs, self.splat(top)), "next_top": top}

    def advanced(self, queue: Variables, t: ir.Value) -> Variables:
        """The densities of the next row in the `queue`, with row t waiting behind them.

        An exponential takes longer than a step, so each is begun two steps before its turn.
        """
        density = simd.emit_exp(self.b, queue["next_logs"], simd.EXP_FLOOR)
        return {"density": density, "top": queue["next_top"], **self.lowered(t)}

    def observe(
        self, t: ir.Value, row: ir.Value, queue: Variables, way: int, sums: Variables
    ) -> Variables:
        """The `product` of the row and step t's densities, and the `floor` for the next step.

        The densities are kept, with any lift that they now get, and the queue moves on.
        """
        b, density = self.b, queue["density"]
        sums["removed"] = b.fadd(sums["removed"], queue["top"])
        queue.update(self.advanced(queue, self.near(t, 2 * way)))
        step: Variables = {"density": density, "floor": self.splat(self.least)}
        step["product"] = b.fmul(row, density)
        is_small = simd.emit_all_below(b, step["product"], self.splat(_REAL(SMALL)))
        with _only_if(b, is_small, step, sums, likely=False):
            biased = b.lshr(b.bitcast(simd.emit_largest(b, step["product"]), WORD), WORD(52))
            power = b.sub(WORD(1023 - 4), biased)  # which leaves the sum below 1
            lift = self.splat(b.bitcast(b.shl(b.add(power, WORD(1023)), WORD(52)), _REAL))
            for name, value in step.items():
                step[name] = b.fmul(value, lift)
            sums["lifts"] = b.add(sums["lifts"], power)
        self.set_row(self.table, t, step["density"])
        return step

    def to_the_middle(self, length: ir.Value) -> Variables:
        """Write alphas up to the middle step, and betas after it.

        Return both at that step, the sum of the tops, and the power of 2 that has lifted them.
        """
        b, half = self.b, self.b.lshr(length, WORD(1))
        predicted = b.fadd(self.row(self.start, WORD(0)), self.splat(self.least))
        ones = b.select(self.is_state, simd.constant(self.vector, 1.0), self.zero)
        rows: Variables = {"alpha": self.zero, "beta": ones, "predicted": predicted}
        sums: Variables = {"removed": _REAL(0.0), "lifts": WORD(0)}
        from_first = self.advanced(self.lowered(self.first), self.near(self.first, 1))
        from_last = self.advanced(self.lowered(self.last), self.near(self.last, -1))

        def forward(t: ir.Value) -> None:
            step = self.observe(t, rows["predicted"], from_first, 1, sums)
            alpha, floor = step["product"], step["floor"]
            self.set_row(self.weights, t, alpha)
            rows["predicted"] = self.times(alpha, self.into(self.near(t, 1)), floor)
            rows["alpha"] = b.fadd(alpha, floor)

        def backward(t: ir.Value) -> None:
            step = self.observe(t, rows["beta"], from_last, -1, sums)
            self.set_row(self.weights, t, rows["beta"])
            rows["beta"] = self.back(t, step["product"], b.fmul(step["floor"], ones))

        with _repeated(b, half, rows, sums, from_first, from_last) as i:
            forward(b.add(self.first, i))
            backward(b.sub(self.last, i))
        with _only_if(b, b.trunc(length, ir.IntType(1)), rows, sums, from_first):
            forward(b.add(self.first, half))
        return rows | sums

    def to_the_ends(self, length: ir.Value, beta: ir.Value, scale: ir.Value) -> None:
        """From the `beta` of the middle step, and 1 over the scaled likelihood."""
        b = self.b
        half = self.b.lshr(self.b.sub(length, WORD(1)), WORD(1))
        middle = b.add(self.first, half)
        alpha = self.row(self.weights, middle)
        rows: Variables = {"alpha": b.fmul(alpha, scale), "beta": b.fmul(beta, scale)}
        gradient: Variables = {}  # in each row of a constant matrix
        if not self.varies:
            gradient.update(enumerate(self.matrix(self.d_transition, middle)))

        def count(t: ir.Value, alphas: list[ir.Value], ahead: ir.Value) -> None:
            """The gradient in the moves into step t."""
            if self.varies:
                self.set_matrix(self.d_transition, t, [b.fmul(alpha, ahead) for alpha in alphas])
                return
            for i, alpha in enumerate(alphas):
                gradient[i] = simd.emit_fma(b, alpha, ahead, gradient[i])

        def forward(t: ir.Value) -> None:
            beta, density = self.row(self.weights, t), self.row(self.table, t)
            count(t, [self.lane(rows["alpha"], i) for i in range(self.n)], b.fmul(beta, density))
            rows["alpha"] = b.fmul(self.times(rows["alpha"], self.into(t), self.zero), density)
            self.set_row(self.weights, t, b.fmul(rows["alpha"], beta))

        def weigh(t: ir.Value) -> ir.Value:
            self.set_row(self.weights, t, b.fmul(self.row(self.weights, t), rows["beta"]))
            return b.fmul(rows["beta"], self.row(self.table, t))

        def backward(t: ir.Value) -> None:
            ahead = weigh(t)
            before = b.gep(self.weights, [b.mul(b.sub(t, WORD(1)), WORD(self.width))])
            count(t, [self.splat(b.load(b.gep(before, [WORD(i)]))) for i in range(self.n)], ahead)
            rows["beta"] = self.back(t, ahead, self.zero)

        with _repeated(b, half, rows, gradient) as i:
            forward(b.add(middle, b.add(i, WORD(1))))
            backward(b.sub(middle, i))
        with _only_if(b, b.not_(b.trunc(length, ir.IntType(1))), rows, gradient):
            forward(self.last)
        self.set_row(self.table, self.first, weigh(self.first))
        if not self.varies:
            self.set_matrix(self.d_transition, middle, list(gradient.values()))

    def write(self) -> ir.Function:
        b, length = self.b, self.b.sub(self.end, self.first)
        middle = self.to_the_middle(length)
        removed = middle["removed"]
        mass = self.splat(simd.emit_total(b, b.fmul(middle["alpha"], middle["beta"])))
        self.to_the_ends(length, middle["beta"], b.fdiv(simd.constant(self.vector, 1.0), mass))
        lifted = b.fmul(b.sitofp(middle["lifts"], _REAL), _REAL(math.log(2)))
        value = b.fsub(b.extract_element(simd.emit_log(b, mass), WORD(0)), lifted)
        is_impossible = b.fcmp_ordered("==", removed, _REAL(-math.inf))
        b.ret(b.select(is_impossible, removed, b.fadd(removed, value)))
        return self.function


@functools.cache
def _entry(case: int) -> int:
    n_states, varies = divmod(case, 2)
    return compiled(_Pass(n_states, bool(varies)).write())


@intrinsic
def narrow(
    _: Context,
    n_states: types.Type,
    varies: types.Type,
    arrays: types.Type,
    first: types.Type,
    end: types.Type,
    least: types.Type,
) -> Typed:
    """The `arrays` are those of `_SHAPE`, of which `logs` and `table` may be one."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        case = builder.add(builder.shl(args[0], WORD(1)), builder.zext(args[1], WORD))
        address = emit_address(context, builder, _entry, case)
        given = simd.arrays_of(context, builder, arrays, cgutils.unpack_tuple(builder, args[2]))
        function = builder.inttoptr(address, _SHAPE.as_pointer())
        return builder.call(function, [*(array.data for array in given), *args[3:]])

    word, real = types.int64, types.float64
    return real(word, types.boolean, arrays, word, word, real), generate
