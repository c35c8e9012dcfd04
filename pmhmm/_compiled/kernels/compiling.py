"""How kernels are compiled and cached, and how machine code calls them.

Numba would copy a callee into each of its callers, and optimise it again there. So only a helper
is copied. A kernel is compiled once, and other machine code asks Python for its address at the
first call. A branch that is never taken, such as the pass in logarithms, is then never compiled.
"""

import ctypes
import functools
import hashlib
import multiprocessing
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.core.base import BaseContext
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.extending import intrinsic

# Numba checks only a kernel's own file, so a changed helper would leave a stale cache behind.
DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:10]
WORD = ir.IntType(64)
# What an intrinsic returns: its signature, and the function that writes its code.
Typed = tuple[Signature, Callable[..., ir.Value | None]]


class _Pending(threading.local):
    """An exception cannot pass through compiled code, so it waits here."""

    error: BaseException | None = None
    taken: BaseException | None = None


PENDING = _Pending()


def raise_pending() -> None:
    """Raise what a Python call raised, once the compiled code around it has returned."""
    if (error := PENDING.error) is not None:
        PENDING.error = None
        raise error


# Addresses differ between processes, so code that is cached on disk holds a request for one.


class CompilingStopped(RuntimeError):
    """Numba code raises it where it got no address. It takes the pending error as its cause."""

    def __init__(self, *message: str) -> None:
        super().__init__(*message)
        # Numba makes it twice.
        PENDING.taken, PENDING.error = PENDING.error or PENDING.taken, None
        self.__cause__ = PENDING.taken


@ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)
def _answer(request: int, size: int, case: int, answer: int) -> None:
    try:
        if not PENDING.error:
            function = pickle.loads(ctypes.string_at(request, size))
            ctypes.c_int64.from_address(answer).value = function(case)
    except BaseException as error:
        PENDING.error = error


llvm.add_symbol("pmhmm_answer", ctypes.cast(_answer, ctypes.c_void_p).value)
# Cases from this one on are so slow that asking for their address each time adds nothing.
_CASES = 64
_ONLY_CASE = WORD(0)


def emit_request(
    builder: ir.IRBuilder,
    function: Callable[[int], int],
    answer: ir.Value,
    case: ir.Value = _ONLY_CASE,
) -> None:
    """Code that sets `answer` to a Python function of the case, unless that raises.

    The function must pickle.
    """
    module = builder.module
    text = cgutils.make_bytearray(pickle.dumps(function))
    request = cgutils.global_constant(module, module.get_unique_name("request"), text)
    shape = ir.FunctionType(ir.VoidType(), [WORD, WORD, WORD, answer.type])
    arguments = builder.ptrtoint(request, WORD), WORD(text.type.count), case, answer
    builder.call(cgutils.get_or_insert_function(module, shape, "pmhmm_answer"), arguments)


def _interrupted(_: int) -> int:
    """A Ctrl-C during machine code is raised on the way into `_answer`, and is lost there."""
    raise KeyboardInterrupt


def emit_address(
    context: BaseContext,
    builder: ir.IRBuilder,
    find: Callable[[int], int],
    case: ir.Value = _ONLY_CASE,
) -> ir.Value:
    """Numba code for the address that `find` gives for a case. It asks only the first time."""
    table = ir.ArrayType(WORD, 1 if case is _ONLY_CASE else _CASES)
    slots = cgutils.add_global_variable(builder.module, table, "addresses")
    slots.linkage, slots.initializer = "internal", table(None)
    slot = builder.gep(slots, [WORD(0), case])
    if case is not _ONLY_CASE:
        is_kept = builder.icmp_unsigned("<", case, WORD(_CASES))
        slot = builder.select(is_kept, slot, cgutils.alloca_once_value(builder, WORD(0)))
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        emit_request(builder, find, slot, case)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            emit_request(builder, _interrupted, slot)
            context.call_conv.return_user_exc(builder, CompilingStopped, ("Compiling stopped.",))
    return builder.load(slot)


def named_by(key: str, function: Callable[..., object]) -> Callable[..., object]:
    """Numba takes two cached functions of one name for the same, so a name must tell its code."""
    function.__qualname__ = f"{function.__name__}_{key}"
    return function


def _dispatcher(function: Callable[..., object], **options: bool | str) -> Dispatcher:
    named_by(DIGEST, function)
    # Numba hands a caller's fastmath down to what it calls, and caches the result for everyone.
    # PyTensor turns it on, and its reordering would undo the rounding in `simd.exp`.
    options |= {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable: compile in every process instead
        return numba.njit(**options)(function)


class Kernel:
    """A function that is compiled on first use, and kept on disk."""

    def __init__(self, function: Callable[..., object], **options: bool | str) -> None:
        functools.update_wrapper(self, function)
        self.name = function.__name__
        self.dispatcher = _dispatcher(function, **options)
        self._for_python = function if options.get("no_cpython_wrapper") else self.dispatcher
        # Any other result has a type that only compiling can tell.
        known: dict[object, types.Type] = {float: types.float64, None: types.none}
        self.result = known.get(function.__annotations__.get("return", Any))

    def __reduce__(self) -> str:
        return self.name

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            return self._for_python(*arguments, **named)
        except CompilingStopped as stopped:
            raise stopped.__cause__ or stopped from None

    def _compiled(self, arguments: tuple[types.Type, ...]) -> numba.core.compiler.CompileResult:
        self.dispatcher.compile(arguments)
        return self.dispatcher.overloads[arguments]

    def address(self, arguments: tuple[types.Type, ...], _case: int = 0) -> int:
        """For these types of arguments, which it takes in Numba's own way."""
        compiled = self._compiled(arguments)
        if self.result not in (None, compiled.signature.return_type):
            raise TypeError(f"{self.name} does not return what its annotation says.")
        with global_compiler_lock:
            return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def _typed(self, given: Sequence[types.Type]) -> Typed:
        arguments = tuple(map(types.unliteral, given))
        result = self.result or self._compiled(arguments).signature.return_type

        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, packed: Sequence[ir.Value]
        ) -> ir.Value:
            convention = context.call_conv
            address = emit_address(context, builder, functools.partial(self.address, arguments))
            shape = convention.get_function_type(result, arguments).as_pointer()
            values = cgutils.unpack_tuple(builder, packed[0])
            status, value = convention.call_function(
                builder, builder.inttoptr(address, shape), result, arguments, values
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return result(types.StarArgTuple.from_types(arguments)), generate

    @functools.cached_property
    def _numba_type_(self) -> types.Type:
        """What Numba takes it for, where compiled code calls it."""
        called = intrinsic(lambda _, *given: self._typed(given))
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(called)


def kernel(function: Callable[..., object]) -> Kernel:
    """For Python to call, without the GIL, and for compiled code."""
    return Kernel(function, nogil=True)


def routine(function: Callable[..., object]) -> Kernel:
    """A kernel for plans and compiled code, which compiles sooner. Python runs it uncompiled."""
    return Kernel(function, no_cpython_wrapper=True)


def helper(function: Callable[..., object]) -> Dispatcher:
    """A small function, which is copied into the kernels that call it."""
    return _dispatcher(function, no_cpython_wrapper=True)


def lean(function: Callable[..., object], **options: bool | str) -> Dispatcher:
    """A `helper` that makes no array, and so need not count references to the slices it takes."""
    return _dispatcher(function, no_cpython_wrapper=True, _nrt=False, **options)


def inlined(function: Callable[..., object]) -> Dispatcher:
    """A `lean` helper for a hot loop, where not even a call may remain."""
    return lean(function, forceinline=True)


class _CompileNotice(event.Listener):
    """Explains the pause on a new machine. Loading from the cache raises no event."""

    said = False

    def on_start(self, happening: event.Event) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if self.said or not module.startswith(str(__package__)):
            return
        self.said = True
        if multiprocessing.parent_process() is None:
            print("pmhmm: compiling kernels (each only once on this machine) ...", file=sys.stderr)

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())


# Functions that are written in LLVM compile in hundredths of a second, so none is kept on disk.

# Addresses must stay valid, so no engine is ever let go.
_ENGINES: list[llvm.ExecutionEngine] = []


@contextmanager
def loop(
    builder: ir.IRBuilder, start: ir.Value, end: ir.Value, stride: int, values: list[ir.Value]
) -> Iterator[ir.Value]:
    """It runs at least once. The body replaces the items of `values`, which carry over."""
    b = builder
    before = builder.block
    body = builder.append_basic_block()
    b.branch(body)
    b.position_at_end(body)
    index, *running = carried = [b.phi(value.type) for value in (start, *values)]
    for variable, value in zip(carried, (start, *values), strict=True):
        variable.add_incoming(value, before)
    values[:] = running
    yield index
    following = b.add(index, WORD(stride))
    for variable, value in zip(carried, (following, *values), strict=True):
        variable.add_incoming(value, b.block)
    after = b.append_basic_block()
    b.cbranch(b.icmp_signed("<", following, end), body, after)
    b.position_at_end(after)


def _target() -> llvm.TargetMachine:
    """The processor that Numba compiles for."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        features = numba.core.codegen.get_host_cpu_features()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name or llvm.get_host_cpu_name(), features, 2, jit=True)


def compiled(function: ir.Function) -> int:
    """The address of an LLVM function, which holds in this process only."""
    with global_compiler_lock:  # LLVM's context is shared with Numba, and is not safe for threads
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        function.module.triple = llvm.get_process_triple()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(function.module)), _target())
        engine.finalize_object()
        _ENGINES.append(engine)
        return int(engine.get_function_address(function.name))
