"""LLVM for single nodes, and the compiler that turns a module into a function in memory.

A program compiles in hundredths of a second, so nothing is kept on disk.
"""

import ctypes
import functools
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import get_cython_function_address

from pmhmm.kernels import elementary
from pmhmm.tracing.functions import EXTERNAL, SPELT_OUT, log_ratio
from pmhmm.tracing.graph import DATA, STATE, Node, ordered

_RELATIONS = {np.less: "<", np.less_equal: "<=", np.equal: "=="}
# Addresses must stay valid, so no engine is ever let go.
_ENGINES: list[Any] = []


@functools.cache
def _in_scipy(name: str) -> int:
    from scipy.special import cython_special

    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    for exported, capsule in cython_special.__pyx_capi__.items():
        plain = exported.removeprefix("__pyx_fuse_").lstrip("01_")
        if plain == name and signature(capsule).startswith(b"double (double,"):
            return int(get_cython_function_address(cython_special.__name__, exported))
    raise ImportError(f"This SciPy does not export {name} for real numbers.")


class Values:
    """The vector that each node has at one place in the code. `leaf` loads those that it can."""

    def __init__(self, builder: Any, lanes: int, leaf: Any, known: Any = ()) -> None:
        self.builder, self.kind, self.leaf = builder, ir.VectorType(ir.DoubleType(), lanes), leaf
        self.known: dict[Node, Any] = dict(known)

    def constant(self, value: float) -> Any:
        return elementary.constant(self.kind, value)

    def is_true(self, value: Any) -> Any:
        return self.builder.fcmp_unordered("!=", value, self.constant(0.0))

    def _is_loaded(self, node: Node) -> bool:
        if node not in self.known and (value := self.leaf(node)) is not None:
            self.known[node] = value
        return node in self.known

    def __getitem__(self, root: Node) -> Any:
        for node in ordered([root], self._is_loaded):
            if not self._is_loaded(node):
                self.known[node] = self._compute(node)
        return self.known[root]

    def _condition(self, node: Node) -> Any:
        if node.operation in _RELATIONS and all(a in self.known for a in node.arguments):
            sides = (self.known[argument] for argument in node.arguments)
            return self.builder.fcmp_ordered(_RELATIONS[node.operation], *sides)
        return self.is_true(self.known[node])

    def _external(self, name: str, x: Any) -> Any:
        b, word, result = self.builder, ir.IntType(32), x
        shape = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), word])
        function = b.inttoptr(ir.IntType(64)(_in_scipy(name)), shape.as_pointer())
        for lane in map(word, range(self.kind.count)):
            value = b.call(function, [b.extract_element(x, lane), word(0)])
            result = b.insert_element(result, value, lane)
        return result

    def _sum(self, node: Node) -> Any:
        """Products are fused here, not by LLVM, so that a node rounds alike in every program."""
        for product, other in node.arguments, node.arguments[::-1]:
            if product.operation is np.multiply and product.depends == DATA | STATE:
                terms = (self.known[each] for each in (*product.arguments, other))
                return elementary.fma(self.builder, *terms)
        return self.builder.fadd(*(self.known[argument] for argument in node.arguments))

    def _compute(self, node: Node) -> Any:
        b, operation = self.builder, node.operation
        if operation == "constant":
            return self.constant(node.label)
        if operation in SPELT_OUT:
            return self[SPELT_OUT[operation](*node.arguments)]
        x = [self.known[argument] for argument in node.arguments]
        if operation is np.add:
            return self._sum(node)
        if operation is np.multiply:
            return b.fmul(*x)
        if operation is np.reciprocal:
            return b.fdiv(self.constant(1.0), *x)
        if operation is np.where:
            return b.select(self._condition(node.arguments[0]), *x[1:])
        if operation in _RELATIONS:
            return b.select(self._condition(node), self.constant(1.0), self.constant(0.0))
        if operation is np.exp:
            return elementary.exp(b, *x)
        if operation in (np.log, log_ratio):
            return elementary.log(b, *x)
        if operation in EXTERNAL:
            return self._external(operation.__name__, *x)
        return elementary.builtin(b, operation.__name__, *x)


def _target() -> Any:
    """The processor that Numba compiles for."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        features = numba.core.codegen.get_host_cpu_features()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name or llvm.get_host_cpu_name(), features, 2, jit=True)


def compiled(function: Any) -> int:
    """The address of a function, which holds in this process only."""
    with global_compiler_lock:  # LLVM's context is shared with Numba, and is not safe for threads
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        function.module.triple = llvm.get_process_triple()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(function.module)), _target())
        engine.finalize_object()
        _ENGINES.append(engine)
        return int(engine.get_function_address(function.name))
