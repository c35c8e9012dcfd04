"""The marginal likelihood, with reasons to trust it or not."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pmhmm.bayes.bridge import Bridge, Proposal, bridge, worst_rhat
from pmhmm.bayes.draws import ModelDraws, permute
from pmhmm.bayes.modes import Mode, missed_modes
from pmhmm.bayes.relabel import Features
from pmhmm.bayes.strata import Folded, NotLinear, Strata, Symmetry
from pmhmm.inference.base import subset
from pmhmm.model.labellings import Labellings
from pmhmm.parameters.layout import clearness
from pmhmm.support.display import Block, Result, note_blocks
from pmhmm.support.errors import MAX_EVIDENCE_STATES
from pmhmm.support.types import Array, Params

# A state's phases can change places, and so can states that have equally many. This sorts both.

_DISTINCT_PHASES = (
    "Fixed values or a given start tell some phases apart, so their other orders are not "
    "accounted for, and this evidence may be too low."
)


class PhaseOrder:
    """Phases by how long they last, and states by the cell that tells them apart best.

    For any other chain it does nothing.
    """

    def __init__(self, source: ModelDraws) -> None:
        self.source, self.log_copies, self.doubt = source, 0.0, ""
        self.phases: list[Array] = []
        structure = source.built_from and source.built_from.structure
        if not (structure and structure.chain.has_phases):
            return
        if structure.fixed or not isinstance(structure.initial, str):
            self.doubt = _DISTINCT_PHASES
            return
        state_of = structure.chain.state_of(structure.n_states)
        self.phases = [np.flatnonzero(state_of == k) for k in range(structure.n_states)]
        counts = np.bincount(state_of)
        self.classes = [np.flatnonzero(counts == count) for count in np.unique(counts)]
        self.log_copies = sum(math.lgamma(len(group) + 1) for group in self.phases + self.classes)
        names = [name for name, item in structure.family_layout.items() if not item.tied]
        self.moves = structure.chain.moves
        self.key = max(names, key=lambda name: clearness(self._cell(source.draws, name)))

    @staticmethod
    def _cell(draws: Params, name: str) -> Array:
        return draws[name].reshape(*draws[name].shape[:2], -1)[..., 0]

    def _orders(self, draws: Params) -> tuple[Array, Array]:
        """Of the states, and of the phases."""
        key = self._cell(draws, self.key)
        stays = np.einsum("dii->di", draws[self.moves])
        states, phases = np.empty(key.shape, int), np.empty(stays.shape, int)
        for members in self.classes:
            ranks = np.argsort(key[:, members], axis=1)
            states[:, members] = members[ranks]
            places = np.array([self.phases[k] for k in members])
            within = np.argsort(-stays[:, places], axis=2)
            ordered = np.take_along_axis(places[None], within, axis=2)
            phases[:, places] = np.take_along_axis(ordered, ranks[..., None], axis=1)
        return states, phases

    def sorted(self, draws: Params) -> Params:
        if not self.phases:
            return draws
        states, phases = self._orders(draws)
        moves = permute(draws[self.moves], (0, 1), phases)
        return self.source.permuted(draws, states) | {self.moves: moves}

    def holds(self, draws: Params) -> Array | bool:
        """Which draws are in order."""
        return not self.phases or np.asarray((np.diff(self._orders(draws)[1]) > 0).all(axis=1))


# The posterior cut into one piece for each mode, and each piece's integral.

_LEAST_IN_A_PIECE = 80
_PROPOSED_A_DRAW = 4
_LEAST_PROPOSED, _MOST_PROPOSED = 500, 20_000


class NotFinite(Exception):
    """The density is infinite at a draw."""


class Piece(NamedTuple):
    """`members` says which draws it has. The other arrays have a row for each of those."""

    members: Array
    weights: Array
    quantities: Array
    bridges: list[Bridge]


class Pieces:
    def __init__(self, source: ModelDraws, symmetry: Symmetry, rng: np.random.Generator) -> None:
        self.source, self.symmetry, self.rng = source, symmetry, rng
        self.phases = PhaseOrder(source)
        draws = self.phases.sorted(source.components.sorted(source.draws))
        self.features = Features(source, draws)
        features = self.features(draws)
        least = max(_LEAST_IN_A_PIECE, 3 * len(source.periodic()))
        self.strata = Strata(features, symmetry.labellings, least, rng)
        self.picks = self.strata.picks(features)
        self.draws = source.permuted(draws, self.picks.orders)

    def _log_share(self, source: ModelDraws, x: Array, stratum: int) -> Array:
        """Of the folded density, with each mixture's components and any phases in order."""
        draws = source.from_x(x)
        components = self.source.components
        logs = self.strata.log_chance(self.features(draws), stratum)
        logs += components.log_copies + self.phases.log_copies
        return np.where(components.holds(draws) & self.phases.holds(draws), logs, -np.inf)

    def _piece(self, stratum: int) -> Piece:
        members = self.picks.stratum == stratum
        source = self.source.around(draws := subset(self.draws, members))
        x = source.to_x(draws)
        origins = np.argsort(self.picks.orders[members], axis=1)
        folded = Folded(source, self.symmetry, x, origins)
        whole, shares = folded.log_density(x)
        if not np.isfinite(whole).all():
            raise NotFinite
        logs = whole + self._log_share(source, x, stratum)
        weights = folded.weights(shares)

        def by_chain(values: Array) -> Array:
            every = np.zeros(len(members))
            every[members] = values
            return source.by_chain(every)

        # Each half of every chain's draws fits a proposal, and the other half crosses to it.
        rank = np.cumsum(source.by_chain(members), axis=1)
        early = (2 * rank <= rank[:, -1:]).ravel()[members]
        bridges = []
        for fitted in early, ~early:
            proposal = Proposal(x[fitted], folded.periodic)
            count = int(np.clip(_PROPOSED_A_DRAW * len(x), _LEAST_PROPOSED, _MOST_PROPOSED))
            new, log_proposal, usable = proposal.draw(count, self.rng)
            proposed = self._log_share(source, new, stratum) - log_proposal
            usable &= np.isfinite(proposed)
            proposed[~usable] = -np.inf
            if usable.any():
                proposed[usable] += folded.log_density(new[usable])[0]
            drawn = by_chain(logs - proposal.logpdf(x))
            held = by_chain(weights * (~fitted & np.isfinite(logs)))
            bridges.append(bridge(drawn, proposed, held))
        quantities = np.column_stack([np.where(folded.periodic, np.sin(x), x), whole])
        return Piece(members, weights, quantities, bridges)

    def each(self) -> list[Piece]:
        return [self._piece(stratum) for stratum in range(len(self.strata.references))]


_LEAST_DRAWS = 400
LARGEST_SE = 0.25
_LARGEST_RHAT = 1.1
_LARGEST_PARETO_K = 0.7
MOST_DIVERGENT = 0.05
_UNLIKE = (
    "The states have different transforms or bounds, so their labellings cannot be compared. "
    "If those rule out every other labelling, pass state_dims=()."
)
_UNCOUNTED = (
    "This chain may have more symmetries than could be counted, so this evidence may be too low. "
    "Use fewer states."
)
_NUMBERED = (
    "A fixed value tells some components of a mixture apart, so their other orders are not "
    "accounted for. Fix it for all components or for none."
)


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Result):
    """A bridge-sampling estimate of the log marginal likelihood.

    Attributes
    ----------
    log_evidence, se : float
        The estimate and its Monte Carlo standard error, which allows for autocorrelation.
    reliable : bool
        False if `notes` gives any reason for doubt. The estimate is then not to be used.
    pareto_k : float
        The tail shape of the bridge terms. Above 0.7, a few draws decide the estimate.
    converged : bool
        Whether the bridge iteration settled.
    r_hat, divergences : float, int
        The largest R-hat of the relabelled draws, and how many draws diverged.
    """

    log_evidence: float
    se: float
    pareto_k: float
    converged: bool
    r_hat: float
    divergences: int
    notes: tuple[str, ...]

    @property
    def reliable(self) -> bool:
        return not self.notes

    def _blocks(self) -> list[Block]:
        verdict = "" if self.reliable else "UNRELIABLE. "
        return [
            f"{verdict}Log evidence {self.log_evidence:.3f} with standard "
            f"error {self.se:.3f} (Pareto "
            f"k {self.pareto_k:.2f}, R-hat {self.r_hat:.3f}, {self.divergences} divergences).",
            *note_blocks(self.notes),
        ]


def check_order(n_states: int) -> None:
    if n_states > MAX_EVIDENCE_STATES:
        raise ValueError(
            f"The evidence has a limit of {MAX_EVIDENCE_STATES} states, and this model has "
            f"{n_states}. Compare larger orders by cross-validation or BIC."
        )


class EvidenceEstimate(NamedTuple):
    """The `weights` make the draws stand for all modes. More draws may lift a `curable` doubt."""

    evidence: Evidence
    weights: Array | None = None
    curable: bool = True


def enough_draws(n_coordinates: int) -> int:
    return max(_LEAST_DRAWS, 10 * n_coordinates)


def _divergences(source: ModelDraws) -> int:
    stats = source.groups.get("sample_stats", {})
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


def _failed(source: ModelDraws, reason: str) -> EvidenceEstimate:
    divergences = _divergences(source)
    return EvidenceEstimate(Evidence(np.nan, np.inf, np.nan, False, np.nan, divergences, (reason,)))


def _cut(
    source: ModelDraws, rng: np.random.Generator
) -> tuple[Pieces, list[Piece], list[str | None]]:
    """With the doubts that no number of draws would lift."""
    try:
        cut = Pieces(source, Symmetry(source, source.labellings), rng)
        pieces = cut.each()
    except NotLinear:
        cut = Pieces(source, Symmetry(source, Labellings.none(source.n_states)), rng)
        return cut, cut.each(), [_UNLIKE]
    doubts = [source.labelling_doubt(cut.symmetry.same_likelihood), cut.phases.doubt]
    if source.components.numbered:
        doubts.append(_NUMBERED)
    if source.labellings.uncounted:
        doubts.append(_UNCOUNTED)
    return cut, pieces, doubts


def _rhat(source: ModelDraws, pieces: list[Piece], within: bool) -> float:
    """Of the relabelled draws, or `within` their modes."""
    values = np.empty((source.size, pieces[0].quantities.shape[1] + (not within)))
    for number, (members, _, points, _) in enumerate(pieces):
        standardised = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
        values[members] = standardised if within else np.insert(standardised, 0, number, axis=1)
    return worst_rhat(source.by_chain(values))


@np.errstate(all="ignore")
def estimate_evidence(
    source: ModelDraws, rng: np.random.Generator, modes: list[Mode] | None = None
) -> EvidenceEstimate:
    """If the chains were started in all the `modes`, they need not agree on their shares."""
    check_order(source.n_states)
    source.check_for_evidence()
    if source.shape[1] < 8:
        return _failed(source, f"There are only {source.shape[1]} draws a chain. Take a thousand.")
    try:
        if not np.isfinite(source.to_x(source.draws)).all():
            return _failed(source, "Some draws are not finite, or lie on a boundary. Sample again.")
        cut, pieces, lasting = _cut(source, rng)
    except NotFinite:
        reason = "Some draws have an infinite log density. Check the model, and sample again."
        return _failed(source, reason)
    except np.linalg.LinAlgError:
        reason = "The draws do not vary in every direction. The chains are stuck; sample again."
        return _failed(source, reason)
    mass = source.normalisation(rng, cut.symmetry.cut)
    missed = source.built_from and missed_modes(source.built_from, source.groups, modes)

    # Each of these has a row for each piece, and a column for each half of the chains.
    bridges = np.array([piece.bridges for piece in pieces])
    estimates, variances, tails, settled, consistent = np.moveaxis(bridges, 2, 0)
    shares = softmax(estimates.mean(axis=1))
    halves = logsumexp(estimates, axis=0)
    se = float(np.nan_to_num(np.sqrt(shares**2 @ variances.sum(1) / 4 + mass.se**2), nan=np.inf))
    # A piece with next to no mass cannot spoil the sum.
    matters = ~(shares < 0.01)
    tail = float(np.fmax.reduce(tails[matters], None))
    converged = bool(settled[matters].all())
    r_hat = _rhat(source, pieces, within=modes is not None)
    divergences = _divergences(source)
    checks = (
        (converged, "The bridge iteration did not converge: the proposal misses the posterior."),
        (
            consistent[matters].all(),
            "The draws do not follow this model's posterior, as those of ADVI or another "
            "approximation do not. Draw with pm.sample.",
        ),
        (
            source.size >= enough_draws(len(source.periodic())),
            f"{source.size} draws are too few. Take more.",
        ),
        (
            se <= LARGEST_SE,
            f"The standard error is {se:.2f}: the overlap is poor. Take more draws (--option "
            "evidence.draws=4000).",
        ),
        (
            not abs(halves[1] - halves[0]) > 0.2 + 8 * se,
            "The two halves of the chains disagree. Tune for longer.",
        ),
        # The terms are bounded, so their tail matters only if few of them come near the bound.
        (
            not (tail > _LARGEST_PARETO_K and se > 0.1),
            f"The bridge terms have a heavy tail (Pareto k {tail:.2f}). Take more draws (--option "
            "evidence.draws=4000).",
        ),
        (
            r_hat <= _LARGEST_RHAT,
            f"The chains disagree (R-hat {r_hat:.2f}): the posterior may have several modes. Take "
            "more draws (--option evidence.draws=4000).",
        ),
        (
            divergences <= MOST_DIVERGENT * source.size,
            f"{divergences} draws diverged. Raise target_accept (--option "
            "evidence.target_accept=0.95).",
        ),
    )
    lasting = [doubt for doubt in (*lasting, missed, *mass.doubts) if doubt]
    notes = tuple(filter(None, [*lasting, *(note for passed, note in checks if not passed)]))
    log_evidence = float(logsumexp(estimates.mean(axis=1)) - mass.log_mass)
    weights = np.zeros(source.size)
    for piece, share in zip(pieces, shares, strict=True):
        weights[piece.members] = piece.weights * share / piece.weights.sum()
    evidence = Evidence(log_evidence, se, tail, converged, r_hat, divergences, notes)
    return EvidenceEstimate(evidence, weights, not lasting)
