"""A formula's text as its target and terms. formulaic parses them, and nothing is evaluated."""

import functools
import itertools
import re
from typing import NamedTuple

from pmhmm.support.errors import InputError
from pmhmm.support.types import Formulas

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_RANDOM = re.compile(r"\s*1\s*\|\s*(`[^`]+`|[\w.]+)\s*")
_CELL = re.compile(r"(.*?)\s*\[\s*(\d+(?:\s*,\s*\d+)*)\s*\]")
SEQUENCE = "sequence"
# Longer texts and higher powers of a sum could expand into more terms than any machine holds.
_LONGEST, _HIGHEST_POWER, _MOST_PRODUCTS = 5_000, 3, 8


class Factor(NamedTuple):
    """A column's name, or an expression of columns."""

    text: str
    is_column: bool


Term = tuple[Factor, ...]


# The first indices of a parameter, as a state or a move. An empty one stands for all.
Cell = tuple[int, ...]


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def term_text(term: Term) -> str:
    return ":".join(_quoted(factor.text) if factor.is_column else factor.text for factor in term)


class Random(NamedTuple):
    """An intercept for each sequence, or for each `group` of sequences."""

    group: str
    per_state: bool

    @property
    def text(self) -> str:
        return f"{'' if self.per_state else 'shared'}(1 | {_quoted(self.group)})"


class Part(NamedTuple):
    """Terms for one `cell` alone. The coefficient of an `offset` is 1."""

    cell: Cell
    terms: tuple[Term, ...]
    offset: bool = False


class Formula(NamedTuple):
    """All that was written for one parameter. Semicolons part the formulas in its `text`.

    Some terms have a coefficient `per_state`, and the others one that is `shared`.
    """

    text: str
    target: str
    intercept: bool = True
    per_state: tuple[Term, ...] = ()
    shared: tuple[Term, ...] = ()
    random: tuple[Random, ...] = ()
    parts: tuple[Part, ...] = ()

    @property
    def terms(self) -> list[Term]:
        of_parts = (term for part in self.parts for term in part.terms)
        return list(dict.fromkeys([*self.per_state, *self.shared, *of_parts]))

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def texts(self) -> list[str]:
        return _formulas_in(self.text)

    @property
    def for_one_state(self) -> str:
        """A text that gives a single state the terms of all."""
        terms = [*map(term_text, self.terms), *(random.text for random in self.random)]
        return f"{_quoted(self.target)} ~ {' + '.join([str(int(self.intercept)), *terms])}"

    def without(self, dropped: Term | Random) -> list[str]:
        """The texts of the same formulas without a term."""
        whole = [term_text(term) for term in self.per_state if term != dropped]
        whole += [f"shared({term_text(term)})" for term in self.shared if term != dropped]
        whole += [random.text for random in self.random if random != dropped]
        by_cell: dict[Cell, list[str]] = {(): whole if self.intercept else ["0", *whole]}
        for cell, terms, _ in self.parts:
            by_cell.setdefault(cell, []).extend(term_text(t) for t in terms if t != dropped)
        return [
            f"{_quoted(self.target)}{list(cell) or ''} ~ {' + '.join(terms)}"
            for cell, terms in by_cell.items()
            if terms
        ]


def _masked(text: str) -> str:
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _formulas_in(text: str) -> list[str]:
    cuts = [-1, *(match.start() for match in re.finditer(";", _masked(text))), len(text)]
    return [text[a + 1 : b].strip() for a, b in itertools.pairwise(cuts)]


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
    if match:
        for character in match[1]:
            depth += (character == "(") - (character == ")")
            if depth < 0:
                return None
    return part[match.start(1) : match.end(1)] if match else None


def _check_size(text: str) -> None:
    outer = _masked(text)
    calls = re.compile(r"[\w.]+\((?:[^()]|\([^()]*\))*\)|\{[^{}]*\}")
    outer = calls.sub("_", outer)
    for summand in _summands(outer):
        powers = re.findall(r"(?:\*\*|\^)\s*(\d*)", summand)
        high = len(powers) > 1 or any(not p or int(p) > _HIGHEST_POWER for p in powers)
        if high or len(re.findall(r"[*/]|\):", summand)) > _MOST_PRODUCTS:
            raise InputError("it would have too many interactions. List those that you need")


def _terms(parts: list[str]) -> tuple[bool, list[Term], list[str]]:
    """Whether there is an intercept, the other terms, and the groups of any random intercepts."""
    import formulaic

    random = [_RANDOM.fullmatch(_inside(part, "") or part.lstrip("+")) for part in parts]
    fixed = [part for part, match in zip(parts, random, strict=True) if not match]
    text = " ".join(["1", *(part if part[0] in "+-" else f"+ {part}" for part in fixed)])
    if "|" in _masked(text):
        raise InputError(
            "the only random term is an intercept, added on its own or within shared(). Write "
            "(1 | sequence), or name a covariate that groups whole sequences, as in (1 | animal)"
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
    groups = dict.fromkeys(match[1].strip("`") for match in random if match)
    return () in terms, [term for term in terms if term], list(groups)


def _is_offset(term: Term) -> bool:
    return any(not factor.is_column and factor.text.startswith("offset(") for factor in term)


def _left_side(text: str) -> tuple[str, Cell]:
    left, _, right = text.partition("~")
    if _masked(text).count("~") != 1 or not left.strip() or not right.strip():
        raise InputError(
            f"Cannot read the formula {text!r}. Write a parameter, one ~ and the terms, as in "
            "'mu ~ x' or 'transition ~ x + z'."
        )
    if match := _CELL.fullmatch(left.strip()):
        return match[1].strip("`"), tuple(map(int, match[2].split(",")))
    return left.strip().strip("`"), ()


def _right_side(text: str, target: str, cell: Cell) -> Formula:
    if re.search(r"-\s*offset\(", _masked(text)):
        raise InputError("an offset cannot be subtracted. Write + offset(-x)")
    per_state, shared = [], []
    for part in _summands(text.partition("~")[2]):
        inner = _inside(part, "shared")
        if inner is None:
            per_state.append(part)
        shared += _summands(inner or "")
    intercept, terms, groups = _terms(per_state)
    _, shared_terms, shared_groups = _terms(shared)
    if any(part.lstrip("+- ") in ("0", "1") for part in shared):
        raise InputError(
            "an intercept cannot be shared. Use a tied family, as Normal(tied=True) "
            "(--emission 'normal(tied=True)')"
        )
    if {frozenset(term) for term in terms} & {frozenset(term) for term in shared_terms}:
        raise InputError("a term is both shared and each state's own. Keep one of the two")
    offsets = tuple(filter(_is_offset, terms))
    if any(map(_is_offset, shared_terms)) or any(len(term) > 1 for term in offsets):
        raise InputError("offset(...) must be added as a whole term, as in x + offset(log(n))")
    estimated = tuple(term for term in terms if term not in offsets)
    parts = (Part(cell, offsets, offset=True),) if offsets else ()
    if not cell:
        random = [Random(group, True) for group in groups]
        random += [Random(group, False) for group in shared_groups]
        return Formula(text, target, intercept, estimated, (*shared_terms,), (*random,), parts)
    if shared or groups or not intercept:
        raise InputError(
            "one state or move keeps its intercept, and takes no shared or random term. Put those "
            f"in a formula for all of {target!r}; fixed= can set a state's random sd to 0"
        )
    return Formula(text, target, parts=(Part(cell, estimated), *parts))


def _parsed(text: str) -> Formula:
    from formulaic.errors import FormulaicError

    target, cell = _left_side(text)
    try:
        return _right_side(text, target, cell)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason, hint = str(error).splitlines()[0].rstrip("."), ""
        if "operator" in reason:
            hint = " Put a name that has spaces or brackets in `backticks`."
        raise InputError(f"Cannot read the formula {text!r}: {reason}.{hint}") from None


@functools.lru_cache(256)
def parse(text: str) -> Formula:
    """One or more formulas for the same parameter."""
    if len(text) > _LONGEST:
        raise InputError(f"A formula may have {_LONGEST:,} characters. Use fewer terms.")
    texts = _formulas_in(text)
    each = [*map(_parsed, texts)]
    cells = [_left_side(one)[1] for one in texts]
    if repeated := [cell for cell in cells if cells.count(cell) > 1]:
        left = f"{each[0].target}{list(repeated[0]) or ''}"
        raise InputError(f"There are two formulas for {left!r}. Join their terms with +.")
    whole = each[cells.index(())] if () in cells else each[0]
    return whole._replace(text=text, parts=tuple(part for one in each for part in one.parts))


def parse_all(formula: Formulas | None) -> tuple[Formula, ...]:
    """The argument `formula`: None, one string or a list of them."""
    texts = [] if formula is None else [formula] if isinstance(formula, str) else formula
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise TypeError(
            f"formula must be a string, as 'mu ~ x', or a list of them; got {formula!r}."
        )
    by_target: dict[str, list[str]] = {}
    for text in itertools.chain.from_iterable(map(_formulas_in, texts)):
        by_target.setdefault(_left_side(text)[0], []).append(text)
    return tuple(parse("; ".join(of_target)) for of_target in by_target.values())
