"""The marginal likelihood, with reasons to trust it or not."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pmhmm.bayes.diagnostics import worst_rhat
from pmhmm.bayes.evidence.labellings import NotLinear, Symmetry
from pmhmm.bayes.evidence.pieces import NotFinite, Piece, Pieces
from pmhmm.bayes.modes import Mode, missed_modes
from pmhmm.bayes.source import Source
from pmhmm.model.labellings import Labellings
from pmhmm.support.display import Block, Result, note_blocks
from pmhmm.support.limits import MAX_EVIDENCE_STATES
from pmhmm.support.types import Array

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


class Appraisal(NamedTuple):
    """The `weights` make the draws stand for all modes. More draws may lift a `curable` doubt."""

    evidence: Evidence
    weights: Array | None = None
    curable: bool = True


def enough_draws(n_coordinates: int) -> int:
    return max(_LEAST_DRAWS, 10 * n_coordinates)


def _divergences(source: Source) -> int:
    stats = source.groups.get("sample_stats", {})
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


def _failed(source: Source, reason: str) -> Appraisal:
    divergences = _divergences(source)
    return Appraisal(Evidence(np.nan, np.inf, np.nan, False, np.nan, divergences, (reason,)))


def _cut(source: Source, rng: np.random.Generator) -> tuple[Pieces, list[Piece], list[str | None]]:
    """With the doubts that no number of draws would lift."""
    try:
        cut = Pieces(source, Symmetry(source, source.labellings), rng)
        pieces = cut.each()
    except NotLinear:
        cut = Pieces(source, Symmetry(source, Labellings.none(source.n_states)), rng)
        return cut, cut.each(), [_UNLIKE]
    doubts = [source.labelling_doubt(cut.symmetry.same_likelihood), cut.phases.doubt]
    doubts += _NUMBERED * source.components.numbered, _UNCOUNTED * source.labellings.uncounted
    return cut, pieces, doubts


def _rhat(source: Source, pieces: list[Piece], within: bool) -> float:
    """Of the relabelled draws, or `within` their modes."""
    values = np.empty((source.size, pieces[0].quantities.shape[1] + (not within)))
    for number, (members, _, own, _) in enumerate(pieces):
        standardised = (own - own.mean(axis=0)) / (own.std(axis=0) + 1e-300)
        values[members] = standardised if within else np.insert(standardised, 0, number, axis=1)
    return worst_rhat(source.by_chain(values))


@np.errstate(all="ignore")
def appraise(
    source: Source, rng: np.random.Generator, modes: list[Mode] | None = None
) -> Appraisal:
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
    shares, halves = softmax(estimates.mean(axis=1)), logsumexp(estimates, axis=0)
    se = float(np.nan_to_num(np.sqrt(shares**2 @ variances.sum(1) / 4 + mass.se**2), nan=np.inf))
    # A piece with next to no mass cannot spoil the sum.
    matters = ~(shares < 0.01)
    tail, converged = float(np.fmax.reduce(tails[matters], None)), bool(settled[matters].all())
    r_hat, divergences = _rhat(source, pieces, within=modes is not None), _divergences(source)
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
            f"The standard error is {se:.2f}: the overlap is poor. Take more draws.",
        ),
        (
            not abs(halves[1] - halves[0]) > 0.2 + 8 * se,
            "The two halves of the chains disagree. Tune for longer.",
        ),
        # The terms are bounded, so their tail matters only if few of them come near the bound.
        (
            not (tail > _LARGEST_PARETO_K and se > 0.1),
            f"The bridge terms have a heavy tail (Pareto k {tail:.2f}). Take more draws.",
        ),
        (
            r_hat <= _LARGEST_RHAT,
            f"The chains disagree (R-hat {r_hat:.2f}): the posterior may have "
            "several modes. Take more draws.",
        ),
        (
            divergences <= MOST_DIVERGENT * source.size,
            f"{divergences} draws diverged. Raise target_accept.",
        ),
    )
    lasting = [doubt for doubt in (*lasting, missed, *mass.doubts) if doubt]
    notes = tuple(filter(None, [*lasting, *(note for passed, note in checks if not passed)]))
    log_evidence = float(logsumexp(estimates.mean(axis=1)) - mass.log_mass)
    weights = np.zeros(source.size)
    for piece, share in zip(pieces, shares, strict=True):
        weights[piece.members] = piece.weights * share / piece.weights.sum()
    evidence = Evidence(log_evidence, se, tail, converged, r_hat, divergences, notes)
    return Appraisal(evidence, weights, not lasting)
