"""States whose location follows the last values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from pmhmm.data.observations import Observations
from pmhmm.emissions.circular import WrappedCauchy
from pmhmm.emissions.family import Location, Trait
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.response import Response, copies
from pmhmm.emissions.univariate import Angles
from pmhmm.emissions.wrapper import Wrapper
from pmhmm.parameters import laws
from pmhmm.parameters.layout import Layout, Parameter
from pmhmm.support.display import counted
from pmhmm.support.errors import MAX_TERMS, InputError, check_count
from pmhmm.support.types import Array, Hyper, Labels, Params, Tensor


@dataclass(frozen=True)
class Autoregressive(Wrapper):
    """Adds `rho` times the last `lags` values to the location `mu` of a `family`.

    `rho` has shape (K, lags), and is the same in all states if `shared`. With `deviations`, each
    lagged value is taken from the mean of its own state (Hamilton 1989). A lognormal lags its
    logarithms, and each column of a vector lags itself, with `rho` of shape (K, D, lags). With
    `full`, each follows all the columns: `rho[k, i, j]` has the effects of column j on column i.
    An angle's direction is turned by `rho` times the sine of the last one's deviation from it.

    Every observed value is scored. A lag that was not observed is predicted from the values before
    it, so the first value of a sequence has its state's stationary mean and spread. With `given`,
    that many steps at the start and after each gap are only conditioned on, as in statsmodels.
    Values in `ignore`, such as outliers, say nothing of the next ones. They are scored, but as a
    lag each gives way to the last other value of its sequence.

    With `full`, `given` is by default `lags`, since a lag of another column cannot be predicted.
    `given=0` scores every value, and puts the column's last value or else its mean in that place,
    which suits only data with few gaps and long sequences.

    Prior: rho ~ Normal(0, `rho_sd`), and the family's, whose `mu` is that after average values.
    Between two columns, `rho_sd` is by default the ratio of their scales.
    """

    name = "autoregressive"
    own_prior: ClassVar = {"rho_sd": 1.0}
    family: Any = "normal"
    lags: int = 1
    shared: bool = False
    deviations: bool = False
    given: int | None = None
    ignore: tuple[float, ...] = ()
    full: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        lags = check_count(self.lags, "lags", 0, MAX_TERMS)
        given = lags if self.given is None and self.full else self.given
        if given is not None and not (self.full and given == 0):
            given = check_count(given, "given", lags)
        vars(self).update(lags=lags, given=given)
        vars(self).update(
            shared=bool(self.shared), deviations=bool(self.deviations), full=bool(self.full)
        )
        vars(self).update(ignore=tuple(map(float, np.ravel(self.ignore))))
        if self.ignore and self.family.column_names() is not None:
            raise InputError("Only a family of single values can ignore some. Wrap each stream.")
        if self.full and (self.family.column_names() is None or self.deviations):
            raise InputError(
                "full=True is for the values of a vector. Use 'mvnormal', without deviations."
            )
        inner = self._inner_locations()
        layout = self.family.layout()
        if self.family.lagged() or (inner and self._rho in layout):
            raise InputError(f"The {self.family.title} family has a rho already. Wrap it once.")
        if len(inner) != 1 or inner[0].stream is not None:
            raise InputError(
                "Autoregressive needs one family whose location can be any real number, such as "
                "'normal', 'student_t' or 'lognormal', or an angle, and not "
                f"{self.family.title!r}. Wrap each stream on its own. A gamma, Weibull or count "
                "family can go in LogLink first, and proportions or successes in LogitLink. For "
                "other families, put the last value among the covariates, as in the formula 'mu ~ "
                "log1p(previous)'."
            )
        if self.deviations and layout[inner[0].name].mixed:
            raise InputError("A mixture has no one mean to deviate from. Use deviations=False.")

    @property
    def _given(self) -> int | None:
        return None if self.full and not self.given else self.given

    def _inner_locations(self) -> list[Location]:
        if isinstance(self.family, Angles):
            return [Location("mu", circular=True)]
        return self.family.locations()

    @property
    def _rho(self) -> str:
        """Its name. The wrapped Cauchy has a `rho` of its own."""
        return "lag_rho" if isinstance(self.family, WrappedCauchy) else "rho"

    @property
    def title(self) -> str:
        form = " of the deviations" if self.deviations else " of all columns" if self.full else ""
        return f"{self.family.title} (with {counted(self.lags, 'lag')}{form})"

    def locations(self) -> list[Location]:
        of_lags: dict[str, Any] = {
            "rho": self._rho,
            "lags": self.lags,
            "deviations": self.deviations,
            "full": self.full,
        }
        return [
            self._inner_locations()[0]._replace(**of_lags, given=self._given, ignore=self.ignore)
        ]

    def lagged(self) -> list[Location]:
        return self.locations()

    def layout(self) -> Layout:
        inner = self.family.layout()
        mu = inner[self._inner_locations()[0].name]
        shape, dims = mu.shape[mu.mixed :], mu.dims[mu.mixed :]
        if self.full:
            shape, dims = shape * 2, (*dims, f"other_{dims[0]}")
        shape, dims = (*shape, self.lags), (*dims, "lag")
        rho = Parameter("real", tied=self.shared, shape=shape, dims=dims)
        return inner | {self._rho: rho} if self.lags else inner

    def unused(self, params: Params) -> Params:
        unused = super().unused(params)
        location = self.locations()[0].name
        if self.lags and location in unused:
            unused[self._rho] = unused[location].reshape(len(params[self._rho]), -1).all(axis=1)
        return unused

    def coords(self) -> Labels:
        return super().coords() | {"lag": list(range(1, self.lags + 1))}

    def bind_params(self, params: Mapping[str, ArrayLike]) -> tuple[Self, dict[str, ArrayLike]]:
        bound, rest = super().bind_params(params)
        if self.lags == 1 and self._rho in rest and np.shape(rest[self._rho])[-1:] != (1,):
            rest[self._rho] = np.asarray(rest[self._rho])[..., None]
        return bound, rest

    def read(self, data: Observations) -> Response:
        response = self.family.read(data)
        steps = np.arange(len(data))
        if (given := self._given) is None:
            return response
        after_gap = np.maximum.accumulate(np.where(response.cells.all(axis=1), 0, steps + 1))
        known_past = np.minimum(data.position, steps - np.append(0, after_gap[:-1]))
        values = response.values.copy()
        values[known_past < given] = np.nan
        return replace(response, values=values, with_given=response.values)

    def log_density(self, response: Response, params: Params) -> Array:
        """The model adds the lags, as shifts of the location."""
        return self.family.log_density(response, self.inner(params))

    def marginals(self, response: Response, params: Params) -> list[Marginal]:
        return self.family.marginals(response, self.inner(params))

    def complete(
        self, response: Response, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        return self.family.complete(response, self.inner(params), states, rng)

    def pymc_emission(self, p: dict[str, Tensor], response: Response, n_axes: int = 1) -> Tensor:
        return self.family.pymc_emission(self.inner(p), response, n_axes)

    def units(self, response: Response) -> dict[str, tuple[Array, Array]]:
        return self.family.units(response) | {self._rho: (np.zeros(()), self._ratios(response))}

    def _ratios(self, response: Response) -> Array:
        """The natural size of `rho`, which between two columns is the ratio of their scales."""
        return (response.scale[:, None] / response.scale)[..., None] if self.full else np.ones(())

    def default_prior(self, response: Response) -> Hyper:
        return {"rho_sd": self._ratios(response)}

    def guess(self, response: Response, weights: Array) -> Params:
        guess = self.family.guess(response, weights)
        layout = self.layout()
        return {
            n: guess.get(n, np.zeros(p.full_shape(weights.shape[1]))) for n, p in layout.items()
        }

    def degenerate_states(
        self, response: Response, params: Params, weights: Callable[[], Array]
    ) -> Array:
        degenerate_states = super().degenerate_states(response, params, weights)
        if not self.lags:
            return degenerate_states
        own = self.locations()[0].own_lags(params[self._rho])
        return degenerate_states | copies(own, self.spreads(response, params), weights)

    def traits(self, p: Params, response: Response) -> list[Trait]:
        traits = super().traits(p, response)
        if not self.lags:
            return traits
        return traits + [Trait(rho) for rho in np.ravel(p[self._rho] / self._ratios(response))]

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        rho = {self._rho: laws.Normal(0.0, np.asarray(hyper["rho_sd"]))} if self.lags else {}
        return super().priors(hyper, p) | rho
