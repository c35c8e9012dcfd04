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
        raise ValueError(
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
        raise ValueError(
            "With no data to spread the outliers over, give their distribution: "
            f"WithOutliers(..., wide=...) takes a dict with {list(wide.layout())} of a {wide.name}."
        )
    values = sample.values / sample.exposure if domain == "counts" else sample.values
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    middle, half = low / 2 + high / 2, np.where(high > low, high / 2 - low / 2, 1.0)
    if domain == "vector":
        return {"mu": middle, "cov": np.diag(half**2)}
    if domain == "real":
        return {"mu": middle, "sigma": half, "nu": 5.0}
    mean = high / 2 or 1.0  # of an exponential or a geometric distribution
    return {"mu": mean, "sigma": mean} if domain == "positive" else {"mu": mean, "alpha": 1.0}
