"""The components of a mixture can change places within a state. This gives them one order."""

import math
from collections.abc import Mapping

import numpy as np

from pmhmm.parameters.layout import Layout
from pmhmm.support.types import Array, Params


class ComponentOrder:
    """Sorts each mixture by one of its parameters, in draws that have one leading axis.

    That is the parameter which best tells the components apart in `draws`, or for a single draw
    the first. A mixture that has a `fixed` value for only some components is left as it is.
    """

    def __init__(self, layout: Layout, fixed: Params, draws: Mapping[str, Array]) -> None:
        mixtures: dict[str, list[str]] = {}
        for name, item in layout.items():
            if item.dims and item.dims[0].endswith("component") and not item.tied:
                mixtures.setdefault(item.dims[0], []).append(name)
        self.keys: dict[tuple[str, ...], str] = {}
        self.log_copies, self.numbered = 0.0, False
        for weights, *others in mixtures.values():
            names = (*others, weights)
            if any(not _same_in_components(fixed[name]) for name in names):
                self.numbered = True
                continue
            n_states, size = fixed[weights].shape[:2]
            names = tuple(name for name in names if name in draws)
            self.keys[names] = max(names, key=lambda name: _separation(draws[name]))
            self.log_copies += n_states * math.lgamma(size + 1)

    def sorted(self, draws: Mapping[str, Array]) -> Params:
        result = dict(draws)
        for names, key in self.keys.items():
            order = np.argsort(_first_cell(draws[key]), axis=2, kind="stable")
            for name in names:
                padded = order.reshape(order.shape + (1,) * (draws[name].ndim - 3))
                result[name] = np.take_along_axis(draws[name], padded, axis=2)
        return result

    def holds(self, draws: Mapping[str, Array]) -> Array:
        """Which draws are in order."""
        rising = np.ones(len(next(iter(draws.values()))), dtype=bool)
        for key in self.keys.values():
            rising &= (np.diff(_first_cell(draws[key]), axis=2) > 0).all(axis=(1, 2))
        return rising


def _same_in_components(fixed: Array) -> bool:
    return np.array_equal(fixed, np.broadcast_to(fixed[:, :1], fixed.shape), equal_nan=True)


def _first_cell(value: Array) -> Array:
    return value.reshape(*value.shape[:3], -1)[..., 0]


def _separation(value: Array) -> float:
    """The least gap between neighbours, in its own standard deviations, averaged over states."""
    gaps = np.diff(np.sort(_first_cell(value), axis=2), axis=2)
    if len(gaps) == 1 or not gaps.size:
        return float(np.any(gaps > 0))
    return float(np.log1p(gaps.mean(axis=0) / (gaps.std(axis=0) + 1e-300)).min(axis=1).mean())
