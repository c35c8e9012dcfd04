"""The kernels are exact whatever the processor, and whoever calls them first."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from pmhmm._compiled.kernels.calls import Plan, bind
from pmhmm._compiled.kernels.compiling import helper, kernel, routine
from tests import oracle

FIRST_CALL = """
import numpy as np, pytensor, pytensor.tensor as pt, pmhmm
logs = pt.dmatrix()
value = pmhmm.hmm_logp(logs, np.array([[0.9, 0.1], [0.2, 0.8]]), [0.5, 0.5])
compiled = pytensor.function([logs], value, mode="NUMBA")
print(compiled(np.random.default_rng(0).normal(0, 3, (200, 2))))
"""


# Fast maths cancels the two constants, and with them the rounding that `simd.exp` relies on.
@helper
def rounded_inside(x):
    return (x + 6755399441055744.0) - 6755399441055744.0


@kernel
def rounded_apart(x):
    return (x + 6755399441055744.0) - 6755399441055744.0


@pytest.mark.parametrize("inner", [rounded_inside, rounded_apart], ids=["helper", "kernel"])
def test_a_caller_cannot_lend_its_fast_maths(inner):
    assert numba.njit(fastmath=True)(lambda x: inner(x))(2.3) == 2.0


@routine
def _never_compiles(x: float) -> float:
    return float(os.stat(x).st_size)


@routine
def _branching(x: float) -> float:
    return _never_compiles(x) if x > 0 else x


@routine
def _too_large(size: int) -> float:
    return np.ones(size).sum()


def test_a_branch_is_compiled_when_it_is_first_taken_and_its_failure_is_raised():
    assert Plan([bind(_branching, x=-1.5)])() == -1.5
    with pytest.raises(numba.TypingError):
        Plan([bind(_branching, x=1.5)])()
    assert Plan([bind(_branching, x=-2.5)])() == -2.5


def test_a_plan_that_runs_out_of_memory_says_so():
    assert Plan([bind(_too_large, size=3)])() == 3
    with pytest.raises(MemoryError):
        Plan([bind(_too_large, size=2**55)])()


@pytest.mark.exhaustive
def test_a_first_call_through_pytensor_on_a_processor_without_fma(tmp_path):
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}",
    }
    printed = subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=os.environ | generic)
    logs = np.random.default_rng(0).normal(0, 3, (200, 2))
    exact = oracle.in_logs(logs, np.array([[0.9, 0.1], [0.2, 0.8]]), np.full(2, 0.5))[0]
    assert float(printed) == pytest.approx(exact, rel=1e-12)


INTERRUPTED = """
import os, signal, threading, numpy as np
from pmhmm._compiled.kernels import checked
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
chain = np.array([[[0.9, 0.1], [0, 1]]]), np.array([[1.0, 0]])
logs = np.zeros((4_000_000, 2))
checked.likelihood(logs[:10], *chain, np.array([10]))
logs[:10, 0], logs[10:, 1] = -500, -1  # which needs the pass in logarithms, for the first time
try:
    threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
    checked.likelihood(logs, *chain, np.array([len(logs)]))
    threading.Event().wait(5)
except KeyboardInterrupt:
    print(checked.likelihood(logs[:20], *chain, np.array([20]))[0])
"""


@pytest.mark.slow
def test_an_interrupt_just_before_a_request_is_raised_and_leaves_no_trace():
    assert float(subprocess.check_output([sys.executable, "-c", INTERRUPTED])) < -500


def test_a_failure_under_other_numba_code_is_its_cause_and_is_then_forgotten():
    with pytest.raises(RuntimeError) as caught:
        numba.njit(lambda x: _branching(x))(1.5)
    assert isinstance(caught.value.__cause__, numba.TypingError)
    assert Plan([bind(_branching, x=-2.5)])() == -2.5
