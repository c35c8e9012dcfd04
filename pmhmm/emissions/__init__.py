"""Emission families, and the parts for writing one more."""

from pmhmm.emissions import laws
from pmhmm.emissions.autoregressive import Autoregressive
from pmhmm.emissions.categorical import Categorical, Observed
from pmhmm.emissions.censored import Censored
from pmhmm.emissions.circular import VonMises, WrappedCauchy
from pmhmm.emissions.counts import (
    Bernoulli,
    BetaBinomial,
    Binomial,
    NegativeBinomial,
    Poisson,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from pmhmm.emissions.links import LogitLink, LogLink
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.mixture import Mixture
from pmhmm.emissions.mvnormal import MvNormal
from pmhmm.emissions.outliers import WithOutliers
from pmhmm.emissions.point_mass import WithPointMass
from pmhmm.emissions.positive import Beta, Gamma, Weibull
from pmhmm.emissions.real import LogNormal, Normal, SkewT, StudentT
from pmhmm.emissions.rounded import Rounded
from pmhmm.emissions.univariate import Univariate
from pmhmm.emissions.wrapper import Tied
from pmhmm.parameters.layout import POSITIVE, PROBABILITY, REAL

__all__ = [
    "POSITIVE",
    "PROBABILITY",
    "REAL",
    "Autoregressive",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Censored",
    "Gamma",
    "LogLink",
    "LogNormal",
    "LogitLink",
    "Marginal",
    "Mixture",
    "MvNormal",
    "NegativeBinomial",
    "Normal",
    "Observed",
    "Poisson",
    "Rounded",
    "SkewT",
    "StudentT",
    "Tied",
    "Univariate",
    "VonMises",
    "Weibull",
    "WithOutliers",
    "WithPointMass",
    "WrappedCauchy",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "laws",
]
