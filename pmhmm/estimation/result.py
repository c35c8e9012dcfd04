"""The fit of a built-in model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm._compiled.kernels.trellis import log_sum_exp
from pmhmm.chains import Chain
from pmhmm.engine.random_effects import Integral
from pmhmm.estimation import checks, uncertainty
from pmhmm.estimation.base_fit import BaseFit, Intervals, StandardErrors
from pmhmm.estimation.multistart import Maximum, SearchOptions, collapsed_states
from pmhmm.estimation.nested import NestedMaxima, in_order
from pmhmm.estimation.refitting import Solution, refitted
from pmhmm.estimation.tables import (
    coefficient_table,
    estimates_by_state,
    ratio_table,
    sequence_table,
    summary_table,
)
from pmhmm.estimation.uncertainty import Separation, bootstrap, separation
from pmhmm.inference.base import NormalApproximation
from pmhmm.inference.built_in import BuiltInModel
from pmhmm.inference.frozen import (
    Definition,
    FrozenHMM,
    ParameterDraws,
    frozen,
    model_blocks,
    one_step_of,
)
from pmhmm.inference.one_step import on_rows
from pmhmm.inference.prediction import Prediction
from pmhmm.model.problem import Problem
from pmhmm.parameters.layout import Quantity
from pmhmm.parameters.prior import Prior
from pmhmm.support.display import Block, FrozenDict, note_blocks, read_only, state_titles
from pmhmm.support.errors import check_level
from pmhmm.support.parallel import Workers, root_seed
from pmhmm.support.tables import noted
from pmhmm.support.types import Array, Covariates, Params, Seed

_FELL = (
    "If that is max_iter, raise it. If not, rounding error made the likelihood fall: rescale the "
    "data, or try method='direct' (--method direct)."
)
# An error in a log-likelihood that could begin to matter to a criterion.
_ROUGH_INTEGRAL = 0.2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(BaseFit):
    """A fitted model with its data. The criteria are on the -2 log L scale: lower is better.

    Attributes
    ----------
    loglik : float
        At the estimate, with every constant and without the prior.
    converged : bool
        False if the cap on iterations was reached, or the objective fell.
    degenerate : bool
        Whether a state has shrunk onto a few or tied values. Its criteria then mean nothing.
    n_iter, n_starts, n_collapsed, n_failed : int
        The winner's steps; the starts tried; and how many of those were set aside.
    state_names : tuple of str, or None
        Those that `named` gave.
    """

    _definition: Definition
    _solution: Solution

    def __getstate__(self) -> dict[str, object]:
        """A model need not make its draws in order to travel with its fit."""
        return {name: value for name, value in vars(self).items() if name != "model"}

    @cached_property
    def model(self) -> FrozenHMM:
        """The model at the estimate, which also serves other data."""
        return frozen(self._definition)

    @cached_property
    def _model(self) -> BuiltInModel:
        return BuiltInModel(*self._solution[:2], integrated=True)

    @cached_property
    def _values(self) -> Params:
        """With the likeliest random intercepts."""
        solution = self._solution
        likeliest = Integral(*solution).likeliest if solution.structure.intercepts else None
        return self._model.values_of(likeliest or solution.estimate)

    @property
    def estimate(self) -> str:
        """It is "ml", or "map" if the fit has a prior."""
        return "ml" if self.prior is None else "map"

    @property
    def prior(self) -> Prior | None:
        """None for a fit of maximum likelihood."""
        return self._solution.problem.prior

    @property
    def chain(self) -> Chain:
        """How the states follow one another."""
        return self._solution.structure.chain

    @property
    def initial(self) -> str | Array:
        """The start that it took: "stationary", "free", "uniform", or the probabilities given."""
        return self._solution.structure.initial

    @property
    def formula(self) -> tuple[str, ...]:
        """The formulas, as text."""
        return tuple(self._definition.formulas)

    @property
    def chain_params(self) -> Mapping[str, Array]:
        """The chain's own parameters, from which the model's transition matrix follows."""
        values = self._solution.estimate.chain or {}
        return FrozenDict((name, read_only(value)) for name, value in values.items())

    @property
    def sojourn_times(self) -> Array:
        """The mean length of a visit to each state, at the average covariates."""
        return self.model.sojourn_times

    @cached_property
    def n_params(self) -> int:
        """The number of free parameters. Tied ones count once, and fixed ones not at all."""
        return self._solution.structure.n_params

    @cached_property
    def n_obs(self) -> int:
        """The number of steps with anything observed, less any that `given` only conditions on."""
        return self._solution.problem.n_obs

    @cached_property
    def _visits(self) -> Array:
        """The expected number of observed steps in each state."""
        return self._solution.problem.response.seen @ self._solution.problem.weights(
            self._solution.estimate
        )

    @property
    def _shares(self) -> Array:
        """The distribution of a single step's state.

        A chain that does not start in its stationary distribution may never come near it.
        """
        if self._solution.structure.initial_is("stationary"):
            return self.model.stationary
        return self._visits / self._visits.sum()

    @cached_property
    def icl(self) -> float:
        """BIC on the joint likelihood of the data and the Viterbi path of the observed steps."""
        problem, structure, estimate = self._solution
        trellis = problem.trellis(estimate)
        integrated = self.loglik - trellis.loglik() if structure.intercepts else 0.0
        return self._penalised(trellis.best_joint(problem.scored) + integrated)

    @cached_property
    def pml(self) -> float:
        """BIC on the likelihood of single steps. NaN where their mixture is not identifiable.

        NaN too with lags or random intercepts, which tie the steps together.
        """
        problem, structure, estimate = self._solution
        if problem.pasts or structure.intercepts:
            return np.nan
        if max(self.n_states, 2) > problem.family.max_components(problem.response):
            return np.nan
        with np.errstate(divide="ignore"):
            log_shares = np.log(self._shares)
        if any(regression.target == "transition" for regression in structure.regressions):
            log_shares = problem.chain_alone(estimate).log_predicted()
        return self._penalised(log_sum_exp(problem.table(estimate) + log_shares).sum())

    @cached_property
    def _integral_error(self) -> float:
        return Integral(*self._solution).error if self._solution.structure.intercepts else 0.0

    @cached_property
    def _separation(self) -> Separation:
        return separation(*self._solution)

    @cached_property
    def _curvature(self) -> uncertainty.Curvature:
        return uncertainty.curvature(
            *self._solution, self.degenerate, self._separation.n_directions
        )

    def _approximation(self) -> NormalApproximation:
        return uncertainty.approximation(self._model, self._curvature)

    @cached_property
    def _quantities(self) -> dict[str, Quantity]:
        return uncertainty.labelled_quantities(*self._solution[1:])

    @cached_property
    def _errors(self) -> StandardErrors:
        approximation = self._approximation()
        errors = uncertainty.standard_errors(self._model, self._quantities, approximation)
        return StandardErrors(*errors, singular=approximation.covariance is None)

    def intervals(
        self,
        level: float = 0.95,
        method: str = "wald",
        draws: int = 500,
        random_seed: Seed = None,
        n_jobs: int | None = None,
    ) -> Intervals:
        """Confidence intervals (lower, upper) for all that has `standard_errors`.

        "wald" intervals are symmetric on the log or logit scale, so they respect each range.
        "bootstrap" gives percentiles of fits to `draws` simulated series with the same gaps.
        """
        if method == "wald":
            return super().intervals(level)
        if method != "bootstrap":
            raise ValueError(f"method must be 'wald' or 'bootstrap', not {method!r}.")
        root, workers = root_seed(random_seed), Workers(n_jobs)
        limits, notes = bootstrap(*self._solution, check_level(level), draws, root, workers)
        return Intervals(limits, self.notes + notes)

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each term of the formulas and lags, and each state, with a 95% Wald interval.

        The index is (parameter, state, term). A coefficient is on the scale of its link: the
        logarithm of a positive parameter, the logit of a probability, and a move's log odds against
        staying. The state is "all" for a shared term, and as "0 to 1" for a move.
        """
        intervals = self.intervals()
        return noted(self._terms(self._columns(intervals)), note_blocks(intervals.notes))

    def _terms(self, columns: Mapping[str, Mapping[str, Array]]) -> pd.DataFrame:
        return coefficient_table(self._solution.structure, columns, self.state_names)

    @property
    def ratios(self) -> pd.DataFrame:
        """The `coefficients` as odds ratios, hazard ratios, or ratios of a positive parameter.

        Each is the factor for one more unit of its term. The column `kind` says which it is.
        """
        table = self.coefficients
        return noted(ratio_table(self._solution.structure, table), table.attrs["notes"])

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each sequence's or group's own intercept: its mean and sd given the data and estimates.

        The index is (parameter, state, sequence), and the scale is that of `coefficients`.
        """
        if not self._solution.structure.intercepts:
            raise ValueError("This fit has no random intercept. Add (1 | sequence) to a formula.")
        names = self._solution.problem.groups.names
        table = sequence_table(Integral(*self._solution), names, self.state_names)
        return noted(table, note_blocks(self.notes))

    @property
    def class_probabilities(self) -> pd.DataFrame:
        """For the chain `Classes`: the probability of each class for each sequence."""
        return noted(self.model.class_probabilities(self.data), note_blocks(self.notes))

    def one_step(self) -> pd.DataFrame:
        """Each of the fit's own steps given the earlier ones; see `FrozenHMM.one_step`."""
        found = one_step_of(self.model, self.data)
        return on_rows(found.table(state_titles(self.n_states, self.state_names)), self.data)

    def forecast(self, steps: int | None = None, **options: Any) -> Prediction:
        """The next steps of each of the fit's own sequences; see `FrozenHMM.forecast`."""
        return self.model.forecast(self.data, steps, **options).named(self.state_names)

    def refit(
        self,
        *,
        covariates: Covariates | None = None,
        n_starts: int | None = None,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        **changes: Any,
    ) -> "Fit":
        """The same data under a changed model, whose search starts also from this fit.

        Each state keeps its number and its name, unless there are more or fewer.

        Parameters
        ----------
        covariates : table, optional
            Further ones, with a row for each of the data's. A fit that was loaded or pickled has
            only those that its formulas read.
        **changes
            Any of `formula`, `emission`, `chain`, `initial`, `forbidden`, `fixed`, `prior` and
            `n_states`, as in `pmhmm.fit`. Each replaces that argument whole.
        """
        how = SearchOptions(n_starts=n_starts), root_seed(random_seed), Workers(n_jobs)
        fit = fit_of(*refitted(self._solution, changes, covariates, *how), sort=False)
        return (
            fit.named(self.state_names)
            if self.state_names and fit.n_states == self.n_states
            else fit
        )

    def moments(self, lags: int = 10) -> pd.DataFrame:
        """The model's mean, variance and autocorrelations beside the sample's."""
        table = checks.moments(self.model, self._model, self._values, self._shares, lags)
        return noted(table, note_blocks(self.notes))

    def frequencies(self, bins: int | ArrayLike = 10, column: Hashable = None) -> pd.DataFrame:
        """Observed and expected frequencies: of each count or label, or within `bins`.

        With several columns and no `column`, the table has them all. For angles, bins that span at
        most one turn are arcs, and may start anywhere.
        """
        table = checks.frequencies(self._model, self._values, self._shares, bins, column)
        return noted(table, note_blocks(self.notes))

    @property
    def caveats(self) -> tuple[str, ...]:
        """Those of the `notes` that bear on its criteria."""
        rough = (
            "The integral over the random intercepts is rough: the log-likelihood may be off by "
            f"{self._integral_error:.2g}. Use fewer, as with shared(1 | sequence)."
        )
        return (rough,) if self._integral_error > _ROUGH_INTEGRAL else ()

    @property
    def notes(self) -> tuple[str, ...]:
        """Reasons to doubt the fit."""
        problem, structure, estimate = self._solution
        collapsed = collapsed_states(problem, estimate) if self.degenerate else []
        # A run that fell counts as failed.
        cure = _FELL if self.n_failed else "Raise max_iter (--max-iter in pmhmm fit)."
        notes = self._on_the_maximum(collapsed, self._visits, cure)
        memoryless = not self.chain.has_memory and not structure.fixed
        if memoryless and self.n_states > problem.family.max_components(problem.response):
            notes.append(
                f"Not identified: without memory, these data cannot tell {self.n_states} "
                f"{problem.family.title} states apart. Use fewer states, or another chain."
            )
        notes += self._on_the_starts()
        notes += self.chain.doubts(self.data) if self.n_states > 1 else []
        return (*notes, *self.caveats, *self._separation.notes, *problem.notes)

    def _headline(self) -> list[Block]:
        chain = "" if self.chain.is_free else f", with the {self.chain.name} chain"
        start = self.initial if isinstance(self.initial, str) else "given"
        start = f", from a {start} start" if self.n_states > 1 else ""
        return self._summed_up(chain + start)

    def _summary(self, intervals: Intervals) -> pd.DataFrame:
        """With a row for each term of the formulas last."""
        structure = self._solution.structure
        columns = self._columns(intervals)
        of_formulas = {regression.coefficient_name for regression in structure.regressions}
        plain = {name: each for name, each in self._quantities.items() if name not in of_formulas}
        table = summary_table(plain, columns | {"boundary": self.boundary}, self.state_names)
        if not of_formulas:
            return table
        terms = self._terms(columns)
        terms["boundary"] = terms["se"].isna() & (not self.singular)
        labels = [f"{name}[{state}]: {term}" for name, state, term in terms.index]
        return pd.concat([table, terms.set_axis(labels)])

    def _blocks(self) -> list[Block]:
        blocks = self._headline() + model_blocks(self.model, self.state_names)
        if self._solution.structure.regressions:
            values = {name: quantity.values for name, quantity in self._quantities.items()}
            blocks += estimates_by_state(self._terms({"estimate": values}))
        return blocks + note_blocks(self.notes)


def solution_of(fit: Fit) -> Solution:
    return fit._solution


@dataclass(frozen=True)
class _LazyDraws:
    """Makes the parameter draws of a fit's model, without a reference back to the fit."""

    solution: Solution
    degenerate: bool

    def __call__(self) -> ParameterDraws | None:
        n_unbounded = separation(*self.solution).n_directions
        curvature = uncertainty.curvature(*self.solution, self.degenerate, n_unbounded)
        return uncertainty.parameter_draws(*self.solution[:2], curvature)


def assembled(definition: Definition, solution: Solution, **outcome: Any) -> Fit:
    """A fit from its parts. `outcome` has its other fields."""
    return Fit(**outcome, _definition=definition, _solution=solution)


def fit_of(problem: Problem, found: Maximum, sort: bool) -> Fit:
    estimate = in_order(problem, found.structure, found.estimate) if sort else found.estimate
    solution = Solution(problem, found.structure, estimate)
    # The model's predictions will allow for the errors of the estimate.
    draws = _LazyDraws(solution, found.degenerate)
    return assembled(
        Definition.of(problem, estimate)._replace(draws=draws),
        solution,
        loglik=solution.loglik(),
        converged=found.converged,
        degenerate=found.degenerate,
        n_iter=found.n_iter,
        n_starts=found.n_starts,
        n_collapsed=found.n_collapsed,
        n_failed=found.n_failed,
    )


class NestedFits(NestedMaxima):
    """With each maximum as a fit."""

    def fit(self, n_states: int) -> Fit:
        fits = vars(self).setdefault("_fits", {})
        if n_states not in fits:
            fits[n_states] = fit_of(self.problem, self.found(n_states), sort=True)
        return fits[n_states]
