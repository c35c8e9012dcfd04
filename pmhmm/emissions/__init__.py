"""Emission families, and the parts for writing one more."""

from pmhmm.emissions import laws
from pmhmm.emissions.binomial import Bernoulli, Binomial
from pmhmm.emissions.categorical import Categorical
from pmhmm.emissions.gamma import Gamma
from pmhmm.emissions.lognormal import LogNormal
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.mvnormal import MvNormal
from pmhmm.emissions.negative_binomial import NegativeBinomial
from pmhmm.emissions.normal import Normal
from pmhmm.emissions.parameters import POSITIVE, PROBABILITY, REAL
from pmhmm.emissions.poisson import Poisson
from pmhmm.emissions.student_t import StudentT
from pmhmm.emissions.univariate import Univariate
from pmhmm.emissions.von_mises import VonMises
from pmhmm.emissions.zero_inflated_poisson import ZeroInflatedPoisson

__all__ = [
    "POSITIVE",
    "PROBABILITY",
    "REAL",
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Gamma",
    "LogNormal",
    "Marginal",
    "MvNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Univariate",
    "VonMises",
    "ZeroInflatedPoisson",
    "laws",
]
