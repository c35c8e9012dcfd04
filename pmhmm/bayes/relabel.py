"""Undoing label switching."""

import itertools
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import logit

from pmhmm.bayes.attach import attach, handed_over
from pmhmm.bayes.draws import ModelDraws, permute
from pmhmm.inference.base import subset
from pmhmm.model.labellings import Labellings, Order
from pmhmm.support.types import Array, Groups, InferenceData, Params, PmModel

# Attributes that name the HMM whose states are a variable's values, or its last axis.
HOLDS_STATES = "pmhmm_states_of"
OVER_STATES = "pmhmm_over_states_of"
# The attribute of a posterior that has been relabelled.
RELABELLED = "pmhmm_relabelled"


@np.errstate(all="ignore")
def keeps(
    source: ModelDraws, log_density: Callable[[Params], Array], count: int = 8
) -> Callable[[Order], bool]:
    """A test of whether an order of the states leaves `log_density` as it is at `count` draws."""
    few = subset(source.draws, np.linspace(0, source.size - 1, count).astype(int))
    before = log_density(few)
    usable = np.isfinite(before)

    @np.errstate(all="ignore")
    def test(order: Order) -> bool:
        after = log_density(source.permuted(few, np.array(order)))
        return bool(usable.any()) and source.same(after[usable], before[usable])

    return test


class Features:
    """What describes each state of a point, on scales that suit these `draws`."""

    def __init__(self, source: ModelDraws, draws: Params) -> None:
        self.source = source
        # Logarithms stop a skewed parameter from hiding the others.
        self.scales: dict[str, Callable[[Array], Array]] = {}
        for name, value in draws.items():
            if name not in source.angles and value.min() > 0 and value.max() > 3 * value.min():
                self.scales[name] = logit if value.max() < 1 else np.log

    @np.errstate(all="ignore")
    def __call__(self, draws: Params) -> Array:
        """Shape (draws, K, features). A matrix between states contributes its diagonal."""
        columns = [np.zeros((len(next(iter(draws.values()))), self.source.n_states, 0))]
        for name, axes in self.source.axes.items():
            if axes:
                value = self.scales.get(name, np.asarray)(draws[name])
                value = np.moveaxis(value, [axis + 1 for axis in axes], range(1, len(axes) + 1))
                by_state = np.einsum(f"n{'k' * len(axes)}...->nk...", value)
                by_state = np.nan_to_num(
                    by_state.reshape(*by_state.shape[:2], -1), posinf=700, neginf=-700
                )
                columns += (
                    [np.cos(by_state), np.sin(by_state)]
                    if name in self.source.angles
                    else [by_state]
                )
        return np.concatenate(columns, axis=2)


class Labeller:
    """A rule that gives each point the labelling closest to a reference.

    The reference is a mean and a variance for every parameter of every state, found by alternating
    assignment and averaging. It chooses among the given `labellings`.
    """

    def __init__(self, source: ModelDraws, draws: Params, labellings: Labellings) -> None:
        classes = labellings.classes
        self.barriers = [1e12 * (classes[list(turn), None] != classes) for turn in labellings.turns]
        self._features = Features(source, draws)
        features = self._features(draws)
        least = 1e-12 * features.var(axis=(0, 1)) + 1e-300
        self.mean = features[len(features) // 2]
        self.variance = np.broadcast_to(features.var(axis=(0, 1)) + least, self.mean.shape)
        some = features[:: max(len(features) // 2000, 1)]
        previous = np.empty(0)
        for _ in range(20):
            orders = self._assign(some)
            if np.array_equal(orders, previous):
                break
            aligned, previous = permute(some, (0,), orders), orders
            self.mean = aligned.mean(axis=0)
            self.variance = aligned.var(axis=0) + least

    def _assign(self, features: Array) -> Array:
        each = [
            ((features - m) ** 2 / v).sum(axis=2)
            for m, v in zip(self.mean, self.variance, strict=True)
        ]
        distances = np.minimum(np.stack(each, axis=1), 1e10)
        found, totals = [], []
        for barrier in self.barriers:
            costs = distances + barrier
            orders = costs.argmin(axis=2)
            for i in np.flatnonzero((np.diff(np.sort(orders, axis=1), axis=1) == 0).any(axis=1)):
                orders[i] = linear_sum_assignment(costs[i])[1]
            found.append(orders)
            totals.append(np.take_along_axis(costs, orders[..., None], axis=2).sum(axis=(1, 2)))
        return np.array(found)[np.argmin(totals, axis=0), np.arange(len(features))]

    def __call__(self, draws: Params) -> Array:
        """For each draw, the order of its states that matches the reference."""
        with np.errstate(over="ignore"):
            return self._assign(self._features(draws))


def _relabelled(source: ModelDraws, variable: xr.DataArray, orders: Array) -> xr.DataArray:
    if not {"chain", "draw"} <= set(variable.dims):
        return variable
    variable = variable.transpose("chain", "draw", ...)
    axes = source.state_axes(variable.dims[2:])
    holds_states = HOLDS_STATES in variable.attrs
    if owner := variable.attrs.get(HOLDS_STATES, variable.attrs.get(OVER_STATES)):
        if not source.follows_axes(owner):
            return variable
        axes = () if holds_states else (variable.ndim - 3,)
    if not (axes or holds_states):
        return variable
    values = permute(source.flat(variable), axes, orders)
    if holds_states:
        values = np.take_along_axis(np.argsort(orders, axis=1), values, axis=1).astype(values.dtype)
    return variable.copy(data=source.by_chain(values))


def relabelled_groups(source: ModelDraws) -> Groups:
    def joint(draws: Params) -> Array:
        x = source.to_x(draws)
        return np.where(
            source.allowed(draws), source.log_likelihood(x) + source.log_prior(x), -np.inf
        )

    groups = dict(source.groups)
    draws = source.components.sorted(source.draws)
    posterior = groups["posterior"].transpose("chain", "draw", ...)
    for name in (name for names in source.components.keys for name in names):
        posterior[name] = posterior[name].copy(data=source.by_chain(draws[name]))
        groups["posterior"] = posterior
    labellings = source.labellings
    if labellings.size > 1:
        labellings = labellings.keeping(keeps(source, joint))
    if labellings.size == 1:
        kept = keeps(source, lambda d: source.log_likelihood(source.to_x(d)))
        if doubt := source.labelling_doubt(source.labellings.keeping(kept).complete):
            warnings.warn(f"The draws were not relabelled. {doubt}", stacklevel=3)
        return groups
    orders = Labeller(source, draws, labellings)(draws)
    key = source.sort_key(source.permuted(draws, orders))
    rankings = np.array(labellings.turns)
    for ranking, members in itertools.product(rankings, labellings.members()):
        ranking[members] = ranking[members][np.argsort(key[ranking[members]], kind="stable")]
    ranking = min(rankings, key=lambda order: key[order].tolist())
    for name in {"posterior", "posterior_predictive", "predictions", "log_prior"} & set(groups):
        variables = groups[name].data_vars.items()
        groups[name] = groups[name].assign(
            {k: _relabelled(source, v, orders[:, ranking]) for k, v in variables}
        )
    groups["posterior"] = source.refreshed(groups["posterior"]).assign_attrs({RELABELLED: 1})
    return groups


def relabel(
    idata: InferenceData, model: PmModel | None = None, state_dims: Sequence[str] | None = None
) -> InferenceData:
    """A copy of the draws in which each state keeps one label, so that summaries make sense.

    Every parameter with a state axis helps to tell the states apart. Only states whose exchange
    leaves the joint density unchanged are exchanged, so an `ordered` transform or a prior that
    tells them apart leaves the draws as they are. Chains in really different modes still differ.

    Parameters
    ----------
    model : pm.Model, optional
        By default the one recorded by `pmhmm.sample`, or else the one in context.
    state_dims : sequence of str, optional
        The dims that run over states; by default "state" and "next_state".
    """
    source = attach(idata, model, state_dims)
    return handed_over(source, relabelled_groups(source))
