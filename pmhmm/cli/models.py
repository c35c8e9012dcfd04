"""From flags to the arguments that describe a model."""

import ast
import dataclasses
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from pmhmm.chains.base import CHAINS, Chain, chain_names
from pmhmm.cli.arguments import Options
from pmhmm.cli.cells import name_key
from pmhmm.cli.table import Reading
from pmhmm.emissions import Autoregressive, Gamma
from pmhmm.emissions.family import FAMILIES, Family
from pmhmm.emissions.streams import as_family, family_names
from pmhmm.emissions.univariate import Angles
from pmhmm.model.description import INITIAL_KINDS, Description
from pmhmm.order.explanations.base import Variant
from pmhmm.order.explanations.level import Lags
from pmhmm.parameters.prior import Prior
from pmhmm.support.display import counted, joined
from pmhmm.support.errors import MAX_TERMS, check_count

# Flags that are written like Python calls, such as mixture(normal, 2). Nothing is evaluated.

_WORDS = {"true": True, "false": False, "none": None}


class Call(NamedTuple):
    name: str
    given: tuple[object, ...] = ()
    named: tuple[tuple[str, object], ...] = ()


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


# Within these, a gamma's zeros are the wrapper's business.
_OWN_ZEROS = ("with_point_mass", "censored", "rounded", "log_link")


def _made(kind: type, flag: str, *given: object, **named: object) -> Any:
    try:
        return kind(*given, **named)
    except TypeError as error:
        if "__init__" not in str(error):
            raise
        fields = [field.name for field in dataclasses.fields(kind)]
        takes = f"the options {joined(fields)}" if fields else "no options"
        raise ValueError(f"In {flag}, {getattr(kind, 'name', 'it')} takes {takes}.") from None


def _resolved(given: object, kinds: Mapping[str, type], what: str, usual: list[str]) -> Call:
    """A class's name serves too, as WithOutliers for with_outliers."""
    call = given if isinstance(given, Call) else Call(str(given))
    names = {name_key(name): name for name in kinds if name not in ("streams", "regimes")}
    if name_key(call.name) not in names:
        others = sorted({*names.values()} - {*usual})
        raise ValueError(
            f"There is no {what} {call.name!r}. Choose from {usual}, or with options in brackets "
            f"from {others}."
        )
    return call._replace(name=names[name_key(call.name)])


def _for_lags(family: Family) -> Family:
    """Positive values and counts follow their past in logarithms, and proportions in log odds."""
    try:
        takes_lags = family.locations() or family.domain() == "circle"
        return family if takes_lags else Variant(family, Description()).in_logs(None).family
    except ValueError:
        raise ValueError(
            f"The {family.title} family can have no lags. Add a column that holds the last value, "
            "and name it in --formula."
        ) from None


def _family(given: object, zeros: bool = False) -> Family:
    """A track has steps of length zero wherever the animal rests, and no gamma gives those."""
    call = _resolved(given, FAMILIES, "emission", family_names())
    if call == Call("gamma") and zeros:
        return Gamma(zero_mass=True)
    kind = FAMILIES[call.name]
    values = list(call.given)
    named = dict(call.named)
    if "family" in {field.name for field in dataclasses.fields(kind)}:
        inner = values.pop(0) if values else named.pop("family", "normal")
        inner = _family(inner, zeros and call.name not in _OWN_ZEROS)
        values.insert(0, _for_lags(inner) if kind is Autoregressive else inner)
    return _made(kind, "--emission", *values, **named)


def named_families(options: Options) -> list[Any]:
    words = ",".join(part for word in options.emission if (part := word.strip(", ")))
    return value_of(words, "--emission", "mixture(normal, 2)", "[{}]")


def takes_labels(options: Options) -> tuple[bool, ...]:
    each = named_families(options) or ["normal"]
    return tuple(_family(spelling).takes_labels for spelling in each)


def _with_lags(
    families: dict[Hashable, Family], lags: int, account: list[str]
) -> dict[Hashable, Family]:
    check_count(lags, "--lags", most=MAX_TERMS)
    change = Lags(lags=lags, deviations=False, shared=False)
    lagged: dict[Hashable, Family] = {}
    for column, family in families.items():
        try:
            if isinstance(family, Angles):
                lagged[column] = Autoregressive(family, lags)
            else:
                lagged[column] = change.applied(Variant(family, Description())).family
        except ValueError:
            account.append(f"Column {column!r} has no lags, for {family.title} can take none.")
    if not lagged:
        raise ValueError(
            f"--lags cannot be added to {joined(family.title for family in families.values())}. "
            "Add a column that holds the last value, and name it in --formula."
        )
    return families | lagged


def _emission(options: Options, reading: Reading) -> Family:
    columns = reading.data.columns
    given = named_families(options)
    given = given or (["gamma", "von_mises"] if reading.fixes is not None else [])
    given = given or ["normal" if len(columns) == 1 else "mvnormal"]
    first = _family(given[0])
    families: dict[Hashable, Family] = {}
    if first.column_names() is not None:
        families[joined(columns)] = first
    for i, column in enumerate(() if families else columns):
        spelling = given[i % len(given)]
        zeros = int((reading.data.values[:, i] == 0).sum())
        families[column] = _family(spelling, bool(zeros))
        if reading.fixes is not None and "degrees" in spelling:
            raise ValueError("The angles of a track are computed in radians. Leave out degrees.")
        if families[column] != _family(spelling):
            reading.account.append(
                f"Column {column!r} holds {counted(zeros, 'zero')}, which no gamma gives, "
                "so each state has a point mass at zero."
            )
    if options.lags:
        families = _with_lags(families, options.lags, reading.account)
    return as_family(families) if len(families) > 1 else next(iter(families.values()))


def chain_of(options: Options) -> Chain:
    given = value_of(options.chain, "--chain", "classes(2)")
    call = _resolved(given, CHAINS, "chain", chain_names())
    return _made(CHAINS[call.name], "--chain", *call.given, **dict(call.named))


def _initial(text: str) -> Any:
    if text not in INITIAL_KINDS and not re.fullmatch(r"[\d.,\s]+", text):
        raise ValueError(
            f"--initial must be {joined(INITIAL_KINDS, 'or')}, or like 1,0; got {text!r}."
        )
    return text if text in INITIAL_KINDS else value_of(text, "--initial", "1,0", "[{}]")


def _move(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+):(\d+)", text)):
        raise ValueError(f"--forbidden takes moves such as 1:0, not {text!r}.")
    return int(match[1]), int(match[2])


def model_of(options: Options, reading: Reading) -> dict[str, Any]:
    """The arguments that `pmhmm.fit` and `pmhmm.select_order` share."""
    model = {
        "emission": _emission(options, reading),
        "formula": options.formula or None,
        "chain": chain_of(options),
        "initial": _initial(options.initial),
        "forbidden": [*map(_move, options.forbidden)] or None,
    }
    if options.fixed:
        model["fixed"] = settings_of(options.fixed, "--fixed", "sigma=1, mu=[0, None]")
    if options.prior:
        settings = settings_of(options.prior, "--prior", "stay=10, move=1")
        model["prior"] = _made(Prior, "--prior", **settings)
    return model | ({"estimate": options.estimate} if options.estimate else {})
