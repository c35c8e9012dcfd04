"""The result of `select_order`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from pmhmm.bayes.specification import Specification
from pmhmm.estimation.result import Fit
from pmhmm.model.frozen import FrozenHMM
from pmhmm.order.methods.rivals.result import Rivals
from pmhmm.order.methods.table import METHODS
from pmhmm.order.recommendation import disagreement
from pmhmm.support.display import Block, Result, note_blocks, number
from pmhmm.support.types import InferenceData, Model

_DECIMALS = {
    "n_params": 0,
    "probability": 3,
    "rivals_probability": 3,
    "log_evidence_se": 3,
    "divergences": 0,
}


class _Models(Mapping[int, Model]):
    """The PyMC model of each posterior, built when it is first asked for."""

    def __init__(self, posteriors: Mapping[int, InferenceData]) -> None:
        self._posteriors, self._built = posteriors, dict[int, Model]()

    def __getitem__(self, order: int) -> Model:
        if order not in self._built:
            self._built[order] = Specification.recorded_in(self._posteriors[order]).pymc_model()
        return self._built[order]

    def __iter__(self) -> Iterator[int]:
        return iter(self._posteriors)

    def __len__(self) -> int:
        return len(self._posteriors)


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Result):
    """The orders that each method chose, side by side.

    Attributes
    ----------
    choices : mapping
        Each method's order. One that could not choose soundly is absent, with a note.
    recommended : int
        One order, always a key of `fits`; `reason` says why. It is the choice of "rivals" if that
        ran, and otherwise BIC's or that of the best method that did.
    notes : tuple of str
        Methods skipped, spikes, misfit, and whatever else bears on the choice.
    fits, posteriors, models : mapping
        By order: the `Fit`, and where a Bayesian method ran, the draws and their PyMC model.
    details : mapping
        By method: its own result, for those that have more to say than a column.
    """

    choices: Mapping[str, int]
    recommended: int
    reason: str
    notes: tuple[str, ...]
    fits: Mapping[int, Fit]
    posteriors: Mapping[int, InferenceData]
    details: Mapping[str, Result]
    _table: pd.DataFrame = field(kw_only=True)
    _chosen_models: Mapping[str, FrozenHMM] = field(kw_only=True)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each order, and the columns of the methods that ran."""
        return self._table.copy()

    @property
    def recommended_fit(self) -> Fit:
        """The recommended order under the explanation that won, or else its plain fit."""
        rivals = self.details.get("rivals")
        return rivals.fit if isinstance(rivals, Rivals) else self.fits[self.recommended]

    @cached_property
    def models(self) -> Mapping[int, Model]:
        return _Models(self.posteriors)

    def model_for(self, method: str) -> FrozenHMM:
        """The model that a method chose. That of "merge" has a state for each regime."""
        if method not in self.choices:
            raise ValueError(f"{method!r} made no choice here. These did: {list(self.choices)}.")
        if method in self._chosen_models:
            return self._chosen_models[method]
        return self.fits[self.choices[method]].model

    def _marked(self) -> pd.DataFrame:
        """The table with a row for each column, to fit a terminal, and the choices starred."""
        chosen = {METHODS[key].column: order for key, order in self.choices.items()}
        rows: dict[str, list[str]] = {}
        for name, column in self._table.items():
            if name in ("converged", "degenerate", "evidence_reliable", "bridge_converged"):
                if (column != (name != "degenerate")).any():
                    rows[name] = ["-  " if pd.isna(v) else "yes  " if v else "no  " for v in column]
                continue
            digits = _DECIMALS.get(name, 2)
            cells = [f"{v:.{digits}f}" if abs(v) < 1e12 else number(v) for v in column]
            stars = [" *" if chosen.get(name) == order else "  " for order in column.index]
            rows[name] = [cell + star for cell, star in zip(cells, stars, strict=True)]
        columns = [f"{order}  " for order in self._table.index]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis(
            columns="states"
        )

    def _blocks(self) -> list[Block]:
        fit = self.fits[self.recommended]
        chain = self.fits[max(self.fits)].chain.name
        return [
            f"Number of states for {fit.data.describe()}; {fit.model.emission.title} emissions"
            + "".join(f"; {formula}" for formula in self.fits[max(self.fits)].formula)
            + f", {chain} chain" * (chain != "markov"),
            *comparison(self),
            f"Recommended: {self.recommended}. {self.reason}",
            *disagreement(self.choices),
            *note_blocks(self.notes),
        ]


def comparison(selection: Selection) -> list[Block]:
    """The methods side by side."""
    higher = [
        m.column for m in METHODS.values() if m.higher_is_better and m.column in selection._table
    ]
    guide = "* marks each method's choice. Lower is better"
    shares = [name for name in selection._table if name.endswith("probability")]
    guide += f", except for {', '.join(map(str, ['loglik', *higher, *shares]))}."
    choices = ", ".join(f"{key} {order}" for key, order in selection.choices.items())
    return [selection._marked(), guide, f"Choices: {choices or 'none'}."]


def selection_of(
    table: pd.DataFrame, chosen_models: Mapping[str, FrozenHMM], **fields: Any
) -> Selection:
    return Selection(**fields, _table=table, _chosen_models=chosen_models)


def own_models(selection: Selection) -> Mapping[str, FrozenHMM]:
    """The models of those methods whose choice is not one of the `fits`."""
    return selection._chosen_models
