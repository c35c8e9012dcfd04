"""A saved model, and the data to which a command applies it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.cli import files
from pmhmm.cli.arguments import Options
from pmhmm.cli.matching import matched, strangeness
from pmhmm.cli.reading.layout import name_key
from pmhmm.cli.reading.request import Covariate, Request
from pmhmm.cli.reading.table import Reading, read_table
from pmhmm.data.observations import Observations
from pmhmm.emissions.base.streams import Streams
from pmhmm.estimation.result import Fit
from pmhmm.model.frozen import FrozenHMM, effects_of, formulas_of
from pmhmm.order.methods.rivals.result import Rivals
from pmhmm.order.result import Selection
from pmhmm.storage.files import read
from pmhmm.support.display import joined, listing, states_in_words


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
    (result, source), order, which = read(options.saved), options.states, "the fit of"
    if isinstance(result, Selection) and order is not None:
        if order not in result.fits:
            raise ValueError(f"--states must be {joined(result.fits, 'or')} for this selection.")
        result, which = result.fits[order], "the plain fit of"
    elif isinstance(result, Selection | Rivals):
        result = result.fit if isinstance(result, Rivals) else result.recommended_fit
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
    fitted, each = loaded.data.covariates if loaded.data else None, []
    for name, kind in files.covariates_of(formulas_of(loaded.model)):
        if fitted is not None and name in fitted:
            kind = (kind or "numbers") if fitted[name].dtype.kind in "biuf" else "text"
        each.append(Covariate(name, kind))
    return tuple(each)


def future_covariates(loaded: Loaded) -> tuple[Covariate, ...]:
    regressions = [own for own in effects_of(loaded.model)[0] if own.target != "initial"]
    needed = {name for own in regressions for name in own.design.covariates}
    return tuple(own for own in _covariates(loaded) if own.name in needed)


def _columns(loaded: Loaded) -> list[Any]:
    return loaded.model.emission.column_names() or list(loaded.data.columns if loaded.data else [0])


def _in_fitted_order(given: list[str], fitted: tuple[str, ...]) -> tuple[str, ...]:
    """Other names stand for the fitted ones by position."""
    keys = [name_key(part) for name in given for part in name.split(",")]
    return fitted if not given or sorted(keys) == sorted(map(name_key, fitted)) else tuple(given)


def _are_labels(loaded: Loaded) -> tuple[bool, ...]:
    family = loaded.model.emission
    each = [own for _, own in family.families] if isinstance(family, Streams) else [family]
    if loaded.data is None:
        return tuple(own.takes_labels for own in each)
    return tuple(labels is not None for labels in loaded.data.labels)


def request_of(options: Options, loaded: Loaded) -> Request:
    """The flags, or else what the fit was read with."""
    source, data = loaded.source, loaded.data
    kept = {name: getattr(options, name) or source.get(name) for name in files.REMEMBERED}
    names = tuple(name for name in _columns(loaded) if isinstance(name, str))
    uneven = not loaded.model.chain.in_steps or bool(data and data.times is not None)
    return replace(
        files.request_of(options, **kept | {"na": (*options.na, *source.get("na", ()))}),
        columns=_in_fitted_order(options.column, names),
        categorical=_are_labels(loaded),
        as_text=data is not None,
        covariates=_covariates(loaded),
        uneven=uneven,
        optional=("group",) * (not options.group) + ("time",) * (not (options.time or uneven)),
    )


def group_title(options: Options, loaded: Loaded) -> str:
    return options.group or loaded.source.get("group") or "sequence"


def _as_fitted(data: Observations | None, group: str) -> Reading:
    if data is None:
        raise ValueError("This model was saved without data. Name a file after it.")
    rows, keys = data.by_step(np.arange(len(data))), []
    if data.index is not None and data.index.nlevels == 1:
        keys.append(pd.Series(data.index[rows], name=data.index.name or "index"))
    if data.groups or len(data.lengths) > 1:
        names = pd.Series(data.groups or range(len(data.lengths)), name=group)
        keys.append(names.iloc[data.sequence].reset_index(drop=True))
    if data.times is not None:
        keys.append(pd.Series(data.times, name="time"))
    table = pd.concat([pd.DataFrame(index=range(len(data))), *keys], axis=1)
    return Reading(data, [], table, np.argsort(rows))


def reading_of(options: Options, loaded: Loaded) -> Reading:
    if not (options.file or options.example):
        idle = () if getattr(options, "future", None) else files.REMEMBERED
        if any(getattr(options, flag) for flag in ("column", *idle)):
            raise ValueError("The flags for the data need a file. Name one after the saved fit.")
        return _as_fitted(loaded.data, group_title(options, loaded))
    request, fitted, columns = request_of(options, loaded), loaded.data, _columns(loaded)
    if request.uneven and not request.time:
        raise ValueError("This model needs the column of times. Name it with --time.")
    if fitted and fitted.exposure is not None and not request.exposure:
        raise ValueError("This model needs the column of exposures. Name it with --exposure.")
    reading = read_table(files.data_of(options), request)
    if len(reading.data.columns) != len(columns):
        raise ValueError(f"--column must name one column for each of {listing(columns)}.")
    if fitted:
        reading = matched(reading, fitted, request)
    if (spacing := loaded.source.get("spacing")) and reading.spacing not in (None, spacing):
        reading.account.append(
            f"CHECK THIS: the fitted steps were {spacing} apart, and the model is for those."
        )
    # The model knows its columns by their fitted names, and a vector of one column as a vector.
    is_vector = loaded.model.emission.column_names() is not None
    shown = reading.data.columns
    data = reading.data.changed(columns=tuple(columns) if is_vector else shown, is_vector=is_vector)
    reading.account.extend(strangeness(loaded.model, data))
    return reading._replace(data=data)
