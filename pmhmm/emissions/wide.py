"""The wide distribution that outliers come from, for each place where values can lie."""

from typing import Any

import numpy as np

from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.beta import Beta
from pmhmm.emissions.beta_binomial import BetaBinomial
from pmhmm.emissions.gamma import Gamma
from pmhmm.emissions.mvnormal import MvNormal
from pmhmm.emissions.negative_binomial import NegativeBinomial
from pmhmm.emissions.student_t import StudentT
from pmhmm.emissions.von_mises import VonMises
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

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


def wide_params(family: Family, sample: Sample | None) -> dict[str, Any]:
    """Uniform where values are bounded, and otherwise about flat over the range of the data."""
    domain = family.domain()
    if domain in _UNIFORM:
        return _UNIFORM[domain]
    if sample is None or not sample.cells.any(axis=0).all():
        wide = wide_family(family)
        raise InputError(
            "With no data to spread the outliers over, give their distribution: "
            f"WithOutliers(..., wide=...) takes a dict with {list(wide.layout())} of a {wide.name}."
        )
    values = sample.values / sample.exposure if domain == "counts" else sample.values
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
    middle, half = low / 2 + high / 2, np.where(high > low, high / 2 - low / 2, 1.0)
    if domain == "vector":
        return {"mu": middle, "cov": np.diag(half**2)}
    if domain == "real":
        return {"mu": middle, "sigma": half, "nu": 5.0}
    mean = high / 2 or 1.0  # of an exponential or a geometric distribution
    return {"mu": mean, "sigma": mean} if domain == "positive" else {"mu": mean, "alpha": 1.0}
