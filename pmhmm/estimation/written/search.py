"""The core's race, run on a written model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmhmm.distribution.graphs import Batched
from pmhmm.estimation.direct import ascent
from pmhmm.estimation.em import Run
from pmhmm.estimation.race import Race
from pmhmm.estimation.search import Effort
from pmhmm.estimation.starts import other_orders
from pmhmm.estimation.written.collapse import Spikes
from pmhmm.estimation.written.densities import Densities
from pmhmm.estimation.written.frame import Frame
from pmhmm.estimation.written.guides import Guide, StandIn
from pmhmm.estimation.written.reading import Written
from pmhmm.estimation.written.surface import Blend, Surface
from pmhmm.model.density import InPython
from pmhmm.model.labellings import Labellings
from pmhmm.parameters.kinds import STATE_DIMS
from pmhmm.support.parallel import Workers
from pmhmm.support.types import Array, Model, Params

# Every third start is shaken this much, for the stand-in cannot see all ways for states to differ.
_SHAKE = 0.4
_SPLITS_A_STATE = 3


class Landscape:
    """A written model made ready to climb: compiled once, and scaled. Points are the frame's."""

    @np.errstate(all="ignore")
    def __init__(self, written: Written, by_map: bool) -> None:
        self.written, self.surface, self.by_map = written, Surface(written), by_map
        self.objective = self.surface.posterior() if by_map else self.surface.likelihood
        nudge = np.random.default_rng(0).normal(0, 0.01, len(written))
        self.stand_in = StandIn(written, self.surface.read(written.initial + nudge).trellis)
        self.frame = Frame(self.surface, self.stand_in.plain())
        self.densities = Densities(written)
        self.spikes = Spikes(self.densities, self.frame.centre, self.stand_in.n_slopes)

    @property
    def model(self) -> Model:
        return self.written.model

    def guide(self, point: Array) -> Guide:
        return Guide.of(self.surface.read(self.frame.x(point)).trellis)

    def collapsed_states(self, point: Array, kept: Array) -> list[int]:
        return self.spikes(self.surface.read(self.frame.x(point), kept), kept)

    @cached_property
    def _coordinates(self) -> Batched:
        written, free = self.written, self.model.free_RVs
        values = {rv.name: rv.type() for rv in free}
        transforms = zip(free, map(written.transform, free), strict=True)
        graphs = [own.forward(rv, *rv.owner.inputs) if own else rv for rv, own in transforms]
        return Batched(values, written.given(graphs, values))

    def x_of(self, values: Params) -> Array:
        """A row for each of these values of the free variables."""
        return np.hstack([x.reshape(len(x), -1) for x in self._coordinates(values)], dtype=float)

    @np.errstate(all="ignore")
    def mirrored(self, point: Array, order: Array) -> Array | None:
        """The same maximum with its states in this order, if the model's dims lead to it."""
        values = self.surface.variables((x := self.frame.x(point))[None])
        for name in self.written.cells:
            for axis, dim in enumerate(self.written.dims(name, values), start=1):
                if dim in STATE_DIMS and values[name].shape[axis] == len(order):
                    values[name] = values[name].take(order, axis)
        other = self.x_of(values)[0]
        if not np.isfinite(other).all():
            return None
        before, after = (self.surface(own, self.objective)[0] for own in (x, other))
        same = np.isclose(before, after, rtol=0, atol=1e-6) and np.allclose(
            self.guide(point).weights[:, order], self.guide(self.frame.z(other)).weights, atol=1e-4
        )
        return self.frame.z(other) if same else None

    @cached_property
    def labelled(self) -> bool:
        """Whether it may matter which state takes which role."""
        point, moves = self.frame.z(self.frame.generic), Labellings.every(self.written.n_states)
        return any(self.mirrored(point, np.array(order)) is None for order in moves.moves())


@dataclass(frozen=True)
class _Track:
    """It is its own climber."""

    landscape: Landscape
    blend: Blend
    max_iter: int
    tol: float
    pace: int = 2

    def climber(self, shared: None) -> "_Track":
        return self

    def collapsed(self, shared: None, point: Array) -> bool:
        return bool(self.landscape.collapsed_states(point, self.blend.kept))

    @cached_property
    def _density(self) -> InPython:
        return self.landscape.frame.density(self.blend)

    @np.errstate(all="ignore")
    def advance(self, run: Run, max_steps: int, tolerance: float) -> Run:
        scales = self.landscape.frame.first_scales if run.scales is None else run.scales
        far = np.full(len(scales), np.inf)
        return ascent(
            self._density, run._replace(scales=scales), np.array([-far, far]), max_steps, tolerance
        )


def _splits(smaller: Guide, cuts: list[Guide], rng: np.random.Generator) -> Iterator[Guide]:
    """Each state of the order below, cut in two by a state of another start."""
    for number, cut in enumerate(cuts):
        share = cut.weights[:, rng.integers(cut.weights.shape[1])]
        yield smaller.split(number % smaller.weights.shape[1], 0.05 + 0.9 * share)


def starts(
    landscape: Landscape, kept: Array, count: int, effort: Effort, rng: np.random.Generator
) -> Iterator[Guide]:
    n_states = landscape.written.n_states
    shuffled = landscape.labelled and not landscape.stand_in.constrained
    for number, guide in enumerate(landscape.stand_in.guides(kept, count, effort, rng)):
        yield guide.reordered(rng.permutation(n_states)) if shuffled and number % 2 else guide


def search(
    landscape: Landscape,
    effort: Effort,
    rng: np.random.Generator,
    smaller: Guide | None = None,
    kept: Array | None = None,
    extra: Sequence[Array] = (),
) -> Race:
    """On the `kept` steps, from the stand-in's starts, splits of a `smaller` fit and `extra`."""
    frame, stand_in, n_states = landscape.frame, landscape.stand_in, landscape.written.n_states
    kept = landscape.objective.kept if kept is None else kept
    blend = landscape.objective._replace(kept=kept)
    race = Race(None, _Track(landscape, blend, effort.max_iter, effort.tol), Workers())
    count = replace(effort, method="direct").count(stand_in.problem, stand_in.structure)
    count = min(count, 3) if n_states == 1 and effort.n_starts is None else count
    points, cuts = [], list[Guide]()
    for number, guide in enumerate(starts(landscape, kept, count, effort, rng)):
        shake = rng.normal(0, _SHAKE, len(frame.centre)) * (frame.span.sizes > 0)
        points.append(frame.start(guide) + shake * (number % 3 == 2))
        cuts += [guide] * (number < _SPLITS_A_STATE * (n_states - 1))
    if smaller is not None:
        points += map(frame.start, _splits(smaller, cuts, rng))
    race.run([*points, *extra])
    if landscape.labelled and effort.n_starts is None:
        best = landscape.guide(race.best().point)
        race.run([frame.start(best.reordered(order)) for order in other_orders(n_states)])
    if smaller is not None and not landscape.by_map:
        # This order may contain the one below, and must then be no lower.
        twin = smaller.split(int(smaller.weights.sum(axis=0).argmax()), np.full(len(kept), 0.5))
        race.run([frame.start(twin)])
    return race
