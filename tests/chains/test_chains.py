"""What every chain must do."""

import functools
from typing import ClassVar

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, softmax

import pmhmm
from pmhmm import chains
from pmhmm.engine.objective import CompiledHMM
from pmhmm.engine.optimisers import EM, Run
from pmhmm.estimation.starts import random_starts
from pmhmm.inference.frozen import definition_of
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.support.compat import groups_of
from tests import oracle
from tests.built import specification
from tests.chains.cases import CASES, Ring

QUIET = {"random_seed": 1, "progressbar": False}
STARTS = ["stationary", "free", "uniform"]


@pytest.fixture(params=CASES)
def name(request):
    return request.param


@functools.cache
def fitted(name):
    return pmhmm.fit(CASES[name].data(2000), 3, "poisson", chain=CASES[name].chain, random_seed=1)


def described(name, initial="stationary"):
    return Description.from_arguments(CASES[name].chain, initial, None, None, 3)


def test_parameters_are_counted_and_recovered(name):
    case, fit = CASES[name], fitted(name)
    assert fit.converged
    assert fit.n_params == case.n_params + 3
    assert set(fit.chain_params) == set(case.params)
    order = np.argsort(fit.model.params["mu"])  # a ring's states cannot be sorted
    errors = fit.standard_errors["transition"][order][:, order]
    assert np.all(np.abs(fit.model.transition[order][:, order] - case.matrix) <= 4 * errors)
    assert errors.max() < 0.03
    for key, value in case.params.items():
        estimate, error = fit.chain_params[key], fit.standard_errors[key]
        if name == "own":
            estimate, error = estimate[order], error[order]
        assert np.all(np.abs(estimate - value) < 4 * error)
        assert any(row.startswith(key) for row in fit.summary().index)


@pytest.mark.slow
def test_the_sticky_fit_is_the_maximum_that_scipy_finds():
    y = CASES["sticky"].data(300)

    def loss(x):
        keep, shares = expit(x[0]), softmax([0, *x[1:3]])
        matrix = keep * np.eye(3) + (1 - keep) * shares
        return -pmhmm.FrozenHMM(matrix, "poisson", {"mu": np.exp(x[3:])}).loglik(y)

    found = minimize(loss, [0, 0, 0, 0, 2, 3])
    fit = pmhmm.fit(y, 3, "poisson", chain="sticky", random_seed=1)
    assert fit.loglik == pytest.approx(-found.fun, abs=1e-4)
    assert fit.chain_params["keep"] == pytest.approx(expit(found.x[0]), abs=1e-3)


def test_the_independent_chain_is_a_finite_mixture():
    fit = fitted("independent")
    y = fit.data.values[fit.data.seen]
    joint = stats.poisson.pmf(y, fit.model.params["mu"]) * fit.chain_params["shares"]
    assert fit.loglik == pytest.approx(np.log(joint.sum(axis=1)).sum())
    shares = (joint / joint.sum(axis=1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(fit.chain_params["shares"], shares, atol=1e-4)
    quasi = pmhmm.order.quasi_likelihood(fit.data, [3], "poisson", random_seed=1).fits[3]
    assert quasi.chain == chains.Independent()
    assert quasi.loglik == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.parametrize("initial", STARTS)
@pytest.mark.parametrize("prior", [None, pmhmm.Prior(3, 2)], ids=["ml", "map"])
def test_em_never_descends_and_agrees_with_direct_maximisation(name, initial, prior):
    case = CASES[name]
    y = [case.data(40, seed) for seed in range(6)]
    problem = Problem.from_arguments(y, "poisson", prior)
    structure = described(name, initial).at(problem, 3)
    optimiser = EM(CompiledHMM(problem, structure))
    run = Run(structure.point(random_starts(problem, 3, 1, np.random.default_rng(0))[0]), reach=0.0)
    for _ in range(15):
        run = optimiser.advance(run, 1, 0.0)
        assert run.gain > -1e-9
    em, direct = (
        pmhmm.fit(y, 3, "poisson", initial, prior, chain=case.chain, start=case.model, method=m)
        for m in ("em", "direct")
    )
    assert em.converged
    assert em.loglik == pytest.approx(direct.loglik, abs=5e-3)


@pytest.mark.parametrize("initial", STARTS)
def test_the_density_has_the_right_gradient(name, initial):
    case = CASES[name]
    spec = specification(case.data(40), "poisson", None, described(name, initial), 3)
    density = spec.density(spec.structure.point(definition_of(case.model).estimate))
    x = density.coordinates.origin + 0.1
    expected = oracle.finite_differences(lambda point: density(np.array(point))[0], x, 1e-5)
    np.testing.assert_allclose(density(x)[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_draws_serve_the_pymc_model_and_are_saved(name, tmp_path):
    case = CASES[name]
    y = case.data(100)
    idata = pmhmm.sample(y, 3, "poisson", chain=case.chain, draws=300, tune=200, chains=2, **QUIET)
    posterior = groups_of(idata)["posterior"]
    assert set(posterior) == {"transition", "mu", *case.params}
    last = {key: posterior[key].values[0, -1] for key in case.params}
    chain = pmhmm.fit(y, 3, "poisson", chain=case.chain, n_starts=1).chain
    np.testing.assert_allclose(posterior["transition"][0, -1], chain.transition(last, 3))
    assert posterior["mu"].mean(("chain", "draw")).argmin("state") == 0
    pmhmm.save(idata, tmp_path / "draws.nc")
    model = pmhmm.build_model(y, 3, "poisson", chain=case.chain)
    own = pmhmm.marginal_likelihood(pmhmm.load(tmp_path / "draws.nc"), random_seed=1)
    theirs = pmhmm.marginal_likelihood(idata, model, random_seed=1)
    assert own.reliable, own
    assert theirs.reliable, theirs
    assert own.log_evidence == pytest.approx(theirs.log_evidence, abs=0.15)


def test_a_fit_survives_saving(name, tmp_path):
    pmhmm.save(fitted(name), tmp_path / "fit.nc")
    loaded = pmhmm.load(tmp_path / "fit.nc")
    assert loaded.chain == fitted(name).chain
    assert repr(loaded.summary()) == repr(fitted(name).summary())


@pytest.mark.cases(slow=["sticky"])
def test_every_criterion_takes_it(name):
    case = CASES[name]
    methods = ["bic", "icl", "oehs", "mchs", "bic_q", "mscad"]
    selection = pmhmm.select_order(
        case.data(400), range(1, 5), "poisson", methods, chain=case.chain, **QUIET
    )
    assert selection.table["n_params"][[1, 3]].tolist() == [1, case.n_params + 3]
    assert selection.choices["bic"] == selection.choices["bic_q"] == 3
    assert set(selection.choices) == set(methods)
    assert (f"{fitted(name).chain.name} chain" in repr(selection)) == (name != "markov")


def test_a_parameter_of_the_chain_can_be_fixed():
    y = CASES["sticky"].data(300)
    none = pmhmm.fit(y, 3, "poisson", chain="sticky", fixed={"keep": 0}, random_seed=1)
    mixture = pmhmm.fit(y, 3, "poisson", chain="independent", random_seed=1)
    assert none.n_params == mixture.n_params
    assert none.loglik == pytest.approx(mixture.loglik, abs=1e-3)
    assert none.standard_errors["keep"] == 0


def test_no_persistence_is_on_the_boundary():
    y = np.tile([0, 9, 1, 12], 30)
    fit = pmhmm.fit(y, 2, "poisson", chain="sticky", random_seed=1)
    assert fit.boundary["keep"]
    assert np.isfinite(fit.standard_errors["mu"]).all()


def test_a_mixture_that_cannot_be_identified_says_so():
    y = np.random.default_rng(0).integers(2, size=60)
    assert "Not identified" in repr(pmhmm.fit(y, 2, "bernoulli", chain="independent"))


class Leaky(Ring):
    name = "test_leaky"

    def transition(self, p, n_states):
        return 0.9 * super().transition(p, n_states)


class Clashing(Ring):
    name = "test_clashing"
    parameters: ClassVar = {"mu": chains.PROBABILITY}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"chain": "stiky"}, ValueError, "Choose from"),
        ({"chain": chains.Sticky}, TypeError, "such as pmhmm.chains.Sticky()"),
        ({"chain": "sticky", "forbidden": [(0, 1)]}, ValueError, "Use chain='markov'"),
        ({"chain": "sticky", "fixed": {"transition": 0.5}}, ValueError, "Cannot fix 'transition'"),
        ({"chain": "sticky", "fixed": {"keep": 2}}, ValueError, "between 0 and 1"),
        ({"chain": "sticky", "fixed": {"keep": 1}}, ValueError, "reducible"),
        ({"chain": "independent", "fixed": {"shares": [0.7, 0.7]}}, ValueError, "sum to 1"),
        ({"chain": Leaky()}, ValueError, "must sum to 1"),
        ({"chain": Clashing()}, ValueError, "both have 'mu'"),
    ],
)
def test_what_has_no_meaning_is_refused(counts, arguments, error, message):
    for function in pmhmm.fit, pmhmm.sample, pmhmm.build_model:
        with pytest.raises(error, match=message):
            function(counts, 2, "poisson", **arguments)
