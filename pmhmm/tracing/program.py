"""A graph as one function over all steps and states, with several states in each vector.

A node is computed as seldom as it can be: by NumPy and only once if it depends on the data
alone, before or after the loop over steps if it depends on the state alone, and otherwise inside.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from pmhmm.kernels.blocks import threaded
from pmhmm.kernels.calls import Call, Plan, address
from pmhmm.kernels.constants import CHUNK
from pmhmm.kernels.formulas import Arguments
from pmhmm.support.threads import block_edges, is_long, side_by_side
from pmhmm.support.types import Array
from pmhmm.tracing.functions import EXTERNAL, SPELT_OUT, log_ratio
from pmhmm.tracing.graph import DATA, ONE, STATE, SUMMED, Node, data_input, ordered
from pmhmm.tracing.machine import Values, compiled

SEEN = data_input("seen")
_WORD, _REAL = ir.IntType(64), ir.DoubleType()
_NO_STEPS = np.empty((0, 0))
_COSTLY = (np.exp, np.log, log_ratio, *SPELT_OUT, *EXTERNAL)
Nodes = tuple[Node, ...]


class _Writer:
    """Writes a program's function, given its loops' contents."""

    def __init__(self, program: "Program") -> None:
        self.program, self.lanes = program, program.lanes
        shape = ir.FunctionType(_REAL, [_WORD.as_pointer()])
        self.function = ir.Function(ir.Module(), shape, "program")
        self.builder = b = ir.IRBuilder(self.function.append_basic_block())
        places = range(len(Arguments._fields))
        self.given = Arguments(*(b.load(b.gep(self.function.args[0], [_WORD(i)])) for i in places))
        self.vector = ir.VectorType(_REAL, self.lanes)

    @contextmanager
    def loop(self, start: Any, end: Any, stride: int, sums: list[Any]) -> Iterator[Any]:
        """It runs at least once. The body replaces the items of `sums`, which carry over."""
        b, before = self.builder, self.builder.block
        body = self.function.append_basic_block()
        b.branch(body)
        b.position_at_end(body)
        index, *running = carried = [b.phi(value.type) for value in (start, *sums)]
        for variable, value in zip(carried, (start, *sums), strict=True):
            variable.add_incoming(value, before)
        sums[:] = running
        yield index
        following = b.add(index, _WORD(stride))
        for variable, value in zip(carried, (following, *sums), strict=True):
            variable.add_incoming(value, b.block)
        after = self.function.append_basic_block()
        b.cbranch(b.icmp_signed("<", following, end), body, after)
        b.position_at_end(after)

    def states(self) -> Any:
        return self.loop(_WORD(0), self.given.width, self.lanes, [])

    def _cell(self, array: Any, row: Any, length: Any, column: Any) -> Any:
        b = self.builder
        offset = b.add(b.mul(_WORD(row) if isinstance(row, int) else row, length), column)
        return b.gep(b.inttoptr(array, _REAL.as_pointer()), [offset])

    def _pointer(self, array: Any, row: Any, state: Any) -> Any:
        cell = self._cell(array, row, self.given.width, state)
        return self.builder.bitcast(cell, self.vector.as_pointer())

    def load(self, array: Any, row: Any, state: Any) -> Any:
        return self.builder.load(self._pointer(array, row, state), align=8)

    def store(self, value: Any, array: Any, row: Any, state: Any) -> None:
        self.builder.store(value, self._pointer(array, row, state), align=8)

    def of_states(self, state: Any, stored: Any) -> Values:
        """Values outside the loop over steps. Those that are `stored` come from their slots."""

        def leaf(node: Node) -> Any:
            if node in stored:
                return self.load(self.given.slots, self.program.slot[node], state)
            is_input = node.operation == "input"
            return self.load(self.given.inputs, node.label, state) if is_input else None

        return Values(self.builder, self.lanes, leaf)

    def of_step(self, step: Any, state: Any, steady: dict[Node, Any]) -> Values:
        b, rows = self.builder, {node: row for row, node in enumerate(self.program.features)}

        def leaf(node: Node) -> Any:
            if node in self.program.kept:
                first = b.mul(_WORD(self.program.kept[node]), self.given.stride)
                return self.load(self.given.kept, b.add(first, step), state)
            if node not in rows:
                return None
            value = b.load(self._cell(self.given.features, rows[node], self.given.stride, step))
            first = b.insert_element(self.vector(ir.Undefined), value, ir.IntType(32)(0))
            return b.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self.lanes)(None))

        return Values(b, self.lanes, leaf, steady)

    def step(self, values: Values, step: Any, state: Any, sums: list[Any]) -> None:
        b, program, table = self.builder, self.program, self.given.table
        zero, old = values.constant(0.0), self.load(table, step, state)
        if program.table is not None:
            new = values[program.table]
            new = b.select(values.is_true(values[SEEN]), new, zero) if program.gaps else new
            adding = b.icmp_signed("!=", self.given.add, _WORD(0))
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
        with self.loop(_WORD(0), given.n_steps, CHUNK, []) as first, self.states() as state:
            end = b.add(first, _WORD(CHUNK))
            end = b.select(b.icmp_signed("<", end, given.n_steps), end, given.n_steps)
            stored = self.of_states(state, program.slot)
            steady = {node: stored[node] for node in program.steady}
            so_far = [stored[node] for node in program.totals]
            sums = [stored.constant(0.0) for _ in so_far]
            with self.loop(first, end, 1, sums) as step:
                self.step(self.of_step(step, state, steady), step, state, sums)
            for node, old, new in zip(program.totals, so_far, sums, strict=True):
                self.store(b.fadd(old, new), given.slots, program.slot[node], state)

    def write(self) -> Any:
        program = self.program
        if program.has_steps:
            with self.builder.if_then(self.builder.icmp_signed(">", self.given.n_steps, _WORD(0))):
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
            terms + [SEEN] * gaps, lambda node: node.depends != DATA | STATE or node in self.kept
        )
        self.features = tuple(node for node in inner if node.depends == DATA)
        self.reads_kept = any(node in self.kept for node in inner)
        self.steady = [node for node in inner if node.depends == STATE]
        self.slot = {node: len(results) + i for i, node in enumerate(self.steady + self.totals)}
        self.n_slots = len(results) + len(self.slot)
        self.has_steps = table is not None or bool(self.totals)
        function = _Writer(self).write()
        self.entry, self.text = compiled(function), str(function.module)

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
        blocks = [Plan([over(edges[i], edges[i + 1], own)]) for i, own in enumerate(parts)]
        finish, sums = Plan([over(0, 0, slots)]), [self.slot[node] for node in self.totals]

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
