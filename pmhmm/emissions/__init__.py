"""Emission families, and the parts for writing one more."""

from pmhmm.emissions import laws
from pmhmm.emissions.autoregressive import Autoregressive
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.univariate import Univariate
from pmhmm.emissions.beta import Beta
from pmhmm.emissions.beta_binomial import BetaBinomial
from pmhmm.emissions.binomial import Bernoulli, Binomial
from pmhmm.emissions.categorical import Categorical
from pmhmm.emissions.censored import Censored
from pmhmm.emissions.gamma import Gamma
from pmhmm.emissions.log_link import LogLink
from pmhmm.emissions.logit_link import LogitLink
from pmhmm.emissions.lognormal import LogNormal
from pmhmm.emissions.mixture import Mixture
from pmhmm.emissions.mvnormal import MvNormal
from pmhmm.emissions.negative_binomial import NegativeBinomial
from pmhmm.emissions.normal import Normal
from pmhmm.emissions.outliers import WithOutliers
from pmhmm.emissions.point_mass import WithPointMass
from pmhmm.emissions.poisson import Poisson
from pmhmm.emissions.rounded import Rounded
from pmhmm.emissions.skew_t import SkewT
from pmhmm.emissions.student_t import StudentT
from pmhmm.emissions.tied import Tied
from pmhmm.emissions.von_mises import VonMises
from pmhmm.emissions.weibull import Weibull
from pmhmm.emissions.wrapped_cauchy import WrappedCauchy
from pmhmm.emissions.zero_inflated_negative_binomial import ZeroInflatedNegativeBinomial
from pmhmm.emissions.zero_inflated_poisson import ZeroInflatedPoisson
from pmhmm.parameters.kinds import POSITIVE, PROBABILITY, REAL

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
