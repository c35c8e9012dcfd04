"""A model with a given number of states, and the values of its parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import leastsq

from pmhmm.chains import base
from pmhmm.chains.base import Chain, ChainArrays, Process, transition_columns, with_start
from pmhmm.chains.markov import Markov
from pmhmm.emissions.family import Family
from pmhmm.model.labellings import Labellings, labellings_of
from pmhmm.model.lags import lags_of
from pmhmm.model.regression import Effects, Intercepts, Regression
from pmhmm.parameters.layout import (
    STATE_DIMS,
    Layout,
    Parameter,
    Quantity,
    as_rows,
    flattened,
    size_of,
    views,
    wrap_angle,
)
from pmhmm.support.display import cell_names
from pmhmm.support.types import Array, Coords, Params

# Beside those of the transitions. A wider table of parameters is printed on its side.
_MOST_COLUMNS = 16


class Estimate(NamedTuple):
    """Parameter values, unchecked. Without `chain`, its parameters follow from the matrix.

    With a `process`, they are what counts, and the matrix only sums them up.
    """

    transition: Array
    initial: Array
    params: Params
    chain: Params | None = None
    effects: Effects | None = None
    process: Process | None = None

    @property
    def chain_kind(self) -> Chain:
        return self.process.chain if self.process else Markov()

    @property
    def cells(self) -> ChainArrays:
        if self.process is None:
            return ChainArrays(self.transition[None])
        return self.chain_kind.cells(self.chain or {}, len(self.initial))

    @property
    def sojourn_times(self) -> Array:
        return self.chain_kind.sojourn_times(self.chain or {}, self.transition)

    @property
    def stationary(self) -> Array:
        return self.chain_kind.long_run(self.chain or {}, self.transition)

    def with_chain(self, change: Callable[[Parameter, Array], Array]) -> "Estimate":
        """After its matrix was changed. `change` does the same to each parameter of a process."""
        if self.process is None or self.chain is None:
            return self._replace(chain=None)
        layout = self.chain_kind.layout(len(self.initial))
        return self._replace(chain={n: change(layout[n], v) for n, v in self.chain.items()})

    def with_matrix(self, transition: Array) -> "Estimate":
        return self._replace(transition=transition, chain=None, process=None)

    def reordered(self, order: Array) -> "Estimate":
        """State k of the result is state `order[k]`."""
        return self._replace(
            transition=self.transition[order][:, order],
            initial=self.initial[order],
            params={name: value[order] for name, value in self.params.items()},
            effects=self.effects and self.effects.reordered(order),
        ).with_chain(lambda item, value: item.reordered(value, order))


@dataclass(frozen=True, eq=False)
class Structure:
    """A family and a chain, a start, and `fixed` values that are NaN where they are free.

    A point holds all the parameters end to end: the chain's, then the family's, then those
    that the `regressions` add. There are `n_groups` of sequences for any random intercepts. Some
    steps are known to lie in each of the `known_sets` of states, which therefore keep their labels.
    """

    family: Family
    n_states: int
    chain: Chain = field(default_factory=Markov)
    initial: str | Array = "stationary"
    fixed: Params = field(default_factory=dict)
    regressions: tuple[Regression, ...] = ()
    n_groups: int = 1
    known_sets: tuple[tuple[int, ...], ...] = ()

    def initial_is(self, how: str) -> bool:
        return isinstance(self.initial, str) and self.initial == how

    @cached_property
    def chain_layout(self) -> Layout:
        return with_start(self.chain, self.n_states, self.initial)

    @cached_property
    def family_layout(self) -> Layout:
        return self.family.layout()

    @cached_property
    def effect_layout(self) -> Layout:
        each = (regression.layout(self.n_states, self.n_groups) for regression in self.regressions)
        return {name: item for layout in each for name, item in layout.items()}

    @cached_property
    def layout(self) -> Layout:
        return self.chain_layout | self.family_layout | self.effect_layout

    @cached_property
    def intercepts(self) -> list[Intercepts]:
        """The random ones."""
        return [
            intercept
            for regression in self.regressions
            for intercept in regression.intercepts(self.n_states)
        ]

    @cached_property
    def varies(self) -> bool:
        """Whether any parameter is shifted."""
        return bool(self.regressions or lags_of(self.family))

    @property
    def has_m_step(self) -> bool:
        return self.chain.has_m_step and self.family.has_m_step and not self.varies

    @property
    def is_plain(self) -> bool:
        """Whether one matrix and one value of each parameter describe every step."""
        return self.chain.is_matrix and not self.varies

    @property
    def process(self) -> Process | None:
        """The chain, if one transition matrix does not describe it, as with semi-Markov stays."""
        return None if self.chain.is_matrix else Process(self.chain, self.initial_is("stationary"))

    @cached_property
    def family_cells(self) -> slice:
        return slice(self.chain_size, self.chain_size + size_of(self.family_layout, self.n_states))

    @cached_property
    def chain_size(self) -> int:
        return size_of(self.chain_layout, self.n_states)

    def coords(self) -> Coords:
        """The labels of the parameters' dims, but for the states and the sequences."""
        coords: Coords = {**self.chain.coords(self.n_states), **self.family.coords()}
        for regression in self.regressions:
            coords |= regression.coords()
        return coords

    def labelled(self, name: str, values: Array, of: Regression | None = None) -> Quantity:
        """A parameter, a summary of the chain, or the coefficients `of` a formula."""
        dims: tuple[str, ...] = STATE_DIMS if name == "transition" else ("state",)
        kind = "probability"
        if of is not None:
            dims, kind = of.coefficient_dims, "real"
        elif name in self.layout:
            dims, kind = self.layout[name].full_dims, self.layout[name].range
        elif name == "sojourn_times":
            kind = "steps" if self.chain.in_steps else "positive"
        coords = dict.fromkeys(STATE_DIMS, np.arange(self.n_states)) | self.coords()
        return Quantity(np.asarray(values), {dim: coords[dim] for dim in dims}, kind)

    def named(self, points: Array) -> Params:
        return views(self.layout, self.n_states, points)

    @cached_property
    def fixed_point(self) -> Array:
        point = np.full(size_of(self.layout, self.n_states), np.nan)
        fixed = dict(self.fixed)
        for name, held in self.chain.held(self.fixed, self.n_states).items():
            fixed[name] = np.where(np.isnan(held), fixed.get(name, np.nan), held)
        for regression in self.regressions:
            fixed |= regression.held(self.effect_layout, self.moving(regression), self.n_states)
        for sd, offsets, _ in self.intercepts:
            if sd not in self.fixed:
                continue
            absent = self.fixed[sd] == 0
            fixed[sd] = np.where(np.isnan(fixed[sd]), self.fixed[sd], fixed[sd])
            fixed[offsets] = np.where(absent[..., None], 0.0, fixed[offsets])
        for name, cells in self.named(point).items():
            cells[...] = fixed.get(name, np.nan)
        return point

    def moving(self, regression: Regression) -> Array:
        """The cells that a formula moves. A probability or rate that is fixed at 0 stays there."""
        cells = regression.moving(self.n_states)
        if regression.target in self.fixed and regression.target in self.family_layout:
            known = {
                name: self.fixed.get(name, np.full(item.full_shape(self.n_states), np.nan))
                for name, item in self.family_layout.items()
            }
            if (unused := self.family.unused(known).get(regression.target)) is not None:
                cells[unused.reshape(self.n_states, -1).all(axis=1)] = False
        if regression.has_odds and regression.base in self.fixed:
            possible = self.fixed[regression.base] != 0
            cells &= possible.any(axis=0) if regression.base == "class_transition" else possible
        return cells

    @cached_property
    def pattern(self) -> Params:
        """`fixed`, with an entry for every parameter."""
        return self.named(self.fixed_point)

    @cached_property
    def n_chain_params(self) -> int:
        return sum(item.n_free(self.pattern[name]) for name, item in self.chain_layout.items())

    @cached_property
    def n_params(self) -> int:
        """Random intercepts are integrated out, and only their sds count."""
        counted = set(self.layout) - {intercept.offsets for intercept in self.intercepts}
        return sum(self.layout[name].n_free(self.pattern[name]) for name in counted)

    @cached_property
    def _by_constraints(self) -> Labellings:
        fixed = self.fixed | {
            name: self.pattern[name] for name in self.chain.held(self.fixed, self.n_states)
        }
        every = labellings_of(self.chain, self.n_states, self.layout, fixed)
        if not self.known_sets:
            return every
        return every.keeping(
            lambda order: all({order[k] for k in states} == {*states} for states in self.known_sets)
        )

    @cached_property
    def labellings(self) -> Labellings:
        """The renumberings of the states that keep the chain, the fixed values and formulas."""
        names = [f"{r.target}_raw" for r in self.regressions if any(x.cell for x in r.design.roles)]
        if not names:
            return self._by_constraints

        def keeps(order: tuple[int, ...]) -> bool:
            moved = (self.layout[n].reordered(self.pattern[n], np.array(order)) for n in names)
            pairs = zip(moved, map(self.pattern.get, names), strict=True)
            return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)  # type: ignore[arg-type]

        return self._by_constraints.keeping(keeps)

    @property
    def numbered_by_size(self) -> bool:
        """Whether the states go in order of size, for nothing but a formula tells them apart."""
        even = isinstance(self.initial, str) or np.ptp(self.initial) == 0
        return bool(even and self._by_constraints.complete)

    @cached_property
    def exchangeable(self) -> bool:
        """Whether nothing tells the states apart."""
        return self.numbered_by_size and self.labellings.complete

    @cached_property
    def _typical(self) -> Params:
        layout = self.chain.layout(self.n_states)
        rng = np.random.default_rng(0)
        return {name: item.typical(self.pattern[name], rng) for name, item in layout.items()}

    @cached_property
    def typical_matrix(self) -> Array:
        """A transition matrix that this model can have, with no needless zeros."""
        return self.chain.matrix(self._typical, self.n_states)

    @cached_property
    def reducible(self) -> bool:
        """Whether some state can never be reached from another."""
        if self.chain.is_matrix:
            return not base.is_irreducible(self.typical_matrix)
        each = self.chain.cells(self._typical, self.n_states).matrices
        return not all(map(base.is_irreducible, each))

    def _chain_near(self, transition: Array) -> Params:
        layout = self.chain.layout(self.n_states)
        rows = as_rows(transition)
        if (guess := self.chain.guess(rows)) is not None:
            return guess
        typical = {name: item.typical(self.pattern[name]) for name, item in layout.items()}

        def moved(x: Array) -> Params:
            shifts = views(layout, self.n_states, x)
            return {
                name: item.nearest(item.shifted(typical[name], shifts[name]), self.pattern[name])
                for name, item in layout.items()
            }

        def misses(x: Array) -> Array:
            matrix = self.chain.matrix(moved(x), self.n_states)
            # A slight pull towards the typical values keeps a start off the boundary.
            return np.append(np.sqrt(np.abs(matrix)) - np.sqrt(rows), 0.003 * x)

        return moved(leastsq(misses, np.zeros(size_of(layout, self.n_states)), ftol=1e-3)[0])

    def values(self, estimate: Estimate) -> Params:
        chain = estimate.chain or {}
        layout = self.chain.layout(self.n_states)
        if any(np.shape(chain.get(n, [[]])) != layout[n].full_shape(self.n_states) for n in layout):
            chain = self._chain_near(estimate.transition)  # they are absent, or another chain's
        given = {"initial": estimate.initial} | chain | estimate.params
        effects = estimate.effects.values if estimate.effects else {}
        for name, item in self.effect_layout.items():  # those of another model start at nothing
            plain = np.full(item.full_shape(self.n_states), 1e6 * max(item.lower, 0.0))
            given[name] = (
                effects[name] if np.shape(effects.get(name, [[]])) == plain.shape else plain
            )
        return {name: np.asarray(given[name]) for name in self.layout}

    def point(self, estimate: Estimate) -> Array:
        """The nearest that respects the ranges, the ties, the fixed values and the chain."""
        values = self.values(estimate)
        for name, item in self.layout.items():
            values[name] = item.nearest(values[name], self.pattern[name])
        return flattened(self.layout, values)

    def estimate_of(self, values: Params) -> Estimate:
        chain = {name: values[name] for name in self.chain_layout if name != "initial"}
        params = {name: values[name] for name in self.family_layout}
        for name, item in self.family_layout.items():
            if item.kind == "angle":
                turned = np.isnan(self.pattern[name]) & (np.abs(params[name]) > np.pi)
                params[name] = np.where(turned, wrap_angle(params[name]), params[name])
        matrix = self.chain.matrix(chain, self.n_states)
        start = values["initial"] if self.initial_is("free") else self.initial
        effect_values = {name: values[name] for name in self.effect_layout}
        effects = Effects(effect_values, self.effect_layout) if self.regressions else None
        initial = base.start_of(matrix, start)
        return Estimate(matrix, initial, params, chain, effects, self.process)

    def estimate(self, point: Array) -> Estimate:
        return self.estimate_of(self.named(point))

    def conformed(self, estimate: Estimate) -> Estimate:
        return self.estimate(self.point(estimate))

    def reordered(self, estimate: Estimate, order: Array) -> Estimate:
        """For an `order` among the `labellings`."""
        values = self.values(estimate).items()
        return self.estimate_of({name: self.layout[name].reordered(v, order) for name, v in values})


# A model's parameters as tables to print.


def parameter_tables(
    estimate: Estimate, family: Family, state_names: Sequence[str] | None
) -> list[pd.DataFrame]:
    """One with a row for each state, and any of the chain's own."""
    chain = estimate.chain_kind
    chain_params = estimate.chain or {}
    table: dict[str, Array] = {}
    for name, value in estimate.params.items():
        columns = value.reshape(len(value), -1).T
        labels = [family.coords()[dim] for dim in family.layout()[name].dims]
        table |= dict(zip(cell_names(name, labels), columns, strict=True))
    if chain.in_steps:
        table |= transition_columns(estimate.transition)
    else:
        table |= transition_columns(
            chain_params[chain.moves], "rate to", chain_params[chain.moves].max() or 1.0
        )
    table |= {
        name: value for name, value in chain_params.items() if chain.parameters[name].dims == ()
    }
    table |= {"initial": estimate.initial.round(8), "sojourn": estimate.sojourn_times}
    titles = {
        f"{word} {k}": f"{word} {name}"
        for word in ("to", "rate to")
        for k, name in enumerate(state_names or ())
    }
    by_state = pd.DataFrame(table, state_names).rename(columns=titles).rename_axis("state")
    is_wide = by_state.shape[1] > _MOST_COLUMNS + len(by_state)
    return [
        by_state.T if is_wide else by_state,
        *chain.tables(chain_params, len(estimate.initial)),
    ]
