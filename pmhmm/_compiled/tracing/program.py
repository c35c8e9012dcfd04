"""From a graph to machine code."""

import ctypes
import functools
import hashlib
import pickle
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property

import numba
import numpy as np
from llvmlite import ir
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import get_cython_function_address, intrinsic

from pmhmm._compiled.kernels import simd
from pmhmm._compiled.kernels.blocks import threaded
from pmhmm._compiled.kernels.calls import CHUNK, Call, Plan, address
from pmhmm._compiled.kernels.compiling import WORD, compiled, emit_address, loop
from pmhmm._compiled.kernels.formulas import Arguments, Code
from pmhmm._compiled.tracing.graph import (
    DATA,
    EXTERNAL,
    ONE,
    SPELT_OUT,
    STATE,
    SUMMED,
    ZERO,
    Node,
    collected,
    data_input,
    derivatives,
    log_ratio,
    ordered,
    state_input,
    total,
)
from pmhmm.support.parallel import block_edges, is_long, side_by_side
from pmhmm.support.types import Array, Numeric

# LLVM for single nodes.

_RELATIONS = {np.less: "<", np.less_equal: "<=", np.equal: "=="}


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

    def __init__(
        self,
        builder: ir.IRBuilder,
        lanes: int,
        leaf: Callable[[Node], ir.Value | None],
        known: Mapping[Node, ir.Value] | tuple[()] = (),
    ) -> None:
        self.builder = builder
        self.kind = ir.VectorType(ir.DoubleType(), lanes)
        self.leaf = leaf
        self.known: dict[Node, ir.Value] = dict(known)

    def constant(self, value: float) -> ir.Value:
        return simd.constant(self.kind, value)

    def is_true(self, value: ir.Value) -> ir.Value:
        return self.builder.fcmp_unordered("!=", value, self.constant(0.0))

    def _is_loaded(self, node: Node) -> bool:
        if node not in self.known and (value := self.leaf(node)) is not None:
            self.known[node] = value
        return node in self.known

    def __getitem__(self, root: Node) -> ir.Value:
        for node in ordered([root], self._is_loaded):
            if not self._is_loaded(node):
                self.known[node] = self._compute(node)
        return self.known[root]

    def _condition(self, node: Node) -> ir.Value:
        if node.operation in _RELATIONS and all(a in self.known for a in node.arguments):
            sides = (self.known[argument] for argument in node.arguments)
            return self.builder.fcmp_ordered(_RELATIONS[node.operation], *sides)
        return self.is_true(self.known[node])

    def _external(self, name: str, x: ir.Value) -> ir.Value:
        b, word, result = self.builder, ir.IntType(32), x
        shape = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), word])
        function = b.inttoptr(ir.IntType(64)(_in_scipy(name)), shape.as_pointer())
        for lane in map(word, range(self.kind.count)):
            value = b.call(function, [b.extract_element(x, lane), word(0)])
            result = b.insert_element(result, value, lane)
        return result

    def _sum(self, node: Node) -> ir.Value:
        """Products are fused here, not by LLVM, so that a node rounds alike in every program."""
        for product, other in node.arguments, node.arguments[::-1]:
            if product.operation is np.multiply and product.depends == DATA | STATE:
                terms = (self.known[each] for each in (*product.arguments, other))
                return simd.emit_fma(self.builder, *terms)
        return self.builder.fadd(*(self.known[argument] for argument in node.arguments))

    def _compute(self, node: Node) -> ir.Value:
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
            return simd.emit_exp(b, *x)
        if operation in (np.log, log_ratio):
            return simd.emit_log(b, *x)
        assert callable(operation)
        if operation in EXTERNAL:
            return self._external(operation.__name__, *x)
        return simd.builtin(b, operation.__name__, *x)


# A graph as one function over all steps and states, with several states in each vector.
#
# A node is computed as seldom as it can be: by NumPy and only once if it depends on the data alone,
# before or after the loop over steps if it depends on the state alone, and otherwise inside.

SEEN = data_input("seen")
_REAL = ir.DoubleType()
_NO_STEPS = np.empty((0, 0))
_COSTLY = (np.exp, np.log, log_ratio, *SPELT_OUT, *EXTERNAL)
Nodes = tuple[Node, ...]


class _Writer:
    """Writes a program's function, given its loops' contents."""

    def __init__(self, program: "Program") -> None:
        self.program, self.lanes = program, program.lanes
        shape = ir.FunctionType(_REAL, [WORD.as_pointer()])
        self.function = ir.Function(ir.Module(), shape, "program")
        self.builder = b = ir.IRBuilder(self.function.append_basic_block())
        places = range(len(Arguments._fields))
        self.given = Arguments(*(b.load(b.gep(self.function.args[0], [WORD(i)])) for i in places))
        self.vector = ir.VectorType(_REAL, self.lanes)

    def states(self) -> AbstractContextManager[ir.Value]:
        return loop(self.builder, WORD(0), self.given.width, self.lanes, [])

    def _cell(
        self, array: ir.Value, row: int | ir.Value, length: ir.Value, column: ir.Value
    ) -> ir.Value:
        b = self.builder
        offset = b.add(b.mul(WORD(row) if isinstance(row, int) else row, length), column)
        return b.gep(b.inttoptr(array, _REAL.as_pointer()), [offset])

    def _pointer(self, array: ir.Value, row: int | ir.Value, state: ir.Value) -> ir.Value:
        cell = self._cell(array, row, self.given.width, state)
        return self.builder.bitcast(cell, self.vector.as_pointer())

    def load(self, array: ir.Value, row: int | ir.Value, state: ir.Value) -> ir.Value:
        return self.builder.load(self._pointer(array, row, state), align=8)

    def store(self, value: ir.Value, array: ir.Value, row: int | ir.Value, state: ir.Value) -> None:
        self.builder.store(value, self._pointer(array, row, state), align=8)

    def of_states(self, state: ir.Value, stored: Container[Node]) -> Values:
        """Values outside the loop over steps. Those that are `stored` come from their slots."""

        def leaf(node: Node) -> ir.Value | None:
            if node in stored:
                return self.load(self.given.slots, self.program.slot[node], state)
            is_input = node.operation == "input"
            return self.load(self.given.inputs, node.label, state) if is_input else None

        return Values(self.builder, self.lanes, leaf)

    def of_step(self, step: ir.Value, state: ir.Value, steady: dict[Node, ir.Value]) -> Values:
        b = self.builder
        rows = {node: row for row, node in enumerate(self.program.features)}

        def leaf(node: Node) -> ir.Value | None:
            if node in self.program.kept:
                first = b.mul(WORD(self.program.kept[node]), self.given.stride)
                return self.load(self.given.kept, b.add(first, step), state)
            if node not in rows:
                return None
            value = b.load(self._cell(self.given.features, rows[node], self.given.stride, step))
            return simd.emit_splat(b, value, self.lanes)

        return Values(b, self.lanes, leaf, steady)

    def step(self, values: Values, step: ir.Value, state: ir.Value, sums: list[ir.Value]) -> None:
        b, program, table = self.builder, self.program, self.given.table
        zero = values.constant(0.0)
        old = self.load(table, step, state)
        if program.table is not None:
            new = values[program.table]
            new = b.select(values.is_true(values[SEEN]), new, zero) if program.gaps else new
            adding = b.icmp_signed("!=", self.given.add, WORD(0))
            self.store(b.select(adding, b.fadd(old, new), new), table, step, state)
            return
        weight = b.fmul(old, values[SEEN]) if program.gaps else old
        # A value that a state cannot emit has no weight, but may have an infinite term.
        counts = values.is_true(weight)
        for i, node in enumerate(program.totals):
            term = values[node.arguments[0]]
            term = b.select(counts, term, zero) if node.arguments[0].depends & STATE else term
            sums[i] = b.fadd(sums[i], b.fmul(weight, term, flags=["contract"]), flags=["contract"])

    def steps(self) -> None:
        b, program, given = self.builder, self.program, self.given
        with self.states() as state:
            values = self.of_states(state, ())
            for node in program.steady:
                self.store(values[node], given.slots, program.slot[node], state)
            for node in program.totals:
                self.store(values.constant(0.0), given.slots, program.slot[node], state)
        with loop(self.builder, WORD(0), given.n_steps, CHUNK, []) as first, self.states() as state:
            end = b.add(first, WORD(CHUNK))
            end = b.select(b.icmp_signed("<", end, given.n_steps), end, given.n_steps)
            stored = self.of_states(state, program.slot)
            steady = {node: stored[node] for node in program.steady}
            so_far = [stored[node] for node in program.totals]
            sums = [stored.constant(0.0) for _ in so_far]
            with loop(self.builder, first, end, 1, sums) as step:
                self.step(self.of_step(step, state, steady), step, state, sums)
            for node, old, new in zip(program.totals, so_far, sums, strict=True):
                self.store(b.fadd(old, new), given.slots, program.slot[node], state)

    def write(self) -> ir.Function:
        program = self.program
        if program.has_steps:
            with self.builder.if_then(self.builder.icmp_signed(">", self.given.n_steps, WORD(0))):
                self.steps()
        with self.states() as state:
            values = self.of_states(state, program.slot)
            for row, node in enumerate(program.results):
                self.store(values[node], self.given.slots, row, state)
        self.builder.ret(_REAL(0.0))
        return self.function


class Program:
    """Either a `table` with a cell for each step and state, or `results` for each state.

    Results may hold sums over steps. With `gaps`, a step counts only where `SEEN` is 1. The
    `kept` nodes are not computed, but read from tables that other programs have filled.
    """

    def __init__(
        self, results: Nodes, table: Node | None, kept: Nodes, gaps: bool, lanes: int
    ) -> None:
        self.kept = {node: i for i, node in enumerate(kept)}
        self.results, self.table, self.gaps, self.lanes = results, table, gaps, lanes
        outer = ordered(
            results, lambda node: not node.depends & SUMMED or node.operation == "total"
        )
        self.totals = [node for node in outer if node.operation == "total"]
        terms = [ONE if table is None else table, *(node.arguments[0] for node in self.totals)]
        inner = ordered(
            [*terms, SEEN] if gaps else terms,
            lambda node: node.depends != DATA | STATE or node in self.kept,
        )
        self.features = tuple(node for node in inner if node.depends == DATA)
        self.reads_kept = any(node in self.kept for node in inner)
        self.steady = [node for node in inner if node.depends == STATE]
        self.slot = {node: len(results) + i for i, node in enumerate(self.steady + self.totals)}
        self.n_slots = len(results) + len(self.slot)
        self.has_steps = table is not None or bool(self.totals)

    @cached_property
    def entry(self) -> int:
        return compiled(_Writer(self).write())

    def bind(
        self,
        inputs: Array,
        slots: Array,
        features: Array = _NO_STEPS,
        table: Array = _NO_STEPS,
        kept: Array = _NO_STEPS,
        add: bool = False,
    ) -> Call:
        """The call that leaves the results in the first rows of `slots`."""

        def over(first: int, end: int, slots: Array) -> Call:
            row = first * inputs.shape[1] * inputs.itemsize
            words = Arguments(
                inputs=address(inputs),
                slots=address(slots),
                features=address(features) + first * features.itemsize,
                table=address(table) + row,
                kept=address(kept) + row,
                width=inputs.shape[1],
                stride=len(table),
                n_steps=end - first,
                add=add,
            )
            return Call(
                self.entry, np.array(words, np.int64), (inputs, slots, features, table, kept)
            )

        if not (self.has_steps and is_long(len(table))):
            return over(0, len(table), slots)
        edges = block_edges(len(table))
        parts = np.zeros((len(edges) - 1, *slots.shape))
        blocks = [Plan([over(edges[i], edges[i + 1], part)]) for i, part in enumerate(parts)]
        finish = Plan([over(0, 0, slots)])
        sums = [self.slot[node] for node in self.totals]

        def in_blocks() -> float:
            side_by_side(blocks)
            slots[...] = parts[0]
            slots[sums] = parts[:, sums].sum(axis=0)
            return finish()

        return threaded(in_blocks)


@functools.lru_cache(256)
def costly(root: Node) -> Nodes:
    """The nodes of each step and state that take longer to compute than to keep."""
    inner = (node for node in ordered([root]) if node.depends == DATA | STATE)
    return tuple(node for node in inner if node.operation in _COSTLY)


def lanes_for(n_cells: int) -> int:
    """The widest vector that divides a padded row."""
    return min(simd.padded(n_cells), 8)


@functools.cache
def program(
    results: Nodes = (),
    table: Node | None = None,
    kept: Nodes = (),
    gaps: bool = False,
    lanes: int = 4,
) -> Program:
    """Compiled once in a process."""
    return Program(results, table, kept, gaps, lanes)


# A formula of steps and states with its gradients, in a form that can be pickled and cached.


class Formula:
    """Its `root` depends on `n_parameters` inputs of the state, and on data."""

    def __init__(self, root: Node, n_parameters: int) -> None:
        self.root = root
        self.parameters = [state_input(row) for row in range(n_parameters)]
        places = {node: place for place, node in enumerate(ordered([root]))}
        self._spelling = (
            n_parameters,
            *(
                (node.operation, node.label, *(places[argument] for argument in node.arguments))
                for node in places
            ),
        )

    def __reduce__(self) -> tuple[object, ...]:
        return Formula, (self.root, len(self.parameters))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._spelling == other._spelling

    def __hash__(self) -> int:
        return hash(self._spelling)

    @cached_property
    def gradients(self) -> list[Node]:
        """In each parameter, for each step and state."""
        found = derivatives([self.root], dict.fromkeys(self.parameters, 1.0))[0]
        return collected([found.get(node, ZERO) for node in self.parameters], self.root)

    @cached_property
    def _sums(self) -> Nodes:
        return tuple(map(total, self.gradients))

    def _programs(self, lanes: int = 4) -> tuple[Program, Program]:
        return program(table=self.root, lanes=lanes), program(self._sums, lanes=lanes)

    @cached_property
    def features(self) -> tuple[Node, ...]:
        """What the rows of the data must hold."""
        table, gradients = self._programs()
        return table.features + gradients.features

    def given(self, theta: Numeric, data: Numeric) -> dict[Node, Numeric]:
        """The leaves' values, from arrays of any library, such that they broadcast to a table."""
        leaves = {node: theta[row] for row, node in enumerate(self.parameters)}
        return leaves | {node: data[row][:, None] for row, node in enumerate(self.features)}

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        table, gradients = self._programs()
        return max(table.n_slots, gradients.n_slots), len(table.features)

    def code(self, n_cells: int) -> Code:
        """For a table with so many cells at each step, and for this process only."""
        table, gradients = self._programs(lanes_for(n_cells))
        return Code(table.entry, gradients.entry, *self._sizes)

    def entry(self, program: int, n_cells: int) -> int:
        return self.code(n_cells)[program]

    def linked_code(self) -> tuple[Callable[[int], Code], str]:
        """A function that gives `code` to Numba code that is cached, and a key for that cache."""
        sizes = self._sizes

        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            is_wide = builder.icmp_signed(">", args[0], WORD(4))
            case = builder.select(is_wide, WORD(8), WORD(4))
            entries = (functools.partial(self.entry, program) for program in range(2))
            words = [emit_address(context, builder, entry, case) for entry in entries]
            return context.make_tuple(builder, signature.return_type, [*words, *map(WORD, sizes)])

        key = hashlib.sha256(pickle.dumps((self, sizes))).hexdigest()[:24]
        signature = numba.typeof(Code(0, 0, 0, 0))(numba.int64)
        return intrinsic(lambda _, n_cells: (signature, generate)), key
