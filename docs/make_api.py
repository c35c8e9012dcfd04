"""Write api.md from the docstrings: python docs/make_api.py"""

import dataclasses
import functools
import inspect
import re
from pathlib import Path
from typing import Any

import pmhmm
from pmhmm.model.prediction import Prediction


def _signature(name: str, item: Any) -> str:
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(item).parameters.values()
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _text(item: Any) -> str:
    """The prose as it is, and any NumPy-style sections as a block."""
    prose, *sections = re.split(r"\n(?=\w+\n-{3,}\n)", inspect.getdoc(item) or "", maxsplit=1)
    return "\n\n".join([prose.strip(), *(f"```text\n{section}\n```" for section in sections)])


def _members(kind: type) -> list[str]:
    lines = []
    for name, member in vars(kind).items():
        if name.startswith("_") or not getattr(member, "__doc__", None):
            continue
        if inspect.isfunction(member) or isinstance(member, property | functools.cached_property):
            title = _signature(name, member) if inspect.isfunction(member) else name
            lines.append(f"- `{title}`: {' '.join(member.__doc__.split())}")
    return lines


def _entry(name: str, item: Any, built_by_users: bool = True) -> list[str]:
    if inspect.isabstract(item) or not built_by_users:
        title = name
    else:
        title = _signature(name, item.__new__ if item is pmhmm.HMM else item)
    members = _members(item) if inspect.isclass(item) and item is not pmhmm.Observations else []
    if inspect.isclass(item) and not built_by_users:
        fields = [f"`{f.name}`" for f in dataclasses.fields(item) if not f.name.startswith("_")]
        members.insert(0, f"- Fields: {', '.join(fields)}.")
    return [f"### {name}", f"`{title}`" * (title != name), _text(item), "\n".join(members)]


def page() -> str:
    parts = [
        "# API",
        "Made from the docstrings by `python docs/make_api.py`. Only these names are public.",
    ]
    results = [Prediction]
    for module in pmhmm, pmhmm.order, pmhmm.emissions, pmhmm.chains, pmhmm.plots, pmhmm.datasets:
        parts += [
            f"## {module.__name__}",
            f"```text\n{module.__doc__.strip()}\n```" * (module is pmhmm.datasets),
        ]
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item):
                parts += _entry(
                    name,
                    item,
                    item not in (pmhmm.Fit, pmhmm.ModelFit, pmhmm.Selection, pmhmm.Evidence),
                )
            if module is pmhmm.order and dataclasses.is_dataclass(
                result := item.__annotations__["return"]
            ):
                results.append(result)
    parts.append("## Results that functions return")
    for result in dict.fromkeys(results):
        parts += _entry(result.__name__, result, built_by_users=False)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page())
