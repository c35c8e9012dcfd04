"""Likelihood-ratio tests of the order, calibrated by parametric bootstrap.

The statistic has no chi-square limit, so its distribution is simulated from the smaller model,
with the data's own gaps. Each simulated series gets the same search as the real one.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from pmhmm.data.observations import Data
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.multistart import SearchOptions
from pmhmm.estimation.result import NestedFits
from pmhmm.inference.frozen import FrozenHMM
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.order.methods.mscad import PSEUDO_COUNT
from pmhmm.order.study import Outcome, Study, StudySettings, check_test_level, simulated_p_value
from pmhmm.support.display import Block, Result, note_blocks, states_in_words
from pmhmm.support.errors import check_count
from pmhmm.support.parallel import Workers, generator
from pmhmm.support.types import Orders


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapTests(Result):
    """Tests of each order against the next. `n_states` is the first that is not rejected."""

    n_states: int
    table: pd.DataFrame
    notes: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        return [
            f"Bootstrap tests choose {states_in_words(self.n_states)}.",
            self.table,
            *note_blocks(self.notes),
        ]


@dataclass(frozen=True, eq=False, repr=False)
class ModifiedTest(Result):
    """The modified quasi-likelihood-ratio test. A small p-value speaks for more than two states."""

    statistic: float
    p_value: float
    notes: tuple[str, ...]

    def _blocks(self) -> list[Block]:
        title = f"Two states against more: statistic {self.statistic:.3f}, p = {self.p_value:.4g}."
        return [title, *note_blocks(self.notes)]


class _Test(NamedTuple):
    null: FrozenHMM
    larger: int
    description: Description
    search_options: SearchOptions
    root: int


def _statistic(nested_fits: NestedFits, test: _Test) -> tuple[float, bool]:
    """Twice the gain, to which a degenerate fit adds nothing, and whether either is in doubt."""
    small, large = nested_fits.fit(test.null.n_states), nested_fits.fit(test.larger)
    gain = 0.0 if large.degenerate else 2 * (large.loglik - small.loglik)
    return max(gain, 0.0), not (small.converged and large.converged)


def _replicate(problem: Problem, task: tuple[_Test, int]) -> tuple[float, bool]:
    test, draw = task
    rng = generator(test.root, "bootstrap", test.null.n_states, draw)
    replica = problem.on(test.null.simulate_like(problem.data, rng))
    root = int(rng.integers(2**62))
    return _statistic(
        NestedFits(replica, test.description, test.search_options, root, Workers()), test
    )


def _calibrate(
    study: Study, nested_fits: NestedFits, test: _Test, draws: int
) -> tuple[float, float, list[str]]:
    observed, in_doubt = _statistic(nested_fits, test)
    tasks = [(test, draw) for draw in range(check_count(draws, "draws"))]
    simulated, doubts = np.array(study.workers.map(_replicate, nested_fits.problem, tasks)).T
    notes = []
    if in_doubt or doubts.mean() > 0.1:
        which = f"{int(doubts.sum())} of {draws} simulations"
        if in_doubt:
            which = f"the data and {which}"
        notes.append(
            f"In the test of {states_in_words(test.null.n_states)} against {test.larger}, fits "
            f"collapsed or did not converge for {which}."
        )
    return observed, simulated_p_value(observed, simulated), notes


def run(study: Study, draws: int = 99, alpha: float = 0.05) -> Outcome:
    check_test_level(alpha, check_count(draws, "draws"), "draws")
    rows = {}
    notes: list[str] = []
    choice = max(study.fits)
    for order, larger in itertools.pairwise(study.fits):
        test = _Test(
            study.fits[order].model, larger, study.description, SearchOptions(), study.root
        )
        statistic, p_value, doubts = _calibrate(study, study.nested_fits, test, draws)
        rows[order], notes = (larger, statistic, p_value), notes + doubts
        if p_value > alpha:
            choice = order
            break
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["against", "statistic", "p_value"]
    )
    result = BootstrapTests(choice, table.rename_axis("n_states"), tuple(notes))
    return Outcome(choice, detail=result, notes=result.notes)


def bootstrap_lrt(
    y: Data,
    states: Orders | None = None,
    emission: Emission = "normal",
    draws: int = 99,
    alpha: float = 0.05,
    **settings: Unpack[StudySettings],
) -> BootstrapTests:
    """Test each order against the next, from the smallest, until one is not rejected at `alpha`."""
    return Study(y, states, emission, **settings).alone(run, draws, alpha)


def modified_lrt(
    y: Data,
    emission: Emission = "normal",
    n_states: int = 4,
    draws: int = 99,
    **settings: Unpack[StudySettings],
) -> ModifiedTest:
    """Dannemann and Holzmann's test of two states against up to `n_states`.

    It compares independent mixtures fitted with the penalty log(20) * sum(log weights), and
    simulates from the two-state hidden Markov model.
    """
    study = Study(y, [2, check_count(n_states, "n_states", 3)], emission, **settings)
    study.require_mixture()
    penalised = replace(study.problem, prior=None, balance=PSEUDO_COUNT)
    nested_fits = study.new_nested_fits(
        penalised, study.mixtures.description, study.mixtures.search_options
    )
    test = _Test(
        study.nested_fits.fit(2).model,
        n_states,
        nested_fits.description,
        nested_fits.search_options,
        study.root,
    )
    statistic, p_value, notes = _calibrate(study, nested_fits, test, draws)
    if 1 / (draws + 1) > 0.05:
        notes.append(f"With {draws} draws, p cannot fall to 0.05. Take at least 19.")
    return study.noted(ModifiedTest(statistic, p_value, tuple(notes)))
