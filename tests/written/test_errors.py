"""Mistakes are named before anything is compiled."""

import numpy as np
import pymc as pm
import pytest

import pmhmm
from tests.written import models

Y = models.two_normals(30)
BUILD = models.normal(Y)


def without_hmm(k):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=Y)
    return model


def as_a_potential(k):
    with pm.Model(coords={"state": range(k), "next_state": range(k)}) as model:
        table = pm.logp(pm.Normal.dist(models.means(k)), Y[:, None])
        pm.Potential("y", pmhmm.hmm_logp(table, models.rows(k)))
    return model


def with_a_discrete_variable(k):
    with BUILD(k) as model:
        pm.Bernoulli("switch", 0.5)
    return model


def with_another_hmm(k):
    with BUILD(k) as model:
        pmhmm.HMM("z", np.full((5, 5), 0.2), pm.Normal.dist(np.arange(5.0)), observed=Y)
    return model


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda k: None, TypeError, "returned NoneType, not a pm.Model. End it with"),
        (without_hmm, ValueError, "For 1 state.*no observed pmhmm.HMM"),
        (as_a_potential, ValueError, "potential of hmm_logp"),
        (lambda k: BUILD(2), ValueError, "has 2 states, not 1"),
        (lambda k: models.normal(Y + k)(k), ValueError, "1 and 2 states observe different data"),
        (with_a_discrete_variable, ValueError, "'switch' is discrete"),
        (with_another_hmm, ValueError, "not sequences of one series"),
        (lambda k: 1 / 0, ZeroDivisionError, "called with 1 state"),
    ],
)
def test_a_faulty_build(build, error, words):
    with pytest.raises(error, match=words):
        pmhmm.select_order(model=build, states=[1, 2], progressbar=False)


def test_arguments_in_the_wrong_place():
    with pytest.raises(TypeError, match="function from a number of states"):
        pmhmm.select_order(model=BUILD(2))
    with pytest.raises(TypeError, match="Call it with a number of states"):
        pmhmm.fit(model=BUILD)
    for function, given in (pmhmm.fit, BUILD(2)), (pmhmm.select_order, BUILD):
        with pytest.raises(TypeError, match="as model="):
            function(given)
        with pytest.raises(TypeError, match="Give the data"):
            function()
        with pytest.raises(ValueError, match=r"Leave out \['y', 'emission', 'prior'\]"):
            function(Y, emission="poisson", prior=pmhmm.Prior(), model=given)
        with pytest.raises(ValueError, match="estimate must be"):
            function(model=given, estimate="mode")
    with pytest.raises(ValueError, match="it needs a built-in family"):
        pmhmm.select_order(model=BUILD, methods=["bic", "mscad"])


def test_estimate_says_whether_a_built_in_fit_has_a_prior():
    assert pmhmm.fit(Y, 2, estimate="map", random_seed=1).prior is not None
    with pytest.raises(ValueError, match="takes no prior"):
        pmhmm.fit(Y, 2, prior=pmhmm.Prior(), estimate="ml")
