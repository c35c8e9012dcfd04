"""How many parameters a written model has, and why that number may mislead."""

from typing import NamedTuple

import numpy as np

from pmhmm.estimation.written.frame import Frame
from pmhmm.estimation.written.reading import Written
from pmhmm.support.display import listing
from pmhmm.support.types import Array


class Count(NamedTuple):
    """`doubts` bear on the criteria. `unidentified` names the variables that have no estimate."""

    n_params: int
    unidentified: list[str]
    doubts: tuple[str, ...]


def _names(written: Written, cells: Array) -> list[str]:
    return [name for name, own in written.cells.items() if cells[own].any()]


def _on_the_model(written: Written, used: list[str]) -> list[str]:
    doubts, of_states = [], written.n_states * len(written.data.columns)
    for rv in written.model.free_RVs:
        hyper = [own.name for own in written.parents(rv.owner.inputs) if own is not rv]
        # A conjugate prior lets a state's mean depend on its sd, which makes it no random effect.
        conjugate = {*hyper} <= {*used} and written.mask([rv]).sum() <= of_states
        if hyper and rv.name in used and not conjugate:
            doubts.append(
                f"Hierarchical prior: that of {rv.name!r} depends on {listing(hyper)}. The fit "
                "does not integrate such effects out, and counts each as a free parameter, so AIC, "
                "BIC and ICL are not those of the hierarchical model. Choose by the evidence."
            )
    if written.potentials:
        doubts.append(
            f"The potentials {listing([own.name for own in written.potentials])} count as part of "
            "the log-likelihood. If they are priors or penalties, the criteria are off by them."
        )
    return doubts


def count(frame: Frame) -> Count:
    """The directions in which the variables change the densities or the chain."""
    written, span = frame.surface.written, frame.span_at(frame.generic)
    n_params, ignored = int(span.effective.sum()), span.sizes == 0
    tangled = ~ignored & (np.linalg.norm(span.axes[~span.effective], axis=0) > 1e-4)
    doubts = _on_the_model(written, _names(written, ~ignored))
    if ignored.any():
        doubts.append(
            f"The likelihood ignores {ignored.sum()} dimension(s), of "
            f"{listing(_names(written, ignored))}. They are not counted as parameters."
        )
    if tangled.any():
        names = listing(_names(written, tangled))
        doubts.append(
            f"Not identified: of the {tangled.sum()} dimensions of {names}, "
            f"the likelihood sees only {n_params - (~ignored & ~tangled).sum()} combination(s), "
            "and only those are counted. If they are a hierarchical prior's effects, which a fit "
            "does not integrate out, choose by the evidence."
        )
    return Count(n_params, _names(written, ignored | tangled), tuple(doubts))
