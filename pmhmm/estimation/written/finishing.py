"""From the winner of a race to the fit of a written model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymc.logprob.transforms import IntervalTransform

from pmhmm.distribution.transforms import links_of
from pmhmm.estimation.race import Race
from pmhmm.estimation.written.counting import count
from pmhmm.estimation.written.errors import standard_errors
from pmhmm.estimation.written.lags import has_lags
from pmhmm.estimation.written.reading import Written
from pmhmm.estimation.written.result import Account, ModelFit, model_fit
from pmhmm.estimation.written.search import Landscape
from pmhmm.kernels.inference import Trellis, log_sum_exp
from pmhmm.kernels.stay_trellis import arrays_of
from pmhmm.support.display import FrozenDict, read_only
from pmhmm.support.types import Array, Params

# L-BFGS can stall where the scales of a model are far from those at the frame's centre.
_SHORT_OF_THE_TOP = 0.01


class Summit(NamedTuple):
    """A fit, with what further climbs of its model need."""

    fit: ModelFit
    landscape: Landscape
    point: Array


def _in_order(landscape: Landscape, point: Array) -> Array:
    """With the states in order of their values' mean, if nothing else tells them apart."""
    values = landscape.written.data.values[:, 0]
    weights = landscape.guide(point).weights[~np.isnan(values)] + 1e-300
    means = values[~np.isnan(values)] @ weights / weights.sum(axis=0)
    mirrored = landscape.mirrored(point, np.argsort(means, kind="stable"))
    return point if mirrored is None else mirrored


def _single_steps(landscape: Landscape, trellis: Trellis, weights: Array) -> float:
    """The series' part of PML, with the same shares as a built-in fit takes."""
    written = landscape.written
    if max(written.n_states, 2) > landscape.stand_in.most_components:
        return np.nan
    if written.starts_stationary or len(trellis.transition) > 1:
        log_shares = trellis.on(np.zeros(weights.shape)).log_predicted()
    else:
        log_shares = np.log(weights[written.data.seen].mean(axis=0))
    return float(log_sum_exp(trellis.log_emission + log_shares).sum())


def _cut_off(written: Written, boundary: Params) -> list[str]:
    """Bounds that the user chose, as for a uniform prior, may stop a climb."""
    return [
        f"{rv.name!r} is at an end of the range that its prior allows. If values beyond it make "
        "sense, widen the range, for the likelihood is higher there."
        for rv in written.model.free_RVs
        if boundary[rv.name].any()
        and any(isinstance(link, IntervalTransform) for link in links_of(written.transform(rv)))
    ]


def _or_reason(compute: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return compute(*arguments)
    except ValueError as error:
        return str(error).splitlines()[0]


def _frozen(values: Params) -> FrozenDict[str, Array]:
    return FrozenDict((name, read_only(own, np.asarray(own).dtype)) for name, own in values.items())


@np.errstate(all="ignore")
def summit_of(landscape: Landscape, race: Race) -> Summit:
    written, surface, densities = landscape.written, landscape.surface, landscape.densities
    outcome, point = race.outcome(best := race.best()), _in_order(landscape, best.point)
    x, counted = landscape.frame.x(point), count(landscape.frame)
    trellis, loglik = surface.read(x).trellis, surface(x, surface.likelihood)[0]
    of_series, weights = trellis.gradients()[:2]
    errors = standard_errors(landscape, point, counted, sound=not outcome["degenerate"])
    columns = range(len(written.data.columns))
    account = Account(
        free=tuple(written.cells),
        arrays=arrays_of(trellis),
        joint_loglik=loglik - of_series + trellis.best_joint(written.data.seen),
        single_loglik=loglik - of_series + _single_steps(landscape, trellis, weights),
        tails=tuple(_or_reason(densities.tails, x, column, weights) for column in columns),
        curves=tuple(_or_reason(densities.curves, x, column, weights) for column in columns),
        lagged=any(map(partial(has_lags, written.model), written.hmms, written.values)),
        collapsed=landscape.collapsed_states(point, landscape.objective.kept),
        doubts=(*counted.doubts, *_cut_off(written, errors.boundary)),
    )
    if outcome["converged"] and errors.to_gain > _SHORT_OF_THE_TOP:
        outcome["converged"] = False
    fit = model_fit(
        account,
        model=written.model,
        estimate="map" if landscape.by_map else "ml",
        loglik=loglik,
        n_params=counted.n_params,
        params=_frozen({name: own[0] for name, own in surface.variables(x[None]).items()}),
        standard_errors=_frozen(errors.errors),
        boundary=_frozen(errors.boundary),
        singular=errors.singular,
        data=written.data,
        **outcome,
    )
    return Summit(fit, landscape, point)
