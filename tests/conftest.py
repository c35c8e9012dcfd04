import gc
import os
import sys
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("PMHMM_DATA", ROOT.parent / "shared" / "data"))


def pytest_configure(config):
    """The workers inherit these settings, and the kernels that are compiled here."""
    # Python's collector takes a tenth of the time once PyMC and Numba have filled the heap.
    gc.set_threshold(100_000, 50, 100)
    if hasattr(config, "workerinput"):
        return
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ.setdefault(name, "1")
    # Numba compiles each graph anew, and C each op once. The tests of Numba's graphs ask for it.
    quick = config.option.markexpr.startswith("not slow")
    os.environ.setdefault("PYTENSOR_FLAGS", "mode=FAST_COMPILE,cxx=" if quick else "linker=cvm")
    if getattr(config.option, "numprocesses", None):
        from pmhmm.support.compat import quietly_imported
        from tests.warming import compile_kernels

        compile_kernels()
        # Once a day, importing ArviZ 0.23 writes a file, and of two that do so at once, one fails.
        quietly_imported("arviz")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if cases := item.get_closest_marker("cases"):
            names = [item.callspec.id, *item.callspec.params.values()]
            names = {name for name in names if isinstance(name, str)}
            if names.isdisjoint(cases.kwargs.get("quick", ())):
                is_slow = not names.isdisjoint(cases.kwargs.get("slow", names))
                item.own_markers = [own for own in item.own_markers if own.name != "slow"]
                item.add_marker("slow" if is_slow else "exhaustive")


@pytest.fixture(autouse=True)
def closed_figures():
    """Matplotlib warns once 20 are open, which would fail whichever test draws next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def data_folder():
    if not DATA.is_dir():
        pytest.skip("The reference data are not distributed; PMHMM_DATA can name their folder.")
    return DATA


@pytest.fixture(scope="session")
def read(data_folder):
    return lambda name: pd.read_csv(data_folder / f"{name}.csv")


@pytest.fixture(scope="session")
def lamb(read):
    return read("fetal_lamb")["count"].to_numpy()


@pytest.fixture(scope="session")
def geyser():
    import pmhmm

    return pmhmm.datasets.load("geyser")["waiting"].to_numpy(dtype=float)


@pytest.fixture(scope="session")
def counts():
    """Two clear Poisson states, with gaps at both ends and in the middle."""
    import pmhmm

    model = pmhmm.FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "poisson", {"mu": [1, 8]})
    y = model.simulate(150, random_seed=3)[0].astype(float)
    y[[0, 40, 41, 42, 43, 77, 149]] = float("nan")
    y.flags.writeable = False
    return y
