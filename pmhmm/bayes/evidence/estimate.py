"""The marginal likelihood, with reasons to trust it or not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmhmm.bayes.attach import attach
from pmhmm.bayes.evidence.bridge import Bridge, Proposal, bridge, worst_rhat
from pmhmm.bayes.evidence.labellings import Folded, NotLinear
from pmhmm.bayes.modes import missed_modes
from pmhmm.bayes.source import Source
from pmhmm.chains import Phases
from pmhmm.support.display import Block, Result, note_blocks
from pmhmm.support.limits import MAX_EVIDENCE_STATES
from pmhmm.support.types import Array, InferenceData, Model, Seed

_LEAST_DRAWS = 400
_LARGEST_SE = 0.25
_LARGEST_RHAT = 1.1
_LARGEST_PARETO_K = 0.7
_MOST_DIVERGENT = 0.05
_PHASES = (
    "A state's phases can change places, and so can the states that have none. Those labellings "
    "are not all counted, so this evidence may be too low."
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


def _cross_fitted(
    folded: Folded, logs: Array, weights: Array, rng: np.random.Generator
) -> list[Bridge]:
    """Each half of every chain fits a proposal, and the other half crosses the bridge to it."""
    source = folded.source
    halves = np.array_split(source.by_chain(np.arange(source.size)), 2, axis=1)
    bridges = []
    for fitted, held in halves, halves[::-1]:
        proposal = Proposal(folded.x[fitted.ravel()], folded.periodic)
        x, usable, orders = folded.propose(proposal, int(np.clip(source.size, 2000, 20_000)), rng)
        proposed = np.full(len(x), -np.inf)
        if usable.any():
            proposed[usable] = folded.log_density(x[usable])[0] - folded.log_proposal(
                proposal, x[usable], orders
            )
        drawn = logs[held] - folded.log_proposal(proposal, folded.x[held.ravel()], orders).reshape(
            held.shape
        )
        bridges.append(bridge(drawn, proposed, weights[held] / weights[held].mean()))
    return bridges


def _divergences(source: Source) -> int:
    stats = source.groups.get("sample_stats", {})
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


def _failed(source: Source, reason: str) -> Evidence:
    return Evidence(np.nan, np.inf, np.nan, False, np.nan, _divergences(source), (reason,))


def _fold(source: Source) -> tuple[Folded, list[str]]:
    try:
        folded = Folded(source)
        for order in folded.moves:
            folded.move(folded.x[:1], order)
    except NotLinear:
        doubt = (
            "The states have different transforms or bounds, so their "
            "labellings cannot be compared. "
            "If those rule out every other labelling, pass state_dims=()."
        )
        return Folded(source, fold=False), [doubt]
    doubts = [source.labelling_doubt(folded.same_likelihood)]
    if source.built_from is not None:
        doubts += (
            missed_modes(source.built_from, source.groups),
            _NUMBERED * source.components.numbered,
            _PHASES * isinstance(source.built_from.structure.chain, Phases),
        )
    return folded, [doubt for doubt in doubts if doubt]


@np.errstate(all="ignore")
def evidence_of(source: Source, rng: np.random.Generator) -> Evidence:
    check_order(source.n_states)
    source.check_for_evidence()
    if source.shape[1] < 8:
        return _failed(source, f"There are only {source.shape[1]} draws a chain. Take a thousand.")
    try:
        if not np.isfinite(source.to_x(source.draws)).all():
            return _failed(source, "Some draws are not finite, or lie on a boundary. Sample again.")
        folded, notes = _fold(source)
        logs, shares = folded.log_density(folded.x)
        if not np.isfinite(logs).all():
            return _failed(
                source,
                "Some draws have an infinite log density. Check the model, and sample again.",
            )
        bridges = _cross_fitted(folded, logs, folded.weights(shares), rng)
    except np.linalg.LinAlgError:
        return _failed(
            source, "The draws do not vary in every direction. The chains are stuck; sample again."
        )
    mass = source.normalisation(rng, folded.cut)
    estimates, variances, tails, settled, consistent = map(np.array, zip(*bridges, strict=True))
    se = float(np.sqrt(variances.sum() / 4 + mass.se**2))
    quantities = np.column_stack([np.where(folded.periodic, np.sin(folded.x), folded.x), logs])
    r_hat, divergences = worst_rhat(source.by_chain(quantities)), _divergences(source)
    tail = float(np.fmax.reduce(tails))
    checks = (
        (
            settled.all(),
            "The bridge iteration did not converge: the proposal misses the posterior.",
        ),
        (
            consistent.all(),
            "The draws do not follow this model's posterior, as those of ADVI or another "
            "approximation do not. Draw with pm.sample.",
        ),
        (
            source.size >= max(_LEAST_DRAWS, 10 * folded.x.shape[1]),
            f"{source.size} draws are too few. Take more.",
        ),
        (
            se <= _LARGEST_SE,
            f"The standard error is {se:.2f}: the overlap is poor. Take more draws.",
        ),
        (
            not abs(np.diff(estimates)[0]) > 0.2 + 8 * se,
            "The two halves of the chains disagree. Tune for longer.",
        ),
        # When all terms are nearly equal, the shape of their tail does not matter.
        (
            not (tail > _LARGEST_PARETO_K and se > 0.03),
            f"The bridge terms have a heavy tail (Pareto k {tail:.2f}). Take more draws.",
        ),
        (
            r_hat <= _LARGEST_RHAT,
            f"The chains disagree (R-hat {r_hat:.2f}): the posterior may have "
            "several modes. Take more draws.",
        ),
        (
            divergences <= _MOST_DIVERGENT * source.size,
            f"{divergences} draws diverged. Raise target_accept.",
        ),
    )
    notes += [*mass.doubts, *(note for passed, note in checks if not passed)]
    log_evidence = float(estimates.mean() - mass.log_mass)
    return Evidence(log_evidence, se, tail, bool(settled.all()), r_hat, divergences, tuple(notes))


def marginal_likelihood(
    idata: InferenceData,
    model: Model | None = None,
    state_dims: Sequence[str] | None = None,
    random_seed: Seed = None,
) -> Evidence:
    """The log marginal likelihood of a model, by bridge sampling from its posterior draws.

    It accounts for the labellings that a model of up to eight states has, whether or not the prior
    treats them alike and the draws are relabelled. A prior that a transform such as `ordered` cuts
    off is renormalised. Discrete free variables and improper priors are refused.

    Parameters
    ----------
    model : pm.Model, optional
        By default the one recorded by `pmhmm.sample`, or else the one in context.
    state_dims : sequence of str, optional
        The dims that run over states; by default "state" and "next_state". Pass () to say that
        the states cannot be exchanged, and that the chains cover the whole posterior.
    """
    return evidence_of(attach(idata, model, state_dims), np.random.default_rng(random_seed))
