"""Hidden Markov models for PyMC, and every sound way to choose the number of states."""

import importlib
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pmhmm import chains, datasets, emissions, order, plots, tracks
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
    from pmhmm.distribution.hmm import HMM
    from pmhmm.distribution.likelihood import (
        continuous_time,
        hmm_logp,
        semi_markov,
        stationary_distribution,
    )
    from pmhmm.estimation.comparison import compare, term_tests
    from pmhmm.estimation.fitting import fit
    from pmhmm.estimation.out_of_sample import Filter, backtest
    from pmhmm.estimation.pymc_model.result import ModelFit
    from pmhmm.estimation.result import Fit
    from pmhmm.inference.frozen import FrozenHMM
    from pmhmm.inference.prediction import Prediction
    from pmhmm.order.result import Selection
    from pmhmm.order.selection import select_order
    from pmhmm.parameters.prior import Prior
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

# Each name is imported on first use, for PyMC, Numba, xarray and Matplotlib take seconds.
_HOMES = {
    "Evidence": "bayes.evidence",
    "Filter": "estimation.out_of_sample",
    "Fit": "estimation.result",
    "FrozenHMM": "inference.frozen",
    "HMM": "distribution.hmm",
    "ModelFit": "estimation.pymc_model.result",
    "Observations": "data.observations",
    "Prediction": "inference.prediction",
    "Prior": "parameters.prior",
    "Selection": "order.result",
    "backtest": "estimation.out_of_sample",
    "build_model": "bayes.specification",
    "compare": "estimation.comparison",
    "compute_log_likelihood": "bayes.predictive",
    "compute_log_prior": "bayes.predictive",
    "continuous_time": "distribution.likelihood",
    "fit": "estimation.fitting",
    "forecast": "bayes.predictive",
    "hmm_logp": "distribution.likelihood",
    "impute": "bayes.predictive",
    "load": "storage.files",
    "marginal_likelihood": "bayes.posterior",
    "predict": "bayes.predictive",
    "predictive_check": "bayes.predictive",
    "recover_states": "bayes.predictive",
    "relabel": "bayes.relabel",
    "sample": "bayes.posterior",
    "save": "storage.files",
    "select_order": "order.selection",
    "semi_markov": "distribution.likelihood",
    "stationary_distribution": "distribution.likelihood",
    "term_tests": "estimation.comparison",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"pmhmm.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"pmhmm.{name}")
    raise AttributeError(f"module 'pmhmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
