"""Coordinates in which a written model's parameters have like scales, whatever its units."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymc.distributions import transforms

from pmhmm.distribution.transforms import links_of
from pmhmm.estimation.uncertainty import differences
from pmhmm.estimation.written.guides import Guide
from pmhmm.estimation.written.surface import Blend, Surface
from pmhmm.kernels.ascent import ascend
from pmhmm.kernels.calls import raise_pending
from pmhmm.model.density import InPython
from pmhmm.support.types import Array

# The ends of these are flat, so a start must keep away from them.
_WITH_ENDS = transforms.SimplexTransform, transforms.LogOddsTransform, transforms.Ordered
# In imagined steps.
_BARRIER, _FLOOR = 0.1, 0.02
_GUIDED_STEPS, _SETTLING_STEPS, _SETTLING_ROUNDS, _TRIES = 30, 60, 12, 30
# Gradients are exact, so anything smaller than this is rounding error.
_NO_EFFECT = 1e-10
# A mix of coordinates with less effect than this, as of collinear covariates, is stretched.
_FAINT = 0.2


def guided(surface: Surface, guide: Guide) -> Blend:
    """Fits the emissions to a guide's weights, and the chain to its moves."""
    written, (weights, moves) = surface.written, guide
    links = (links_of(written.transform(rv)) for rv in written.model.free_RVs)
    ends = np.array([any(isinstance(link, _WITH_ENDS) for link in own) for own in links])
    return surface.likelihood._replace(
        kept=np.zeros(len(weights), dtype=bool),
        moves=np.ascontiguousarray(moves + _FLOOR / moves.size),
        densities=np.ascontiguousarray(weights + _FLOOR / len(weights)),
        jacobians=_BARRIER * ends,
    )


def effects(surface: Surface, x: Array, count: int, kept: Array | None = None) -> Array:
    """Rows that span the directions in which `x` changes the densities or the chain.

    Each is the gradient of a random mix of the model's terms, so a column's root mean square is
    about the effect of that coordinate on one step.
    """
    rng, plain = np.random.default_rng(0), surface.likelihood
    share = 1 / np.sqrt(2 * surface.written.data.n_obs * count)
    kept = plain.kept if kept is None else kept

    def gradient() -> Array:
        blend = plain._replace(
            kept=~plain.kept,
            given=rng.normal(0, 2, surface.shape) * kept[:, None],
            densities=rng.normal(size=surface.shape) * kept[:, None] / np.sqrt(surface.shape[1]),
            others=rng.normal(size=len(plain.others)),
        )
        return np.array(surface(x, blend)[1])

    # The difference removes the chain's steady pull towards independent states.
    return np.nan_to_num(np.array([share * (gradient() - gradient()) for _ in range(count)]))


class Span(NamedTuple):
    """Orthonormal rows, in units of each coordinate's effect, and how strong each is."""

    sizes: Array
    axes: Array
    strengths: Array

    @classmethod
    def of(cls, rows: Array, least: Array) -> "Span":
        """A coordinate whose effect is below its `least` has none."""
        sizes = np.linalg.norm(rows, axis=0)
        sizes = np.where(sizes > least, sizes, 0.0)
        _, strengths, axes = np.linalg.svd(rows / np.where(sizes, sizes, np.inf), False)
        return cls(sizes, axes, strengths)

    @property
    def effective(self) -> Array:
        return self.strengths > 100 * _NO_EFFECT


def _climbed(density: InPython, scales: Array, steps: int) -> tuple[Array, float]:
    at, far = density.origin.copy(), np.full(len(scales), np.inf)
    value = ascend(at, *density.plan, -far, far, scales, steps, 1.0)[0]
    raise_pending()
    return at, value


def _possible(surface: Surface, blend: Blend) -> Array:
    rng, initial = np.random.default_rng(0), surface.written.initial
    for spread in np.linspace(0, 3, _TRIES):
        value, gradient = surface(x := initial + rng.normal(0, spread, len(initial)), blend)
        if np.isfinite(value + gradient.sum() + surface(x, surface.likelihood)[0]):
            return x
    raise ValueError(
        "The likelihood or its gradient is not finite at the model's initial point, or near it. "
        "Check that the emissions allow every value, or give the variables an `initval` that does."
    )


def _widths(surface: Surface, x: Array, blend: Blend, guess: Array) -> Array:
    """How far each coordinate must move for the curvature to cost 1 at each step."""
    widths = guess
    for _ in range(3):
        slopes = differences(lambda at: surface(at, blend)[1], x, 1e-4 * widths)
        bends = np.abs(np.diag(slopes)) / surface.written.data.n_obs
        widths = np.where(
            np.isfinite(bends), np.where(bends > 0, bends**-0.5, widths), 1e-3 * widths
        )
    return widths


class Frame:
    """`x = centre + basis @ z`. The centre is a fit to one guide, with distinct states."""

    @np.errstate(all="ignore")
    def __init__(self, surface: Surface, guide: Guide) -> None:
        self.surface, written = surface, surface.written
        self.transformed = written.mask([*filter(written.transform, written.model.free_RVs)])
        self.first_scales = np.full(len(written), 2 / (written.data.n_obs + 1))
        self.centre = self._settled(guided(surface, guide))
        self.span = self.span_at(self.centre)
        sizes, _, _ = self.span
        unit = 1 / np.where(sizes, sizes, 1.0)
        unit[self.transformed] = np.minimum(unit[self.transformed], 2)
        faint = self.span.effective & (self.span.strengths < _FAINT)
        axes, stretches = self.span.axes[faint], 1 / self.span.strengths[faint]
        self.basis = unit[:, None] * (np.eye(len(unit)) + axes.T * (stretches - 1) @ axes)

    def _settled(self, blend: Blend) -> Array:
        """The initial point may be far from the data, so the units are learnt on the way."""
        x, before = _possible(self.surface, blend), -np.inf
        moved, own = np.zeros(len(x)), np.ones(len(x))
        written = self.surface.written
        chain = written.parents([v for rv in written.hmms for v in rv.owner.inputs[1:3]])
        of_emissions = ~(self.transformed | written.mask(chain))
        for _ in range(_SETTLING_ROUNDS):
            own = _widths(self.surface, x, blend, own)
            # Where the objective is nearly straight, as far out in a logit, it bends again later.
            own = np.minimum(own, np.where(of_emissions, np.inf, np.maximum(2, np.abs(x))))
            self.centre, unit = x, np.where(self.transformed, 1.0, np.maximum(own, moved))
            self.basis = np.diag(unit)
            scales = self.first_scales * (own / unit) ** 2
            z, value = _climbed(self.density(blend), scales, _SETTLING_STEPS)
            x, moved = self.x(z), np.abs(unit * z)
            if value - before < 0.1:
                break
            before = value
        return x

    def span_at(self, x: Array, kept: Array | None = None) -> Span:
        rows = effects(self.surface, x, 2 * len(x) + 20, kept)
        return Span.of(rows, _NO_EFFECT / np.maximum(np.abs(x), 1))

    @cached_property
    def generic(self) -> Array:
        """A point near the centre at which nothing vanishes by chance."""
        rng = np.random.default_rng(0)
        tries = (self.x(rng.normal(0, s, len(self.centre))) for s in (0.1, 0.01, 0.001))
        finite = (x for x in tries if np.isfinite(self.surface(x, self.surface.likelihood)[0]))
        return next(finite, self.centre)

    def x(self, z: Array) -> Array:
        return self.centre + z @ self.basis.T

    def z(self, x: Array) -> Array:
        return np.linalg.solve(self.basis, x - self.centre)

    def density(self, blend: Blend, origin: Array | None = None) -> InPython:
        surface, centre, basis = self.surface, self.centre, self.basis

        def function(z: Array) -> tuple[float, Array]:
            value, gradient = surface(centre + basis @ z, blend)
            return value, gradient @ basis

        return InPython(
            function, np.zeros(len(centre)) if origin is None else origin, surface.cells
        )

    @np.errstate(all="ignore")
    def start(self, guide: Guide) -> Array:
        """The `z` at which the model's states are most like the guide's."""
        density = self.density(guided(self.surface, guide))
        return _climbed(density, self.first_scales.copy(), _GUIDED_STEPS)[0]
