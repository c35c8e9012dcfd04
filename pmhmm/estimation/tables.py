"""Tables of a fit's estimates, coefficients and sequences' own effects."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.data.formulas import Cell
from pmhmm.engine.random_effects import Integral
from pmhmm.model.lags import lags_of
from pmhmm.model.regression import Regression
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import CLASS_DIM, STATE_DIMS, Quantity
from pmhmm.support.display import cell_names
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

INDEX = ["parameter", "state", "term"]
Names = Sequence[str] | None


def entry_names(name: str, quantity: Quantity, state_names: Names) -> list[str]:
    labels = [
        state_names if dim in STATE_DIMS and len(state_names or ()) == len(coords) else coords
        for dim, coords in quantity.dims.items()
    ]
    return cell_names(name, labels)  # type: ignore[arg-type]


def _state(
    structure: Structure, dims: tuple[str, ...], cell: Cell, shared: bool, names: Names
) -> int | str:
    """A state's name or number, a move as "0 to 1", or "all"; then any other axis's label."""
    coords = structure.coords()
    pairs = list(zip(dims, cell, strict=False))
    states = [names[k] if names else k for dim, k in pairs if dim in STATE_DIMS]
    others = [str(coords[dim][i]) for dim, i in pairs if dim in coords]
    if shared or not states:
        label: int | str = "all"
    else:
        label = states[0] if len(states) == 1 else f"{states[0]} to {states[1]}"
    if dims == (CLASS_DIM,):
        return f"class {others[0]}"
    return ", ".join([str(label), *others]) if others else label


def _of_formula(
    structure: Structure, regression: Regression, names: Names
) -> Iterator[tuple[Hashable, str, str | None, Cell]]:
    design, item, target = regression.design, regression.item, regression.target
    moving = structure.moving(regression).copy()
    dims = regression.coefficient_dims[:-1]
    moving[0] &= target != "initial"
    for cell in map(tuple, np.argwhere(item.by_step(moving[None])[0]).tolist()):
        of_state = _state(structure, dims, cell, item.tied, names)
        yield of_state, "Intercept", regression.coefficient_name, (*cell, 0)
        for j, term in enumerate(design.distinct, 1):
            if roles := design.roles_of(term, (cell[0], *cell[1 + item.mixed :])):
                shared = item.tied or all(role.shared for role in roles)
                state = _state(structure, dims, cell, shared, names)
                yield state, term, regression.coefficient_name, (*cell, j)
        for term in design.dropped:
            if term not in design.names:
                yield of_state, term, None, cell
    for sd, _, per_state in regression.intercepts(structure.n_states):
        for cell in map(tuple, np.argwhere(np.isnan(structure.pattern[sd])).tolist()):
            state = _state(
                structure, structure.layout[sd].variable_dims, cell, not per_state, names
            )
            yield state, f"sd(1 | {design.group})", sd, cell


def _of_lags(structure: Structure, names: Names) -> Iterator[tuple[str, Hashable, str, str, Cell]]:
    targets = [regression.target for regression in structure.regressions]
    for location in lags_of(structure.family):
        name, rho = location.name, str(location.rho)
        if name not in targets:
            for cell in np.ndindex(structure.pattern[name].shape):
                dims = structure.layout[name].variable_dims
                yield name, _state(structure, dims, cell, False, names), "Intercept", name, cell
        item = structure.layout[rho]
        for cell in np.ndindex(structure.pattern[rho].shape):
            dims, term = ("state", *item.dims[:-1]), f"lag {cell[-1] + 1}"
            if location.full:
                dims, term = dims[:-1], f"{term} of {structure.coords()[dims[-1]][cell[-2]]}"
            yield name, _state(structure, dims, cell, item.tied, names), term, rho, cell


def _table(
    rows: Mapping[Any, Sequence[float]], index: list[str], columns: list[str]
) -> pd.DataFrame:
    """Grouped by parameter and state, in an index that pandas takes as sorted."""
    keys = [np.array([key[i] for key in rows], dtype=object) for i in range(len(index))]
    levels = [list(dict.fromkeys(key)) for key in keys]
    levels[1].sort(key=lambda state: (1, 0) if isinstance(state, str) else (0, state))
    codes = [
        pd.Index(level, dtype=object, tupleize_cols=False).get_indexer(key)
        for level, key in zip(levels, keys, strict=True)
    ]
    order = np.lexsort([codes[1], codes[0]])
    labels = pd.MultiIndex(levels, [code[order] for code in codes], names=index)
    return pd.DataFrame(np.reshape(list(rows.values()), (-1, len(columns)))[order], labels, columns)


def coefficient_table(
    structure: Structure, columns: Mapping[str, Mapping[str, Array]], names: Names
) -> pd.DataFrame:
    """`columns` has, for each column of the table, its values for every quantity."""
    entries = [
        (r.target, *entry)
        for r in structure.regressions
        for entry in _of_formula(structure, r, names)
    ]
    rows = {
        (target, state, term): [
            np.nan if name is None else column[name][cell] for column in columns.values()
        ]
        for target, state, term, name, cell in [*entries, *_of_lags(structure, names)]
    }
    table = _table(rows, INDEX, list(columns))
    return table[table["se"] != 0] if "se" in table else table


def ratio_table(structure: Structure, coefficients: pd.DataFrame) -> pd.DataFrame:
    kinds = {}
    for regression in structure.regressions:
        if regression.on_rates:
            kinds[regression.target] = "hazard ratio"
        elif regression.item.range in ("probability", "positive"):
            kinds[regression.target] = (
                "ratio" if regression.item.range == "positive" else "odds ratio"
            )
    terms = [(r.target, term) for r in structure.regressions for term in r.design.distinct]
    pairs = zip(*map(coefficients.index.get_level_values, ("parameter", "term")), strict=True)
    table = coefficients[np.array([pair in terms and pair[0] in kinds for pair in pairs], bool)]
    if table.empty:
        raise InputError(
            "No formula of this fit has a log or logit link, so there are no ratios. Read the "
            "coefficients."
        )
    ratios = np.exp(pd.DataFrame(table)[["estimate", "lower", "upper"]])
    return ratios.assign(kind=table.index.get_level_values("parameter").map(kinds))


def summary_table(
    quantities: Mapping[str, Quantity], columns: Mapping[str, Mapping[str, Array]], names: Names
) -> pd.DataFrame:
    """A row for each cell of each quantity that is not fixed."""
    index = [entry for name, each in quantities.items() for entry in entry_names(name, each, names)]
    cells = {
        title: np.concatenate([np.ravel(column[name]) for name in quantities])
        for title, column in columns.items()
    }
    table = pd.DataFrame(cells, index)
    return table[table["se"] != 0]


def sequence_table(
    integral: Integral, names: Sequence[Hashable], state_names: Names
) -> pd.DataFrame:
    structure = integral.structure
    mean, variance = integral.nodes.moments()
    means, sds = (structure.named(integral.placed(z)) for z in (mean, np.sqrt(variance)))
    rows = {}
    for regression in structure.regressions:
        for sd, offsets, per_state in regression.intercepts(structure.n_states):
            for cell in map(tuple, np.argwhere(np.isnan(structure.pattern[sd])).tolist()):
                state = _state(
                    structure, structure.layout[sd].variable_dims, cell, not per_state, state_names
                )
                for s, name in enumerate(names):
                    moments = (means[sd][cell] * each[offsets][(*cell, s)] for each in (means, sds))
                    rows[regression.target, state, name] = list(moments)
    return _table(rows, [*INDEX[:2], "sequence"], ["estimate", "se"])


def estimates_by_state(coefficients: pd.DataFrame) -> list[pd.DataFrame]:
    """For printing: a table for each parameter, with a row for each term."""
    table, tables = coefficients.reset_index(), []
    for name, of_parameter in table.groupby("parameter", sort=False):
        wide = {
            state: rows.set_index("term")["estimate"]
            for state, rows in of_parameter.groupby("state", sort=False)
        }
        tables.append(pd.concat(wide, axis=1, sort=False).rename_axis(index=None, columns=name))
    return tables
