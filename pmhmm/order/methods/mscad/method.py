"""MSCAD: order by fusing the atoms of an overfitted mixture (McGillivray 2012, 3.5)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.estimation.result import Fit
from pmhmm.model.frozen import FrozenHMM
from pmhmm.order.methods.mscad.atoms import PSEUDO_COUNT, Atoms, Points, ThesisPoints
from pmhmm.order.methods.mscad.islands import islands
from pmhmm.order.methods.mscad.one_variance import tied_fit
from pmhmm.order.study import DoesNotApply, Outcome, RejectedByData, Study
from pmhmm.support.display import Block, Result, note_blocks, states_in_words
from pmhmm.support.limits import check_size
from pmhmm.support.parallel import generator
from pmhmm.support.types import Array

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
    family, sample = study.problem.family, study.problem.sample
    if family.shape is None:
        raise DoesNotApply(f"it needs normal or Poisson states, and these are {family.title}.")
    whole = sample.cells.all(axis=1)
    values = sample.working(sample.values[whole]).reshape(whole.sum(), sample.cells.shape[1])
    if len(values) < 10 * values.shape[1]:
        raise DoesNotApply("it needs at least ten fully observed steps for each coordinate.")
    if family.shape == "normal" and (
        not np.ptp(values, axis=0).all()
        or np.linalg.det(np.atleast_2d(np.corrcoef(values.T))) < 1e-12
    ):
        raise DoesNotApply("a column is constant, or a linear combination of the others.")
    data = values, sample.exposure[whole], family.shape == "poisson"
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
        notes.append(f"MSCAD fused none of its {n_atoms} atoms. Raise max_states.")
    if not fit.converged:
        notes.append(f"MSCAD's refitted model is doubtful. {fit.notes[0]}")
    threshold = float(points.thresholds[best])
    result = Mscad(choice, criterion, threshold, table, atom_table, fit, tuple(notes))
    return Outcome(choice, detail=result, notes=result.notes, model=fit.model)


def mscad(
    y: Any,
    emission: Any = "normal",
    max_states: int = 15,
    criterion: str | None = None,
    variant: str = "scaled",
    **settings: Any,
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
