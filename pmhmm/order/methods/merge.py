"""Merging states into regimes by likelihood-ratio tests (Holzmann and Schwaiger 2014).

States form one regime when they leave alike and are entered in constant shares. The model is then
the same as one with a single state in their place, whose emission is their mixture.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import entr

from pmhmm.chains import Markov, base
from pmhmm.chains.base import group_of_state
from pmhmm.chains.markov import Regimes
from pmhmm.emissions.mixture import Mixture
from pmhmm.estimation.multistart import SearchOptions, maximise_from
from pmhmm.estimation.result import Fit, fit_of, solution_of
from pmhmm.estimation.starts import loosened
from pmhmm.inference.frozen import FrozenHMM, definition_of
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate, Structure
from pmhmm.order.descriptive import ridgeline_ratio
from pmhmm.order.methods import criteria
from pmhmm.order.study import DoesNotApply, Outcome, Study, check_test_level, simulated_p_value
from pmhmm.support.display import Block, Result, note_blocks, states_in_words
from pmhmm.support.errors import check_count
from pmhmm.support.parallel import Workers, generator, root_seed
from pmhmm.support.types import Array, Seed

# On the boundary the chi-square limit fails, so a test simulates up to this many series. It stops
# once so many exceed its statistic (Besag and Clifford 1991).
_MOST_DRAWS, _EXCEEDING = 199, 10
# A boundary takes freedom away, so a chi-square p-value this small rejects all the same.
_BEYOND_DOUBT = 1e-4


def reduced_transition(transition: ArrayLike, partition: Iterable[Iterable[int]]) -> Array:
    """The (K, K) matrix with `partition` as regimes, and the same long-run flows between them."""
    matrix = base.check_probabilities(transition, "transition")
    if not base.is_irreducible(matrix):
        raise ValueError(
            "The reduced matrix needs a chain in which every state can reach every other."
        )
    groups = base.group_of_state(base.check_partition(partition, len(matrix)))
    return base.spread_out(*base.lump(matrix, groups), groups)


def reduced_model(model: FrozenHMM, partition: Iterable[Iterable[int]]) -> FrozenHMM:
    """The stationary model with a state for each group, whose emission mixes the group's states."""
    groups = base.check_partition(partition, model.n_states)
    between, share = base.lump(model.transition, base.group_of_state(groups))
    size = max(map(len, groups))
    if size == 1:
        return FrozenHMM(between, model.emission, model.params)
    members = np.array([group + group[:1] * (size - len(group)) for group in groups])
    used = np.arange(size) < np.array([[len(group)] for group in groups])
    params = {name: value[members] for name, value in model.params.items()}
    mixture = Mixture(model.emission, size)
    return FrozenHMM(
        between, mixture, params | {next(iter(mixture.layout())): share[members] * used}
    )


@dataclass(frozen=True, eq=False, repr=False)
class MergeTest(Result):
    """The test that `partition`'s groups are regimes. A small p-value says that they are not.

    Attributes
    ----------
    p_value : float
        From the bootstrap if one was asked for or the boundary needs one, and else `chi2_p_value`.
    boundary : bool
        Whether a transition between groups is zero, where the chi-square limit fails.
    fit : Fit
        The fit under the restriction, with the states labelled as in the full fit.
    """

    partition: list[list[int]]
    statistic: float
    df: int
    p_value: float
    chi2_p_value: float
    boundary: bool
    fit: Fit
    notes: tuple[str, ...]

    @cached_property
    def model(self) -> FrozenHMM:
        """The reduced model, with mixture emissions and the likelihood of `fit`."""
        return reduced_model(self.fit.model, self.partition)

    def _blocks(self) -> list[Block]:
        title = (
            f"Regimes {self.partition}: statistic {self.statistic:.3f} on {self.df} degrees of "
            f"freedom, p = {self.p_value:.4g}."
        )
        return [title, *note_blocks(self.notes)]


@dataclass(frozen=True, eq=False, repr=False)
class Merging(Result):
    """The regimes that backward selection found.

    Attributes
    ----------
    steps : DataFrame
        The most plausible merge at each step, with its test. The last may be rejected.
    fit : Fit
        The fit restricted to `partition`.
    """

    partition: list[list[int]]
    steps: pd.DataFrame
    fit: Fit
    notes: tuple[str, ...]

    @property
    def n_states(self) -> int:
        """The number of regimes."""
        return len(self.partition)

    @cached_property
    def model(self) -> FrozenHMM:
        """The reduced model, with mixture emissions and the likelihood of `fit`."""
        return reduced_model(self.fit.model, self.partition)

    def _blocks(self) -> list[Block]:
        title = f"{self.fit.n_states} states form {self.n_states} regimes: {self.partition}."
        tables = [self.steps] if len(self.steps) else []
        return [title, *tables, *note_blocks(self.notes)]


def _refitted(
    problem: Problem, starts: list[Estimate], partition: base.Partition | None = None
) -> Fit:
    chain = Markov() if partition is None else Regimes(partition)
    structure = Structure(problem.family, len(starts[0].initial), chain)
    found = maximise_from(problem, structure, starts, SearchOptions(tol=1e-5))
    return fit_of(problem, found, sort=False)


def _statistic(full: Fit, restricted: Fit) -> float:
    if restricted.loglik > full.loglik + 1e-3:  # so the full fit was a local maximum
        full = _refitted(solution_of(full).problem, [definition_of(restricted.model).estimate])
    return max(2 * (full.loglik - restricted.loglik), 0.0)


def _restrict(problem: Problem, task: tuple[list[Estimate], base.Partition]) -> Fit:
    starts, partition = task
    return _refitted(problem, [loosened(start, 1e-3) for start in starts], partition)


def _replicate(problem: Problem, task: tuple[FrozenHMM, base.Partition, int, int]) -> float:
    null, partition, root, draw = task
    replica = problem.on(null.simulate_like(problem.data, generator(root, "merge", draw)))
    full = _refitted(replica, [loosened(definition_of(null).estimate)])
    return _statistic(full, _restrict(replica, ([definition_of(full.model).estimate], partition)))


def _sequential_p_value(statistic: float, restricted: Fit, root: int, workers: Workers) -> float:
    assert isinstance(restricted.chain, Regimes)
    simulated: list[float] = []
    for first in range(0, _MOST_DRAWS, _EXCEEDING):
        draws = range(first, min(first + _EXCEEDING, _MOST_DRAWS))
        tasks = [(restricted.model, restricted.chain.partition, root, draw) for draw in draws]
        simulated += workers.map(_replicate, solution_of(restricted).problem, tasks)
        exceeding = np.flatnonzero(np.array(simulated) >= statistic - 1e-6)
        if len(exceeding) >= _EXCEEDING:
            return _EXCEEDING / (exceeding[_EXCEEDING - 1] + 1.0)
    return simulated_p_value(statistic, simulated)


def _test(full: Fit, restricted: Fit, bootstrap: int, root: int, workers: Workers) -> MergeTest:
    assert isinstance(restricted.chain, Regimes)
    partition = restricted.chain.partition
    problem = solution_of(full).problem
    k, r = full.n_states, len(partition)
    statistic = _statistic(full, restricted)
    df = k**2 - 2 * k - r**2 + 2 * r
    p_value = chi2_p_value = float(stats.chi2.sf(statistic, df)) if df else 1.0
    member = np.eye(r)[base.group_of_state(partition)]
    flows = member.T @ (restricted.model.stationary[:, None] * restricted.model.transition) @ member
    boundary = bool(flows.min() * len(problem.data) < 0.01)
    if check_count(bootstrap, "bootstrap", 0):
        tasks = [(restricted.model, partition, root, draw) for draw in range(bootstrap)]
        p_value = simulated_p_value(statistic, workers.map(_replicate, problem, tasks))
    elif boundary and df and chi2_p_value > _BEYOND_DOUBT:
        p_value = _sequential_p_value(statistic, restricted, root, workers)
    notes = []
    for name, fit in ("full", full), ("restricted", restricted):
        if not fit.converged:
            notes.append(f"The {name} fit of the merging test is doubtful. {fit.notes[0]}")
    groups = [list(group) for group in partition]
    return MergeTest(
        groups, statistic, df, p_value, chi2_p_value, boundary, restricted, tuple(notes)
    )


def _check_fit(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"Pass the result of pmhmm.fit, not {type(fit).__name__}.")
    structure = solution_of(fit).structure
    if not structure.is_plain:
        raise DoesNotApply("The merging test needs a Markov fit without formulas or lags.")
    free = Structure(structure.family, fit.n_states)
    constrained = fit.n_params != free.n_params or fit.data.known_states is not None
    if not structure.initial_is("stationary") or fit.prior is not None or constrained:
        raise DoesNotApply(
            "The merging test needs a maximum-likelihood fit of a Markov chain with a stationary "
            "start and no constraints. Fit again with the defaults."
        )


def merge_test(
    fit: Fit,
    partition: Iterable[Iterable[int]],
    bootstrap: int = 0,
    random_seed: Seed = None,
    n_jobs: int | None = None,
) -> MergeTest:
    """Test whether each group of `partition`, a list of lists of states, is one regime.

    With k states and r groups there are k^2 - 2k - r^2 + 2r degrees of freedom. `bootstrap` is a
    number of series to simulate under the restriction. On the boundary, some are simulated anyway.
    """
    _check_fit(fit)
    groups = base.check_partition(partition, fit.n_states)
    restricted = _restrict(solution_of(fit).problem, ([definition_of(fit.model).estimate], groups))
    return _test(fit, restricted, bootstrap, root_seed(random_seed), Workers(n_jobs))


def coarsenings(partition: Sequence[Sequence[int]]) -> list[base.Partition]:
    """Every way to join two of the groups."""
    n_states, result = sum(map(len, partition)), []
    for a, b in itertools.combinations(partition, 2):
        rest = [group for group in partition if group is not a and group is not b]
        result.append(base.check_partition([[*a, *b], *rest], n_states))
    return result


def _select(fit: Fit, alpha: float, bootstrap: int, root: int, workers: Workers) -> Merging:
    check_test_level(alpha, bootstrap, "bootstrap")
    partition = [[k] for k in range(fit.n_states)]
    current = fit
    tests = []
    while len(partition) > 1:
        starts = [definition_of(fit.model).estimate]
        if current is not fit:
            starts.append(definition_of(current.model).estimate)
        tasks = [(starts, candidate) for candidate in coarsenings(partition)]
        # The candidates have equal degrees of freedom, so the likeliest has the largest p-value.
        best = max(
            workers.map(_restrict, solution_of(fit).problem, tasks),
            key=lambda f: (not f.degenerate, f.loglik),
        )
        tests.append(_test(fit, best, bootstrap, root, workers))
        if tests[-1].p_value <= alpha:
            break
        partition, current = tests[-1].partition, best
    columns = ["partition", "statistic", "df", "p_value", "boundary"]
    steps = pd.DataFrame(
        [[getattr(test, name) for name in columns] for test in tests], columns=columns
    )
    steps["merged"] = steps["p_value"] > alpha
    steps.index = pd.RangeIndex(1, len(steps) + 1, name="step")
    notes = dict.fromkeys(note for test in tests for note in test.notes)
    return Merging(partition, steps, current, tuple(notes))


def merge_states(
    fit: Fit,
    alpha: float = 0.05,
    bootstrap: int = 0,
    random_seed: Seed = None,
    n_jobs: int | None = None,
) -> Merging:
    """Backward selection: join the likeliest pair of groups until a test at `alpha` rejects."""
    _check_fit(fit)
    return _select(fit, alpha, bootstrap, root_seed(random_seed), Workers(n_jobs))


def run(study: Study, start: str = "bic", alpha: float = 0.05, bootstrap: int = 0) -> Outcome:
    if start not in ("aic", "bic"):
        raise ValueError(f"start must be 'bic' or 'aic', not {start!r}.")
    study.require_mixture(2)
    study.require_no_constraints(markov=True)
    fit = study.fits[criteria.run(study, start).choice or min(study.fits)]
    note = (
        f"merge starts from {start.upper()}'s {states_in_words(fit.n_states)} and counts "
        "regimes, each of which may be a mixture"
    )
    if not solution_of(fit).structure.initial_is("stationary") or fit.prior is not None:
        fit = _refitted(
            Problem(fit.data, fit.model.emission), [loosened(definition_of(fit.model).estimate)]
        )
        note += ". It refitted them by maximum likelihood with a stationary start"
    result = _select(fit, alpha, bootstrap, study.root, study.workers)
    notes = (f"{note}: {result.partition}.", *(f"merge: {text}" for text in result.notes))
    return Outcome(result.n_states, detail=result, notes=notes, model=result.model)


# Clusters of states within the regimes (Holzmann and Schwaiger 2014, 3.2).
#
# Joining states of one regime loses nothing about the dependence, so only those are candidates.

_THRESHOLDS = {"entropy": 0.05, "ridgeline_ratio": 0.8, "ridgeline_unimodal": 1.0}
# The last merge always removes all the entropy, however little there was. Two clusters overlap
# only if the data leave this share of the doubt about which is which: for two like normals,
# if they are under about 4.5 standard deviations apart.
_LEAST_DOUBT = 0.05
Groups = Sequence[Sequence[int]]


@dataclass(frozen=True, eq=False, repr=False)
class Clustering(Result):
    """States joined into clusters. `steps` has every merge within the regimes, made or not."""

    partition: list[list[int]]
    method: str
    steps: pd.DataFrame
    fit: Fit
    notes: tuple[str, ...]

    @cached_property
    def model(self) -> FrozenHMM:
        """The model with a state for each cluster."""
        return reduced_model(self.fit.model, self.partition)

    @property
    def labels(self) -> Any:
        """The cluster at each step, by global decoding."""
        return self.model.viterbi(self.fit.data)

    def _blocks(self) -> list[Block]:
        return [
            f"Clusters by {self.method}: {self.partition}.",
            self.steps,
            *note_blocks(self.notes),
        ]


def _ratio(model: FrozenHMM, pair: Groups) -> float:
    """The ridgeline ratio of two clusters, each as the normal of its mean and covariance."""
    mu = model.params["mu"].reshape(model.n_states, -1)
    cov = (
        model.params["cov"] if "cov" in model.params else model.params["sigma"][:, None, None] ** 2
    )
    weights, means, covs = [], [], []
    for group in map(list, pair):
        weights.append(model.stationary[group].sum())
        share = model.stationary[group] / weights[-1]
        means.append(share @ mu[group])
        offsets = mu[group] - means[-1]
        covs.append(np.einsum("k,kij->ij", share, cov[group]) + (offsets.T * share) @ offsets)
    return ridgeline_ratio(np.array(weights), np.array(means), np.array(covs))


def cluster_states(
    regimes: Merging | MergeTest, method: str = "entropy", threshold: float | None = None
) -> Clustering:
    """Join overlapping states within each regime, and decode the clusters.

    "entropy" merges while the local decoding entropy falls by at least the share `threshold`
    (0.05); a pair that the data tell apart counts as no fall. For normal states, "ridgeline_ratio"
    merges while a pair's ratio is at least `threshold` (0.8), and "ridgeline_unimodal" while a
    pair has a single mode.
    """
    if method not in _THRESHOLDS:
        raise ValueError(f"method must be one of {list(_THRESHOLDS)}, not {method!r}.")
    fit = regimes.fit
    threshold = _THRESHOLDS[method] if threshold is None else threshold
    if method != "entropy" and fit.model.emission.shape != "normal":
        raise DoesNotApply("The ridgeline needs normal states. Use method='entropy'.")
    regime = group_of_state(tuple(map(tuple, regimes.partition)))
    smoothed = np.asarray(fit.model.smooth(fit.data))

    def entropy(groups: Groups) -> float:
        return float(sum(entr(smoothed[:, list(group)].sum(axis=1)).sum() for group in groups))

    def overlap(old: Groups, new: Groups) -> float:
        pair = [group for group in old if group not in new]
        if method != "entropy":
            return _ratio(fit.model, pair)
        sizes = np.array([smoothed[:, list(group)].sum() for group in pair]) + 1e-300
        fall = entropy(old) - entropy(new)
        without_data = sizes @ np.log(sizes.sum() / sizes)
        return fall / entropy(old) if fall > _LEAST_DOUBT * without_data else 0.0

    current: Groups = [(k,) for k in range(fit.n_states)]
    rows = [(current, entropy(current), np.nan, True)]
    while within := [
        c for c in coarsenings(current) if all(np.ptp(regime[list(g)]) == 0 for g in c)
    ]:
        score, current = max((overlap(current, candidate), candidate) for candidate in within)
        rows.append((current, entropy(current), score, rows[-1][3] and score >= threshold))
    measure = "reduction" if method == "entropy" else "ratio"
    steps = pd.DataFrame(rows, columns=["partition", "entropy", measure, "merged"]).rename_axis(
        "step"
    )
    steps["partition"] = [[list(group) for group in groups] for groups in steps["partition"]]
    chosen = steps["partition"][steps["merged"]].iloc[-1]
    return Clustering(chosen, method, steps, fit, regimes.notes)
