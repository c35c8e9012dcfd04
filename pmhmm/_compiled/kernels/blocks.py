"""A recursion over very many steps, as blocks that run on all cores."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmhmm._compiled.kernels.calls import Call, Plan, bind, in_python, names_of
from pmhmm._compiled.kernels.compiling import Kernel, helper, kernel
from pmhmm._compiled.kernels.forward_backward import SAFE, forward_backward
from pmhmm.support.parallel import block_edges, is_long, side_by_side
from pmhmm.support.types import Array

# Places where one long sequence can be cut without changing its likelihood.
#
# The product of the transitions and densities of a stretch soon has proportional rows: whatever
# came before the stretch no longer bears on the state after it. Where that holds to rounding on
# both sides of a step, the probabilities that the two passes would bring there are known at once.

_ROUNDING = 1e-13
_NOTHING = 1e-200


class Seam(NamedTuple):
    """A cut before `step`. Both vectors sum to 1, and are for the state just before it."""

    step: int
    filtered: Array  # its probability, given the steps so far
    onward: Array  # in proportion to the likelihood of the later steps, given it


@helper
def _proportional(rows: Array, shares: Array) -> bool:
    """Also write the first row's `shares`."""
    for i in range(len(rows)):
        mass = rows[i].sum()
        for k in range(len(shares)):
            share = rows[i, k] / mass
            shares[k] = shares[k] if i else share
            if not abs(share - shares[k]) <= _ROUNDING * share + _NOTHING:
                return False
    return True


@kernel
def _forgets(
    table: Array, transition: Array, step: int, reach: int, later: bool, shares: Array
) -> bool:
    """Multiply outwards from a cut before `step`, for at most `reach` steps, until rows agree.

    For the `later` steps, the product is transposed.
    """
    n, stride = len(shares), int(len(transition) > 1)
    product, grown, densities = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    for i in range(n):
        for k in range(n):
            product[i, k] = transition[step * stride, k, i] if later else 1.0 * (i == k)
    if not transition[step * stride].min() >= SAFE:
        return False
    for distance in range(reach):
        t = step + distance if later else step - 1 - distance
        matrix = transition[(t + later) * stride]
        top = table[t, :n].max()
        if not matrix.min() >= SAFE:
            return False
        for j in range(n):
            densities[j] = np.exp(table[t, j] - top)
        grown.fill(0.0)
        for i in range(n):
            for j in range(n):
                factor = (matrix[j, i] if later else matrix[i, j]) * densities[j]
                for k in range(n):
                    grown[i, k] += factor * product[j, k]
        largest = grown.max()
        for i in range(n):
            for k in range(n):
                product[i, k] = grown[i, k] / largest
        if _proportional(product, shares):
            return True
    return False


def seam_at(table: Array, transition: Array, step: int, room: int) -> Seam | None:
    """None if the chain remembers too long. The sequence has `room` steps on each side."""
    n_states = transition.shape[1]
    seam = Seam(step, np.zeros(n_states), np.zeros(n_states))
    # A step here costs about as much as 2 K steps of the recursion.
    reach = room // (16 * n_states)
    sides = (False, seam.filtered), (True, seam.onward)
    found = all(_forgets(table, transition, step, reach, *side) for side in sides)
    return seam if found else None


Buffers = dict[str, Any]
_OF_STEPS = ("table", "weights", "densities")
_OF_SEQUENCES = ("lengths", "importance", "each")
# These have one row for all, or a row for each step or for each sequence.
_OF_EITHER = ("transition", "d_transition", "initial", "d_initial", "shares", "d_shares")


def threaded(function: Callable[[], float]) -> Call:
    """A Python function that only hands out compiled work, and so counts as compiled."""
    return in_python(function)._replace(compiled=True)


def _share(buffers: Buffers, sequences: slice, steps: slice) -> Buffers:
    """A block's rows of the arrays that have rows for it."""
    share = {name: buffers[name][steps] for name in _OF_STEPS if name in buffers}
    share |= {name: buffers[name][sequences] for name in _OF_SEQUENCES if name in buffers}
    for name in _OF_EITHER:
        if len(buffers.get(name, ())) > 1:
            by_step = len(buffers[name]) == len(buffers["table"])
            share[name] = buffers[name][steps if by_step else sequences]
    return share


def _by_sequences(function: Kernel, buffers: Buffers) -> float:
    firsts = np.append(0, np.cumsum(buffers["lengths"]))
    bounds = np.unique(np.searchsorted(firsts, block_edges(len(buffers["table"]))))
    plans, copies = [], []
    for first, end in itertools.pairwise(bounds):
        share = _share(buffers, slice(first, end), slice(firsts[first], firsts[end]))
        # What every block would write to, each gets for itself.
        written = (
            name for name in buffers.keys() - share if name == "room" or name.startswith("d_")
        )
        copies.append({name: np.zeros(buffers[name].shape) for name in written})
        plans.append(Plan([bind(function, **buffers | share | copies[-1])]))
    value = sum(side_by_side(plans))
    for name in copies[0].keys() - {"room"}:
        buffers[name][...] = sum(copy[name] for copy in copies)
    return value


def by_sequences(function: Kernel, buffers: Buffers) -> Call:
    """As `bind`, for a pass such as `sparse_pass`."""
    buffers = {name: buffers[name] for name in names_of(function)}
    if not is_long(len(buffers["table"])):
        return bind(function, **buffers)
    return threaded(functools.partial(_by_sequences, function, buffers))


def _seams(table: Array, transition: Array, firsts: Array) -> list[Seam]:
    """At those edges of blocks that lie well inside a sequence."""
    edges, seams = block_edges(len(table)), []
    for step in edges[1:-1]:
        following = np.searchsorted(firsts, step)
        room = min(step - firsts[following - 1], firsts[following] - step, edges[1])
        if room > edges[1] // 4 and (seam := seam_at(table, transition, int(step), int(room))):
            seams.append(seam)
    return seams


def _by_pieces(buffers: Buffers) -> float:
    """Each piece between seams is a sequence that starts and ends as its neighbours say."""
    table, transition, initial = buffers["table"], buffers["transition"], buffers["initial"]
    firsts = np.append(0, np.cumsum(buffers["lengths"]))
    varies = len(transition) > 1
    if not (seams := _seams(table, transition, firsts)):
        return _by_sequences(forward_backward, buffers)
    cuts = np.union1d(firsts, [seam.step for seam in seams])
    starts, d_starts = np.zeros((2, len(cuts) - 1, initial.shape[1]))
    opens = np.isin(cuts[:-1], firsts)
    starts[opens] = initial
    starts[~opens] = [seam.filtered @ transition[seam.step * varies] for seam in seams]
    for seam in seams:
        table[seam.step - 1, : initial.shape[1]] += np.log(seam.onward)
    pieces = {"initial": starts, "d_initial": d_starts, "lengths": np.diff(cuts)}
    value = _by_sequences(forward_backward, buffers | pieces)
    buffers["d_initial"][...] = d_starts[opens] if len(initial) > 1 else d_starts[opens].sum(axis=0)
    for seam, d_start in zip(seams, d_starts[~opens], strict=True):
        buffers["d_transition"][seam.step * varies] += np.outer(seam.filtered, d_start)
        value -= math.log(seam.filtered @ seam.onward)
    return value


def _long_pass(buffers: Buffers) -> float:
    value = _by_pieces(buffers)
    if not np.isfinite(value):
        for name in ("weights", "d_transition", "d_initial"):
            buffers[name].fill(0.0)
    return value


def dense_pass(buffers: Buffers) -> Call:
    """The call of `forward_backward` on these arrays."""
    buffers = {name: buffers[name] for name in names_of(forward_backward)}
    if not is_long(len(buffers["table"])):
        return bind(forward_backward, **buffers)
    return threaded(functools.partial(_long_pass, buffers))
