"""The name and the arguments that make a family or a chain again, for a record of it."""

import dataclasses
import inspect
import json
import pickle
from typing import Any

import joblib
import numpy as np

_ABSENT = object()


class Unrecordable(ValueError):
    """A record would bring back another model than this one."""


def register(kind: type, by_name: dict[str, Any]) -> None:
    """A user's class may take the place of an earlier one, as when a notebook's cell runs again."""
    name = vars(kind)["name"]
    earlier = by_name.get(name, kind)
    if earlier.__module__.startswith("pmhmm.") and earlier.__module__ != kind.__module__:
        raise ValueError(
            f"The name {name!r} is that of pmhmm's own {earlier.__name__}, and saved results know "
            f"it by that. Give {kind.__name__} another name."
        )
    by_name[name] = kind


def _plain(value: object) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _survives_json(value: object) -> bool:
    try:
        return bool(json.loads(json.dumps(value)) == value)
    except (TypeError, ValueError):
        return False


def _digest(value: object) -> str | None:
    try:
        return joblib.hash(_plain(value))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None


def _comes_back(part: object, options: dict[str, Any], complete: bool) -> bool:
    """With `complete` options, only public settings that were changed later can be lost."""
    try:
        again = type(part)(**options)
    except TypeError:
        return False
    for name, value in vars(part).items():
        if complete and name.startswith("_"):
            continue
        digest = _digest(value)
        if digest != _digest(getattr(again, name, _ABSENT)) or not (digest or complete):
            return False
    return True


def options_of(part: Any) -> dict[str, Any]:
    """Those of a dataclass are its fields. An `__init__` must keep each under its own name."""
    fields = dataclasses.asdict(part)
    arguments = inspect.signature(type(part)).parameters
    if set(arguments) == set(fields) == set(vars(part)):
        return fields
    passes_on = any(item.kind is item.VAR_KEYWORD for item in arguments.values())
    wanted = {name: value for name, value in fields.items() if passes_on or name in arguments}
    found = {name: _plain(getattr(part, name, _ABSENT)) for name in arguments}
    kept = {name: value for name, value in found.items() if _survives_json(value)}
    for options in kept | wanted, wanted:  # the defaults may do, however they are kept
        if _comes_back(part, options, complete=set(arguments) <= set(options)):
            return options
    raise Unrecordable(
        f"This {type(part).__name__} cannot be made again from a record. Pass each of its settings "
        "to __init__ as a number, a string or a list, and keep it in an attribute of the same name."
    )
