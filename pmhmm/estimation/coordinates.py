"""The free parameters of a model as one unconstrained vector.

Direct maximisation, standard errors and NUTS all work in these coordinates. Mapping to and from
them accepts leading axes, so that all the draws of a posterior go at once.
"""

from abc import ABC, abstractmethod

import numpy as np

from pmhmm._types import Array, Params
from pmhmm.chain import lump
from pmhmm.emissions.parameters import COVARIANCES, LINKS, Parameter
from pmhmm.estimation.problem import Estimate, Problem, Structure
from pmhmm.kernels.chain_step import FREE


class Block(ABC):
    """One parameter. Cells outside the mask `free` keep the value in `template`."""

    size: int

    @abstractmethod
    def constrain(self, x: Array) -> Array: ...

    @abstractmethod
    def unconstrain(self, value: Array) -> Array: ...

    @abstractmethod
    def pullback(self, value: Array, gradient: Array) -> Array:
        """A gradient in the value, as one in x."""

    @abstractmethod
    def log_jacobian(self, value: Array) -> tuple[float, Array]:
        """From x to the scale of the prior, and its gradient in x."""

    def limits(self) -> Array:
        """Rows of lower and upper bounds on x."""
        return np.tile([-60.0, 60.0], (self.size, 1))


class Elementwise(Block):
    def __init__(
        self, parameter: Parameter, template: Array, free: Array, centre: Array, scale: Array
    ) -> None:
        self.parameter, self.link, self.template = parameter, LINKS[parameter.kind], template
        self.free = free[:1] if parameter.tied else free
        self.size = int(self.free.sum())
        self._where = np.zeros(template.shape, dtype=bool)
        self._where[: len(self.free)] = self.free
        self._filled = np.broadcast_to(self.free, template.shape)
        shift, stretch = (centre, scale) if parameter.kind == "real" else (0.0, 1.0)
        self.centre, self.scale = (np.full(self.free.shape, a)[self.free] for a in (shift, stretch))

    def _cells(self, value: Array) -> Array:
        return value[..., self._where]

    def constrain(self, x: Array) -> Array:
        value = np.empty(x.shape[:-1] + self.template.shape)
        value[...] = self.template
        cells = self.link.backward(self.centre + self.scale * x)
        value[..., self._filled] = cells
        return value

    def unconstrain(self, value: Array) -> Array:
        cells = np.clip(self._cells(value), self.parameter.lower, None)
        return (self.link.forward(cells) - self.centre) / self.scale

    def pullback(self, value: Array, gradient: Array) -> Array:
        gradient = gradient.sum(axis=0, keepdims=True) if self.parameter.tied else gradient
        return gradient[self.free] * self.link.slope(self._cells(value)) * self.scale

    def log_jacobian(self, value: Array) -> tuple[float, Array]:
        cells = self._cells(value)
        total = (self.link.log_jacobian(cells) + np.log(self.scale)).sum()
        return total, self.link.jacobian_slope(cells)

    def limits(self) -> Array:
        ends = self.link.forward(np.array([self.parameter.lower, self.parameter.upper]))
        return np.tile(ends, (self.size, 1))


class Simplex(Block):
    """Rows of probabilities, as log ratios to the largest free cell of each row."""

    def __init__(self, template: Array, free: Array) -> None:
        self.free, self.fixed = free, np.where(free, 0, template)
        self.room = 1 - self.fixed.sum(axis=1, keepdims=True)
        self.reference = np.where(free, template, -1).argmax(axis=1)
        self.varied = free & (np.arange(free.shape[1]) != self.reference[:, None])
        self.size = int(self.varied.sum())
        self.base = np.where(free, 0.0, -np.inf)

    def constrain(self, x: Array) -> Array:
        logits = np.empty(x.shape[:-1] + self.base.shape)
        logits[...] = self.base
        logits[..., self.varied] = x
        odds = np.exp(logits - logits.max(axis=-1, keepdims=True, initial=0))
        return self.fixed + self.room * odds / (odds.sum(axis=-1, keepdims=True) + 1e-300)

    def unconstrain(self, value: Array) -> Array:
        logs = np.log(value + 1e-300)
        reference = logs[..., np.arange(len(self.free)), self.reference]
        return (logs - reference[..., None])[..., self.varied]

    def _from_counts(self, value: Array, counts: Array) -> Array:
        shares = value / (self.room + 1e-300)
        return (counts - shares * counts.sum(axis=1, keepdims=True))[self.varied]

    def pullback(self, value: Array, gradient: Array) -> Array:
        return self._from_counts(value, self.free * value * gradient)

    def log_jacobian(self, value: Array) -> tuple[float, Array]:
        return np.log(value[self.free]).sum(), self._from_counts(value, 1.0 * self.free)


class Covariance(Block):
    """Covariance matrices, as Cholesky factors in units of the data with a log diagonal."""

    def __init__(self, parameter: Parameter, template: Array, free: Array, scale: Array) -> None:
        self.kind, self.tied, self.template = parameter.kind, parameter.tied, template
        self.states = free[:, 0, 0]
        self.distinct = np.flatnonzero(self.states)[: 1 if self.tied else None]
        n = len(scale)
        self.scale = np.full((n, 1), scale.mean()) if self.kind == "spherical" else scale[:, None]
        self.rows, self.columns = np.tril_indices(n) if self.kind == "full" else np.diag_indices(n)
        self.diagonal = self.rows == self.columns
        self.each = 1 if self.kind == "spherical" else len(self.rows)
        self.size = self.each * len(self.distinct)

    def _factor(self, value: Array) -> Array:
        return np.linalg.cholesky(value[..., self.distinct, :, :]) / self.scale

    def constrain(self, x: Array) -> Array:
        entries = x.reshape(*x.shape[:-1], len(self.distinct), self.each)
        lower = np.zeros(entries.shape[:-1] + self.template.shape[1:])
        lower[..., self.rows, self.columns] = np.where(self.diagonal, np.exp(entries), entries)
        lower *= self.scale
        value = np.broadcast_to(self.template, x.shape[:-1] + self.template.shape).copy()
        value[..., self.states, :, :] = lower @ lower.mT
        return value

    def unconstrain(self, value: Array) -> Array:
        entries = self._factor(value)[..., self.rows, self.columns]
        entries[..., self.diagonal] = np.log(entries[..., self.diagonal])
        return entries[..., : self.each].reshape(*value.shape[:-3], self.size)

    def pullback(self, value: Array, gradient: Array) -> Array:
        lower = self._factor(value)
        gradient = (gradient.sum(axis=0, keepdims=True) if self.tied else gradient)[self.distinct]
        slopes = (2 * (self.scale * gradient * self.scale.T) @ lower)[:, self.rows, self.columns]
        slopes *= np.where(self.diagonal, lower[:, self.rows, self.columns], 1)
        return slopes.sum(axis=1) if self.kind == "spherical" else slopes.ravel()

    def log_jacobian(self, value: Array) -> tuple[float, Array]:
        n, full = len(self.scale), self.kind == "full"
        powers = (self.diagonal * (n + 1.0 - self.rows if full else 2.0))[: self.each]
        slope = np.tile(powers, len(self.distinct))
        constants = np.log(2) + (n + 1 if full else 2) * np.log(self.scale[: self.each])
        return slope @ self.unconstrain(value) + len(self.distinct) * constants.sum(), slope


class Coordinates:
    """The blocks of a structure. `pinned` masks further cells to hold at their `template` value.

    The chain has the blocks "between" and "share" of `pmhmm.chain.lump`, and "start".
    """

    def __init__(
        self,
        problem: Problem,
        structure: Structure,
        template: Estimate,
        pinned: Params | None = None,
    ) -> None:
        self.chain, self.template = structure.chain, template
        self.member = np.eye(len(self.chain.pattern), dtype=bool)[:, self.chain.groups]
        values, units = self.values_of(template), problem.family.units(problem.sample)
        free = {
            "between": np.isnan(self.chain.pattern),
            "share": self.member,
            "start": np.full((1, structure.n_states), self.chain.mode == FREE),
        }
        for name, value in template.params.items():
            free[name] = np.isnan(structure.held(name, np.full(value.shape, np.nan)))
        self.blocks: dict[str, Block] = {}
        for name, mask in free.items():
            mask = mask & ~(pinned or {}).get(name, np.False_)
            item = problem.family.layout().get(name, Parameter("simplex"))
            if item.kind == "simplex":
                self.blocks[name] = Simplex(values[name], mask)
            elif item.kind in COVARIANCES:
                self.blocks[name] = Covariance(item, values[name], mask, units[name][1])
            else:
                self.blocks[name] = Elementwise(item, values[name], mask, *units[name])
        self._constant = {name: values[name] for name, b in self.blocks.items() if not b.size}
        self.blocks = {name: block for name, block in self.blocks.items() if block.size}
        ends = np.cumsum([0] + [block.size for block in self.blocks.values()])
        self.slices = dict(zip(self.blocks, map(slice, ends, ends[1:]), strict=True))
        self.size = int(ends[-1])

    @property
    def origin(self) -> Array:
        """The template's coordinates."""
        return self.unconstrain(self.values_of(self.template))

    @property
    def periodic(self) -> Array:
        """Which coordinates are angles."""
        marks = [getattr(block, "link", None) is LINKS["angle"] for block in self.blocks.values()]
        return np.repeat(marks, [block.size for block in self.blocks.values()])

    def values_of(self, estimate: Estimate) -> Params:
        between, share = estimate.transition, np.ones(1)
        if self.chain.partition is not None:
            between, share = lump(between, self.chain.groups)
        chain = {"between": between, "share": self.member * share}
        return chain | {"start": estimate.initial[..., None, :]} | estimate.params

    def estimate_of(self, values: Params) -> Estimate:
        transition = values["between"]
        if self.chain.partition is not None:
            transition = self.member.T @ transition @ values["share"]
        initial = self.chain.start(transition, values["start"][0])
        return Estimate(transition, initial, {name: values[name] for name in self.template.params})

    def constrain(self, x: Array) -> Params:
        varied = {name: b.constrain(x[..., self.slices[name]]) for name, b in self.blocks.items()}
        return self._constant | varied

    def unconstrain(self, values: Params) -> Array:
        parts = [block.unconstrain(values[name]) for name, block in self.blocks.items()]
        return np.concatenate(parts, axis=-1) if parts else np.empty(0)
