"""The result of `select_order`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import nan
from typing import Any

import pandas as pd

from pmhmm.bayes.specification import Specification
from pmhmm.estimation.pymc_model.result import ModelFit
from pmhmm.estimation.state_summaries import state_blocks
from pmhmm.inference.frozen import FrozenHMM
from pmhmm.order.methods.peaks import Peaks
from pmhmm.order.methods.rivals.method import Rivals
from pmhmm.order.methods.table import METHODS
from pmhmm.order.recommendation import disagreement, sureness
from pmhmm.support.display import (
    Block,
    FrozenDict,
    Heading,
    Result,
    headed_list,
    joined,
    number,
    states_in_words,
)
from pmhmm.support.types import InferenceData, PmModel

_DECIMALS = {"n_params": 0, "probability": 3, "rivals_probability": 3, "log_evidence_se": 3}
# The row "evidence_reliable" sums these up.
_UNPRINTED = ["pareto_k", "r_hat", "divergences"]
_PRINTED_AS = {"probability": "evidence_probability"}


class _Models(Mapping[int, PmModel]):
    """The PyMC model of each posterior, built when it is first asked for."""

    def __init__(self, posteriors: Mapping[int, InferenceData]) -> None:
        self._posteriors = posteriors
        self._built: dict[int, PmModel] = {}

    def __getitem__(self, order: int) -> PmModel:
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
        One order, always a key of `fits`; `reason` says why. It is the choice of "rivals",
        which starts from the peaks. Without that it is the choice of "peaks", BIC or another.
    notes : tuple of str
        Every remark on the data, the fits and the methods. A printout gives in full only those that
        bear on the recommendation, and names the topics of the others.
    fits, posteriors, models : mapping
        By order: the `Fit` or `ModelFit`, and where a Bayesian method ran, the draws and their
        PyMC model. A file does not hold a model that you wrote.
    details : mapping
        By method: its own result, for those that have more to say than a column.
    """

    choices: Mapping[str, int]
    recommended: int
    reason: str
    notes: tuple[str, ...]
    fits: Mapping[int, Any]
    posteriors: Mapping[int, InferenceData]
    details: Mapping[str, Result]
    _table: pd.DataFrame = field(kw_only=True)
    _chosen_models: Mapping[str, FrozenHMM] = field(kw_only=True)
    _asides: Mapping[str, str] = field(
        kw_only=True
    )  # notes that are not printed, with their topics

    @property
    def table(self) -> pd.DataFrame:
        """A row for each order, and the columns of the methods that ran."""
        return self._table.copy()

    @property
    def recommended_fit(self) -> Any:
        """A fit with the recommended states, under the explanation that won if there is one."""
        for found in map(self.details.get, ("rivals", "peaks")):
            if isinstance(found, Rivals | Peaks) and found.n_states == self.recommended:
                is_stand_in = type(found.fit) is not type(self.fits[self.recommended])
                return self.fits[self.recommended] if is_stand_in else found.fit
        return self.fits[self.recommended]

    @property
    def confidence(self) -> float:
        """How often a recommendation like this is right. Without "rivals" that is unknown: NaN."""
        rivals = self.details.get("rivals")
        return float(rivals.probability[self.recommended]) if isinstance(rivals, Rivals) else nan

    @property
    def plausible(self) -> tuple[int, ...]:
        """The orders that the data leave open. Without "rivals", those that some method chose."""
        rivals = self.details.get("rivals")
        if isinstance(rivals, Rivals):
            return rivals.plausible
        return tuple(sorted({self.recommended, *self.choices.values()}))

    @cached_property
    def models(self) -> Mapping[int, PmModel]:
        if any(isinstance(fit, ModelFit) for fit in self.fits.values()):
            return FrozenDict((k, f.model) for k, f in self.fits.items() if f.model is not None)
        return _Models(self.posteriors)

    def model_for(self, method: str) -> Any:
        """The `FrozenHMM` or PyMC model that a method chose. "merge" has a state a regime."""
        if method not in self.choices:
            raise ValueError(f"{method!r} made no choice here. These did: {list(self.choices)}.")
        if method in self._chosen_models:
            return self._chosen_models[method]
        if (model := self.fits[order := self.choices[method]].model) is None:
            raise ValueError(f"A file holds no PyMC model. Build that of {order} states again.")
        return model

    def _marked(self) -> pd.DataFrame:
        """The table with a row for each column, to fit a terminal, and the choices starred."""
        chosen = {METHODS[key].column: order for key, order in self.choices.items()}
        rows: dict[str, list[str]] = {}
        for name, column in self._table.drop(columns=_UNPRINTED, errors="ignore").items():
            if name in ("converged", "degenerate", "evidence_reliable", "bridge_converged"):
                if (column != (name != "degenerate")).any():
                    rows[name] = ["-  " if pd.isna(v) else "yes  " if v else "no  " for v in column]
                continue
            digits = _DECIMALS.get(name, 2)
            cells = [f"{v:.{digits}f}" if abs(v) < 1e12 else number(v) for v in column]
            stars = [" *" if chosen.get(name) == order else "  " for order in column.index]
            rows[name] = [cell + star for cell, star in zip(cells, stars, strict=True)]
        columns = [f"{order}  " for order in self._table.index]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return table.rename(index=_PRINTED_AS).rename_axis(columns="states")

    def _described(self) -> str:
        fit, largest = self.fits[self.recommended], self.fits[max(self.fits)]
        if isinstance(fit, ModelFit):
            return "a model written in PyMC"
        free = isinstance(largest.initial, str) and largest.initial == "free"
        start = ", with a free start" if free else ""
        formulas = "".join(f"; {formula}" for formula in largest.formula)
        chain = largest.chain.name
        other_chain = "" if chain == "markov" else f", {chain} chain"
        return f"{fit.model.emission.title} emissions{formulas}{other_chain}{start}"

    def _blocks(self) -> list[Block]:
        return printout(self)


def printout(selection: Selection, all_notes: bool = False) -> list[Block]:
    notes = bearing_notes(selection)
    asides = selection._asides
    blocks = [*answer(selection), *state_blocks(selection.recommended_fit)]
    blocks += [Heading(f"The methods side by side, on {selection._described()}")]
    blocks += [*comparison(selection), *headed_list("Notes", notes)]
    if all_notes or not asides:
        return blocks + headed_list("Further notes", asides)
    topics = joined(dict.fromkeys(asides.values()))
    return [*blocks, f"For further notes on {topics}, see selection.notes (--all-notes)."]


def bearing_notes(selection: Selection) -> list[str]:
    return [note for note in selection.notes if note not in selection._asides]


def asides_of(selection: Selection) -> Mapping[str, str]:
    return selection._asides


def answer(selection: Selection) -> list[Block]:
    """The order, how sure it is, and why."""
    order, why = selection.recommended, selection.reason
    if isinstance(rivals := selection.details.get("rivals"), Rivals):
        why = rivals.account
    count = len(bearing_notes(selection))
    how_sure = sureness(selection._table, selection.choices, order)
    if count:
        notes = "note" if count == 1 else f"{count} notes"
        how_sure += f" Read the {notes} below before you rely on it."
    return [
        Heading(f"Recommended: {states_in_words(order)}."),
        how_sure,
        " ".join([why, *map(str, disagreement(selection.choices))]),
    ]


def comparison(selection: Selection) -> list[Block]:
    """The methods side by side."""
    higher = [
        m.column for m in METHODS.values() if m.higher_is_better and m.column in selection._table
    ]
    guide = "* marks each method's choice. Lower is better"
    shares = (
        ["the probabilities"]
        if any(name.endswith("probability") for name in selection._table)
        else []
    )
    guide += f", except for {joined(['loglik', *higher, *shares])}."
    choices = ", ".join(f"{key} {order}" for key, order in selection.choices.items())
    return [selection._marked(), guide, f"Choices: {choices or 'none'}."]


def selection_of(
    table: pd.DataFrame,
    chosen_models: Mapping[str, FrozenHMM],
    asides: Mapping[str, str],
    **fields: Any,
) -> Selection:
    return Selection(**fields, _table=table, _chosen_models=chosen_models, _asides=asides)


def own_models(selection: Selection) -> Mapping[str, FrozenHMM]:
    """The models of those methods whose choice is not one of the `fits`."""
    return selection._chosen_models
