"""The posterior of a written model, sampled through the function that its fit compiled."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from pmhmm.bayes.modes import Mode, climbed, distinct, mode_at
from pmhmm.bayes.relabel import relabelled_groups
from pmhmm.bayes.sampling import Nuts, add_weights, drawn_groups
from pmhmm.bayes.source import Source
from pmhmm.bayes.targets import STARTS_A_STATE, Target
from pmhmm.bayes.user_model import UserModel
from pmhmm.bayes.walker import Walker
from pmhmm.estimation.search import Effort
from pmhmm.estimation.starts import other_orders
from pmhmm.estimation.written.finishing import Summit
from pmhmm.estimation.written.search import starts
from pmhmm.model.density import Smooth
from pmhmm.model.labellings import Labellings
from pmhmm.parameters.kinds import STATE_DIMS
from pmhmm.support.compat import inference_data
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Array, InferenceData, Params


class WrittenTarget(Target):
    def __init__(self, summit: Summit, state_dims: tuple[str, ...] = STATE_DIMS) -> None:
        self.landscape, self.top, self.state_dims = summit.landscape, summit.point, state_dims
        self.written = self.landscape.written
        self.blend = self.landscape.surface.posterior(jacobian=True)

    @property
    def n_params(self) -> int:
        return len(self.written)

    def density(self, point: Array) -> Smooth:
        return self.landscape.frame.density(self.blend, point)

    @np.errstate(all="ignore")
    def modes(self, rng: np.random.Generator, most: int) -> list[Mode]:
        landscape, n_states, n_obs = self.landscape, self.written.n_states, self.written.data.n_obs
        guides = [best := landscape.guide(self.top)]
        labellings = Labellings.every(n_states)
        if most > 1:
            count = STARTS_A_STATE * n_states
            guides += starts(landscape, self.blend.kept, count, Effort(light=True), rng)
        if landscape.labelled and not self._mirrors_count:
            labellings = Labellings.none(n_states)
            guides += map(best.reordered, other_orders(n_states))
        density, points = self.density(self.top), [self.top, *map(landscape.frame.start, guides)]
        tops = distinct(
            (climbed(density, point, n_obs, rng) for point in points),
            lambda point: landscape.guide(point).weights,
            labellings,
            most,
        )
        modes = [mode_at(self.density(z), z, weights, n_obs, is_top=True) for z, weights in tops]
        return sorted(modes, key=lambda mode: -mode.log_mass)

    @property
    def _mirrors_count(self) -> bool:
        """Whether the evidence adds up a mode's other labellings itself."""
        return any(dim in self.written.model.coords for dim in self.state_dims)

    def _coords(self, values: Params) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
        dims, coords = {name: self.written.dims(name, values) for name in values}, {}
        for name, own in dims.items():
            for dim, size in zip(own, values[name].shape[1:], strict=True):
                labels = self.written.model.coords.get(dim)
                coords[dim] = np.arange(size) if labels is None else list(labels)
        return dims, coords

    def _source(self, walkers: list[Walker], derived: bool) -> UserModel:
        places = np.concatenate([walker.draws.places for walker in walkers])
        draws = self.landscape.surface.variables(self.landscape.frame.x(places), derived)
        groups = drawn_groups(walkers, draws, *self._coords(draws))
        return UserModel(groups, self.written.model, self.state_dims)

    def source(self, walkers: list[Walker]) -> Source:
        return self._source(walkers, derived=False)

    def _observed_data(self) -> xr.Dataset:
        names = [rv.name for rv in (*self.written.hmms, *self.written.others)]
        values = {name: own[None] for name, own in zip(names, self.written.observed(), strict=True)}
        dims, coords = self._coords(values)
        return xr.Dataset({name: (dims[name], own[0]) for name, own in values.items()}, coords)

    def assembled(self, walkers: list[Walker], weights: Array | None) -> InferenceData:
        source = self._source(walkers, derived=True)
        add_weights(source, weights)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The draws were not")  # the evidence has this note
            groups = relabelled_groups(source)
        return inference_data(groups | {"observed_data": self._observed_data()})

    def sampled(self, nuts: Nuts, root: int, workers: Workers) -> InferenceData:
        rng = generator(root, "nuts", self.written.n_states)
        density = self.density((mode := self.modes(rng, 1)[0]).point)
        walkers = [Walker(mode, density, own) for own in rng.spawn(nuts.chains)]
        for walker in walkers:
            walker.tune(density, nuts.tune, nuts.target_accept)
            walker.reach(density, nuts.draws)
        return self.assembled(walkers, None)
