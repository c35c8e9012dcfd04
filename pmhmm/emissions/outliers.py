"""States that now and then give way to one wide distribution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from pmhmm.data.observations import Observations
from pmhmm.emissions.circular import VonMises
from pmhmm.emissions.counts import BetaBinomial, NegativeBinomial
from pmhmm.emissions.family import Family
from pmhmm.emissions.mixture import Mixture
from pmhmm.emissions.mvnormal import MvNormal
from pmhmm.emissions.positive import Beta, Gamma
from pmhmm.emissions.real import StudentT
from pmhmm.emissions.response import Response
from pmhmm.emissions.wrapper import Blended
from pmhmm.parameters import laws
from pmhmm.parameters.layout import Layout, Parameter
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Params, Tensor

# The wide distribution that outliers come from, for each place where values can lie.

_MOST_RANGES = 6
_FAMILIES: dict[str | None, Family] = {
    "real": StudentT(),
    "positive": Gamma(),
    "counts": NegativeBinomial(),
    "unit": Beta(),
    "trials": BetaBinomial(),
    "circle": VonMises(),
}
_UNIFORM: dict[str | None, dict[str, Any]] = {
    "unit": {"alpha": 1.0, "beta": 1.0},
    "trials": {"alpha": 1.0, "beta": 1.0},
    "circle": {"mu": 0.0, "kappa": 1e-8},
}


def wide_family(family: Family) -> Family:
    if family.domain() == "vector":
        return MvNormal(columns=tuple(family.column_names() or ()))
    if family.domain() not in _FAMILIES:
        raise InputError(
            f"WithOutliers knows no wide distribution for the {family.title} family. Wrap each "
            f"stream on its own. Labels have no outliers. A family of your own can return one of "
            f"{list(_FAMILIES)} from its method `domain`."
        )
    return _FAMILIES[family.domain()]


def wide_params(family: Family, response: Response | None) -> dict[str, Any]:
    """Uniform where values are bounded, and otherwise about flat over the range of the data."""
    domain = family.domain()
    if domain in _UNIFORM:
        return _UNIFORM[domain]
    if response is None or not response.cells.any(axis=0).all():
        wide = wide_family(family)
        raise InputError(
            "With no data to spread the outliers over, give their distribution: "
            f"WithOutliers(..., wide=...) takes a dict with {list(wide.layout())} of a {wide.name}."
        )
    values = response.values / response.exposure if domain == "counts" else response.values
    parts = [_spread_over(domain, low, high) for low, high in _ranges(values, domain == "counts")]
    if len(parts) == 1:
        return parts[0]
    weights = 0.5 ** np.arange(len(parts))  # the further out, the rarer
    weights /= weights.sum()
    return {"weights": weights} | {name: [part[name] for part in parts] for name in parts[0]}


def _ranges(values: Array, whole: bool) -> list[tuple[Array, Array]]:
    """That of the data, and narrower ones about tenfold apart if some values lie very far out.

    With the whole range alone, one gross value would leave no density for the moderate outliers.
    """
    low, first, median, last, high = np.nanquantile(values, [0, 0.05, 0.5, 0.95, 1], axis=0)
    farthest = np.maximum(high - median, median - low) + 1e-300
    nearest = 3 * np.maximum(last - first, whole)
    nearest = np.where(nearest > 0, np.minimum(nearest, farthest), farthest)
    steps = min(round(np.max(np.log10(farthest) - np.log10(nearest))), _MOST_RANGES - 1)
    reaches = np.geomspace(nearest, farthest, steps + 1)[:-1]
    inner = [(np.maximum(low, median - r), np.minimum(high, median + r)) for r in reaches]
    return [*inner, (low, high)]


def _spread_over(domain: str | None, low: Array, high: Array) -> dict[str, Any]:
    middle = low / 2 + high / 2
    half = np.where(high > low, high / 2 - low / 2, 1.0)
    if domain == "vector":
        return {"mu": middle, "cov": np.diag(half**2)}
    if domain == "real":
        return {"mu": middle, "sigma": half, "nu": 5.0}
    mean = high / 2 or 1.0  # of an exponential or a geometric distribution
    return {"mu": mean, "sigma": mean} if domain == "positive" else {"mu": mean, "alpha": 1.0}


SHARE = Parameter("probability", lower=1e-15, upper=0.5, tied=True)


@dataclass(frozen=True)
class WithOutliers(Blended):
    """A step is from `family` or, with probability `outlier_share`, from one wide distribution.

    That distribution is the same in all states, and is not estimated. A fit spreads it over the
    data, unless `wide` gives its parameters. The share adds one parameter, and stops at a half.
    Prior: the family's, and outlier_share ~ Beta(`outlier_alpha`, `outlier_beta`).
    """

    name = "with_outliers"
    own_prior: ClassVar = {"outlier_alpha": 1.0, "outlier_beta": 19.0}
    wide: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if "outlier_share" in self.family.layout():
            raise InputError(f"The {self.family.title} family has outliers already.")
        wide_family(self.family)
        if np.isscalar(self.wide):
            raise TypeError(
                "wide must be a dict of the wide distribution's parameters. To set the share of "
                "outliers, fit with fixed={'outlier_share': ...}."
            )
        if self.wide is not None:
            given = {name: np.asarray(v, float).tolist() for name, v in dict(self.wide).items()}
            object.__setattr__(self, "wide", given)

    @property
    def title(self) -> str:
        return f"{self.family.title} (with outliers)"

    def layout(self) -> Layout:
        return {"outlier_share": SHARE} | self.family.layout()

    def bind(self, data: Observations) -> Self:
        bound = super().bind(data)
        wide = self.wide or wide_params(bound.family, bound.read(data))
        return replace(bound, wide=wide)

    def bind_params(self, params: Mapping[str, ArrayLike]) -> tuple[Self, dict[str, ArrayLike]]:
        bound, rest = super().bind_params(params)
        if self.wide is None:
            bound = replace(bound, wide=wide_params(bound.family, None))
        bound.wide_states(1)
        return bound, rest

    def wide_states(self, n_states: int) -> tuple[Family, Params]:
        """The wide distribution, as that many equal states."""
        family, params = wide_family(self.family), {}
        if "weights" in self.wide:
            family = Mixture(family, np.size(self.wide["weights"]))
        if set(self.wide) != set(family.layout()):
            raise InputError(f"wide must give {list(family.layout())} of a {family.name} family.")
        for name, item in family.layout().items():
            params[name] = np.broadcast_to(self.wide[name], item.full_shape(n_states))
            if problem := item.problem(params[name]):
                raise InputError(f"wide[{name!r}] must be {problem}; got {self.wide[name]}.")
        return family, params

    def components(self, params: Params) -> list[tuple[Family, Params]]:
        return [(self.family, self.inner(params)), self.wide_states(len(params["outlier_share"]))]

    def shares(self, params: Params) -> Array:
        return np.column_stack([1 - params["outlier_share"], params["outlier_share"]])

    def check_estimable(self, response: Response) -> None:
        if self.max_components(response) < 1:
            raise InputError("These data have too few possible values to tell outliers apart.")
        self.family.check_estimable(response)

    def max_components(self, response: Response) -> float:
        most = self.family.max_components(response)
        return most - (self.domain() == "trials" and response.exposure.max() < 2 * most)

    def guess(self, response: Response, weights: Array) -> Params:
        """Twice more without the steps that look like outliers, which would widen every state."""
        guess = {"outlier_share": np.full(weights.shape[1], 0.03)}
        guess |= self.family.guess(response, self._without_far_values(response, weights))
        for _ in range(2 * bool(response.seen.any())):
            usual = self.responsibilities(response, guess)[..., 0]
            guess |= self.family.guess(response, weights * (usual + 1e-30))
        return guess

    def _without_far_values(self, response: Response, weights: Array) -> Array:
        """A few gross values would draw a state away, unless it is meant to start on them."""
        wide, params = self.wide_states(1)
        if not isinstance(wide, Mixture):
            return weights
        near = weights * (wide.responsibilities(response, params)[..., 0] + 1e-30)
        return np.where(near.sum(axis=0) > weights.sum(axis=0) / 2, near, weights)

    def degenerate_states(
        self, response: Response, params: Params, weights: Callable[[], Array]
    ) -> Array:
        def of_usual_steps() -> Array:
            return weights() * self.responsibilities(response, params)[..., 0]

        return self.family.degenerate_states(response, self.inner(params), of_usual_steps)

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        share = laws.Beta(hyper["outlier_alpha"], hyper["outlier_beta"])
        return {"outlier_share": share} | super().priors(hyper, p)

    def pymc_emission(self, p: dict[str, Tensor], response: Response, n_axes: int = 1) -> Tensor:
        import pymc as pm

        if not self.is_in_pymc(response):
            return self.custom_emission(p, response, n_axes)
        wide, params = self.wide_states(1)
        parts = [
            self.family.pymc_emission(self.inner(p), response, n_axes),
            wide.pymc_emission(
                {name: value[0] for name, value in params.items()}, response, n_axes
            ),
        ]
        shares = pm.math.stack([1 - p["outlier_share"], p["outlier_share"]], axis=-1)
        return pm.Mixture.dist(shares, parts)

    def pymc_logp(self, y: Tensor, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        import pytensor.tensor as pt

        wide, params = self.wide_states(1)
        share = p["outlier_share"]
        wide_p = {name: pt.as_tensor(value[0].copy()) for name, value in params.items()}
        usual = self.family.pymc_logp(y, self.inner(p), response, n_axes)
        outlier = wide.pymc_logp(y, wide_p, response, n_axes)
        for atom in self.atoms():  # the wide distribution gives them no probability
            outlier = pt.switch(pt.eq(y, atom), -np.inf, outlier)
        return pt.logaddexp(pt.log1p(-share) + usual, pt.log(share) + outlier)
