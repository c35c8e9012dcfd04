"""How kernels are compiled, cached and handed to one another."""

import functools
import hashlib
import multiprocessing
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic, overload

from pmhmm._types import Array

# Numba checks only a kernel's own file, so a changed callee would leave a stale cache behind.
DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:10]

_VECTOR, _MATRIX = types.float64[::1], types.float64[:, ::1]
_ROUTINE = types.float64(_VECTOR, _MATRIX, _VECTOR, _MATRIX)


def _compile(compiler: Callable[..., Any], function: Any, **options: Any) -> Any:
    function.__qualname__ = f"{function.__name__}_{DIGEST}"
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


@functools.cache
def _compiled_routine(function: Callable[..., float]) -> Any:
    return _compile(functools.partial(numba.cfunc, _ROUTINE), function)


def address(function: Callable[..., float]) -> int:
    """Compile a family's routine for `invoke`. The address holds in this process only."""
    return int(_compiled_routine(function).address)


def invoke(routine: Any, theta: Array, data: Array, settings: Array, table: Array) -> float:
    """Call a family's routine: a function in Python, an `address` in compiled code.

    Calling by address lets one cached EM loop serve every family.
    """
    return routine(theta, data, settings, table)


@intrinsic
def _call(_: Any, routine: Any, theta: Any, data: Any, settings: Any, table: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(ir.DoubleType(), [arg.type for arg in args[1:]])
        return builder.call(builder.inttoptr(args[0], shape.as_pointer()), args[1:])

    return types.float64(types.int64, *_ROUTINE.args), generate


@overload(invoke, strict=False)
def _invoke(*_: Any) -> Any:
    return lambda routine, theta, data, settings, table: _call(
        routine, theta, data, settings, table
    )


class _CompileNotice(event.Listener):
    """Explains the pause on a new machine. Loading from the cache raises no event."""

    said = False

    def on_start(self, happening: Any) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if self.said or not module.startswith("pmhmm.kernels"):
            return
        self.said = True
        if multiprocessing.parent_process() is None:
            print("pmhmm: compiling kernels (once for this machine) ...", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
