"""A mixture's components, and classes of sequences, can change places. This orders them."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from pmhmm.parameters.kinds import CLASS_DIM
from pmhmm.parameters.layout import Layout
from pmhmm.support.types import Array, Params

Draws = Mapping[str, Array]
# A number for each component, on the axes that its parameters have up to that of the components.
Key = Callable[[Draws], Array]


class ComponentOrder:
    """Sorts each mixture by one key, in draws that have one leading axis.

    That is the key which best tells the components apart in `draws`, or for a single draw the
    first. A mixture that has a `fixed` value for only some components is left as it is.
    """

    def __init__(self, layout: Layout, fixed: Params, draws: Draws) -> None:
        mixtures: dict[str, list[str]] = {}
        for name, item in layout.items():
            dim = item.dims[0] if item.dims and not item.tied else ""
            if dim == CLASS_DIM or dim.endswith("component"):
                mixtures.setdefault(dim, []).append(name)
        self.keys: dict[tuple[str, ...], Key] = {}
        self.log_copies, self.numbered = 0.0, False
        for dim, (first, *others) in mixtures.items():
            names, axis = (*others, first), int(dim != CLASS_DIM)
            if any(not _same_along(fixed[name], axis) for name in names):
                self.numbered = True
                continue
            names = tuple(name for name in names if name in draws)
            keys: list[Key] = [partial(_first_cell, name) for name in names]
            keys = _class_keys(layout, draws) if dim == CLASS_DIM else keys
            self.keys[names] = max(keys, key=lambda key: clearness(key(draws)))
            shape = fixed[first].shape
            self.log_copies += math.prod(shape[:axis]) * math.lgamma(shape[axis] + 1)

    def sorted(self, draws: Draws) -> Params:
        result = dict(draws)
        for names, key in self.keys.items():
            order = np.argsort(key(draws), axis=-1, kind="stable")
            for name in names:
                padded = order.reshape(order.shape + (1,) * (draws[name].ndim - order.ndim))
                result[name] = np.take_along_axis(draws[name], padded, axis=order.ndim - 1)
        return result

    def holds(self, draws: Draws) -> Array:
        """Which draws are in order."""
        rising = np.ones(len(next(iter(draws.values()))), dtype=bool)
        for key in self.keys.values():
            rising &= (np.diff(key(draws), axis=-1) > 0).reshape(len(rising), -1).all(axis=1)
        return rising


def _same_along(fixed: Array, axis: int) -> bool:
    return np.array_equal(
        fixed, np.broadcast_to(fixed.take([0], axis), fixed.shape), equal_nan=True
    )


def _first_cell(name: str, draws: Draws) -> Array:
    return draws[name].reshape(*draws[name].shape[:3], -1)[..., 0]


def _class_keys(layout: Layout, draws: Draws) -> list[Key]:
    """From slow to quick, from common to rare, or by one move. Relabelling changes none."""
    keys: list[Key] = [
        lambda d: -np.einsum("dcii->dc", d["class_transition"]),
        lambda d: -d["class_shares"],
    ]
    own = [n for n, item in layout.items() if item.per_state and not item.tied and n in draws]

    def move(ranks: tuple[int, ...], d: Draws) -> Array:
        each = d["class_transition"]
        states = np.argsort(d[own[0]].reshape(len(each), each.shape[2], -1).mean(axis=2), axis=1)
        return each[np.arange(len(each)), :, states[:, ranks[0]], states[:, ranks[1]]]

    cells = np.ndindex(draws["class_transition"].shape[2:]) if own else ()
    return keys + [partial(move, ranks) for ranks in cells]


def clearness(values: Array) -> float:
    """The least gap between neighbours, in its own standard deviations, averaged over states."""
    gaps = np.diff(np.sort(values, axis=-1), axis=-1)
    if len(gaps) == 1 or not gaps.size:
        return float(np.any(gaps > 0))
    return float(np.log1p(gaps.mean(axis=0) / (gaps.std(axis=0) + 1e-300)).min(axis=-1).mean())
