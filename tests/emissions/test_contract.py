"""What every family must do."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmhmm
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.bayes.attach import attach
from pmhmm.bayes.draws import BuiltInDraws
from pmhmm.bayes.evidence import estimate_evidence
from pmhmm.bayes.modes import find_modes
from pmhmm.bayes.pymc_draws import PyMCDraws
from pmhmm.engine.coordinates import Coordinates
from pmhmm.engine.families import runs_without_python
from pmhmm.engine.objective import CompiledHMM, CompiledObjective
from pmhmm.engine.optimisers import EM, Run
from pmhmm.estimation.starts import random_starts
from pmhmm.inference.frozen import definition_of
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import STATE_DIMS
from pmhmm.support.compat import groups_of
from tests import oracle
from tests.bayes.models import as_draws, prior_draws
from tests.built import specification
from tests.emissions.cases import CASES, TRANSITION

QUICK = ["normal", "poisson", "categorical", "mvnormal", "streams"]


@pytest.fixture(params=CASES)
def name(request):
    return request.param


@functools.cache
def fitted(name):
    case = CASES[name]
    return pmhmm.fit(case.data(1500), 2, case.emission, n_starts=6, random_seed=1)


@functools.cache
def posterior(name):
    case = CASES[name]
    return pmhmm.sample(
        case.data(120),
        2,
        case.emission,
        draws=200,
        tune=150,
        chains=1,
        random_seed=1,
        progressbar=False,
    )


def test_the_likelihood_equals_enumeration_with_scipys_density(name):
    case = CASES[name]
    y, model = case.data(9, seed=3), case.model
    states = [{key: value[k] for key, value in model.params.items()} for k in range(2)]
    values = Problem.from_arguments(y, case.emission).response.values
    assert np.isnan(values).any()
    logs = np.array(
        [[0 if np.isnan(v).all() else case.logpdf(v, **p) for p in states] for v in values]
    )
    assert model.loglik(y) == pytest.approx(
        oracle.enumerated(logs, TRANSITION, [2 / 3, 1 / 3], [9])[0]
    )


def test_the_compiled_likelihood_is_numpys_even_far_from_the_data(name):
    problem = Problem.from_arguments(CASES[name].data(60), CASES[name].emission)
    structure = Structure(problem.family, 2)
    start = random_starts(problem, 2, 1, np.random.default_rng(0))[0]
    coordinates = Coordinates(problem, structure, structure.point(start))
    objective = CompiledObjective(CompiledHMM(problem, structure), coordinates)
    for x in coordinates.origin + np.random.default_rng(1).normal(0, 1.5, (5, coordinates.size)):
        estimate = structure.estimate(coordinates.constrain(x[None])[0])
        assert objective(x)[0] == pytest.approx(problem.trellis(estimate).loglik(), rel=1e-9)


def test_labels_permute(name):
    case = CASES[name]
    y, model = case.data(50), case.model
    swapped = pmhmm.FrozenHMM(
        TRANSITION[::-1, ::-1], case.emission, {k: v[::-1] for k, v in model.params.items()}
    )
    assert swapped.loglik(y) == pytest.approx(model.loglik(y))
    np.testing.assert_allclose(np.asarray(swapped.smooth(y))[:, ::-1], model.smooth(y), atol=1e-12)


@pytest.mark.cases(quick=QUICK)
@pytest.mark.parametrize("prior", [None, pmhmm.Prior()], ids=["ml", "map"])
def test_em_never_descends(name, prior):
    problem = Problem.from_arguments(CASES[name].data(200), CASES[name].emission, prior)
    assert runs_without_python(problem.family, problem.response) == (name != "own")
    structure = Structure(problem.family, 3)
    start = random_starts(problem, 3, 1, np.random.default_rng(0))[0]
    optimiser, run = EM(CompiledHMM(problem, structure)), Run(structure.point(start), reach=0.0)
    for _ in range(12):
        run = optimiser.advance(run, 1, 0.0)
        assert run.gain > -1e-9
    if prior is None:
        assert run.objective == pytest.approx(
            problem.trellis(structure.estimate(run.point)).loglik()
        )


@pytest.mark.cases(quick=QUICK)
def test_parameters_are_recovered_within_their_standard_errors(name):
    fit, truth = fitted(name), CASES[name].model
    assert fit.converged
    assert not fit.n_failed
    assert fit.loglik >= truth.loglik(fit.data)
    for key, value in {**truth.params, "transition": TRANSITION}.items():
        estimate = fit.model.transition if key == "transition" else fit.model.params[key]
        assert np.all(np.abs(estimate - value) <= 4 * fit.standard_errors[key]), key
        assert np.all(fit.standard_errors[key] <= 0.3 * np.abs(value).max()), key


@pytest.mark.cases(quick=QUICK)
@pytest.mark.parametrize("prior", [None, pmhmm.Prior()], ids=["ml", "map"])
def test_direct_maximisation_agrees_with_em(name, prior):
    case = CASES[name]
    y = case.data(300)
    em, direct = (
        pmhmm.fit(y, 2, case.emission, prior=prior, start=case.model, method=m)
        for m in ("em", "direct")
    )
    assert em.converged
    assert direct.converged
    assert direct.loglik == pytest.approx(em.loglik, abs=2e-3)


def test_residuals_of_the_true_model_are_standard_normal(name):
    case = CASES[name]
    y = case.data(3000, seed=5)
    for kind in "ordinary", "one_step":
        residuals = np.asarray(case.model.residuals(y, kind, random_seed=1)).reshape(3000, -1)
        for column in residuals.T:
            assert stats.kstest(column[~np.isnan(column)], "norm").pvalue > 0.001


@pytest.mark.cases(quick=QUICK)
def test_expected_frequencies_agree_with_the_observed(name):
    result = fitted(name)
    for column in result.model.emission.column_names() or [None]:
        observed, expected = result.frequencies(6, column)[["observed", "expected"]].to_numpy().T
        assert expected.sum() == pytest.approx(observed.sum(), rel=0.01)
        assert np.all(np.abs(observed - expected) < 3 + 6 * np.sqrt(expected))


@pytest.mark.cases(quick=QUICK)
def test_forecast_quantiles_agree_with_its_draws(name):
    case = CASES[name]
    forecast = case.model.forecast(case.data(30), 3, draws=4000, random_seed=1)
    columns = forecast.draws.reshape(4000, 3, -1).transpose(2, 0, 1)
    families = getattr(case.model.emission, "families", [(None, case.model.emission)] * 9)
    for i, (draws, (stream, family)) in enumerate(zip(columns, families, strict=False)):
        if isinstance(draws[0, 0], str):
            shares = forecast.probabilities[f"{stream or ''} P({draws[0, 0]})".strip()]
            np.testing.assert_allclose(np.mean(draws == draws[0, 0], axis=0), shares, atol=0.03)
            continue
        draws, mean = draws.astype(float), forecast.mean.reshape(3, -1)[:, i]
        if family.domain() == "circle":
            draws = mean + np.angle(np.exp(1j * (draws - mean)))
        for q in 0.1, 0.5, 0.9:
            quantile = forecast.quantile(q).reshape(3, -1)[:, i]
            assert np.all(np.mean(draws <= quantile, axis=0) > q - 0.03)
            assert np.all(np.mean(draws < quantile, axis=0) < q + 0.03)
    assert len(forecast.to_frame()) == 3


@pytest.mark.parametrize("constrained", [False, True])
def test_the_samplers_density_has_the_right_gradient(name, constrained):
    case, fixed = CASES[name], {}
    for key, value in case.model.params.items() if constrained else ():
        fixed[key] = value.copy()
        fixed[key][1 if case.model.emission.layout()[key].tied is False else ...] = np.nan
    prior = pmhmm.Prior(emission={"weights": 3} if "weights" in case.params else {})
    spec = specification(case.data(40), case.emission, prior, Description(fixed=fixed), 2)
    density = spec.density(spec.structure.point(definition_of(case.model).estimate), one_turn=True)
    x = density.coordinates.origin + 0.1
    expected = oracle.finite_differences(lambda point: density(contiguous(point))[0], x, 1e-5)
    np.testing.assert_allclose(density(x)[1], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.cases(slow=["normal", "streams"])
@pytest.mark.parametrize("name", CASES)
def test_the_pymc_model_has_the_same_likelihood_and_evidence(name):
    case, idata = CASES[name], posterior(name)
    model = pmhmm.build_model(case.data(120), 2, case.emission)
    assert {rv.name for rv in model.free_RVs} == {"transition", *case.params}
    own, theirs = attach(idata, None), attach(idata, model)
    expected = [trellis.loglik() for trellis in own.series(None)[0].model.trellises(own.draws)]
    np.testing.assert_allclose(
        theirs.log_likelihood(theirs.to_x(theirs.draws)), expected, rtol=1e-7
    )
    estimates = [
        pmhmm.marginal_likelihood(idata, m, random_seed=1).log_evidence for m in (None, model)
    ]
    assert estimates[0] == pytest.approx(estimates[1], abs=0.15)


@pytest.mark.cases(slow=["normal"])
def test_with_nothing_observed_the_evidence_is_one(name):
    case = CASES[name]
    y = case.data(3)
    y = (
        pd.DataFrame(np.nan, y.index, y.columns)
        if hasattr(y, "columns")
        else np.full(y.shape, np.nan)
    )
    assert case.model.loglik(y) == 0
    # PyMC's draws from the prior are then exact posterior draws, for either form of the model.
    model = pmhmm.build_model(y, 2, case.emission)
    groups = groups_of(as_draws(**prior_draws(model)))
    spec = specification(y, case.emission, None, Description(), 2)
    for source in BuiltInDraws(groups, spec), PyMCDraws(groups, model, STATE_DIMS):
        evidence = estimate_evidence(source, np.random.default_rng(1)).evidence
        if name == "mixture of tied vectors":  # eight means that scale with one heavy-tailed matrix
            assert abs(evidence.log_evidence) < 3 * evidence.se < 0.75
            continue
        assert evidence.reliable, evidence
        assert evidence.log_evidence == pytest.approx(0, abs=0.12)


@pytest.mark.cases(quick=QUICK)
def test_order_methods_run_or_say_why_not(name):
    case = CASES[name]
    methods = ["bic", "oehs"] + ["bic_q", "merge"] * (
        name not in ("bernoulli", "categorical") and "mixture" not in name
    )
    selection = pmhmm.select_order(
        case.data(300), [1, 2], case.emission, methods, random_seed=1, progressbar=False
    )
    assert set(selection.choices) == set(methods)
    assert selection.choices["bic"] == selection.choices["oehs"] == 2
    assert np.isfinite(
        selection.fits[2].model.loglik(
            selection.fits[2].model.simulate_like(selection.fits[2].data)
        )
    )


@pytest.mark.cases(quick=QUICK)
def test_a_fit_survives_saving(name, tmp_path):
    fit = fitted(name)
    pmhmm.save(fit, tmp_path / "fit.nc")
    loaded = pmhmm.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.model.loglik(loaded.data) == fit.model.loglik(fit.data)


def test_the_sampler_starts_off_the_boundary():
    y = np.random.default_rng(0).poisson(9, 500) + 1
    fit = pmhmm.fit(y, 1, "zero_inflated_poisson")
    assert fit.boundary["psi"]
    spec = specification(y, "zero_inflated_poisson", None, Description(), 1)
    start = spec.structure.named(find_modes(spec, [definition_of(fit.model).estimate])[0].point)
    # With no zeros, psi is Beta(501, 1), whose logit has its mode at odds of 501.
    assert 1 - start["psi"] == pytest.approx(1 / 502, rel=0.05)
