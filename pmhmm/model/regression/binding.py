"""The user's formulas, checked against a family and coded on the fitted data."""

from collections.abc import Collection

import numpy as np

from pmhmm.data.formulas.design import Design
from pmhmm.data.formulas.parsing import Formula
from pmhmm.data.observations import Observations
from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.streams import Streams
from pmhmm.model.regression.terms import OF_CHAIN, Regression
from pmhmm.parameters.kinds import RATES, ROWS, SHARES, Parameter
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array


def item_of(target: str, family: Family, on_rates: bool) -> Parameter:
    if target in OF_CHAIN:
        return SHARES if target == "initial" else RATES if on_rates else ROWS
    if target not in family.shiftable():
        known = "can have no formula" if target in family.layout() else "is no parameter"
        raise InputError(
            f"{target!r} {known} in this model. Put one of {[*family.shiftable(), *OF_CHAIN]} "
            "on the left of the ~."
        )
    return family.layout()[target]


def stream_of(target: str, family: Family, sample: Sample) -> Sample:
    """The part of a sample that a parameter describes."""
    if isinstance(family, Streams):
        for (stream, own), part in zip(family.families, sample.parts, strict=True):
            if target in (f"{stream}_{name}" for name in own.layout()):
                return part
    return sample


def needed_steps(
    target: str,
    stationary: bool,
    data: Observations,
    family: Family,
    sample: Sample,
    wanted: Array | None = None,
) -> Array:
    """Those at which a formula's covariates matter. `wanted` marks gaps that are to be drawn."""
    if target in OF_CHAIN:
        first = data.position == 0
        return first if target == "initial" else ~first | stationary
    scored = stream_of(target, family, sample).seen
    needed = scored = scored if wanted is None else scored | wanted
    for lagged in family.lagged():
        if lagged.deviations and lagged.name == target and lagged.given is not None:
            for lag in range(1, 1 + lagged.lags):
                needed = needed | np.roll(scored & (data.position >= lag), -lag)
    return needed


def _check(formula: Formula, data: Observations) -> None:
    random = formula.own_random or formula.shared_random
    if formula.target == "initial" and (random or formula.shared):
        raise InputError(
            f"In the formula {formula.text!r}, the start can have no shared or random term: the "
            "first would cancel, and a sequence starts only once. Use plain terms."
        )
    if random and len(data.lengths) < 2:
        raise InputError(
            f"The formula {formula.text!r} lets sequences differ, but the data are one sequence. "
            "Name the sequences with Observations(groups=...), or pass a list of them."
        )


def bind_formula(
    formula: Formula,
    data: Observations,
    family: Family,
    sample: Sample,
    stationary: bool,
    held: Collection[str],
    on_rates: bool,
) -> Regression:
    """A parameter that is `held` at a fixed value has it where all terms are 0."""
    target, item = formula.target, item_of(formula.target, family, on_rates)
    _check(formula, data)
    stationary = stationary and target == "transition"
    needed = needed_steps(target, stationary, data, family, sample)
    design = Design.learn(formula, data, needed, centred=target not in held)
    if not formula.intercept and not design.spans_intercept:
        if (
            item.kind == "simplex"
            or target in OF_CHAIN
            or any(map(design.spans_constant, formula.shared))
        ):
            raise InputError(
                f"The formula {formula.text!r} needs its intercept. Remove the 0 or -1."
            )
        design = Design.learn(formula, data, needed, centred=False)
    is_location = any(own.name == target for own in family.locations())
    unit = family.units(sample)[target][1] if is_location else 1.0
    return Regression(design, item, np.asarray(unit, dtype=float), stationary)
