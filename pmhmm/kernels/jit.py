"""How kernels are compiled and cached."""

import functools
import hashlib
import multiprocessing
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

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
        if self.said or not module.startswith("pmhmm.kernels"):
            return
        self.said = True
        if multiprocessing.parent_process() is None:
            print("pmhmm: compiling kernels (each only once on this machine) ...", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
