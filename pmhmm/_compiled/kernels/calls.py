"""Compiling kernels, and binding them into plans."""

import ctypes
import functools
import hashlib
import inspect
import math
import multiprocessing
import struct
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic, register_jitable

from pmhmm.support.types import Array

# How kernels are compiled and cached.

# Numba checks only a kernel's own file, so a changed callee would leave a stale cache behind.
DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:10]


def named_by(key: str, function: Any) -> Any:
    """Numba takes two cached functions of one name for the same, so a name must tell its code."""
    function.__qualname__ = f"{function.__name__}_{key}"
    return function


def _compile(compiler: Callable[..., Any], function: Any, **options: Any) -> Any:
    named_by(DIGEST, function)
    # Numba hands a caller's fastmath down to what it calls, and caches the result for everyone.
    # PyTensor turns it on, and its reordering would undo the rounding in `simd.exp`.
    options |= {"error_model": "numpy", "fastmath": False}
    try:
        return compiler(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable: compile in every process instead
        return compiler(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and keep the result on disk."""
    return _compile(numba.njit, function, nogil=True, no_cfunc_wrapper=True)


def helper(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for a function that only other kernels call. It compiles sooner."""
    return _compile(numba.njit, function, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def lean(function: Callable[..., Any], **options: Any) -> Any:
    """A `helper` that makes no array, and so need not count references to the slices it takes."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return _compile(numba.njit, function, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """A `lean` helper for a hot loop, into which its code is always copied."""
    return lean(function, forceinline=True)


def entry_point(function: Callable[..., float], signature: Any) -> Any:
    """Compile now, as a C function that other machine code can call by its address."""
    return _compile(functools.partial(numba.cfunc, signature), function)


class _CompileNotice(event.Listener):
    """Explains the pause on a new machine. Loading from the cache raises no event."""

    said = False

    def on_start(self, happening: Any) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if self.said or not module.startswith(str(__package__)):
            return
        self.said = True
        if multiprocessing.parent_process() is None:
            print("pmhmm: compiling kernels (each only once on this machine) ...", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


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

F = TypeVar("F", bound=Callable[..., Any])
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)


class Call(NamedTuple):
    entry: int
    arguments: Array
    kept: Any  # whatever owns the memory that these point to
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


def routine(function: F) -> F:
    """Mark a function for `bind`, or for use inside one that is. It is compiled with its caller."""
    return register_jitable(error_model="numpy", fastmath=False)(function)


def address(array: Array) -> int:
    if not array.flags.c_contiguous or array.itemsize != 8:
        raise TypeError("Compiled code takes only contiguous arrays of float64 or int64.")
    return array.ctypes.data


def _enter(arguments: Any) -> float:
    return _entered(*arguments[0])  # type: ignore[name-defined]  # noqa: F821


@functools.cache
def _entry(function: Callable[..., float], kinds: tuple[tuple[bool, int], ...]) -> Any:
    # Not a closure: Numba's cache is keyed on the pickles of those, and a kernel's never repeats.
    name = f"{function.__module__.rpartition('.')[2]}_{function.__name__}"
    enter = FunctionType(_enter.__code__, {"__name__": __name__, "_entered": function}, name)
    members = []
    for real, ndim in kinds:
        scalar = types.float64 if real else types.int64
        members.append(types.Array(scalar, ndim, "C") if ndim else scalar)
    return entry_point(enter, types.float64(types.CPointer(types.Tuple(members))))


@functools.cache
def names_of(function: Callable[..., float]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def bind(function: Callable[..., float], **arguments: Any) -> Call:
    """A routine or kernel with its arrays, plans and numbers, laid out as a Numba tuple of them."""
    words, kinds = list[int](), []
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
    entry = _entry(function, tuple(kinds))
    return Call(entry.address, np.array(words, np.int64), (entry, arguments))


@intrinsic
def call(_: Any, entry: Any, arguments: Any) -> Any:
    """`arguments` is an address, or an array, which then lives until the call has ended."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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


class _Pending(threading.local):
    """An exception cannot pass through compiled code, so it waits here."""

    error: BaseException | None = None


_PENDING = _Pending()


def raise_pending() -> None:
    """Raise what a Python call raised, once the compiled code around it has returned."""
    if (error := _PENDING.error) is not None:
        _PENDING.error = None
        raise error


def _resumable(function: Callable[[], float]) -> Generator[float, Any, None]:
    """A generator resumes inside its `try`. A function would lose a Ctrl-C on its way in."""
    value = 0.0
    while True:
        try:
            while True:
                yield value
                value = np.nan if _PENDING.error else function()
        except GeneratorExit:
            return
        except BaseException as error:
            _PENDING.error, value = error, np.nan


def in_python(function: Callable[[], float]) -> Call:
    steps = _resumable(function)
    next(steps)
    callback = _CALLBACK(steps.send)
    # `ctypes.cast` would tie the callback to itself, and so keep every array of the function's.
    entry = ctypes.c_void_p.from_address(ctypes.addressof(callback)).value or 0
    return Call(entry, np.zeros(1, np.int64), callback, compiled=False)
