"""A model with the values of its parameters, and the uncertainty of any function of those."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pmhmm.inference.base import Model, NormalApproximation, count_of, subset
from pmhmm.parameters.layout import LINKS, Quantity, wrap_angle
from pmhmm.support.display import state_titles
from pmhmm.support.errors import check_level
from pmhmm.support.types import Array, Params

_STEP = 1e-4
# From sets of values to a row of numbers for each.
Function = Callable[[Params], Array]


class Errors(NamedTuple):
    """A standard error is 0 for what is fixed, and NaN on the `boundary` or if there is none."""

    errors: Array
    boundary: Array


def gradients_of(
    function: Function, approximation: NormalApproximation, angles: Array | bool = False
) -> tuple[Array, Array]:
    """The function at the maximum, and its central differences, with a row for each coordinate."""
    centre = approximation.centre
    moves = _STEP * np.eye(len(approximation.centre))
    results = function(approximation.values_at(np.vstack([centre, centre + moves, centre - moves])))
    change = results[1 : 1 + len(moves)] - results[1 + len(moves) :]
    return results[0], np.where(angles, wrap_angle(change), change) / (2 * _STEP)


@np.errstate(all="ignore")
def delta_method(
    function: Function, approximation: NormalApproximation, angles: Array | bool = False
) -> Errors:
    """What could vary, but not once the flat directions are held, is on the boundary."""
    *_, covariance, flat, elsewhere = approximation
    here, gradients = gradients_of(function, approximation, angles)
    one, other = function(elsewhere)
    could_vary = ~np.isclose(one, other, rtol=1e-11, atol=1e-30, equal_nan=True)
    stuck = ~(np.abs(gradients) > 1e-9 * np.minimum(np.abs(here), 1)).any(axis=0)
    stuck |= np.linalg.norm(flat @ gradients, axis=0) > 0.01 * np.linalg.norm(gradients, axis=0)
    errors = np.full(len(here), np.nan)
    if covariance is not None:
        errors[~stuck] = np.sqrt((gradients * (covariance @ gradients)).sum(axis=0))[~stuck]
    return Errors(np.where(could_vary, errors, 0.0), could_vary & stuck)


def by_name(flat: Array, like: Params) -> Params:
    """Cut into arrays with the names and shapes of those."""
    parts = np.split(flat, np.cumsum([value.size for value in like.values()])[:-1])
    return {name: part.reshape(like[name].shape) for name, part in zip(like, parts, strict=True)}


@np.errstate(all="ignore")
def wald_limits(value: Array, error: Array, kind: str, level: float) -> tuple[Array, Array]:
    """They are symmetric on the scale of the link for that `kind`, and so keep to its range."""
    if kind == "covariance":  # the variances stay positive
        logs, plain = (wald_limits(value, error, each, level) for each in ("positive", "real"))
        lower, upper = np.where(np.eye(value.shape[-1], dtype=bool), logs, plain)
        return lower, upper
    least = 1.0 if kind == "steps" else 0.0
    link = LINKS["positive" if kind == "steps" else kind]
    reach = ndtri((1 + level) / 2) * error / link.slope(value - least)
    lower, upper = (least + link.backward(link.forward(value - least) + r) for r in (-reach, reach))
    return np.where(error == 0, value, lower), np.where(error == 0, value, upper)


@dataclass(frozen=True)
class FittedModel:
    """One set of `values` with the `approximation` around it, or else a posterior's draws."""

    model: Model
    values: Params
    approximation: Callable[[], NormalApproximation] | None = None
    state_names: Sequence[Hashable] | None = None
    notes: tuple[str, ...] = ()

    @property
    def are_draws(self) -> bool:
        return self.approximation is None

    @property
    def states(self) -> list[Hashable]:
        """Each one's name, or else its number."""
        return list(self.state_names or range(self.model.n_states))

    @property
    def state_titles(self) -> list[str]:
        return state_titles(self.model.n_states, self.state_names)

    def thinned(self, most: int) -> Params:
        count = count_of(self.values)
        return subset(self.values, np.linspace(0, count - 1, min(count, most)).astype(int))

    def summarised(self, function: Function, like: Quantity, level: float) -> Params:
        """The columns `estimate`, `se`, `lower` and `upper`, for each number of a function.

        For draws they are the posterior's mean, sd and equal-tailed interval.
        """
        check_level(level)
        results = function(self.values)
        kind = like.kind
        shape = like.values.shape
        if self.approximation is not None:
            errors = delta_method(function, self.approximation(), kind == "angle").errors
            limits = wald_limits(results[0].reshape(shape), errors.reshape(shape), kind, level)
            lower, upper = map(np.ravel, limits)
            return {"estimate": results[0], "se": errors, "lower": lower, "upper": upper}
        if kind == "angle":
            direction = np.angle(np.exp(1j * results).mean(axis=0))
            results = direction + wrap_angle(results - direction)
        with np.errstate(invalid="ignore"):  # a state that is never left has an infinite stay
            tails = [(1 - level) / 2, (1 + level) / 2]
            lower, upper = np.quantile(results, tails, axis=0, method="nearest")
            mean, sd = results.mean(axis=0), results.std(axis=0)
        return {"estimate": mean, "se": sd, "lower": lower, "upper": upper}


def names_among(labels: ArrayLike | None, n_states: int) -> tuple[str, ...] | None:
    """The coordinates of the dim `state`, if they are names."""
    names = np.ravel(labels if labels is not None else []).tolist()
    return tuple(names) if len(names) == n_states and isinstance(names[0], str) else None
