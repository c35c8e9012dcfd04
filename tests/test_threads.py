"""Every kind of model gives the same numbers when its steps are shared among threads."""

import gc
import weakref

import numpy as np
import pytest

import pmhmm
from pmhmm._compiled.kernels.calls import Plan
from pmhmm.engine.objective import CompiledHMM
from pmhmm.support import parallel
from tests.chains import test_processes as processes
from tests.emissions.cases import CASES
from tests.regression.cases import MODELS, Model

EVERY = MODELS | {name: Model(name) for name in CASES}
QUICK = ("normal", "student_t", "streams", "moves and start", "deviations and all", "random moves")


def numbers(problem, structure, point):
    engine = CompiledHMM(problem, structure, integrated=True)
    engine.values[:] = point
    if structure.intercepts:
        engine.importance[:] = np.linspace(0.5, 2, len(engine.importance))
    value = Plan(engine.forward + engine.backward())()
    found = [value, engine.d_values.copy(), engine.workspace.weights.ravel().copy()]
    if structure.has_m_step:
        Plan(engine.update())()
    return np.hstack([*found, engine.values, engine.each])


def assert_same_in_blocks(monkeypatch, *model_for):
    whole = numbers(*model_for)
    monkeypatch.setattr(parallel, "BLOCK", 5)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    np.testing.assert_allclose(numbers(*model_for), whole, rtol=1e-8, atol=1e-10)


@pytest.mark.cases(quick=QUICK)
@pytest.mark.parametrize("name", EVERY)
def test_families_and_formulas(name, monkeypatch):
    model_for = EVERY[name].model_for(pmhmm.Prior(), lengths=(25, 1, 9, 1, 24))
    assert_same_in_blocks(monkeypatch, *model_for)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variant"),
    processes.MODELS,
)
def test_chains(name, variant, monkeypatch):
    spec, template, x = processes.model_for(name, variant)
    point = spec.density(template).coordinates.constrain(x[None])[0]
    assert_same_in_blocks(monkeypatch, spec.problem, spec.structure, point)


def test_a_whole_fit_of_a_long_series_is_the_same_on_any_number_of_threads(monkeypatch):
    model = CASES["normal"].model
    y = model.simulate(2 * parallel.BLOCK, 1)[0]

    def fitted(count):
        monkeypatch.setenv("OMP_NUM_THREADS", count)
        fit = pmhmm.fit(y, start=model)
        return [fit.loglik, *fit.model.transition.ravel(), *fit.model.params["mu"]]

    shared = fitted("2")
    assert fitted("1") == shared
    monkeypatch.setattr(parallel, "BLOCK", len(y))
    np.testing.assert_allclose(fitted("2"), shared, rtol=1e-6)


def test_tables_are_freed_at_once_and_not_at_the_next_collection(monkeypatch):
    monkeypatch.setattr(parallel, "BLOCK", 5)
    problem, structure, _ = EVERY["normal"].model_for(pmhmm.Prior(), lengths=(40,))
    gc.disable()
    try:
        memory = weakref.ref(CompiledHMM(problem, structure).workspace.table.base)
        assert memory() is None
    finally:
        gc.enable()
