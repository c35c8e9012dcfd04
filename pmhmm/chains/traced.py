"""A chain's formulas as a graph, for compiled code and for PyTensor."""

import functools

import numpy as np

from pmhmm._compiled.tracing.graph import Node, as_node, state_input
from pmhmm._compiled.tracing.tensors import as_tensors
from pmhmm.chains.base import Chain
from pmhmm.parameters.layout import Layout, size_of, views
from pmhmm.support.types import Array, Params, Tensor


@functools.lru_cache(256)
def input_nodes(size: int) -> Array:
    nodes = np.empty(size, dtype=object)
    for i in range(size):
        nodes[i] = state_input(i)
    nodes.flags.writeable = False
    return nodes


def symbols(layout: Layout, n_states: int) -> Params:
    """The parameters as nodes."""
    arrays = views(layout, n_states, input_nodes(size_of(layout, n_states)))
    return {name: value if value.ndim else value[()] for name, value in arrays.items()}


def traced_cells(chain: Chain, p: Params, n_states: int) -> tuple[list[Node], list[Node]]:
    """The cells of the matrices, and the extras."""
    try:
        matrices, extras = ([*map(as_node, np.ravel(cell))] for cell in chain.cells(p, n_states))
        return matrices, extras
    except (TypeError, AttributeError, ValueError) as error:
        raise TypeError(
            f"The {chain.name} chain's transition cannot be traced: {error} Build it from "
            "arithmetic and NumPy's functions, and give dtype=object to a matrix that is filled in."
        ) from error


def cell_tensors(
    chain: Chain, variables: dict[str, Tensor], n_states: int
) -> tuple[Tensor, Tensor]:
    """The matrices and the extras."""
    import pytensor.tensor as pt

    p = symbols(chain.layout(n_states), n_states)
    given = {
        node: variables[name].ravel()[i]
        for name, value in p.items()
        for i, node in enumerate([value] if isinstance(value, Node) else value.ravel())
    }
    matrices, extras = traced_cells(chain, p, n_states)
    cells = pt.stack([pt.cast(cell, "float64") for cell in as_tensors(matrices + extras, given)])
    size = len(chain.state_of(n_states))
    shape = len(matrices) // size**2, size, size
    return cells[: len(matrices)].reshape(shape), cells[len(matrices) :]
