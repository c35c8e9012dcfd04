"""The posterior of a PyMC model, sampled through the function that its fit compiled."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

from pmhmm.bayes.attach import handed_over
from pmhmm.bayes.draws import ModelDraws
from pmhmm.bayes.modes import Mode, distinct, missed_share, mode_above, mode_at, on_missed, spaced
from pmhmm.bayes.pymc_draws import PyMCDraws
from pmhmm.bayes.relabel import relabelled_groups
from pmhmm.bayes.sampling import MOST_CHAINS, STARTS_A_STATE, Posterior, Sampler, drawn_groups
from pmhmm.engine.objective import Objective
from pmhmm.estimation.multistart import SearchOptions
from pmhmm.estimation.pymc_model.fitting import ScaledModel, starts
from pmhmm.estimation.pymc_model.graph import ModelGraph
from pmhmm.estimation.starts import other_orders
from pmhmm.inference.base import subset
from pmhmm.model.labellings import Labellings
from pmhmm.parameters.layout import STATE_DIMS
from pmhmm.support.types import Array, Coords, InferenceData, Params


class PyMCPosterior(Posterior):
    """`top` is a point of the model from which its modes are sought."""

    def __init__(
        self, pymc_model: ScaledModel, top: Array, state_dims: tuple[str, ...] = STATE_DIMS
    ) -> None:
        self.pymc_model, self.top, self.state_dims = pymc_model, top, state_dims
        self.model_graph = self.pymc_model.model_graph
        self.terms = self.pymc_model.compiled.posterior(jacobian=True)

    @property
    def n_params(self) -> int:
        return len(self.model_graph)

    def density(self, point: Array) -> Objective:
        return self.pymc_model.preconditioner.density(self.terms, point)

    @np.errstate(all="ignore")
    def modes(self, rng: np.random.Generator, most: int, thorough: bool = False) -> list[Mode]:
        pymc_model = self.pymc_model
        n_states = self.model_graph.n_states
        n_obs = self.model_graph.data.n_obs
        expected_states, labellings = [best := pymc_model.expected(self.top)], self.labellings
        if most > 1:
            count = (2 * STARTS_A_STATE if thorough else STARTS_A_STATE) * n_states
            expected_states += starts(
                pymc_model, self.terms.kept, count, SearchOptions(light=True), rng
            )
        if labellings.size == 1:
            expected_states += map(best.reordered, other_orders(n_states))
        density = self.density(self.top)
        points = [self.top, *map(pymc_model.preconditioner.start, expected_states)]
        tops = distinct(
            (mode_above(density, point, n_obs, rng) for point in points),
            lambda point: pymc_model.expected(point).weights,
            labellings,
            most,
        )
        modes = [mode_at(self.density(z), z, weights, n_obs, is_top=True) for z, weights in tops]
        return sorted(modes, key=lambda mode: -mode.log_mass)

    @property
    def labellings(self) -> Labellings:
        """The evidence adds up a mode's other labellings itself, if the states' axes are marked."""
        marked = any(dim in self.model_graph.model.coords for dim in self.state_dims)
        kind = Labellings.every if marked or not self.pymc_model.labelled else Labellings.none
        return kind(self.model_graph.n_states)

    def state_probabilities(self, sampler: Sampler) -> Iterator[Array]:
        places = sampler.draws.places
        return (self.pymc_model.expected(z).weights for z in places[spaced(len(places), 100)])

    def _coords(self, values: Params) -> tuple[dict[str, tuple[str, ...]], Coords]:
        dims = {name: self.model_graph.dims(name, values) for name in values}
        coords: Coords = {}
        for name, variable_dims in dims.items():
            for dim, size in zip(variable_dims, values[name].shape[1:], strict=True):
                labels = self.model_graph.model.coords.get(dim)
                coords[dim] = np.arange(size) if labels is None else list(labels)
        return dims, coords

    def _source(
        self, samplers: list[Sampler], derived: bool, chosen: Array | None = None
    ) -> PyMCDraws:
        places = np.concatenate([sampler.draws.places for sampler in samplers])
        draws = self.pymc_model.compiled.variables(
            self.pymc_model.preconditioner.x(places), derived
        )
        groups = drawn_groups(samplers, draws, *self._coords(draws), chosen)
        return PyMCDraws(groups, self.model_graph.model, self.state_dims)

    def source(self, samplers: list[Sampler]) -> ModelDraws:
        return self._source(samplers, derived=False)

    def _observed_data(self) -> xr.Dataset:
        names = [rv.name for rv in (*self.model_graph.hmms, *self.model_graph.others)]
        values = {
            name: value[None]
            for name, value in zip(names, self.model_graph.observed(), strict=True)
        }
        dims, coords = self._coords(values)
        return xr.Dataset({name: (dims[name], value[0]) for name, value in values.items()}, coords)

    def assembled(self, samplers: list[Sampler], chosen: Array | None) -> InferenceData:
        source = self._source(samplers, derived=True, chosen=chosen)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The draws were not")  # the evidence has this note
            groups = relabelled_groups(source)
        return handed_over(source, groups | {"observed_data": self._observed_data()})


@np.errstate(all="ignore")
def missed_by(source: PyMCDraws, rng: np.random.Generator) -> str | None:
    """A doubt, if a search finds modes that hold a real share and have far too few draws."""
    try:
        model_graph = ModelGraph(source.model)
    except ValueError:  # only a model of one observed series can be searched
        return None
    if model_graph.n_states == 1:
        return None
    pymc_model = ScaledModel(model_graph, by_map=True)
    points = [
        *map(
            pymc_model.preconditioner.z, pymc_model.x_of(subset(source.draws, spaced(source.size)))
        )
    ]
    target = PyMCPosterior(pymc_model, points[0], source.state_dims)
    modes = target.modes(rng, 2 * MOST_CHAINS, thorough=True)
    for point in points[spaced(len(points), 4)]:  # the draws' own modes, however low they are
        modes += PyMCPosterior(pymc_model, point, source.state_dims).modes(rng, 1)
    drawn = (pymc_model.expected(point).weights for point in points)
    return on_missed(missed_share(modes, drawn, target.labellings))
