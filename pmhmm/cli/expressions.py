"""Flags that are written like Python calls, such as mixture(normal, 2). Nothing is evaluated."""

import ast
from typing import Any, NamedTuple

_WORDS = {"true": True, "false": False, "none": None}


class Call(NamedTuple):
    name: str
    given: tuple[Any, ...] = ()
    named: tuple[tuple[str, Any], ...] = ()


def _value(node: ast.expr) -> Any:
    """A bare word is text."""
    if isinstance(node, ast.Name):
        return _WORDS.get(node.id.lower(), node.id)
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item) for item in node.elts]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        named = tuple((str(keyword.arg), _value(keyword.value)) for keyword in node.keywords)
        return Call(node.func.id, tuple(map(_value, node.args)), named)
    return ast.literal_eval(node)


def value_of(text: str, flag: str, example: str, within: str = "{}") -> Any:
    try:
        return _value(ast.parse(within.format(text.strip()), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise ValueError(f"Cannot read {flag} {text!r}. Write it like {example!r}.") from None


def settings_of(text: str, flag: str, example: str) -> dict[str, Any]:
    """From pairs such as `a=1, b=[2, 3]`."""
    call = value_of(text, flag, example, "settings({})")
    if not isinstance(call, Call) or call.given:
        raise ValueError(f"{flag} needs a name for each value. Write it like {example!r}.")
    return dict(call.named)
