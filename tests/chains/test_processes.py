"""What each chain that is more than one matrix must do, against enumeration and SciPy."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtri, softmax

import pmhmm
from pmhmm import chains
from pmhmm.emissions import Autoregressive
from pmhmm.engine.coordinates import Coordinates
from pmhmm.engine.objective import CompiledHMM, CompiledObjective
from pmhmm.inference.frozen import reading
from pmhmm.model.description import Description
from pmhmm.model.structure import Estimate
from tests import oracle
from tests.built import specification
from tests.chains.processes import EMISSION, MATRIX, PROCESSES, RATES

pytestmark = pytest.mark.slow  # these chains have kernels of their own to compile

START = np.array([0.5, 0.2, 0.3])
# With a gap, and an outlier that only the log scale survives.
Y = np.array([0.3, 1.4, np.nan, 3.1, 60.0, 2.2])
TIMES = np.array([0.0, 0.4, 0.4, 3.0, 3.1, 40.0])


@pytest.fixture(params=PROCESSES)
def name(request):
    return request.param


def seen(y, name):
    return pmhmm.Observations(y, times=TIMES[: len(y)] if name == "rates" else None)


@pytest.mark.parametrize("start", [None, START], ids=["stationary", "given"])
def test_inference_agrees_with_enumeration(name, start):
    case, data = PROCESSES[name], seen(Y, name)
    model = case.model("stationary" if start is None else start)
    paths, logs = case.enumerated(Y, TIMES, start)
    assert model.loglik(data) == pytest.approx(logsumexp(logs), abs=1e-9)
    np.testing.assert_allclose(model.smooth(data), case.marginals(Y, TIMES, start), atol=1e-10)
    filtered = [case.marginals(Y[:t], TIMES[:t], start)[-1] for t in range(1, 7)]
    np.testing.assert_allclose(model.filter(data), filtered, atol=1e-10)
    problem, estimate = reading(model, data)
    trellis, hidden = problem.trellis(estimate), np.eye(6, dtype=bool)
    left_out = [case.marginals(np.where(hidden[t], np.nan, Y), TIMES, start)[t] for t in range(6)]
    np.testing.assert_allclose(np.exp(trellis.log_left_out()), left_out, atol=1e-9)
    assert trellis.one_step_terms().sum() == pytest.approx(logsumexp(logs), abs=1e-9)
    below = (left_out[1] * stats.norm.cdf(Y[1], *EMISSION.values())).sum()
    assert model.residuals(data)[1] == pytest.approx(ndtri(below))
    if name not in ("classes", "phases"):  # whose best path is found jointly with those
        assert model.viterbi(data).tolist() == paths[logs.argmax()].tolist()
        assert trellis.viterbi()[1] == pytest.approx(logs.max(), abs=1e-9)


def test_paths_are_drawn_with_their_probabilities(name):
    case, y = PROCESSES[name], np.array([1.0, np.nan, 3.0, 1.2])
    model, digits, n = case.model(), 3 ** np.arange(3, -1, -1), 20_000
    times = np.tile(TIMES[:4], n) if "rates" in case.params else None
    blank = pmhmm.Observations(
        np.zeros(4 * n), np.repeat(np.arange(n), 4), None, np.zeros(4 * n), times=times
    )
    drawn = {
        "given": (model.sample_states(seen(y, name), n, random_seed=1), y),
        "alone": (model.simulate_like(blank, 1).known_states.reshape(n, 4), y * np.nan),
    }
    for paths, given in drawn.values():
        due = n * softmax(case.enumerated(given, TIMES[:4])[1])
        counts = np.bincount(paths @ digits, minlength=81)
        assert np.all(np.abs(counts - due) <= 4.5 * np.sqrt(due) + 2 * (due > 0))


def test_a_forecast_is_the_enumerated_future(name):
    case, later = PROCESSES[name], {"times": TIMES[3:5]} if name == "rates" else {"steps": 2}
    forecast = case.model().forecast(seen(Y[:3], name), draws=20_000, random_seed=1, **later)
    due = case.marginals(np.append(Y[:3], [np.nan] * 2), TIMES[:5])[3:]
    np.testing.assert_allclose(forecast.state_probabilities, due, atol=1e-10)
    np.testing.assert_allclose(forecast.draws.mean(axis=0), due @ EMISSION["mu"], atol=0.05)


def test_the_summaries_are_those_of_a_long_simulation(name):
    model, size = PROCESSES[name].model(), 200
    times = np.tile(np.arange(size) * (0.05 if name == "rates" else 1), 2000)
    groups = np.repeat(np.arange(2000), size)
    blank = pmhmm.Observations(0.0 * groups, groups, known_states=0 * groups, times=times)
    states = model.simulate_like(blank, 1).known_states.reshape(-1, size)
    np.testing.assert_allclose(
        np.bincount(states.ravel()) / states.size, model.stationary, atol=0.02
    )
    spent = np.bincount(states[:, :-1].ravel()) * times[1]
    visits = np.bincount(states[:, :-1][np.diff(states) != 0])
    np.testing.assert_allclose(spent / visits, model.sojourn_times, rtol=0.07)


VARIANTS = {
    "plain": {},
    "free": {"initial": "free"},
    "forbidden": {"forbidden": [(0, 2)], "initial": START},
    "formulas": {"formula": ["mu ~ x + shared(1 | sequence)", "initial ~ x"]},
    "lags": {"emission": Autoregressive()},
    "deviations": {"emission": Autoregressive(deviations=True)},
    "moves": {"formula": "transition ~ x + shared(1 | sequence)"},
    "moves by sequence": {"formula": "transition ~ (1 | sequence)", "initial": "free"},
}
MODELS = [
    (name, variant)
    for name in ("stays", "rates", "classes")
    for variant in VARIANTS
    if name != "rates" or variant not in ("lags", "deviations")
]
MODELS += [("poisson_stays", variant) for variant in ("plain", "moves")]
MODELS += [("phases", variant) for variant in ("plain", "free", "lags", "formulas")]


def model_for(name, variant):
    """A specification, and a point of it."""
    case, given = PROCESSES[name], dict(VARIANTS[variant])
    described = (given.get("initial", "stationary"), given.get("forbidden"), None, 3)
    description = Description.from_arguments(case.chain, *described, given.get("formula"))
    data = case.data([1, 7, 9, 8, 9, 9])
    data = data.changed(times=None if data.times is None else 1.7 * data.times)
    spec = specification(data, given.get("emission", "normal"), None, description, 3)
    params = {k: np.array(v) for k, v in EMISSION.items()} | {"rho": np.full((3, 1), 0.2)}
    params = {k: params[k] for k in spec.structure.family_layout}
    template = spec.structure.point(Estimate(MATRIX, START, params))
    coordinates = Coordinates(spec.problem, spec.structure, template)
    x = 0.3 * np.random.default_rng(0).normal(size=coordinates.size) + coordinates.origin.clip(
        -2, 5
    )
    return spec, template, x


@pytest.mark.parametrize(("name", "variant"), MODELS)
def test_the_compiled_density_and_its_gradient(name, variant):
    spec, template, x = model_for(name, variant)
    density = spec.density(template)
    slopes = oracle.finite_differences(lambda at: density(at)[0], x)
    np.testing.assert_allclose(density(x)[1], slopes, atol=2e-6)
    problem = dataclasses.replace(spec.problem, prior=None)
    coordinates = Coordinates(problem, spec.structure, template)
    bare = CompiledObjective(CompiledHMM(problem, spec.structure, integrated=True), coordinates)
    estimate = spec.structure.estimate(coordinates.constrain(x[None])[0])
    assert bare(x)[0] == pytest.approx(problem.trellis(estimate).loglik(), abs=1e-9)


@pytest.mark.parametrize(
    ("name", "variant"), [m for m in MODELS if m[1] in ("plain", "forbidden", "formulas", "moves")]
)
def test_the_pymc_model_has_the_same_density(name, variant):
    from pmhmm.distribution.tensors import INTERPRETED

    spec, template, x = model_for(name, variant)
    model, density = spec.pymc_model(), spec.density(template)
    model = pytest.importorskip("pymc").model.transform.conditioning.remove_value_transforms(model)
    logp, engine, gaps = model.compile_logp(mode=INTERPRETED), density.engine, []
    for at in x, x + 0.1:
        point = density.coordinates.constrain(at[None])
        values = {k: v[0] for k, v in spec.variables(point).items()}
        plain = CompiledObjective(engine, density.coordinates)(at)[0]
        gaps.append(logp({rv.name: values[rv.name] for rv in model.free_RVs}) - plain)
        # The prior of sigma is stated on the variance.
        gaps[-1] -= np.log(2 * values["sigma"]).sum()
    np.testing.assert_allclose(gaps, 0, atol=1e-7)
    matrix = model.replace_rvs_by_values([model["transition"]])[0]
    given = {model.rvs_to_values[rv]: values[rv.name] for rv in model.free_RVs}
    found = matrix.eval(given, on_unused_input="ignore", mode=INTERPRETED)
    np.testing.assert_allclose(found, spec.structure.estimate(point[0]).transition)


@pytest.mark.parametrize(
    ("chain", "params"),
    [
        (chains.SemiMarkov(), {"transition": MATRIX, "dwell_alpha": 1.0}),
        (chains.Classes(1), {"class_transition": [MATRIX], "class_shares": [1.0]}),
        (chains.ContinuousTime(interval=2.5), {"rates": RATES}),
    ],
    ids=["geometric stays", "one class", "even times"],
)
@pytest.mark.parametrize("initial", ["stationary", START], ids=["stationary", "given"])
def test_the_special_cases_are_the_plain_model(chain, params, initial):
    model = pmhmm.FrozenHMM(params, "normal", EMISSION, initial, chain=chain)
    plain = pmhmm.FrozenHMM(model.transition, "normal", EMISSION, initial)
    y = plain.simulate(3000, random_seed=1)[0]
    y[100:700], y[1500] = np.nan, 500.0
    data = pmhmm.Observations(y, np.arange(3000) // 1400, times=2.5 * np.arange(3000))
    assert model.loglik(data) == pytest.approx(plain.loglik(data), abs=1e-8)
    np.testing.assert_allclose(model.smooth(data), plain.smooth(data), atol=1e-9)
    np.testing.assert_allclose(model.residuals(data), plain.residuals(data), atol=1e-7)
    np.testing.assert_array_equal(model.viterbi(data), plain.viterbi(data))
