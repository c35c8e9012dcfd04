"""The exponential and the logarithm of LLVM vectors, to rounding error.

The C library takes one number at a time, which would cost more than all the rest of a density.
"""

import math
import struct
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_SMALLEST = 2.2250738585072014e-308


def constant(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * kind.count)


def builtin(builder: Any, name: str, *arguments: Any) -> Any:
    """One of LLVM's own functions, such as sqrt."""
    kind = arguments[0].type
    shape = ir.FunctionType(kind, [kind] * len(arguments))
    full_name = f"llvm.{name}.v{kind.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, full_name), arguments)


def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builtin(builder, "fmuladd", a, b, c)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """By Estrin's scheme, which has a shorter chain of dependence than Horner's."""
    terms = [constant(x.type, coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        joined = [fma(builder, high, x, low) for low, high in pairs]
        terms, x = joined + terms[2 * len(joined) :], builder.fmul(x, x)
    return terms[0]


def _instead(builder: Any, x: Any, relation: str, limit: float, value: float, usual: Any) -> Any:
    beyond = builder.fcmp_ordered(relation, x, constant(x.type, limit))
    return builder.select(beyond, constant(x.type, value), usual)


def exp(builder: Any, x: Any, floor: float | None = None) -> Any:
    """2^n times a Taylor series of the remainder. With a `floor`, x must not be above 0."""
    real, whole = x.type, ir.VectorType(ir.IntType(64), x.type.count)
    # Adding 1.5 * 2^52 rounds to an integer and leaves it, with its bias, in the low bits.
    magic = constant(real, 1.5 * 2.0**52 + 1023)
    rounded = fma(builder, x, constant(real, 1 / math.log(2)), magic)
    n = builder.fsub(rounded, magic)
    rest = fma(builder, n, constant(real, -_LOG2_HIGH), x)
    rest = fma(builder, n, constant(real, -_LOG2_LOW), rest)
    series = _polynomial(builder, rest, [1 / math.factorial(k) for k in range(13)])
    power = builder.shl(builder.bitcast(rounded, whole), constant(whole, 52))
    value = builder.fmul(series, builder.bitcast(power, real))
    if floor is None:
        value = _instead(builder, x, ">", 709.0, math.inf, value)
    return _instead(builder, x, "<", floor or -708.0, 0.0, value)


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0])


def _ordinary_log(builder: Any, x: Any, excess: Any, scaled_by: Any) -> Any:
    """n log 2 plus a series for what is left near 1. x has been scaled by that power of 2."""
    real, whole = x.type, ir.VectorType(ir.IntType(64), x.type.count)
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
    return fma(builder, n, constant(real, math.log(2)), builder.fmul(s, series))


def _finite_from(builder: Any, x: Any, least: float) -> Any:
    return builder.and_(
        builder.fcmp_ordered(">=", x, constant(x.type, least)),
        builder.fcmp_ordered("<", x, constant(x.type, math.inf)),
    )


def _any_log(builder: Any, x: Any, excess: Any) -> Any:
    # A subnormal number has no exponent to read, until it is scaled up.
    scale = _instead(builder, x, "<", _SMALLEST, 2.0**52, constant(x.type, 1.0))
    power = _instead(builder, x, "<", _SMALLEST, 52.0, constant(x.type, 0.0))
    value = _ordinary_log(builder, builder.fmul(x, scale), excess, power)
    # At 0, below it, at infinity and at NaN, the usual answers.
    odd = _instead(builder, x, "<", 0.0, math.nan, _instead(builder, x, "<", 1.0, -math.inf, x))
    return builder.select(_finite_from(builder, x, math.ulp(0.0)), value, odd)


def log(builder: Any, x: Any, excess: Any = None) -> Any:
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
