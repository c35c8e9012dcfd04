"""Four doubles as one value in Numba code.

LLVM does not vectorise loops as short as a row of states, so the hot kernels say it outright.
These are portable LLVM vectors, not instructions of one processor. Offsets count doubles from
the start of a C-contiguous array and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from pmhmm.kernels import elementary

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_ALIGNMENT = ir.IntType(32)(8)
# Smaller exponentials become 0, which keeps products clear of slow subnormal numbers.
_EXP_FLOOR = -300.0


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_QUAD = _QuadType()
Quad = Any  # for annotations


def _emit(signature: Any, build: Callable[..., Any]) -> Any:
    return signature, lambda context, builder, _, args: build(builder, *args)


def _shuffle(builder: Any, quad: Any, lanes: list[int], other: Any = None) -> Any:
    """The lanes of an `other` vector are numbered after those of the first."""
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(quad, quad if other is None else other, order)


def _max(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduce(builder: Any, quad: Any, combine: Callable[..., Any]) -> Any:
    quad = combine(quad, _shuffle(builder, quad, [2, 3, 0, 1]))
    quad = combine(quad, _shuffle(builder, quad, [1, 0, 3, 2]))
    return builder.extract_element(quad, ir.IntType(32)(0))


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    return _QUAD(array, types.intp), lambda *call: call[1].load(_pointer(*call), align=8)


@intrinsic
def store(_: Any, array: Any, offset: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args), align=8)

    return types.void(array, types.intp, _QUAD), generate


def _masked(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.masked.{name}.v4f64.p0")
    return builder.call(function, arguments)


def _first_lanes(builder: Any, count: Any) -> Any:
    counts = _splat(builder, builder.sitofp(count, ir.DoubleType()))
    return builder.fcmp_ordered("<", ir.Constant(_VECTOR, [0.0, 1.0, 2.0, 3.0]), counts)


@intrinsic
def load_some(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros. The memory behind the others is not touched."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = [_pointer(context, builder, signature, args), _ALIGNMENT]
        rest = [_first_lanes(builder, args[2]), elementary.constant(_VECTOR, 0.0)]
        return _masked(builder, "load", _VECTOR, place + rest)

    return _QUAD(array, types.intp, types.intp), generate


@intrinsic
def store_some(_: Any, array: Any, offset: Any, count: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = [_pointer(context, builder, signature, args), _ALIGNMENT]
        _masked(builder, "store", ir.VoidType(), [args[3], *place, _first_lanes(builder, args[2])])

    return types.void(array, types.intp, types.intp, _QUAD), generate


def _splat(builder: Any, value: Any) -> Any:
    quad = builder.insert_element(elementary.constant(_VECTOR, 0.0), value, ir.IntType(32)(0))
    return _shuffle(builder, quad, [0] * 4)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in all four lanes."""
    return _emit(_QUAD(types.float64), _splat)


@intrinsic
def splat_from(_: Any, array: Any, offset: Any) -> Any:
    """One element of an array in all four lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args)
        return _splat(builder, builder.load(builder.bitcast(pointer, ir.DoubleType().as_pointer())))

    return _QUAD(array, types.intp), generate


@intrinsic(prefer_literal=True)
def lane(_: Any, quad: Any, index: Any) -> Any:
    """One lane, given as a literal, in all four."""
    return _emit(_QUAD(_QUAD, index), lambda b, q, _: _shuffle(b, q, [index.literal_value] * 4))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return _emit(_QUAD(_QUAD, _QUAD, _QUAD), elementary.fma)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _emit(_QUAD(_QUAD, _QUAD), _max)


@intrinsic
def total(_: Any, quad: Any) -> Any:
    return _emit(types.float64(_QUAD), lambda b, q: _reduce(b, q, b.fadd))


def _totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def halved(x: Any, y: Any, first: list[int], second: list[int]) -> Any:
        return builder.fadd(_shuffle(builder, x, first, y), _shuffle(builder, x, second, y))

    low, high = (halved(*pair, [0, 4, 2, 6], [1, 5, 3, 7]) for pair in ((a, b), (c, d)))
    return halved(low, high, [0, 1, 6, 7], [2, 3, 4, 5])


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The total of each, in a lane of its own."""
    return _emit(_QUAD(_QUAD, _QUAD, _QUAD, _QUAD), _totals)


@intrinsic
def largest(_: Any, quad: Any) -> Any:
    return _emit(types.float64(_QUAD), lambda b, q: _reduce(b, q, lambda x, y: _max(b, x, y)))


@intrinsic
def all_below(_: Any, quad: Any, limit: Any) -> Any:
    def build(builder: Any, x: Any, bound: Any) -> Any:
        lanes = builder.bitcast(builder.fcmp_ordered("<", x, _splat(builder, bound)), ir.IntType(4))
        return builder.icmp_signed("==", lanes, lanes.type(-1))

    return _emit(types.boolean(_QUAD, types.float64), build)


@intrinsic
def exp(_: Any, quad: Any) -> Any:
    """For x <= 0."""
    return _emit(_QUAD(_QUAD), lambda b, x: elementary.exp(b, x, _EXP_FLOOR))


@intrinsic
def whole_exp(_: Any, quad: Any) -> Any:
    """For x <= 0, down to the smallest normal number."""
    return _emit(_QUAD(_QUAD), lambda b, x: elementary.exp(b, x, -708.0))


@intrinsic
def log(_: Any, quad: Any) -> Any:
    return _emit(_QUAD(_QUAD), elementary.log)


def _define(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _emit(_QUAD(_QUAD, _QUAD), lambda builder, *ab: getattr(builder, instruction)(*ab))

    @overload(python_operator, strict=False)
    def select(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if a == b == _QUAD else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
