"""A saved model, and the data to which a command applies it."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.cli import files
from pmhmm.cli.arguments import Options
from pmhmm.cli.cells import Covariate, Request, name_key
from pmhmm.cli.table import Reading, read_table
from pmhmm.data.observations import Observations
from pmhmm.data.times import is_dated, time_level
from pmhmm.estimation.result import Fit
from pmhmm.inference.frozen import FrozenHMM, definition_of
from pmhmm.model.problem import check_codes
from pmhmm.model.regression import BY_SEQUENCE
from pmhmm.order.methods.peaks import Peaks
from pmhmm.order.methods.rivals.method import Rivals
from pmhmm.order.result import Selection
from pmhmm.storage.files import read
from pmhmm.support.display import joined, listing, states_in_words

# The root mean square of standard normal residuals is far inside these bounds, given so many.
_USUAL_RESIDUALS = {20: (0.1, 2.0), 3: (0.0, 3.5)}


class Loaded(NamedTuple):
    """A model that was saved without a fit has no `data`. `account` says which model it is."""

    model: FrozenHMM
    data: Observations | None
    source: dict[str, Any]
    account: list[str]


def load(options: Options) -> Loaded:
    if options.saved.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".parquet"):
        with options.saved.open("rb") as file:
            if file.read(4) != b"\x89HDF":
                raise ValueError(
                    f"{options.saved} is no saved fit. Name the fit first, then the data."
                )
    result, source = read(options.saved)
    order = options.states
    which = "the fit of"
    if isinstance(result, Selection) and order is not None:
        if order not in result.fits:
            raise ValueError(f"--states must be {joined(result.fits, 'or')} for this selection.")
        result, which = result.fits[order], "the plain fit of"
    elif isinstance(result, Selection | Rivals | Peaks):
        result = result.recommended_fit if isinstance(result, Selection) else result.fit
        which = "the recommended fit of"
    if not isinstance(result, Fit | FrozenHMM):
        raise ValueError(
            f"{options.saved} holds no model that the command can apply. Give a file that pmhmm "
            "fit or pmhmm select wrote with --save."
        )
    model = result.model if isinstance(result, Fit) else result
    if order not in (None, model.n_states):
        raise ValueError(f"{options.saved} has {states_in_words(model.n_states)}. Drop --states.")
    account = [f"Using {which} {states_in_words(model.n_states)} in {options.saved}."]
    if isinstance(result, FrozenHMM):
        return Loaded(model, None, source, account)
    return Loaded(model, result.data, source, account + [f"Note: {n}" for n in result.notes])


def _covariates(loaded: Loaded) -> tuple[Covariate, ...]:
    """Each is read as the kind that it was, whatever the cells of this file look like."""
    fitted = loaded.data.covariates if loaded.data else None
    each = []
    for name, kind in files.covariates_of(definition_of(loaded.model).formulas):
        if fitted is not None and name in fitted:
            kind = (kind or "numbers") if fitted[name].dtype.kind in "biuf" else "text"
        each.append(Covariate(name, kind))
    return tuple(each)


def future_covariates(loaded: Loaded) -> tuple[Covariate, ...]:
    regressions = [
        regression
        for regression in definition_of(loaded.model).regressions
        if regression.target not in BY_SEQUENCE
    ]
    needed = {name for regression in regressions for name in regression.design.covariates}
    return tuple(covariate for covariate in _covariates(loaded) if covariate.name in needed)


def _columns(loaded: Loaded) -> list[Hashable]:
    return loaded.model.emission.column_names() or list(loaded.data.columns if loaded.data else [0])


def _in_fitted_order(given: list[str], fitted: tuple[str, ...]) -> tuple[str, ...]:
    """Other names stand for the fitted ones by position."""
    keys = [*map(name_key, given)]
    return fitted if not given or sorted(keys) == sorted(map(name_key, fitted)) else tuple(given)


def _are_labels(loaded: Loaded) -> tuple[bool, ...]:
    if loaded.data is None:
        return tuple(family.takes_labels for _, family in loaded.model.emission.streams())
    return tuple(labels is not None for labels in loaded.data.labels)


def request_of(options: Options, loaded: Loaded) -> Request:
    """The flags, or else what the fit was read with."""
    source, data = loaded.source, loaded.data
    kept = {name: getattr(options, name) or source.get(name) for name in files.REMEMBERED}
    names = tuple(name for name in _columns(loaded) if isinstance(name, str))
    uneven = not loaded.model.chain.in_steps or bool(
        data and data.times is not None and not data.clock
    )
    kept["no_time"] = options.no_time or (source.get("no_time", False) and not options.time)
    kept["time"] = None if kept["no_time"] else kept["time"]
    kept["track"] = () if options.column else tuple(kept["track"] or ())
    kept["lonlat"] = bool(kept["lonlat"] and kept["track"])
    optional = []
    if not options.group and (data is None or data.owners[-1] == 0):
        optional.append("group")
    if not options.known_states:
        optional.append("known_states")
    if not (options.time or uneven):
        optional.append("time")
    return replace(
        files.request_of(options, **kept | {"na": (*options.na, *source.get("na", ()))}),
        columns=() if kept["track"] else _in_fitted_order(options.column, names),
        categorical=_are_labels(loaded),
        as_text=data is not None,
        covariates=_covariates(loaded),
        uneven=uneven,
        n_states=loaded.model.n_states,
        optional=tuple(optional),
    )


def group_title(options: Options, loaded: Loaded) -> str:
    return options.group or loaded.source.get("group") or "sequence"


def _as_fitted(data: Observations | None, group: str, time: str | None) -> Reading:
    if data is None:
        raise ValueError("This model was saved without data. Name a file after it.")
    keys = [pd.DataFrame(index=range(len(data)))]
    if data.index is not None and data.index.nlevels == 1 and (data.times is None or time):
        labels = pd.Series(data.index, name=data.index.name or "index").convert_dtypes()
        keys.append(labels.reindex(data.row_numbers))
    if data.groups or data.owners[-1]:
        names = [
            i if beginning[0] is None else beginning[0]
            for i, beginning in enumerate(data.beginnings())
        ]
        keys.append(pd.Series(names, name=group).iloc[data.owners[data.sequence]])
    if data.times is not None:
        labels = data.step_labels() if time_level(data.index) is not None else pd.Index(data.times)
        keys.append(pd.Series(labels, name=time or getattr(labels, "name", None) or "time"))
    return Reading(data, [], pd.concat([key.reset_index(drop=True) for key in keys], axis=1))


def _check_unit(model: FrozenHMM, data: Observations) -> None:
    """Any values can be decoded, even those in another unit."""
    residuals = np.reshape(model.residuals(data.as_steps(), "one_step", 0), (len(data), -1))
    for name, column in zip(data.columns, residuals.T, strict=True):
        seen = np.clip(column[~np.isnan(column)], -4, 4)  # so that no outlier decides
        bounds = next((usual for n, usual in _USUAL_RESIDUALS.items() if len(seen) >= n), None)
        if bounds and not bounds[0] <= np.sqrt(np.mean(seen**2)) <= bounds[1]:
            raise ValueError(
                f"The values of {name!r} are unlike any that the model expects. Give them in the "
                "unit that was fitted or, if they are in it, add --any-values."
            )


def reading_of(options: Options, loaded: Loaded) -> Reading:
    model = loaded.model
    fitted = loaded.data
    columns = _columns(loaded)
    if not (options.file or options.example):
        idle = () if getattr(options, "future", None) else files.REMEMBERED
        if any(getattr(options, flag) for flag in ("column", *idle)):
            raise ValueError("The flags for the data need a file. Name one after the saved fit.")
        return _as_fitted(fitted, group_title(options, loaded), loaded.source.get("time"))
    request = request_of(options, loaded)
    timeline = definition_of(model).timeline
    if fitted and fitted.owners[-1] and not request.group:
        raise ValueError("The fit had several sequences. Name their column with --group.")
    if fitted and fitted.exposure is not None and not request.exposure:
        raise ValueError("This model needs the column of exposures. Name it with --exposure.")
    reading = read_table(files.data_of(options), request, timeline.clock)
    data = reading.data
    if request.uneven and data.times is None:
        raise ValueError("This model needs the column of times. Name it with --time.")
    if len(data.columns) != len(columns):
        raise ValueError(f"--column must name one column for each of {listing(columns)}.")
    if request.time and data.times is None:
        reading.account.append(f"With no column {request.time!r}, the rows are successive steps.")
    if fitted and fitted.times is not None and data.times is not None:
        then, now = ("dates" if is_dated(t) else "numbers" for t in (fitted.times, data.times))
        if now != then:
            raise ValueError(f"The fit's times were {then}, but these are {now}. Give {then}.")
    # The model knows its columns by their fitted names, and a vector of one column as a vector.
    is_vector = model.emission.column_names() is not None
    data = data.changed(columns=tuple(columns) if is_vector else data.columns, is_vector=is_vector)
    check_codes(data, model.emission)
    data = timeline.numbered(data, model.emission.prepare(data).whole)
    if not options.any_values:
        _check_unit(model, data)
    return reading._replace(data=data)
