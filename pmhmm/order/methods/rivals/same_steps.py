"""Log-likelihoods that cover the same steps, with and without lags."""

from collections.abc import Iterable

import numpy as np

from pmhmm.order.explanations.base import Trial
from pmhmm.support.types import Array


def _loglik_on(trial: Trial, cells: Array) -> float:
    """With all other cells as gaps, given any random intercepts."""
    problem, (sample, params) = trial.problem, trial.problem.hidden(trial.estimate)
    values = np.where(cells.reshape(sample.values.shape), sample.values, np.nan)
    table = problem.family.log_density(sample.with_values(values), params)
    return problem.trellis(trial.estimate).on(table).loglik()


class SameSteps:
    """Lags only condition on the first values of a sequence, and on those after a gap.

    So that all scores cover the same steps, a trial borrows the density of those values, given the
    rest, from the best trial that scores them. It then beats that trial just if it does on the
    steps that both score.
    """

    def __init__(self) -> None:
        self._lent: dict[tuple[Trial, bytes], float] = {}

    def _loan(self, lender: Trial, cells: Array) -> float:
        if (key := (lender, cells.tobytes())) not in self._lent:
            whole = _loglik_on(lender, lender.problem.sample.cells)
            self._lent[key] = whole - _loglik_on(lender, cells)
        return self._lent[key]

    def logliks(self, trials: Iterable[Trial], sound: set[Trial]) -> dict[Trial, float]:
        groups: dict[bytes, list[Trial]] = {}
        for trial in trials:
            groups.setdefault(trial.problem.sample.cells.tobytes(), []).append(trial)
        logliks: dict[Trial, float] = {}
        bests: list[Trial] = []

        def rank(trial: Trial) -> tuple[bool, float]:
            price = trial.found.structure.n_params * np.log(trial.problem.n_obs)
            return trial not in sound, price - 2 * logliks[trial]

        for own in sorted(groups.values(), key=lambda own: -own[0].problem.sample.cells.sum()):
            cells, borrowed = own[0].problem.sample.cells, 0.0
            if able := [best for best in bests if best.problem.sample.cells[cells].all()]:
                lender = min(able, key=rank)
                borrowed = logliks[lender] - lender.loglik + self._loan(lender, cells)
            logliks |= {trial: trial.loglik + borrowed for trial in own}
            bests.append(min(own, key=rank))
        return logliks
