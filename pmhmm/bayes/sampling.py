"""NUTS for the built-in families, through nutpie on the package's own kernels.

No PyTensor graph is compiled, so new data and other orders start at once.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmhmm.bayes.builtin import BuiltIn
from pmhmm.bayes.modes import missed_modes
from pmhmm.bayes.relabel import relabelled_groups
from pmhmm.bayes.specification import RECORD, Specification
from pmhmm.bayes.warm_up import has_ridge, interior
from pmhmm.estimation.fitting import Ladder
from pmhmm.estimation.result import solution_of
from pmhmm.estimation.search import Effort
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.prior import Prior
from pmhmm.support.compat import groups_of, inference_data, low_rank_adaptation, quietly_imported
from pmhmm.support.limits import MAX_CELLS, MAX_DRAWS, MAX_WORKERS, check_count, check_size
from pmhmm.support.parallel import Workers, generator, root_seed
from pmhmm.support.progress import stages
from pmhmm.support.types import Array, InferenceData, Params, Seed

_STATS = {
    "diverging": "diverging",
    "logp": "lp",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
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


class _Job(NamedTuple):
    structure: Structure
    estimate: Estimate | None
    nuts: Nuts
    seed: int


def _run_chain(problem: Problem, job: _Job) -> tuple[Params, dict[str, Array]]:
    nutpie = quietly_imported("nutpie")

    spec = Specification(problem, job.structure)
    density = spec.density(interior(spec, job.estimate), one_turn=True)
    coordinates = density.coordinates
    centre, jitter = coordinates.origin, 0.1 / np.sqrt(len(problem.data))
    model = quietly_imported("nutpie.compiled_pyfunc").from_pyfunc(
        coordinates.size,
        lambda: density,
        lambda *_: lambda x: {"x": x},
        [np.dtype(float)],
        [(coordinates.size,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(centre, jitter),
    )
    nuts = job.nuts
    sampler = nutpie.sample(
        model,
        draws=nuts.draws,
        tune=nuts.tune,
        chains=1,
        seed=job.seed,
        target_accept=nuts.target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,  # a blocking call would swallow Ctrl-C and return part of the draws
        **(low_rank_adaptation(nutpie) if has_ridge(density) else {}),
    )
    try:
        groups = groups_of(sampler.wait())
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    stats = {ours: groups["sample_stats"][theirs].values[0] for theirs, ours in _STATS.items()}
    points = coordinates.constrain(groups["posterior"]["x"].values[0])
    if coordinates.periodic.any():  # the squeeze is no part of the model
        plain = spec.density(coordinates.template)
        stats["lp"] = plain.at_each(plain.coordinates.unconstrain(points))
    draws = spec.variables(points) | spec.coefficients(points)
    if "transition" not in draws:
        draws["transition"] = np.array([job.structure.estimate(p).transition for p in points])
    return draws, stats


def _attempt(problem: Problem, job: _Job) -> Any:
    if not job.structure.n_params:
        return ValueError("Every parameter is fixed, so there is nothing to draw. Free one.")
    try:
        return _run_chain(problem, job)
    except (RuntimeError, ValueError, ArithmeticError) as error:
        return ValueError(
            f"NUTS could not run: {error} Check the prior against the scale of the data."
        )


def _assemble(spec: Specification, chains: list[Any]) -> InferenceData:
    import xarray as xr

    for result in chains:
        if isinstance(result, Exception):
            raise result
    draws, stats = (
        {k: np.stack([chain[i][k] for chain in chains]) for k in chains[0][i]} for i in (0, 1)
    )
    index = dict(zip(("chain", "draw"), map(np.arange, stats["lp"].shape), strict=True))
    variables = {name: ((*index, *dims), draws[name]) for name, dims in spec.dims().items()}
    groups = {
        "posterior": xr.Dataset(variables, index | spec.coords(), {RECORD: spec.record()}),
        "sample_stats": xr.Dataset(
            {name: (tuple(index), value) for name, value in stats.items()}, index
        ),
    } | spec.data_groups()
    return inference_data(relabelled_groups(BuiltIn(groups, spec)))


class Posteriors:
    """Samples several orders of one problem, with all their chains sharing the workers."""

    def __init__(
        self,
        problem: Problem,
        starts: Mapping[Structure, Estimate | None],
        nuts: Nuts,
        root: int,
        workers: Workers,
    ) -> None:
        self._specs = {each.n_states: Specification(problem, each) for each in starts}
        n_params = sum(structure.n_params for structure in starts)
        check_count(nuts.size * n_params, "Draws times parameters", 0, MAX_CELLS)
        jobs = []
        for structure, estimate in starts.items():
            seeds = generator(root, "nuts", structure.n_states).integers(2**62, size=nuts.chains)
            jobs += [_Job(structure, estimate, nuts, int(seed)) for seed in seeds]
        self._results = list(zip(jobs, workers.map(_attempt, problem, jobs), strict=True))

    def of(self, n_states: int) -> InferenceData:
        own = [result for job, result in self._results if job.structure.n_states == n_states]
        return _assemble(self._specs[n_states], own)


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
        idata = Posteriors(problem, {spec.structure: estimate}, nuts, root, workers).of(order)
    doubts = *problem.family.doubts(problem.sample), missed_modes(spec, groups_of(idata))
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=2)
    return idata
