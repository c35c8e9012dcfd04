"""A formula of steps and states with its slopes, in a form that can be pickled and cached."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pmhmm.kernels.formulas import Code
from pmhmm.kernels.jit import named_by
from pmhmm.tracing.derivatives import collected, derivatives
from pmhmm.tracing.functions import total
from pmhmm.tracing.graph import ZERO, Node, ordered, state_input
from pmhmm.tracing.program import Program, program


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _linked(own: Program) -> Any:
    """A function for Numba code, which links the program into that code and gives its address."""
    name = f"pmhmm_{_digest(own.text)}"

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        # A module of its own, which PyTensor's fast maths does not reach.
        module = llvm.parse_assembly(own.text)
        module.data_layout = builder.module.data_layout
        module.get_function("program").name = name
        library = context.codegen().create_library(name)
        library.add_llvm_module(module)
        context.add_linking_libs([library])
        word = ir.IntType(64)
        shape = ir.FunctionType(ir.DoubleType(), [word.as_pointer()])
        return builder.ptrtoint(cgutils.get_or_insert_function(builder.module, shape, name), word)

    return intrinsic(lambda typing: (numba.int64(), generate))


class Formula:
    """Its `root` depends on `n_parameters` inputs of the state, and on data."""

    def __init__(self, root: Node, n_parameters: int) -> None:
        self.root, self.parameters = root, [state_input(row) for row in range(n_parameters)]
        places = {node: place for place, node in enumerate(ordered([root]))}
        self._spelling = (
            n_parameters,
            *(
                (node.operation, node.label, *(places[argument] for argument in node.arguments))
                for node in places
            ),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.root, len(self.parameters))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._spelling == other._spelling

    def __hash__(self) -> int:
        return hash(self._spelling)

    @cached_property
    def slopes(self) -> list[Node]:
        """In each parameter, for each step and state."""
        found = derivatives([self.root], dict.fromkeys(self.parameters, 1.0))[0]
        return collected([found.get(node, ZERO) for node in self.parameters], self.root)

    @cached_property
    def _programs(self) -> tuple[Program, Program]:
        return program(table=self.root), program(tuple(map(total, self.slopes)))

    @property
    def features(self) -> tuple[Node, ...]:
        """What the rows of the data must hold."""
        return self._programs[0].features + self._programs[1].features

    def given(self, theta: Any, data: Any) -> dict[Node, Any]:
        """The leaves' values, from arrays of any library, such that they broadcast to a table."""
        leaves = {node: theta[row] for row, node in enumerate(self.parameters)}
        return leaves | {node: data[row][:, None] for row, node in enumerate(self.features)}

    @cached_property
    def code(self) -> Code:
        """For this process only."""
        table, slopes = self._programs
        n_slots = max(table.n_slots, slopes.n_slots)
        return Code(table.entry, slopes.entry, n_slots, len(table.features))

    def linked_code(self) -> tuple[Callable[[], Code], str]:
        """`code` for Numba functions that are cached on disk, and a key for that cache."""
        table, slopes = map(_linked, self._programs)
        n_slots, n_features = self.code.n_slots, self.code.n_table_features
        key = _digest("".join(each.text for each in self._programs) + f"{n_slots} {n_features}")

        def code() -> Code:
            return Code(table(), slopes(), n_slots, n_features)

        return numba.njit(named_by(key, code)), key
