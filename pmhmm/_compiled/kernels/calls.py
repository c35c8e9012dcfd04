"""Binding kernels into plans."""

import ctypes
import functools
import inspect
import math
import struct
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pmhmm._compiled.kernels.compiling import (
    PENDING,
    WORD,
    Kernel,
    Typed,
    compiled,
    emit_request,
    kernel,
    raise_pending,
)
from pmhmm.support.types import Array

# Numbers that several kernels share.

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
# Steps handled for one block of states before the next, so that wide tables stay in cache.
CHUNK = 128
# A state with fewer expected steps than this is empty. The M-step leaves it where it is, for it
# would otherwise collapse onto the nearest value and end the fit of the other states.
EMPTY_BELOW = 0.01
# Free probabilities stay above this. It keeps the chain irreducible and on the fast recursion.
FLOOR = 1e-20
# A state has collapsed when its width is below this multiple of the least that the data can show.
COLLAPSED_BELOW = 2.0
# How a parameter maps to the real line. A slope is a derivative on that scale, and for a cell
# of a simplex it is the derivative in the cell's logarithm: an expected count.
IDENTITY, LOG, LOGIT, TURN = range(4)


# Lists of calls that compiled code can run, so that one cached loop serves every model.
#
# A call is the address of a function and the address of its arguments, which are bound once. The
# function is a routine of this package, traced code, or Python. Each returns a number, and a plan
# adds those up.

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)


class Call(NamedTuple):
    entry: int
    arguments: Array
    kept: object  # whatever owns the memory that these point to
    compiled: bool = True


class Plan:
    """Calls in order. Compiled code runs it with `run(plan.table)`."""

    def __init__(self, calls: Iterable[Call]) -> None:
        self.calls = list(calls)
        pairs = [(call.entry, address(call.arguments)) for call in self.calls]
        self.table = np.array(pairs, dtype=np.int64).reshape(-1, 2)

    def __call__(self) -> float:
        value = run(self.table)
        raise_pending()
        return value


def address(array: Array) -> int:
    if not array.flags.c_contiguous or array.itemsize != 8:
        raise TypeError("Compiled code takes only contiguous arrays of float64 or int64.")
    return array.ctypes.data


def _out_of_memory(_: int) -> int:
    """Nothing else can go wrong in a routine."""
    raise MemoryError("There is too little memory for this model. Use fewer steps or states.")


@functools.cache
def _spreader(reals: tuple[bool, ...]) -> int:
    """A function of words, which calls the kernel at the first with the others as its arguments."""
    real = ir.DoubleType()
    function = ir.Function(ir.Module(), ir.FunctionType(real, [WORD.as_pointer()]), "spread")
    b = ir.IRBuilder(function.append_basic_block())
    entry, *words = (b.load(b.gep(function.args[0], [WORD(i)])) for i in range(1 + len(reals)))
    values = [b.bitcast(w, real) if is_real else w for w, is_real in zip(words, reals, strict=True)]
    # Numba's functions take room for a result and for an exception, and return a status.
    values = [b.alloca(real), b.alloca(WORD), *values]
    shape = ir.FunctionType(ir.IntType(32), [value.type for value in values])
    status = b.call(b.inttoptr(entry, shape.as_pointer()), values)
    with b.if_then(b.icmp_signed("!=", status, status.type(0))):
        emit_request(b, _out_of_memory, values[1])
        b.ret(real(math.nan))
    b.ret(b.load(values[0]))
    return compiled(function)


@functools.cache
def _entry(function: Kernel, kinds: tuple[tuple[bool, int], ...]) -> tuple[int, int]:
    """The address of a call, and that of its kernel. A kind is being real, and a number of axes."""
    members, reals = [], []
    for real, ndim in kinds:
        scalar = types.float64 if real else types.int64
        members.append(types.Array(scalar, ndim, "C") if ndim else scalar)
        reals += [False] * (5 + 2 * ndim) if ndim else [real]
    return _spreader(tuple(reals)), function.address(tuple(members))


@functools.cache
def names_of(function: Callable[..., float]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def bind(function: Kernel, **arguments: Any) -> Call:
    """A routine or kernel with its arrays, plans and numbers, laid out as Numba passes them."""
    words: list[int] = []
    kinds = []
    for name in names_of(function):
        given = arguments[name]
        value = given.table if isinstance(given, Plan) else given
        if isinstance(value, np.ndarray):
            # No owner and no parent, so that Numba counts no references.
            words += 0, 0, value.size, 8, address(value), *value.shape, *value.strides
            kinds.append((value.dtype.kind == "f", value.ndim))
        else:
            real = isinstance(value, float)
            words.append(struct.unpack("q", struct.pack("d", value))[0] if real else int(value))
            kinds.append((real, 0))
    spreader, entry = _entry(function, tuple(kinds))
    return Call(spreader, np.array([entry, *words], np.int64), arguments)


@intrinsic
def call(_: Context, entry: types.Type, arguments: types.Type) -> Typed:
    """`arguments` is an address, or an array, which then lives until the call has ended."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        pointer = ir.IntType(8).as_pointer()
        function = builder.inttoptr(
            args[0], ir.FunctionType(ir.DoubleType(), [pointer]).as_pointer()
        )
        if not isinstance(arguments, types.Array):
            return builder.call(function, [builder.inttoptr(args[1], pointer)])
        words = context.make_array(arguments)(context, builder, args[1]).data
        return builder.call(function, [builder.bitcast(words, pointer)])

    return types.float64(types.int64, arguments), generate


@kernel
def run(plan: Array) -> float:
    value = 0.0
    for i in range(len(plan)):
        value += call(plan[i, 0], plan[i, 1])
    return value


def _resumable(function: Callable[[], float]) -> Generator[float, object, None]:
    """A generator resumes inside its `try`. A function would lose a Ctrl-C on its way in."""
    value = 0.0
    while True:
        try:
            while True:
                yield value
                value = np.nan if PENDING.error else function()
        except GeneratorExit:
            return
        except BaseException as error:
            PENDING.error, value = error, np.nan


def in_python(function: Callable[[], float]) -> Call:
    steps = _resumable(function)
    next(steps)
    callback = _CALLBACK(steps.send)
    # `ctypes.cast` would tie the callback to itself, and so keep every array of the function's.
    entry = ctypes.c_void_p.from_address(ctypes.addressof(callback)).value or 0
    return Call(entry, np.zeros(1, np.int64), callback, compiled=False)
