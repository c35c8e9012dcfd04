"""A hidden Markov model whose parameters are known."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm._compiled.kernels.trellis import Trellis
from pmhmm.chains import base
from pmhmm.chains.base import Chain, Process, as_chain, check_probabilities, without_diagonal
from pmhmm.data.grid import Timeline, on_grid
from pmhmm.data.observations import Data, Observations, as_observations
from pmhmm.emissions.family import Family, blank_data
from pmhmm.emissions.streams import Emission, as_family
from pmhmm.engine.random_effects import Integral
from pmhmm.inference import simulation
from pmhmm.inference.one_step import OneStep, on_rows
from pmhmm.inference.prediction import Prediction, Scenarios, predict
from pmhmm.inference.residuals import is_given_all, pseudo_residuals
from pmhmm.inference.unobserved import ForecastInputs, Future, Gaps
from pmhmm.model.description import check_lags
from pmhmm.model.lags import lags_of, memory_of
from pmhmm.model.problem import Problem, check_codes
from pmhmm.model.regression import Regression, active
from pmhmm.model.structure import Estimate, parameter_tables
from pmhmm.parameters.layout import STATE_DIMS, Layout
from pmhmm.support.display import (
    Block,
    FrozenDict,
    Result,
    read_only,
    state_titles,
    states_in_words,
)
from pmhmm.support.errors import MAX_CELLS, InputError, check_count, check_hidden, check_size
from pmhmm.support.types import Array, Covariates, Initial, Params, PerStep, Seed


def _checked(owner: str, layout: Layout, given: Mapping[str, ArrayLike], n_states: int) -> Params:
    if set(given) != set(layout):
        raise InputError(f"The {owner} has the params {list(layout)}, not {[*given]}.")
    params = {}
    for name, parameter in layout.items():
        value = np.asarray(given[name], dtype=float)
        shape = parameter.full_shape(n_states)
        if value.shape not in (shape, parameter.shape, parameter.variable_shape(n_states)):
            first = ", with the state first" if parameter.per_state else ""
            raise InputError(f"{name} has shape {value.shape}. Give it shape {shape}{first}.")
        parameter.check_unambiguous(name, value, n_states)
        params[name] = read_only(np.broadcast_to(value, shape))
        if problem := parameter.problem(params[name]):
            raise InputError(f"{name} must be {problem}; got {value.tolist()}.")
    return params


def checked_params(family: Family, given: Mapping[str, ArrayLike], n_states: int) -> Params:
    return _checked(f"{family.name} family", family.layout(), given, n_states)


def _count_states(chain: Chain, given: Mapping[str, ArrayLike]) -> int:
    for name, item in chain.parameters.items():
        dims = item.full_dims
        shape = np.shape(given.get(name, ()))
        square = len(shape) == len(dims) and len(set(shape[-2:])) == 1
        if name in given and dims[-2:] == STATE_DIMS and not square:
            raise InputError(f"{name} has shape {shape}. It must be square, (K, K).")
        if name in given and shape and dims and (dims[-1] in STATE_DIMS or name == chain.moves):
            return check_size(chain.count_states(shape[-1]))
    raise InputError(
        f"Give the {chain.name} chain {list(chain.parameters)}, with all their states."
    )


def checked_chain(chain: Chain, given: ArrayLike | Mapping[str, ArrayLike]) -> tuple[Array, Params]:
    """The matrix and the chain's parameters, from a dict of those or from its moves alone."""
    values = dict(given) if isinstance(given, Mapping) else {chain.moves: given}
    n_states = _count_states(chain, values)
    chain.check_order(n_states)
    layout = chain.layout(n_states)
    for name in set(values) & set(layout):
        if layout[name].kind == "simplex":
            values[name] = check_probabilities(values[name], name).clip(max=1)
        elif name == "rates":
            values[name] = without_diagonal(values[name])
    chain_params = _checked(f"{chain.name} chain", layout, values, n_states)
    return chain.matrix(chain_params, n_states), chain_params


_INTERCEPTS = 300  # draws of them behind a prediction


class ParameterDraws(NamedTuple):
    """Plausible values of a fit's parameters, along a first axis."""

    transition: Array
    initial: Array
    params: Params
    chain: Params
    effects: Params

    @classmethod
    def of(cls, estimates: list[Estimate]) -> "ParameterDraws":
        def stacked(each: list[Params]) -> Params:
            return {name: np.array([params[name] for params in each]) for name in each[0]}

        return cls(
            np.array([estimate.transition for estimate in estimates]),
            np.array([estimate.initial for estimate in estimates]),
            stacked([estimate.params for estimate in estimates]),
            stacked([estimate.chain or {} for estimate in estimates]),
            stacked(
                [estimate.effects.values if estimate.effects else {} for estimate in estimates]
            ),
        )

    def around(self, centre: Estimate) -> Scenarios:
        scenarios = []
        for i in range(len(self.transition)):
            params, chain, effects = ({n: v[i] for n, v in stacked.items()} for stacked in self[2:])
            drawn_effects = centre.effects and centre.effects._replace(values=effects)
            estimate = Estimate(
                self.transition[i], self.initial[i], params, chain, drawn_effects, centre.process
            )
            scenarios.append(estimate)
        return scenarios


class Definition(NamedTuple):
    """All that a `FrozenHMM` is. Its `draws` are None if the parameters count as known.

    A fit gives a function in their place, since most models never need them.
    """

    family: Family
    estimate: Estimate
    regressions: tuple[Regression, ...] = ()
    timeline: Timeline = Timeline()
    draws: ParameterDraws | Callable[[], ParameterDraws | None] | None = None

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "Definition":
        regressions = active(problem.regressions, len(estimate.initial))
        timeline = Timeline.of(problem.data, problem.response.whole)
        return cls(problem.family, estimate, regressions, timeline)

    @property
    def formulas(self) -> list[str]:
        return [text for each in self.regressions for text in each.design.formula.texts]

    def with_draws(self) -> "Definition":
        return self._replace(draws=self.draws()) if callable(self.draws) else self


def _read_only(params: Params) -> Params:
    return {name: read_only(value) for name, value in params.items()}


class FrozenHMM(Result):
    """A hidden Markov model with given parameters. Its states keep the order given.

    That of a fit with formulas reads the covariates of the data that it is given, and its
    attributes are the values at the average covariates. With random intercepts, `loglik`, `filter`,
    `smooth`, `forecast` and `impute` average over them, and the other methods take each sequence's
    likeliest.

    Parameters
    ----------
    transition : array of shape (K, K)
        Row i is the distribution of the state after state i. With a `chain`, a dict of its
        parameters instead, such as {"rates": ...}.
    emission : str, family, or dict from column to either
        The distribution of the values within a state.
    params : dict
        The family's parameters, each with the state as first axis.
    initial : "stationary", "uniform" or array of shape (K,)
        The distribution of the state at each sequence's first step.
    chain : str or an object from `pmhmm.chains`, optional
        How the states follow one another.

    Examples
    --------
    >>> hmm = FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "poisson", {"mu": [1, 9]})
    >>> hmm.viterbi([0, 1, float("nan"), 0, 11, 8]).tolist()
    [0, 0, 0, 0, 1, 1]
    """

    def __init__(
        self,
        transition: ArrayLike | Mapping[str, ArrayLike],
        emission: Emission,
        params: Mapping[str, ArrayLike],
        initial: Initial = "stationary",
        *,
        chain: str | Chain = "markov",
    ) -> None:
        chain = as_chain(chain)
        matrix, chain_params = checked_chain(chain, transition)
        n_states = len(matrix)
        settles = isinstance(initial, str) and initial == "stationary"
        start = base.check_initial(initial, n_states, ("stationary", "uniform"))
        if isinstance(start, str):
            each = [matrix] if chain.is_matrix else chain.cells(chain_params, n_states).matrices
            if settles and not all(map(base.is_irreducible, each)):
                raise InputError(base.REDUCIBLE)
            start = base.start_of(matrix, start)
        family, estimated = as_family(emission).bind_params(params)
        params = checked_params(family, estimated, n_states)
        check_lags(chain, family)
        process = None if chain.is_matrix else Process(chain, settles)
        self._define(
            Definition(family, Estimate(matrix, start, params, chain_params, None, process))
        )

    def _define(self, definition: Definition) -> None:
        transition, initial, params, chain, effects, process = definition.estimate
        chain = _read_only(chain) if process and chain else None
        estimate = Estimate(
            read_only(transition), read_only(initial), _read_only(params), chain, effects, process
        )
        self._definition = definition._replace(estimate=estimate)

    @property
    def _estimate(self) -> Estimate:
        return self._definition.estimate

    def __getstate__(self) -> Definition:
        """With the draws themselves, for the function that makes them holds the fitted data."""
        return self._definition.with_draws()

    __setstate__ = _define

    @property
    def transition(self) -> Array:
        """The transition matrix, (K, K). For a chain that is more than that, it is a summary."""
        return self._estimate.transition

    @property
    def emission(self) -> Family:
        """The family."""
        return self._definition.family

    @property
    def params(self) -> Mapping[str, Array]:
        """The family's parameters."""
        return FrozenDict(self._estimate.params)

    @property
    def initial(self) -> Array:
        """The distribution of the first state."""
        return self._estimate.initial

    @property
    def chain(self) -> Chain:
        """Any chain that its matrix describes is a Markov chain here."""
        return self._estimate.chain_kind

    @property
    def chain_params(self) -> Mapping[str, Array]:
        """The chain's own parameters, such as its rates."""
        return FrozenDict(self._estimate.chain or {"transition": self.transition})

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.transition)

    @property
    def stationary(self) -> Array:
        """The long-run share of each state. NaN if it depends on the start."""
        return self._estimate.stationary

    @property
    def sojourn_times(self) -> Array:
        """The mean length of a visit to each state: in steps, or for rates in units of time."""
        return self._estimate.sojourn_times

    def _problem(self, y: Data) -> Problem:
        names = self.emission.column_names()
        if names is not None and isinstance(y, np.ndarray) and y.shape == (1, len(names)):
            y = [y]  # the model knows that this is one step
        data = as_observations(y, names is not None)
        if not data.settled:
            check_codes(data, self.emission)
        clock = self._definition.timeline.clock
        has_memory = self.n_states > 1 or lags_of(self.emission)
        if self.chain.in_steps and (data.clock or not data.settled) and (clock or has_memory):
            data = on_grid(data, clock)
        if self._definition.timeline.origins is not None:
            data = self._definition.timeline.numbered(data, self.emission.prepare(data).whole)
        check_hidden(check_size(self.n_states, len(data)), memory_of(self.emission), len(data))
        return Problem(data, self.emission, regressions=self._definition.regressions)

    def _integral(self, problem: Problem, estimate: Estimate | None = None) -> Integral | None:
        *_, effects, process = self._estimate
        regressions = self._definition.regressions
        sds = [
            each.sd for regression in regressions for each in regression.intercepts(self.n_states)
        ]
        if not (sds and effects):
            return None
        chain, chain_params = self.chain, dict(self.chain_params)
        fixed = {chain.moves: np.where(chain_params[chain.moves] == 0, 0.0, np.nan)}
        fixed |= {sd: np.where(effects.values[sd] == 0, 0.0, np.nan) for sd in sds}
        start = "stationary" if process and process.stationary else self.initial
        structure = problem.structure(self.n_states, chain, start, fixed)
        return Integral(problem, structure, estimate or self._estimate._replace(chain=chain_params))

    def _scenarios(self, problem: Problem, rng: np.random.Generator, vary: bool) -> Scenarios:
        """With draws of any random intercepts and, if they are to `vary`, of the parameters."""
        scenarios = [self._estimate._replace(chain=dict(self.chain_params))]
        if vary:
            self._definition = self._definition.with_draws()
            draws = self._definition.draws
            scenarios = draws.around(scenarios[0]) if isinstance(draws, ParameterDraws) else []
        count = -(-_INTERCEPTS // max(len(scenarios), 1))
        drawn = []
        for estimate in scenarios:
            integral = self._integral(problem, estimate)
            drawn += integral.draws(count, rng) if integral else [estimate]
        return drawn

    def _read(self, y: Data) -> tuple[Observations, Trellis]:
        problem, estimate = reading(self, y)
        return problem.data, problem.trellis(estimate)

    def loglik(self, y: Data) -> float:
        """The log-likelihood, with states and gaps marginalised, summed over sequences."""
        problem = self._problem(y)
        if integral := self._integral(problem):
            return integral.loglik
        trellis = problem.trellis(self._estimate)
        # Exactly 0, not rounding error, when there is nothing to explain.
        return trellis.loglik() if problem.n_obs or trellis.log_emission.any() else 0.0

    def filter(self, y: Data) -> PerStep:
        """State probabilities given the steps so far, shape (T, K)."""
        problem = self._problem(y)
        if integral := self._integral(problem):
            return problem.data.wrap(integral.filtered())
        trellis = problem.trellis(self._estimate)
        return problem.data.wrap(trellis.by_state(np.exp(trellis.log_filtered())))

    def smooth(self, y: Data) -> PerStep:
        """State probabilities given all steps, shape (T, K)."""
        problem = self._problem(y)
        integral = self._integral(problem)
        return problem.data.wrap((integral or problem.trellis(self._estimate)).smoothed())

    def viterbi(self, y: Data) -> PerStep:
        """The most probable path of states, shape (T,). With classes, jointly with the class."""
        data, trellis = self._read(y)
        return data.wrap(trellis.viterbi()[0])

    def class_probabilities(self, y: Data) -> pd.DataFrame:
        """For the chain `Classes`: a row for each sequence, and a column for each class."""
        if not (self.chain.n_classes or self.n_states == 1):
            raise InputError("This model has no classes. Use chain=pmhmm.chains.Classes(n).")
        data, trellis = self._read(y)
        names = pd.Index(
            data.groups or range(len(data.lengths)), name="sequence", tupleize_cols=False
        )
        return pd.DataFrame(trellis.by_copy(), names).rename_axis(columns="class")

    def sample_states(self, y: Data, draws: int | None = None, random_seed: Seed = None) -> PerStep:
        """A path drawn given the data, shape (T,), or an array (draws, T) of them."""
        data, trellis = self._read(y)
        count = 1 if draws is None else check_count(draws, "draws", most=MAX_CELLS)
        check_size(1, count * len(data))
        drawn = trellis.sample(count, np.random.default_rng(random_seed))
        return data.wrap(drawn[0]) if draws is None else np.asarray(data.wrap(drawn.T)).T

    def simulate(
        self,
        n_steps: int,
        random_seed: Seed = None,
        exposure: ArrayLike | None = None,
        covariates: Covariates | None = None,
        times: ArrayLike | None = None,
    ) -> tuple[Any, Array]:
        """A new sequence and its states. The values are an array, or a DataFrame for streams.

        `covariates` and `times` have a row for each step. Lags begin from their long run.
        """
        check_size(self.n_states, check_count(n_steps, "n_steps", most=MAX_CELLS))
        blank = blank_data(self.emission, n_steps, exposure, covariates)
        wanted = np.ones(n_steps, bool)
        if times is not None and self.chain.in_steps and self.n_states > 1:
            raise InputError(f"The {self.chain.name} chain goes by steps, and takes no times.")
        if times is not None:
            timed = Observations(np.zeros(n_steps), times=times)
            if timed.rows is not None:
                raise InputError("The times run backwards. Give the oldest first.")
            blank = blank.changed(times=timed.times)
        elif not self.chain.in_steps:
            blank = blank.changed(times=self.chain.unit * np.arange(n_steps))
        problem = Problem(
            blank, self.emission, regressions=self._definition.regressions, wanted=wanted
        )
        values, states = simulation.series(
            problem, self._estimate, np.random.default_rng(random_seed)
        )
        return self.emission.decode(values), states

    def simulate_like(self, y: Data, random_seed: Seed = None) -> Observations:
        """New data with the sequences, gaps, exposure, covariates and times of `y`.

        Random intercepts are drawn anew. Values that lags only condition on are kept.
        """
        self.chain.check_replicable()
        problem = self._problem(y)
        rng = np.random.default_rng(random_seed)
        estimate = simulation.with_new_offsets(self._estimate, problem, rng)
        data = problem.data
        states = problem.chain_alone(estimate).simulate(rng)
        new = self.emission.encode(simulation.replica(problem, estimate, states, rng), data)
        if data.known_states is None:
            return new
        if data.known_states.ndim == 1:
            return new.changed(known_states=np.where(data.known_states >= 0, states, -1))
        # A step that was known to lie in a set is still known to lie in it, or else outside it.
        inside = data.known_states[np.arange(len(data)), states]
        return new.changed(known_states=data.known_states == inside[:, None])

    def forecast(
        self,
        y: Data,
        steps: int | None = None,
        draws: int = 1000,
        exposure: ArrayLike | None = None,
        random_seed: Seed = None,
        covariates: Covariates | None = None,
        times: ArrayLike | None = None,
    ) -> Prediction:
        """The next `steps` of each sequence, from its last filtered state.

        `exposure`, `covariates` and `times` are those of the future steps, and by default there is
        one step for each of their rows. Each serves all sequences, or is a list with one for each.
        A table of covariates may instead have a column that names the sequences.
        """
        chain = self.chain if self.n_states > 1 else None
        rng = np.random.default_rng(random_seed)
        check_count(draws, "draws", 0, MAX_CELLS)
        if steps is not None:
            check_size(self.n_states, check_count(steps, "steps", most=MAX_CELLS) * max(draws, 1))
        future = Future(self._problem(y), ForecastInputs(steps, exposure, covariates, times), chain)
        check_size(self.n_states, len(future.steps) * max(draws, 1))
        future.check_bounded(self._estimate)
        plausible = self._scenarios(future.problem, rng, vary=True)
        plausible = [draw for draw in plausible if not future.explodes_at(draw)]
        return predict(
            future, self._scenarios(future.problem, rng, vary=False), plausible, draws, rng
        )

    def impute(self, y: Data, draws: int = 200, random_seed: Seed = None) -> Prediction:
        """The values at each row with a gap, given all the data."""
        gaps = Gaps(self._problem(y))
        rng = np.random.default_rng(random_seed)
        check_size(1, check_count(draws, "draws", 0, MAX_CELLS) * len(gaps.problem.data))
        at_estimate, plausible = (
            self._scenarios(gaps.problem, rng, vary) for vary in (False, True)
        )
        return predict(gaps, at_estimate, plausible, draws, rng)

    def residuals(self, y: Data, kind: str = "ordinary", random_seed: Seed = None) -> PerStep:
        """Pseudo-residuals: standard normal if the model is right, and NaN at gaps.

        An "ordinary" residual places a value within its distribution given all other steps. A
        "one_step" residual conditions on earlier steps only; those are also independent. For
        counts and labels they are randomised within the value's share of probability. With lags,
        later values depend on this one, so both kinds are those of one step.
        """
        given_all = is_given_all(kind)
        rng = np.random.default_rng(random_seed)
        problem, estimate = reading(self, y)
        residuals = pseudo_residuals(problem, estimate, given_all and not problem.pasts, rng)
        return problem.data.wrap(residuals, self.emission.column_names())

    def one_step(self, y: Data) -> pd.DataFrame:
        """Each step given the earlier ones: the probability of each state, the mean, and a score.

        The `log_score` is the log density of the step's values, and sums to the log-likelihood.
        """
        found = one_step_of(self, y)
        return on_rows(found.table(state_titles(self.n_states, None)), found.problem.data)

    def _blocks(self) -> list[Block]:
        return model_blocks(self, None)


def definition_of(model: FrozenHMM) -> Definition:
    return model._definition


def frozen(definition: Definition) -> FrozenHMM:
    """A model of values that need no checks, such as a fit's or a file's."""
    model = object.__new__(FrozenHMM)
    model._define(definition)
    return model


def model_blocks(model: FrozenHMM, state_names: Sequence[str] | None) -> list[Block]:
    states = states_in_words(model.n_states)
    title = f"Hidden Markov model: {states}, {model.emission.title} emissions"
    if not model.chain.is_matrix:
        title += f", {model.chain.name} chain"
    if formulas := "; ".join(model._definition.formulas):
        title += f", with {formulas}. At the average covariates:"
    return [title, *parameter_tables(model._estimate, model.emission, state_names)]


def one_step_of(model: FrozenHMM, y: Data, steps: Array | None = None) -> OneStep:
    problem = model._problem(y)
    steps = np.arange(len(problem.data)) if steps is None else steps
    return OneStep.of(problem, model._estimate, model._integral(problem), steps)


def reading(model: FrozenHMM, y: Data) -> tuple[Problem, Estimate]:
    """The model on some data, with the likeliest random intercepts of their sequences."""
    problem = model._problem(y)
    integral = model._integral(problem)
    return problem, integral.likeliest if integral else model._estimate
