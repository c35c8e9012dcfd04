"""A map of a decoded track."""

import numpy as np
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from pmhmm.bayes.predictive import FitOrDraws, estimates_in
from pmhmm.data.inputs import aligned
from pmhmm.plots.style import FAINT, INK, Figure, colour, literal, panels, point, warn_on
from pmhmm.support.types import PmModel

_MOST_NAMED = 12


def track(
    fit: FitOrDraws, x: ArrayLike, y: ArrayLike, lonlat: bool = False, model: PmModel | None = None
) -> Figure:
    """Each step of a track in the colour of its most probable state.

    `x` and `y` have the fix of each row of the fitted data. With `lonlat` they are degrees.
    """
    estimates = estimates_in(fit, model)
    data = estimates.model.data
    values = estimates.thinned(100)
    rows = estimates.model.data.row_numbers
    given = [np.asarray(aligned(each, data.index, "x and y"), dtype=float) for each in (x, y)]
    if any(each.shape != (np.count_nonzero(rows >= 0),) for each in given):
        raise ValueError(f"x and y need one number for each of the {(rows >= 0).sum():,} rows.")
    fixes = np.where(rows[:, None] >= 0, np.column_stack(given)[rows], np.nan)
    if lonlat and np.ptp(east := fixes[np.isfinite(fixes[:, 0]), 0]) > np.ptp(east % 360):
        fixes[:, 0] %= 360  # it crosses the date line
    if estimates.are_draws:
        path = np.mean(list(estimates.model.smoothed(values)), axis=0).argmax(axis=1)
    else:
        path = next(estimates.model.trellises(values)).viterbi()[0]
    figure, ((ax,),) = panels(1, 1, (7.5, 6.5))
    for name, part in zip(data.sequence_names, np.split(fixes, data.firsts[1:]), strict=True):
        found = part[np.isfinite(part).all(axis=1)]
        ax.plot(*found.T, color=FAINT, linewidth=0.6, linestyle=":")  # across lost fixes
        if len(found) and 1 < len(data.lengths) <= _MOST_NAMED:
            ax.annotate(literal(name), found[0], color=INK, fontsize="small")
    legs = np.stack([fixes[:-1], fixes[1:]], axis=1)
    has_leg = data.position[1:] > 0
    for k, title in enumerate(estimates.state_titles):
        ax.add_collection(
            LineCollection(legs[has_leg & (path[:-1] == k)], colors=colour(k), linewidths=1)
        )
        # Short steps lie close together, and would be hidden under the long ones.
        ax.plot(
            *fixes[path == k].T, **point(k), markersize=2.5, label=literal(title), zorder=200 - k
        )
    ax.set_aspect(1 / np.cos(np.radians(np.nanmean(fixes[:, 1]))) if lonlat else 1, "datalim")
    names = ("longitude", "latitude") if lonlat else ("x", "y")
    x_name, y_name = (
        getattr(each, "name", None) or name for each, name in zip((x, y), names, strict=True)
    )
    ax.set(xlabel=literal(x_name), ylabel=literal(y_name))
    figure.legend(loc="outside upper center", ncols=8, frameon=False, markerscale=2.5)
    return warn_on(figure, list(estimates.notes))
