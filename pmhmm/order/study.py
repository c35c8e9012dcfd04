"""The small interface between `select_order` and its methods."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, Self, TypedDict, TypeVar

import numpy as np
import pandas as pd

from pmhmm.bayes.sampling import BuiltInPosterior, Posterior
from pmhmm.chains import Independent
from pmhmm.chains.base import Chain
from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.base_fit import BaseFit, fitted_model
from pmhmm.estimation.fitting import is_map
from pmhmm.estimation.multistart import SearchOptions
from pmhmm.estimation.nested import check_map_prior
from pmhmm.estimation.pymc_model.result import ModelFit, record_of
from pmhmm.estimation.result import Fit, NestedFits, solution_of
from pmhmm.inference.frozen import FrozenHMM
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.regression import OF_CHAIN
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import STATE_DIMS
from pmhmm.parameters.prior import SEPARATION, Prior, check_prior
from pmhmm.support.display import states_in_words
from pmhmm.support.errors import MAX_EVIDENCE_STATES, InputError, check_count, check_size
from pmhmm.support.parallel import Workers, root_seed
from pmhmm.support.types import (
    Array,
    Fixed,
    Forbidden,
    Formulas,
    InferenceData,
    Initial,
    Orders,
    PmModel,
    Seed,
)

F = TypeVar("F", bound=BaseFit)
T = TypeVar("T")
MIXTURE_SEARCH = SearchOptions(light=True)
_STEPS_FOR_A_WIDTH = 10
# Without a given range these orders are tried, and then a few more at a time.
FIRST_ORDERS, _GROWTH = range(1, 6), 3


class StudySettings(TypedDict, total=False):
    """The arguments of `select_order` that every method takes."""

    formula: Formulas | None
    chain: str | Chain
    initial: Initial
    forbidden: Forbidden | None
    fixed: Fixed | None
    prior: Prior | None
    estimate: str
    random_seed: Seed
    n_jobs: int | None


class DoesNotApply(InputError):
    """A method is not valid for these data or this family."""


class RejectedByData(DoesNotApply):
    """The values contradict what a method assumes, which the user could not know beforehand."""


@dataclass(frozen=True)
class Outcome:
    """What a method adds to a selection.

    Its `columns` of scores by order join the table, and its `detail` is its full result. `model` is
    given if the chosen one is not the fit at `choice`.
    """

    choice: int | None
    columns: Mapping[str, pd.Series] = field(default_factory=dict)
    detail: Any = None
    notes: tuple[str, ...] = ()
    model: FrozenHMM | None = None


def orders_of(states: Orders) -> tuple[int, ...]:
    if not isinstance(states, Iterable) or isinstance(states, str):
        raise TypeError(f"states must list the orders to compare, as range(1, 6); got {states!r}.")
    orders = tuple(sorted({check_size(order) for order in states}))
    if not orders:
        raise ValueError("states is empty. List the orders to compare, as range(1, 6).")
    return orders


def _only(names: tuple[str, ...], fixed: Any, *n_states: int) -> dict[str, Any]:
    given = fixed(*n_states) if n_states else fixed
    return {name: value for name, value in (given or {}).items() if name in names}


class BaseStudy(ABC, Generic[F]):
    """One series and a range of orders, with the fits that methods share, made on demand."""

    def __init__(self, states: Orders | None, random_seed: Seed, n_jobs: int | None) -> None:
        self.states = orders_of(FIRST_ORDERS if states is None else states)
        self.grows = states is None
        self.root = root_seed(random_seed)
        self.workers = Workers(n_jobs)
        self.notes: list[str] = []
        self.posteriors: dict[int, InferenceData] = {}

    @abstractmethod
    def _prepare(self, orders: Sequence[int]) -> None:
        """Check the models of these orders, which have joined the range."""

    def grow(self, choice: int | None) -> bool:
        """Add orders if no range was given and the `choice` is at its edge. Say whether it did."""
        last = self.states[-1]
        orders = range(last + 1, min(last + _GROWTH, MAX_EVIDENCE_STATES) + 1)
        if not (self.grows and orders and choice is not None and choice >= last):
            return False
        self.states += tuple(orders)
        try:
            self._prepare(orders)
        except InputError:  # they are beyond a limit, and the choice stays at the edge
            self.states = self.states[: -len(orders)]
            return False
        vars(self).pop("fits", None)
        return True

    def up_to(self, order: int) -> Self:
        """The same study without the larger orders. It shares the notes and the posteriors."""
        study = copy.copy(self)
        study.states = tuple(k for k in self.states if k <= order)
        study.grows = False
        vars(study)["fits"] = {k: fit for k, fit in self.fits.items() if k <= order}
        return study

    def decided(self, run: Callable[..., Outcome], *options: Any, **named: Any) -> Outcome:
        """A method's outcome, on a range that has grown until its choice lies inside."""
        while self.grow((outcome := run(self, *options, **named)).choice):
            pass
        return outcome

    @abstractmethod
    def fit(self, order: int) -> F: ...

    @abstractmethod
    def targets(self) -> dict[int, Posterior]:
        """The posterior of each order that has a fit."""

    @property
    def has_lags(self) -> bool:
        return any(fitted_model(fit).model.has_lags for fit in self.fits.values())

    @property
    def is_hierarchical(self) -> bool:
        """Whether the fits leave random effects unintegrated, so that no criterion holds."""
        return False

    @property
    @abstractmethod
    def notes_on_data(self) -> tuple[str, ...]: ...

    def require_one_variable(self) -> None:
        """For leave-one-out, which scores a single observed variable."""
        return

    def pymc_model(self, order: int) -> PmModel | None:
        """That of an order's draws, unless they record their own."""
        return None

    @abstractmethod
    def require_single_steps(self) -> None:
        """For PML, which takes the steps as a mixture."""

    def each_order(
        self, what: str, compute: Callable[[int], T], orders: Iterable[int]
    ) -> dict[int, T]:
        """Results by order. One order that fails costs a note, not the rest."""
        results = {}
        for order in orders:
            try:
                results[order] = compute(order)
            except Exception as error:
                self.notes.append(f"{what} failed for {states_in_words(order)}: {error}")
        return results

    @cached_property
    def fits(self) -> dict[int, F]:
        fits = self.each_order("The fit", self.fit, self.states)
        if not fits:
            raise ValueError(f"No order could be fitted. {self.notes[-1]}")
        return fits


class Study(BaseStudy[Fit]):
    """Of a built-in model."""

    def __init__(
        self,
        y: Data,
        states: Orders | None,
        emission: Emission,
        initial: Initial = "auto",
        prior: Prior | None = None,
        estimate: str = "ml",
        random_seed: Seed = None,
        n_jobs: int | None = None,
        chain: str | Chain = "markov",
        forbidden: Forbidden | None = None,
        fixed: Fixed | None = None,
        formula: Formulas | None = None,
    ) -> None:
        super().__init__(states, random_seed, n_jobs)
        self.prior, by_map = check_prior(prior), is_map(estimate)
        self.description = Description.from_arguments(
            chain, initial, forbidden, fixed, self.states[-1], formula
        )
        self.problem = self.description.problem(y, emission, self.prior if by_map else None)
        if self.problem.data.known_states is not None:
            raise ValueError(
                "Known states give the states a meaning that no other order shares. Leave out "
                "known_states, or compare the criteria of separate pmhmm.fit calls."
            )
        for parsed in self.description.formulas:
            named = max((part.cell[0] for part in parsed.parts if part.cell), default=0)
            if parsed.target not in OF_CHAIN and named >= self.states[0]:
                raise ValueError(
                    f"The formula {parsed.text!r} names a state that the orders below {named + 1} "
                    "lack, so the covariate's gain would pass for a state's. Give its terms to all "
                    f"states, or begin the states (--states) at {named + 1}."
                )
        check_size(self.states[-1], len(self.problem.data))
        self.problem.check_estimable()
        self.problem.family.hyperparameters(self.problem.residualised.response, self.prior.emission)
        self.structures: dict[int, Structure] = {}
        self._prepare(self.states)
        check_map_prior(self.problem, self.structures[self.states[-1]])
        self.nested_fits = self.new_nested_fits(self.problem, self.description).with_chosen_initial(
            self.states
        )
        if self.nested_fits.description is not self.description:
            self.problem, self.description = self.nested_fits.problem, self.nested_fits.description
            self._prepare(self.states)
        # An array of moves or of first states says nothing of further states.
        self.grows &= (forbidden is None or callable(forbidden)) and (
            isinstance(initial, str) or callable(initial)
        )
        self.mixtures = self.new_nested_fits(self.problem, self._memoryless(), MIXTURE_SEARCH)
        self.block_fits: dict[int, NestedFits] = {}
        self.finds_own_prior = prior is None
        self.notes = self.description.chain.doubts(self.problem.data)

    def _prepare(self, orders: Sequence[int]) -> None:
        check_size(orders[-1], len(self.problem.data))
        self.structures |= {order: self._structure(order) for order in reversed(orders)}
        self.shared: dict[str, Any] = {}  # what one method found, and others build on
        vars(self).pop("bayesian", None)

    def _structure(self, order: int) -> Structure:
        try:
            return self.description.at(self.problem, order)
        except ValueError as error:
            if order == self.states[-1]:
                raise
            raise InputError(
                f"With {order} state(s): {error} Arrays describe the largest order, and a smaller "
                "one takes their first states; or give a function of the number of states."
            ) from None

    def _memoryless(self) -> Description:
        """The independent chain, with the values that are fixed in the emissions."""
        given = self.description.fixed
        names = tuple(self.problem.family.layout())
        fixed = partial(_only, names, given) if callable(given) else _only(names, given)
        return Description(Independent(), fixed=fixed, largest=self.states[-1])

    def new_nested_fits(
        self,
        problem: Problem,
        description: Description,
        search_options: SearchOptions | None = None,
    ) -> NestedFits:
        return NestedFits(
            problem, description, search_options or SearchOptions(), self.root, self.workers
        )

    def require_no_shifts(self) -> None:
        if self.problem.regressions or self.problem.pasts:
            raise DoesNotApply(
                "it needs states that are the same at every step, without formulas or lags."
            )

    def require_no_constraints(self, markov: bool = False) -> None:
        """For methods that fit models of their own, which would ignore the user's."""
        self.require_no_shifts()
        if any(s.fixed or not isinstance(s.initial, str) for s in self.structures.values()):
            raise DoesNotApply("it cannot keep forbidden moves, fixed values or a given start.")
        if markov and not self.description.chain.is_free:
            raise DoesNotApply(f"it needs the Markov chain, not the {self.description.chain.name}.")

    def alone(self, run: Callable[..., Outcome], *options: Any) -> Any:
        """A method's own result, with the notes that `select_order` would have added."""
        return self.noted(self.decided(run, *options).detail)

    @property
    def notes_on_data(self) -> tuple[str, ...]:
        return self.problem.notes

    def noted(self, result: Any) -> Any:
        return replace(result, notes=(*result.notes, *self.problem.notes, *self.notes))

    def fit(self, order: int) -> Fit:
        return self.nested_fits.fit(order)

    def targets(self, problem: Problem | None = None) -> dict[int, Posterior]:
        """Under the prior of this `problem`, or by default that of the Bayesian methods."""
        found = {order: solution_of(fit).estimate for order, fit in self.fits.items()}
        problem = problem or self.bayesian
        return {
            k: BuiltInPosterior(problem, self.structures[k], found[k], found.get(k - 1))
            for k in found
        }

    @cached_property
    def bayesian(self) -> Problem:
        """The problem under the prior of the Bayesian methods."""
        if not self.finds_own_prior:
            return replace(self.problem, prior=self.prior)
        hyper = self.problem.family.hyperparameters(self.problem.residualised.response, {})
        sound = [fit for fit in self.fits.values() if not fit.degenerate]
        if sound:
            estimate = solution_of(min(sound, key=lambda fit: fit.bic)).estimate
            steps = self.problem.weights(estimate).sum(axis=0)
            known = steps >= min(_STEPS_FOR_A_WIDTH, steps.max())
            states = {name: value[known] for name, value in estimate.params.items()}
            hyper = self.problem.family.suited(hyper, states)
        return replace(self.problem, prior=Prior(emission=hyper, separation=SEPARATION))

    def require_mixture(self, n_states: int | None = None) -> None:
        """For methods that count the components of the mixture of single steps."""
        self.require_no_shifts()
        self.require_identifiable(n_states)

    def require_single_steps(self) -> None:
        if self.problem.pasts or self.structures[self.states[-1]].intercepts:
            raise DoesNotApply("lags and random intercepts leave no mixture of single steps.")
        self.require_identifiable()

    def require_identifiable(self, n_states: int | None = None) -> None:
        check_identifiable(self.problem, n_states or self.states[-1])


def check_identifiable(problem: Problem, n_states: int) -> None:
    if (most := problem.family.max_components(problem.response)) < max(n_states, 2):
        raise DoesNotApply(
            f"mixtures of more than {int(most)} {problem.family.title} component(s) are not "
            "identifiable from single steps. Use a method that sees the order in time, such as "
            "BIC, or pmhmm.order.quasi_likelihood on blocks."
        )


def best_order(scores: pd.Series, fits: Mapping[int, BaseFit], lowest: bool = False) -> int | None:
    """The best order, and the smaller on a tie. A degenerate fit wins only if all are."""
    scores = scores[np.isfinite(scores.to_numpy(dtype=float))]
    sound = scores[[not (order in fits and fits[order].degenerate) for order in scores.index]]
    scores = sound if len(sound) else scores
    if not len(scores):
        return None
    return int(scores.idxmin() if lowest else scores.idxmax())


def best_by_bic(fits: Iterable[F]) -> F:
    """A degenerate fit wins only if all are."""
    return min(fits, key=lambda fit: (fit.degenerate, fit.bic))


def by_order(values: Mapping[int, object]) -> pd.Series:
    return pd.Series(dict(values), dtype=None if values else float).rename_axis("n_states")


# The p-value of a statistic among simulated ones.


def check_test_level(alpha: float, draws: int, name: str) -> None:
    """A test rejects when p <= alpha, and its `draws`, if any, must be enough to get there."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha}.")
    if check_count(draws, name, 0) and 1 / (draws + 1) > alpha:
        raise ValueError(
            f"{draws} draws can never reject at alpha={alpha}. Raise {name} to at least "
            f"{np.ceil(1 / alpha - 1 - 1e-9):.0f}, or raise alpha."
        )


def simulated_p_value(observed: float, simulated: Sequence[float] | Array) -> float:
    """The data count as one more draw, which makes the level exact."""
    return float((np.sum(np.asarray(simulated) >= observed - 1e-6) + 1) / (len(simulated) + 1))


# A study of the models that a user's function builds, one for each order.

# These import PyMC, which a study of a built-in model should not wait for.
if TYPE_CHECKING:
    from pmhmm.estimation.pymc_model.fitting import Optimum
    from pmhmm.estimation.pymc_model.graph import ModelGraph


def _built(build: Callable[[int], PmModel], order: int) -> "ModelGraph":
    import pymc as pm

    from pmhmm.estimation.pymc_model.fitting import read

    try:
        model = build(order)
    except Exception as error:
        error.add_note(f"This was raised by the function `model`, called with {order} state(s).")
        raise
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"For {order} state(s), the function `model` returned {type(model).__name__}, not a "
            "pm.Model. End it with `return model`."
        )
    try:
        return read(model, order)
    except ValueError as error:
        raise ValueError(f"For {order} state(s): {error}") from None


def _same_data(a: "ModelGraph", b: "ModelGraph") -> bool:
    observed, other = (each.observed() for each in (a, b))
    alike = len(observed) == len(other) and np.array_equal(a.data.lengths, b.data.lengths)
    return alike and all(
        np.array_equal(*pair, equal_nan=True) for pair in zip(observed, other, strict=True)
    )


class PyMCStudy(BaseStudy[ModelFit]):
    """It works in this process, for each worker would have to compile the models again."""

    def __init__(
        self,
        build: Callable[[int], PmModel],
        states: Orders | None,
        estimate: str,
        random_seed: Seed,
    ) -> None:
        super().__init__(states, random_seed, n_jobs=1)
        if hasattr(type(build), "basic_RVs") or not callable(build):
            raise TypeError(
                "model must be a function from a number of states to a pm.Model, not "
                f"{type(build).__name__}. For one model, use pmhmm.fit(model=)."
            )
        self.by_map, self._build = is_map(estimate), build
        self.model_graph: dict[int, ModelGraph] = {}
        self.optima: dict[int, Optimum] = {}
        self._prepare(self.states)

    def _prepare(self, orders: Sequence[int]) -> None:
        vars(self).pop("stand_in", None)
        self.model_graph |= {order: _built(self._build, order) for order in orders}
        first = self.model_graph[self.states[0]]
        if other := [
            order for order, graph in self.model_graph.items() if not _same_data(first, graph)
        ]:
            raise ValueError(
                f"The models with {self.states[0]} and {other[0]} states observe different data, "
                "so their likelihoods cannot be compared. Give every order the same."
            )

    def fit(self, order: int) -> ModelFit:
        from pmhmm.estimation.pymc_model.fitting import fit_pymc_model

        if order not in self.optima:
            model_graph = self.model_graph[order]
            smaller = self.optima.get(order - 1)
            self.optima[order] = fit_pymc_model(
                model_graph, self.by_map, SearchOptions(), self.root, smaller
            )
        return self.optima[order].fit

    @property
    def is_hierarchical(self) -> bool:
        return any(record_of(fit).hierarchical for fit in self.fits.values())

    @property
    def notes_on_data(self) -> tuple[str, ...]:
        return self.model_graph[self.states[0]].data.notes

    def require_one_variable(self) -> None:
        if len(self.model_graph[self.states[0]].observed()) > 1:
            raise DoesNotApply("it scores one observed variable, and the model has several.")

    def pymc_model(self, order: int) -> PmModel | None:
        return self.model_graph[order].model

    @cached_property
    def stand_in(self) -> Study:
        """The same data and orders under the built-in model that comes nearest."""
        from pmhmm.estimation.pymc_model.stand_in import StandIn

        model = self.optima[max(self.fits)].pymc_model.reported
        data, emission, formula = StandIn.of(model.series)
        chain = "markov"
        if model.intervals is not None:
            data = data.changed(times=model.intervals.cumsum())
            chain = "continuous"
        return Study(data, self.fits, emission, chain=chain, formula=formula, random_seed=self.root)

    def targets(self, state_dims: tuple[str, ...] = STATE_DIMS) -> dict[int, Posterior]:
        from pmhmm.bayes.pymc_posterior import PyMCPosterior

        optima = ((order, self.optima[order]) for order in self.fits)
        return {
            k: PyMCPosterior(optimum.pymc_model, optimum.point, state_dims) for k, optimum in optima
        }

    def require_single_steps(self) -> None:
        largest = max(self.fits)
        check_identifiable(self.optima[largest].pymc_model.surrogate.problem, largest)
