"""Four doubles as one value in Numba code.

LLVM does not vectorise loops as short as a row of states, so the hot kernels say it outright.
These are portable LLVM vectors, not instructions of one processor. Offsets count doubles from
the start of a C-contiguous array and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_INTEGERS = ir.VectorType(ir.IntType(64), 4)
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


def _emit(signature: Any, build: Callable[..., Any]) -> Any:
    return signature, lambda context, builder, _, args: build(builder, *args)


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * 4)


def _shuffle(builder: Any, quad: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(quad, quad, ir.Constant(ir.VectorType(ir.IntType(32), 4), lanes))


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    shape = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, shape, "llvm.fmuladd.v4f64")
    return builder.call(function, [a, b, c])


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


def _splat(builder: Any, value: Any) -> Any:
    quad = builder.insert_element(_constant(0.0), value, ir.IntType(32)(0))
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
    return _emit(_QUAD(_QUAD, _QUAD, _QUAD), _fma)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _emit(_QUAD(_QUAD, _QUAD), _max)


@intrinsic
def total(_: Any, quad: Any) -> Any:
    return _emit(types.float64(_QUAD), lambda b, q: _reduce(b, q, b.fadd))


@intrinsic
def largest(_: Any, quad: Any) -> Any:
    return _emit(types.float64(_QUAD), lambda b, q: _reduce(b, q, lambda x, y: _max(b, x, y)))


@intrinsic
def exp(_: Any, quad: Any) -> Any:
    """exp(x) for x <= 0, to rounding error: 2^n times a Taylor series of the remainder."""

    def build(b: Any, x: Any) -> Any:
        # Adding 1.5 * 2^52 rounds to an integer and leaves it, with its bias, in the low bits.
        magic = _constant(1.5 * 2.0**52 + 1023)
        rounded = _fma(b, x, _constant(1 / math.log(2)), magic)
        n = b.fsub(rounded, magic)
        rest = _fma(b, n, _constant(-0.6931471803691238), x)
        rest = _fma(b, n, _constant(-1.9082149292705877e-10), rest)
        terms = [_constant(1 / math.factorial(k)) for k in range(13)]
        while len(terms) > 1:  # Estrin's scheme has a shorter chain of dependence than Horner's
            pairs = [_fma(b, hi, rest, lo) for lo, hi in zip(terms[::2], terms[1::2], strict=False)]
            terms = pairs + terms[2 * len(pairs) :]
            rest = b.fmul(rest, rest)
        power = b.shl(b.bitcast(rounded, _INTEGERS), ir.Constant(_INTEGERS, [52] * 4))
        value = b.fmul(terms[0], b.bitcast(power, _VECTOR))
        return b.select(b.fcmp_ordered("<", x, _constant(_EXP_FLOOR)), _constant(0.0), value)

    return _emit(_QUAD(_QUAD), build)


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
