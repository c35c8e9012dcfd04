"""A hidden Markov model whose parameters are known."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pmhmm.chains import matrices
from pmhmm.data.observations import Observations, as_observations
from pmhmm.emissions.base.family import Family, blank_sample
from pmhmm.emissions.base.lookup import as_family
from pmhmm.emissions.base.sample import Sample
from pmhmm.kernels import paths
from pmhmm.kernels.inference import Trellis, plain
from pmhmm.model.prediction import Prediction
from pmhmm.support.display import Block, FrozenDict, Result, read_only
from pmhmm.support.limits import MAX_CELLS, check_count, check_size
from pmhmm.support.types import Array, Params, Seed


def check_known_states(known: Array, n_states: int) -> None:
    if known.max() >= n_states:
        raise ValueError(
            f"known_states names state {known.max()}, but with {n_states} states they count from "
            f"0 to {n_states - 1}."
        )


def emission_table(family: Family, sample: Sample, params: Params, known: Array | None) -> Array:
    """Log emission densities, with minus infinity for states that a known state rules out."""
    table = family.log_density(sample, params)
    if known is not None:
        check_known_states(known, table.shape[1])
        table[(known[:, None] >= 0) & (known[:, None] != np.arange(table.shape[1]))] = -np.inf
    return table


def _check_params(family: Family, given: Mapping[str, Any], n_states: int) -> Params:
    layout = family.layout()
    if set(given) != set(layout):
        raise ValueError(f"The {family.name} family has the params {list(layout)}, not {[*given]}.")
    params = {}
    for name, parameter in layout.items():
        value, shape = np.asarray(given[name], dtype=float), (n_states, *parameter.shape)
        if value.shape not in (shape, parameter.shape, parameter.variable_shape(n_states)):
            raise ValueError(
                f"{name} has shape {value.shape}. Give it shape {shape}, with the state first."
            )
        parameter.check_unambiguous(name, value, n_states)
        params[name] = read_only(np.broadcast_to(value, shape))
        if problem := parameter.problem(params[name]):
            raise ValueError(f"{name} must be {problem}; got {value.tolist()}.")
    return params


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in np.ndindex(shape)]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class FrozenHMM(Result):
    """A hidden Markov model with given parameters. Its states keep the order given.

    Parameters
    ----------
    transition : array of shape (K, K)
        Row i is the distribution of the state after state i.
    emission : str, family, or dict from column to either
    params : dict
        The family's parameters, each with the state as first axis.
    initial : "stationary", "uniform" or array of shape (K,)
        The distribution of the state at each sequence's first step.

    Examples
    --------
    >>> hmm = FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "poisson", {"mu": [1, 9]})
    >>> hmm.viterbi([0, 1, float("nan"), 0, 11, 8]).tolist()
    [0, 0, 0, 0, 1, 1]
    """

    transition: Array
    emission: Family
    params: Mapping[str, Array]
    initial: Array

    def __init__(
        self, transition: Any, emission: Any, params: Mapping[str, Any], initial: Any = "stationary"
    ) -> None:
        shape = np.shape(transition)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"transition has shape {shape}. It must be square, (K, K).")
        n_states = check_size(shape[0])
        matrix = matrices.check_probabilities(transition, "transition")
        start = matrices.check_initial(initial, n_states, ("stationary", "uniform"))
        if isinstance(start, str):
            if start == "stationary" and not matrices.is_irreducible(matrix):
                raise ValueError(matrices.REDUCIBLE)
            start = matrices.start_of(matrix, start)
        family, estimated = as_family(emission).bind_params(params)
        self.__dict__.update(
            transition=read_only(matrix),
            emission=family,
            params=FrozenDict(_check_params(family, estimated, n_states)),
            initial=read_only(start),
        )

    @property
    def n_states(self) -> int:
        return len(self.transition)

    @property
    def stationary(self) -> Array:
        """The long-run share of each state. NaN if it depends on the start."""
        return matrices.stationary(self.transition)

    @property
    def sojourn_times(self) -> Array:
        """The mean number of steps in each visit to a state."""
        return matrices.sojourn_times(self.transition)

    def _read(self, y: Any) -> tuple[Observations, Sample, Trellis]:
        names = self.emission.column_names()
        if names is not None and isinstance(y, np.ndarray) and y.shape == (1, len(names)):
            y = [y]  # the model knows that this is one step
        data = as_observations(y, names is not None)
        check_size(self.n_states, len(data))
        sample = self.emission.prepare(data)
        table = emission_table(self.emission, sample, dict(self.params), data.known_states)
        return data, sample, Trellis(table, self.transition, self.initial, data.lengths)

    def loglik(self, y: Any) -> float:
        """The log-likelihood, with states and gaps marginalised, summed over sequences."""
        _, sample, trellis = self._read(y)
        # Exactly 0, not rounding error, when there is nothing to explain.
        return trellis.loglik() if sample.seen.any() or trellis.log_emission.any() else 0.0

    def filter(self, y: Any) -> Any:
        """State probabilities given the steps so far, shape (T, K)."""
        data, _, trellis = self._read(y)
        return data.wrap(np.exp(trellis.log_filtered()))

    def smooth(self, y: Any) -> Any:
        """State probabilities given all steps, shape (T, K)."""
        data, _, trellis = self._read(y)
        return data.wrap(trellis.smoothed())

    def viterbi(self, y: Any) -> Any:
        """The most probable path of states, shape (T,)."""
        data, _, trellis = self._read(y)
        return data.wrap(trellis.viterbi()[0])

    def sample_states(self, y: Any, draws: int | None = None, random_seed: Seed = None) -> Any:
        """A path drawn given the data, shape (T,), or an array (draws, T) of them."""
        data, _, trellis = self._read(y)
        count = 1 if draws is None else check_count(draws, "draws", most=MAX_CELLS)
        check_size(1, count * len(data))
        drawn = trellis.sample(count, np.random.default_rng(random_seed))
        return data.wrap(drawn[0]) if draws is None else np.asarray(data.wrap(drawn.T)).T

    def _paths(self, start: Array, lengths: Any, rng: np.random.Generator) -> Array:
        lengths = plain(lengths, np.int64)
        uniforms = rng.random(lengths.sum())
        return paths.simulate(plain(self.transition[None]), plain(start[None]), lengths, uniforms)

    def simulate(
        self, n_steps: int, random_seed: Seed = None, exposure: Any = None
    ) -> tuple[Any, Array]:
        """A new sequence and its states. The values are an array, or a DataFrame for streams."""
        check_size(self.n_states, check_count(n_steps, "n_steps", most=MAX_CELLS))
        rng = np.random.default_rng(random_seed)
        states = self._paths(self.initial, [n_steps], rng)
        blank = blank_sample(self.emission, n_steps, exposure)
        values = self.emission.complete(blank, dict(self.params), states, rng)
        return self.emission.decode(values), states

    def simulate_like(self, y: Any, random_seed: Seed = None) -> Observations:
        """New data with the sequences, gaps and exposure of `y`, as a bootstrap needs."""
        data = as_observations(y, self.emission.column_names() is not None)
        rng = np.random.default_rng(random_seed)
        states = self._paths(self.initial, data.lengths, rng)
        blank = self.emission.prepare(data.hiding(np.ones(len(data), dtype=bool)))
        new = self.emission.encode(
            self.emission.complete(blank, dict(self.params), states, rng), data
        )
        if data.known_states is None:
            return new
        return new.changed(known_states=np.where(data.known_states >= 0, states, -1))

    def _prediction(
        self, steps: Array, weights: Array, sample: Sample, drawn: Array, rng: np.random.Generator
    ) -> Prediction:
        params, values = dict(self.params), np.empty((0, *sample.values.shape[1:]))
        if drawn.size:
            tiled = sample.take(np.tile(np.arange(len(steps)), len(drawn)))
            values = self.emission.decode(self.emission.complete(tiled, params, drawn.ravel(), rng))
        draws = np.asarray(values).reshape(len(drawn), *sample.values.shape)
        return Prediction(steps, weights, draws, self.emission, params, sample)

    def forecast(
        self,
        y: Any,
        steps: int = 1,
        draws: int = 1000,
        exposure: Any = None,
        random_seed: Seed = None,
    ) -> Prediction:
        """The next `steps` of the last sequence, from its last filtered state.

        `exposure` is that of the future steps. The parameters count as known; `pmhmm.forecast`
        carries their uncertainty too.
        """
        steps = check_count(steps, "steps", most=MAX_CELLS)
        check_size(self.n_states, steps * max(check_count(draws, "draws", 0, MAX_CELLS), 1))
        data, _, trellis = self._read(y)
        if data.exposure is not None and exposure is None:
            raise ValueError("The data have an exposure, so give one for the future steps too.")
        weights, now = np.empty((steps, self.n_states)), np.exp(trellis.log_filtered()[-1])
        for step in range(steps):
            weights[step] = now = now @ self.transition
        rng = np.random.default_rng(random_seed)
        drawn = self._paths(weights[0], [steps] * draws, rng).reshape(draws, steps)
        blank = blank_sample(self.emission, steps, exposure)
        return self._prediction(np.arange(1, steps + 1), weights, blank, drawn, rng)

    def impute(self, y: Any, draws: int = 200, random_seed: Seed = None) -> Prediction:
        """The values at each step with a gap, given all the data."""
        data, sample, trellis = self._read(y)
        check_size(1, check_count(draws, "draws", 0, MAX_CELLS) * len(data))
        gaps = np.flatnonzero(~sample.cells.all(axis=1))
        if data.exposure is not None and not np.all(data.exposure[gaps] > 0):
            raise ValueError("To fill a gap, its exposure must be known. Give each a positive one.")
        rng = np.random.default_rng(random_seed)
        drawn, rows = (
            trellis.sample(draws, rng)[:, gaps],
            gaps if data.rows is None else data.rows[gaps],
        )
        return self._prediction(rows, trellis.smoothed()[gaps], sample.take(gaps), drawn, rng)

    def residuals(self, y: Any, kind: str = "ordinary", random_seed: Seed = None) -> Any:
        """Pseudo-residuals: standard normal if the model is right, and NaN at gaps.

        An "ordinary" residual places a value within its distribution given all other steps. A
        "one_step" residual conditions on earlier steps only; those are also independent. For
        counts and labels they are randomised within the value's share of probability.
        """
        if kind not in ("ordinary", "one_step"):
            raise ValueError(f"kind must be 'ordinary' or 'one_step', not {kind!r}.")
        data, sample, trellis = self._read(y)
        weights = np.exp(trellis.log_left_out() if kind == "ordinary" else trellis.log_predicted())
        values, rng = sample.values.reshape(len(data), -1), np.random.default_rng(random_seed)
        residuals = np.empty(values.shape)
        for i, marginal in enumerate(self.emission.marginals(sample, dict(self.params))):
            value = np.nan_to_num(values[:, i, None])
            share = rng.random(value.shape) * marginal.mass(value)
            below = (weights * (marginal.cdf(value) - share)).sum(axis=1).clip(1e-300)
            above = (weights * (marginal.sf(value) + share)).sum(axis=1).clip(1e-300)
            # Each tail from its own side, so that an outlier's residual stays finite and exact.
            residuals[:, i] = np.where(below < above, ndtri(below), -ndtri(above))
        residuals[~sample.cells] = np.nan
        return data.wrap(residuals.reshape(sample.values.shape), self.emission.column_names())

    def _blocks(self) -> list[Block]:
        table: dict[str, Array] = {}
        for name, value in self.params.items():
            columns = value.reshape(self.n_states, -1).T
            table |= dict(zip(entry_names(name, value.shape[1:]), columns, strict=True))
        table |= {f"to {k}": column for k, column in enumerate(self.transition.T.round(8))}
        table |= {"initial": self.initial.round(8), "sojourn": self.sojourn_times}
        title = f"Hidden Markov model: {self.n_states} states, {self.emission.title} emissions"
        return [title, pd.DataFrame(table).rename_axis("state")]
