"""A chain as compiled calls."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pmhmm._compiled.kernels import chains as kernels
from pmhmm._compiled.kernels import rates, tables
from pmhmm._compiled.kernels.blocks import Buffers, by_sequences, dense_pass
from pmhmm._compiled.kernels.calls import Call, Plan, bind
from pmhmm._compiled.kernels.chains import dirichlet
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm._compiled.kernels.logspace import moves_of
from pmhmm._compiled.kernels.sparse import class_pass, sparse_pass
from pmhmm._compiled.kernels.stays import over_stays
from pmhmm._compiled.kernels.trellis import columns_of
from pmhmm._compiled.tracing.graph import ONE, Expression, Node, as_node, derivatives
from pmhmm._compiled.tracing.program import Program, program
from pmhmm.chains import Classes, Phases, SemiMarkov
from pmhmm.chains.base import Chain, start_of, with_start
from pmhmm.chains.continuous import ContinuousTime
from pmhmm.chains.traced import input_nodes, symbols, traced_cells
from pmhmm.data.observations import Observations
from pmhmm.parameters.laws import Dirichlet, Law
from pmhmm.parameters.layout import LINKS, views
from pmhmm.support.errors import check_hidden, check_size
from pmhmm.support.types import Array


class Calls(NamedTuple):
    forward: list[Call]
    backward: list[Call]


class SparseJacobian(NamedTuple):
    """Where the cells and their gradients lie among the parameters, `constants` and results."""

    constants: Array
    program: Program | None
    source: Array
    of_cell: Array
    of_value: Array
    where: Array


def traced_prior(law: Law, value: Expression, counted: Array) -> Expression:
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
def sparse_jacobian(cells: tuple[Node, ...], kinds: tuple[str, ...]) -> SparseJacobian:
    """`kinds` has the kind of each parameter's cell. A simplex's gradient is in its logarithm."""
    inputs = list(input_nodes(len(kinds)))
    links = (LINKS.get(kind, LINKS["positive"]) for kind in kinds)
    seeds = {node: link.slope(node) for node, link in zip(inputs, links, strict=True)}
    entries = [
        (cell, node.label, slope)
        for cell, d_values in enumerate(derivatives(cells, seeds))
        for node, slope in d_values.items()
    ]
    needed = dict.fromkeys([*cells, *(slope for _, _, slope in entries)])
    constants = [node for node in needed if node.operation == "constant"]
    results = tuple(node for node in needed if node.arguments)
    place = {node: i for i, node in enumerate([*inputs, *constants, *results])}
    table = np.array([(cell, value, place[slope]) for cell, value, slope in entries], np.int64)
    return SparseJacobian(
        np.array([node.label for node in constants]),
        program(results, lanes=1) if results else None,
        np.array([place[cell] for cell in cells], np.int64),
        *np.ascontiguousarray(table.reshape(-1, 3).T),
    )


class CompiledChain:
    """Calls that read `values` and write `d_values`.

    The recursion reads `transition`, `initial` and `extras` among the `buffers`, and leaves their
    gradients under those names with `d_` in front.
    """

    def __init__(
        self,
        chain: Chain,
        n_states: int,
        initial: str | Array,
        values: Array,
        d_values: Array,
        fixed: Array,
        priors: Mapping[str, Law],
    ) -> None:
        self.layout = with_start(chain, n_states, initial)
        n = n_states
        p = symbols(self.layout, n)
        matrices, extras = traced_cells(chain, p, n)
        start = p.get("initial")
        if isinstance(initial, str) and initial == "stationary":
            start = chain.stationary(p, n)
        elif start is None:
            start = start_of(np.eye(n), initial)
        start = None if start is None else chain.spread(start)
        self.places = views(self.layout, n, np.arange(len(values)))
        self.state_of = chain.state_of(n_states)
        n = len(self.state_of)
        counts, log_prior = np.zeros(len(values)), 0.0
        self.constant = 0.0
        for name, law in priors.items():
            held = fixed[self.places[name]]
            if isinstance(law, Dirichlet):
                counts[self.places[name]], constant = law.given(held)
                self.constant += constant
            else:
                log_prior += traced_prior(law, p[name], np.isnan(held))
        solved = len(matrices) // n**2 if start is None else 0
        starts = [*map(as_node, [ONE] * n * solved if start is None else start)]
        cells = (*matrices, *starts, *extras, as_node(log_prior))
        kinds = [item.kind for name, item in self.layout.items() for _ in self.places[name].flat]
        self.jacobian = sparse_jacobian(cells, tuple(kinds))
        self.has_prior = bool(priors)
        self.cells = np.zeros(len(cells))
        self.d_cells = np.ones(len(cells))
        self.buffers: dict[str, Any] = {"solved": bool(solved)}
        for mark, array in ("", self.cells), ("d_", self.d_cells):
            moves, first, rest = np.split(array[:-1], np.cumsum([len(matrices), len(starts)]))
            self.buffers[f"{mark}transition"] = moves.reshape(-1, n, n)
            self.buffers |= {f"{mark}initial": first.reshape(-1, n), f"{mark}extras": rest}
        n_slots = self.jacobian.program.n_slots if self.jacobian.program else 0
        self.known = np.concatenate([values, self.jacobian.constants, np.zeros(n_slots)])
        self.arguments: dict[str, Any] = self.jacobian._asdict() | {
            "values": values,
            "d_values": d_values,
            "fixed": fixed,
            "prior_counts": counts,
            "through_start": np.zeros(len(values)),
            "cells": self.cells,
            "d_cells": self.d_cells,
            "known": self.known,
            "program": Plan(self._traced(len(values), n_slots)),
            "n": n,
            "solved": solved,
        }

    def _traced(self, n_values: int, n_slots: int) -> list[Call]:
        if self.jacobian.program is None:
            return []
        return [
            self.jacobian.program.bind(self.known[:n_values, None], self.known[-n_slots:, None])
        ]

    def forward(self) -> list[Call]:
        """Their sum is the log prior."""
        calls = [bind(kernels.build, **self.arguments)]
        if self.has_prior:
            calls.append(bind(dirichlet, **self.arguments, constant=self.constant))
        return calls

    def backward(self) -> list[Call]:
        return [bind(kernels.pull_back, **self.arguments)]

    def update(self) -> list[Call]:
        size = len(self.arguments["values"])
        links, limits = np.zeros(size, np.int64), np.zeros((2, size))
        rows, singles = [], []
        for name, item in self.layout.items():
            places = self.places[name]
            if item.kind == "simplex":
                rows += [(row[0], row[-1] + 1) for row in places.reshape(-1, item.shape[-1])]
            else:
                singles += [i for i in places.flat if np.isnan(self.arguments["fixed"][i])]
                links[places], limits[0, places] = LINKS[item.kind].code, item.lower
                limits[1, places] = item.upper
        step = bind(
            kernels.maximise,
            **self.arguments,
            rows=np.array(rows, np.int64).reshape(-1, 2),
            singles=np.array(singles, np.int64),
            links=links,
            lower=limits[0],
            upper=limits[1],
            forward=Plan(self.forward()),
        )
        return [*self.backward(), step]

    def events(self, visits: Array, n_sequences: int) -> Array:
        """How many expected moves or starts depend on each value, after `forward`."""
        buffers = self.buffers
        free = "initial" in self.layout
        visits = visits[self.state_of]
        by_cell = np.concatenate(
            [
                np.broadcast_to(visits[:, None], buffers["transition"].shape).ravel(),
                np.full(buffers["initial"].size, n_sequences * free),
                np.full(buffers["extras"].size, visits.mean()),
                [0.0],
            ]
        )
        moved = by_cell[self.jacobian.of_cell] * np.abs(self.known[self.jacobian.where])
        return np.bincount(self.jacobian.of_value, moved, len(self.arguments["values"]))


def recursion(chain: Chain, buffers: Buffers, data: Observations, memory: int) -> Calls:
    """From the `table`, the cells and the start to the log-likelihood and its gradients.

    `buffers` has those arrays, as `CompiledChain.buffers` and `sparse_pass` name them.
    """
    match chain:
        case SemiMarkov():
            return Calls([by_sequences(over_stays, buffers | {"memory": memory})], [])
        case ContinuousTime():
            return _in_continuous_time(chain, buffers, data, memory)
        case Classes():
            return _over_classes(chain.n, buffers, data, memory)
        case Phases():
            return _over_phases(chain, buffers, data, memory)
    return Calls([_markov(buffers, data, memory)], [])


def _markov(buffers: Buffers, data: Observations, memory: int) -> Call:
    if len(buffers["transition"]) in (1, len(data)) and not (memory or buffers["by_sequence"]):
        return dense_pass(buffers)
    moves = moves_of(buffers["initial"].shape[1], memory)
    densities = blank_table(*buffers["table"].shape)
    return by_sequences(sparse_pass, buffers | {"moves": moves, "densities": densities})


def _in_continuous_time(
    chain: ContinuousTime, buffers: Buffers, data: Observations, memory: int
) -> Calls:
    given, gradients = buffers["transition"], buffers["d_transition"]
    steps, d_steps = np.zeros((2, len(data), *given.shape[1:]))
    buffers = buffers | {"transition": steps, "d_transition": d_steps}
    arrays = buffers | {"rates": given, "d_rates": gradients, "intervals": chain.intervals(data)}
    forward = _markov(buffers, data, memory)
    if not chain.exact:
        return Calls([bind(rates.elapse, **arrays), forward], [bind(rates.elapse_back, **arrays)])
    plain, d_plain = np.zeros((2, *steps.shape))
    arrays |= chain.entries(data, given.shape[1]) | {"plain": plain, "d_plain": d_plain}
    elapse = bind(rates.elapse, **arrays | {"transition": plain})
    backward = bind(rates.enter_exactly_back, **arrays)
    return Calls([elapse, bind(rates.enter_exactly, **arrays), forward], [backward])


def _over_classes(n_classes: int, buffers: Buffers, data: Observations, memory: int) -> Calls:
    n = buffers["initial"].shape[1]
    n_starts = n_classes if buffers["solved"] else 1
    shape = n_classes + 2, data.lengths.max(), buffers["table"].shape[1]
    check_size(1, math.prod(shape))
    by_class = {"moves": moves_of(n, memory), "room": np.zeros(shape)}
    for d in "", "d_":
        by_class[f"{d}shares"] = buffers[f"{d}extras"].reshape(-1, n_classes)
        by_class[f"{d}transition"] = buffers[f"{d}transition"].reshape(-1, n_classes, n, n)
        by_class[f"{d}initial"] = buffers[f"{d}initial"].reshape(-1, n_starts, n)
    return Calls([by_sequences(class_pass, buffers | by_class)], [])


def _over_phases(chain: Phases, buffers: Buffers, data: Observations, memory: int) -> Calls:
    n_hidden = buffers["transition"].shape[-1]
    check_hidden(n_hidden, memory, len(data))
    n_states = next(n for n in range(n_hidden + 1) if len(chain.state_of(n)) == n_hidden)
    columns = columns_of(chain.state_of(n_states), memory)
    table = blank_table(len(data), len(columns))
    weights = blank_table(len(data), len(columns))
    widen = bind(tables.pick, source=buffers["table"], columns=columns, target=table)
    forward = _markov(buffers | {"table": table, "weights": weights}, data, memory)
    fold = bind(tables.fold, source=weights, columns=columns, target=buffers["weights"])
    return Calls([widen, forward, fold], [])
