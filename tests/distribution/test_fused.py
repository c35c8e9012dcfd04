"""The ops that compute a formula themselves, against the graph that PyTensor would run."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import pmhmm
from pmhmm.distribution.fused import FormulaLikelihood, FormulaSoftmax
from pmhmm.distribution.tensors import INTERPRETED
from tests import oracle

RNG = np.random.default_rng(0)
T = 131  # one chunk and a little
X = RNG.normal(size=(T, 2))
COUNTS = RNG.poisson(3, T) + 1.0
COUNTS[[0, 40]] = np.nan
COLUMN = X[:, :1]

# Each gives the emission from two rows of parameters, and SciPy's version of it.
EMISSIONS = {
    "normal": (
        lambda p: pm.Normal.dist(p[0], pt.exp(p[1])),
        lambda p, y: stats.norm.logpdf(y, p[0], np.exp(p[1])),
    ),
    "one scale": (
        lambda p: pm.StudentT.dist(4.1, mu=p[0], sigma=pt.exp(p[1, 0])),
        lambda p, y: stats.t.logpdf(y, 4.1, p[0], np.exp(p[1, 0])),
    ),
    "product of matrices": (
        lambda p: pm.Normal.dist(X @ p, 2),
        lambda p, y: stats.norm.logpdf(y, X @ p, 2),
    ),
    "shared slopes": (
        lambda p: pm.Poisson.dist(pt.exp(p[0] + (X @ p[1, :2])[:, None])),
        lambda p, y: stats.poisson.logpmf(y, np.exp(p[0] + (X @ p[1, :2])[:, None])),
    ),
    "shape that varies": (
        lambda p: pm.Gamma.dist(pt.exp(p[0] + COLUMN * p[1]), 1),
        lambda p, y: stats.gamma.logpdf(y, np.exp(p[0] + COLUMN * p[1])),
    ),
    "support that differs": (
        lambda p: pm.Uniform.dist(-(p[0] ** 2), np.array([2.5, 30, 4.5]) + p[1] / 10),
        lambda p, y: stats.uniform.logpdf(
            y, -(p[0] ** 2), np.array([2.5, 30, 4.5]) + p[1] / 10 + p[0] ** 2
        ),
    ),
}
P = RNG.dirichlet(np.ones(3), 3)
POINT = RNG.normal(0, 0.5, (2, 3))


def logp_of(transition, emission, y=COUNTS):
    return pm.logp(pmhmm.HMM.dist(transition, emission, "uniform", shape=len(y)), y)


def ops_of(tensor):
    return {type(variable.owner.op) for variable in ancestors([tensor]) if variable.owner}


def by_hand(logs, transitions):
    logs, value = np.where(np.isnan(COUNTS)[:, None], 0, logs), 0
    shares = np.full(logs.shape[1], 1 / logs.shape[1])
    for t, matrix in enumerate(np.broadcast_to(transitions, (T, *transitions.shape[-2:]))):
        joint = (shares @ matrix if t else shares) * np.exp(logs[t])
        value, shares = value + np.log(joint.sum()), joint / joint.sum()
    return value


def check(value, p, point, expected, mode=INTERPRETED):
    function = pytensor.function([p], [value, pytensor.grad(value, p)], mode=mode)
    ours, slopes = function(point)
    assert ours == pytest.approx(expected(point), rel=1e-12)
    np.testing.assert_allclose(slopes, oracle.finite_differences(expected, point), atol=2e-6)


@pytest.mark.parametrize("name", EMISSIONS)
def test_an_emission_is_fused_and_right(name):
    (emission, logs), p = EMISSIONS[name], pt.tensor(shape=(2, 3))
    value = logp_of(P, emission(p))
    assert FormulaLikelihood in ops_of(value)
    check(value, p, POINT, lambda x: by_hand(logs(x, COUNTS[:, None]), P))


def varying(k):
    p, means = pt.tensor(shape=(2, k, k)), np.arange(k) + 1.0
    logits = p[0] + COLUMN[:, :, None] * p[1].T + X[:, 1, None, None] * p[1, 0]

    def expected(x):
        rows = x[0] + COLUMN[:, :, None] * x[1].T + X[:, 1, None, None] * x[1, 0]
        logs = stats.poisson.logpmf(COUNTS[:, None], means * np.exp(x[0, 0]))
        return by_hand(logs, special.softmax(rows, axis=-1))

    value = logp_of(pt.special.softmax(logits, axis=-1), pm.Poisson.dist(means * pt.exp(p[0, 0])))
    return value, p, np.random.default_rng(k).normal(0, 0.5, (2, k, k)), expected


@pytest.mark.cases(slow=["2-mode0", "5-mode1", "JAX"])
@pytest.mark.filterwarnings("ignore:Skipping Check")
@pytest.mark.parametrize(
    ("k", "mode"),
    [
        (2, INTERPRETED),
        (5, INTERPRETED),
        (3, "JAX"),
        (3, "NUMBA"),
    ],
)
def test_a_softmax_for_each_step_is_fused_and_right_after_pickling(k, mode):
    pytest.importorskip("jax")
    value, p, point, expected = varying(k)
    assert {FormulaSoftmax, FormulaLikelihood} <= ops_of(value)
    check(*pickle.loads(pickle.dumps((value, p))), point, expected, mode)


def test_a_softmax_down_the_columns_is_not_taken_for_rows():
    logits = pt.tensor(shape=(3, 3))
    transition = pt.special.softmax(logits * COLUMN[:, :, None], axis=1)
    assert FormulaSoftmax not in ops_of(logp_of(transition, pm.Normal.dist(np.arange(3.0))))


def test_a_forced_move_keeps_its_tiny_probability():
    slopes, x = pt.tensor(shape=(2, 2)), np.array([1.0, 2.0])[:, None, None]
    emission = pm.Normal.dist(np.array([0.0, 1e3]), 1)
    hmm = pmhmm.HMM.dist(pt.special.softmax(x * slopes, axis=-1), emission, [1, 0], shape=2)
    value = pm.logp(hmm, np.array([0.0, 1e3]))
    assert FormulaSoftmax in ops_of(value)
    found = value.eval({slopes: [[0.0, -300.0], [0.0, 0.0]]}, mode=INTERPRETED)
    assert found == pytest.approx(-600 - np.log(2 * np.pi), rel=1e-14)


def test_the_ops_work_on_many_points_at_once():
    value, p, point, expected = varying(2)
    points = np.array([point, -point])
    many = vectorize_graph(value, {p: pt.constant(points)})
    np.testing.assert_allclose(many.eval(mode=INTERPRETED), [*map(expected, points)])


def test_the_slope_in_a_covariate():
    x, slopes = pytensor.shared(X[:, 0].copy()), RNG.normal(size=(3, 3))
    transition = pt.special.softmax(x[:, None, None] * slopes, axis=-1)
    value = logp_of(transition, pm.Normal.dist(POINT[0] + x[:, None] * POINT[1], 2))
    assert {FormulaSoftmax, FormulaLikelihood} <= ops_of(value)

    def expected(first):
        x = np.r_[first, X[4:, 0]]
        logs = stats.norm.logpdf(COUNTS[:, None], POINT[0] + x[:, None] * POINT[1], 2)
        return by_hand(logs, special.softmax(x[:, None, None] * slopes, axis=-1))

    found = pytensor.grad(value, x).eval(mode=INTERPRETED)
    np.testing.assert_allclose(found[:4], oracle.finite_differences(expected, X[:4, 0]), atol=1e-6)


def test_a_parameter_out_of_range_is_still_checked():
    sigma = pt.dvector()
    value = logp_of(P, pm.StudentT.dist(4, mu=np.arange(3.0), sigma=sigma))
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        value.eval({sigma: [1.0, -1.0, 1.0]}, mode=INTERPRETED)


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: pt.log(1 + pt.exp(x)),
        lambda x: pt.log1p(-pt.exp(-(x**2))),
        lambda x: x**9,
        pt.arctan,
    ],
    ids=["softplus", "log1mexp", "high power", "no rule"],
)
def test_what_pytensor_does_better_is_left_to_it(mean):
    value = logp_of(P, pm.Normal.dist(mean(COLUMN * pt.tensor(shape=(3,)))))
    assert FormulaLikelihood not in ops_of(value)


def test_equal_formulas_are_one_op_and_others_are_not():
    def op(power):
        value = logp_of(P, pm.Normal.dist((COLUMN * pt.dvector()) ** power))
        owners = (variable.owner for variable in ancestors([value]) if variable.owner)
        return next(node.op for node in owners if isinstance(node.op, FormulaLikelihood))

    assert op(2) == op(2) != op(3)
    assert op(2).formula.linked_code()[1] != op(3).formula.linked_code()[1]


_CACHED = """
import sys
import numpy as np, pymc as pm, pytensor, pytensor.tensor as pt, pmhmm

mu, y = pt.tensor("mu", shape=(1,)), np.array([1.0, 4.0])
emissions = [getattr(pm, name).dist(mu, 1.0) for name in sys.argv[1:]]
values = [pm.logp(pmhmm.HMM.dist([[1.0]], each, [1.0], shape=2), y) for each in emissions]
print(*pytensor.function([mu], values, mode="NUMBA")([2.0]))
"""


@pytest.mark.exhaustive
def test_formulas_that_were_cached_apart_stay_apart(tmp_path):
    def run(*names):
        settings = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
        printed = subprocess.check_output([sys.executable, "-c", _CACHED, *names], env=settings)
        return [*map(float, printed.split())]

    expected = [law.logpdf([1, 4], 2).sum() for law in (stats.norm, stats.laplace)]
    assert run("Normal") + run("Laplace") == pytest.approx(expected)
    assert run("Normal", "Laplace") == pytest.approx(expected)
