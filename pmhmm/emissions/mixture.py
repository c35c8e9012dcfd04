"""States that are themselves mixtures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pmhmm.emissions.family import Family, Location, Trait, pooled
from pmhmm.emissions.response import Response
from pmhmm.emissions.wrapper import Blended
from pmhmm.parameters import laws
from pmhmm.parameters.layout import Layout, Parameter
from pmhmm.support.errors import MAX_STATES, InputError, check_count
from pmhmm.support.types import Array, Hyper, Labels, Params, Tensor


@dataclass(frozen=True)
class Mixture(Blended):
    """Each state mixes `n_components` of one `family`, by its row of `weights`.

    The family's parameters have shape (K, n_components, ...), and a tied one is the same in all.
    Prior: the family's for each component, and each state's weights ~ Dirichlet(`weights`).
    """

    name = "mixture"
    own_prior: ClassVar = {"weights": 1.0}
    n_components: int

    def __post_init__(self) -> None:
        super().__post_init__()
        size = check_count(self.n_components, "n_components", most=MAX_STATES)
        object.__setattr__(self, "n_components", size)
        if self.family.lagged():
            raise InputError("Put the lags outside: Autoregressive(Mixture(family, n_components)).")

    @property
    def title(self) -> str:
        return f"{self.n_components}-component {self.family.title} mixture"

    @property
    def _prefix(self) -> str:
        """Merging the states of a fitted mixture gives a mixture of mixtures."""
        return "outer_" * sum(name.endswith("weights") for name in self.family.layout())

    def layout(self) -> Layout:
        size, dim = self.n_components, f"{self._prefix}component"
        weights = Parameter("simplex", 0.0, 1.0, shape=(size,), dims=(dim,))
        return {f"{self._prefix}weights": weights} | {
            name: replace(p, shape=(size, *p.shape), dims=(dim, *p.dims), mixed=p.mixed + 1)
            for name, p in self.family.layout().items()
        }

    def coords(self) -> Labels:
        return super().coords() | {f"{self._prefix}component": list(range(self.n_components))}

    def locations(self) -> list[Location]:
        return [
            location._replace(weights=f"{self._prefix}weights")
            for location in self.family.locations()
        ]

    def unused(self, params: Params) -> Params:
        weightless = self.shares(params) == 0
        inner = self.family.unused(self._flat(params))
        inner = {name: mask.reshape(weightless.shape) for name, mask in inner.items()}
        return {name: weightless | inner.get(name, False) for name in self.family.layout()}

    def _flat(self, params: Mapping[str, Array]) -> Params:
        """With the components of all states as the states."""
        return {
            name: params[name].reshape(-1, *p.shape) for name, p in self.family.layout().items()
        }

    def _for_all(self, response: Response) -> Response:
        """With a state's shifts for each of its components, to go with `_flat`."""
        shifts = {
            name: shift.repeat(self.n_components, 1) for name, shift in response.shifts.items()
        }
        return response.moved(shifts, response.n_slopes)

    def components(self, params: Params) -> list[tuple[Family, Params]]:
        names, size = self.family.layout(), self.n_components
        return [(self.family, {name: params[name][:, c] for name in names}) for c in range(size)]

    def shares(self, params: Params) -> Array:
        return params[f"{self._prefix}weights"]

    def check_estimable(self, response: Response) -> None:
        if self._prefix:
            raise InputError("A mixture of mixtures is one larger mixture. Fit that instead.")
        if self.n_components > (most := self.family.max_components(response)):
            raise InputError(
                f"These data identify no mixture of more than {int(most)} {self.family.title} "
                "component(s). Use fewer components."
            )
        self.family.check_estimable(response)

    def max_components(self, response: Response) -> float:
        # Single steps show the components, but not which state each belongs to.
        return 1 if self.n_components > 1 else self.family.max_components(response)

    def guess(self, response: Response, weights: Array) -> Params:
        """Components share out a state's steps by size, or from its centre to its tails."""
        size, rng = self.n_components, np.random.default_rng(0)
        values = np.nan_to_num(response.values.reshape(len(weights), -1))
        split = np.empty((*weights.shape, size))
        for k, state_weights in enumerate(
            (weights * response.cells.any(axis=1)[:, None] + 1e-300).T
        ):
            order = np.argsort(values[:, k % values.shape[1]], kind="stable")
            rank = np.empty(len(state_weights))
            rank[order] = (
                np.cumsum(state_weights[order]) - state_weights[order] / 2
            ) / state_weights.sum()
            if k > 1 and rng.random() < 0.4:
                rank = np.abs(2 * rank - 1)
            cuts = np.cumsum(rng.dirichlet(np.full(size, 3.0)))[:-1]
            chosen = np.searchsorted(cuts, rank)[:, None] == np.arange(size)
            split[:, k] = state_weights[:, None] * (chosen + 0.02)
        flat = self.family.guess(response, split.reshape(len(weights), -1))
        mass = split.sum(axis=0)
        inner = {name: value.reshape(-1, size, *value.shape[1:]) for name, value in flat.items()}
        return {"weights": mass / mass.sum(axis=1, keepdims=True)} | inner

    def sort_key(self, params: Params) -> Array:
        keys = self.family.sort_key(self._flat(params)).reshape(-1, self.n_components)
        return (keys * self.shares(params)).sum(axis=1)

    def spreads(self, response: Response, params: Params) -> Array:
        spreads = self.family.spreads(self._for_all(response), self._flat(params))
        return spreads.reshape(-1, self.n_components, spreads.shape[1]).min(axis=1)

    def degenerate_states(
        self, response: Response, params: Params, weights: Callable[[], Array]
    ) -> Array:
        def of_components() -> Array:
            joint = weights()[..., None] * self.responsibilities(response, params)
            return joint.reshape(len(joint), -1)

        found = self.family.degenerate_states(
            self._for_all(response), self._flat(params), of_components
        )
        return np.asarray(found.reshape(-1, self.n_components).any(axis=1))

    def traits(self, p: Params, response: Response) -> list[Trait]:
        names, shares = self.family.layout(), list(self.shares(p))
        each = [
            self.family.traits({n: p[n][c] for n in names}, response) for c in range(len(shares))
        ]
        return pooled(each, shares)

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        weights = laws.Dirichlet(np.full(self.n_components, hyper["weights"]))
        return {"weights": weights} | self.family.priors(self.inner_hyper(hyper), p)

    def pymc_emission(self, p: dict[str, Tensor], response: Response, n_axes: int = 1) -> Tensor:
        import pymc as pm

        if not self.is_in_pymc(response):
            return self.custom_emission(p, response, n_axes)
        components = self.family.pymc_emission(self.inner(p), response, n_axes + 1)
        return pm.Mixture.dist(p["weights"], components)

    def pymc_logp(self, y: Tensor, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        import pytensor.tensor as pt

        y = pt.expand_dims(y, -response.values.ndim)
        logs = self.family.pymc_logp(y, self.inner(p), response, n_axes + 1)
        return pt.logsumexp(pt.log(p["weights"]) + logs, axis=-1)
