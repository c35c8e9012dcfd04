"""A rival is one change to the user's model, and an explanation is a set of them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, ndtr

from pmhmm.chains import Chain
from pmhmm.data.formulas import parse_all
from pmhmm.emissions.family import Family
from pmhmm.emissions.relatives import Change, level_of, needs_link, with_link
from pmhmm.emissions.response import Response
from pmhmm.estimation.multistart import Maximum
from pmhmm.inference.residuals import pseudo_residuals
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.parameters.layout import Layout, as_rows, wrap_angle
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Params

# The changes that rivals make to a model. Each raises an InputError where it has no meaning.


class Variant(NamedTuple):
    """The user's model, with the changes that rivals have made so far."""

    family: Family
    description: Description

    def family_of(self, stream: Hashable) -> Family:
        return dict(self.family.streams())[stream]

    def with_family(self, stream: Hashable, change: Change) -> "Variant":
        changed = change(self.family_of(stream))
        return self._replace(family=self.family.with_stream(stream, changed))

    def with_chain(self, chain: Chain) -> "Variant":
        if not self.description.chain.is_free:
            raise InputError("The user's own chain stays.")
        return self._replace(description=replace(self.description, chain=chain))

    def in_logs(self, stream: Hashable) -> "Variant":
        if self.description.fixed:
            raise InputError("A link would change the meaning of the user's fixed values.")
        return self.with_family(stream, with_link)

    def movable(self, stream: Hashable) -> tuple["Variant", str]:
        """With the name of a parameter that moves a stream's states, and keeps their shape."""
        family, model = self.family_of(stream), self
        shapes = "sigma", "alpha", "beta"
        on_shape = any(formula.target.endswith(shapes) for formula in self.description.formulas)
        plain = not (self.description.fixed or on_shape or family.locations())
        if plain and needs_link(family):
            model = self.in_logs(stream)
        if (level := level_of(model.family_of(stream))) is None:
            raise InputError(f"The {family.title} family has no level.")
        return model, full_name(stream, level)

    def with_intercept(self, target: str, shared: bool) -> "Variant":
        formulas = (formula for formula in self.description.formulas if formula.target == target)
        if any(each.random for each in formulas):
            raise InputError("The user's formula has a random intercept already.")
        return self.with_term(target, "shared(1 | sequence)" if shared else "(1 | sequence)")

    def with_term(self, target: str, term: str) -> "Variant":
        texts = [text for formula in self.description.formulas for text in formula.texts]
        lefts = [text.partition("~")[0].strip().strip("`") for text in texts]
        if target in lefts:
            texts[lefts.index(target)] += f" + {term}"
        else:
            texts.append(f"{target if target.isidentifier() else f'`{target}`'} ~ {term}")
        formulas = parse_all(texts)
        return self._replace(description=replace(self.description, formulas=formulas))


def full_name(stream: Hashable, parameter: str) -> str:
    return parameter if stream is None else f"{stream}_{parameter}"


# What a fit shows of the data: where rivals look for their signs, and what they start from.

# Deviations are cut off here, so that a few outliers neither hide a sign nor make one.
_FARTHEST = 3.0
_DEGREE = 6


class WarmStart(NamedTuple):
    """An estimate of a family with this `layout`. Any other can start from its `weights`."""

    estimate: Estimate
    weights: Array
    layout: Layout


class Stream(NamedTuple):
    """A family with its part of the data. Its `name` is None unless it is one among streams."""

    name: Hashable
    family: Family
    response: Response

    def full_name(self, parameter: str) -> str:
        return full_name(self.name, parameter)

    def params_of(self, params: Params) -> Params:
        return {
            n: params[self.full_name(n)]
            for n in self.family.layout()
            if self.full_name(n) in params
        }

    def densities(self, values: Array, params: Params) -> Array:
        """The log density of each state at other values, without any shifts."""
        response = Response(values, np.ones(len(values)), self.response.working)
        return self.family.log_density(response, self.params_of(params))


def streams_of(problem: Problem) -> list[Stream]:
    streams = problem.family.streams()
    responses = problem.response.parts
    if streams[0][0] is None:
        return [Stream(None, problem.family, problem.response)]
    return [Stream(*stream, response) for stream, response in zip(streams, responses, strict=True)]


@dataclass(frozen=True, eq=False)
class FitView:
    """A maximum with its log-likelihood."""

    problem: Problem
    found: Maximum
    loglik: float

    @property
    def order(self) -> int:
        return self.found.structure.n_states

    @property
    def estimate(self) -> Estimate:
        return self.found.estimate

    @cached_property
    def streams(self) -> list[Stream]:
        return streams_of(self.problem)

    @cached_property
    def weights(self) -> Array:
        return self.problem.weights(self.estimate) + 1e-12

    @cached_property
    def misshapen(self) -> list[Stream]:
        """The streams whose shape is worth a rival. On a plain fit all are, for it is cheap."""
        plain = self.found.structure.is_plain
        numbers = (stream for stream in self.streams if not stream.family.takes_labels)
        return [stream for stream in numbers if plain or self._is_misshapen(stream)]

    @property
    def warm_start(self) -> WarmStart:
        return WarmStart(self.estimate, self.weights, self.found.structure.family_layout)

    @property
    def kept(self) -> list[Array]:
        """For each lagged location, how much of a deviation each state's lags keep."""
        params = self.estimate.params
        locations = (past.location for past in self.problem.pasts)
        return [each.own_lags(params[str(each.rho)]).sum(axis=-1) for each in locations]

    @cached_property
    def _residuals(self) -> Array:
        rng = np.random.default_rng(0)
        residuals = pseudo_residuals(self.problem, self.estimate, not self.problem.pasts, rng)
        return residuals.reshape(len(residuals), -1).T

    def _is_misshapen(self, stream: Stream) -> bool:
        """By the moments of its pseudo-residuals, as in Neyman's smooth test, or by the largest."""
        names = [stream.name for stream in self.streams]
        columns = slice(None) if stream.name is None else [names.index(stream.name)]
        for column in self._residuals[columns]:
            z = column[np.isfinite(column)]
            moments = hermevander(z, _DEGREE).sum(axis=0)
            scores = (moments**2 / factorial(range(_DEGREE + 1)))[2:]
            if z.size and (scores.max() > 4 * z.size or z.size * ndtr(-np.abs(z).max()) < 0.05):
                return True
        return False

    def deviations(self, stream: Stream) -> Array:
        """Each value from each state's mean, in that state's sds: (T, K, D), and 0 at a gap."""
        response = stream.response
        with np.errstate(all="ignore"):
            values = response.working(response.whole).reshape(len(response.values), 1, -1)
            seen = np.isfinite(values)
            values = np.where(seen, values / response.exposure[:, None, None], 0.0)
            weights = self.weights[..., None] * seen + 1e-300
            z = np.zeros(weights.shape)
            if stream.family.domain() == "circle":
                directions = np.angle((weights * np.exp(1j * values)).sum(axis=0))
                values = wrap_angle(values - directions)
            for _ in range(3):
                usual = weights * (np.abs(z) < _FARTHEST) + 1e-300
                z = values - np.average(np.broadcast_to(values, z.shape), 0, usual)
                z = np.nan_to_num(z / np.sqrt(np.average(z**2, 0, usual))) * seen
        return z.clip(-_FARTHEST, _FARTHEST)

    def noise(self, stream: Stream) -> Array:
        """Each column's deviations from the states that it is likely in: (D, T)."""
        return np.einsum("tk,tkd->dt", self.weights, self.deviations(stream))

    @cached_property
    def losses(self) -> Array:
        """What a step of state i loses in log density, on average, if it is given to state j."""
        response = self.problem.response
        params = self.problem.family.guess(response, self.weights)
        table = np.maximum(self.problem.family.log_density(response, params), -1e6)
        means = self.weights.T @ table / self.weights.sum(axis=0)[:, None]
        return np.diag(means)[:, None] - means + np.diag(np.full(self.order, np.inf))

    def merged(self, state: int, into: int) -> WarmStart:
        """A warm start with one state fewer."""
        kept = np.delete(np.arange(self.order), state)
        members = np.eye(self.order)[:, kept]
        members[state] = members[into]
        flows = self.weights.sum(axis=0)[:, None] * self.estimate.transition
        fewer = self.estimate.with_matrix(self.estimate.transition).reordered(kept)
        matrix = as_rows(members.T @ flows @ members)
        start = self.estimate.initial @ members
        fewer = fewer._replace(transition=matrix, initial=start)
        return self.warm_start._replace(estimate=fewer, weights=self.weights @ members)

    def without(self, state: int) -> WarmStart:
        """With its steps given to the state that suits them best."""
        return self.merged(state, int(self.losses[state].argmin()))


@dataclass(frozen=True)
class Rival(ABC):
    """It concerns one `stream`, or with None the only column or the chain.

    Two rivals with the same `slot` and stream exclude each other. A `plainer` one takes parameters
    away, and any other is a misspecification. A `costly` one is tried last, on top of the others.
    """

    slot: ClassVar[str]
    plainer: ClassVar[bool] = False
    needs_states: ClassVar[bool] = False
    costly: ClassVar[bool] = False
    stream: Hashable = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def words(self) -> str:
        """What follows "2 states, with"."""

    @abstractmethod
    def applied(self, model: Variant) -> Variant:
        """Raise an InputError if the model cannot have it."""

    def at(self, order: int) -> "Rival | None":
        """What it becomes with another number of states. One state has no chain, and no ties."""
        return None if order == 1 and self.needs_states else self

    @property
    def charge(self) -> float:
        """What the score adds for its own settings, if those were read from the data."""
        return 0.0

    @classmethod
    def premises(cls, problem: Problem) -> Iterable["Rival"]:
        """Those that every explanation of these data must have."""
        return ()

    @classmethod
    def offers(cls, candidate: "Candidate") -> Iterable["Rival | Proposal"]:
        """Those worth adding to a candidate. A costly one first looks for its signs."""
        return ()

    @classmethod
    def objection(cls, candidate: "Candidate") -> str | None:
        """Why a candidate, with or without this rival, is no fair account of its order."""
        return None

    @classmethod
    def cures(cls, candidate: "Candidate") -> Iterable["Proposal"]:
        """The models that would meet this kind's objection to a candidate."""
        return ()


@dataclass(frozen=True)
class OfFamily(Rival):
    """A rival that changes one stream's family. It is offered where the shape is wrong."""

    @abstractmethod
    def changed(self, family: Family) -> Family: ...

    def applied(self, model: Variant) -> Variant:
        return model.with_family(self.stream, self.changed)

    @classmethod
    def offers(cls, candidate: "Candidate") -> Iterable["Rival | Proposal"]:
        return [cls(stream=stream.name) for stream in candidate.misshapen]


Explanation = frozenset[Rival]


def with_rivals(explanation: Explanation, *rivals: Rival) -> Explanation:
    """Each takes the place of any before it in its slot."""
    return frozenset({(r.slot, r.stream): r for r in (*explanation, *rivals)}.values())


def carried(explanation: Explanation, order: int) -> Explanation:
    """To another number of states."""
    return frozenset(filter(None, (rival.at(order) for rival in explanation)))


class Proposal(NamedTuple):
    """A model to try, from these `warm_starts` and from splits of a `smaller` fit."""

    order: int
    explanation: Explanation
    warm_starts: tuple[WarmStart, ...]
    smaller: Maximum | None = None


@dataclass(frozen=True, eq=False)
class Candidate(FitView):
    """One order under one explanation, at its maximum."""

    explanation: Explanation

    def rival(self, slot: str, stream: Hashable | None = None) -> Any:
        """The one that it has there, or None."""
        return next((r for r in self.explanation if (r.slot, r.stream) == (slot, stream)), None)
