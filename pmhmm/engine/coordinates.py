"""The free parameters of a model as one unconstrained vector, x.

Direct maximisation, standard errors, NUTS and the bridge all work in these coordinates.
"""

import itertools
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from pmhmm._compiled.kernels import coordinates as kernels
from pmhmm._compiled.kernels.calls import TURN, Call, Plan, bind
from pmhmm._compiled.kernels.predictors import add_cells
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import COVARIANCES, LINKS, Parameter
from pmhmm.support.types import Array, Params


def _numbered(varied: Array, first: int) -> Array:
    return np.where(varied, first + np.cumsum(varied).reshape(varied.shape) - 1, kernels.FIXED)


class Block(ABC):
    """One parameter. `source` gives its cells' places in x, and `constant` is of its log Jacobian.

    That is the Jacobian from x to the scale on which the parameter's prior is stated.
    """

    source: Array
    size: int
    constant = 0.0
    limits = (-60.0, 60.0)

    @abstractmethod
    def unconstrain(self, values: Array) -> Array:
        """From a row of the parameter's cells for each point."""

    @abstractmethod
    def calls(
        self, values: Array, d_values: Array, jacobian: float, **x: Array
    ) -> tuple[Call, Call]:
        """From `x` to the values, and from their gradients to the `gradient`."""


class Singles(Block):
    def __init__(
        self, item: Parameter, free: Array, first: int, centre: Array, scale: Array, turns: bool
    ) -> None:
        self.item = item
        self.link = LINKS[item.kind]
        self.code = LINKS[item.kind].code
        cells = np.arange(free.size).reshape(free.shape)
        original = np.broadcast_to(item.distinct(cells), free.shape).ravel()
        self.distinct = free.ravel() & (original == cells.ravel())
        self.size = int(self.distinct.sum())
        self.source = _numbered(self.distinct, first)[original]
        self.centre, self.scale = (np.full(free.shape, a, float).ravel() for a in (centre, scale))
        self.power = self.distinct * (2.0 if item.kind == "sd" else 1.0)
        self.constant = np.log(self.scale[self.distinct] * self.power[self.distinct]).sum()
        self.code = TURN if turns else self.code
        with np.errstate(divide="ignore"):
            self.limits = tuple(self.link.forward(np.array([item.lower, item.upper])))

    def unconstrain(self, values: Array) -> Array:
        linked = self.link.forward(np.maximum(values[:, self.distinct], self.item.lower))
        return (linked - self.centre[self.distinct]) / self.scale[self.distinct]

    def calls(
        self, values: Array, d_values: Array, jacobian: float, **x: Array
    ) -> tuple[Call, Call]:
        given: dict[str, Any] = x | {"values": values, "d_values": d_values}
        given |= {"source": self.source, "link": self.code, "power": jacobian * self.power}
        given |= {"centre": self.centre, "scale": self.scale}
        return bind(kernels.singles, **given), bind(kernels.singles_gradient, **given)


class Simplexes(Block):
    """Rows of probabilities, as log ratios to the largest free cell of each row."""

    def __init__(self, template: Array, free: Array, first: int) -> None:
        template, free = (array.reshape(-1, array.shape[-1]) for array in (template, free))
        self.room = 1 - np.where(free, 0, template).sum(axis=1)
        self.reference = np.where(free, template, -1).argmax(axis=1)
        self.varied = free & (np.arange(free.shape[1]) != self.reference[:, None])
        self.source = np.where(
            free & ~self.varied, kernels.REFERENCE, _numbered(self.varied, first)
        )
        self.size = int(self.varied.sum())

    def unconstrain(self, values: Array) -> Array:
        logs = np.log(values.reshape(-1, *self.varied.shape) + 1e-300)
        reference = logs[:, np.arange(len(self.varied)), self.reference]
        return (logs - reference[..., None])[:, self.varied]

    def calls(
        self, values: Array, d_values: Array, jacobian: float, **x: Array
    ) -> tuple[Call, Call]:
        given: dict[str, Any] = x | {"source": self.source, "room": self.room, "jacobian": jacobian}
        given |= {"rows": values.reshape(self.source.shape)}
        counts = d_values.reshape(self.source.shape)
        return bind(kernels.simplexes, **given), bind(
            kernels.simplexes_gradient, **given, counts=counts
        )


class Covariances(Block):
    """Covariance matrices, as Cholesky factors in units of the data with a log diagonal."""

    def __init__(self, item: Parameter, free: Array, first: int, scale: Array) -> None:
        n = len(scale)
        full = item.kind == "full"
        spherical = item.kind == "spherical"
        self.scale = np.full(n, scale.mean()) if spherical else contiguous(scale)
        self.rows, self.columns = np.tril_indices(n) if full else np.diag_indices(n)
        self.each = 1 if spherical else len(self.rows)
        varied = np.flatnonzero(free[..., 0, 0])
        self.distinct = varied[:1] if item.tied else varied
        self.size = self.each * len(self.distinct)
        places = first + np.arange(self.size).reshape(-1, self.each)
        self.source = np.full((free.size // n**2, n, n), kernels.FIXED)
        self.source[varied[:, None], self.rows, self.columns] = places
        self.power = np.zeros(self.source.shape[:2])
        self.power[self.distinct, : self.each] = n + 1.0 - np.arange(n) if full else 2.0
        constants = np.log(2) + (n + 1 if full else 2) * np.log(self.scale[: self.each])
        self.constant = len(self.distinct) * constants.sum()

    def unconstrain(self, values: Array) -> Array:
        matrices = values.reshape(-1, *self.source.shape)[:, self.distinct]
        entries = (np.linalg.cholesky(matrices) / self.scale[:, None])[..., self.rows, self.columns]
        diagonal = self.rows == self.columns
        entries[..., diagonal] = np.log(entries[..., diagonal])
        return entries[..., : self.each].reshape(len(values), self.size)

    def calls(
        self, values: Array, d_values: Array, jacobian: float, **x: Array
    ) -> tuple[Call, Call]:
        shape = self.source.shape
        given: dict[str, Any] = x | {"source": self.source, "scale": self.scale}
        given |= {"power": jacobian * self.power, "factors": np.zeros(shape)}
        given |= {"matrices": values.reshape(shape), "d_values": d_values.reshape(shape)}
        return bind(kernels.covariances, **given), bind(kernels.covariances_gradient, **given)


class Normals(Block):
    """Each state's mean and then its covariance, relative to a template's mean m and factor R.

    The covariance has the Cholesky factor L = R / A, and the mean is m + L b. The coordinates are
    b, and the lower triangle of A with a log diagonal. A state without steps has its conjugate
    prior as its posterior, whose tails are too heavy for NUTS and the bridge. In these coordinates
    it is nearly normal (Bartlett 1933).
    """

    def __init__(self, item: Parameter, means: Array, matrices: Array, first: int) -> None:
        n, full = means.shape[-1], item.kind == "full"
        self.centres = contiguous(means.reshape(-1, n)).copy()
        self.roots = np.linalg.cholesky(matrices.reshape(-1, n, n))
        self.varied = np.vstack([np.tri(n) if full else np.eye(n), np.ones(n)]) > 0
        self.source = _numbered(np.tile(self.varied, (len(self.roots), 1, 1)), first)
        self.size = len(self.roots) * int(self.varied.sum())
        self.power = 2.0 * n + 1 - np.arange(n) if full else np.full(n, 3.0)
        logs = np.log(np.einsum("kii->ki", self.roots))
        self.constant = (np.log(2) + (n + 2 if full else 3) * logs).sum()

    def _split(self, values: Array) -> tuple[Array, Array]:
        means, matrices = np.split(values, [self.centres.size], axis=-1)
        leading = values.shape[:-1]
        return means.reshape(*leading, *self.centres.shape), matrices.reshape(
            *leading, *self.roots.shape
        )

    def unconstrain(self, values: Array) -> Array:
        means, matrices = self._split(values)
        inverses = np.linalg.inv(np.linalg.cholesky(matrices))
        a = inverses @ self.roots
        b = inverses @ (means - self.centres)[..., None]
        diagonal = np.einsum("dkii->dki", a)
        diagonal[...] = np.log(diagonal)
        cells = np.concatenate([a, b.swapaxes(-1, -2)], axis=-2)
        return cells[..., self.varied].reshape(len(values), self.size)

    def calls(
        self, values: Array, d_values: Array, jacobian: float, **x: Array
    ) -> tuple[Call, Call]:
        given: dict[str, Any] = x | {"source": self.source, "power": jacobian * self.power}
        given |= {"centres": self.centres, "roots": self.roots}
        given |= {"inverses": np.zeros(self.roots.shape), "factors": np.zeros(self.roots.shape)}
        given["means"], given["matrices"] = self._split(values)
        given["d_means"], given["d_matrices"] = self._split(d_values)
        return bind(kernels.normals, **given), bind(kernels.normals_gradient, **given)


def means_and_covariances(structure: Structure) -> dict[str, str]:
    """The names that `Normals` can take. Its states must be alike, for it tells them apart."""
    if structure.fixed or not (
        isinstance(structure.initial, str) and structure.labellings.complete
    ):
        return {}
    return {
        mean: covariance
        for (mean, first), (covariance, second) in itertools.pairwise(structure.layout.items())
        if second.kind in ("full", "diagonal") and first.shape == second.shape[:-1]
        if first.kind == "real" and not (first.tied or second.tied)
    }


class Coordinates:
    """The blocks of a structure around a point. `pinned` masks further cells to hold there.

    With `one_turn`, each angle is squeezed into the turn around its `template` value. A sampler
    needs that, for on a periodic coordinate a fast trajectory circles for ever without a U-turn.
    Coordinates that are `local` suit a posterior about the template, and not a search far from it.
    """

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        template: Array,
        pinned: Params | None = None,
        one_turn: bool = False,
        local: bool = False,
    ) -> None:
        self.structure, self.template, self.size = structure, template, 0
        self.blocks: dict[str, Block] = {}
        units = problem.units(structure)
        self.centring = problem.centring(structure)
        named = structure.named(self.centring.applied(template))
        places = structure.named(np.arange(len(template)))
        pairs = means_and_covariances(structure) if local else {}
        self._cells: dict[str, slice] = {}
        for name, value in named.items():
            if name in pairs.values() or not value.size:
                continue
            last = pairs.get(name, name)
            self._cells[name] = slice(places[name].flat[0], places[last].flat[-1] + 1)
            item = structure.layout[name]
            centre, scale = units.get(name, (0.0, 1.0))
            free = np.isnan(structure.pattern[name]) & ~(pinned or {}).get(name, np.False_)
            if name in pairs:
                block: Block = Normals(structure.layout[last], value, named[last], self.size)
            elif item.kind == "simplex":
                block = Simplexes(value, free, self.size)
            elif item.kind in COVARIANCES:
                block = Covariances(item, free, self.size, np.asarray(scale))
            else:
                turns = one_turn and item.kind == "angle"
                scaling: Any = (centre, scale) if item.kind == "real" else (value * turns, 1.0)
                block = Singles(item, np.asarray(free), self.size, scaling[0], scaling[1], turns)
            if block.size:
                self.blocks[name], self.size = block, self.size + block.size

    def _each(self, of_block: list[Any]) -> Array:
        return np.repeat(of_block, [block.size for block in self.blocks.values()], axis=0)

    @property
    def origin(self) -> Array:
        """The template's coordinates."""
        return self.unconstrain(self.template[None])[0]

    @property
    def periodic(self) -> Array:
        """Which coordinates are angles."""
        return self._each([self.structure.layout[name].kind == "angle" for name in self.blocks]) > 0

    @property
    def limits(self) -> Array:
        """The lower and the upper bounds on x."""
        limits = self._each([block.limits for block in self.blocks.values()])
        return contiguous(limits.reshape(-1, 2).T)

    def calls(
        self, x: Array, values: Array, d_values: Array, gradient: Array, jacobian: bool
    ) -> tuple[list[Call], list[Call]]:
        """From x to the point `values`, whose other cells are set now, and back to the gradient."""
        values[:] = self.template
        pairs = []
        for name, block in self.blocks.items():
            own = values[self._cells[name]], d_values[self._cells[name]]
            pairs.append(block.calls(*own, float(jacobian), x=x, gradient=gradient))
        forward = [call for call, _ in pairs]
        backward = [call for _, call in pairs]
        rho_at, mu_at, factor = self.centring
        if len(factor):
            there = {"source": values, "read_at": rho_at, "target": values, "write_at": mu_at}
            back = {"source": d_values, "read_at": mu_at, "target": d_values, "write_at": rho_at}
            forward.append(bind(add_cells, **there, factor=-factor))
            backward.insert(0, bind(add_cells, **back, factor=-factor))
        return forward, backward

    @cached_property
    def _mapping(self) -> tuple[Plan, Array, Array]:
        x, values = np.zeros(self.size), np.zeros(len(self.template))
        return Plan(self.calls(x, values, values, x, jacobian=False)[0]), x, values

    def constrain(self, x: Array) -> Array:
        """The point for each row of x."""
        plan, x_buffer, values = self._mapping
        return kernels.at_each(contiguous(x), plan.table, x_buffer, values)[1]

    def unconstrain(self, points: Array) -> Array:
        values = self.centring.applied(points)
        parts = [b.unconstrain(values[:, self._cells[name]]) for name, b in self.blocks.items()]
        return np.concatenate([np.empty((len(points), 0)), *parts], axis=1)
