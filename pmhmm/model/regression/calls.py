"""Shifts at work in an engine: the calls that make them, use them and pull their slopes back."""

import math
from functools import partial
from typing import Any

import numpy as np

from pmhmm.chains.part import ChainPart
from pmhmm.emissions.base.site import Part, Site
from pmhmm.kernels import shifts, tables, tilts
from pmhmm.kernels.calls import Call, bind
from pmhmm.kernels.inference import plain
from pmhmm.kernels.recursion import blank_table
from pmhmm.model.problem import Problem
from pmhmm.model.regression.lags import Centring, Past, remembered
from pmhmm.model.regression.terms import OF_CHAIN, Regression
from pmhmm.model.structure import Structure
from pmhmm.parameters.laws import HalfNormal, Law
from pmhmm.support.types import Array, Params


class Stages(Part):
    """All that lies between the point and the recursion but the chain, built stage by stage."""

    def __init__(
        self, problem: Problem, structure: Structure, values: Array, slopes: Array
    ) -> None:
        self.problem, self.structure, self.flat = (
            problem,
            structure,
            {"values": values, "slopes": slopes},
        )
        self.places = structure.named(np.arange(len(values)))
        self._forward: list[Call] = []
        self._backward: list[Call] = []

    def forward(self) -> list[Call]:
        return self._forward

    def backward(self) -> list[Call]:
        return [bind(tables.clear, values=self.flat["slopes"]), *self._backward]

    def update(self) -> list[Call]:
        raise TypeError("A model with shifts has no M-step.")

    def add(self, forward: Any, backward: Any, **arguments: Any) -> None:
        self._forward.append(bind(forward, **self.flat, **arguments))
        self._backward.insert(0, bind(backward, **self.flat, **arguments))

    def _columns(self, target: str, cells: Array) -> Array:
        """From (n, K, ...) to a column for each cell of the table that the shifts fill."""
        structure = self.structure
        if target not in OF_CHAIN:
            cells = cells[:, remembered(structure.n_states, structure.memory)]
            cells = structure.layout[target].by_step(cells)
        return plain(cells.reshape(len(cells), math.prod(cells.shape[1:])), np.int64)

    def _tables(self, n_rows: int, width: int) -> tuple[Array, Array]:
        return blank_table(n_rows, width), blank_table(n_rows, width)

    def predicted(self, regression: Regression) -> tuple[Array, Array]:
        """The table of a formula's shifts, and that for their slopes."""
        n, data, target = self.structure.n_states, self.problem.data, regression.target
        moving = regression.moving(n)
        design = plain(self.problem.rows(regression))
        lengths = np.ones(len(design)) if target == "initial" else data.lengths
        size = self._columns(target, moving[None]).shape[1]
        table, slopes = self._tables(len(design), size)

        def at(places: Array) -> Array:
            """From places with a last axis of terms or sequences."""
            cells = np.moveaxis(np.where(moving[..., None], places, -1), -1, 0)
            room = ((0, 0), (0, table.shape[1] - size))
            return np.pad(self._columns(target, cells), room, constant_values=-1)

        none, random = np.empty((0, table.shape[1]), np.int64), list(regression.intercepts(n))
        offsets = np.array([at(self.places[each.offsets]) for each in random], np.int64)
        self.add(
            shifts.predict,
            shifts.predict_back,
            design=design,
            coefficient_at=plain(
                np.vstack([none, *(at(self.places[s.name]) for s in regression.slopes())]), np.int64
            ),
            sd_at=np.vstack([none, *(at(self.places[each.sd][..., None]) for each in random)]),
            offset_at=offsets.reshape(len(random), len(lengths), table.shape[1]),
            lengths=plain(lengths, np.int64),
            shifts=table,
            d_shifts=slopes,
        )
        return table, slopes

    def lagged(self, past: Past, before: tuple[Array, Array] | None) -> tuple[Array, Array]:
        """The same with the lags added. An intercept takes their average part, to keep digits."""
        location, n, memory = past.location, self.structure.n_states, self.structure.memory
        rho_at = self._columns(location.name, np.moveaxis(self.places[str(location.rho)], -1, 0))
        mean_at = earlier = np.full(rho_at.shape, -1)
        if location.deviations:
            mu = self.places[location.name]
            then = [mu[remembered(n, memory, j + 1)].ravel() for j in range(location.lags)]
            mean_at, earlier = np.array(then), np.array(then) - mu.flat[0]
        table, slopes = self._tables(len(past.values), rho_at.shape[1])
        before = before or self._tables(*table.shape)
        self.add(
            shifts.lag,
            shifts.lag_back,
            past=past.values - (0.0 if location.deviations else past.centre),
            steps=past.steps,
            rho_at=rho_at,
            mean_at=mean_at,
            earlier=earlier,
            before=before[0],
            d_before=before[1],
            shifts=table,
            d_shifts=slopes,
        )
        return table, slopes

    def family(self, site: Site, cells: Array, centring: Centring) -> None:
        """The family at a site whose values are these `cells` of the point, centred."""
        own, entries = np.nonzero(cells[:, None] == centring.mu_at)
        of_point, of_site = (
            np.append(cells, centring.rho_at[entries]),
            np.append(np.arange(len(cells)), own),
        )
        add = partial(
            bind, shifts.add_cells, factor=np.append(np.ones(len(cells)), centring.factor[entries])
        )
        part, (values, slopes) = self.problem.family.part(site), self.flat.values()
        self._forward += [
            bind(tables.clear, values=site.values),
            add(source=values, read_at=of_point, target=site.values, write_at=of_site),
            *part.forward(),
        ]
        back = add(source=site.slopes, read_at=of_site, target=slopes, write_at=of_point)
        self._backward[:0] = [*part.backward(), back]

    def emission(self, table: Array, weights: Array) -> None:
        """The family with each hidden state as a state, and without its prior."""
        problem, structure = self.problem, self.structure
        own = (each for each in structure.regressions if each.target not in OF_CHAIN)
        pairs = {each.target: self.predicted(each) for each in own}
        for past in problem.pasts:
            pairs[past.location.name] = self.lagged(past, pairs.get(past.location.name))
        states = remembered(structure.n_states, structure.memory)
        cells = np.concatenate(
            [self.places[name][states].ravel() for name in structure.family_layout]
        )
        site = Site(
            problem.sample,
            len(states),
            values=np.zeros(len(cells)),
            slopes=np.zeros(len(cells)),
            fixed=structure.fixed_point[cells],
            table=table,
            weights=weights,
            shifts={name: pair[0] for name, pair in pairs.items()},
            d_shifts={name: pair[1] for name, pair in pairs.items()},
        )
        self.family(
            site,
            cells,
            Centring.of(problem.pasts, self.places, np.ones(len(structure.fixed_point), bool)),
        )

    def family_prior(self, conditional: bool) -> None:
        """The family on one step without weight leaves only its prior."""
        problem, structure = self.problem, self.structure
        cells, centring = (
            np.arange(len(structure.fixed_point))[structure.family_cells],
            problem.centring(structure),
        )
        site = Site(
            problem.sample.take(np.zeros(1, dtype=int)),
            structure.n_states,
            np.zeros(len(cells)),
            np.zeros(len(cells)),
            structure.fixed_point[cells],
            *self._tables(1, structure.n_states),
            hyper=problem.hyper,
            conditional=conditional,
        )
        self.family(site, cells, centring)

    def normal_priors(self, laws: dict[str, Law]) -> None:
        """Normal or half-normal, around 0, for the free cells."""
        structure, columns, constant = self.structure, [np.zeros((3, 0))], 0.0
        for name, law in laws.items():
            item, half = structure.layout[name], isinstance(law, HalfNormal)
            free = np.isnan(item.distinct(structure.pattern[name]))
            sd = np.broadcast_to(vars(law)["sigma"], free.shape)[free]
            columns.append(
                np.array([item.distinct(self.places[name])[free], sd**-2.0, 0 * sd + half])
            )
            constant += np.broadcast_to(law.logpdf(0.0), free.shape)[free].sum()
        counted_at, precision, in_logs = np.hstack(columns)
        self.add(
            shifts.normal_prior,
            shifts.normal_prior_back,
            counted_at=counted_at.astype(np.int64),
            precision=plain(precision),
            in_logs=plain(in_logs),
            constant=float(constant),
        )

    def priors(self, conditional: bool, integrated: bool) -> None:
        problem, structure = self.problem, self.structure
        laws, offsets = (
            problem.effect_priors(structure),
            [each.offsets for each in structure.intercepts],
        )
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

    def _tilted(self, regression: Regression, base: Array, d_base: Array) -> tuple[Array, Array]:
        table, slopes = self.predicted(regression)
        rows, d_rows = np.zeros((2, len(table), *base.shape))
        given = {"shifts": table, "d_shifts": slopes, "rows": rows, "d_rows": d_rows}
        self.add(tilts.tilt, tilts.tilt_back, base=base, d_base=d_base, **given)
        return rows, d_rows

    def chain(self, chain: ChainPart, moves: Params) -> Params:
        """What the recursion reads and writes, in place of the chain's own `moves`."""
        by_target, n = {r.target: r for r in self.structure.regressions}, self.structure.n_states
        if regression := by_target.get("initial"):
            start, d_start = self._tilted(regression, chain.start, chain.d_start)
            moves = moves | {"initial": start.reshape(-1, n), "d_initial": d_start.reshape(-1, n)}
        if regression := by_target.get("transition"):
            rows, d_rows = self._tilted(regression, chain.transition[0], chain.d_transition[0])
            moves = moves | {"transition": rows, "d_transition": d_rows}
            if regression.stationary:
                firsts = self.problem.data.firsts
                start, d_start = np.zeros((2, len(firsts), n))
                self.add(
                    tilts.settle,
                    tilts.settle_back,
                    **moves,
                    firsts=firsts,
                    start=start,
                    d_start=d_start,
                )
                moves = moves | {"initial": start, "d_initial": d_start}
        return moves
