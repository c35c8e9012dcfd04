"""A formula's text as its target and terms. formulaic parses them, and nothing is evaluated."""

import functools
import re
from typing import Any, NamedTuple

from pmhmm.support.errors import InputError

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_RANDOM = re.compile(r"\s*1\s*\|\s*sequence\s*")
# Longer texts and higher powers of a sum could expand into more terms than any machine holds.
_LONGEST, _HIGHEST_POWER, _MOST_PRODUCTS = 5_000, 3, 8


class Factor(NamedTuple):
    """A column's name, or an expression of columns."""

    text: str
    is_column: bool


Term = tuple[Factor, ...]


class Formula(NamedTuple):
    """Each state has its `own` coefficients of some terms, and one is `shared` for the others."""

    text: str
    target: str
    intercept: bool
    own: tuple[Term, ...]
    shared: tuple[Term, ...]
    own_random: bool
    shared_random: bool

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.own + self.shared for factor in term))


def _masked(text: str) -> str:
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _summands(text: str) -> list[str]:
    """The parts between the outermost signs, each with its sign."""
    depth, cuts = 0, [0]
    for place, character in enumerate(_masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if character in "+-" and not depth:
            cuts.append(place)
    parts = (text[a:b].strip() for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True))
    return [part for part in parts if part]


def _inside(part: str, prefix: str) -> str | None:
    """What a summand holds, if it is all one pair of brackets after `prefix`."""
    match = re.fullmatch(rf"\+?\s*{prefix}\s*\((.*)\)", _masked(part), re.DOTALL)
    depth = 0
    for character in match[1] if match else "":
        depth += (character == "(") - (character == ")")
        if depth < 0:
            return None
    return part[match.start(1) : match.end(1)] if match else None


def _check_size(text: str) -> None:
    outer, calls = _masked(text), re.compile(r"[\w.]+\((?:[^()]|\([^()]*\))*\)|\{[^{}]*\}")
    outer = calls.sub("_", outer)
    for summand in _summands(outer):
        powers = re.findall(r"(?:\*\*|\^)\s*(\d*)", summand)
        high = len(powers) > 1 or any(not p or int(p) > _HIGHEST_POWER for p in powers)
        if high or len(re.findall(r"[*/]|\):", summand)) > _MOST_PRODUCTS:
            raise InputError("it would have too many interactions. List those that you need")


def _terms(parts: list[str]) -> tuple[bool, list[Term], bool]:
    """Whether there is an intercept, the other terms, and whether there is a random intercept."""
    import formulaic

    fixed = [p for p in parts if not _RANDOM.fullmatch(_inside(p, "") or p.lstrip("+"))]
    text = " ".join(["1", *(part if part[0] in "+-" else f"+ {part}" for part in fixed)])
    if "|" in _masked(text):
        raise InputError(
            "the only random term is (1 | sequence), added on its own or within shared(). Write "
            "the word sequence as it stands, and name the sequences with Observations(groups=...)"
        )
    if re.search(r"\bshared\s*\(", _masked(text)):
        raise InputError("shared(...) must be added as a whole term, as in x + shared(a:b)")
    if re.search(r"(?<![\w.])\.(?![\w.])", _masked(text)):
        raise InputError("a dot would take in the values too. Name the covariates")
    _check_size(text)
    terms = []
    for term in formulaic.Formula(text):
        factors = [f for f in term.factors if f.eval_method.value != "literal"]
        if len(factors) < len(term.factors) and str(term) != "1":
            raise InputError(f"{term} has a bare number. Write arithmetic within I(...)")
        terms.append(tuple(Factor(f.expr, f.eval_method.value == "lookup") for f in factors))
    return () in terms, [term for term in terms if term], len(fixed) < len(parts)


@functools.lru_cache(256)
def parse(text: str) -> Formula:
    from formulaic.errors import FormulaicError

    if len(text) > _LONGEST:
        raise InputError(f"A formula may have {_LONGEST:,} characters. Use fewer terms.")
    left, _, right = text.partition("~")
    if _masked(text).count("~") != 1 or not left.strip() or not right.strip():
        raise InputError(
            f"Cannot read the formula {text!r}. Write a parameter, one ~ and the terms, as in "
            "'mu ~ x' or 'transition ~ x + z'."
        )
    own, shared = [], []
    for part in _summands(right):
        inner = _inside(part, "shared")
        own += [part] * (inner is None)
        shared += _summands(inner or "")
    try:
        intercept, own_terms, own_random = _terms(own)
        _, shared_terms, shared_random = _terms(shared)
        if any(part.lstrip("+- ") in ("0", "1") for part in shared):
            raise InputError(
                "an intercept cannot be shared. Use a tied family, as Normal(tied=True)"
            )
        if {frozenset(term) for term in own_terms} & {frozenset(term) for term in shared_terms}:
            raise InputError("a term is both shared and each state's own. Keep one of the two")
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        hint = " Put a name that has spaces or brackets in `backticks`." * ("operator" in reason)
        raise InputError(f"Cannot read the formula {text!r}: {reason}.{hint}") from None
    target, terms = left.strip().strip("`"), (tuple(own_terms), tuple(shared_terms))
    return Formula(text, target, intercept, *terms, own_random, shared_random)


def parse_all(formula: Any) -> tuple[Formula, ...]:
    """The argument `formula`: None, one string or a list of them."""
    texts = [] if formula is None else [formula] if isinstance(formula, str) else formula
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise TypeError(
            f"formula must be a string, as 'mu ~ x', or a list of them; got {formula!r}."
        )
    parsed = tuple(map(parse, texts))
    targets = [each.target for each in parsed]
    if repeated := [target for target in targets if targets.count(target) > 1]:
        raise InputError(f"There are two formulas for {repeated[0]!r}. Join their terms with +.")
    return parsed
