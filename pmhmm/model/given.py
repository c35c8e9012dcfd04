"""Checks of the parameter values that a user gives a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmhmm.chains.base import Chain
from pmhmm.chains.matrices import check_probabilities, without_diagonal
from pmhmm.emissions.base.family import Family
from pmhmm.parameters.kinds import STATE_DIMS
from pmhmm.parameters.layout import Layout
from pmhmm.support.display import read_only
from pmhmm.support.errors import InputError
from pmhmm.support.limits import check_size
from pmhmm.support.types import Array, Params


def _checked(owner: str, layout: Layout, given: Mapping[str, Any], n_states: int) -> Params:
    if set(given) != set(layout):
        raise InputError(f"The {owner} has the params {list(layout)}, not {[*given]}.")
    params = {}
    for name, parameter in layout.items():
        value, shape = np.asarray(given[name], dtype=float), parameter.full_shape(n_states)
        if value.shape not in (shape, parameter.shape, parameter.variable_shape(n_states)):
            first = ", with the state first" * parameter.per_state
            raise InputError(f"{name} has shape {value.shape}. Give it shape {shape}{first}.")
        parameter.check_unambiguous(name, value, n_states)
        params[name] = read_only(np.broadcast_to(value, shape))
        if problem := parameter.problem(params[name]):
            raise InputError(f"{name} must be {problem}; got {value.tolist()}.")
    return params


def checked_params(family: Family, given: Mapping[str, Any], n_states: int) -> Params:
    return _checked(f"{family.name} family", family.layout(), given, n_states)


def _count_states(chain: Chain, given: Mapping[str, Any]) -> int:
    for name, item in chain.parameters.items():
        dims = ("state",) * item.per_state + item.dims
        shape = np.shape(given.get(name, ()))
        square = len(shape) == len(dims) and len(set(shape[-2:])) == 1
        if name in given and dims[-2:] == STATE_DIMS and not square:
            raise InputError(f"{name} has shape {shape}. It must be square, (K, K).")
        if name in given and shape and dims and (dims[-1] in STATE_DIMS or name == chain.moves):
            return check_size(chain.count_states(shape[-1]))
    raise InputError(
        f"Give the {chain.name} chain {list(chain.parameters)}, with all their states."
    )


def checked_chain(chain: Chain, given: Any) -> tuple[Array, Params]:
    """The matrix and the chain's parameters, from a dict of those or from its moves alone."""
    values = dict(given) if isinstance(given, Mapping) else {chain.moves: given}
    n_states = _count_states(chain, values)
    chain.check_order(n_states)
    layout = chain.layout(n_states)
    for name in set(values) & set(layout):
        if layout[name].kind == "simplex":
            values[name] = check_probabilities(values[name], name).clip(max=1)
        elif name == "rates":
            values[name] = without_diagonal(values[name])
    own = _checked(f"{chain.name} chain", layout, values, n_states)
    return chain.matrix(own, n_states), own
