"""States that are themselves mixtures: the emissions of a reduced model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from pmhmm._types import Array, Params
from pmhmm.emissions.family import Family
from pmhmm.emissions.marginals import Marginal, Table
from pmhmm.emissions.parameters import Parameter
from pmhmm.emissions.sample import Sample
from pmhmm.kernels.inference import log_sum_exp
from pmhmm.observations import Observations


class _Mixed(Marginal):
    """A marginal of all components, mixed within each state by `weights`, (T or 1, K, size)."""

    def __init__(self, inner: Marginal, weights: Array) -> None:
        self.inner, self.weights, self.discrete = inner, weights, inner.discrete

    def _average(self, values: Array) -> Array:
        _, n_states, size = self.weights.shape
        values = values + np.zeros((1, n_states * size))
        return (values.reshape(-1, n_states, size) * self.weights).sum(axis=-1)

    def cdf(self, y: Array) -> Array:
        return self._average(self.inner.cdf(y))

    def sf(self, y: Array) -> Array:
        return self._average(self.inner.sf(y))

    def mass(self, y: Array) -> Array:
        return self._average(self.inner.mass(y))

    def bracket(self, q: float) -> tuple[Array, Array]:
        return self.inner.bracket(q)

    def mean(self) -> Array:
        return self._average(self.inner.mean())

    def var(self) -> Array:
        return self._average(self.inner.var() + self.inner.mean() ** 2) - self.mean() ** 2

    def mixed_mean(self, weights: Array) -> Array:
        return self.inner.mixed_mean((weights[..., None] * self.weights).reshape(len(weights), -1))


@dataclass(frozen=True)
class Mixture(Family):
    """Each state mixes `size` components of one family by its row of `weights`.

    The component's parameters have shape (K, size, ...). A state that needs fewer components pads
    with weight 0. It can be scored, decoded and simulated, but is fitted as a restricted chain.
    """

    name = "mixture"
    component: Family
    size: int

    def layout(self) -> dict[str, Parameter]:
        inner = self.component.layout().items()
        stacked = {name: Parameter("real", shape=(self.size, *item.shape)) for name, item in inner}
        return {"weights": Parameter("simplex", shape=(self.size,))} | stacked

    def _flat(self, params: Mapping[str, Array]) -> Params:
        inner = self.component.layout().items()
        return {name: params[name].reshape(-1, *item.shape) for name, item in inner}

    def column_names(self) -> list[Any] | None:
        return self.component.column_names()

    @property
    def takes_exposure(self) -> bool:
        return self.component.takes_exposure

    def read(self, data: Observations) -> Sample:
        return self.component.read(data)

    def decode(self, values: Array) -> Any:
        return self.component.decode(values)

    def encode(self, values: Array, like: Observations) -> Observations:
        return self.component.encode(values, like)

    def _joint(self, sample: Sample, params: Params) -> Array:
        logs = self.component.log_density(sample, self._flat(params))
        with np.errstate(divide="ignore"):
            return logs.reshape(len(logs), -1, self.size) + np.log(params["weights"])

    def _responsibilities(self, sample: Sample, params: Params) -> Array:
        joint = np.maximum(self._joint(sample, params), -1e300)
        return np.exp(joint - log_sum_exp(joint)[..., None])

    def log_density(self, sample: Sample, params: Params) -> Array:
        return np.where(sample.seen[:, None], log_sum_exp(self._joint(sample, params)), 0.0)

    def marginals(self, sample: Sample, params: Params) -> list[Marginal]:
        given_rest = self._responsibilities(sample, params)
        inner = self.component.marginals(sample, self._flat(params))
        return [
            _Mixed(marginal, np.where(seen[:, None, None], params["weights"], given_rest))
            for marginal, seen in zip(inner, sample.cells.T, strict=True)
        ]

    def complete(
        self, sample: Sample, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        chances = self._responsibilities(sample, params)[np.arange(len(states)), states]
        components = Table(chances, np.arange(self.size)).draw(len(states), rng)
        return self.component.complete(
            sample, self._flat(params), states * self.size + components, rng
        )

    def sort_key(self, params: Params) -> Array:
        keys = self.component.sort_key(self._flat(params)).reshape(-1, self.size)
        return (keys * params["weights"]).sum(axis=1)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "Mixture emissions are not fitted directly. Fit the component family with a state for "
            "each component, and pass that fit to pmhmm.order.merge_test."
        )

    check_estimable = guess = update = gradient = _refuse
    default_prior = log_prior = pymc_emission = _refuse
