"""What `predict` gives for each quantity that has covariates, against each of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pmhmm.bayes.predictive import FitOrDraws, estimates_in
from pmhmm.data.formulas import SEQUENCE
from pmhmm.estimation.fitted_model import FittedModel
from pmhmm.estimation.predict import cycle_of, predict
from pmhmm.parameters.layout import STATE_DIMS
from pmhmm.plots.style import Figure, colour, line, literal, panels, point, warn_on
from pmhmm.support.errors import check_level
from pmhmm.support.types import Array, PmModel

_GRID, _FEW, _MOST_PANELS, _ACROSS = 60, 6, 60, 3
_TITLES = {
    "transition": "probability of a move",
    "rates": "rate of a move",
    "stationary": "stationary share",
}


class _Panel(NamedTuple):
    """Each of the `lines` is a table with a row for each value on the `grid`."""

    covariate: str
    grid: Array
    title: str
    lines: dict[str, pd.DataFrame]

    @property
    def smooth(self) -> bool:
        return self.grid.dtype.kind in "iuf" and len(self.grid) > _FEW


def _grid(column: pd.Series, turn: pd.Series | None) -> Array:
    """`turn` has its values over one cycle of the transitions."""
    if column.dtype.kind not in "iuf" or column.nunique() <= _FEW:
        return np.asarray(pd.Categorical(column).remove_unused_categories().categories)
    if turn is not None:
        return np.unique(turn)[:: len(turn) // (2 * _GRID) + 1]
    return np.linspace(column.min(), column.max(), _GRID)


def _panels(fitted: FittedModel, name: str, covariate: str, level: float) -> Iterator[_Panel]:
    model, title = fitted.model, _TITLES.get(name, name)
    used, turn = model.covariates(name), None
    if name in _TITLES:
        cycle = cycle_of(model, fitted.values)
        turn = cycle.get(covariate)
        title = title if cycle.empty else title.replace("stationary", "periodic")
    at = {covariate: _grid(used[covariate], turn)}
    if SEQUENCE in used and covariate != SEQUENCE:
        at[SEQUENCE] = np.array(used[SEQUENCE].iloc[:1])
        title += f", in sequence {at[SEQUENCE][0]}"
    if name not in _TITLES and model.has_lags:
        title += " before any lags"
    table = predict(fitted, name, at, level)
    dims = [column for column in table.columns[:-4] if column not in used]
    states = [d for d in dims if d in STATE_DIMS]
    others = [d for d in dims if d not in STATE_DIMS]
    titles = dict(zip(fitted.states, fitted.state_titles, strict=True))
    for cell, of_cell in table.groupby(others, sort=False) if others else [((), table)]:
        lines = {}
        for key, rows in of_cell.groupby(states, sort=False) if states else [((), of_cell)]:
            if len(key) < 2:
                lines["".join(titles.get(state, str(state)) for state in key) or "all"] = rows
            elif len(set(key)) > 1 and rows["estimate"].any():
                lines[" to ".join(map(str, key))] = rows
        yield _Panel(covariate, at[covariate], ", ".join([title, *map(str, cell)]), lines)


def _draw(ax: Axes, panel: _Panel) -> None:
    for k, (label, rows) in enumerate(panel.lines.items()):
        estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy().T
        if panel.smooth:
            ax.plot(panel.grid, estimate, **line(k), label=literal(label))
            ax.fill_between(panel.grid, lower, upper, color=colour(k), alpha=0.18, linewidth=0)
            continue
        places = np.arange(len(panel.grid)) + 0.5 * ((k + 0.5) / len(panel.lines) - 0.5)
        ax.plot(places, estimate, **point(k), label=literal(label))
        ax.vlines(places, lower, upper, color=colour(k))
        ax.set_xticks(range(len(panel.grid)), map(literal, panel.grid))
    ax.set(xlabel=literal(panel.covariate), ylabel=literal(panel.title))
    ax.legend(frameon=False, fontsize="small", ncols=1 + len(panel.lines) // 7)


def effects(
    fit: FitOrDraws, covariate: str | None = None, level: float = 0.95, model: PmModel | None = None
) -> Figure:
    """Each parameter that has covariates, and the shares of the states, against each `covariate`.

    The curves and their pointwise bands are those of `pmhmm.predict`.
    """
    fitted = estimates_in(fit, model)
    check_level(level)
    names, moves = fitted.model.quantity_names, fitted.model.moves
    skipped = (*_TITLES, "sojourn_times", "initial")
    shown = [*(name for name in names if name not in skipped), moves, "stationary"]
    shown += ["initial"] if "initial" in names and fitted.model.covariates(moves).empty else []
    pairs = [(name, c) for name in shown for c in fitted.model.covariates(name)]
    if not (known := list(dict.fromkeys(c for _, c in pairs))):
        raise ValueError(
            "This model has no covariates. Give it some with formula=, or in PyMC as pm.Data."
        )
    if covariate not in (None, *known):
        raise ValueError(f"covariate must be one of {known}, not {covariate!r}.")
    each = [
        panel
        for name, c in pairs
        if covariate in (None, c)
        for panel in _panels(fitted, name, c, level)
    ]
    doubts = list(fitted.notes)
    if len(each) > _MOST_PANELS:
        doubts.append(f"Only the first {_MOST_PANELS} panels are shown. Pick a covariate.")
    if any(rows["lower"].isna().any() for panel in each for rows in panel.lines.values()):
        doubts.append("A band is missing where an estimate has no standard error.")
    each = each[:_MOST_PANELS]
    across = min(len(each), _ACROSS - (len(each) == 4))
    down = -(-len(each) // across)
    figure, axes = panels(down, across, (4.2 * across + 0.5, 3.3 * down + 0.3))
    for ax, panel in zip(axes.flat, each, strict=False):
        _draw(ax, panel)
    for ax in axes.flat[len(each) :]:
        ax.remove()
    return warn_on(figure, doubts)
