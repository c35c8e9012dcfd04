"""Whether a PyMC model's prior integrates to 1, and if not, to what."""

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from pymc.distributions.multivariate import _LKJCholeskyCov
from pytensor.graph.traversal import ancestors
from scipy.special import betaln

from pmhmm.bayes.constant import SEPARATION_TERM
from pmhmm.distribution.ops import Likelihood
from pmhmm.distribution.tensors import peek
from pmhmm.support.types import Model, Tensor

_IMPROPER = (pm.Flat, pm.HalfFlat, pm.ICAR)


def links_of(transform: object) -> list[transforms.Transform]:
    if transform is None:
        return []
    return [
        link for part in getattr(transform, "transform_list", ()) for link in links_of(part)
    ] or [transform]


def is_ordering(link: object) -> bool:
    return isinstance(link, transforms.Ordered)


def without_ordering(transform: object) -> transforms.Transform | None:
    """Permuting states must keep points in the space, so the bridge drops any ordering."""
    links = [link for link in links_of(transform) if not is_ordering(link)]
    if len(links) == len(links_of(transform)):
        return transform
    return transforms.Chain(links) if len(links) > 1 else next(iter(links), None)


def extra_links(model: Model, rv: Tensor) -> list[transforms.Transform]:
    """The parts of a transform that the distribution does not ask for, and that may cut it."""

    def kind(link: object) -> tuple[type, object]:
        # Intervals differ only in the function that gives their bounds.
        return type(link), getattr(getattr(link, "args_fn", None), "__code__", None)

    own = [kind(link) for link in links_of(transforms._default_transform(rv.owner.op, rv))]
    return [link for link in links_of(model.rvs_to_transforms[rv]) if kind(link) not in own]


def has_likelihood_op(tensors: list[Tensor]) -> bool:
    ops = [variable.owner.op for variable in ancestors(tensors) if variable.owner]
    return any(isinstance(getattr(op, "core_op", op), Likelihood) for op in ops)


def check_proper(model: Model) -> None:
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


def doubts(model: Model) -> tuple[str, ...]:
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


def lkj_log_mass(model: Model) -> float:
    """What the LKJCholeskyCov priors integrate to, which is not 1 in PyMC 5.

    At the identity, with unit standard deviations, the density is that of those standard
    deviations over the LKJ constant (Lewandowski, Kurowicka and Joe 2009, equation 16).
    """
    total = 0.0
    for rv in model.free_RVs:
        if isinstance(rv.owner.op, _LKJCholeskyCov):
            n, eta = int(peek(rv.owner.inputs[1]) or 0), float(peek(rv.owner.inputs[2]) or 0)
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
