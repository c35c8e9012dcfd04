"""The sampler's settings, and its chains as the groups that ArviZ reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmm.bayes.builtin import BuiltIn
from pmhmm.bayes.relabel import relabelled_groups
from pmhmm.bayes.specification import RECORD, Specification
from pmhmm.bayes.walker import Walker
from pmhmm.kernels import nuts as kernel
from pmhmm.model.coordinates import Coordinates
from pmhmm.support.compat import inference_data
from pmhmm.support.limits import MAX_CELLS, MAX_DRAWS, MAX_WORKERS, check_count
from pmhmm.support.types import Array, InferenceData, Params

_MISPLACED = 0.04  # twice the share of the draws that may lie in the wrong mode
_STATS = {
    "diverging": (kernel.DIVERGING, bool),
    "lp": (kernel.LP, float),
    "energy": (kernel.ENERGY, float),
    "tree_depth": (kernel.DEPTH, int),
    "n_steps": (kernel.N_STEPS, int),
    "step_size": (kernel.STEP_SIZE, float),
    "acceptance_rate": (kernel.ACCEPTANCE, float),
}


@dataclass(frozen=True)
class Nuts:
    """The sampler's settings."""

    draws: int = 1000
    tune: int = 500
    chains: int = 4
    target_accept: float = 0.85

    def __post_init__(self) -> None:
        for name, most in ("draws", MAX_DRAWS), ("tune", MAX_DRAWS), ("chains", MAX_WORKERS):
            check_count(getattr(self, name), name, most=most)
        check_count(self.size, "chains times (draws + tune)", most=MAX_DRAWS)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")

    @property
    def size(self) -> int:
        return int(self.chains) * (int(self.draws) + int(self.tune))


def check_room(nuts: Nuts, n_params: int) -> None:
    check_count(nuts.size * n_params, "Draws times parameters", 0, MAX_CELLS)


def points_of(spec: Specification, walker: Walker) -> Array:
    around = Coordinates(spec.problem, spec.structure, walker.template, one_turn=True)
    return around.constrain(walker.draws.places)


def resampled(
    weights: Array | None, n_walkers: int, shape: tuple[int, int], rng: np.random.Generator
) -> Array | None:
    """Chains of this `shape` that need no weights, as places among the walkers' draws end to end.

    Each mixes all the walkers, and keeps their order in time. None if no weights are needed.
    """
    size = shape[0] * shape[1]
    if weights is None or (len(weights) == size and np.abs(weights - 1 / size).sum() < _MISPLACED):
        return None
    chosen = np.searchsorted(weights[:-1].cumsum(), (np.arange(size) + rng.random()) / size)
    walker = chosen // (len(weights) // n_walkers)
    rank = np.arange(size) - np.searchsorted(walker, walker)
    progress = (rank + rng.random(size)) / np.bincount(walker)[walker]
    return chosen[np.argsort(progress)].reshape(shape)


def drawn_groups(
    walkers: list[Walker],
    draws: Params,
    dims: Mapping[str, tuple[str, ...]],
    coords: dict[str, Any],
    chosen: Array | None = None,
) -> dict[str, Any]:
    """The `draws` of all chains end to end, and the sampler's statistics, as ArviZ's groups.

    `chosen` is a result of `resampled`.
    """
    import xarray as xr

    stats = np.concatenate([walker.draws.stats for walker in walkers])
    chosen = np.arange(len(stats)).reshape(len(walkers), -1) if chosen is None else chosen
    index = dict(zip(("chain", "draw"), map(np.arange, chosen.shape), strict=True))
    variables = {name: ((*index, *dims[name]), values[chosen]) for name, values in draws.items()}
    columns: dict[str, Any] = {
        n: (tuple(index), stats[chosen, i].astype(kind)) for n, (i, kind) in _STATS.items()
    }
    return {
        "posterior": xr.Dataset(variables, index | coords),
        "sample_stats": xr.Dataset(columns, index),
    }


def bare_groups(
    spec: Specification, walkers: list[Walker], chosen: Array | None = None
) -> dict[str, Any]:
    """The free variables and the sampler's statistics, as they were drawn."""
    draws = spec.variables(np.concatenate([points_of(spec, walker) for walker in walkers]))
    return drawn_groups(walkers, draws, spec.dims(), spec.coords(), chosen)


def assembled(spec: Specification, walkers: list[Walker], chosen: Array | None) -> InferenceData:
    """Relabelled, and with all that follows from the free variables."""
    groups, structure, dims = bare_groups(spec, walkers, chosen), spec.structure, spec.dims()
    source = BuiltIn(groups, spec)
    points, lp = spec.points(source.draws), groups["sample_stats"]["lp"].values
    if source.periodic().any():  # the squeeze is no part of the model
        lp[...] = source.by_chain(source.log_likelihood(source.to_x(source.draws)))
    lp -= spec.prior_mass.log_mass
    derived = spec.coefficients(points)
    if "transition" not in source.draws:
        derived["transition"] = np.array([structure.estimate(p).transition for p in points])
    variables = {n: (("chain", "draw", *dims[n]), source.by_chain(v)) for n, v in derived.items()}
    posterior = groups["posterior"].assign(variables).assign_attrs({RECORD: spec.record()})
    groups |= {"posterior": posterior[list(dims)].assign_coords(posterior.coords)}
    groups |= spec.data_groups()
    return inference_data(relabelled_groups(source))
