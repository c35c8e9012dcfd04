"""A family of single values, built from a few short methods."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions.family import Family, variable_dims
from pmhmm.emissions.laws import Law
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.numerical import Surface
from pmhmm.emissions.parameters import Held, Parameter
from pmhmm.emissions.sample import Sample
from pmhmm.observations import ON_ITS_SIDE, Observations

Objective = Callable[[Params], Array]


def weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and variance of `values` under each column of `weights`."""
    mass = weights.sum(axis=0) + 1e-300
    mean = values @ weights / mass
    return mean, ((values[:, None] - mean) ** 2 * weights).sum(axis=0) / mass


@dataclass(frozen=True)
class Univariate(Family):
    """The base of families whose step is one number.

    A subclass sets `name` and `parameters`, and writes `marginal`, `from_moments`,
    `default_prior`, `priors` and `pymc`. The M-step and gradients are then numerical. It need not
    handle gaps. In its methods, `p` holds the parameters, whose last axis is the state.
    """

    parameters: ClassVar[dict[str, Parameter]]
    rule: ClassVar[str] = "values must be numbers"

    @abstractmethod
    def marginal(self, p: Params, exposure: Array) -> Marginal:
        """The distribution, from SciPy."""

    def from_moments(self, mean: Array, variance: Array) -> Params:
        """Rough parameters with this mean and variance, on the `working` scale."""
        raise NotImplementedError(f"{type(self).__name__} must define from_moments or guess.")

    @abstractmethod
    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, Law]:
        """A prior for each parameter. One may depend on those after it, through `p`."""

    @abstractmethod
    def pymc(self, p: dict[str, Tensor], exposure: Any) -> Tensor:
        """The distribution, as a PyMC `.dist()`."""

    def allows(self, y: Array, exposure: Array) -> Array:
        """Which values are in the support. `rule` says it in words."""
        return np.ones(len(y), dtype=bool)

    def working(self, y: Array) -> Array:
        """The values on the scale where states have a location and a width."""
        return y

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return self.marginal(p, exposure).logpdf(y)

    def width(self, p: Params) -> Array:
        """A continuous state's width on the `working` scale. It nears 0 in a collapse."""
        lower, upper = (self.marginal(p, np.ones(1)).bracket(q)[1] for q in (0.31, 0.69))
        return self.working(upper) - self.working(lower)

    def step_units(self, p: Params) -> Params:
        """Numerical derivatives move a location by a small part of its state's width."""
        locations = [name for name, item in self.layout().items() if item.kind in ("real", "angle")]
        return dict.fromkeys(locations, self.width(p)) if locations and not self.discrete else {}

    def expected(self, sample: Sample, pooled: Array) -> Objective:
        """The weighted log density of each state. Sufficient statistics can make this cheaper."""
        y, exposure = sample.levels.y[:, None], sample.levels.exposure[:, None]

        def objective(p: Params) -> Array:
            logs = self.logpdf(y, {name: v[..., None, :] for name, v in p.items()}, exposure)
            return np.einsum("...uk,uk->...k", np.maximum(logs, -1e250), pooled)

        return objective

    def layout(self) -> dict[str, Parameter]:
        return self.parameters

    def default_exposure(self) -> float:
        return 1.0

    def column(self, data: Observations) -> tuple[Array, Array]:
        """The one column of values, and its exposure."""
        if len(data.columns) != 1:
            raise ValueError(
                f"The {self.name} family takes one column, but the data have {len(data.columns)}. "
                "Pick one, use 'mvnormal', or give a dict from column to family. If the columns "
                "are sequences, pass them as a list of arrays."
                + f" {ON_ITS_SIDE}"
                * (len(data.columns) > len(data))
            )
        if data.exposure is None or not self.takes_exposure:
            return data.values[:, 0], np.full(len(data), self.default_exposure())
        usable = data.exposure > 0
        typical = np.ceil(np.median(data.exposure[usable])) if usable.any() else 1.0
        return data.values[:, 0], np.where(usable, data.exposure, typical)

    def read(self, data: Observations) -> Sample:
        y, exposure = self.column(data)
        data.require_numbers()
        data.require(~np.isnan(y) & ~self.allows(y, exposure), self.rule)
        return Sample(y, exposure, self.working)

    def decode(self, values: Array) -> Any:
        return values.astype(np.int64) if self.discrete else values

    @np.errstate(all="ignore")
    def log_density(self, sample: Sample, params: Params) -> Array:
        if not self.discrete:  # few values repeat, and finding those would take a sort
            logs = self.logpdf(sample.values[:, None], params, sample.exposure[:, None])
            logs[~sample.seen] = 0
            return logs
        y, exposure, of_step, _ = sample.levels
        logs = self.logpdf(y[:, None], params, exposure[:, None])
        return np.concatenate([logs, np.zeros((1, logs.shape[1]))]).take(of_step, axis=0)

    def marginals(self, sample: Sample, params: Params) -> list[Marginal]:
        varies = np.any(sample.exposure != sample.exposure[0])
        return [self.marginal(params, sample.exposure[:, None] if varies else sample.exposure[:1])]

    def complete(
        self, sample: Sample, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        values, gaps = sample.values.copy(), ~sample.seen
        chosen = {name: value[states[gaps]] for name, value in params.items()}
        if gaps.any():
            values[gaps] = self.marginal(chosen, sample.exposure[gaps]).draw(int(gaps.sum()), rng)
        return values

    def sort_key(self, params: Params) -> Array:
        return self.marginal(params, np.ones(1)).mean()

    def guess(self, sample: Sample, weights: Array) -> Params:
        y = self.working(sample.levels.y) / sample.levels.exposure
        mean, variance = weighted_moments(y, sample.pool(weights))
        return self.from_moments(mean, np.maximum(variance, (100 * sample.floor) ** 2))

    def _surface(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None
    ) -> Surface:
        expected = self.expected(sample, sample.pool(weights))

        def objective(p: Params) -> Array:
            return expected(p) + (0.0 if hyper is None else self._state_log_prior(p, hyper))

        return Surface(objective, params, self.layout(), self.step_units(params))

    def update(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None, held: Held
    ) -> Params:
        return self._surface(sample, weights, params, hyper).newton_step(held)

    def gradient(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None
    ) -> Params:
        return self._surface(sample, weights, params, hyper).gradient()

    def spreads(self, sample: Sample, params: Params) -> Array:
        if self.discrete:
            return super().spreads(sample, params)
        return self.width(params)[:, None] / sample.floor

    def top_share(self, sample: Sample, weights: Array) -> Array:
        if self.discrete:
            return super().top_share(sample, weights)
        with np.errstate(divide="ignore"):  # a mass at zero is not part of the density
            pooled = sample.pool(weights)[np.isfinite(self.working(sample.levels.y))]
        return pooled.max(axis=0, initial=0) / (pooled.sum(axis=0) + 1e-6)

    def _state_log_prior(self, p: Params, hyper: Hyper) -> Array:
        """Each state's part of the log prior. The states share a tied parameter's."""
        layout = self.layout()
        parts = [
            law.logpdf(p[name]) / (p[name].shape[-1] if layout[name].tied else 1)
            for name, law in self.priors(hyper, p).items()
        ]
        return sum(parts[1:], parts[0])

    def log_prior(self, params: Params, hyper: Hyper) -> float:
        return float(self._state_log_prior(params, hyper).sum())

    def has_mode(self, hyper: Hyper, params: Params) -> bool:
        return all(law.has_mode() for law in self.priors(hyper, params).values())

    def pymc_emission(self, sample: Sample, hyper: Hyper, prefix: str = "") -> Tensor:
        # Last parameter first, so that a prior finds the variables that it depends on.
        p: dict[str, Any] = dict.fromkeys(self.layout(), 1.0)
        for name, parameter in reversed(self.layout().items()):
            dims = variable_dims(parameter, prefix) or None
            p[name] = self.priors(hyper, p)[name].variable(prefix + name, dims)
        varies = np.any(sample.exposure != sample.exposure[0])
        return self.pymc(p, sample.exposure[:, None] if varies else sample.exposure[0])


@dataclass(frozen=True)
class Counts(Univariate):
    """The base of families of counts, whose mean `mu` is multiplied by any exposure."""

    discrete = True
    rule = "counts must be whole numbers of at least 0"

    @property
    def takes_exposure(self) -> bool:
        return True

    def allows(self, y: Array, exposure: Array) -> Array:
        return (y >= 0) & (y == np.floor(y))

    def guess(self, sample: Sample, weights: Array) -> Params:
        y, exposure = sample.levels.y, sample.levels.exposure
        mean, variance = weighted_moments(y / exposure, sample.pool(weights))
        # Off zero, which EM cannot leave, but by less than any state's spread.
        lift = min(1e-3 * mean.mean(), 0.1 / exposure.max(initial=1e-300)) + 1e-12
        return self.from_moments(mean + lift, variance)

    def default_prior(self, sample: Sample) -> Hyper:
        events, exposure = sample.values[sample.seen].sum(), sample.exposure[sample.seen].sum()
        return {"alpha": 1.0, "beta": exposure / max(events, 1.0) or 1.0}
