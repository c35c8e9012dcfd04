"""Multivariate normal states. Missing cells of a step are marginalised exactly."""

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from pmhmm._compiled.kernels.calls import LOG_ROOT_TAU
from pmhmm.data.observations import ON_ITS_SIDE, Observations
from pmhmm.emissions.family import Family, Location, Trait, centred
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.real import conjugate_default, suited_conjugate, widen_conjugate
from pmhmm.emissions.response import Response
from pmhmm.parameters import laws
from pmhmm.parameters.layout import COVARIANCES, Layout, Parameter
from pmhmm.support.errors import MAX_COLUMNS, InputError
from pmhmm.support.types import Array, Hyper, Labels, Params, Tensor

# With more columns, the means and widths alone keep states apart.
_MOST_CORRELATED = 12


def _cholesky(cov: Array) -> Array:
    """NaN instead of an exception, so that a search rejects the point."""
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return np.full(cov.shape, np.nan)


def _diagonal(matrices: Array) -> Array:
    return np.einsum("kii->ki", matrices)


def _conditionals(response: Response, params: Params) -> Iterator[tuple[Array, Array, Array]]:
    """By pattern of gaps: its steps, their expected y - mu (K, n, D), and the covariance left."""
    mu, cov = params["mu"], params["cov"]
    for cells, steps in response.patterns:
        offsets = response.values[steps][:, cells] - mu[:, None, cells]
        if response.shifts:
            offsets -= response.shifts["mu"][steps][..., cells].swapaxes(0, 1)
        if cells.all():
            yield steps, offsets, np.zeros(cov.shape)
        else:
            gain = np.linalg.solve(cov[:, cells][:, :, cells], cov[:, cells])
            left = (cov - cov[:, :, cells] @ gain) * np.outer(~cells, ~cells)
            yield steps, offsets @ gain, left


@dataclass(frozen=True)
class MvNormal(Family):
    """Vectors with mean `mu`, (K, D), and covariance `cov`, (K, D, D).

    `covariance` is "full", "diagonal" or "spherical", and `tied` gives all states the same one.
    Prior: each variance ~ InverseGamma(`alpha`, `beta`), jointly inverse Wishart when full, and
    mu ~ Normal(`mean`, cov / `kappa`). `beta` and `mean` may differ between coordinates.
    """

    name = "mvnormal"
    shape = "normal"
    covariance: str = "full"
    tied: bool = False
    columns: tuple[Hashable, ...] = ()

    def __post_init__(self) -> None:
        if self.covariance not in COVARIANCES:
            raise InputError(f"covariance must be one of {COVARIANCES}, not {self.covariance!r}.")
        object.__setattr__(self, "columns", tuple(self.columns))
        if len(self.columns) > MAX_COLUMNS:
            raise InputError(
                f"{len(self.columns):,} columns is above the limit of {MAX_COLUMNS:,} for a normal "
                f"vector. {ON_ITS_SIDE}"
            )

    def layout(self) -> Layout:
        size = len(self.columns)
        dims = ("coordinate", "other_coordinate")
        return {
            "mu": Parameter("real", shape=(size,), dims=dims[:1]),
            "cov": Parameter(self.covariance, tied=self.tied, shape=(size, size), dims=dims),
        }

    def coords(self) -> Labels:
        return {dim: list(self.columns) for dim in self.layout()["cov"].dims}

    def column_names(self) -> list[Hashable]:
        return list(self.columns)

    def shiftable(self) -> list[str]:
        return ["mu"]

    def locations(self) -> list[Location]:
        return [Location("mu", scale="cov")]

    def domain(self) -> str:
        return "vector"

    def bind(self, data: Observations) -> Self:
        return replace(self, columns=self.columns or data.columns)

    def bind_params(self, params: Mapping[str, ArrayLike]) -> tuple[Self, dict[str, ArrayLike]]:
        size = np.shape(params.get("mu", [0]))[-1:] or (1,)
        return replace(self, columns=self.columns or tuple(range(size[0]))), dict(params)

    def read(self, data: Observations) -> Response:
        named = all(isinstance(name, str) for name in self.columns + data.columns)
        if len(data.columns) != len(self.columns) or (named and {*data.columns} != {*self.columns}):
            raise InputError(
                f"The model has the columns {list(self.columns)}, but the data have "
                f"{list(data.columns)}. Give the same ones, with time down the rows."
            )
        data.require_numbers()
        order = [data.columns.index(name) for name in self.columns] if named else slice(None)
        return Response(data.values[:, order], np.ones(len(data)))

    def encode(self, values: Array, like: Observations) -> Observations:
        return super().encode(values, like).changed(columns=self.columns)

    def check_estimable(self, response: Response) -> None:
        z = (response.values - response.centre) / response.scale
        for i, name in enumerate(self.columns):
            seen = z[response.cells[:, i], i]
            if not seen.size or (np.ptp(seen) == 0 and self.covariance != "spherical"):
                raise InputError(f"Column {name!r} is constant or empty. Drop it.")
            rows = z[response.cells[:, : i + 1].all(axis=1), : i + 1]
            if self.covariance == "full" and i and len(rows) > i + 1:
                others = np.column_stack([np.ones(len(rows)), rows[:, :i]])
                if np.std(rows[:, i] - others @ np.linalg.lstsq(others, rows[:, i])[0]) < 1e-6:
                    raise InputError(
                        f"Column {name!r} repeats or is a linear combination of the columns "
                        f"{list(self.columns[:i])}. Drop it, or use covariance='diagonal' "
                        "(--emission 'mvnormal(diagonal)')."
                    )

    @np.errstate(all="ignore")
    def log_density(self, response: Response, params: Params) -> Array:
        mu, cov, shifts = params["mu"], params["cov"], response.shifts
        table = np.zeros((len(response.values), len(mu)))
        for cells, steps in response.patterns:
            values = response.values[steps][:, cells]
            size = cells.sum()
            if not size:
                continue
            for k in range(len(mu)):
                offsets, log_scales = values - mu[k, cells], 0.0
                if "mu" in shifts:
                    offsets -= shifts["mu"][steps, k][:, cells]
                if "cov" in shifts:
                    logs = shifts["cov"][steps, k][:, cells]
                    offsets = offsets * np.exp(-logs)
                    log_scales = logs.sum(axis=1)
                if self.covariance == "full":
                    root = _cholesky(cov[k][np.ix_(cells, cells)])
                    z, sds = offsets @ np.linalg.inv(root).T, np.diag(root)
                else:
                    sds = np.sqrt(np.diag(cov[k])[cells])
                    z = offsets / sds
                constant = np.log(sds).sum() + size * LOG_ROOT_TAU
                table[steps, k] = -0.5 * np.einsum("td,td->t", z, z) - constant - log_scales
        return table

    def marginals(self, response: Response, params: Params) -> list[Marginal]:
        shape = (len(response.values), *params["mu"].shape)
        mean = np.broadcast_to(params["mu"] + response.shifts.get("mu", 0), shape).copy()
        variance = np.broadcast_to(_diagonal(params["cov"]), shape).copy()
        for steps, offsets, left in _conditionals(response, params):
            gaps = ~response.cells[steps[0]]
            mean[steps] += offsets.transpose(1, 0, 2) * gaps
            variance[steps] = np.where(gaps, _diagonal(left), _diagonal(params["cov"]))
        variance *= np.exp(2 * response.shifts.get("cov", 0.0))
        return [
            Marginal(stats.norm, loc=mean[..., i], scale=np.sqrt(variance[..., i]))
            for i in range(len(self.columns))
        ]

    def complete(
        self, response: Response, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        mu = params["mu"][states]
        noise = rng.standard_normal(response.values.shape)
        if response.shifts:
            mu = mu + response.shifts["mu"][np.arange(len(states)), states]
        draws = mu + np.einsum("tij,tj->ti", _cholesky(params["cov"])[states], noise)
        # Matheron's rule: correct a free draw by the regression on its miss in the observed cells.
        misses = Response(response.values - draws, response.exposure)
        for steps, offsets, _ in _conditionals(misses, params | {"mu": 0 * params["mu"]}):
            draws[steps] += offsets[states[steps], np.arange(len(steps))]
        return np.where(response.cells, response.values, draws)

    def sort_key(self, params: Params) -> Array:
        return params["mu"][:, 0]

    def _structured(self, cov: Array) -> Array:
        if self.covariance == "full":
            return (cov + cov.mT) / 2
        variances = _diagonal(cov)
        if self.covariance == "spherical":
            variances = variances.mean(axis=1, keepdims=True)
        return variances[:, :, None] * np.eye(len(self.columns))

    def guess(self, response: Response, weights: Array) -> Params:
        z = np.where(response.cells, response.values - response.centre, 0)
        mass = weights.T @ response.cells + 1e-300
        mean = weights.T @ z / mass
        offsets = (z - mean[:, None]) * response.cells / np.sqrt(mass)[:, None]
        cov = (offsets * weights.T[:, :, None]).mT @ offsets
        ridge = 0.01 * _diagonal(cov) + (100 * response.floor) ** 2
        cov = self._structured(cov + ridge[:, :, None] * np.eye(len(self.columns)))
        return {"mu": response.centre + mean, "cov": cov}

    def spreads(self, response: Response, params: Params) -> Array:
        floor = np.maximum(response.floor, 1e-6 * np.sqrt(np.abs(_diagonal(params["cov"]))))
        return np.nan_to_num(_diagonal(_cholesky(params["cov"])) / floor)

    def default_prior(self, response: Response) -> Hyper:
        return conjugate_default(response)

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return suited_conjugate(hyper, np.einsum("...ii->...i", params["cov"]))

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return widen_conjugate(hyper, factor)

    def covariance_prior(self, hyper: Hyper) -> laws.Covariance:
        beta = np.asarray(hyper["beta"])
        beta = np.full(len(beta), beta.mean()) if self.covariance == "spherical" else beta
        return laws.Covariance(self.covariance, hyper["alpha"], beta)

    def traits(self, p: Params, response: Response) -> list[Trait]:
        """The columns one by one and, among a few, their correlations."""
        sds, traits = np.sqrt(p["cov"].diagonal()), []
        for mu, sd in zip(p["mu"], sds, strict=True):
            traits += centred(mu, sd)
        if self.covariance == "full" and len(sds) <= _MOST_CORRELATED:
            for i, j in itertools.combinations(range(len(sds)), 2):
                r = (p["cov"][i, j] + p["cov"][j, i]) / (2 * sds[i] * sds[j])
                traits.append(Trait(np.log((1 + r) / (1 - r)) / 2))
        return traits

    def priors(self, hyper: Hyper, p: Params) -> dict[str, laws.Law]:
        mu = laws.MvNormal(np.asarray(hyper["mean"]), p["cov"] / hyper["kappa"])
        return {"mu": mu, "cov": self.covariance_prior(hyper)}

    def pymc_emission(self, p: dict[str, Tensor], response: Response, n_axes: int = 1) -> Tensor:
        import pymc as pm

        return pm.MvNormal.dist(p["mu"], cov=p["cov"])

    def pymc_logp(self, y: Tensor, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        """A missing cell becomes an independent standard normal at 0, whose density is known."""
        import pymc as pm
        import pytensor.tensor as pt

        seen = 1.0 * ~pt.isnan(y)
        identity = np.eye(len(self.columns))
        cov = p["cov"] * seen[..., :, None] * seen[..., None, :] + identity * (1 - seen[..., None])
        errors = pt.switch(seen, y, 0.0) - p["mu"] * seen
        whole = pm.logp(pm.MvNormal.dist(np.zeros(len(identity)), cov=cov), errors)
        return whole + (1 - seen).sum(axis=-1) * np.log(2 * np.pi) / 2
