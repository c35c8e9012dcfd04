"""What the command shows of a fit, and its results as JSON."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.cli.table import Reading
from pmhmm.estimation.base_fit import fitted_model
from pmhmm.estimation.result import Fit, solution_of
from pmhmm.estimation.state_summaries import state_blocks, state_summaries
from pmhmm.order.recommendation import sureness
from pmhmm.order.result import Selection
from pmhmm.support.display import Block, Heading, blocks_of, headed_list, printable, states_in_words
from pmhmm.support.errors import InputError

Tables = dict[str, pd.DataFrame]  # by title


def fit_headline(fit: Fit) -> list[Block]:
    """The model with its maximum and criteria."""
    doubt = "" if fit.converged else " It is not sound: read the notes."
    model = f"A fit of {states_in_words(fit.n_states)}, with {fit.model.emission.title} emissions"
    return [Heading("; ".join([model, *fit.formula]) + f".{doubt}"), *blocks_of(fit)[:2]]


def estimate_blocks(fit: Fit) -> list[Block]:
    table = pd.DataFrame(fit.summary())
    table["boundary"] = table["boundary"].map({True: "yes", False: ""})
    guide = [
        "lower and upper are the ends of a 95% interval. transition[i, j] is the probability of a "
        "move from i to j, stationary the long-run share, and sojourn_times the mean stay."
    ]
    if any(name.endswith("psi") for name in fit.model.params):
        guide.append("1 - psi is the probability of an extra zero.")
    if solution_of(fit).structure.regressions:
        guide.append(
            "These are at the average covariates. The terms of a formula are on the scale of its "
            "link: the log odds of a move, or the logarithm of a positive parameter."
        )
    if any("[T." in name for name in table.index):
        guide.append("A term such as x[T.b] compares the category b with the one not listed.")
    shown = table if table["boundary"].any() else table.drop(columns="boundary")
    return [shown, " ".join(guide)]


def notes_of(fit: Fit) -> tuple[str, ...]:
    """With those on its standard errors."""
    return fit.intervals().notes


def tables_of(fit: Fit, at: dict[str, Any] | None = None) -> Tables:
    """The ratios of any formulas, and what the covariates move `at` these values."""
    tables, model = {}, fitted_model(fit).model
    with suppress(InputError):  # no formula has a log or logit link
        tables["Ratios for one more unit of each term"] = fit.ratios
    if at:
        for name in model.quantity_names:
            if name != "initial" and not model.covariates(name).columns.empty:
                tables[f"Predicted {name}"] = fit.predict(name, at)
    return tables


def table_blocks(tables: Tables) -> list[Block]:
    return [block for title, table in tables.items() for block in (Heading(title), table)]


def for_a_paper(tables: Tables, form: str) -> str:
    if form == "latex":
        return "\n\n".join(
            f"% {printable(title)}\n{each.to_latex()}" for title, each in tables.items()
        )
    return "\n\n".join(
        f"## {printable(title)}\n\n{each.to_markdown()}" for title, each in tables.items()
    )


def fit_blocks(fit: Fit, tables: Tables) -> list[Block]:
    fitted = [Heading("The estimates"), *estimate_blocks(fit), *table_blocks(tables)]
    return fit_headline(fit) + state_blocks(fit) + fitted + headed_list("Notes", notes_of(fit))


def _plain(value: object) -> object:
    """JSON has no NaN and no infinity."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is pd.NA or (isinstance(value, float) and not np.isfinite(value)):
        return None
    return value


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    rows = table.reset_index(drop=not any(table.index.names)).to_dict("records")
    return [{name: _plain(value) for name, value in row.items()} for row in rows]


def _states(fit: Fit) -> Any:
    return _records(state_summaries(fit))


def of_tables(tables: Tables) -> dict[str, Any]:
    return {title: _records(table) for title, table in tables.items()}


def of_data(reading: Reading) -> dict[str, Any]:
    data = reading.data
    counts = {"steps": len(data), "observed": data.n_obs, "gaps": data.n_gaps}
    counts["sequences"] = len(data.lengths)
    return {"columns": data.columns, **counts, "account": reading.account}


def of_selection(selection: Selection) -> dict[str, Any]:
    return {
        "recommended": selection.recommended,
        "confidence": _plain(selection.confidence),
        "plausible": selection.plausible,
        "sureness": sureness(selection.table, selection.choices, selection.recommended),
        "reason": selection.reason,
        "states": _states(selection.recommended_fit),
        "choices": dict(selection.choices),
        "table": _records(selection.table),
        "notes": list(selection.notes),
    }


def of_fit(fit: Fit) -> dict[str, Any]:
    figures = "n_states loglik n_params n_obs aic bic icl pml converged degenerate"
    return {name: _plain(getattr(fit, name)) for name in figures.split()} | {
        "initial": fit.initial if isinstance(fit.initial, str) else fit.initial.tolist(),
        "emission": fit.model.emission.title,
        "chain": fit.chain.name,
        "formula": fit.formula,
        "states": _states(fit),
        "estimates": _records(pd.DataFrame(fit.summary()).rename_axis("name")),
        "notes": list(notes_of(fit)),
    }
