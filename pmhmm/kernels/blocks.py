"""A recursion over very many steps, as blocks that run on all cores."""

import functools
import itertools
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from pmhmm.kernels.calls import Call, Plan, bind, in_python, names_of
from pmhmm.kernels.recursion import forward_backward
from pmhmm.kernels.seams import Seam, seam_at
from pmhmm.support.threads import block_edges, is_long, side_by_side
from pmhmm.support.types import Array

Wires = dict[str, Any]
_OF_STEPS = ("table", "weights", "densities")
_OF_SEQUENCES = ("lengths", "importance", "each")
# These have one row for all, or a row for each step or for each sequence.
_OF_EITHER = ("transition", "d_transition", "initial", "d_initial")


def threaded(function: Callable[[], float]) -> Call:
    """A Python function that only hands out compiled work, and so counts as compiled."""
    return in_python(function)._replace(compiled=True)


def _share(wires: Wires, sequences: slice, steps: slice, common: Collection[str]) -> Wires:
    """A block's rows of the arrays that have rows for it."""
    share = {name: wires[name][steps] for name in _OF_STEPS if name in wires}
    share |= {name: wires[name][sequences] for name in _OF_SEQUENCES if name in wires}
    for name in _OF_EITHER:
        if len(wires[name]) > 1 and name.removeprefix("d_") not in common:
            by_step = len(wires[name]) == len(wires["table"])
            share[name] = wires[name][steps if by_step else sequences]
    return share


def _by_sequences(function: Callable[..., float], wires: Wires, common: Collection[str]) -> float:
    firsts = np.append(0, np.cumsum(wires["lengths"]))
    bounds = np.unique(np.searchsorted(firsts, block_edges(len(wires["table"]))))
    plans, copies = [], []
    for first, end in itertools.pairwise(bounds):
        share = _share(wires, slice(first, end), slice(firsts[first], firsts[end]), common)
        # What every block would write to, each gets for itself.
        written = (name for name in wires.keys() - share if name == "room" or name.startswith("d_"))
        copies.append({name: np.zeros(wires[name].shape) for name in written})
        plans.append(Plan([bind(function, **wires | share | copies[-1])]))
    value = sum(side_by_side(plans))
    for name in copies[0].keys() - {"room"}:
        wires[name][...] = sum(own[name] for own in copies)
    return value


def by_sequences(
    function: Callable[..., float], wires: Wires, common: Collection[str] = ()
) -> Call:
    """As `bind`, for a pass such as `sparse_pass`. The `common` arrays serve every sequence."""
    wires = {name: wires[name] for name in names_of(function)}
    if not is_long(len(wires["table"])):
        return bind(function, **wires)
    return threaded(functools.partial(_by_sequences, function, wires, common))


def _seams(table: Array, transition: Array, firsts: Array) -> list[Seam]:
    """At those edges of blocks that lie well inside a sequence."""
    edges, seams = block_edges(len(table)), []
    for step in edges[1:-1]:
        following = np.searchsorted(firsts, step)
        room = min(step - firsts[following - 1], firsts[following] - step, edges[1])
        if room > edges[1] // 4 and (seam := seam_at(table, transition, int(step), int(room))):
            seams.append(seam)
    return seams


def _by_pieces(wires: Wires) -> float:
    """Each piece between seams is a sequence that starts and ends as its neighbours say."""
    table, transition, initial = wires["table"], wires["transition"], wires["initial"]
    firsts, varies = np.append(0, np.cumsum(wires["lengths"])), len(transition) > 1
    if not (seams := _seams(table, transition, firsts)):
        return _by_sequences(forward_backward, wires, ())
    cuts = np.union1d(firsts, [seam.step for seam in seams])
    starts, d_starts = np.zeros((2, len(cuts) - 1, initial.shape[1]))
    opens = np.isin(cuts[:-1], firsts)
    starts[opens] = initial
    starts[~opens] = [seam.filtered @ transition[seam.step * varies] for seam in seams]
    for seam in seams:
        table[seam.step - 1, : initial.shape[1]] += np.log(seam.onward)
    pieces = {"initial": starts, "d_initial": d_starts, "lengths": np.diff(cuts)}
    value = _by_sequences(forward_backward, wires | pieces, ())
    wires["d_initial"][...] = d_starts[opens] if len(initial) > 1 else d_starts[opens].sum(axis=0)
    for seam, d_start in zip(seams, d_starts[~opens], strict=True):
        wires["d_transition"][seam.step * varies] += np.outer(seam.filtered, d_start)
        value -= math.log(seam.filtered @ seam.onward)
    return value


def _long_pass(wires: Wires) -> float:
    value = _by_pieces(wires)
    for name in () if np.isfinite(value) else ("weights", "d_transition", "d_initial"):
        wires[name].fill(0.0)
    return value


def dense_pass(wires: Wires) -> Call:
    """The call of `forward_backward` on these arrays."""
    wires = {name: wires[name] for name in names_of(forward_backward)}
    if not is_long(len(wires["table"])):
        return bind(forward_backward, **wires)
    return threaded(functools.partial(_long_pass, wires))
