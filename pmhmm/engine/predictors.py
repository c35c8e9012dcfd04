"""Shifts at work in an engine: the calls that make them, use them and pull their gradients back."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmhmm._compiled.kernels import lags, predictors, rates, softmax, tables
from pmhmm._compiled.kernels.calls import Call, bind
from pmhmm._compiled.kernels.compiling import Kernel
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm._compiled.kernels.simd import padded
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.engine.families import compile_family
from pmhmm.engine.workspace import CompiledFamily, Workspace
from pmhmm.model.lags import Centring, Past, remembered
from pmhmm.model.problem import Problem
from pmhmm.model.regression import OF_CHAIN, Regression
from pmhmm.model.structure import Structure
from pmhmm.parameters.laws import HalfNormal, Law
from pmhmm.support.types import Array


class Tables(NamedTuple):
    shifts: Array
    d_shifts: Array


class LinearPredictors(CompiledFamily):
    """All that lies between the point and the recursion but the chain, built stage by stage."""

    def __init__(
        self, problem: Problem, structure: Structure, values: Array, d_values: Array
    ) -> None:
        self.problem = problem
        self.structure = structure
        self.flat = {"values": values, "d_values": d_values}
        self.places = structure.named(np.arange(len(values)))
        self.memory = problem.memory(structure.chain, structure.n_states)
        self._forward: list[Call] = []
        self._backward: list[Call] = []

    def forward(self) -> list[Call]:
        return self._forward

    def backward(self) -> list[Call]:
        return [bind(tables.clear, values=self.flat["d_values"]), *self._backward]

    def update(self) -> list[Call]:
        raise TypeError("A model with shifts has no M-step.")

    def add(self, forward: Kernel, backward: Kernel, **arguments: Any) -> None:
        self._forward.append(bind(forward, **self.flat, **arguments))
        self._backward.insert(0, bind(backward, **self.flat, **arguments))

    def _columns(self, target: str, cells: Array) -> Array:
        """From (n, K, ...) to a column for each cell of the table that the shifts fill."""
        structure = self.structure
        if target == "initial":
            cells = cells[:, structure.chain.state_of(structure.n_states)]
        elif target == "transition":  # the matrices of all classes move alike
            cells = np.tile(cells, (1, max(structure.chain.n_classes, 1), 1))
        elif target not in OF_CHAIN:
            cells = cells[:, remembered(structure.n_states, self.memory)]
            cells = structure.layout[target].by_step(cells)
        return contiguous(cells.reshape(len(cells), math.prod(cells.shape[1:])), np.int64)

    def _tables(self, n_rows: int, width: int) -> Tables:
        return Tables(blank_table(n_rows, width), blank_table(n_rows, width))

    def _predict(
        self,
        target: str,
        design: Array,
        coefficients: list[Array],
        random: list[tuple[Array, Array]],
    ) -> Tables:
        """From the places, of shape (K, ..., n), of coefficients and of sds and offsets."""
        lengths = self.problem.data.lengths
        lengths = np.ones(len(design)) if len(design) == len(lengths) else lengths

        def at(places: Array) -> Array:
            cells = self._columns(target, np.moveaxis(places, -1, 0))
            wide = np.full((len(cells), padded(cells.shape[1])), -1, dtype=np.int64)
            wide[:, : cells.shape[1]] = cells
            return wide

        coefficient_at = at(np.concatenate(coefficients, axis=-1))
        width, count = coefficient_at.shape[1], len(random)
        tables = self._tables(len(design), width)
        self.add(
            predictors.predict,
            predictors.predict_back,
            design=contiguous(design),
            coefficient_at=coefficient_at,
            sd_at=contiguous([at(sd) for sd, _ in random], np.int64).reshape(count, width),
            offset_at=contiguous([at(z) for _, z in random], np.int64).reshape(
                count, len(lengths), width
            ),
            lengths=contiguous(lengths, np.int64),
            **tables._asdict(),
        )
        return tables

    def _other_columns(self, past: Past) -> Array:
        """The places of the coefficients by which each column follows the others."""
        rho_at = self.places[str(past.location.rho)]
        others = np.where(np.eye(len(past.columns), dtype=bool)[..., None], -1, rho_at)
        return others.reshape(*rho_at.shape[:2], -1)

    def predicted(self, regression: Regression, past: Past | None = None) -> Tables:
        """With the lags of other columns, if the location has that `past`."""
        n, places = self.structure.n_states, self.places
        at: Any = partial(np.where, regression.moving(n)[..., None])
        coefficients = [
            at(np.zeros(0, int), -1),
            *(at(places[s.name], -1) for s in regression.slopes()),
        ]
        random = [
            (at(places[sd][..., None], -1), at(places[z][..., self.problem.groups.of_sequence], -1))
            for sd, z, _ in regression.intercepts(n)
        ]
        rows = self.problem.rows(regression)
        if regression.target == "transition" and not (rows.shape[1] or regression.on_rates):
            rows = rows[self.problem.data.firsts]  # one matrix a sequence will do
        if past is not None:
            rows = np.hstack([rows, past.design])
            coefficients = [*coefficients, self._other_columns(past)]
        return self._predict(regression.target, rows, coefficients, random)

    def _table_of(self, name: str, width: int, moved: dict[str, Tables]) -> Tables:
        """The one that a formula fills, or else a blank one."""
        if name not in moved:
            moved[name] = self._tables(len(self.problem.data), width)
            self._forward.append(bind(tables.clear, values=moved[name].shifts.ravel()))
        return moved[name]

    def lagged(self, past: Past, moved: dict[str, Tables]) -> None:
        """Add the lags to the tables of the location and its scale, column by column."""
        location = past.location
        n = self.structure.n_states
        size = len(past.columns)
        mean_at = self.places[location.name].reshape(n, -1, size)
        rho_at = location.own_lags(self.places[str(location.rho)]).reshape(n, size, -1)
        weight_at = self.places[location.weights] if location.weights else np.full((n, 1), -1)
        cells = np.arange(n**self.memory * mean_at.size).reshape(-1, *mean_at.shape[1:])
        shifts = self._table_of(location.name, cells.size, moved)
        wider = self._table_of(past.scale, cells.size, moved) if past.scale else None
        for i, column in enumerate(past.columns):
            given: dict[str, Any] = column.remembering(self.memory)._asdict()
            given |= {"rho_at": contiguous(rho_at[:, i], np.int64), "weight_at": weight_at}
            given |= {"mean_at": contiguous(mean_at[..., i], np.int64)}
            given |= {"cells": contiguous(cells[..., i], np.int64)}
            n_rows = len(column.rows)
            self.add(
                lags.shift_location,
                lags.shift_location_back,
                **given | shifts._asdict(),
                earlier=past.earlier(n, self.memory),
                lags=np.zeros((n_rows, n)),
                partials=np.zeros((n_rows, n, 2)),
            )
            if wider:
                errors, d_errors = (np.zeros((n_rows, location.lags + 1, n)) for _ in range(2))
                given |= {"errors": errors, "d_errors": d_errors, "power": float(location.power)}
                given |= {"scales": wider.shifts, "d_scales": wider.d_shifts}
                self.add(lags.shift_scale, lags.shift_scale_back, **given)

    def family(self, workspace: Workspace, cell_at: Array, centring: Centring) -> None:
        """The family at a workspace of its own, whose intercepts are moved by the `centring`."""
        self.add(
            predictors.gather,
            predictors.gather_back,
            cell_at=cell_at,
            lagged=centring.mu_at,
            rho_at=centring.rho_at,
            centre=centring.factor,
            centred=workspace.values,
            d_centred=workspace.d_values,
        )
        part = compile_family(self.problem.family, workspace)
        self._forward += part.forward()
        self._backward[:0] = part.backward()

    def emission(self, table: Array, weights: Array) -> None:
        """The family with each hidden state as a state, and without its prior."""
        problem, structure = self.problem, self.structure
        of_emission = (
            regression for regression in structure.regressions if regression.target not in OF_CHAIN
        )
        full = {past.location.name: past for past in problem.pasts if past.location.full}
        moved = {each.target: self.predicted(each, full.get(each.target)) for each in of_emission}
        for name in full.keys() - moved.keys():
            moved[name] = self._predict(
                name, full[name].design, [self._other_columns(full[name])], []
            )
        for past in problem.pasts:
            self.lagged(past, moved)
        states = remembered(structure.n_states, self.memory)
        cells = np.concatenate(
            [self.places[name][states].ravel() for name in structure.family_layout]
        )
        workspace = Workspace(
            problem.response,
            len(states),
            values=np.zeros(len(cells)),
            d_values=np.zeros(len(cells)),
            fixed=structure.fixed_point[cells],
            table=table,
            weights=weights,
            shifts={name: predictor.shifts for name, predictor in moved.items()},
            d_shifts={name: predictor.d_shifts for name, predictor in moved.items()},
        )
        self.family(workspace, cells, Centring.of([], self.places, np.zeros(0)))

    def family_prior(self, conditional: bool) -> None:
        """The family on one step without weight leaves only its prior."""
        problem, structure = self.problem, self.structure
        cells = np.arange(len(structure.fixed_point))[structure.family_cells]
        centring = problem.centring(structure)
        workspace = Workspace(
            problem.response.take(np.zeros(1, dtype=int)),
            structure.n_states,
            np.zeros(len(cells)),
            np.zeros(len(cells)),
            structure.fixed_point[cells],
            *self._tables(1, structure.n_states),
            hyper=problem.hyper,
            conditional=conditional,
        )
        self.family(workspace, cells, centring._replace(mu_at=centring.mu_at - cells[0]))

    def normal_priors(self, laws: dict[str, Law]) -> None:
        """Normal or half-normal, around 0, for the free cells."""
        structure = self.structure
        columns = [np.zeros((3, 0))]
        constant = 0.0
        for name, law in laws.items():
            item = structure.layout[name]
            half = isinstance(law, HalfNormal)
            free = np.isnan(item.distinct(structure.pattern[name]))
            sd = np.broadcast_to(vars(law)["sigma"], free.shape)[free]
            columns.append(
                np.array([item.distinct(self.places[name])[free], sd**-2.0, 0 * sd + half])
            )
            constant += np.broadcast_to(law.logpdf(0.0), free.shape)[free].sum()
        counted_at, precision, in_logs = np.hstack(columns)
        self.add(
            predictors.normal_prior,
            predictors.normal_prior_back,
            counted_at=counted_at.astype(np.int64),
            precision=contiguous(precision),
            in_logs=contiguous(in_logs),
            constant=float(constant),
        )

    def priors(self, conditional: bool, integrated: bool) -> None:
        problem, structure = self.problem, self.structure
        laws = problem.effect_priors(structure)
        offsets = [intercept.offsets for intercept in structure.intercepts]
        if problem.hyper is None:
            laws = {name: laws[name] for name in offsets}
        else:
            self.family_prior(conditional)
            p = {
                name: item.typical(structure.pattern[name])
                for name, item in structure.family_layout.items()
            }
            of_family = problem.family.priors(problem.hyper, p)
            laws |= {
                name: of_family[name] for name in (str(past.location.rho) for past in problem.pasts)
            }
        if laws := {
            name: law for name, law in laws.items() if not (integrated and name in offsets)
        }:
            self.normal_priors(laws)

    def _at_each_row(
        self, regression: Regression, base: Array, d_base: Array
    ) -> tuple[Array, Array]:
        table, d_table = self.predicted(regression)
        rows, d_rows = np.zeros((2, len(table), *base.shape))
        given = {"shifts": table, "d_shifts": d_table, "rows": rows, "d_rows": d_rows}
        pair = (
            (rates.stretch, rates.stretch_back)
            if regression.on_rates
            else (softmax.multinomial_logit, softmax.multinomial_logit_back)
        )
        self.add(*pair, base=base, d_base=d_base, **given)
        return rows, d_rows

    def chain(self, buffers: dict[str, Any]) -> dict[str, Any]:
        """What the recursion reads and writes, in place of the chain's own `buffers`."""
        by_target = {regression.target: regression for regression in self.structure.regressions}
        buffers, n = dict(buffers), buffers["initial"].shape[1]
        if regression := by_target.get("initial"):
            start, d_start = self._at_each_row(regression, buffers["initial"], buffers["d_initial"])
            buffers |= {"initial": start.reshape(-1, n), "d_initial": d_start.reshape(-1, n)}
        if regression := by_target.get("class_shares"):
            shares = self._at_each_row(
                regression, buffers["extras"][None], buffers["d_extras"][None]
            )
            buffers["extras"], buffers["d_extras"] = shares
        if regression := by_target.get("transition"):
            n_matrices = len(buffers["transition"])
            base, d_base = (buffers[name].reshape(-1, n) for name in ("transition", "d_transition"))
            rows, d_rows = self._at_each_row(regression, base, d_base)
            buffers["transition"] = rows.reshape(-1, n, n)
            buffers["d_transition"] = d_rows.reshape(-1, n, n)
            if regression.stationary:
                data = self.problem.data
                steps = data.firsts if len(rows) == len(data) else np.arange(len(rows))
                firsts = (steps[:, None] * n_matrices + np.arange(n_matrices)).ravel()
                start, d_start = np.zeros((2, len(firsts), n))
                self.add(
                    predictors.stationary_start,
                    predictors.stationary_start_back,
                    **buffers,
                    firsts=firsts,
                    start=start,
                    d_start=d_start,
                )
                buffers |= {"initial": start, "d_initial": d_start, "solved": True}
        return buffers
