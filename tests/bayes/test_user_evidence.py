"""The evidence of hand-written models, against published values and exact sums."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmhmm
from pmhmm.support.compat import groups_of, inference_data
from tests.bayes.models import (
    SHORT,
    as_draws,
    conjugate_posterior,
    coords,
    nuts,
    poisson_model,
    prior_draws,
    sticky_transition,
)


def one_mode(draws, count=2000):
    """What a chain that never switches labels would see."""
    rising = draws["mu"][:, 0] < draws["mu"][:, 1]
    return as_draws(**{name: value[rising][:count] for name, value in draws.items()})


@pytest.mark.cases(slow=["priors differ"])
@pytest.mark.parametrize(
    ("alpha", "beta", "initial"),
    [
        (1.0, 0.2, [0.5, 0.5]),
        (np.array([1.0, 1.5]), np.array([0.2, 0.25]), [0.5, 0.5]),
        (1.0, 0.2, [0.3, 0.7]),
    ],
    ids=["states alike", "priors differ", "start differs"],
)
def test_evidence_is_exact_whether_or_not_chains_switch(alpha, beta, initial):
    exact, draws = conjugate_posterior(SHORT, alpha, beta, np.array(initial))
    model = poisson_model(SHORT, 2, alpha, beta, initial=np.array(initial))
    for idata in one_mode(draws), as_draws(**{name: value[:2000] for name, value in draws.items()}):
        evidence = pmhmm.marginal_likelihood(idata, model, random_seed=1)
        assert evidence.reliable, evidence
        assert evidence.log_evidence == pytest.approx(exact, abs=0.05)


@pytest.mark.exhaustive
def test_an_ordered_transform_on_unequal_priors_is_renormalised():
    alpha, beta = np.array([1.0, 1.0]), np.array([0.4, 0.1])
    exact, draws = conjugate_posterior(SHORT, alpha, beta, np.full(2, 0.5))
    kept = np.mean(draws["mu"][:, 0] < draws["mu"][:, 1])
    model = poisson_model(SHORT, 2, alpha, beta, ordered=True, initial="uniform")
    evidence = pmhmm.marginal_likelihood(one_mode(draws), model, random_seed=1)
    assert evidence.reliable, evidence
    assert evidence.log_evidence == pytest.approx(exact + np.log(kept / 0.8), abs=0.05)


@pytest.mark.exhaustive
@pytest.mark.parametrize("ordered", [False, True])
def test_the_lamb_model_by_hand(lamb, ordered):
    with poisson_model(lamb, 3, ordered=ordered) as model:
        # With ordered means, a chain with long steps can stick where the first is near zero.
        idata = nuts(model, nuts_sampler="nutpie", chains=4, target_accept=0.95)
        evidence = pmhmm.marginal_likelihood(idata, random_seed=1)
    assert evidence.reliable, evidence
    assert evidence.log_evidence == pytest.approx(-180.08, abs=0.1)
    with pytest.raises(ValueError, match="does not match"):
        pmhmm.marginal_likelihood(idata, poisson_model(lamb, 3, alpha=3.0, ordered=ordered))


@pytest.mark.exhaustive
def test_the_galaxy_mixture(read):
    y = read("galaxies")["velocity_corrected"].to_numpy() / 1000
    with pm.Model(coords=coords(3)) as model:
        w = pm.Dirichlet("w", np.ones(3), dims="state")
        mu = pm.Normal("mu", 20, 10, dims="state")
        variance = pm.InverseGamma("variance", 3, 20, dims="state")
        pmhmm.HMM("y", pt.tile(w, (3, 1)), pm.Normal.dist(mu, pt.sqrt(variance)), w, observed=y)
    idata = nuts(model, initvals={"mu": np.array([10.0, 21, 33])}, init="adapt_diag")
    assert pmhmm.marginal_likelihood(idata, model, random_seed=1).log_evidence == pytest.approx(
        -226.79, abs=0.1
    )


@pytest.mark.slow
def test_with_no_data_awkward_priors_have_evidence_one():
    with pm.Model(coords=coords(3)) as model:
        mu = pm.Normal("mu", 0, 1, dims="state", transform=pm.distributions.transforms.ordered)
        pm.VonMises("angle", 3.0, 0.5, dims="state")
        pm.LKJCholeskyCov(
            "chol", n=2, eta=2, sd_dist=pm.Gamma.dist(5, 5, size=2), compute_corr=False
        )
        pmhmm.HMM("y", sticky_transition(3), pm.Normal.dist(mu), observed=np.full(4, np.nan))
    rng = np.random.default_rng(1)
    r, sd, rows = (
        2 * rng.beta(2, 2, 4000) - 1,
        rng.gamma(5, 0.2, (2, 4000)),
        rng.gamma(1 + 3 * np.eye(3), size=(4000, 3, 3)),
    )
    idata = as_draws(
        mu=np.sort(rng.normal(size=(4000, 3))),
        angle=rng.vonmises(3.0, 0.5, (4000, 3)),
        chol=np.column_stack([sd[0], sd[1] * r, sd[1] * np.sqrt(1 - r**2)]),
        P=rows / rows.sum(axis=-1, keepdims=True),
    )
    evidence = pmhmm.marginal_likelihood(idata, model, random_seed=1)
    assert evidence.reliable, evidence
    assert evidence.log_evidence == pytest.approx(0, abs=0.06)


def test_a_model_without_states_and_with_a_bound_that_depends_on_another_variable():
    with pm.Model() as model:
        top = pm.Uniform("top", 1, 2)
        pm.Uniform("below", 0, top)
        pm.Normal("y", pm.Normal("mu"), 1, observed=[1.5])
    draws = prior_draws(model) | {"mu": np.random.default_rng(0).normal(0.75, np.sqrt(0.5), 2000)}
    evidence = pmhmm.marginal_likelihood(as_draws(**draws), model, random_seed=1)
    assert evidence.reliable
    assert evidence.log_evidence == pytest.approx(stats.norm.logpdf(1.5, 0, np.sqrt(2)), abs=0.03)


@pytest.mark.slow
def test_unmarked_state_axes_give_no_confident_number():
    idata = one_mode(conjugate_posterior(SHORT, 1.0, 0.2, np.full(2, 0.5))[1])
    model = poisson_model(SHORT, 2, beta=0.2, initial="uniform", dims=None)
    evidence = pmhmm.marginal_likelihood(idata, model)
    assert not evidence.reliable
    assert "UNRELIABLE" in repr(evidence)
    assert "state_dims" in evidence.notes[0]
    with pytest.warns(UserWarning, match="not relabelled"):
        pmhmm.relabel(idata, model)


@pytest.mark.slow
def test_other_dims_can_be_named_and_a_bare_likelihood_works():
    exact, draws = conjugate_posterior(SHORT, 1.0, 0.2, np.full(2, 0.5))
    with pm.Model(coords={"regime": range(2), "to": range(2)}) as model:
        transition = pm.Dirichlet("P", 1 + 3 * np.eye(2), dims=("regime", "to"))
        logs = pm.logp(
            pm.Poisson.dist(pm.Gamma("mu", 1, 0.2, dims="regime")), np.nan_to_num(SHORT)[:, None]
        )
        pm.Potential("y", pmhmm.hmm_logp(logs * ~np.isnan(SHORT)[:, None], transition, "uniform"))
        assert not pmhmm.marginal_likelihood(one_mode(draws)).reliable
        evidence = pmhmm.marginal_likelihood(
            one_mode(draws), state_dims=("regime", "to"), random_seed=1
        )
        assert evidence.reliable
        assert evidence.log_evidence == pytest.approx(exact, abs=0.05)
        pm.Potential("nudge", -model["mu"].sum())
        assert "nudge" in repr(
            pmhmm.marginal_likelihood(one_mode(draws), state_dims=("regime", "to"))
        )


@pytest.mark.parametrize(
    ("variable", "message"),
    [(lambda: pm.Flat("a"), "improper"), (lambda: pm.Bernoulli("a", 0.5), "discrete")],
)
def test_models_without_an_evidence_are_refused(variable, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pm.Normal("y", variable(), observed=[0.0])
        pmhmm.marginal_likelihood(as_draws(a=np.zeros(1000)))


def test_too_many_states_are_refused():
    idata = as_draws(P=np.full((20, 21, 21), 1 / 21), mu=np.ones((20, 21)))
    with pytest.raises(ValueError, match="limit of 20"):
        pmhmm.marginal_likelihood(idata, poisson_model(SHORT, 21))


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_series_that_can_swap_labels_alone_are_noticed(shared):
    draws = conjugate_posterior(SHORT, 1.0, 0.2, np.full(2, 0.5))[1]
    with pm.Model(coords=coords(2)):
        mu, other = (pm.Gamma(name, 1, 0.2, dims="state") for name in ("mu", "other"))
        for name, rate in ("a", mu), ("b", mu + other if shared else other):
            pmhmm.HMM(name, np.full((2, 2), 0.5), pm.Poisson.dist(rate), observed=SHORT)
        evidence = pmhmm.marginal_likelihood(
            as_draws(mu=draws["mu"][:500], other=draws["mu"][500:1000])
        )
    assert ("swap labels alone" in " ".join(evidence.notes)) != shared


@pytest.mark.parametrize("centre", [0.6, 10])
def test_draws_of_a_mean_field_approximation_are_not_reliable(centre):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(30), rng.normal(centre, 1, 30)])
    y = design @ [1, 0.5] + rng.normal(size=30)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("b", 0, 5, shape=2), 1, observed=y)
    precision = design.T @ design + np.eye(2) / 25
    mean = np.linalg.solve(precision, design.T @ y)

    def evidence(cov):
        draws = as_draws(b=rng.multivariate_normal(mean, cov, 4000))
        return pmhmm.marginal_likelihood(draws, model, random_seed=1)

    right = evidence(np.linalg.inv(precision))
    exact = stats.multivariate_normal.logpdf(y, cov=np.eye(30) + 25 * design @ design.T)
    assert right.reliable
    assert right.log_evidence == pytest.approx(exact, abs=0.01)
    # The best mean-field approximation, which ADVI looks for.
    assert "ADVI" in evidence(np.diag(1 / np.diag(precision))).notes[0]


@pytest.mark.exhaustive
def test_a_model_in_single_precision():
    exact, draws = conjugate_posterior(SHORT, 1.0, 0.2, np.full(2, 0.5))
    idata = as_draws(**{name: value[:2000].astype("float32") for name, value in draws.items()})
    named = {"mu0": "state", "P0": "state", "P1": "next_state"}
    idata = inference_data({"posterior": groups_of(idata)["posterior"].rename(named)})
    with pytensor.config.change_flags(floatX="float32"):
        model = poisson_model(SHORT, 2, 1.0, 0.2, initial="uniform")
        mu = groups_of(pmhmm.relabel(idata, model))["posterior"]["mu"].values
        evidence = pmhmm.marginal_likelihood(idata, model, random_seed=1)
    assert np.mean(mu[..., 0] < mu[..., 1]) > 0.99
    assert evidence.reliable, evidence
    assert evidence.log_evidence == pytest.approx(exact, abs=0.05)
