"""A built-in Bayesian model, without any fit."""

from pmhmm.bayes.specification import Specification
from pmhmm.parameters.prior import check_prior


def specification(y, emission, prior, description, n_states):
    problem = description.problem(y, emission, check_prior(prior))
    return Specification(problem, description.at(problem, n_states))
