"""Whether a PyMC model's prior integrates to 1, and if not, to what."""

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import _LKJCholeskyCov
from pytensor.graph.traversal import ancestors
from scipy.special import betaln

from pmhmm.distribution.ops import has_likelihood_op
from pmhmm.distribution.tensors import peek
from pmhmm.model.repulsion import SEPARATION_TERM
from pmhmm.support.types import PmModel

_IMPROPER = (pm.Flat, pm.HalfFlat, pm.ICAR)


def check_proper(model: PmModel) -> None:
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float"):
            raise ValueError(
                f"The free variable {rv.name!r} is discrete, and bridge sampling needs continuous "
                "ones. Marginalise it, or compute the evidence for each of its values."
            )
        parts = [v.owner.op for v in ancestors([rv]) if v.owner]
        if any(isinstance(op, _IMPROPER) for op in parts):
            raise ValueError(
                f"The prior of {rv.name!r} is improper, so there is no "
                "evidence. Give it a proper one."
            )


def prior_doubts(model: PmModel) -> tuple[str, ...]:
    """Parts of the model whose total mass cannot be worked out."""
    found = [
        f"The potential {potential.name!r} changes the prior's total mass by an unknown amount. "
        "Write it as a distribution."
        for potential in model.potentials
        if not (has_likelihood_op([potential]) or potential.name == SEPARATION_TERM)
    ]
    found += [
        f"PyMC does not normalise the LKJCorr prior of {rv.name!r} in every "
        "version. Use LKJCholeskyCov."
        for rv in model.free_RVs
        if type(rv.owner.op).__name__.startswith("LKJCorr")
    ]
    return tuple(found)


def lkj_log_mass(model: PmModel) -> float:
    """What the LKJCholeskyCov priors integrate to, which is not 1 in PyMC 5.

    At the identity, with unit standard deviations, the density is that of those standard
    deviations over the LKJ constant (Lewandowski, Kurowicka and Joe 2009, equation 16).
    """
    total = 0.0
    for rv in model.free_RVs:
        if isinstance(rv.owner.op, _LKJCholeskyCov):
            n = int(peek(rv.owner.inputs[1]) or 0)
            eta = float(peek(rv.owner.inputs[2]) or 0)
            sd = pm.Exponential.dist(1.0, size=n)
            stated = peek(
                pm.logp(
                    _LKJCholeskyCov.dist(n=n, eta=eta, sd_dist=sd), np.eye(n)[np.tril_indices(n)]
                )
            )
            k = np.arange(1, n)
            shape = eta + (k - 1) / 2
            constant = ((2 * eta - 2 + k) * k * np.log(2) + k * betaln(shape, shape)).sum()
            total += np.asarray(stated).item() + n + constant
    return total
