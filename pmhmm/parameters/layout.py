"""Kinds of parameter, their links, and their places in one flat vector."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit, logit

from pmhmm._compiled.kernels.calls import IDENTITY, LOG, LOGIT
from pmhmm._compiled.kernels.chains import normalised
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Numeric, Params

# What kinds of parameter a family or a chain can have, and how each maps to the real line.

STATE_DIMS = ("state", "next_state")
CLASS_DIM = "class"


def wrap_angle(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


@dataclass(frozen=True)
class Link:
    """A map between a parameter and the real line. `slope` is d value / dx, given the value."""

    code: int
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    slope: Callable[[Numeric], Numeric]


class Operations(NamedTuple):
    """What a formula needs beside arithmetic, so that it can serve for tensors too."""

    exp: Callable[[Numeric], Numeric]
    log: Callable[[Numeric], Numeric]
    expit: Callable[[Numeric], Numeric]


IN_NUMPY = Operations(np.exp, np.log, expit)
_SAME = Link(IDENTITY, np.asarray, np.asarray, lambda value: 1.0)
_LOG = Link(LOG, np.log, np.exp, lambda value: value)
LINKS = {
    "real": _SAME,
    "angle": _SAME,
    "positive": _LOG,
    "sd": _LOG,  # a standard deviation whose prior is stated on the variance
    "probability": Link(LOGIT, logit, expit, lambda p: p * (1 - p)),
}
COVARIANCES = ("full", "diagonal", "spherical")


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family or a chain.

    `kind` is a key of `LINKS`, "simplex" or one of `COVARIANCES`. A fit keeps the value between
    `lower` and `upper`. The value's first axis is the state, if it is `per_state`. `dims` and
    `shape` describe the other axes, of which the first `mixed` run over a mixture's components.
    A `tied` value is repeated for all states and components, and its variable holds it once.
    Adding one number to all states of a `relative` value changes nothing.
    """

    kind: str
    lower: float = -np.inf
    upper: float = np.inf
    tied: bool = False
    shape: tuple[int, ...] = ()
    dims: tuple[str, ...] = ()
    may_be_zero: bool = False
    per_state: bool = True
    mixed: int = 0
    may_be_one: bool = True
    relative: bool = False

    def full_shape(self, n_states: int) -> tuple[int, ...]:
        return (n_states, *self.shape) if self.per_state else self.shape

    @property
    def full_dims(self) -> tuple[str, ...]:
        return ("state", *self.dims) if self.per_state else self.dims

    @property
    def range(self) -> str:
        """Where each cell lies, as a key of `LINKS`, or "covariance"."""
        if self.kind in COVARIANCES:
            return "covariance"
        return {"simplex": "probability", "sd": "positive"}.get(self.kind, self.kind)

    def variable_shape(self, n_states: int) -> tuple[int, ...]:
        return self.shape[self.mixed :] if self.tied else self.full_shape(n_states)

    @property
    def variable_dims(self) -> tuple[str, ...]:
        return self.dims[self.mixed :] if self.tied else self.full_dims

    def distinct(self, value: Array) -> Array:
        """As its variable holds it. Leading axes, such as that of draws, are kept."""
        n_axes = len(self.shape) - self.mixed
        first: Any = (..., *[0] * (1 + self.mixed), *[slice(None)] * n_axes)
        return value[first] if self.tied else value

    def repeated(self, variable: Array, n_states: int) -> Array:
        """The reverse of `distinct`."""
        if not self.tied:
            return variable
        leading = variable.shape[: variable.ndim - len(self.shape) + self.mixed]
        padded = variable.reshape(*leading, *[1] * (1 + self.mixed), *self.shape[self.mixed :])
        return np.broadcast_to(padded, leading + self.full_shape(n_states))

    def by_step(self, shift: Numeric) -> Numeric:
        """A state's shifts, (T, K, ...), for each of its components too."""
        for axis, size in enumerate(self.shape[: self.mixed], 2):
            shift = shift[(slice(None),) * axis + (None,)].repeat(size, axis)
        return shift

    def linked(self, value: Numeric, ops: Operations = IN_NUMPY) -> Numeric:
        if self.kind == "probability":
            return ops.log(value) - ops.log(1 - value)
        return value if self.kind in ("real", "angle") else ops.log(value)

    @np.errstate(divide="ignore", over="ignore")
    def shifted(self, value: Numeric, shift: Numeric, ops: Operations = IN_NUMPY) -> Numeric:
        """The value with `shift` added on the scale of its link, or to a simplex's logarithms.

        A covariance matrix has a shift for the logarithm of each column's standard deviation.
        """
        if self.kind in COVARIANCES:
            return value * ops.exp(shift[..., :, None] + shift[..., None, :])
        if self.kind == "simplex":
            weights = value * ops.exp(shift - shift.max(axis=-1, keepdims=True))
            return weights / weights.sum(axis=-1, keepdims=True)
        if self.kind == "probability":
            return ops.expit(self.linked(value, ops) + shift)
        return value + shift if self.kind in ("real", "angle") else value * ops.exp(shift)

    def reordered(self, value: Array, order: Array) -> Array:
        """State k of the result is state `order[k]`."""
        for axis, dim in enumerate(self.full_dims):
            value = value.take(order, axis) if dim in STATE_DIMS else value
        return value

    def n_free(self, fixed: Array) -> int:
        """How many free numbers it adds to a model. `fixed` is NaN where it is free."""
        free = np.isnan(self.distinct(fixed))
        if self.kind == "simplex":
            return int(np.maximum(free.sum(axis=-1) - 1, 0).sum())
        if self.kind in COVARIANCES:
            size = self.shape[-1]
            each = {"full": size * (size + 1) // 2, "diagonal": size, "spherical": 1}[self.kind]
            return each * int(free[..., 0, 0].sum())
        return int(free[1:].sum() if self.relative else free.sum())

    def nearest(self, value: Array, fixed: Array) -> Array:
        """A close value that keeps the range, the tie and the `fixed` entries."""
        if self.tied:
            value = value.mean(axis=tuple(range(1 + self.mixed)))
        if self.kind == "simplex":
            return as_rows(value, fixed)
        if self.kind not in ("real", *COVARIANCES):
            value = np.minimum(np.maximum(value, self.lower), self.upper)
        return np.where(np.isnan(fixed), value, fixed)

    def typical(self, fixed: Array, rng: np.random.Generator | None = None) -> Array:
        """A valid value that keeps the `fixed` entries, and is otherwise plain or random."""
        value = np.full(fixed.shape, 0.5) if rng is None else rng.uniform(0.2, 0.8, fixed.shape)
        if self.kind in COVARIANCES:
            value = np.broadcast_to(np.eye(fixed.shape[-1]), fixed.shape)
        return self.nearest(value, fixed)

    def check_unambiguous(self, name: str, value: Array, n_states: int) -> None:
        """With as many components as states, one list could run over either."""
        could_be_either = self.mixed and value.shape == self.shape and len(value) == n_states
        if could_be_either and not np.array_equal(value[1:], value[:-1], equal_nan=True):
            raise InputError(
                f"{name} could hold a value for each state or for each component. Give it shape "
                f"{self.full_shape(n_states)}, with the state first."
            )

    def problem(self, value: Array) -> str | None:
        """What a valid value would have to be, if this is not one."""
        if not np.isfinite(value).all():
            return "finite"
        if self.tied and not np.allclose(value, self.distinct(value), rtol=1e-12, atol=0):
            return "the same in all states, as the family is tied"
        if self.kind in ("positive", "sd") and np.any(
            value < 0 if self.may_be_zero else value <= 0
        ):
            return "at least 0" if self.may_be_zero else "positive"
        if self.kind in ("probability", "simplex") and np.any((value < 0) | (value > 1)):
            return "between 0 and 1"
        if not self.may_be_one and np.any(value == 1):
            return "below 1"
        if self.kind == "simplex" and np.any(np.abs(value.sum(axis=-1) - 1) > 1e-6):
            return "made of rows that sum to 1"
        if self.kind in COVARIANCES:
            return self._covariance_problem(value.reshape(-1, *self.shape[-2:]))
        return None

    def _covariance_problem(self, value: Array) -> str | None:
        variances = np.einsum("kii->ki", value)
        if np.any(variances <= 0):
            return "positive definite"
        correlation = value / np.sqrt(variances[:, :, None] * variances[:, None, :])
        if (
            not np.allclose(correlation, correlation.mT)
            or np.linalg.eigvalsh(correlation).min() <= 0
        ):
            return "symmetric and positive definite"
        if self.kind != "full" and not np.allclose(correlation, np.eye(self.shape[-1])):
            return "diagonal"
        if self.kind == "spherical" and not np.allclose(variances / variances[:, :1], 1):
            return "a multiple of the identity"
        return None


def as_rows(counts: Array, fixed: Array | None = None) -> Array:
    """Counts as probabilities along the last axis, which keep the `fixed` entries."""
    fixed = np.full(counts.shape, np.nan) if fixed is None else fixed
    size = counts.shape[-1]
    rows = normalised(contiguous(counts).reshape(-1, size), contiguous(fixed).reshape(-1, size))
    return rows.reshape(counts.shape)


def shared(parameter: Parameter) -> Parameter:
    """A chain's parameter that is one number, and not one for each state."""
    return replace(parameter, per_state=False)


REAL = Parameter("real")
ANGLE = Parameter("angle")
POSITIVE = Parameter("positive", lower=1e-100)
RATE = Parameter("positive", lower=1e-100, may_be_zero=True)
PROBABILITY = Parameter("probability", lower=1e-15, upper=1 - 1e-15)
# Probabilities of the states: one row of them, or a row for each state.
SHARES = Parameter("simplex", 0.0, 1.0, dims=("state",), per_state=False)
ROWS = Parameter("simplex", 0.0, 1.0, dims=("next_state",))
# The rate of each move, in continuous time.
RATES = replace(RATE, dims=("next_state",))


class Quantity(NamedTuple):
    """An array whose last axes have these `dims`, each with its labels.

    Its `kind` is "real", "positive", "probability", "angle", "covariance", or "steps" for at
    least one step.
    """

    values: Array
    dims: Mapping[str, Sequence[Hashable] | Array]
    kind: str = "real"


# Named parameters as one flat vector.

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
        params[name] = flat[..., start:end].reshape(flat.shape[:-1] + shape)
        start = end
    return params


# A mixture's components, and classes of sequences, can change places. This orders them.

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
    per_state = [n for n, item in layout.items() if item.per_state and not item.tied and n in draws]

    def move(ranks: tuple[int, ...], d: Draws) -> Array:
        each = d["class_transition"]
        states = np.argsort(
            d[per_state[0]].reshape(len(each), each.shape[2], -1).mean(axis=2), axis=1
        )
        return each[np.arange(len(each)), :, states[:, ranks[0]], states[:, ranks[1]]]

    cells = np.ndindex(draws["class_transition"].shape[2:]) if per_state else ()
    return keys + [partial(move, ranks) for ranks in cells]


def clearness(values: Array) -> float:
    """The least gap between neighbours, in its own standard deviations, averaged over states."""
    gaps = np.diff(np.sort(values, axis=-1), axis=-1)
    if len(gaps) == 1 or not gaps.size:
        return float(np.any(gaps > 0))
    return float(np.log1p(gaps.mean(axis=0) / (gaps.std(axis=0) + 1e-300)).min(axis=-1).mean())
