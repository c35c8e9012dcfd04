"""The peaks and the rivals for any study. That of a built-in model is handed straight on.

They change a model's family, chain and formulas, so for a PyMC model they run on a built-in
stand-in. If the user's model describes the data better than any of those, it is weighed itself,
against the one rival that can be put round any emission: the continuum.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import entr

from pmhmm.estimation.base_fit import fitted_model
from pmhmm.estimation.checks import lack_of_fit
from pmhmm.estimation.pymc_model.result import ModelFit
from pmhmm.order.methods import peaks
from pmhmm.order.methods.rivals import method as rivals
from pmhmm.order.methods.rivals.confidence import Margins
from pmhmm.order.methods.rivals.continuum import continuum_of
from pmhmm.order.methods.rivals.rule import PENALTIES
from pmhmm.order.study import Outcome, PyMCStudy, RejectedByData, Study, by_order
from pmhmm.support.display import states_in_words
from pmhmm.support.parallel import generator

# In BIC, beyond the hurdle. It is the lead that Kass and Raftery (1995) call very strong.
_CLEAR_LEAD = 10.0
_BETTER = "your model describes the data better than any built-in stand-in for it"


def _in_words(stand_in: Study) -> str:
    formulas = ", and its covariates as linear terms" if stand_in.problem.regressions else ""
    return (
        f"a built-in stand-in for your model, with {stand_in.problem.family.title} "
        f"emissions{formulas}"
    )


def _is_outdone(study: PyMCStudy) -> bool:
    """Whether the user's model has far the better BIC, and not just by having fewer parameters."""
    stand_in = study.stand_in
    table = rivals.run(stand_in).detail.table
    n_obs = stand_in.problem.n_obs
    sound = table[table["objection"] != "a state has collapsed"]
    best = (sound["n_params"] * math.log(n_obs) - 2 * sound["loglik"]).min()
    for order, fit in study.fits.items():
        size = max(fit.n_params, stand_in.structures[order].n_params)
        score = size * math.log(n_obs) - 2 * study.optima[order].series_loglik
        if not fit.degenerate and score < best - _CLEAR_LEAD - PENALTIES.hurdle_for(n_obs):
            return True
    return False


def _continuum_gain(study: PyMCStudy, order: int) -> float:
    model = study.optima[order].pymc_model.reported
    rng = generator(study.root, "continuum")
    values = fitted_model(study.fits[order]).values
    path = next(model.trellises(values)).sample(1, rng)[0]
    try:
        tails = [model.tails(values, i) for i in range(len(model.columns))]
    except ValueError as error:
        raise RejectedByData(f"{_BETTER}. {error}") from None
    scores = np.column_stack([each.residuals(np.eye(order)[path], rng) for each in tails])
    scores[np.isnan(model.data.values)] = np.nan
    one_stream = len(model.series.streams) == 1
    found = continuum_of(scores, model.data.values, path, model.data, one_stream, model.has_lags)
    return max(found.gain - PENALTIES.misspecification, 0.0)


def _as_written(study: PyMCStudy) -> Outcome:
    """An order must beat every smaller one with its continuum, by the hurdle for each state."""
    fits: dict[int, ModelFit] = {k: fit for k, fit in study.fits.items() if not fit.degenerate}
    if study.is_hierarchical:
        raise RejectedByData(f"{_BETTER}, and has effects that its fits do not integrate out.")
    orders = sorted(fits)
    hurdle = PENALTIES.hurdle_for(fits[min(fits)].n_obs)
    gains = {order: _continuum_gain(study, order) for order in orders}
    leads = {
        k: min(
            (fits[j].bic - gains[j] - fits[k].bic - (k - j) * hurdle for j in orders if j < k),
            default=math.inf,
        )
        for k in orders
    }
    order = max(k for k in orders if leads[k] > 0)
    model = fitted_model(fits[order]).model
    values = fitted_model(fits[order]).values
    entropy = float(entr(next(model.smoothed(values))[model.data.seen]).sum(axis=1).mean())
    (residuals,) = model.residuals(values, False, generator(study.root, "misfit"))
    margins = Margins(
        orders,
        leads=[leads[k] for k in orders[1:]],
        valleys=[0.0] * len(orders[1:]),
        n_obs=model.data.n_obs,
        hurdle=hurdle,
        gain=gains[order],
        entropy=entropy,
        has_lags=model.has_lags,
        misfit=lack_of_fit(residuals, model.data.sequence),
    )
    table = pd.DataFrame(
        {
            "n_states": orders,
            "explanation": "as written",
            "loglik": [fits[k].loglik for k in orders],
            "n_params": [fits[k].n_params for k in orders],
            "score": [fits[k].bic for k in orders],
            "continuum": [gains[k] for k in orders],
            "probability": margins.probabilities(),
            "objection": "",
        }
    )
    remark = f"As {_BETTER}, its only rival was a level or a spread that drifts."
    result = rivals.Rivals(
        order,
        f"{states_in_words(order)} of the model as written",
        remark,
        fits[order],
        table.sort_values("score", ignore_index=True),
        pd.DataFrame(columns=["position", "column", "value", "where"]),
        (),
    )
    notes = tuple(rivals.on_orders(result.probability, order, result.plausible))
    lacks = {
        k: -leads[k] if k > order else fits[k].bic - gains[k] - fits[order].bic for k in orders
    }
    columns = {"rivals": by_order(lacks | {order: 0.0}) + fits[order].bic}
    columns["rivals_probability"] = result.probability
    return Outcome(order, columns, replace(result, notes=notes), notes)


def run_rivals(study: Study | PyMCStudy) -> Outcome:
    if isinstance(study, Study):
        return rivals.run(study)
    if _is_outdone(study):
        return _as_written(study)
    outcome = rivals.run(study.stand_in)
    found = outcome.detail
    explanation = found.explanation.replace(" of the model as given", ", with nothing added")
    remark = f"{found.remark} All this was found on {_in_words(study.stand_in)}."
    return replace(
        outcome, detail=replace(found, explanation=explanation, remark=remark), model=None
    )


def run_peaks(study: Study | PyMCStudy) -> Outcome:
    if isinstance(study, Study):
        return peaks.run(study)
    if _is_outdone(study):
        raise RejectedByData(f"{_BETTER}, so a valley might be one that it explains.")
    outcome = peaks.run(study.stand_in)
    notes = (f"The peaks are those of {_in_words(study.stand_in)}.",)
    return replace(outcome, detail=replace(outcome.detail, notes=notes), notes=notes, model=None)
