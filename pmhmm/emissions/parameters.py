"""What kinds of parameter a family can have, and how each maps to the real line."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, logit

from pmhmm._types import Array, Params
from pmhmm.kernels.chain_step import normalise_rows
from pmhmm.kernels.inference import plain


def wrap_angle(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


@dataclass(frozen=True)
class Link:
    """A map between a parameter and the real line.

    `slope` is d value / dx. `log_jacobian` leads to the scale on which the prior is stated, and
    `jacobian_slope` is its derivative in x. All three take the parameter's value.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    log_jacobian: Callable[[Array], Array]
    jacobian_slope: Callable[[Array], Array]


LINKS = {
    "real": Link(np.asarray, np.asarray, np.ones_like, np.zeros_like, np.zeros_like),
    "angle": Link(np.asarray, wrap_angle, np.ones_like, np.zeros_like, np.zeros_like),
    "positive": Link(np.log, np.exp, np.asarray, np.log, np.ones_like),
    # A standard deviation whose prior is stated on the variance.
    "sd": Link(np.log, np.exp, np.asarray, lambda s: np.log(2 * s**2), lambda s: 0 * s + 2),
    "probability": Link(
        logit, expit, lambda p: p * (1 - p), lambda p: np.log(p * (1 - p)), lambda p: 1 - 2 * p
    ),
}
COVARIANCES = ("full", "diagonal", "spherical")


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family.

    `kind` is a key of `LINKS`, "simplex" or one of `COVARIANCES`. A fit keeps the value between
    `lower` and `upper`. `dims` and `shape` describe the axes after the state's.
    """

    kind: str
    lower: float = -np.inf
    upper: float = np.inf
    tied: bool = False
    shape: tuple[int, ...] = ()
    dims: tuple[str, ...] = ()
    may_be_zero: bool = False

    def n_free(self, n_states: int, fixed: Array | None = None) -> int:
        """How many free numbers it adds to a model. `fixed` is NaN where it is free."""
        free = np.ones((n_states, *self.shape), bool) if fixed is None else np.isnan(fixed)
        free = free[:1] if self.tied else free
        if self.kind == "simplex":
            return int(np.maximum(free.sum(axis=1) - 1, 0).sum())
        if self.kind in COVARIANCES:
            size = self.shape[0]
            each = {"full": size * (size + 1) // 2, "diagonal": size, "spherical": 1}[self.kind]
            return each * int(free[:, 0, 0].sum())
        return int(free.sum())

    def problem(self, value: Array) -> str | None:
        """What a valid value would have to be, if this is not one."""
        if not np.isfinite(value).all():
            return "finite"
        if self.tied and not np.allclose(value, value[:1], rtol=1e-12, atol=0):
            return "the same in all states, as the family is tied"
        if self.kind in ("positive", "sd") and np.any(
            value < 0 if self.may_be_zero else value <= 0
        ):
            return "at least 0" if self.may_be_zero else "positive"
        if self.kind in ("probability", "simplex") and np.any((value < 0) | (value > 1)):
            return "between 0 and 1"
        if self.kind == "simplex" and np.any(np.abs(value.sum(axis=1) - 1) > 1e-6):
            return "made of rows that sum to 1"
        return self._covariance_problem(value) if self.kind in COVARIANCES else None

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
        if self.kind != "full" and not np.allclose(correlation, np.eye(self.shape[0])):
            return "diagonal"
        if self.kind == "spherical" and not np.allclose(variances / variances[:, :1], 1):
            return "a multiple of the identity"
        return None


REAL = Parameter("real")
ANGLE = Parameter("angle")
POSITIVE = Parameter("positive", lower=1e-100)
RATE = Parameter("positive", lower=1e-100, may_be_zero=True)
PROBABILITY = Parameter("probability", lower=1e-15, upper=1 - 1e-15)


@dataclass(frozen=True)
class Held:
    """The values that the user fixed: arrays shaped like the parameters, NaN where free."""

    values: Params = field(default_factory=dict)

    def __call__(self, name: str, estimate: Array) -> Array:
        """The estimate, with the fixed entries put back."""
        fixed = self.values.get(name)
        return estimate if fixed is None else np.where(np.isnan(fixed), estimate, fixed)

    def rows(self, name: str, counts: Array) -> Array:
        """Counts as rows of probabilities that keep the fixed entries."""
        return normalise_rows(plain(counts), plain(self(name, np.full(counts.shape, np.nan))))
