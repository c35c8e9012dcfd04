"""Named parameters as one flat vector."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from pmhmm.parameters.kinds import Parameter
from pmhmm.support.types import Array, Params

Layout: TypeAlias = dict[str, Parameter]


def size_of(layout: Layout, n_states: int) -> int:
    return sum(math.prod(parameter.full_shape(n_states)) for parameter in layout.values())


def flattened(layout: Layout, params: Mapping[str, Array]) -> Array:
    return np.concatenate([np.ravel(params[name]) for name in layout], dtype=float)


def views(layout: Layout, n_states: int, flat: Array) -> Params:
    """Each parameter's part of the last axis, in its own shape."""
    params, start = {}, 0
    for name, parameter in layout.items():
        shape = parameter.full_shape(n_states)
        end = start + math.prod(shape)
        params[name], start = flat[..., start:end].reshape(flat.shape[:-1] + shape), end
    return params
