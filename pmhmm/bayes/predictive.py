"""What the draws say about each step: pointwise terms, hidden states, gaps and the future.

Each function returns a copy of `idata` with something added. `model` is by default the one that
pmhmm last used for these draws, or else the one in context. `var_name` picks one of several HMM
variables.
"""

import warnings
from collections.abc import Hashable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from pmhmm._compiled.kernels.trellis import log_sum_exp
from pmhmm.bayes.attach import attach, handed_over
from pmhmm.bayes.draws import ModelDraws, Series
from pmhmm.bayes.relabel import HOLDS_STATES, OVER_STATES, RELABELLED, relabelled_groups
from pmhmm.bayes.specification import RECORD
from pmhmm.emissions.marginals import Table
from pmhmm.estimation import predict as predictions
from pmhmm.estimation.base_fit import BaseFit, fitted_model
from pmhmm.estimation.fitted_model import FittedModel, names_among
from pmhmm.inference.unobserved import ForecastInputs
from pmhmm.support.compat import groups_of, inference_data
from pmhmm.support.errors import MAX_CELLS, check_count
from pmhmm.support.types import Array, Coords, Covariates, InferenceData, PmModel, Seed

FitOrDraws: TypeAlias = BaseFit | InferenceData
_SWAPPED = 0.05  # of the steps
KINDS = ("loo", "one_step", "sequence")
_NO_LOO = (
    "With lags, later steps depend on the one that is left out, so leave-one-out has no meaning. "
    "Use kind='one_step' for the log-likelihood, and kind='replicate' for a check."
)


def _each(source: ModelDraws, var_name: str | None, per_step: int = 1) -> list[Series]:
    found = source.series(var_name)
    if source.size * per_step * max(series.values.size for series in found) > MAX_CELLS:
        raise ValueError(
            f"The result would hold more than the limit of {MAX_CELLS:,} numbers. Thin the draws "
            "first, as with idata.isel(draw=slice(None, None, 10))."
        )
    return found


def _add(
    source: ModelDraws, group: str, name: str, values: Array, coords: Coords, **attrs: Any
) -> None:
    """Put a variable with a value for each draw into the source's groups."""
    import xarray as xr

    index = {dim: source.groups["posterior"][dim].values for dim in ("chain", "draw")}
    variable = xr.DataArray(source.by_chain(values), index | coords, (*index, *coords), attrs=attrs)
    dataset = source.groups.get(group, xr.Dataset()).drop_vars(name, errors="ignore")
    for dim in coords:  # another variable may use this dim for other steps
        if any(dim in other.dims for other in dataset.data_vars.values()):
            if not np.array_equal(dataset[dim], variable[dim]):
                variable = variable.rename({dim: f"{name}_{dim}"})
        else:
            dataset = dataset.drop_dims(dim, errors="ignore")
    dataset = dataset.drop_dims([f"{name}_{dim}" for dim in coords], errors="ignore")
    source.groups[group] = dataset.assign({name: variable})


def _steps(series: Series, chosen: Array | slice = slice(None)) -> Coords:
    return {series.dims[0]: np.asarray(series.coords[series.dims[0]])[chosen]}


def _names(sequences: list[Hashable]) -> Array:
    """As coordinates that a file can hold."""
    names = pd.Index(sequences, tupleize_cols=False)
    return names.to_numpy() if names.dtype.kind in "iuf" else names.to_numpy().astype(str)


def _cells(series: Series) -> Coords:
    return {dim: series.coords[dim] for dim in series.dims[1:]}


def _add_log_likelihood(source: ModelDraws, kind: str, var_name: str | None) -> None:
    for series in _each(source, var_name):
        if kind == "loo" and series.model.has_lags:
            raise ValueError(_NO_LOO)
        # A state that is known at a gap is an observation too.
        terms, seen = [], series.seen | series.model.has_known_state
        for trellis in series.model.trellises(source.draws):
            each = trellis.left_out_terms() if kind == "loo" else trellis.one_step_terms()
            starts = np.cumsum(trellis.lengths) - trellis.lengths
            terms.append(np.add.reduceat(each, starts) if kind == "sequence" else each[seen])
        coords: Coords = {"sequence": _names(series.model.data.sequence_names)}
        if kind != "sequence":
            coords = _steps(series, seen)
        _add(source, "log_likelihood", series.name, np.array(terms), coords)


def compute_log_likelihood(
    idata: InferenceData,
    model: PmModel | None = None,
    kind: str = "loo",
    var_name: str | None = None,
) -> InferenceData:
    """Add the `log_likelihood` group, with a term for each observed step, for `az.loo`.

    Parameters
    ----------
    kind : str
        "loo" gives the exact log p(y_t | all other y). "one_step" gives log p(y_t | earlier y),
        the only valid kind if the emission uses lagged values. "sequence" gives a term a sequence.
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    source = attach(idata, model)
    _add_log_likelihood(source, kind, var_name)
    return handed_over(source)


def compute_log_prior(idata: InferenceData, model: PmModel | None = None) -> InferenceData:
    """Add the `log_prior` group, for ArviZ's power-scaling.

    Draws without a `log_likelihood` get one with a term for each sequence. To scale the likelihood
    too, use that, for leave-one-out terms do not sum to it.
    """
    source = attach(idata, model)
    source.groups.pop("log_prior", None)
    for name, values in source.log_prior_terms().items():
        _add(source, "log_prior", name, values, {})
    if "log_likelihood" not in source.groups:
        _add_log_likelihood(source, "sequence", None)
    return handed_over(source)


def _relabelled(idata: InferenceData, model: PmModel | None) -> ModelDraws:
    source = attach(idata, model)
    if {RECORD, RELABELLED} & set(source.groups["posterior"].attrs):
        return source
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The draws were not")  # see `_check_labels`
        return attach(inference_data(relabelled_groups(source)), model)


def _check_labels(source: ModelDraws, probabilities: Array) -> None:
    """For draws that could not be relabelled, since no axis is marked as that of the states."""
    if any(source.axes.values()) or RELABELLED in source.groups["posterior"].attrs:
        return
    first, *others = source.by_chain(probabilities).mean(axis=1)
    for other in others:
        overlap = first.T @ other
        gain = overlap[linear_sum_assignment(overlap, maximize=True)].sum() - overlap.trace()
        if gain > _SWAPPED * len(first):
            raise ValueError(
                "The chains number the states differently, so their states cannot be averaged. "
                "Give each variable with a state axis the dim 'state', or call pmhmm.relabel with "
                "state_dims first."
            )


def recover_states(
    idata: InferenceData,
    model: PmModel | None = None,
    random_seed: Seed = None,
    var_name: str | None = None,
) -> InferenceData:
    """Add a path of states and the state probabilities for each draw to the posterior.

    For an HMM named "y", they are `y_states` and `y_state_probabilities`. The draws are relabelled
    first, so that they can be averaged.
    """
    source = _relabelled(idata, model)
    rng = np.random.default_rng(random_seed)
    for series in _each(source, var_name, source.n_states):
        pairs = [
            (t.sample(1, rng)[0].astype(np.int16), t.smoothed())
            for t in series.model.trellises(source.draws)
        ]
        states, probabilities = (np.array(part) for part in zip(*pairs, strict=True))
        if source.built_from and series.name == "y" and probabilities.shape[-1] > source.n_states:
            raise ValueError(
                "This model was changed after build_model, and the hidden states of its HMM also "
                "hold the states of earlier steps. Use lags without deviations=True."
            )
        _check_labels(source, probabilities)
        posterior = source.groups["posterior"]
        n_states = probabilities.shape[-1]
        known = posterior.sizes.get("state", n_states) == n_states
        dim = "state" if known else f"{series.name}_state"
        labels = {dim: posterior[dim].values if dim in posterior.dims else np.arange(n_states)}
        _add(
            source,
            "posterior",
            f"{series.name}_states",
            states,
            _steps(series),
            **{HOLDS_STATES: series.name},
        )
        _add(
            source,
            "posterior",
            f"{series.name}_state_probabilities",
            probabilities,
            _steps(series) | labels,
            **{OVER_STATES: series.name},
        )
    return handed_over(source)


def impute(
    idata: InferenceData,
    model: PmModel | None = None,
    random_seed: Seed = None,
    var_name: str | None = None,
) -> InferenceData:
    """Add `y_imputed` to the `predictions` group: the series, its gaps drawn given the rest."""
    source = attach(idata, model)
    rng = np.random.default_rng(random_seed)
    for series in _each(source, var_name):
        states = np.array(
            [trellis.sample(1, rng)[0] for trellis in series.model.trellises(source.draws)]
        )
        values = series.model.completed(source.draws, states, rng)
        _add(source, "predictions", f"{series.name}_imputed", values, series.coords)
    return handed_over(source)


def forecast(
    idata: InferenceData,
    steps: int | None = None,
    model: PmModel | None = None,
    random_seed: Seed = None,
    exposure: ArrayLike | None = None,
    var_name: str | None = None,
    covariates: Covariates | None = None,
    times: ArrayLike | None = None,
) -> InferenceData:
    """Add the next `steps` of each sequence to the `predictions` group, once for each draw.

    They are `y_forecast` and `y_forecast_states`, along the dim `horizon`, and `sequence` if there
    are several. `exposure`, `covariates` and `times` are those of the future steps, as in
    `FrozenHMM.forecast`. A PyMC model takes `covariates` by the names of its `pm.Data`, and keeps
    whatever is constant within a sequence. The draws are relabelled first.
    """
    source = _relabelled(idata, model)
    rng = np.random.default_rng(random_seed)
    if steps is not None and check_count(steps, "steps", most=None) * source.size > MAX_CELLS:
        raise ValueError(f"steps times draws is above the limit of {MAX_CELLS:,}. Ask for fewer.")
    for series in source.series(var_name):
        given = ForecastInputs(steps, exposure, covariates, times)
        names, ahead, states, values, dates = series.model.ahead(source.draws, given, rng)
        horizon: Coords = {"sequence": _names(names), "horizon": ahead}
        if len(names) == 1:
            horizon, states, values = {"horizon": ahead}, states[:, 0], values[:, 0]
        if "predictions" in source.groups:  # an earlier forecast of this series is replaced
            old = [f"{series.name}_forecast", f"{series.name}_forecast_states"]
            source.groups["predictions"] = source.groups["predictions"].drop_vars(
                [*old, f"{series.name}_forecast_time"], errors="ignore"
            )
        _add(source, "predictions", f"{series.name}_forecast", values, horizon | _cells(series))
        _add(
            source,
            "predictions",
            f"{series.name}_forecast_states",
            states,
            horizon,
            **{HOLDS_STATES: series.name},
        )
        if dates is not None:
            dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
            local = dates.tz_localize(None) if dates.dtype.kind == "M" else dates
            dims = source.groups["predictions"][f"{series.name}_forecast_states"].dims[2:]
            coordinate = {
                f"{series.name}_forecast_time": (
                    dims,
                    np.reshape(local.to_numpy(), states.shape[1:]),
                )
            }
            source.groups["predictions"] = source.groups["predictions"].assign_coords(coordinate)
    return handed_over(source)


def _left_out(
    series: Series, source: ModelDraws, columns: list[int]
) -> Iterator[tuple[Array, Array]]:
    """For each draw, given all but these columns of a step: its log state probabilities, and the
    log density of those columns.
    """
    model, draws = series.model, source.draws
    others = model.log_densities(draws, [i for i in range(len(model.columns)) if i not in columns])
    for trellis, table in zip(model.trellises(draws), others, strict=True):
        left_out = trellis.log_left_out()
        total = log_sum_exp(left_out + table)
        yield (
            left_out + table - total[:, None],
            log_sum_exp(left_out + trellis.log_emission) - total,
        )


def _one_step_terms(series: Series, source: ModelDraws, columns: list[int]) -> Array:
    """Those of some columns, given the past and the columns before them."""
    model, draws, terms = series.model, source.draws, []
    tables = (model.log_densities(draws, list(range(end))) for end in (columns[0], columns[-1] + 1))
    for trellis, before, after in zip(model.trellises(draws), *tables, strict=True):
        predicted = trellis.log_predicted()
        terms.append(log_sum_exp(predicted + after) - log_sum_exp(predicted + before))
    return np.array(terms)


def _checked_parts(
    series: Series, source: ModelDraws, kind: str, rng: np.random.Generator
) -> Iterator[tuple[Hashable, list[int], Array, Array]]:
    """Each stream's name and columns, new values of the whole series, and pointwise terms."""
    model, draws = series.model, source.draws
    if kind == "loo" and model.has_lags:
        raise ValueError(_NO_LOO)
    if kind == "replicate":
        paths = np.array([trellis.simulate(rng) for trellis in model.trellises(draws)])
        values = model.replicas(draws, paths, rng)
    for name, columns in model.parts().items():
        if model.has_lags:
            yield name, columns, values, _one_step_terms(series, source, columns)
            continue
        states, terms = [], []
        for logs, of_draw in _left_out(series, source, columns):
            states.append(Table(np.exp(logs), np.arange(logs.shape[1])).draw(len(logs), rng))
            terms.append(of_draw)
        if kind == "loo":
            values = model.completed(draws, np.array(states), rng, hidden=columns)
        yield name, columns, values, np.array(terms)


def predictive_check(
    idata: InferenceData,
    model: PmModel | None = None,
    kind: str = "replicate",
    random_seed: Seed = None,
    var_name: str | None = None,
) -> InferenceData:
    """Results made for ArviZ's predictive checks, which cannot take gaps.

    `observed_data`, `posterior_predictive` and `log_likelihood` all cover just the observed steps,
    so keep `idata` itself for everything else. "replicate" simulates whole new series. "loo" draws
    each value given all the others, which LOO-PIT needs. Each stream, and each column of a normal
    vector, is a variable under its own name.
    """
    import xarray as xr

    if kind not in ("replicate", "loo"):
        raise ValueError(f"kind must be 'replicate' or 'loo', not {kind!r}.")
    source = attach(idata, model)
    rng = np.random.default_rng(random_seed)
    for group in "posterior_predictive", "log_likelihood":
        source.groups.pop(group, None)
    observed, every = {}, _each(source, var_name)
    for series in every:
        for stream, columns, values, terms in _checked_parts(series, source, kind, rng):
            name = series.name
            real = series.values
            cells = _cells(series)
            if stream is not None:
                name = str(stream) if len(every) == 1 else f"{series.name}_{stream}"
                picked = columns if len(columns) > 1 else columns[0]
                real, values = real[:, picked], values[..., picked]
                cells = {f"{name}_cell": np.arange(len(columns))} if len(columns) > 1 else {}
            seen = ~np.isnan(real).reshape(len(real), -1).all(axis=1)
            real, values = real[seen], np.where(np.isnan(real), np.nan, values)[:, seen]
            if np.all(values % 1 == 0):  # ArviZ tells counts from their type
                real = real.astype(np.int64)
                values = values.astype(np.int64)
            _add(source, "posterior_predictive", name, values, _steps(series, seen) | cells)
            _add(source, "log_likelihood", name, terms[:, seen], _steps(series, seen))
            like = source.groups["posterior_predictive"][name].isel(chain=0, draw=0, drop=True)
            observed[name] = like.copy(data=real)
    # These no longer have the data from which the model could be made again.
    return inference_data(source.groups | {"observed_data": xr.Dataset(observed)})


def estimates_in(result: FitOrDraws, model: PmModel | None) -> FittedModel:
    """Those of a fit, or of relabelled draws."""
    if isinstance(result, BaseFit):
        return fitted_model(result)
    try:
        groups_of(result)
    except TypeError:
        raise TypeError(
            f"Pass a fit, such as selection.fits[2], or draws; not {type(result).__name__}."
        ) from None
    source = _relabelled(result, model)
    first, *others = source.series(None)
    if others:
        raise ValueError("This needs a model with one HMM variable. Join sequences with groups=.")
    if not any(source.axes.values()):
        _check_labels(source, np.array(list(first.model.smoothed(source.draws))))
    names = names_among(source.groups["posterior"].coords.get("state"), first.model.n_states)
    return FittedModel(first.model, source.draws, state_names=names)


def predict(
    result: FitOrDraws,
    name: str,
    at: predictions.At = None,
    level: float = 0.95,
    interval: float | None = None,
    times: ArrayLike | None = None,
    model: PmModel | None = None,
) -> pd.DataFrame:
    """A quantity of a fit or of draws at chosen covariates, as a long table with intervals.

    Each row has its covariates, its `state` and any other labels, and then `estimate`, `se`,
    `lower` and `upper`. For a fit those come from the delta method, on the log or logit scale. For
    draws they are the posterior's mean, sd and equal-tailed interval. Random intercepts are at 0.

    Parameters
    ----------
    name : str
        "transition", "rates", "stationary", "sojourn_times", "time_in_states", "prevalence", or a
        parameter of the model, such as "mu". Where the transitions follow a cycle, "stationary"
        gives the shares that the chain has along it, or their mean if `at` leaves the cycle out.
    at : dict or DataFrame, optional
        A dict gives every combination of its values, and a table its own rows. A covariate that
        is left out is at its mean, or at its commonest category.
    interval : float, optional
        For "transition" and "time_in_states": so many steps, or in continuous time so much time,
        with the covariates held.
    times : list of numbers, optional
        For "prevalence": how long after each sequence's first step to count the states.
    model : pm.Model, optional
        That of the draws.
    """
    return predictions.predict(estimates_in(result, model), name, at, level, interval, times)
