"""Vector arithmetic in Numba code."""

import itertools
import math
import operator
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from pmhmm._compiled.kernels.compiling import Typed
from pmhmm.support.types import Array

# The exponential and the logarithm of LLVM vectors, to rounding error.
#
# The C library takes one number at a time, which would cost more than all the rest of a density.

_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_SMALLEST = 2.2250738585072014e-308


def constant(kind: ir.VectorType, value: float) -> ir.Value:
    return ir.Constant(kind, [value] * kind.count)


def builtin(builder: ir.IRBuilder, name: str, *arguments: ir.Value) -> ir.Value:
    """One of LLVM's own functions, such as sqrt."""
    kind = arguments[0].type
    shape = ir.FunctionType(kind, [kind] * len(arguments))
    full_name = f"llvm.{name}.v{kind.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, full_name), arguments)


def emit_fma(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    return builtin(builder, "fmuladd", a, b, c)


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    """By Estrin's scheme, which has a shorter chain of dependence than Horner's."""
    terms = [constant(x.type, coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        joined = [emit_fma(builder, high, x, low) for low, high in pairs]
        terms = joined + terms[2 * len(joined) :]
        x = builder.fmul(x, x)
    return terms[0]


def _instead(
    builder: ir.IRBuilder, x: ir.Value, relation: str, limit: float, value: float, usual: ir.Value
) -> ir.Value:
    beyond = builder.fcmp_ordered(relation, x, constant(x.type, limit))
    return builder.select(beyond, constant(x.type, value), usual)


def emit_exp(builder: ir.IRBuilder, x: ir.Value, floor: float | None = None) -> ir.Value:
    """2^n times a Taylor series of the remainder. With a `floor`, x must not be above 0."""
    real = x.type
    whole = ir.VectorType(ir.IntType(64), x.type.count)
    # Adding 1.5 * 2^52 rounds to an integer and leaves it, with its bias, in the low bits.
    magic = constant(real, 1.5 * 2.0**52 + 1023)
    rounded = emit_fma(builder, x, constant(real, 1 / math.log(2)), magic)
    n = builder.fsub(rounded, magic)
    rest = emit_fma(builder, n, constant(real, -_LOG2_HIGH), x)
    rest = emit_fma(builder, n, constant(real, -_LOG2_LOW), rest)
    series = _polynomial(builder, rest, [1 / math.factorial(k) for k in range(13)])
    power = builder.shl(builder.bitcast(rounded, whole), constant(whole, 52))
    value = builder.fmul(series, builder.bitcast(power, real))
    if floor is None:
        value = _instead(builder, x, ">", 709.0, math.inf, value)
    return _instead(builder, x, "<", floor or -708.0, 0.0, value)


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0])


def _ordinary_log(
    builder: ir.IRBuilder, x: ir.Value, excess: ir.Value | None, scaled_by: ir.Value
) -> ir.Value:
    """n log 2 plus a series for what is left near 1. x has been scaled by that power of 2."""
    real = x.type
    whole = ir.VectorType(ir.IntType(64), x.type.count)
    bits = builder.bitcast(x, whole)
    shifted = builder.add(bits, constant(whole, _bits(1.0) - _bits(math.sqrt(0.5))))
    biased = builder.or_(
        builder.lshr(shifted, constant(whole, 52)), constant(whole, _bits(2.0**52))
    )
    bias = builder.fadd(scaled_by, constant(real, 2.0**52 + 1023))
    n = builder.fsub(builder.bitcast(biased, real), bias)
    fraction = builder.and_(shifted, constant(whole, 2**52 - 1))
    near_one = builder.bitcast(builder.add(fraction, constant(whole, _bits(math.sqrt(0.5)))), real)
    rest = builder.fsub(near_one, constant(real, 1.0))
    if excess is not None:
        rest = builder.select(builder.fcmp_ordered("==", n, constant(real, 0.0)), excess, rest)
    s = builder.fdiv(rest, builder.fadd(rest, constant(real, 2.0)))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * k + 1) for k in range(10)])
    return emit_fma(builder, n, constant(real, math.log(2)), builder.fmul(s, series))


def _finite_from(builder: ir.IRBuilder, x: ir.Value, least: float) -> ir.Value:
    return builder.and_(
        builder.fcmp_ordered(">=", x, constant(x.type, least)),
        builder.fcmp_ordered("<", x, constant(x.type, math.inf)),
    )


def _any_log(builder: ir.IRBuilder, x: ir.Value, excess: ir.Value | None) -> ir.Value:
    # A subnormal number has no exponent to read, until it is scaled up.
    scale = _instead(builder, x, "<", _SMALLEST, 2.0**52, constant(x.type, 1.0))
    power = _instead(builder, x, "<", _SMALLEST, 52.0, constant(x.type, 0.0))
    value = _ordinary_log(builder, builder.fmul(x, scale), excess, power)
    # At 0, below it, at infinity and at NaN, the usual answers.
    odd = _instead(builder, x, "<", 0.0, math.nan, _instead(builder, x, "<", 1.0, -math.inf, x))
    return builder.select(_finite_from(builder, x, math.ulp(0.0)), value, odd)


def emit_log(builder: ir.IRBuilder, x: ir.Value, excess: ir.Value | None = None) -> ir.Value:
    """`excess` is x - 1 with more digits. Odd values are rare, and take a branch of their own."""
    lanes = builder.bitcast(_finite_from(builder, x, _SMALLEST), ir.IntType(x.type.count))
    with builder.if_else(builder.icmp_signed("==", lanes, lanes.type(-1)), True) as (usual, odd):
        with usual:
            first = _ordinary_log(builder, x, excess, constant(x.type, 0.0)), builder.block
        with odd:
            second = _any_log(builder, x, excess), builder.block
    value = builder.phi(x.type)
    value.add_incoming(*first)
    value.add_incoming(*second)
    return value


# Four doubles as one value in Numba code.
#
# LLVM does not vectorise loops as short as a row of states, so the hot kernels say it outright.
# These are portable LLVM vectors, not instructions of one processor. Offsets count doubles from the
# start of a C-contiguous array and are not checked.

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_ALIGNMENT = ir.IntType(32)(8)
# Smaller exponentials become 0, which keeps products clear of slow subnormal numbers.
EXP_FLOOR = -300.0


@register_jitable
def padded(n_states: int) -> int:
    """The length of a row of states in a table: a whole number of vectors."""
    return 4 if n_states <= 4 else (n_states + 7) // 8 * 8


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_QUAD = _QuadType()
Quad = Any  # for annotations


def _emit(signature: Signature, build: Callable[..., ir.Value]) -> Typed:
    return signature, lambda context, builder, _, args: build(builder, *args)


def shuffle(
    builder: ir.IRBuilder, quad: ir.Value, lanes: list[int], other: ir.Value | None = None
) -> ir.Value:
    """The lanes of an `other` vector are numbered after those of the first."""
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(quad, quad if other is None else other, order)


def resized(builder: ir.IRBuilder, vector: ir.Value, size: int) -> ir.Value:
    """Cut short, or padded with zeros."""
    lanes = [min(k, vector.type.count) for k in range(size)]
    return shuffle(builder, vector, lanes, constant(vector.type, 0.0))


def arrays_of(
    context: BaseContext,
    builder: ir.IRBuilder,
    kinds: Iterable[types.Array],
    values: Iterable[ir.Value],
) -> list[Any]:
    """Numba's view of arrays of these types, which gives each one's `data` and `shape`."""
    pairs = zip(kinds, values, strict=True)
    return [context.make_array(kind)(context, builder, value) for kind, value in pairs]


def _max(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduce(builder: ir.IRBuilder, vector: ir.Value, combine: Callable[..., ir.Value]) -> ir.Value:
    while (half := vector.type.count // 2) > 0:
        halves = (shuffle(builder, vector, [*range(k, k + half)]) for k in (0, half))
        vector = combine(*halves)
    return builder.extract_element(vector, ir.IntType(32)(0))


def emit_splat(builder: ir.IRBuilder, value: ir.Value, lanes: int = 4) -> ir.Value:
    blank = ir.VectorType(ir.DoubleType(), lanes)(ir.Undefined)
    return shuffle(builder, builder.insert_element(blank, value, ir.IntType(32)(0)), [0] * lanes)


def emit_total(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    return _reduce(builder, vector, builder.fadd)


def emit_largest(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    return _reduce(builder, vector, lambda a, b: _max(builder, a, b))


def emit_totals(builder: ir.IRBuilder, vectors: list[ir.Value]) -> ir.Value:
    """The total of each, in a lane of its own. Each round halves the vectors that are left."""
    size = vectors[0].type.count
    zero = constant(vectors[0].type, 0.0)
    run = 1
    while run < size:
        # Runs of lanes come from the two vectors in turn, and are added to those beside them.
        low = [k + size - run if k & run else k for k in range(size)]
        high = [k + size if k & run else k + run for k in range(size)]
        pairs = itertools.zip_longest(vectors[::2], vectors[1::2], fillvalue=zero)
        vectors = [
            builder.fadd(shuffle(builder, a, low, b), shuffle(builder, a, high, b))
            for a, b in pairs
        ]
        run *= 2
    return vectors[0]


def emit_all_below(builder: ir.IRBuilder, vector: ir.Value, limits: ir.Value) -> ir.Value:
    below = builder.fcmp_ordered("<", vector, limits)
    lanes = builder.bitcast(below, ir.IntType(vector.type.count))
    return builder.icmp_signed("==", lanes, lanes.type(-1))


def _pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Context, array: types.Type, offset: types.Type) -> Typed:
    return _QUAD(array, types.intp), lambda *call: call[1].load(_pointer(*call), align=8)


@intrinsic
def store(_: Context, array: types.Type, offset: types.Type, quad: types.Type) -> Typed:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args), align=8)

    return types.void(array, types.intp, _QUAD), generate


def _masked(
    builder: ir.IRBuilder, name: str, result: ir.Type, arguments: list[ir.Value]
) -> ir.Value:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.masked.{name}.v4f64.p0")
    return builder.call(function, arguments)


def _first_lanes(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    counts = emit_splat(builder, builder.sitofp(count, ir.DoubleType()))
    return builder.fcmp_ordered("<", ir.Constant(_VECTOR, [0.0, 1.0, 2.0, 3.0]), counts)


@intrinsic
def load_some(_: Context, array: types.Type, offset: types.Type, count: types.Type) -> Typed:
    """The first `count` lanes, and zeros. The memory behind the others is not touched."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        place = [_pointer(context, builder, signature, args), _ALIGNMENT]
        rest = [_first_lanes(builder, args[2]), constant(_VECTOR, 0.0)]
        return _masked(builder, "load", _VECTOR, place + rest)

    return _QUAD(array, types.intp, types.intp), generate


@intrinsic
def store_some(
    _: Context, array: types.Type, offset: types.Type, count: types.Type, quad: types.Type
) -> Typed:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        place = [_pointer(context, builder, signature, args), _ALIGNMENT]
        _masked(builder, "store", ir.VoidType(), [args[3], *place, _first_lanes(builder, args[2])])

    return types.void(array, types.intp, types.intp, _QUAD), generate


@intrinsic
def splat(_: Context, value: types.Type) -> Typed:
    """The same number in all four lanes."""
    return _emit(_QUAD(types.float64), emit_splat)


@intrinsic
def splat_from(_: Context, array: types.Type, offset: types.Type) -> Typed:
    """One element of an array in all four lanes."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        pointer = _pointer(context, builder, signature, args)
        return emit_splat(
            builder, builder.load(builder.bitcast(pointer, ir.DoubleType().as_pointer()))
        )

    return _QUAD(array, types.intp), generate


@intrinsic
def fma(_: Context, a: types.Type, b: types.Type, c: types.Type) -> Typed:
    """a * b + c."""
    return _emit(_QUAD(_QUAD, _QUAD, _QUAD), emit_fma)


@intrinsic
def maximum(_: Context, a: types.Type, b: types.Type) -> Typed:
    return _emit(_QUAD(_QUAD, _QUAD), _max)


@intrinsic
def total(_: Context, quad: types.Type) -> Typed:
    return _emit(types.float64(_QUAD), emit_total)


@intrinsic
def totals(_: Context, a: types.Type, b: types.Type, c: types.Type, d: types.Type) -> Typed:
    """The total of each, in a lane of its own."""
    return _emit(_QUAD(_QUAD, _QUAD, _QUAD, _QUAD), lambda b, *quads: emit_totals(b, [*quads]))


@intrinsic
def largest(_: Context, quad: types.Type) -> Typed:
    return _emit(types.float64(_QUAD), emit_largest)


@intrinsic
def all_below(_: Context, quad: types.Type, limit: types.Type) -> Typed:
    signature = types.boolean(_QUAD, types.float64)
    return _emit(signature, lambda b, x, bound: emit_all_below(b, x, emit_splat(b, bound)))


@intrinsic
def exp(_: Context, quad: types.Type) -> Typed:
    """For x <= 0."""
    return _emit(_QUAD(_QUAD), lambda b, x: emit_exp(b, x, EXP_FLOOR))


@intrinsic
def log(_: Context, quad: types.Type) -> Typed:
    return _emit(_QUAD(_QUAD), emit_log)


def _in_place(emit: Callable[[ir.IRBuilder, ir.Value], ir.Value]) -> Callable[[Array], None]:
    """A function of each cell of a C-contiguous array, eight at a time."""

    @intrinsic
    def apply(_: Context, array: types.Type) -> Typed:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> None:
            cells = context.make_array(array)(context, builder, args[0])
            word = cells.nitems.type
            eights = builder.and_(cells.nitems, word(-8))
            for lanes, first, end in (8, word(0), eights), (1, eights, cells.nitems):
                with cgutils.for_range_slice(builder, first, end, word(lanes)) as (cell, _):
                    kind = ir.VectorType(ir.DoubleType(), lanes).as_pointer()
                    place = builder.bitcast(builder.gep(cells.data, [cell]), kind)
                    builder.store(emit(builder, builder.load(place, align=8)), place, align=8)

        return types.void(array), generate

    return apply


exp_in_place = _in_place(emit_exp)
log_in_place = _in_place(emit_log)
# As `exp`, for x <= 0.
floored_exp_in_place = _in_place(lambda builder, x: emit_exp(builder, x, EXP_FLOOR))


def _define(python_operator: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(_: Context, a: types.Type, b: types.Type) -> Typed:
        return _emit(_QUAD(_QUAD, _QUAD), lambda builder, *ab: getattr(builder, instruction)(*ab))

    @overload(python_operator, strict=False)
    def select(a: types.Type, b: types.Type) -> Callable[[Quad, Quad], Quad] | None:
        return (lambda a, b: apply(a, b)) if a == b == _QUAD else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
