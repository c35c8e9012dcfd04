"""Likelihoods against enumeration, and gradients against finite differences."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import pmhmm
from pmhmm._compiled.kernels.calls import Plan
from pmhmm.bayes.specification import Specification
from pmhmm.emissions import Autoregressive
from pmhmm.engine.objective import CompiledHMM
from pmhmm.estimation.uncertainty import quantities
from pmhmm.inference.frozen import Definition, definition_of, frozen
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Structure
from tests import oracle
from tests.emissions.cases import CASES, TRANSITION
from tests.regression.cases import FAMILIES, MODELS, columns

QUICK = ("normal", "bernoulli", "categorical", "mvnormal", "streams", "mixture", "own")
INVERSE = {
    "probability": expit,
    "positive": np.exp,
    "sd": np.exp,
    "simplex": lambda x: softmax(x, -1),
}


def reported(model, **options):
    problem, structure, point = model.model_for(**options)
    estimate = structure.estimate(point)
    return frozen(Definition.of(problem, estimate)), quantities(structure, estimate)


@pytest.mark.cases(quick=QUICK)
@pytest.mark.parametrize("name", FAMILIES)
def test_formulas_on_every_parameter_equal_enumeration(name):
    (model, values), data = reported(FAMILIES[name]), FAMILIES[name].data([5, 3], seed=3)
    layout, logs = model.emission.layout(), np.zeros((8, 2))
    y = model.emission.prepare(data).values
    for (t, row), k in itertools.product(enumerate(columns(data.covariates)), range(2)):
        p = {key: value[k] for key, value in model.params.items()}
        for key in model.emission.shiftable():
            p[key] = INVERSE.get(layout[key].kind, np.array)(values[f"{key}_coefficients"][k] @ row)
        logs[t, k] = 0 if np.isnan(y[t]).all() else CASES[name].logpdf(y[t], **p)
    value, smoothed = oracle.enumerated(logs, model.transition, model.initial, [5, 3])
    assert model.loglik(data) == pytest.approx(value, rel=1e-9)
    np.testing.assert_allclose(model.smooth(data), smoothed, atol=1e-9)


@pytest.mark.parametrize("name", ["moves", "moves and start"])
def test_row_t_drives_the_move_into_step_t(name):
    (model, values), data = reported(MODELS[name], n_states=3), MODELS[name].data([4, 1, 3], 2)
    rows, beta = columns(data.covariates), values["transition_coefficients"]
    assert not np.einsum("iij->ij", beta).any()
    matrices, logs = softmax(np.einsum("ijc,tc->tij", beta, rows), -1), np.zeros((8, 3))
    starts = [oracle.stationary(matrices[t]) for t in (0, 4, 5)]
    if name == "moves and start":
        starts = softmax(rows[[0, 4, 5], :2] @ values["initial_coefficients"].T, -1)
    logs = np.nan_to_num(CASES[MODELS[name].base].logpdf(data.values, **model.params))
    paths, joint = oracle.every_path(logs, matrices, starts, [4, 1, 3])
    assert model.loglik(data) == pytest.approx(logsumexp(joint))
    assert model.viterbi(data).tolist() == paths[joint.argmax()].tolist()


@pytest.mark.parametrize("deviations", [False, True])
def test_lags_equal_enumeration_and_condition_on_values_that_lack_them(deviations):
    y = np.array([0.3, 2.1, 1.7, -0.4, 0.9, np.nan, 2.2, 2.5, 0.1, 1.0])
    mu, sigma, rho = np.array([0, 2.0]), np.array([0.7, 1.1]), np.array([[0.5, -0.2], [0.1, 0.4]])
    family = Autoregressive(lags=2, deviations=deviations, given=2)
    model = pmhmm.FrozenHMM(TRANSITION, family, {"mu": mu, "sigma": sigma, "rho": rho}, [0.3, 0.7])
    paths, joint = oracle.every_path(np.zeros((10, 2)), TRANSITION, [0.3, 0.7], [10])
    for t in 2, 3, 4, 8, 9:
        past = y[[t - 1, t - 2]] - deviations * mu[paths[:, [t - 1, t - 2]]]
        now = paths[:, t]
        joint += stats.norm.logpdf(y[t], mu[now] + (rho[now] * past).sum(axis=1), sigma[now])
    assert model.loglik(y) == pytest.approx(logsumexp(joint))
    np.testing.assert_allclose(model.smooth(y)[:, 1], softmax(joint) @ paths)
    np.testing.assert_allclose(model.filter(y)[-1], model.smooth(y)[-1])
    assert model.viterbi(y).tolist() == paths[joint.argmax()].tolist()
    both = (model.sample_states(y, 20_000, 1)[:, 2:4] == [1, 0]).all(axis=1).mean()
    assert both == pytest.approx(softmax(joint) @ (paths[:, 2:4] == [1, 0]).all(axis=1), abs=0.015)


EVERY = MODELS | FAMILIES


@pytest.mark.cases(quick=(*MODELS, *QUICK))
@pytest.mark.parametrize("name", EVERY)
def test_the_compiled_density_has_the_same_value_and_the_right_gradient(name):
    problem, structure, point = EVERY[name].model_for()
    engine = CompiledHMM(problem, structure, integrated=True)
    engine.values[:] = point
    assert Plan(engine.forward)() == pytest.approx(
        problem.trellis(structure.estimate(point)).loglik()
    )
    problem, structure, point = EVERY[name].model_for(pmhmm.Prior())
    density = Specification(problem, structure).density(point)
    x = density.coordinates.origin
    np.testing.assert_allclose(density.coordinates.constrain(x[None])[0], point, atol=1e-12)
    expected = oracle.finite_differences(lambda at: density(at)[0], x, 1e-5)
    np.testing.assert_allclose(density(x)[1], expected, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("size", [5, 40, 500])
def test_a_state_that_underflows_at_one_step_can_still_explain_the_next(size):
    """Only state 1 explains the jump, and only having been in state 0 explains what follows."""
    y = np.array([0, 0.1, size, 2.7 * size, 2.4 * size, 2.2 * size])
    params = {"mu": [0, size], "sigma": [1.0, 1.0], "rho": [[0.9], [1.7]]}
    model = pmhmm.FrozenHMM(TRANSITION, Autoregressive(deviations=True), params)
    problem = Problem.from_arguments(y, model.emission)
    structure = Structure(problem.family, 2)
    engine = CompiledHMM(problem, structure)
    engine.values[:] = structure.point(definition_of(model).estimate)
    assert Plan(engine.forward)() == pytest.approx(model.loglik(y), rel=1e-12)
    expected = problem.trellis(definition_of(model).estimate).hidden_weights()
    np.testing.assert_allclose(engine.workspace.weights, expected, atol=1e-9)


@pytest.mark.cases(
    quick=["deviations and all"],
    slow=["moves and start", "random moves", "streams", "mvnormal", "lags"],
)
@pytest.mark.parametrize("name", EVERY)
def test_the_pymc_model_has_the_same_posterior(name):
    from pmhmm.distribution.tensors import INTERPRETED

    problem, structure, point = EVERY[name].model_for(pmhmm.Prior())
    spec = Specification(problem, structure)
    if name == "mixture of tied vectors":
        pytest.skip("PyMC has no such mixture.")
    model, variables = spec.pymc_model(), spec.variables(point[None])
    start = {}
    for rv in model.free_RVs:
        value, transform = variables[rv.name][0], model.rvs_to_transforms[rv]
        moved = transform and transform.forward(rv.type.make_constant(value), *rv.owner.inputs)
        start[model.rvs_to_values[rv].name] = (
            value if moved is None else moved.eval(mode=INTERPRETED)
        )
    derived = [rv for rv in model.deterministics if rv.name.endswith("_coefficients")]
    outputs = [
        model.observedlogp,
        model.logp(jacobian=False),
        *model.replace_rvs_by_values(derived),
    ]
    compiled = model.compile_fn(
        outputs, inputs=model.value_vars, mode=INTERPRETED, on_unused_input="ignore"
    )
    loglik, joint, *coefficients = compiled(start)
    assert loglik == pytest.approx(problem.trellis(structure.estimate(point)).loglik())
    for rv, value in zip(derived, coefficients, strict=True):
        np.testing.assert_allclose(value, spec.coefficients(point[None])[rv.name][0], atol=1e-9)
    engine = CompiledHMM(problem, structure, conditional=True)
    engine.values[:] = point
    # The engine states the prior of a standard deviation on its variance.
    layout = structure.layout
    scales = sum(np.log(2 * variables[n]).sum() for n in layout if layout[n].kind == "sd")
    assert joint == pytest.approx(Plan(engine.forward)() + scales)
