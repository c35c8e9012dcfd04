"""Posterior draws with the model behind them, as the functions that work on draws see them.

A set of draws is a dict of arrays whose first axis runs over all chains end to end.
"""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from pmhmm.bayes.specification import Specification
from pmhmm.engine.coordinates import means_and_covariances
from pmhmm.engine.objective import CompiledObjective
from pmhmm.inference.base import Model
from pmhmm.model.labellings import Labellings
from pmhmm.parameters.layout import STATE_DIMS, ComponentOrder
from pmhmm.support.types import Array, Coords, Groups, Params, PmModel


class Series(NamedTuple):
    """An observed HMM variable: its values with NaN at gaps, their labels, and their model."""

    name: str
    values: Array
    dims: tuple[str, ...]
    coords: Coords
    model: Model

    @property
    def seen(self) -> Array:
        return np.asarray(~np.isnan(self.values).reshape(len(self.values), -1).all(axis=1))


class Normalisation(NamedTuple):
    """The log of the prior's total mass, its standard error, and reasons to doubt it."""

    log_mass: float = 0.0
    se: float = 0.0
    doubts: tuple[str, ...] = ()


def permute(value: Array, axes: tuple[int, ...], orders: Array) -> Array:
    """State k of draw i becomes its state `orders[i, k]`. `axes` count from after the draw's."""
    for axis in axes:
        shape = [len(orders)] + [1] * (value.ndim - 1)
        shape[axis + 1] = orders.shape[1]
        value = np.take_along_axis(value, orders.reshape(shape), axis=axis + 1)
    return value


class ModelDraws(ABC):
    """`dims` names the axes of each free variable, and `state_dims` those that are states.

    `spec` is given if pmhmm built the model, and so knows its symmetries.
    """

    angles: frozenset[str] = frozenset()
    rounding = 1e-10
    model: PmModel | None = None

    def __init__(
        self,
        groups: Groups,
        dims: dict[str, tuple[str, ...]],
        state_dims: tuple[str, ...],
        spec: Specification | None,
    ) -> None:
        self.built_from = spec
        self.groups = groups
        self.state_dims = state_dims
        posterior = groups["posterior"]
        if absent := [name for name in dims if name not in posterior]:
            raise ValueError(
                f"The model does not match the draws, which have no variable {absent[0]!r}."
            )
        if not {"chain", "draw"} <= set(posterior.dims):
            raise ValueError(
                "The draws need the dims chain and draw. Select with lists, as chain=[0]."
            )
        self.shape = posterior.sizes["chain"], posterior.sizes["draw"]
        self.size = self.shape[0] * self.shape[1]
        self.dims = dims
        self.draws = {name: self.flat(posterior[name]) for name in dims}
        self.axes = {name: self.state_axes(variable_dims) for name, variable_dims in dims.items()}
        sizes = {self.draws[name].shape[a + 1] for name, axes in self.axes.items() for a in axes}
        if len(sizes) > 1:
            raise ValueError(
                f"The dims {state_dims} differ in length. Name those of one chain in state_dims."
            )
        self.n_states = sizes.pop() if sizes else 1

    @cached_property
    def labellings(self) -> Labellings:
        """The renumberings of the states that lead to another point of the same model."""
        if self.built_from is None or self.built_from.structure.n_states != self.n_states:
            return Labellings.every(self.n_states)
        return self.built_from.structure.labellings

    @cached_property
    def components(self) -> ComponentOrder:
        if self.built_from is None:
            return ComponentOrder({}, {}, {})
        structure = self.built_from.structure
        return ComponentOrder(structure.layout, structure.pattern, self.draws)

    def same(self, a: Array, b: Array) -> bool:
        """Whether two log densities differ by no more than the rounding of the model's floats."""
        return np.allclose(a, b, rtol=self.rounding, atol=max(100 * self.rounding, 1e-6))

    def flat(self, variable: xr.DataArray) -> Array:
        values = variable.transpose("chain", "draw", ...).values
        return values.reshape(self.size, *values.shape[2:])

    def by_chain(self, values: Array) -> Array:
        return values.reshape(*self.shape, *values.shape[1:])

    def state_axes(self, dims: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(axis for axis, dim in enumerate(dims) if dim in self.state_dims)

    def permuted(self, draws: Params, orders: Array) -> Params:
        """With one order of the states for each draw, or one for all."""
        orders = np.atleast_2d(orders)
        return {name: permute(value, self.axes[name], orders) for name, value in draws.items()}

    def sort_key(self, draws: Params) -> Array:
        """What puts the states in order: the mean of the first emission parameter by state."""
        per_state = [name for name, axes in self.axes.items() if len(axes) == 1]
        for name in sorted(
            per_state, key=lambda name: not name.endswith(("mu", "mean", "rate", "lam"))
        ):
            by_state = np.moveaxis(draws[name].mean(axis=0), self.axes[name][0], 0)
            return by_state.reshape(self.n_states, -1)[:, 0]
        return np.arange(self.n_states)

    def follows_axes(self, name: str) -> bool:
        """Whether permuting the marked axes permutes the states of this HMM variable."""
        return True

    def refreshed(self, posterior: xr.Dataset) -> xr.Dataset:
        """The posterior after relabelling, with whatever is derived from it made anew."""
        return posterior

    # The density, in unconstrained coordinates x

    def around(self, draws: Params) -> Self:
        """The same, in coordinates that suit these draws."""
        return self

    @abstractmethod
    def to_x(self, draws: Params) -> Array: ...

    @abstractmethod
    def from_x(self, x: Array) -> Params: ...

    @abstractmethod
    def periodic(self) -> Array:
        """Which coordinates are angles."""

    @abstractmethod
    def log_likelihood(self, x: Array) -> Array: ...

    @abstractmethod
    def log_prior(self, x: Array) -> Array:
        """With the Jacobian, and without the limits that `allowed` sets."""

    def allowed(self, draws: Params) -> Array:
        """Which draws respect transforms that cut the prior off, such as `ordered`."""
        return np.ones(len(next(iter(draws.values()))), dtype=bool)

    def only_ordered(self) -> bool:
        """Whether the one cut in the prior is an ordering of the states."""
        return False

    def normalisation(self, rng: np.random.Generator, cut: bool) -> Normalisation:
        """Of the prior, with or without its cuts."""
        return Normalisation()

    def labelling_doubt(self, likelihood_is_symmetric: bool) -> str | None:
        """Why permuting the marked axes might not lead to all the mirror images of a mode."""
        return None

    def check_for_evidence(self) -> None:
        """Raise unless these draws come from this very model, and it has an evidence."""
        return

    # The series

    @abstractmethod
    def series(self, name: str | None) -> list[Series]:
        """The named observed HMM variable, or all of them."""

    @abstractmethod
    def log_prior_terms(self) -> Params:
        """At each draw, on the scale in which the prior is stated."""


# Draws of a built-in family, which need no PyTensor.

_LARGEST_MASS_SE = 0.22


class BuiltInDraws(ModelDraws):
    """The joint density is evaluated whole, and is all counted as the likelihood."""

    def __init__(self, groups: Groups, spec: Specification) -> None:
        layout = spec.structure.layout
        super().__init__(
            groups, {n: item.variable_dims for n, item in layout.items()}, STATE_DIMS, spec
        )
        if self.n_states != spec.structure.n_states:
            raise ValueError(
                "Some states have been cut from these draws. Select only chains and draws."
            )
        self.spec, self.family = spec, spec.problem.family
        self.angles = frozenset(name for name, item in layout.items() if item.kind == "angle")
        points = spec.points(self.draws)
        template = points[np.isfinite(points).all(axis=1).argmax()]
        self.coordinates = spec.coordinates(template)

    @cached_property
    def _density(self) -> CompiledObjective:
        return self.spec.density(self.coordinates.template)

    def sort_key(self, draws: Params) -> Array:
        params = self.spec.structure.named(self.spec.points(draws))
        means = {name: value.mean(axis=0) for name, value in params.items()}
        means |= {name: np.angle(np.exp(1j * params[name]).mean(axis=0)) for name in self.angles}
        return self.spec.problem.sort_key(self.spec.structure, means)

    def refreshed(self, posterior: xr.Dataset) -> xr.Dataset:
        draws = {name: self.flat(posterior[name]) for name in self.dims}
        made = self.spec.coefficients(self.spec.points(draws)).items()
        ordered = posterior.transpose("chain", "draw", ...)
        return posterior.assign(
            {n: ordered[n].copy(data=self.by_chain(v)) for n, v in made if n in posterior}
        )

    def around(self, draws: Params) -> Self:
        """A row's log ratios are nearest to normal against the cell that is largest on average."""
        other, structure = copy.copy(self), self.spec.structure
        mean = self.spec.points(draws).mean(axis=0)
        fixed = structure.fixed_point
        # The tails of an empty state are too heavy for plain means.
        for centres, matrices in means_and_covariances(structure).items():
            named = structure.named(mean)
            named[centres][...] = np.median(draws[centres], axis=0)
            named[matrices][...] = np.linalg.inv(np.linalg.inv(draws[matrices]).mean(axis=0))
        template = np.where(np.isnan(fixed), mean, fixed)
        other.coordinates = self.spec.coordinates(template)
        vars(other).pop("_density", None)
        return other

    def normalisation(self, rng: np.random.Generator, cut: bool) -> Normalisation:
        log_mass, se = self.spec.prior_mass
        doubt = (
            f"The prior's normalising constant has a standard error of {se:.2f}. Use fewer states "
            "or a smaller separation."
        )
        return Normalisation(log_mass, se, () if se <= _LARGEST_MASS_SE else (doubt,))

    def to_x(self, draws: Params) -> Array:
        return self.coordinates.unconstrain(self.spec.points(draws))

    def from_x(self, x: Array) -> Params:
        return self.spec.variables(self.coordinates.constrain(x))

    def periodic(self) -> Array:
        return self.coordinates.periodic

    def log_likelihood(self, x: Array) -> Array:
        return self._density.at_each(x)

    def log_prior(self, x: Array) -> Array:
        return np.zeros(len(x))

    def series(self, name: str | None) -> list[Series]:
        if name not in (None, "y"):
            raise ValueError(f"The observed variable of these draws is 'y', not {name!r}.")
        y = self.groups["observed_data"]["y"]
        values = np.array(self.spec.problem.response.values)
        return [Series("y", values, y.dims, {dim: y[dim].values for dim in y.dims}, self.spec)]

    def log_prior_terms(self) -> Params:
        return {"prior": self.spec.log_prior(self.draws)}
