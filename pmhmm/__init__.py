"""Hidden Markov models for PyMC, and every sound way to choose the number of states."""

import importlib
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from pmhmm import chains, datasets, emissions, order, tracks
from pmhmm.bayes.evidence import Evidence
from pmhmm.bayes.posterior import marginal_likelihood, sample
from pmhmm.bayes.predictive import (
    compute_log_likelihood,
    compute_log_prior,
    forecast,
    impute,
    predict,
    predictive_check,
    recover_states,
)
from pmhmm.bayes.relabel import relabel
from pmhmm.bayes.specification import build_model
from pmhmm.data.observations import Observations
from pmhmm.estimation.comparison import compare, term_tests
from pmhmm.estimation.fitting import fit
from pmhmm.estimation.out_of_sample import Filter, backtest
from pmhmm.estimation.pymc_model.result import ModelFit
from pmhmm.estimation.result import Fit
from pmhmm.model.frozen import FrozenHMM
from pmhmm.model.prediction import Prediction
from pmhmm.order.result import Selection
from pmhmm.order.selection import select_order
from pmhmm.parameters.prior import Prior

if TYPE_CHECKING:
    from pmhmm import plots
    from pmhmm.distribution.hmm import HMM
    from pmhmm.distribution.likelihood import (
        continuous_time,
        hmm_logp,
        semi_markov,
        stationary_distribution,
    )
    from pmhmm.storage.files import load, save

__version__ = version("pmhmm")
__all__ = [
    "HMM",
    "Evidence",
    "Filter",
    "Fit",
    "FrozenHMM",
    "ModelFit",
    "Observations",
    "Prediction",
    "Prior",
    "Selection",
    "backtest",
    "build_model",
    "chains",
    "compare",
    "compute_log_likelihood",
    "compute_log_prior",
    "continuous_time",
    "datasets",
    "emissions",
    "fit",
    "forecast",
    "hmm_logp",
    "impute",
    "load",
    "marginal_likelihood",
    "order",
    "plots",
    "predict",
    "predictive_check",
    "recover_states",
    "relabel",
    "sample",
    "save",
    "select_order",
    "semi_markov",
    "stationary_distribution",
    "term_tests",
    "tracks",
]

# PyMC, Matplotlib and xarray take seconds to import, which a fit or a worker should not pay.
_ON_FIRST_USE = {
    "HMM": "distribution.hmm",
    "continuous_time": "distribution.likelihood",
    "semi_markov": "distribution.likelihood",
    "hmm_logp": "distribution.likelihood",
    "stationary_distribution": "distribution.likelihood",
    "load": "storage",
    "save": "storage",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("pmhmm.plots")
    if name in _ON_FIRST_USE:
        return getattr(importlib.import_module(f"pmhmm.{_ON_FIRST_USE[name]}"), name)
    raise AttributeError(f"module 'pmhmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
