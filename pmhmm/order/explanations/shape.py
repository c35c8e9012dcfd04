"""Rivals that change the shape of the emissions."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pmhmm.emissions import (
    Autoregressive,
    Mixture,
    WithOutliers,
)
from pmhmm.emissions.atoms import WithAtoms
from pmhmm.emissions.family import Family
from pmhmm.emissions.outliers import wide_family
from pmhmm.emissions.relatives import (
    POSITIVE_SHAPES,
    beneath,
    with_extra_zeros,
    with_heavy_tails,
    with_one_variance,
    with_overdispersion,
    with_shape,
    with_skew,
)
from pmhmm.emissions.response import FEW_STEPS
from pmhmm.emissions.wrapper import layer
from pmhmm.model.regression import OF_CHAIN
from pmhmm.order.descriptive import dips, ridgeline_ratio
from pmhmm.order.explanations.base import (
    Candidate,
    FitView,
    OfFamily,
    Proposal,
    Rival,
    Stream,
    Variant,
    carried,
    with_rivals,
)
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array


@dataclass(frozen=True)
class HeavyTails(OfFamily):
    """Heavy tails, which a plain model mends with a wide state beside a narrow one."""

    slot = "shape"
    words = "heavy tails"

    def changed(self, family: Family) -> Family:
        return with_heavy_tails(family)


@dataclass(frozen=True)
class Skew(OfFamily):
    """Skew or, for positive values, a skew other than the family's."""

    slot = "shape"
    like: str | None = None

    @property
    def words(self) -> str:
        return f"a {self.like} shape" if self.like else "skew"

    def changed(self, family: Family) -> Family:
        return with_shape(family, self.like) if self.like else with_skew(family)

    def applied(self, model: Variant) -> Variant:
        on_family = any(formula.target not in OF_CHAIN for formula in model.description.formulas)
        if self.like and (on_family or model.description.fixed):
            raise InputError("The user's parameters would change their meaning.")
        return super().applied(model)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        return [
            cls(like, stream=s.name)
            for s in candidate.misshapen
            for like in (None, *POSITIVE_SHAPES)
        ]


# Counts that vary more than the family allows, which a plain model mends with many rates.


@dataclass(frozen=True)
class Overdispersion(OfFamily):
    """With one dispersion for all states, if it is `common`."""

    slot = "shape"
    common: bool = True

    @property
    def words(self) -> str:
        return "overdispersion" if self.common else "overdispersion (a parameter for each state)"

    def changed(self, family: Family) -> Family:
        return with_overdispersion(family, self.common)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        for stream in candidate.misshapen:
            counts = stream.family.domain() == "counts"
            yield cls(counts, stream=stream.name)
            if counts and candidate.order > 1:
                yield cls(False, stream=stream.name)


# Counts that are 0 more often than the family allows.


@dataclass(frozen=True)
class ExtraZeros(OfFamily):
    """With one share of them for all states, if it is `common`."""

    slot = "zeros"
    common: bool = True

    @property
    def words(self) -> str:
        return "extra zeros" if self.common else "extra zeros (a probability for each state)"

    def changed(self, family: Family) -> Family:
        return with_extra_zeros(family, self.common)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        for stream in candidate.streams:
            if any(misshapen is stream for misshapen in candidate.misshapen) or candidate.rival(
                cls.slot, stream.name
            ):
                yield cls(stream=stream.name)
                if candidate.order > 1:
                    yield cls(False, stream=stream.name)


@dataclass(frozen=True)
class OneVariance(OfFamily):
    """One variance for all states, which lets a short series afford more of them."""

    slot = "spread"
    needs_states = True
    plainer = True
    words = "one variance"

    def changed(self, family: Family) -> Family:
        return with_one_variance(family)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        return [cls(stream=stream.name) for stream in candidate.streams]


# Any shape with a single peak, made of a few components of the family.
#
# Without memory, nothing but a dip between them shows that two components are two states.

# A dip that keeps more than this of the lower peak's height is a ripple of the approximation.
RIPPLE = 0.9
_MOST_COMPONENTS = 3
_CONTINUOUS = ("real", "positive", "unit", "mixed", "vector")


def has_free_shape(stream: Stream) -> bool:
    return stream.family.domain() in _CONTINUOUS


def curves(stream: Stream, candidate: Candidate) -> Array:
    """Each state's log density along the range of a single column, on its working scale."""
    values = stream.response.values[stream.response.seen]
    values = values[~np.isin(values, stream.family.atoms())]
    marks = np.unique(np.quantile(values, np.linspace(0, 1, 101)))
    grid = (
        np.unique(np.linspace(marks[:-1], marks[1:], 6, endpoint=False))
        if len(marks) > 1
        else marks
    )
    stretch = np.gradient(stream.response.working(grid), grid) if len(grid) > 1 else np.ones(1)
    logs = stream.densities(grid, candidate.estimate.params) - np.log(stretch)[:, None]
    return np.maximum(logs, -1e10)


def count_peaks(logs: Array) -> int:
    ratio = dips(logs)
    tops = np.flatnonzero(np.diff((ratio < RIPPLE).astype(int)) == 1)
    return 1 + len(tops)


def _has_dip(stream: Stream, candidate: Candidate) -> bool:
    if stream.family.domain() != "vector":
        return any(count_peaks(logs) > 1 for logs in curves(stream, candidate).T)
    p = candidate.estimate.params
    states = zip(p["weights"] + 1e-12, p["mu"], p["cov"], strict=True)
    return any(ridgeline_ratio(*state) < RIPPLE for state in states)


@dataclass(frozen=True)
class OnePeak(OfFamily):
    slot = "shape"
    components: int = 2

    @property
    def words(self) -> str:
        return f"an irregular shape ({self.components} components with one peak)"

    def changed(self, family: Family) -> Family:
        if "weights" in family.layout():
            raise InputError("It is a mixture already.")
        outer = Autoregressive, WithOutliers, WithAtoms
        return beneath(family, outer, lambda inner: Mixture(inner, self.components))

    def applied(self, model: Variant) -> Variant:
        if not model.description.chain.has_memory:
            raise InputError("The user counts the components of a mixture.")
        return super().applied(model)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        for stream in filter(has_free_shape, candidate.misshapen):
            present = candidate.rival(cls.slot, stream.name)
            most = 2 if stream.family.domain() == "vector" else _MOST_COMPONENTS
            count = present.components + 1 if isinstance(present, cls) else 2
            if count <= most:
                yield cls(count, stream=stream.name)

    @classmethod
    def objection(cls, candidate: Candidate) -> str | None:
        mixed = (s for s in candidate.streams if isinstance(candidate.rival(cls.slot, s.name), cls))
        return "a state has two peaks" if any(_has_dip(s, candidate) for s in mixed) else None


# A few steps that belong to no state.

# Beyond this share they are part of the series, and not stray steps.
MOST_OUTLIERS = 0.05
# Steps are lone if less than this share of them is followed by another.
_LONE = 0.2
# So many on one side of the data have a place and a width of their own.
_CLUSTER = 4


def outlier_chances(view: FitView, stream: Stream) -> Array:
    """The probability that each step is an outlier, which is 0 under a family without them."""
    problem, family = view.problem, stream.family
    if "outlier_share" not in family.layout():
        return np.zeros(len(problem.data))
    usual = problem.inlier_weights(view.estimate, stream.full_name("outlier_share"))
    return stream.response.seen * (1 - usual.sum(axis=1))


def _lone_states(candidate: Candidate) -> list[int]:
    """Those that are rare, and whose steps are seldom followed by another."""
    weights = candidate.weights * candidate.problem.response.seen[:, None]
    sizes = weights.sum(axis=0)
    stayed = (weights[1:] * weights[:-1]).sum(axis=0)
    rare = sizes < FEW_STEPS
    # Whoever asks for a chain without memory counts components, however rare.
    if candidate.found.structure.chain.has_memory or candidate.rival("chain"):
        rare |= sizes < MOST_OUTLIERS * sizes.sum()
    lone = rare & (stayed < np.maximum(_LONE * sizes, 0.5))
    return np.flatnonzero(lone).tolist() if candidate.order > 1 else []


@dataclass(frozen=True)
class Outliers(OfFamily):
    """They spread over the data, unless they were found in `clusters` of these sizes."""

    slot = "outliers"
    wide: tuple[tuple[str, tuple[float, ...]], ...] = ()
    clusters: tuple[int, ...] = ()

    @property
    def words(self) -> str:
        return "outliers in a range of their own" if self.clusters else "outliers"

    @property
    def charge(self) -> float:
        """A place and a width for each cluster, which only its own steps inform."""
        return 2 * float(np.log(self.clusters).sum())

    def changed(self, family: Family) -> Family:
        outer = (Autoregressive, WithAtoms)
        wide = dict(self.wide) or None
        return beneath(family, outer, lambda inner: WithOutliers(inner, wide))

    @classmethod
    def _clustered(cls, candidate: Candidate, stream: Stream) -> Iterable[Rival]:
        """With a wide distribution fitted on each side. Else a state could fit them better."""
        wrapper = layer(stream.family, WithOutliers)
        if not wrapper or wrapper.domain() not in ("real", "positive", "counts"):
            return
        response = stream.response
        chances = outlier_chances(candidate, stream)
        above = response.values > np.nanmedian(response.values)
        sides = [side for side in (chances * above, chances * ~above) if side.sum() >= _CLUSTER]
        if not sides:
            return
        sizes = np.sum(sides, axis=1)
        fitted = wide_family(wrapper).guess(response, np.transpose(sides) ** 2)
        # The widest of the usual distributions stays, for any that lie elsewhere.
        wide = {"weights": np.append(sizes, chances.sum() - sizes.sum() + 1)}
        wide["weights"] /= wide["weights"].sum()
        wide |= {name: np.append(fitted[name], np.ravel(wrapper.wide[name])[-1]) for name in fitted}
        settings = tuple((name, tuple(value.tolist())) for name, value in wide.items())
        yield cls(settings, tuple(sizes.round().astype(int).tolist()), stream=stream.name)

    @classmethod
    def offers(cls, candidate: Candidate) -> Iterable[Rival]:
        yield from (cls(stream=stream.name) for stream in candidate.misshapen)
        for stream in candidate.streams:
            if cls(stream=stream.name) in candidate.explanation:
                yield from cls._clustered(candidate, stream)

    @classmethod
    def cures(cls, candidate: Candidate) -> Iterable[Proposal]:
        """Outliers in place of a state of lone steps."""
        if not (lone := _lone_states(candidate)):
            return
        lacking = (s for s in candidate.misshapen if not candidate.rival(cls.slot, s.name))
        explanation = with_rivals(candidate.explanation, *(cls(stream=s.name) for s in lacking))
        order = candidate.order - 1
        yield Proposal(order, carried(explanation, order), (candidate.without(lone[0]),))

    @classmethod
    def objection(cls, candidate: Candidate) -> str | None:
        if _lone_states(candidate):
            return "a rare state has only lone steps, which are outliers"
        streams = (stream for stream in candidate.streams if candidate.rival(cls.slot, stream.name))
        shares = [
            stream.params_of(candidate.estimate.params)["outlier_share"][0] for stream in streams
        ]
        return (
            "too many steps would be outliers" if max(shares, default=0) > MOST_OUTLIERS else None
        )
