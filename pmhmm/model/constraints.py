"""Forbidden moves, fixed values and formulas: reading them, and checking that they fit together."""

import math
from typing import Any

import numpy as np

from pmhmm.chains.base import Chain
from pmhmm.chains.markov import Markov
from pmhmm.chains.matrices import REDUCIBLE, check_probabilities
from pmhmm.emissions.base.family import Family
from pmhmm.model.problem import Problem
from pmhmm.model.regression.lags import lags_of, memory_of
from pmhmm.model.regression.terms import Regression
from pmhmm.model.structure import Structure
from pmhmm.parameters.kinds import LINKS, STATE_DIMS, Parameter
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Params


def forbidden_cells(forbidden: Any, n_states: int) -> Array:
    given = np.asarray(forbidden if isinstance(forbidden, np.ndarray) else list(forbidden))
    if given.dtype == bool and given.shape == (n_states, n_states):
        return given
    if given.shape == (2, 2) and n_states == 2 and not all(isinstance(p, tuple) for p in forbidden):
        raise InputError(
            "forbidden could be a mask or two pairs. Write a mask with True and False, or pairs "
            "as tuples: [(1, 0)]."
        )
    mask = np.zeros((n_states, n_states), dtype=bool)
    if given.size:
        if (
            given.dtype.kind not in "iu"
            or given.shape[1:] != (2,)
            or not np.isin(given, range(n_states)).all()
        ):
            raise InputError(
                f"forbidden must be a boolean array of shape {mask.shape}, or a list of pairs "
                f"(from, to) of states from 0 to {n_states - 1}."
            )
        mask[given[:, 0], given[:, 1]] = True
    return mask


def fixed_values(name: str, entry: Any) -> Array:
    try:
        return np.array(entry, dtype=float)  # None becomes NaN
    except (TypeError, ValueError) as error:
        raise InputError(
            f"fixed[{name!r}] must be a number, or an array with the state first and None where "
            f"it is free; got {entry!r}."
        ) from error


def resized(value: Array, parameter: Parameter, n_states: int) -> Array:
    """The first states of a larger order, or with free ones added to a smaller."""
    dims = ("state",) * parameter.per_state + parameter.dims
    for axis in (axis for axis, dim in enumerate(dims) if dim in STATE_DIMS):
        kept = np.moveaxis(value, axis, 0)[:n_states]
        added = np.full((n_states - len(kept), *kept.shape[1:]), np.nan)
        value = np.moveaxis(np.concatenate([kept, added]), 0, axis)
    return value


def _checked_rows(name: str, value: Array) -> Array:
    """With the free cells of a full row fixed at 0."""
    room, free = 1 - np.nansum(value, axis=-1), np.isnan(value)
    wrong = (room < -1e-9) | (~free.any(axis=-1) & (room > 1e-9)) | (value < 0).any(axis=-1)
    if wrong.any():
        whole = "the transition matrix" if name == "transition" else f"fixed[{name!r}]"
        part = f"Row {np.argwhere(wrong)[0, -1]} of {whole}" if value.ndim > 1 else whole
        raise InputError(
            f"{part} cannot sum to 1 with its fixed and forbidden entries. Free an entry, or "
            "correct the fixed ones."
        )
    return np.where(free & (room[..., None] < 1e-12), 0.0, value)


def checked_fixed(name: str, parameter: Parameter, value: Array) -> Array:
    if parameter.kind == "simplex":
        return _checked_rows(name, value)
    together = value.size if parameter.tied else math.prod(parameter.shape[parameter.mixed :])
    free = np.isnan(value).reshape(-1, together if parameter.per_state else 1)
    if "next_state" not in parameter.dims and np.any(free.any(axis=1) != free.all(axis=1)):
        part = "for all states" if parameter.tied else "for a whole state"
        raise InputError(f"Fix {name} {part} or not at all.")
    if problem := parameter.problem(parameter.typical(value)):
        raise InputError(f"fixed[{name!r}] must be {problem}; got {value.tolist()}.")
    return value


def check_matrix(structure: Structure) -> None:
    matrix, n = structure.typical_matrix, structure.n_states
    name = f"the {structure.chain.name} chain's transition"
    if matrix.shape != (n, n):
        raise InputError(f"With {n} states, {name} must have shape {(n, n)}, not {matrix.shape}.")
    check_probabilities(matrix, name)
    if structure.starts("stationary") and structure.reducible:
        raise InputError(REDUCIBLE)


def check_interval(chain: Chain, family: Family) -> None:
    if lags_of(family) and not chain.in_steps:
        raise InputError(
            f"A lag is the value one step ago, but under the {chain.name} chain that may be any "
            "time ago. Leave out the lags, or put the times on a grid and use chain='markov'."
        )


def check_lags(chain: Chain, family: Family) -> None:
    check_interval(chain, family)
    if memory_of(family) and not chain.remembers:
        raise InputError(
            f"Lags of the deviations need hidden states that remember earlier ones, which the "
            f"{chain.name} chain does not have. Use deviations=False."
        )


def held_unused(problem: Problem, fixed: Params, n_states: int) -> Params:
    """Values for the parameters that the `fixed` ones leave without any effect."""
    layout, held = problem.family.layout(), {}
    known = {n: fixed.get(n, np.full(p.full_shape(n_states), np.nan)) for n, p in layout.items()}
    for name, unused in problem.family.unused(known).items():
        if unused.all() or (unused.any() and not layout[name].tied):
            guess = problem.family.guess(problem.sample, np.ones((len(problem.data), n_states)))
            held[name] = known[name].copy()
            held[name][unused] = layout[name].nearest(guess[name], known[name])[unused]
    return held


def held_intercept(regression: Regression, fixed: Params, n_states: int) -> Params:
    """A formula without an intercept holds it at 0."""
    design, item = regression.design, regression.item
    if design.formula.intercept or design.centred or regression.target in fixed:
        return {}
    return {regression.target: LINKS[item.kind].backward(np.zeros(item.full_shape(n_states)))}


def check_regression(regression: Regression, structure: Structure) -> None:
    target, text, n = regression.target, regression.design.text, structure.n_states
    added = {*regression.layout(n, 1), regression.coefficient_name}
    if both := added & set(structure.family_layout | structure.chain_layout):
        raise InputError(
            f"The formula {text!r} adds {both.pop()!r}, which the model has. Rename it."
        )
    if target == "transition" and not (type(structure.chain) is Markov or regression.on_rates):
        raise InputError(
            f"The formula {text!r} moves each transition on its own, which the "
            f"{structure.chain.name} chain does not allow. Use chain='markov' or 'continuous'."
        )
    if target == "transition" and regression.stationary != structure.starts("stationary"):
        raise InputError("With a formula on transitions, give all orders the same kind of start.")
    if target == "initial" and len(structure.chain.state_of(n)) > n:
        raise InputError(f"The {structure.chain.name} chain's start can have no formula.")
    for sd, _, _ in regression.intercepts(n):
        if np.any(structure.fixed.get(sd, 0) > 0):
            raise InputError(f"{sd!r} can be fixed only at 0, for a state that has no intercept.")
    if regression.on_rates and np.any(structure.fixed.get("rates", 0) > 0):
        raise InputError(f"The formula {text!r} moves the rates, so they can be fixed only at 0.")
    if regression.item.kind == "simplex" and target in structure.fixed:
        fixed = structure.fixed[target]
        if np.any((fixed > 0) & (fixed < 1)) or np.any(fixed[~regression.moving(n)] == 0):
            raise InputError(
                f"The formula {text!r} moves the probabilities of {target!r}, so they can be "
                "fixed only at 0, and not for staying or the first category: logits are against it."
            )
