"""NUTS for the built-in families, through nutpie on the package's own kernels.

No PyTensor graph is compiled, so new data and other orders start at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmhmm._types import Array, InferenceData, Params, Seed
from pmhmm.bayes.builtin import BuiltIn
from pmhmm.bayes.relabel import relabelled_groups
from pmhmm.bayes.specification import RECORD, Density, Specification
from pmhmm.chain import Chain
from pmhmm.compat import groups_of, inference_data, quietly_imported
from pmhmm.estimation.fitting import Ladder
from pmhmm.estimation.problem import Estimate, Problem, Structure
from pmhmm.estimation.search import Effort
from pmhmm.estimation.starts import conform, loosened
from pmhmm.limits import MAX_CELLS, MAX_DRAWS, MAX_WORKERS, check_count
from pmhmm.parallel import Workers, generator, root_seed
from pmhmm.priors import Prior
from pmhmm.progress import stages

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
    chain: Chain
    estimate: Estimate | None
    nuts: Nuts
    seed: int


def _interior(spec: Specification, estimate: Estimate | None) -> Estimate:
    """A point near the EM estimate, but off its zeros and spikes, where NUTS cannot start."""
    problem, n = spec.problem, spec.chain.n_states
    weights, counts = np.ones((len(problem.data), n)), np.zeros((n, n))
    if estimate is not None:
        _, weights, slopes, _ = problem.trellis(estimate).gradients()
        weights, counts = weights + 0.5 / len(weights), slopes[0] * estimate.transition
    start = Estimate(
        counts + spec.concentration,
        np.full(n, 1 / n),
        problem.family.guess(problem.sample, weights),
    )
    if estimate is None:  # with no data to go by, each variable starts at the unit of its scale
        coordinates = spec.coordinates(_usable(spec, start))
        return coordinates.estimate_of(coordinates.constrain(np.zeros(coordinates.size)))
    return loosened(_usable(spec, start), 1e-6)


def _usable(spec: Specification, estimate: Estimate) -> Estimate:
    return conform(spec.problem, Structure(spec.chain), estimate)


class _OnePeriod:
    """Angles squeezed into the turn around the start.

    On a periodic coordinate, a trajectory that is fast enough circles for ever without a U-turn.
    """

    def __init__(self, density: Density, centre: Array, periodic: Array) -> None:
        self.density, self.centre, self.periodic = density, centre[periodic], periodic

    def unsqueezed(self, z: Array) -> tuple[Array, Array, Array]:
        """The coordinates, the log Jacobian, and how far toward the cut each angle is."""
        x, turn = z.copy(), np.tanh((z[..., self.periodic] - self.centre) / np.pi)
        x[..., self.periodic] = self.centre + np.pi * turn
        return x, np.log1p(-(turn**2)).sum(axis=-1), turn

    @np.errstate(divide="ignore")
    def __call__(self, z: Array) -> tuple[float, Array]:
        x, log_jacobian, turn = self.unsqueezed(z)
        value, gradient = self.density(x)
        gradient[self.periodic] = gradient[self.periodic] * (1 - turn**2) - 2 * turn / np.pi
        return value + float(log_jacobian), gradient


def _run_chain(problem: Problem, job: _Job) -> tuple[Params, dict[str, Array]]:
    nutpie = quietly_imported("nutpie")
    spec = Specification(problem, job.chain)
    coordinates = spec.coordinates(_interior(spec, job.estimate))
    density, centre = spec.density(coordinates), coordinates.origin
    squeezed = _OnePeriod(density, centre, coordinates.periodic)
    jitter = 0.1 / np.sqrt(len(problem.data))
    model = quietly_imported("nutpie.compiled_pyfunc").from_pyfunc(
        coordinates.size,
        lambda: squeezed if squeezed.periodic.any() else density,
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
    )
    try:
        groups = groups_of(sampler.wait())
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    stats = {ours: groups["sample_stats"][theirs].values[0] for theirs, ours in _STATS.items()}
    x, log_jacobian, _ = squeezed.unsqueezed(groups["posterior"]["x"].values[0])
    return spec.from_x(coordinates, x), stats | {"lp": stats["lp"] - log_jacobian}


def _attempt(problem: Problem, job: _Job) -> Any:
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
        chains: Mapping[Chain, Estimate | None],
        nuts: Nuts,
        root: int,
        workers: Workers,
    ) -> None:
        self._specs = {chain.n_states: Specification(problem, chain) for chain in chains}
        n_params = sum(problem.n_params(Structure(chain)) for chain in chains)
        check_count(nuts.size * n_params, "Draws times parameters", 0, MAX_CELLS)
        jobs = []
        for chain, estimate in chains.items():
            seeds = generator(root, "nuts", chain.n_states).integers(2**62, size=nuts.chains)
            jobs += [_Job(chain, estimate, nuts, int(seed)) for seed in seeds]
        self._results = list(zip(jobs, workers.map(_attempt, problem, jobs), strict=True))

    def of(self, n_states: int) -> InferenceData:
        own = [result for job, result in self._results if job.chain.n_states == n_states]
        return _assemble(self._specs[n_states], own)


def sample(
    y: Any,
    n_states: int,
    emission: Any = "normal",
    prior: Prior | None = None,
    initial: Any = "stationary",
    *,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.85,
    random_seed: Seed = None,
    progressbar: bool = True,
    n_jobs: int | None = None,
    **constraints: Any,
) -> InferenceData:
    """Draw from the posterior of a built-in family by NUTS, starting from the EM estimate.

    The draws are relabelled, ready for ArviZ. They record their model, so the functions that work
    on draws need no `model`. The arguments are those of `pmhmm.fit` and `pm.sample`, but `prior`
    defaults to `Prior()`, a "free" start is uniform on the simplex, and constraints are refused.
    """
    spec = Specification.pose(y, n_states, emission, prior, initial, constraints)
    nuts, root, workers = (
        Nuts(draws, tune, chains, target_accept),
        root_seed(random_seed),
        Workers(n_jobs),
    )
    problem, estimate = spec.problem, None
    with stages(["EM start", "NUTS"], progressbar) as begin:
        if problem.sample.seen.any():
            problem.check_estimable()
            likelihood = Problem(problem.data, problem.family)
            estimate = (
                Ladder(likelihood, "stationary", Effort(), root, workers).fit(n_states)._estimate
            )
        begin("NUTS")
        return Posteriors(problem, {spec.chain: estimate}, nuts, root, workers).of(n_states)
