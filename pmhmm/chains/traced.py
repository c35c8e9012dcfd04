"""A chain's formulas as a graph, with the sparse Jacobian that the kernels read."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from pmhmm.chains.base import Chain
from pmhmm.parameters.kinds import LINKS
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import Layout, size_of, views
from pmhmm.support.types import Array, Params, Tensor
from pmhmm.tracing.derivatives import derivatives
from pmhmm.tracing.graph import Node, as_node, state_input
from pmhmm.tracing.program import Program, program
from pmhmm.tracing.tensors import as_tensors


class Wiring(NamedTuple):
    """Where the cells and their slopes lie among the parameters, `constants` and results."""

    constants: Array
    program: Program | None
    source: Array
    of_cell: Array
    of_value: Array
    where: Array


@functools.lru_cache(256)
def _inputs(size: int) -> Array:
    nodes = np.empty(size, dtype=object)
    for i in range(size):
        nodes[i] = state_input(i)
    nodes.flags.writeable = False
    return nodes


def symbols(layout: Layout, n_states: int) -> Params:
    """The parameters as nodes."""
    arrays = views(layout, n_states, _inputs(size_of(layout, n_states)))
    return {name: value if value.ndim else value[()] for name, value in arrays.items()}


def traced_cells(chain: Chain, p: Params, n_states: int) -> tuple[list[Node], list[Node]]:
    """The cells of the matrices, and the extras."""
    try:
        matrices, extras = ([*map(as_node, np.ravel(own))] for own in chain.cells(p, n_states))
        return matrices, extras
    except (TypeError, AttributeError, ValueError) as error:
        raise TypeError(
            f"The {chain.name} chain's transition cannot be traced: {error} Build it from "
            "arithmetic and NumPy's functions, and give dtype=object to a matrix that is filled in."
        ) from error


def traced_prior(law: Law, value: Any, counted: Array) -> Any:
    """The log prior of the `counted` cells. SciPy's functions take nodes one at a time."""
    fields = {name: np.broadcast_to(field, counted.shape) for name, field in vars(law).items()}
    return sum(
        dataclasses.replace(law, **{name: field[cell] for name, field in fields.items()}).logpdf(
            value[cell] if cell else value
        )
        for cell in np.ndindex(counted.shape)
        if counted[cell]
    )


@functools.lru_cache(256)
def wiring(cells: tuple[Node, ...], kinds: tuple[str, ...]) -> Wiring:
    """`kinds` has the kind of each parameter's cell. A simplex's slope is that in its logarithm."""
    inputs = list(_inputs(len(kinds)))
    links = (LINKS.get(kind, LINKS["positive"]) for kind in kinds)
    seeds = {node: link.slope(node) for node, link in zip(inputs, links, strict=True)}
    entries = [
        (cell, node.label, slope)
        for cell, slopes in enumerate(derivatives(cells, seeds))
        for node, slope in slopes.items()
    ]
    needed = dict.fromkeys([*cells, *(slope for _, _, slope in entries)])
    constants = [node for node in needed if node.operation == "constant"]
    results = tuple(node for node in needed if node.arguments)
    place = {node: i for i, node in enumerate([*inputs, *constants, *results])}
    table = np.array([(cell, value, place[slope]) for cell, value, slope in entries], np.int64)
    return Wiring(
        np.array([node.label for node in constants]),
        program(results, lanes=1) if results else None,
        np.array([place[cell] for cell in cells], np.int64),
        *np.ascontiguousarray(table.reshape(-1, 3).T),
    )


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
