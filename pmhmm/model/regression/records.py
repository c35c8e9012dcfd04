"""A formula and what it learnt from its data, as JSON and back. The keys are the file format."""

from typing import Any

import numpy as np

from pmhmm.data.formulas.design import Design
from pmhmm.data.formulas.parsing import parse
from pmhmm.emissions.base.family import Family
from pmhmm.model.regression.binding import item_of
from pmhmm.model.regression.terms import Regression

_LISTS = ("covariates", "names", "shared", "dropped")


def to_records(regressions: tuple[Regression, ...]) -> list[dict[str, Any]]:
    return [
        {key: list(getattr(each.design, key)) for key in _LISTS}
        | {key: getattr(each.design, key).tolist() for key in ("centre", "basis")}
        | {key: getattr(each.design, key) for key in ("text", "learnt", "centred")}
        | {"unit": each.unit.tolist(), "stationary": each.stationary, "on_rates": each.on_rates}
        for each in regressions
    ]


def _regression(record: dict[str, Any], family: Family) -> Regression:
    size = len(record["names"])
    fields = {key: record[key] for key in ("text", "learnt", "centred")}
    fields |= {key: tuple(record[key]) for key in _LISTS}
    centre, basis = (np.array(record[key], dtype=float) for key in ("centre", "basis"))
    design = Design(**fields, centre=centre, basis=basis.reshape(size, size))
    # Formats before 4 had no rates.
    item = item_of(parse(design.text).target, family, record.get("on_rates", False))
    return Regression(design, item, np.array(record["unit"]), record["stationary"])


def from_records(records: list[dict[str, Any]], family: Family) -> tuple[Regression, ...]:
    return tuple(_regression(record, family) for record in records)
