"""From the fixes of a track to its steps and turning angles."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pmhmm.data.grid import on_grid
from pmhmm.data.inputs import as_pandas
from pmhmm.data.observations import Observations
from pmhmm.data.times import as_times
from pmhmm.support.display import listing
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

MOVES = ("step", "angle")
_LONGITUDE, _LATITUDE = (
    re.compile(rf"(.*[\W_])?({short})([\W_].*)?|.*{word}.*", re.IGNORECASE)
    for short, word in (("lon|long|lng", "longitude"), ("lat", "latitude"))
)


def _refuse(fixes: Observations, bad: Array, problem: str) -> None:
    if bad.any():
        step = int(bad.argmax())
        x, y = fixes.values[step]
        raise InputError(f"The fix at {fixes.where(step)}, ({x:.10g}, {y:.10g}), {problem}")


def _check(fixes: Observations, lonlat: bool) -> None:
    if any(fixes.labels):
        name = fixes.columns[fixes.labels[0] is None]
        raise InputError(f"The coordinate {name!r} holds text. Make it numbers, or NaN if lost.")
    x, y = fixes.values.T
    x_name, y_name = map(str, fixes.columns)
    if _LATITUDE.fullmatch(x_name) and _LONGITUDE.fullmatch(y_name):
        raise InputError(f"The longitude comes first. Give {y_name!r} and then {x_name!r}.")
    if lonlat:
        cure = (
            "Give the longitude first, in degrees. For projected coordinates, leave out lonlat "
            "(--lonlat)."
        )
        _refuse(fixes, np.abs(y) > 90, f"has a latitude beyond 90. {cure}")
        _refuse(fixes, (x < -180) | (x > 360), f"has a longitude outside -180 to 360. {cure}")
        if np.nanmedian(np.hypot(x, y)) > 1:
            _refuse(
                fixes,
                (x == 0) & (y == 0),
                "is what a collar writes for a lost one. Make it NaN or empty.",
            )
    elif (
        _LONGITUDE.fullmatch(x_name) and _LATITUDE.fullmatch(y_name) and not (np.abs(y) > 90).any()
    ):
        raise InputError(
            f"{x_name!r} and {y_name!r} look like degrees, which are no unit of length. Set "
            "lonlat=True (--lonlat), or rename the columns if they are projected."
        )


def _legs(start: Array, end: Array, lonlat: bool) -> tuple[Array, Array, Array]:
    """Each one's length, and its heading as it leaves and as it arrives, anticlockwise."""
    if not lonlat:
        dx, dy = (end - start).T
        return np.hypot(dx, dy), np.arctan2(dy, dx), np.arctan2(dy, dx)
    from pyproj import Geod

    onward, back, metres = Geod(ellps="WGS84").inv(*start.T, *end.T)
    return metres / 1000, -np.radians(onward), np.pi - np.radians(back)


def moves_of(fixes: Observations, lonlat: bool) -> Observations:
    """The same steps, with the length and the angle of each in place of its two coordinates."""
    _check(fixes, lonlat)
    lengths, leaves, arrives = _legs(fixes.values, np.roll(fixes.values, -1, axis=0), lonlat)
    lengths[fixes.lengths.cumsum() - 1] = np.nan
    # A leg of no length has no heading.
    turns = (lengths > 0) & (np.roll(lengths, 1) > 0)
    angles = np.where(turns, np.angle(np.exp(1j * (leaves - np.roll(arrives, 1)))), np.nan)
    return fixes.changed(values=np.column_stack([lengths, angles]), columns=MOVES)


def steps_and_angles(
    fixes: pd.DataFrame,
    x: Hashable,
    y: Hashable,
    groups: Hashable | None = None,
    times: Hashable | None = None,
    lonlat: bool = False,
) -> pd.DataFrame:
    """The table of fixes with two more columns, `step` and `angle`, as moveHMM defines them.

    A row's step leads to the next fix. Its angle is the turn made at that row, in radians and
    anticlockwise. A step is NaN if either end is lost, and an angle also beside a step of length 0.

    Parameters
    ----------
    x, y : column names
        Projected coordinates give steps in their own unit.
    groups : column name, optional
        That of each row's animal or trip.
    times : column name, optional
        The fixes are then sorted and put on their grid, with a row for each one that was lost.
        A long pause ends a burst, and the new column `sequence` names each burst.
    lonlat : bool
        Whether `x` and `y` are longitude and latitude. Steps are then in kilometres, on the
        ellipsoid WGS 84.
    """
    table = pd.DataFrame(as_pandas(fixes))
    if absent := [name for name in (x, y, groups, times) if name is not None and name not in table]:
        raise InputError(f"There is no column {absent[0]!r}, only {listing(list(table), 30)}.")
    named = None if groups is None else table[groups].to_numpy()
    if times is None:
        data = moves_of(Observations(table[[x, y]].reset_index(drop=True), named), lonlat)
        return table.assign(**dict(zip(MOVES, np.asarray(data.wrap(data.values)).T, strict=True)))
    sequence = np.zeros(len(table)) if named is None else pd.factorize(named)[0]
    when = as_times(table[times], sequence)
    order = np.lexsort((when, sequence))
    data = Observations(
        table[[x, y]].reset_index(drop=True).iloc[order],
        None if named is None else named[order],
        times=when[order],
    )
    # Messages then count the user's own rows.
    data = moves_of(on_grid(data.changed(rows=order, index=None)), lonlat)
    table = table.reset_index(drop=True)
    zone = getattr(table[times].dtype, "tz", None)
    table = table.reindex(data.row_numbers).reset_index(drop=True)
    table[times] = (
        data.times if zone is None else pd.Index(data.times).tz_localize("UTC").tz_convert(zone)
    )
    if groups is not None and named is not None:
        table[groups] = pd.unique(named)[data.owners[data.sequence]]
    bursts = np.array(data.sequence_names, dtype=object)[data.sequence]
    return table.assign(**dict(zip(MOVES, data.values.T, strict=True)), sequence=bursts)
