"""NUTS for the built-in families, on the package's own kernels.

No PyTensor graph is compiled, so new data and other orders start at once.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmhmm.bayes.builtin import BuiltIn
from pmhmm.bayes.modes import Mode, find_modes, missed_modes
from pmhmm.bayes.relabel import relabelled_groups
from pmhmm.bayes.source import Source
from pmhmm.bayes.specification import RECORD, Specification
from pmhmm.bayes.walker import Walker
from pmhmm.estimation.ladder import Ladder
from pmhmm.estimation.result import solution_of
from pmhmm.estimation.search import Effort
from pmhmm.kernels import nuts as kernel
from pmhmm.model.coordinates import Coordinates
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.prior import Prior
from pmhmm.support.compat import groups_of, inference_data
from pmhmm.support.limits import MAX_CELLS, MAX_DRAWS, MAX_WORKERS, check_count, check_size
from pmhmm.support.parallel import Workers, generator, root_seed
from pmhmm.support.progress import stages
from pmhmm.support.types import Array, InferenceData, Params, Seed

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


def drawn_groups(
    walkers: list[Walker],
    draws: Params,
    dims: Mapping[str, tuple[str, ...]],
    coords: dict[str, Any],
) -> dict[str, Any]:
    """The `draws` of all chains end to end, and the sampler's statistics, as ArviZ's groups."""
    import xarray as xr

    stats = np.array([walker.draws.stats for walker in walkers])
    shape = stats.shape[:2]
    index = dict(zip(("chain", "draw"), map(np.arange, shape), strict=True))
    variables = {n: ((*index, *dims[n]), v.reshape(shape + v.shape[1:])) for n, v in draws.items()}
    columns: dict[str, Any] = {
        n: (tuple(index), stats[..., i].astype(kind)) for n, (i, kind) in _STATS.items()
    }
    return {
        "posterior": xr.Dataset(variables, index | coords),
        "sample_stats": xr.Dataset(columns, index),
    }


def add_weights(source: Source, weights: Array | None) -> None:
    if weights is not None:
        by_chain = source.by_chain(weights / weights.mean())
        source.groups["sample_stats"]["weight"] = ("chain", "draw"), by_chain


def bare_groups(spec: Specification, walkers: list[Walker]) -> dict[str, Any]:
    """The free variables and the sampler's statistics, as they were drawn."""
    draws = spec.variables(np.concatenate([points_of(spec, walker) for walker in walkers]))
    return drawn_groups(walkers, draws, spec.dims(), spec.coords())


def assembled(
    spec: Specification, walkers: list[Walker], weights: Array | None = None
) -> InferenceData:
    """Relabelled, and with all that follows from the free variables."""
    groups, structure, dims = bare_groups(spec, walkers), spec.structure, spec.dims()
    source = BuiltIn(groups, spec)
    points, lp = spec.points(source.draws), groups["sample_stats"]["lp"].values
    if source.periodic().any():  # the squeeze is no part of the model
        lp[...] = source.by_chain(source.log_likelihood(source.to_x(source.draws)))
    lp -= spec.prior_mass.log_mass
    add_weights(source, weights)
    derived = spec.coefficients(points)
    if "transition" not in source.draws:
        derived["transition"] = np.array([structure.estimate(p).transition for p in points])
    variables = {n: (("chain", "draw", *dims[n]), source.by_chain(v)) for n, v in derived.items()}
    posterior = groups["posterior"].assign(variables).assign_attrs({RECORD: spec.record()})
    groups |= {"posterior": posterior[list(dims)].assign_coords(posterior.coords)}
    groups |= spec.data_groups()
    return inference_data(relabelled_groups(source))


class _Job(NamedTuple):
    structure: Structure
    mode: Mode
    nuts: Nuts
    rng: np.random.Generator


def _run_chain(problem: Problem, job: _Job) -> Walker:
    density = Specification(problem, job.structure).density(job.mode.point, one_turn=True)
    walker = Walker(job.mode, density, job.rng)
    walker.tune(density, job.nuts.tune, job.nuts.target_accept)
    walker.reach(density, job.nuts.draws)
    return walker


def posterior(
    spec: Specification, estimate: Estimate | None, nuts: Nuts, root: int, workers: Workers
) -> InferenceData:
    """All chains start in the mode above the estimate."""
    structure = spec.structure
    check_room(nuts, structure.n_params)
    mode = find_modes(spec, [] if estimate is None else [estimate])[0]
    rngs = (generator(root, "nuts", structure.n_states, chain) for chain in range(nuts.chains))
    jobs = [_Job(structure, mode, nuts, rng) for rng in rngs]
    return assembled(spec, workers.map(_run_chain, spec.problem, jobs))


def sample(
    y: Any,
    n_states: int,
    emission: Any = "normal",
    prior: Prior | None = None,
    initial: Any = "stationary",
    *,
    formula: Any = None,
    chain: Any = "markov",
    forbidden: Any = None,
    fixed: Any = None,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.85,
    random_seed: Seed = None,
    progressbar: bool = True,
    n_jobs: int | None = None,
) -> InferenceData:
    """Draw from the posterior of a built-in family by NUTS, starting from the EM estimate.

    The draws are relabelled, ready for ArviZ. They record their model, so the functions that work
    on draws need no `model`. The arguments are those of `pmhmm.fit` and `pm.sample`, but `prior`
    defaults to `Prior()`, and a "free" start is uniform on the simplex. A fixed value has no prior.
    A formula for `mu` adds `mu_coefficients`, and random intercepts are drawn with the rest.
    """
    order = check_size(n_states)
    description = Description.pose(chain, initial, forbidden, fixed, order, formula)
    spec = Specification.pose(y, emission, prior, description, order)
    nuts, workers = Nuts(draws, tune, chains, target_accept), Workers(n_jobs)
    problem, root, estimate = spec.problem, root_seed(random_seed), None
    with stages(["EM start", "NUTS"], progressbar) as begin:
        if problem.sample.seen.any():
            problem.check_estimable()
            ladder = Ladder(replace(problem, prior=None), description, Effort(), root, workers)
            estimate = solution_of(ladder.fit(order)).estimate
        begin("NUTS")
        idata = posterior(spec, estimate, nuts, root, workers)
    doubts = *problem.family.doubts(problem.sample), missed_modes(spec, groups_of(idata))
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=2)
    return idata
