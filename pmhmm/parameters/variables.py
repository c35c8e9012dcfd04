"""The PyMC variable of a parameter, of which the user may have fixed some cells or all."""

import dataclasses

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform

from pmhmm.parameters.custom_priors import CovarianceTransform
from pmhmm.parameters.laws import Dirichlet, Law
from pmhmm.parameters.layout import COVARIANCES, Parameter, as_rows
from pmhmm.support.types import Array, Tensor

_TRANSFORMS = {"positive": transforms.log, "sd": transforms.log, "probability": transforms.logodds}


def _placed(cells: Tensor, where: Array, rest: Array) -> Tensor:
    """`rest` with `cells` where a mask says. Indexing keeps NaN in the others from the gradient."""
    flat = pt.as_tensor(rest.ravel())[np.flatnonzero(where)]
    return pt.set_subtensor(flat, cells.ravel()).reshape(rest.shape)


class FreeCells(Transform):
    """The cells that are not `fixed`, as one vector under the usual transform of their kind."""

    name = "free"

    def __init__(self, parameter: Parameter, fixed: Array) -> None:
        self.fixed = fixed
        self.free = np.isnan(fixed)
        self.ndim_supp = fixed.ndim
        self.kind = parameter.kind
        self.inner = _TRANSFORMS.get(parameter.kind)
        self.shape: tuple[int, ...] = (-1,)
        self.x_shape: tuple[int, ...] = (-1,)
        if parameter.kind in COVARIANCES:
            self.inner = CovarianceTransform(parameter.kind, fixed.shape[-1])
            self.shape = (-1, *fixed.shape[-2:])
            self.x_shape = (-1, len(self.inner.basis))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        cells = value.ravel()[np.flatnonzero(self.free)].reshape(self.shape)
        return (cells if self.inner is None else self.inner.forward(cells)).ravel()

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        if self.kind == "angle":
            value = transforms.circular.backward(value)
        cells = value if self.inner is None else self.inner.backward(value.reshape(self.x_shape))
        return _placed(cells, self.free, np.nan_to_num(self.fixed))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        if self.inner is None:
            return pt.zeros(())
        return self.inner.log_jac_det(value.reshape(self.x_shape)).sum()


class FreeShares(Transform):
    """The free cells of each row, as log ratios to the first of them."""

    name = "free"

    def __init__(self, fixed: Array) -> None:
        self.fixed = np.nan_to_num(fixed)
        self.free = np.isnan(fixed)
        self.ndim_supp = fixed.ndim
        self.room = 1 - self.fixed.sum(axis=-1, keepdims=True)
        self.first = self.free & (self.free.cumsum(axis=-1) == 1)
        self.varied = self.free & ~self.first

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        logs = pt.log(pt.switch(self.free, value, 1.0))
        ratios = logs - (logs * self.first).sum(axis=-1, keepdims=True)
        return ratios.ravel()[np.flatnonzero(self.varied)]

    def _log_shares(self, value: Tensor) -> Tensor:
        logits = _placed(value, self.varied, np.where(self.free, 0.0, -1e4))
        return pt.special.log_softmax(logits, axis=-1)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.switch(self.free, self.room * pt.exp(self._log_shares(value)), self.fixed)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (self._log_shares(value) * self.free).sum()


def _partly_fixed_rows(
    name: str, law: Dirichlet, fixed: Array, dims: tuple[str, ...] | None
) -> Tensor:
    shares, terms = FreeShares(fixed), law.given(fixed)

    def random(_: Array, rng: np.random.Generator, size: tuple[int, ...] | None) -> Array:
        counts = rng.gamma(terms.counts + 1, size=size)
        return as_rows(counts, np.broadcast_to(fixed, counts.shape))

    def logp(value: Tensor, _: Tensor) -> Tensor:
        logs = pt.log(pt.switch(shares.free, value, 1.0))
        return terms.counts * logs + terms.constant / fixed.size

    return pm.CustomDist(
        name,
        as_rows(terms.counts + 1, fixed),
        logp=logp,
        random=random,
        support_point=lambda rv, size, mean: pt.zeros_like(rv) + mean,
        default_transform=shares,
        dims=dims,
    )


def _partly_fixed(
    name: str, law: Law, parameter: Parameter, fixed: Array, dims: tuple[str, ...] | None
) -> Tensor:
    from pymc.distributions.distribution import support_point

    free, given = np.isnan(fixed), np.nan_to_num(fixed)
    # PyMC must be told of the other variables that the prior depends on.
    parents = {key: v for key, v in vars(law).items() if isinstance(v, pt.TensorVariable)}

    def unfixed(values: tuple[Tensor, ...]) -> Tensor:
        with_parents = dataclasses.replace(law, **dict(zip(parents, values, strict=False)))
        kind, arguments, options = with_parents.distribution()
        options.pop("default_transform", None)
        return kind.dist(*arguments, **options, shape=fixed.shape)

    def logp(value: Tensor, *values: Tensor) -> Tensor:
        terms = pm.logp(unfixed(values), value)
        cells_each = np.prod(fixed.shape[terms.ndim :])
        return pt.switch(free, pt.shape_padright(terms, fixed.ndim - terms.ndim) / cells_each, 0.0)

    return pm.CustomDist(
        name,
        *parents.values(),
        dist=lambda *values: pt.switch(free, unfixed(values), given),
        logp=logp,
        support_point=lambda rv, size, *values: pt.switch(
            free, support_point(unfixed(values)), given
        ),
        default_transform=FreeCells(parameter, fixed),
        dims=dims,
    )


def variable(name: str, law: Law, parameter: Parameter, fixed: Array) -> Tensor:
    """Add it to the current model. A fixed cell has no prior, and the others keep theirs."""
    dims = parameter.variable_dims or None
    distinct = parameter.distinct(fixed)
    if not parameter.n_free(fixed):
        value = (
            as_rows(np.ones(distinct.shape), distinct) if parameter.kind == "simplex" else distinct
        )
        return pm.Deterministic(name, pt.as_tensor(np.array(value)), dims=dims)
    if np.isnan(distinct).all():
        return law.variable(name, dims)
    if isinstance(law, Dirichlet):
        return _partly_fixed_rows(name, law, distinct, dims)
    return _partly_fixed(name, law, parameter, distinct, dims)
