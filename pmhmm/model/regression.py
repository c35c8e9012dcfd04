"""Parameters that depend on covariates, or on the sequence."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.chains.base import Chain
from pmhmm.data.design import Design, Role
from pmhmm.data.formulas import SEQUENCE, Formula, parse
from pmhmm.data.inputs import label
from pmhmm.data.observations import Observations
from pmhmm.emissions.family import Family
from pmhmm.emissions.response import Response
from pmhmm.parameters.laws import HalfNormal, Law, Normal
from pmhmm.parameters.layout import (
    CLASS_DIM,
    IN_NUMPY,
    RATES,
    ROWS,
    SHARES,
    Layout,
    Operations,
    Parameter,
)
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Coords, Numeric, Params, Symbolic

# One formula in a model: the parameters that it adds, and what they mean.
#
# The methods that take `ops` work on arrays and on PyTensor's tensors alike.

# These have one value for each sequence, from the covariates at its first step.
BY_SEQUENCE = ("initial", "class_shares")
OF_CHAIN = ("transition", *BY_SEQUENCE)


class Effects(NamedTuple):
    """The values of the parameters that formulas add."""

    values: Params
    layout: Layout

    def reordered(self, order: Array) -> "Effects":
        moved = {name: self.layout[name].reordered(v, order) for name, v in self.values.items()}
        return Effects(moved, self.layout)


class Slopes(NamedTuple):
    """The coefficients of some of a design's working `columns`."""

    name: str
    per_state: bool
    columns: slice


class Intercepts(NamedTuple):
    """A group's random intercept is the parameter `sd` times its standard normal `offsets`."""

    sd: str
    offsets: str
    per_state: bool


@dataclass(frozen=True, eq=False)
class Regression:
    """A formula for the parameter `item`, whose natural size on its link's scale is `unit`.

    With `stationary`, each sequence starts in the stationary distribution of its first matrix.
    Each state's logits of categories are against its one in `references`, or else the first.
    """

    design: Design
    item: Parameter
    unit: Array
    stationary: bool = False
    references: tuple[int, ...] = ()
    moves: str = "transition"  # the chain's name for them
    by_stays: bool = False  # as the chain says

    @property
    def target(self) -> str:
        return self.design.formula.target

    @property
    def on_rates(self) -> bool:
        return self.target == "transition" and self.item.kind != "simplex"

    @property
    def base(self) -> str:
        """The parameter that it shifts."""
        return self.moves if self.target == "transition" else self.target

    @property
    def reads_firsts(self) -> bool:
        """Whether the matrix at a sequence's first step matters, though no move leads there."""
        return self.stationary or self.by_stays

    @property
    def has_odds(self) -> bool:
        """Whether its cells are the odds of things that may be impossible."""
        return self.on_rates or self.item.kind == "simplex"

    def slopes(self) -> Iterator[Slopes]:
        n_per_state = self.design.n_per_state
        size = len(self.design.names)
        if n_per_state:
            yield Slopes(f"{self.target}_raw", not self.item.tied, slice(0, n_per_state))
        if size > n_per_state:
            yield Slopes(f"{self.target}_shared_raw", False, slice(n_per_state, size))

    def intercepts(self, n_states: int) -> Iterator[Intercepts]:
        formula = self.design.formula
        name = self.target
        apart = not self.item.tied
        kinds = [random.per_state for random in formula.random]
        if True in kinds:
            yield Intercepts(f"{name}_sd", f"{name}_offsets_raw", apart)
        # Where there is one value for all states, the two kinds would be the same.
        if False in kinds and not (True in kinds and (n_states == 1 or not apart)):
            yield Intercepts(f"{name}_shared_sd", f"{name}_shared_offsets_raw", False)

    def axes(self, n_states: int, per_state: bool) -> tuple[tuple[int, ...], tuple[str, ...]]:
        """The shape and dims of a coefficient, after that of the state."""
        if self.target == "class_shares":
            return self.item.shape, self.item.dims
        if self.target in OF_CHAIN:
            by_move = self.target == "transition" and per_state
            return ((n_states,), ("next_state",)) if by_move else ((), ())
        return self.item.shape[self.item.mixed :], self.item.dims[self.item.mixed :]

    def moving(self, n_states: int) -> Array:
        """Which cells have coefficients. Logits are against staying, or the first category."""
        if self.target == "class_shares":
            return np.arange(self.item.shape[0]) > 0
        cells = np.ones((n_states, *self.axes(n_states, True)[0]), dtype=bool)
        if self.target == "transition":
            np.fill_diagonal(cells, False)
        elif self.target != "initial" and self.item.kind == "simplex":
            cells[np.arange(n_states), self._references(n_states)] = False
        return cells

    def _references(self, n_states: int) -> Array:
        return np.append(self.references, np.zeros(n_states)).astype(int)[:n_states]

    def layout(self, n_states: int, n_groups: int) -> Layout:
        def item(per_state: bool, *last: tuple[int, str]) -> Parameter:
            shape, dims = self.axes(n_states, per_state)
            shape = (*shape, *(n for n, _ in last))
            dims = (*dims, *(dim for _, dim in last))
            relative = self.target == "initial"
            per_state = per_state and self.target != "class_shares"
            return Parameter("real", shape=shape, dims=dims, per_state=per_state, relative=relative)

        layout = {}
        for name, per_state, columns in self.slopes():
            layout[name] = item(per_state, (columns.stop - columns.start, f"{name}_column"))
        for sd, offsets, per_state in self.intercepts(n_states):
            least = 1e-7 * float(np.min(self.unit))
            layout[sd] = replace(item(per_state), kind="positive", lower=least, may_be_zero=True)
            layout[offsets] = item(per_state, (n_groups, "sequence"))
        return layout

    def held(self, layout: Layout, moving: Array, n_states: int) -> Params:
        """For each of its parameters: NaN where it is estimated, 1 for an offset, and else 0."""
        pattern = {}
        for name in self.layout(n_states, 1):
            moves: Any = moving
            if not layout[name].per_state and self.target != "class_shares":
                moves = True if self.target in OF_CHAIN else moving.any(axis=0)
            shape = layout[name].full_shape(n_states)
            free = np.reshape(moves, np.shape(moves) + (1,) * (len(shape) - np.ndim(moves)))
            pattern[name] = np.broadcast_to(np.where(free, np.nan, 0.0), shape).copy()
        for j, role in enumerate(self.design.roles[: self.design.n_per_state]):
            column = pattern[f"{self.target}_raw"][..., j]
            for cell in np.ndindex(column.shape):
                if not role.acts_on(cell):
                    column[cell] = 0.0
                elif role.offset and np.isnan(column[cell]):
                    column[cell] = 1.0
        return pattern

    def units(self, n_states: int) -> Params:
        sds = {sd: self.unit for sd, _, _ in self.intercepts(n_states)}
        return {slopes.name: self.unit[..., None] for slopes in self.slopes()} | sds

    def priors(self, n_states: int, effect: float) -> dict[str, Law]:
        laws: dict[str, Law] = {}
        for slopes in self.slopes():
            laws[slopes.name] = Normal(0.0, effect * self.unit[..., None])
        for sd, offsets, _ in self.intercepts(n_states):
            laws |= {sd: HalfNormal(effect * self.unit), offsets: Normal(0.0, 1.0)}
        return laws

    def of_columns(self, p: Symbolic, rows: Array, n_states: int) -> Numeric:
        """Each cell's shift, with a last axis for the `rows` of working columns."""
        moving = 1.0 * self.moving(n_states)[..., None]
        terms = (p[s.name] @ rows[:, s.columns].T for s in self.slopes())
        return sum((moving * shift for shift in terms), 0 * moving * np.zeros(len(rows)))

    def shift(self, p: Symbolic, rows: Array, groups: Array, n_states: int) -> Numeric:
        """Shape (rows, K, ...). `groups` numbers that of each step."""
        shift = self.of_columns(p, rows, n_states)
        moving = 1.0 * self.moving(n_states)[..., None]
        for sd, offsets, _ in self.intercepts(n_states):
            shift = shift + moving * (p[sd][..., None] * p[offsets])[..., groups]
        return shift.transpose(shift.ndim - 1, *range(shift.ndim - 1))

    def at_rows(self, p: Params, rows: Array, n_states: int) -> Array:
        """The parameter at each of the `rows` of working columns, with no random intercept."""
        shifts = np.moveaxis(self.of_columns(p, rows, n_states), -1, 0)
        return self.shifted(p[self.base], shifts)

    def shifted(self, base: Numeric, shifts: Numeric, ops: Operations = IN_NUMPY) -> Numeric:
        """The parameter at each row of `shifts`. The matrices of all classes move alike."""
        if self.base == "class_transition":
            shifts = shifts[:, None]
        return self.item.shifted(base, self.item.by_step(shifts), ops)

    def coefficients(self, p: Symbolic, n_states: int, ops: Operations = IN_NUMPY) -> Numeric:
        """Those of the user's own columns, along a last axis that begins with the intercept."""
        design, item, base = self.design, self.item, p[self.base]
        rows = design.distinct_rows
        slopes = self.of_columns(p, rows, n_states)[(slice(None),) + (None,) * item.mixed]
        if item.kind == "simplex":
            logs = ops.log(base + 1e-300)
            if self.base == "class_transition":  # the intercept is the mean of the classes'
                logs = (p["class_shares"][:, None, None] * logs).sum(axis=0)
            if self.target == "transition":
                base = logs - logs.diagonal()[:, None]
            elif self.references:
                base = logs - logs[np.arange(n_states), self._references(n_states)][:, None]
            else:
                base = logs - logs[..., :1]
            slopes = slopes - slopes[:1] if self.target == "initial" else slopes
        else:
            base = item.linked(base + 1e-300 * self.on_rates, ops)
        return slopes + base[..., None] * np.eye(len(rows))[0]

    @property
    def coefficient_name(self) -> str:
        return f"{self.target}_coefficients"

    @property
    def coefficient_dims(self) -> tuple[str, ...]:
        return (*self.item.full_dims, f"{self.target}_term")

    def coords(self) -> Coords:
        columns = {
            f"{s.name}_column": np.arange(s.columns.start, s.columns.stop) for s in self.slopes()
        }
        return columns | {f"{self.target}_term": ["Intercept", *self.design.distinct]}


def active(regressions: Iterable[Regression], n_states: int) -> tuple[Regression, ...]:
    """One state has no moves and no choice of start."""
    return tuple(
        regression
        for regression in regressions
        if n_states > 1 or regression.target not in OF_CHAIN
    )


# The user's formulas, checked against a family and coded on the fitted data.


def item_of(target: str, family: Family, on_rates: bool, n_classes: int) -> Parameter:
    if target == "class_shares" and n_classes:
        return replace(SHARES, dims=(CLASS_DIM,), shape=(n_classes,))
    if target in ("initial", "transition"):
        return SHARES if target == "initial" else RATES if on_rates else ROWS
    if target not in family.shiftable():
        known = "can have no formula" if target in family.layout() else "is no parameter"
        raise InputError(
            f"{target!r} {known} in this model. Put one of {[*family.shiftable(), *OF_CHAIN[:2]]} "
            "on the left of the ~."
        )
    return family.layout()[target]


def stream_of(target: str, family: Family, response: Response) -> Response:
    """The part of a response that a parameter describes."""
    for (name, stream), part in zip(family.streams(), response.parts, strict=False):
        if name is not None and target in (f"{name}_{key}" for key in stream.layout()):
            return part
    return response


def needed_steps(
    target: str,
    reads_firsts: bool,
    data: Observations,
    family: Family,
    response: Response,
    wanted: Array | None = None,
) -> Array:
    """Those at which a formula's covariates matter. `wanted` marks gaps that are to be drawn."""
    if target in OF_CHAIN:
        first = data.position == 0
        return first if target in BY_SEQUENCE else ~first | reads_firsts
    scored = stream_of(target, family, response).seen
    needed = scored = scored if wanted is None else scored | wanted
    for lagged in family.lagged():
        if lagged.deviations and lagged.name == target and lagged.given is not None:
            for lag in range(1, 1 + lagged.lags):
                needed = needed | np.roll(scored & (data.position >= lag), -lag)
    return needed


class Groups(NamedTuple):
    """Those that have a random intercept each: their `names`, and the number `of_sequence`."""

    names: list[Hashable]
    of_sequence: Array


def groups_of(regressions: Iterable[Regression], data: Observations) -> Groups:
    named = {random.group for each in regressions for random in each.design.formula.random}
    if len(named) > 1:
        raise InputError(
            f"The random intercepts are for different groups, {sorted(named)}. Use one grouping."
        )
    name, table = next(iter(named), SEQUENCE), data.covariates
    if name == SEQUENCE or (len(data.lengths) == 1 and (table is None or name not in table)):
        return Groups(data.sequence_names, np.arange(len(data.lengths)))
    if table is None or name not in table:
        raise InputError(
            f"(1 | {name}) needs the covariate {name!r}. Pass it in covariates=, or write "
            "(1 | sequence) for the sequences that groups= names (--group)."
        )
    column = table[name].astype(object).map(label, na_action="ignore")
    firsts = column.groupby(data.sequence).first()
    if firsts.isna().any():
        where = data.where(data.firsts[firsts.isna().argmax()])
        raise InputError(f"The group {name!r} is missing at {where}. Give each sequence one.")
    if (changes := column.notna() & (column != firsts.to_numpy()[data.sequence])).any():
        step = int(changes.argmax())
        raise InputError(
            f"The group {name!r} changes to {column[step]!r} at {data.where(step)}, within a "
            "sequence. A group holds whole sequences: correct it, or begin a new sequence there "
            "with groups= (--group)."
        )
    codes, names = pd.factorize(firsts)
    return Groups(list(names), codes.astype(np.int64))


def _check(formula: Formula, item: Parameter, shape: tuple[int, ...]) -> None:
    """`shape` is that of the cells which can have coefficients."""
    text, target = formula.text, formula.target
    if target in BY_SEQUENCE and (formula.random or formula.shared or formula.parts):
        raise InputError(
            f"In the formula {text!r}, {target!r} can have only plain terms for all its cells: "
            "they sum to 1, and are drawn once for each sequence."
        )
    for cell in (part.cell for part in formula.parts if part.cell):
        if item.tied:
            raise InputError(f"{target!r} is tied, so {text!r} cannot name one state. Untie it.")
        if len(cell) > len(shape) or any(i >= size for i, size in zip(cell, shape, strict=False)):
            raise InputError(
                f"The formula {text!r} names {list(cell)}, but {target!r} has shape {shape}, and "
                "counts from 0."
            )


def _references(fixed: Array | None, item: Parameter) -> tuple[int, ...]:
    """If some state cannot give the first category: each state's own, or its first possible."""
    if fixed is None or item.kind != "simplex" or fixed.ndim != 2 or not np.any(fixed[:, 0] == 0):
        return ()
    possible = fixed != 0
    if possible.shape[0] == possible.shape[1] and possible.diagonal().all():
        return tuple(range(len(possible)))
    return tuple(possible.argmax(axis=1).tolist())


def bind_formula(
    formula: Formula,
    data: Observations,
    family: Family,
    response: Response,
    chain: Chain,
    stationary: bool,
    held: Params,
    n_states: int,
) -> Regression:
    """A parameter of the family that is `held` at a fixed value has it where all terms are 0."""
    target = formula.target
    item = item_of(target, family, not chain.in_steps, chain.n_classes)
    _check(
        formula,
        item,
        (n_states,) * 2 if target == "transition" else (n_states, *item.shape[item.mixed :]),
    )
    stationary = stationary and target == "transition"
    needed = needed_steps(target, stationary or chain.by_stays, data, family, response)
    # An impossible label stays so at any covariates, and so ties nothing to their origin.
    fixed = held.get(target, np.array(np.nan))
    only_zeros = item.kind == "simplex" and not np.any((fixed > 0) & (fixed < 1))
    design = Design.learn(formula, data, needed, centred=target not in held or only_zeros)
    if not formula.intercept and not design.spans_intercept:
        if (
            item.kind == "simplex"
            or target in OF_CHAIN
            or any(map(design.spans_constant, formula.shared))
        ):
            raise InputError(
                f"The formula {formula.text!r} needs its intercept. Remove the 0 or -1."
            )
        design = Design.learn(formula, data, needed, centred=False)
    is_location = any(location.name == target for location in family.locations())
    unit = family.units(response)[target][1] if is_location else 1.0
    references = _references(held.get(target), item)
    unit = np.asarray(unit, dtype=float)
    regression = Regression(design, item, unit, stationary, references, chain.moves, chain.by_stays)
    if formula.random and len(groups_of([regression], data).names) < 2:
        raise InputError(
            f"The formula {formula.text!r} lets sequences differ, but the data are one sequence "
            "or one group of them. Name the sequences with groups= in Observations (--group)."
        )
    return regression


# A formula and what it learnt from its data, as JSON and back. The keys are the file format.

_LISTS = ("covariates", "names", "dropped")


def to_records(regressions: tuple[Regression, ...]) -> list[dict[str, Any]]:
    return [
        {key: list(getattr(regression.design, key)) for key in _LISTS}
        | {key: getattr(regression.design, key).tolist() for key in ("centre", "basis")}
        | {key: getattr(regression.design, key) for key in ("text", "learnt", "centred")}
        | {
            "shared": [role.shared for role in regression.design.roles],
            "cells": [list(role.cell) for role in regression.design.roles],
            "offsets": [role.offset for role in regression.design.roles],
            "references": list(regression.references),
            "n_classes": regression.item.shape[0] if regression.target == "class_shares" else 0,
            "unit": regression.unit.tolist(),
            "stationary": regression.stationary,
            "on_rates": regression.on_rates,
            "moves": regression.moves,
            "by_stays": regression.by_stays,
        }
        for regression in regressions
    ]


def _regression(record: dict[str, Any], family: Family) -> Regression:
    size = len(record["names"])
    fields = {key: record[key] for key in ("text", "learnt", "centred")}
    fields |= {key: tuple(record[key]) for key in _LISTS}
    centre, basis = (np.array(record[key], dtype=float) for key in ("centre", "basis"))
    # Formats before 4 had no rates, and those before 10 lacked the other keys that have defaults.
    cells = record.get("cells", [()] * size)
    offsets = record.get("offsets", [False] * size)
    roles = tuple(map(Role, map(tuple, cells), record["shared"], offsets))
    design = Design(**fields, roles=roles, centre=centre, basis=basis.reshape(size, size))
    on_rates, n_classes = record.get("on_rates", False), record.get("n_classes", 0)
    item = item_of(parse(design.text).target, family, on_rates, n_classes)
    references = tuple(record.get("references", ()))
    unit = np.array(record["unit"])
    moves = record.get("moves", "rates" if on_rates else "transition")
    return Regression(
        design, item, unit, record["stationary"], references, moves, record.get("by_stays", False)
    )


def from_records(records: list[dict[str, Any]], family: Family) -> tuple[Regression, ...]:
    return tuple(_regression(record, family) for record in records)
