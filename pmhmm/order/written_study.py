"""A study of the models that a user's function builds, one for each order."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pmhmm.bayes.targets import Target
from pmhmm.estimation.fitting import is_map
from pmhmm.estimation.search import Effort
from pmhmm.estimation.written.result import ModelFit, account_of
from pmhmm.order.study import BaseStudy, check_identifiable
from pmhmm.parameters.kinds import STATE_DIMS
from pmhmm.support.types import Model, Seed

# These import PyMC, which a study of a built-in model should not wait for.
if TYPE_CHECKING:
    from pmhmm.estimation.written.finishing import Summit
    from pmhmm.estimation.written.reading import Written


def _built(build: Callable[[int], Model], order: int) -> "Written":
    import pymc as pm

    from pmhmm.estimation.written.fitting import read

    try:
        model = build(order)
    except Exception as error:
        error.add_note(f"This was raised by the function `model`, called with {order} state(s).")
        raise
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"For {order} state(s), the function `model` returned {type(model).__name__}, not a "
            "pm.Model. End it with `return model`."
        )
    try:
        return read(model, order)
    except ValueError as error:
        raise ValueError(f"For {order} state(s): {error}") from None


def _same_data(a: "Written", b: "Written") -> bool:
    own, other = (each.observed() for each in (a, b))
    alike = len(own) == len(other) and np.array_equal(a.data.lengths, b.data.lengths)
    return alike and all(
        np.array_equal(*pair, equal_nan=True) for pair in zip(own, other, strict=True)
    )


class WrittenStudy(BaseStudy[ModelFit]):
    """It works in this process, for each worker would have to compile the models again."""

    def __init__(self, build: Any, states: Any, estimate: str, random_seed: Seed) -> None:
        super().__init__(states, random_seed, n_jobs=1)
        if hasattr(type(build), "basic_RVs") or not callable(build):
            raise TypeError(
                "model must be a function from a number of states to a pm.Model, not "
                f"{type(build).__name__}. For one model, use pmhmm.fit(model=)."
            )
        self.by_map, self._build = is_map(estimate), build
        self.written: dict[int, Written] = {}
        self.summits: dict[int, Summit] = {}
        self._prepare(self.states)

    def _prepare(self, orders: Sequence[int]) -> None:
        self.written |= {order: _built(self._build, order) for order in orders}
        first = self.written[self.states[0]]
        if other := [order for order, own in self.written.items() if not _same_data(first, own)]:
            raise ValueError(
                f"The models with {self.states[0]} and {other[0]} states observe different data, "
                "so their likelihoods cannot be compared. Give every order the same."
            )

    def fit(self, order: int) -> ModelFit:
        from pmhmm.estimation.written.fitting import fit_written

        if order not in self.summits:
            written, smaller = self.written[order], self.summits.get(order - 1)
            self.summits[order] = fit_written(written, self.by_map, Effort(), self.root, smaller)
        return self.summits[order].fit

    @property
    def lagged(self) -> bool:
        return any(account_of(fit).lagged for fit in self.fits.values())

    def targets(self, state_dims: tuple[str, ...] = STATE_DIMS) -> dict[int, Target]:
        from pmhmm.bayes.written_target import WrittenTarget

        summits = ((order, self.summits[order]) for order in self.fits)
        return {k: WrittenTarget(own.landscape, own.point, state_dims) for k, own in summits}

    def require_single_steps(self) -> None:
        largest = max(self.fits)
        check_identifiable(self.summits[largest].landscape.stand_in.problem, largest)
