"""From the user's `forbidden` and `fixed` to a structure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmhmm._types import Array
from pmhmm.chain import Chain
from pmhmm.emissions.parameters import COVARIANCES, Held, Parameter
from pmhmm.estimation.problem import Problem, Structure
from pmhmm.estimation.starts import plain_starts


def _shaped(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    value = np.array(given, dtype=float)  # None becomes NaN
    if value.shape not in (shape, shape[1:], ()):
        raise ValueError(
            f"fixed[{name!r}] has shape {value.shape}. Give shape {shape}, "
            "with NaN where it is free."
        )
    return np.broadcast_to(value, shape).copy()


def _forbidden_cells(forbidden: Any, n_states: int) -> Array:
    given = np.asarray(forbidden if isinstance(forbidden, np.ndarray) else list(forbidden))
    if given.dtype == bool and given.shape == (n_states, n_states):
        return given
    if given.shape == (2, 2) and n_states == 2 and not all(isinstance(p, tuple) for p in forbidden):
        raise ValueError(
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
            raise ValueError(
                f"forbidden must be a boolean array of shape {mask.shape}, or a list of pairs "
                f"(from, to) of states from 0 to {n_states - 1}."
            )
        mask[given[:, 0], given[:, 1]] = True
    return mask


def _check_fixed(name: str, parameter: Parameter, value: Array, valid: Array) -> None:
    """`valid` is any legal value of the parameter, to stand in for the free entries."""
    free = np.isnan(value)
    whole = free.reshape(1 if parameter.tied else len(free), -1)
    together = parameter.tied or (parameter.shape and parameter.kind != "simplex")
    if together and np.any(whole.any(axis=1) != whole.all(axis=1)):
        part = "for all states" if parameter.tied else "for a whole state"
        raise ValueError(f"Fix {name} {part} or not at all.")
    if parameter.kind == "simplex":
        filled = Held({name: value}).rows(name, valid)
    elif parameter.tied and parameter.kind in ("sd", *COVARIANCES):
        filled = np.where(free, valid[:1], value)
    else:
        filled = np.where(free, valid, value)
    if problem := parameter.problem(filled):
        raise ValueError(f"fixed[{name!r}] must be {problem}; got {value.tolist()}.")


def constrained(
    problem: Problem, n_states: int, initial: Any, forbidden: Any, fixed: Mapping[str, Any] | None
) -> Structure:
    layout, given = problem.family.layout(), dict(fixed or {})
    moves = _shaped("transition", given.pop("transition", np.nan), (n_states, n_states))
    if forbidden is not None:
        mask = _forbidden_cells(forbidden, n_states)
        if np.any(moves[mask] > 0):
            raise ValueError("A transition is both forbidden and fixed above 0. Choose one.")
        moves[mask] = 0
    held = {}
    for name, value in given.items():
        if name not in layout:
            raise ValueError(f"Cannot fix {name!r}. The parameters are {['transition', *layout]}.")
        held[name] = _shaped(name, value, (n_states, *layout[name].shape))
        valid = plain_starts(problem, Structure(Chain(n_states)))[0].params[name]
        _check_fixed(name, layout[name], held[name], valid)
    return Structure(Chain(n_states, initial, None if np.isnan(moves).all() else moves), Held(held))
