"""From what a user writes as `emission` to a family, and from a family to JSON and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from pmhmm.emissions.base.family import FAMILIES, Family
from pmhmm.emissions.base.streams import Streams
from pmhmm.support.errors import InputError
from pmhmm.support.options import options_of


def family_names() -> list[str]:
    """The families that a name alone can ask for."""
    return sorted(
        name
        for name, kind in FAMILIES.items()
        if not {"family", "families"} & {field.name for field in dataclasses.fields(kind)}
    )


def as_family(emission: Any) -> Family:
    if isinstance(emission, Family):
        return emission
    if isinstance(emission, Mapping):
        return Streams(tuple((stream, as_family(item)) for stream, item in emission.items()))
    names = family_names()
    if not isinstance(emission, str):
        raise TypeError(
            f"emission must be one of {names}, an object such as pmhmm.emissions.Normal(), or a "
            f"dict from column to either; got {emission!r}."
        )
    if emission not in names:
        raise InputError(f"There is no emission {emission!r}. Choose from {names}.")
    return FAMILIES[emission]()


def to_record(family: Family) -> dict[str, Any]:
    if FAMILIES.get(family.name) is not type(family):
        raise InputError(f"Give {type(family).__name__} a `name` of its own, to record it by.")
    if isinstance(family, Streams):
        return {"name": family.name, "streams": [[s, to_record(f)] for s, f in family.families]}
    options, inner = options_of(family), getattr(family, "family", None)
    if not isinstance(inner, Family):
        return {"name": family.name, "options": options}
    options.pop("family", None)
    return {"name": family.name, "options": options, "family": to_record(inner)}


def from_record(record: dict[str, Any]) -> Family:
    if record["name"] not in FAMILIES:
        raise InputError(
            f"This result uses a family named {record['name']!r}. Define or import its class first."
        )
    if "streams" in record:
        return Streams(tuple((stream, from_record(item)) for stream, item in record["streams"]))
    inner = {"family": from_record(record["family"])} if "family" in record else {}
    return FAMILIES[record["name"]](**inner, **record["options"])
