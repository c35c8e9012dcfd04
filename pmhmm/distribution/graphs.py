"""Evaluating a model's graph at many draws at once, through NumPy, with nothing to compile."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.mode import Mode
from pytensor.graph import node_rewriter, rewrite_graph, vectorize_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out

from pmhmm.distribution.tensors import is_random
from pmhmm.support.types import Array, Params, Tensor

_CELLS_AT_ONCE = 1_000_000
_AS_IT_IS = Mode(linker="py", optimizer="merge")


@node_rewriter([pt.add, pt.mul])
def _in_pairs(graph: Any, node: Any) -> list[Tensor] | None:
    """NumPy has no sum or product of three arrays, so PyTensor would go element by element."""
    if len(node.inputs) <= 2:
        return None
    return [functools.reduce(node.op, node.inputs).astype(node.outputs[0].dtype)]


def check_not_random(graphs: list[Tensor]) -> None:
    if is_random(graphs):
        raise ValueError(
            "The model holds a random variable that is not one of its own, so its density is "
            "random. Give each parameter of a distribution a name in the model."
        )


class Batched:
    """`outputs` as a function of the named `inputs`. `cells` is the size of one draw's work."""

    def __init__(self, inputs: dict[str, Tensor], outputs: list[Tensor], cells: int = 100) -> None:
        self.names, self.chunk = list(inputs), max(_CELLS_AT_ONCE // cells, 1)
        self.inputs = [x.type() for x in inputs.values()]
        outputs = clone_replace(outputs, dict(zip(inputs.values(), self.inputs, strict=True)))
        # PyMC's densities rely on these rewrites to be stable, and to reject rather than raise.
        reject = in2out(local_check_parameter_to_ninf_switch)
        outputs = rewrite_graph(outputs, include=(), custom_rewrite=reject)
        self.outputs = rewrite_graph(outputs, include=("canonicalize", "stabilize"))
        check_not_random(self.outputs)
        self._many: Any = None
        self._one: Any = None

    def _function(self, inputs: list[Tensor], outputs: list[Tensor]) -> Any:
        outputs = rewrite_graph(outputs, include=(), custom_rewrite=in2out(_in_pairs))
        return pytensor.function(inputs, outputs, mode=_AS_IT_IS, on_unused_input="ignore")

    def _together(self, arrays: list[Array]) -> list[Array]:
        if self._many is None:
            stacked = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in self.inputs]
            outputs = vectorize_graph(self.outputs, dict(zip(self.inputs, stacked, strict=True)))
            self._many = self._function(stacked, outputs)
        results, count = self._many(*arrays), len(arrays[0])
        return [
            np.broadcast_to(result, (count, *result.shape[result.ndim - output.ndim :]))
            for result, output in zip(results, self.outputs, strict=True)
        ]

    @np.errstate(all="ignore")
    def _evaluate(self, arrays: list[Array]) -> list[Array]:
        if self._one is None:
            try:
                return self._together(arrays)
            except Exception:  # not every op can be vectorised; a real fault is raised again below
                self._one = self._function(self.inputs, self.outputs)
        rows = [self._one(*map(np.asarray, point)) for point in zip(*arrays, strict=True)]
        return [np.array(column) for column in zip(*rows, strict=True)]

    def chunks(self, values: Params) -> Iterator[list[Array]]:
        arrays = [
            np.asarray(values[n], dtype=x.dtype)
            for n, x in zip(self.names, self.inputs, strict=True)
        ]
        for start in range(0, len(arrays[0]), self.chunk):
            yield self._evaluate([array[start : start + self.chunk] for array in arrays])

    def __call__(self, values: Params) -> list[Array]:
        return [np.concatenate(parts) for parts in zip(*self.chunks(values), strict=True)]
