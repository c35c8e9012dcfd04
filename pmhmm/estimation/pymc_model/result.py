"""The fit of a PyMC model. A file keeps its arrays alone, so it can be opened anywhere."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from pmhmm._compiled.kernels.trellis import Trellis, arrays_of, trellis_of
from pmhmm.chains.base import sojourn_times
from pmhmm.data.observations import Observations
from pmhmm.estimation.base_fit import BaseFit, Intervals, StandardErrors
from pmhmm.inference.base import Column, Curves, Model, NormalApproximation
from pmhmm.inference.one_step import on_rows, one_step_table
from pmhmm.inference.prediction import Prediction
from pmhmm.inference.residuals import Tails, residuals_of_tails
from pmhmm.inference.unobserved import ForecastInputs
from pmhmm.parameters.layout import Quantity
from pmhmm.support.display import Block, note_blocks, state_titles, states_in_words
from pmhmm.support.errors import InputError, check_count
from pmhmm.support.types import Array, Covariates, Params, PmModel, Seed

if TYPE_CHECKING:  # it imports PyMC
    from pmhmm.estimation.pymc_model.model import PyMCModel

_MOST_LISTED = 100
_CURE = (
    "Raise max_iter or lower tol. If that fails, the objective is not smooth there or has no "
    "bound, as a posterior has none under a Dirichlet weight below 1 or a hierarchical sd that can "
    "vanish."
)


def _no_code(*_: object, **__: object) -> NoReturn:
    raise InputError("This needs the PyMC model, which a file does not hold. Fit it again.")


class RecordedModel(Model):
    """What a PyMC model gave at one set of values. The `arrays` make its trellis.

    A column that has no `tails` or no `curves` has the reason in their place.
    """

    def __init__(
        self,
        data: Observations,
        arrays: tuple[Array, ...],
        tails: Sequence[Tails | str],
        curves: Sequence[Curves | str],
        lagged: bool,
    ) -> None:
        self._data, self.arrays, self.lagged = data, arrays, lagged
        self.all_tails, self.all_curves = tails, curves

    @classmethod
    def of(cls, model: "PyMCModel | RecordedModel", values: Params) -> "RecordedModel":
        if isinstance(model, RecordedModel):
            return model

        def each(compute: Callable[[int], Any]) -> Iterator[Any]:
            for column in range(len(model.columns)):
                try:
                    yield compute(column)
                except ValueError as error:
                    yield str(error).splitlines()[0]

        def curves(column: int) -> Curves:
            grid, heights, discrete = model.curves(values, column, 30)
            return Curves(grid, heights[0], discrete)

        tails = list(each(lambda column: model.tails(values, column)))
        arrays = arrays_of(next(model.trellises(values)))
        return cls(model.data, arrays, tails, list(each(curves)), model.has_lags)

    @property
    def data(self) -> Observations:
        return self._data

    @property
    def n_states(self) -> int:
        return self.arrays[0].shape[1]

    @property
    def has_lags(self) -> bool:
        return self.lagged

    @property
    def columns(self) -> list[Column]:
        each = zip(self.data.columns, self.data.values.T, self.all_curves, strict=True)
        return [Column(name, y, not isinstance(c, str) and c.discrete) for name, y, c in each]

    def trellises(self, values: Params) -> Iterator[Trellis]:
        yield trellis_of(*self.arrays)

    def residuals(self, values: Params, given_all: bool, rng: np.random.Generator) -> Array:
        tails = [tails for tails in self.all_tails if not isinstance(tails, str)]
        if reasons := [reason for reason in self.all_tails if isinstance(reason, str)]:
            raise ValueError(reasons[0])
        trellis = trellis_of(*self.arrays)
        given_all = given_all and not self.lagged
        return residuals_of_tails(tails, trellis, self.data, given_all, rng)[None]

    def means(self, values: Params) -> list[Array]:
        """A file holds none."""
        return []

    def curves(self, values: Params, column: int, bins: int) -> Curves:
        if isinstance(curves := self.all_curves[column], str):
            raise ValueError(f"This model has no density for one column alone. {curves}")
        return curves._replace(heights=curves.heights[None])

    parts = log_densities = replicas = completed = ahead = covariates = quantity = _no_code
    quantity_names = is_markov = property(_no_code)
    intervals = None


class Variable(NamedTuple):
    """The labels of a variable's axes, and its range."""

    dims: Mapping[str, Sequence[Hashable] | Array]
    kind: str


class FitRecord(NamedTuple):
    """What the search found beside the estimates.

    `joint_loglik` and `single_loglik` are those of ICL and PML. A `hierarchical` model has effects
    that the fit does not integrate out.
    """

    free: tuple[str, ...]
    variables: Mapping[str, Variable]
    errors: StandardErrors
    joint_loglik: float
    single_loglik: float
    collapsed: list[int]
    doubts: tuple[str, ...]
    hierarchical: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelFit(BaseFit):
    """The maximum of a PyMC model that you wrote.

    Attributes
    ----------
    model : pm.Model or None
        A saved file holds no code, so it is None in a fit that was loaded.
    estimate : "ml" or "map"
    loglik : float
        Of all the observed variables, without the prior.
    n_params : int
        The free dimensions that the likelihood can tell apart. A simplex of K has K - 1.
    params : mapping
        Each free and each deterministic variable. One that is not identified has no standard error.
    """

    model: PmModel | None
    estimate: str
    n_params: int
    params: Mapping[str, Array]
    _model: "PyMCModel | RecordedModel" = field()
    _record: FitRecord = field()
    _around: NormalApproximation | None = None

    def __getstate__(self) -> dict[str, object]:
        """Without what was compiled."""
        return vars(self) | {"_model": recorded(self), "_around": None}

    @property
    def point(self) -> Params:
        """The free variables, for `pm.sample(initvals=fit.point)`."""
        return {name: np.array(self.params[name]) for name in self._record.free}

    @property
    def _values(self) -> Params:
        return {name: self.params[name][None] for name in self._record.free}

    @cached_property
    def _trellis(self) -> Trellis:
        return next(self._model.trellises(self._values))

    @property
    def _errors(self) -> StandardErrors:
        return self._record.errors

    @property
    def _quantities(self) -> dict[str, Quantity]:
        return {n: Quantity(1.0 * v, *self._record.variables[n]) for n, v in self.params.items()}

    def _approximation(self) -> NormalApproximation:
        return self._around or _no_code()

    @property
    def n_obs(self) -> int:
        """The HMM's steps with anything observed. Other observed variables do not add to it."""
        return self.data.n_obs

    @property
    def sojourn_times(self) -> Array:
        """The mean number of steps in a visit to each state, under the mean transition matrix."""
        matrices = self._trellis.transition
        follows = self.data.position > 0
        varies = len(matrices) > 1 and follows.any()
        return sojourn_times(matrices[follows].mean(axis=0) if varies else matrices[0])

    @property
    def icl(self) -> float:
        return self._penalised(self._record.joint_loglik)

    @property
    def pml(self) -> float:
        return self._penalised(self._record.single_loglik)

    def one_step(self) -> pd.DataFrame:
        """Each step given the earlier ones; see `FrozenHMM.one_step`."""
        model = self._model
        weights = np.exp(self._trellis.log_predicted())
        means = {}
        for column, of_states in zip(model.columns, model.means(self._values), strict=False):
            mixed = (weights * of_states).sum(axis=1)
            means[column.name if model.is_vector else None] = (
                np.angle(mixed) if column.circular else mixed
            )
        terms = self._trellis.one_step_terms()
        scores = np.where(self.data.seen | model.has_known_state, terms, np.nan)
        titles = state_titles(self.n_states, self.state_names)
        return on_rows(one_step_table(weights, means, scores, titles), self.data)

    def forecast(
        self,
        steps: int | None = None,
        draws: int = 1000,
        covariates: Covariates | None = None,
        random_seed: Seed = None,
    ) -> Prediction:
        """The next `steps` of each sequence, from `draws` that carry the estimate's uncertainty.

        `covariates` has the future values of each `pm.Data` that changes within a sequence.
        """
        rng = np.random.default_rng(random_seed)
        approximation = self._approximation()
        values = approximation.draws(check_count(draws, "draws"), rng)
        drawn = self._model.ahead(values, ForecastInputs(steps, covariates=covariates), rng)
        return self._model.prediction(drawn).named(self.state_names)

    @property
    def caveats(self) -> tuple[str, ...]:
        """Those of the `notes` that bear on its criteria."""
        return self._record.doubts

    @property
    def notes(self) -> tuple[str, ...]:
        """Reasons to doubt the fit."""
        visits = self.data.seen @ self._trellis.gradients()[1]
        notes = self._on_the_maximum(self._record.collapsed, visits, _CURE)
        return (*notes, *self.caveats, *self._on_the_starts(), *self.data.notes)

    def _summary(self, intervals: Intervals) -> pd.DataFrame:
        """Without the deterministic variables that are long."""
        params, table = self.params, super()._summary(intervals)
        long = [n for n in params if params[n].size > _MOST_LISTED and n not in self._record.free]
        return (
            table[~table.index.str.partition("[").get_level_values(0).isin(long)] if long else table
        )

    def _headline(self) -> list[Block]:
        return self._summed_up(f", with {states_in_words(self.n_states)}")

    def _blocks(self) -> list[Block]:
        intervals = self.intervals()
        table = self._summary(intervals)[["estimate", "se"]].head(_MOST_LISTED)
        return [*self._headline(), table, *note_blocks(intervals.notes)]


def recorded(fit: ModelFit) -> RecordedModel:
    return RecordedModel.of(fit._model, fit._values)


def record_of(fit: ModelFit) -> FitRecord:
    return fit._record


def model_fit(model: RecordedModel, record: FitRecord, fields: Mapping[str, Any]) -> ModelFit:
    return ModelFit(**fields, _model=model, _record=record)
