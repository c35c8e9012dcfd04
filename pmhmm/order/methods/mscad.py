"""MSCAD: order by fusing the atoms of an overfitted mixture (McGillivray 2012, 3.5)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from pmhmm._compiled.kernels.mscad import settle
from pmhmm._compiled.kernels.trellis import contiguous, log_sum_exp
from pmhmm.chains import Independent
from pmhmm.data.observations import Data, Observations
from pmhmm.emissions import MvNormal, Normal
from pmhmm.emissions.counts import poisson_logpmf
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.multistart import SearchOptions, bounded_loglik
from pmhmm.estimation.result import Fit, NestedFits, solution_of
from pmhmm.inference.frozen import FrozenHMM
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.order.study import DoesNotApply, Outcome, RejectedByData, Study, StudySettings
from pmhmm.support.display import Block, Result, note_blocks, states_in_words
from pmhmm.support.errors import check_size
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Array

# The path of a mixture's atoms as MSCAD's penalty grows.

# Thresholds, in standard deviations of a state. The path goes on doubling until one atom is left.
THRESHOLDS = np.concatenate([np.geomspace(0.05, 4, 50), 4 * 2.0 ** np.arange(1, 12)])
PSEUDO_COUNT = np.log(20)
# The thesis's ranges of lambda, in the units of the data. It prints no grid within them.
THESIS_THRESHOLDS = {False: np.arange(2, 16) / 10, True: np.arange(4, 17) / 10}


class Tuning(NamedTuple):
    """The constants that `python -m benchmarks.constants` varies."""

    slope: float = 0.3  # of SCAD, over sqrt(n) lambda
    start_variance: float = 0.36  # as a share of the data's, within islands
    share_of_bic: float = 0.42  # what the balanced criterion charges for a parameter


class Atoms(NamedTuple):
    """A mixture on the working scale. `copies` counts the starting atoms fused in each."""

    places: Array
    weights: Array
    copies: Array
    cov: Array

    def reordered(self, order: Array) -> "Atoms":
        return Atoms(self.places[order], self.weights[order], self.copies[order], self.cov.copy())


def _chain_order(atoms: Atoms) -> Array:
    """The shortest of the paths that always step to the nearest atom not yet visited."""
    if atoms.places.shape[1] == 1:
        return np.argsort(atoms.places[:, 0], kind="stable")
    whitened = np.linalg.solve(np.linalg.cholesky(atoms.cov), atoms.places.T).T
    distance = np.linalg.norm(whitened[:, None] - whitened, axis=-1)
    every = np.arange(len(distance))
    paths = [every]
    closed = np.diag(np.full(len(every), np.inf))
    length = np.zeros(len(every))
    for _ in every[1:]:
        nearest = (distance[paths[-1]] + closed).argmin(axis=1)
        length += distance[paths[-1], nearest]
        closed[every, nearest] = np.inf
        paths.append(nearest)
    return np.array(paths)[:, length.round(9).argmin()]


def _cell_means(points: Array, count: int) -> list[Array]:
    """The means of equally full cells, cut across the longest direction: in 1-D, quantiles."""
    if count == 1:
        return [points.mean(axis=0)]
    centred = points - points.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    along = centred @ axis
    # The skew fixes the direction, so that mirrored data give the mirrored cells.
    points = points[np.argsort(along * (np.sign((along**3).sum()) or 1))]
    left = count // 2
    cut = round(len(points) * left / count)
    return _cell_means(points[:cut], left) + _cell_means(points[cut:], count - left)


class Points:
    """Distinct observations for the kernel: whitened vectors, or pairs of exposure and count.

    Each `island` starts with atoms of its own. The variance of all the data would hide the
    states within one.
    """

    thresholds = THRESHOLDS

    def __init__(
        self,
        values: Array,
        exposure: Array,
        poisson: bool,
        island: Array | None = None,
        tuning: Tuning | None = None,
    ) -> None:
        self.poisson, self.tuning = poisson, tuning or Tuning()
        island = np.zeros(len(values), dtype=int) if island is None else island
        if poisson:
            self.unit = exposure.mean()
            columns = np.column_stack([exposure / self.unit, values])
        else:
            middles = np.array([values[island == i].mean(axis=0) for i in range(island.max() + 1)])
            self.centre = np.median(values, axis=0)
            within = values - middles[island]
            correlation = np.atleast_2d(np.corrcoef(within.T))
            self.root = within.std(axis=0)[:, None] * np.linalg.cholesky(correlation)
            whitened = np.linalg.solve(self.root, (values - self.centre).T).T
            columns = np.column_stack([np.ones(len(values)), whitened])
        self.rows, first, self.of_step = np.unique(
            columns, axis=0, return_index=True, return_inverse=True
        )
        self.island = island[first]
        self.padding = -len(self.rows) % 4
        self.features = contiguous(np.pad(self.rows.T, ((0, 0), (0, self.padding))))

    def counts(self, steps: Array | slice = slice(None)) -> Array:
        return np.bincount(self.of_step[steps], minlength=len(self.rows)).astype(float)

    def means(self, atoms: Atoms) -> Array:
        """The atoms in the units of the data."""
        if self.poisson:
            return atoms.places**2 / 4 / self.unit
        return self.centre + atoms.places @ self.root.T

    def log_density(self, atoms: Atoms) -> Array:
        """Of each distinct observation, in the units of the data."""
        values = self.rows[:, None, 1:]
        if self.poisson:
            logs = poisson_logpmf(values, self.rows[:, :1, None] * atoms.places**2 / 4)[..., 0]
        else:
            lower = np.linalg.cholesky(atoms.cov)
            z = (values - atoms.places) @ np.linalg.inv(lower).T
            scales = np.sqrt(2 * np.pi) * np.diag(lower) * np.diag(self.root)
            logs = -0.5 * (z**2).sum(axis=-1) - np.log(scales).sum()
        return log_sum_exp(logs + np.log(atoms.weights))

    def _penalty(self, n_obs: float) -> tuple[float, float]:
        """The unit of the gaps, with 0 for a state's own, and SCAD's slope over lambda."""
        return 0.0, self.tuning.slope * np.sqrt(n_obs)

    def settled(self, atoms: Atoms, counts: Array, threshold: float, steps: int = 300) -> Atoms:
        """The penalised estimate nearest to `atoms`."""
        atoms = atoms.reordered(_chain_order(atoms))
        values = self.rows[:, 1:]
        data = self.features, np.append(counts, [0.0] * self.padding), (values.T * counts) @ values
        unit, strength = self._penalty(counts.sum())
        left = settle(*data, *atoms, self.poisson, unit, threshold, strength, PSEUDO_COUNT, steps)
        return atoms.reordered(np.arange(left))

    def _places(self, values: Array, n_atoms: int) -> Array:
        places = np.array(_cell_means(values, n_atoms))
        if not self.poisson:
            return places
        # Tied counts must not start as one atom, nor at a rate of zero.
        lift = min(0.02 * places.mean(), 1.0) + 1e-9
        return 2 * np.sqrt(np.sort(places, axis=0) + lift) + 0.03 * np.arange(n_atoms)[:, None]

    def _start(self, counts: Array, n_atoms: int) -> Atoms:
        steps = np.repeat(np.arange(len(counts)), counts.astype(int))
        values = self.rows[steps, 1:] / self.rows[steps, :1]
        groups = [values[self.island[steps] == i] for i in np.unique(self.island[steps])]
        sizes = np.array([len(group) for group in groups])
        allotted = np.ones(len(groups), int)
        for _ in range(n_atoms - len(groups)):
            allotted[np.argmax(sizes / allotted)] += 1
        places = np.vstack([self._places(*pair) for pair in zip(groups, allotted, strict=True)])
        cov = np.eye(places.shape[1]) * (1.0 if self.poisson else self.tuning.start_variance)
        return Atoms(places, np.full(len(places), 1 / len(places)), np.ones(len(places)), cov)

    def path(self, counts: Array, n_atoms: int) -> list[Atoms]:
        """The estimate at each of `thresholds`, each started from the one before."""
        atoms = self._start(counts, n_atoms)
        path: list[Atoms] = []
        for threshold in self.thresholds:
            if len(atoms.weights) > 1 or not path:
                atoms = self.settled(atoms, counts, threshold)
            path.append(atoms)
        return path


class ThesisPoints(Points):
    """Single values under the penalty, start and lambdas of McGillivray (2012, 3.5 and 3.6)."""

    def __init__(self, values: Array, exposure: Array, poisson: bool) -> None:
        super().__init__(values, exposure, poisson)
        self.thresholds = THESIS_THRESHOLDS[poisson]

    def _penalty(self, n_obs: float) -> tuple[float, float]:
        return 1 / self.unit if self.poisson else self.root[0, 0], n_obs

    def _places(self, values: Array, n_atoms: int) -> Array:
        places = np.quantile(values, (np.arange(n_atoms) + 0.5) / n_atoms, axis=0)
        return 2 * np.sqrt(places + 1e-3) if self.poisson else places

    def path(self, counts: Array, n_atoms: int) -> list[Atoms]:
        start = self._start(counts, n_atoms)
        return [self.settled(start, counts, threshold, 2000) for threshold in self.thresholds]


# Groups of values so far apart that no state could reach from one to the next.

# In standard deviations of a state. Halfway across, each density is below e^-12 of its peak.
_APART = 10.0
_PATIENCE = 2


def islands(values: Array, exposure: Array, poisson: bool, most: int) -> Array:
    """A number for each row's island, from BIC's mixture of at most `most` components."""
    if poisson:
        problem = Problem.from_arguments(Observations([values], exposure=exposure), "poisson")
    else:
        problem = Problem.from_arguments(
            [values], (Normal if values.shape[1] == 1 else MvNormal)(tied=True)
        )
    nested_fits = NestedFits(
        problem, Description(Independent()), SearchOptions(tol=1e-3, light=True), 0, Workers()
    )
    best = nested_fits.fit(1)
    for order in range(2, most + 1):
        if order > best.n_states + _PATIENCE:
            break
        fit = nested_fits.fit(order)
        best = fit if fit.bic < best.bic and not fit.degenerate else best
    params = best.model.params
    places = params["mu"].reshape(best.n_states, -1)
    if poisson:
        places = 2 * np.sqrt(places * exposure.mean())
    elif "sigma" in params:
        places = places / params["sigma"][0]
    else:
        places = np.linalg.solve(np.linalg.cholesky(params["cov"][0]), places.T).T
    island = connected_components(cdist(places, places) < _APART)[1]
    return np.unique(island[best.model.viterbi(problem.data)], return_inverse=True)[1]


# The fit with one variance for all states, if the data allow it.

# On the scale of BIC, "positive" evidence (Kass and Raftery 1995).
_MARGIN = 2.0


def _score(nested_fits: NestedFits, order: int, reference: Fit) -> float:
    """BIC's penalty on the emissions, and AIC's on the chain.

    BIC's on the chain would let a few wide states stand in for more that share one variance.
    """
    fit, problem = nested_fits.fit(order), nested_fits.problem
    loglik = -np.inf if fit.degenerate else fit.loglik
    if collapsed := nested_fits.best_degenerate(
        order
    ):  # a point mass has a variance of its own, too
        loglik = max(loglik, bounded_loglik(problem, collapsed, solution_of(reference).estimate))
    in_chain = solution_of(fit).structure.n_chain_params
    return -2 * loglik + 2 * in_chain + np.log(fit.n_obs) * (fit.n_params - in_chain)


def tied_fit(study: Study, n_states: int) -> tuple[Fit, list[str]]:
    """With notes. Raises if up to that many states with their own variances fit better."""
    family: Any = study.problem.family
    if family.shape == "poisson" or family.tied:
        return study.nested_fits.fit(n_states), []
    tied = study.new_nested_fits(
        replace(study.problem, family=replace(family, tied=True)), study.description
    )
    fit = tied.fit(n_states)
    best = min(_score(tied, order, fit) for order in range(1, n_states + 1))
    for order in range(2, max(n_states, 2) + 1):
        score = _score(study.nested_fits, order, fit) + _MARGIN
        # One more tied state gets its chance, for too few states also differ in spread.
        if score < best and score < _score(tied, n_states + 1, fit):
            raise RejectedByData(
                f"the data reject one variance for all states, which it assumes: {order} states "
                f"with variances of their own fit better than {n_states} with one. Use BIC "
                "or OEHS, or insist with a tied emission."
            )
    return fit, ["MSCAD gives all normal states one variance, which these data do not reject."]


CRITERIA = ("balanced", "aic", "bic", "cv")
_DEFAULT_CRITERION = {"scaled": "balanced", "thesis": "cv"}
_FOLDS = 5
_THESIS_LEAVES_ONE_OUT = 100  # up to this many steps
# The kernel works on sums of squares, which lose their digits beyond this many sds of a state.
_WIDEST_RANGE = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class Mscad(Result):
    """The order that MSCAD chose, with the path that led there.

    Attributes
    ----------
    threshold : float
        The chosen lambda, in standard deviations of a state; as in the thesis, in the data's units.
    table : DataFrame
        For each lambda, the number of atoms, the quasi-log-likelihood and the criterion's score.
    path : DataFrame
        Each atom at each lambda, with its weight and its mean in the units of the data.
    fit : Fit
        The hidden Markov model refitted at `n_states`.
    """

    n_states: int
    criterion: str
    threshold: float
    table: pd.DataFrame
    path: pd.DataFrame
    fit: Fit
    notes: tuple[str, ...]

    @property
    def model(self) -> FrozenHMM:
        return self.fit.model

    def _blocks(self) -> list[Block]:
        best = self.table.sort_values("score", kind="stable").drop_duplicates("n_states")
        states = states_in_words(self.n_states)
        title = f"MSCAD chooses {states}, by {self.criterion} (lower is better)."
        return [title, best.sort_index().rename(index="{:.3g}".format), *note_blocks(self.notes)]


def _points(study: Study, variant: str, max_states: int) -> Points:
    family, response = study.problem.family, study.problem.response
    if family.shape is None:
        raise DoesNotApply(f"it needs normal or Poisson states, and these are {family.title}.")
    whole = response.cells.all(axis=1)
    values = response.working(response.values[whole]).reshape(whole.sum(), response.cells.shape[1])
    if len(values) < 10 * values.shape[1]:
        raise DoesNotApply("it needs at least ten fully observed steps for each coordinate.")
    if family.shape == "normal" and (
        not np.ptp(values, axis=0).all()
        or np.linalg.det(np.atleast_2d(np.corrcoef(values.T))) < 1e-12
    ):
        raise DoesNotApply("a column is constant, or a linear combination of the others.")
    data = values, response.exposure[whole], family.shape == "poisson"
    if variant == "thesis":
        if values.shape[1] > 1:
            raise DoesNotApply("the thesis has it for single values only. Use variant='scaled'.")
        return ThesisPoints(*data)
    points = Points(*data, islands(*data, min(max_states, len(values) // 2)))
    if np.ptp(points.rows[:, 1:]) > _WIDEST_RANGE ** (1 + points.poisson):
        raise RejectedByData(
            "some values lie a million standard deviations from the others. Check for a code that "
            "marks a gap."
        )
    return points


def _held_out_score(points: Points, task: tuple[Array, int]) -> Array:
    held, n_atoms = task
    path = points.path(points.counts(~held), min(n_atoms, int((~held).sum()) // 2))
    return np.array([points.log_density(atoms) @ points.counts(held) for atoms in path])


def balanced(points: Points, path: list[Atoms]) -> Array:
    """A lighter BIC of each fused mixture, freed of SCAD's shrinkage, plus the weights' penalty.

    A spurious Poisson atom gains much less likelihood than a normal one, which can also narrow
    the common variance, so it is charged for its rate alone.
    """
    counts, scores = points.counts(), {}
    charged = path[0].places.shape[1] + (not points.poisson)
    cost = points.tuning.share_of_bic * np.log(counts.sum()) * charged
    for atoms in path:
        size = len(atoms.weights)
        if size not in scores:
            free = points.settled(atoms._replace(copies=np.ones(size)), counts, 0.0)
            balance = PSEUDO_COUNT * np.log(len(free.weights) * free.weights).sum()
            scores[size] = -2 * (points.log_density(free) @ counts + balance) + cost * size
    return np.array([scores[len(atoms.weights)] for atoms in path])


def run(
    study: Study, max_states: int = 15, criterion: str | None = None, variant: str = "scaled"
) -> Outcome:
    if variant not in _DEFAULT_CRITERION:
        raise ValueError(f"variant must be one of {list(_DEFAULT_CRITERION)}, not {variant!r}.")
    criterion = criterion or _DEFAULT_CRITERION[variant]
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be one of {CRITERIA}, not {criterion!r}.")
    study.require_no_constraints()
    points = _points(study, variant, check_size(max_states))
    n_obs, counts = len(points.of_step), points.counts()
    n_atoms = min(max_states, n_obs // 2)
    path = points.path(counts, n_atoms)
    sizes = np.array([len(atoms.weights) for atoms in path])
    loglik = np.array([points.log_density(atoms) @ counts for atoms in path])
    if criterion == "cv":
        n_folds = n_obs if variant == "thesis" and n_obs <= _THESIS_LEAVES_ONE_OUT else _FOLDS
        fold = generator(study.root, "mscad").permutation(n_obs) % n_folds
        tasks = [(fold == i, n_atoms) for i in range(n_folds)]
        scores = -2 * np.sum(study.workers.map(_held_out_score, points, tasks), axis=0)
    elif criterion == "balanced":
        scores = balanced(points, path)
    else:
        n_params = sizes * (path[0].places.shape[1] + 1) - 1
        scores = -2 * loglik + (2 if criterion == "aic" else np.log(n_obs)) * n_params
    # A variance at the kernel's floor means that atoms sit on tied values.
    spikes = np.array([np.linalg.eigvalsh(atoms.cov).min() < 1e-9 for atoms in path])
    scores = np.where(spikes & (sizes > 1), np.inf, scores)
    end = len(path) if variant == "thesis" else int(sizes.argmin()) + 1
    best = end - 1 - int(scores[:end][::-1].argmin())
    table = pd.DataFrame(
        {"n_states": sizes, "quasi_loglik": loglik, "score": scores},
        index=pd.Index(points.thresholds, name="threshold"),
    ).iloc[:end]
    means = np.vstack([points.means(atoms) for atoms in path[:end]])
    names = study.problem.family.column_names()
    atom_table = pd.DataFrame(means, columns=[f"mu[{n}]" for n in names] if names else ["mu"])
    atom_table.insert(0, "weight", np.concatenate([atoms.weights for atoms in path[:end]]))
    atom_table.insert(0, "threshold", np.repeat(points.thresholds[:end], sizes[:end]))

    choice = int(sizes[best])
    fit, notes = tied_fit(study, choice)
    if variant == "thesis":
        notes.append("As the thesis has it, MSCAD's choice depends on the unit of the data.")
    if n_obs < study.problem.data.n_obs:
        notes.append(f"MSCAD used only the {n_obs} steps with every coordinate observed.")
    if spikes.any():
        notes.append(
            "MSCAD passed over the part of its path where atoms collapsed onto tied values."
        )
    if choice == n_atoms:
        notes.append(
            f"MSCAD fused none of its {n_atoms} atoms. Raise max_states (--option "
            "mscad.max_states)."
        )
    if not fit.converged:
        notes.append(f"MSCAD's refitted model is doubtful. {fit.notes[0]}")
    threshold = float(points.thresholds[best])
    result = Mscad(choice, criterion, threshold, table, atom_table, fit, tuple(notes))
    return Outcome(choice, detail=result, notes=result.notes, model=fit.model)


def mscad(
    y: Data,
    emission: Emission = "normal",
    max_states: int = 15,
    criterion: str | None = None,
    variant: str = "scaled",
    **settings: Unpack[StudySettings],
) -> Mscad:
    """Fuse `max_states` atoms under a growing SCAD penalty, and choose a point on the path.

    For Poisson states, and for normal states (numbers or vectors) with one common variance. It
    refuses data that reject one variance, unless the emission is tied.

    Parameters
    ----------
    criterion : "balanced", "aic", "bic" or "cv", optional
        What chooses lambda. "balanced" is a lighter BIC with a charge for uneven weights, and the
        default of the scaled variant. "cv" is the default of the thesis.
    variant : "scaled" or "thesis"
        "scaled" measures gaps in standard deviations of a state, so the unit and origin of normal
        data have no effect. "thesis" has the penalty, start and lambdas of McGillivray (2012).
    """
    return Study(y, [1], emission, **settings).alone(run, max_states, criterion, variant)
