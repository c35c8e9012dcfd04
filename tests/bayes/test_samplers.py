"""`pmhmm.HMM` under each of PyMC's ways to fit, against posteriordb's reference posterior."""

import functools

import numpy as np
import pymc as pm
import pytest

import pmhmm
from pmhmm.support.compat import groups_of
from tests.bayes.models import coords, nuts

MEANS, SDS = np.array([3.0215, 8.8273, 0.6666, 0.9269]), np.array([0.2245, 0.1106, 0.1012, 0.0284])


@pytest.fixture(scope="module")
def model(read):
    with pm.Model(coords=coords(2)) as model:
        transition = pm.Dirichlet("P", np.ones((2, 2)), dims=("state", "next_state"))
        rising = pm.distributions.transforms.Ordered(positive=True)
        mu = pm.Normal("mu", [3, 10], 1, dims="state", transform=rising)
        pmhmm.HMM(
            "y",
            transition,
            pm.Normal.dist(mu, 1),
            "uniform",
            observed=read("posteriordb_hmm_example")["y"],
        )
    return model


@functools.cache
def quadrature(y):
    """The evidence by importance sampling around the reference posterior, with no bridge."""
    from scipy import stats
    from scipy.special import logsumexp

    proposal = stats.t(8, MEANS, 1.2 * SDS)
    points = proposal.rvs((6000, 4), random_state=1)
    logs = np.full(len(points), -np.inf)
    for i, (low, high, a, b) in enumerate(points):
        if 0 < a < 1 and 0 < b < 1:
            hmm = pmhmm.FrozenHMM(
                [[a, 1 - a], [1 - b, b]], "normal", {"mu": [low, high], "sigma": 1}, "uniform"
            )
            logs[i] = hmm.loglik(np.array(y)) + stats.norm.logpdf([low - 3, high - 10]).sum()
    return logsumexp(logs - proposal.logpdf(points).sum(axis=1)) - np.log(
        len(points) * stats.norm.cdf(3)
    )


def summarise(idata):
    posterior = groups_of(idata)["posterior"]
    both = np.concatenate([posterior["mu"], np.einsum("cdkk->cdk", posterior["P"])], axis=-1)
    return both.mean(axis=(0, 1)), both.std(axis=(0, 1))


@pytest.mark.cases(slow=["nutpie"])
@pytest.mark.parametrize(
    "settings",
    [
        {"cores": 2, "mp_ctx": "spawn"},
        {"cores": 2, "mp_ctx": "fork"},
        {"nuts_sampler": "nutpie"},
        {"nuts_sampler": "numpyro"},
    ],
    ids=["spawn", "fork", "nutpie", "numpyro"],
)
def test_each_sampler_gives_the_reference_posterior_and_the_evidence(model, settings):
    pytest.importorskip(settings.get("nuts_sampler", "pymc"))
    idata = nuts(model, **settings)
    means, sds = summarise(idata)
    assert np.all(np.abs(means - MEANS) < 0.12 * SDS)
    np.testing.assert_allclose(sds, SDS, rtol=0.12)
    evidence = pmhmm.marginal_likelihood(idata, model, random_seed=1)
    assert evidence.reliable, evidence
    assert evidence.log_evidence == pytest.approx(
        quadrature(tuple(model.rvs_to_values[model["y"]].data)), abs=0.06
    )


@pytest.mark.exhaustive
def test_find_map_and_advi(model):
    np.testing.assert_allclose(
        pm.find_MAP(model=model, progressbar=False)["mu"], MEANS[:2], atol=0.05
    )
    approximation = pm.fit(
        6000,
        model=model,
        start={"mu": np.array([4.0, 8.0])},
        obj_optimizer=pm.adam(learning_rate=0.01),
        random_seed=1,
        progressbar=False,
    )
    assert np.all(np.abs(summarise(approximation.sample(500, random_seed=1))[0] - MEANS) < SDS)


@pytest.mark.exhaustive
def test_sequential_monte_carlo_and_graphviz(counts):
    with pm.Model(coords=coords(2)) as model:
        transition = pm.Dirichlet("P", np.ones((2, 2)), dims=("state", "next_state"))
        pmhmm.HMM(
            "y", transition, pm.Poisson.dist(pm.Gamma("mu", 2, 0.5, dims="state")), observed=counts
        )
        idata = pmhmm.relabel(
            pm.sample_smc(
                500,
                chains=1,
                cores=1,
                random_seed=1,
                progressbar=False,
                compute_convergence_checks=False,
            )
        )
    fit = pmhmm.fit(counts, 2, "poisson", random_seed=1)
    np.testing.assert_allclose(summarise(idata)[0][:2], fit.model.params["mu"], rtol=0.06)
    pytest.importorskip("graphviz")
    source = pm.model_to_graphviz(model).source
    assert "HMM" in source
    assert "mu -> y" in source
    assert "P -> y" in source
