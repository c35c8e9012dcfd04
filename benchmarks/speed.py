"""pmhmm against its peers, in one run and on one core: python -m benchmarks.speed

Every figure is a ratio of times, taken after checking that the answers agree. Name sections to run
only those: gradient, scan, em, search, evidence, scaling, columns, limit, start, cores.
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_ENABLE_X64": "1"}

import argparse
import compileall
import itertools
import logging
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numba
import numpy as np
import pandas as pd

import pmhmm
from benchmarks import gradients, harness, peers
from pmhmm._compiled.kernels import narrow
from pmhmm._compiled.kernels.simd import fma, splat, total
from pmhmm._compiled.kernels.trellis import Trellis
from pmhmm.engine.objective import CompiledHMM
from pmhmm.engine.optimisers import EM, Run
from pmhmm.inference.frozen import definition_of
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Structure

# Sequences, steps in each, and states.
SHAPES = [(1, 1000, 3), (1, 10_000, 4), (1, 10_000, 8), (1, 10_000, 32), (200, 50, 4)]
GRADIENT_SHAPES = [(3000, 2), (20_000, 3), (4000, 5), (8000, 8), (6000, 12), (2000, 20)]


def truth(n_states: int) -> pmhmm.FrozenHMM:
    transition = 0.8 * np.eye(n_states) + 0.2 / n_states
    params = {"mu": 2.5 * np.arange(n_states), "sigma": np.linspace(0.8, 1.2, n_states)}
    return pmhmm.FrozenHMM(transition, "normal", params, "uniform")


def series(n_sequences: int, n_steps: int, n_states: int) -> np.ndarray:
    return np.array([truth(n_states).simulate(n_steps, seed)[0] for seed in range(n_sequences)])


def label(shape: tuple[int, int, int]) -> str:
    return f"{f'{shape[0]} x ' * (shape[0] > 1)}{shape[1]:,}, K = {shape[2]}"


def best_times(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The least time a call of each, with the rivals taking turns so that drift hits all alike."""
    counts = [max(int(0.05 / min(timeit.repeat(f, number=1, repeat=2))), 1) for f in functions]
    pairs = list(zip(functions, counts, strict=True))
    return list(
        np.min([[timeit.timeit(f, number=n) / n for f, n in pairs] for _ in range(rounds)], axis=0)
    )


@contextmanager
def one_core() -> Iterator[None]:
    """Where the system allows, keep all threads of this process, JAX's too, on one core."""
    tasks = Path("/proc/self/task")
    cores = os.sched_getaffinity(0) if tasks.exists() else set()

    def confine(allowed: set[int]) -> None:
        for task in tasks.iterdir() if cores else ():
            os.sched_setaffinity(int(task.name), allowed)

    confine({min(cores, default=0)})
    try:
        yield
    finally:
        confine(cores)


def show_ratios(title: str, rows: dict[str, dict[str, float]]) -> None:
    table = pd.DataFrame(rows).T.rename_axis("shape")
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    harness.show(title, table)


def _times(ours: gradients.Gradient, *rivals: gradients.Gradient) -> list[float]:
    for theirs in rivals:
        for a, b in zip(ours(), theirs(), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-5)
    return best_times(ours, *rivals)


def gradient() -> None:
    rows: dict[str, dict[str, float]] = {}
    for shape, kind in itertools.product(GRADIENT_SHAPES, gradients.KINDS):
        case = gradients.case(kind, *shape)
        own, other = _times(gradients.by_pymc(case), gradients.by_dynamax(case))
        rows.setdefault(label((1, *shape)), {"normal, ms": 1e3 * own})[kind] = other / own
    show_ratios("A compiled PyMC model's log density and gradient: times as fast as dynamax", rows)


def scan() -> None:
    rows = {}
    for shape in GRADIENT_SHAPES[::2]:
        case = gradients.case("normal", *shape)
        ways = None, partial(peers.log_scan, case.y), partial(peers.scaled_scan, case.y)
        own, logs, scaled = _times(*(gradients.by_pymc(case, way) for way in ways))
        rows[label((1, *shape))] = {"x log scan": logs / own, "x scaled scan": scaled / own}
    show_ratios("The same for normal states, against PyTensor's scan", rows)


def plain_em(y: np.ndarray, start: pmhmm.FrozenHMM, steps: int) -> Callable[[], Run]:
    """Steps with a free start and no acceleration."""
    problem = Problem.from_arguments(list(y), "normal")
    structure = Structure(problem.family, start.n_states, initial="free")
    run = Run(structure.point(definition_of(start).estimate), reach=0.0)
    return partial(EM(CompiledHMM(problem, structure)).advance, run, steps, 0.0)


def em() -> None:
    rows, steps = {}, 5
    for shape in SHAPES:
        y, model = series(*shape), truth(shape[2])
        start = pmhmm.FrozenHMM(
            model.transition, "normal", {"mu": model.params["mu"] + 0.7, "sigma": 2}, "uniform"
        )
        ours = plain_em(y, start, steps)
        theirs = partial(peers.hmmlearn_steps, y, start, steps)
        np.testing.assert_allclose(
            ours().point[-2 * shape[2] : -shape[2]], theirs(), rtol=1e-6, atol=1e-6
        )
        own, other = best_times(ours, theirs)
        # Ours ends with one more E-step, which scores the result, and is charged for it.
        rows[label(shape)] = {"pmhmm, ms": 1e3 * own / steps, "x hmmlearn": other / own}
    show_ratios("One plain EM step", rows)


def search() -> None:
    y = series(1, 10_000, 4)[0]
    run = partial(
        pmhmm.select_order,
        y,
        range(1, 7),
        "normal",
        ["bic"],
        initial="free",
        random_seed=1,
        progressbar=False,
    )
    run()
    start = time.perf_counter()
    ours, middle = run().table["loglik"], time.perf_counter()
    theirs, end = [peers.hmmlearn_maximum(y, k) for k in range(1, 7)], time.perf_counter()
    print(
        f"\nBIC over 1-6 states: {middle - start:.1f} s, "
        f"{(end - middle) / (middle - start):.1f}x hmmlearn."
    )
    print("Our maxima minus theirs:", (ours - theirs).round(3).tolist())


def evidence() -> None:
    rows = {}
    for n_states in range(1, 6):
        y = series(1, 500, n_states)[0]
        run = partial(pmhmm.select_order, y, range(1, 6), random_seed=1, progressbar=False)
        bic, own = best_times(*(partial(run, methods=[k]) for k in ("bic", "evidence")), rounds=1)
        rows[n_states] = {"seconds": own, "over BIC": own / bic}
        if n_states == 3:
            ours, seconds = run(methods=["evidence"]).details["evidence"], own
    harness.show("The evidence of five orders", pd.DataFrame(rows).T.rename_axis("true order"))

    y, rows = series(1, 500, 3)[0], {}
    for order, found in ours.estimates.items():
        taken, theirs = peers.sampled_evidence(y, order, ours.prior, found.se)
        rows[order] = {"seconds": taken, "se": theirs.se, "our se": found.se}
        rows[order]["theirs minus ours"] = theirs.log_evidence - found.log_evidence
    table = pd.DataFrame(rows).T.rename_axis("states")
    harness.show("A loop of pm.sample, on the series of three states", table)
    print(f"\nThe evidence is {table['seconds'].sum() / seconds:.1f}x that loop.")


def scaling() -> None:
    model, rows = truth(4), {}
    y = model.simulate(10_000_000, 1)[0]
    for kind, work in ("length", "fit"), ("sequences", "fit"), ("length", "smoothing"):
        costs = []
        for size in 10**4, 10**5, 10**6, 10**7:
            data = pmhmm.Observations(
                y[:size], np.arange(size) // 50 if kind == "sequences" else None
            )
            run = partial(pmhmm.fit, data, start=model, initial="uniform", max_iter=10, tol=0)
            run = run if work == "fit" else partial(model.smooth, data)
            seconds = min(timeit.repeat(run, number=1, repeat=3 if size > 10**6 else 7))
            tracemalloc.start()
            run()
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        for name, values in zip(("time", "memory"), np.transpose(costs), strict=True):
            rows[f"{work}, {kind}, {name}"] = dict(
                zip(("to 1e5", "to 1e6", "to 1e7"), values[1:] / values[:-1], strict=True)
            )
        seconds, peak = costs[-1]
        print(f"\nTen million steps, {work} by {kind}: {seconds:.1f} s and {peak / 1e9:.1f} GB.")
    harness.show(
        "Ten EM steps, or a smoothing: the factor for ten times the steps",
        pd.DataFrame(rows).T.rename_axis("growing"),
    )


def columns() -> None:
    """A full covariance has a hundred times the cells at ten times the columns."""
    rows, rng = {}, np.random.default_rng(0)
    for covariance in "diagonal", "full":
        costs = []
        for size in 4, 40:
            y = rng.normal(size=(20_000, size)) + 3 * (np.arange(20_000) // 50 % 3)[:, None]
            start = pmhmm.fit(y, 3, pmhmm.emissions.MvNormal(covariance), n_starts=1).model
            run = partial(pmhmm.fit, y, start=start, method="em", max_iter=3, tol=0)
            tracemalloc.start()
            run()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            costs.append([*best_times(run, rounds=3), peak])
        rows[covariance] = dict(zip(("time", "memory"), np.divide(*costs[::-1]), strict=True))
    harness.show("From 4 columns to 40", pd.DataFrame(rows).T.rename_axis("covariance"))


def cores() -> None:
    y, model = series(1, 10_000, 4)[0], truth(4)
    trellis = Trellis(
        -((y[:, None] - model.params["mu"]) ** 2) / 2, model.transition, model.initial, [len(y)]
    )

    def bare(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: [trellis.loglik() for _ in range(2000)], range(2)))

    def mchs(jobs: int) -> None:
        pmhmm.order.mchs(y, range(1, 5), random_seed=1, n_jobs=jobs)

    a, b, c, d = best_times(*(partial(f, n) for f in (bare, mchs) for n in (1, 2)), rounds=2)
    print(f"\nTwo cores: bare kernel calls gain {a / b:.2f}x, and mchs {c / d:.2f}x.")

    def on_threads(count: int, work: Callable[[], Any]) -> None:
        with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(count)):
            work()

    y, rows = model.simulate(3_000_000, 1)[0], {}
    for name, groups in ("one sequence", None), ("sequences of 50", np.arange(len(y)) // 50):
        data = pmhmm.Observations(y, groups)
        fit = partial(pmhmm.fit, data, start=model, initial="uniform", max_iter=30, tol=0)
        works = {"30 EM steps": fit, "smoothing": partial(model.smooth, data)}
        times = {
            key: best_times(*(partial(on_threads, n, work) for n in (1, 2)), rounds=3)
            for key, work in works.items()
        }
        rows[name] = {key: one / two for key, (one, two) in times.items()}
    harness.show("Three million steps: two threads' gain", pd.DataFrame(rows).T.rename_axis("data"))


@numba.njit
def _chains(n: int, independent: bool) -> float:
    """Vector multiply-adds: one chain that waits on itself, or eight that do not."""
    # Not from a list, whose memory is not aligned for vectors.
    a, b, c, d = splat(0.0), splat(1.0), splat(2.0), splat(3.0)
    e, f, g, h = splat(4.0), splat(5.0), splat(6.0), splat(7.0)
    x, y = splat(0.999 + 1 / n), splat(0.001)
    for _ in range(n):
        a = fma(a, x, y)
        if independent:
            b, c, d, e, f, g, h = (
                fma(b, x, y),
                fma(c, x, y),
                fma(d, x, y),
                fma(e, x, y),
                fma(f, x, y),
                fma(g, x, y),
                fma(h, x, y),
            )
    return total(a + b + c + d + e + f + g + h)


def limit() -> None:
    """The least time for an E-step: the larger of its dependent chain and its arithmetic."""
    n, rows = 10**6, {}
    latency, eight = np.array(best_times(partial(_chains, n, False), partial(_chains, n, True))) / n
    for shape in SHAPES:
        steps, k = shape[0] * shape[1], shape[2]
        # Each pass waits for a broadcast, a product, a tree of sums and the emission.
        passes = 1 if k <= narrow.MOST_STATES else 2  # those run side by side
        waiting = passes * (3 + np.ceil(np.log2(k))) * latency * (shape[0] == 1)
        # Three matrix-vector products, and about 30 operations a state for density and exponential.
        working = np.ceil(k / 4) * (3 * k + 30) * eight / 8
        (own,) = best_times(plain_em(series(*shape), truth(k), steps=0))
        rows[label(shape)] = {
            "limit, ms": 1e3 * steps * max(waiting, working),
            "x the limit": own / steps / max(waiting, working),
        }
    print(
        f"\nA vector multiply-add takes {1e9 * latency:.2f} ns in a chain and "
        f"{1e9 * eight / 8:.2f} ns in a stream."
    )
    show_ratios("An E-step against the hardware", rows)


STARTS = {
    "the README's command": ["-m", "pmhmm", "select", "--example", "track"],
    "a first fit": ["-c", "import pmhmm; pmhmm.fit(pmhmm.datasets.load('geyser')['waiting'], 2)"],
    "--help": ["-m", "pmhmm", "--help"],
}


def start(against: str | None) -> None:
    """Each in a new process, with empty caches and then again."""
    rows, root = {}, Path(__file__).parents[1]
    for work, name in itertools.product(STARTS, ["this tree", *filter(None, [against])]):
        with tempfile.TemporaryDirectory() as folder:
            if name == against:
                archive = subprocess.check_output(["git", "archive", name, "pmhmm"], cwd=root)
                subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
            else:
                unwanted = shutil.ignore_patterns("__pycache__")
                shutil.copytree(root / "pmhmm", f"{folder}/pmhmm", ignore=unwanted)
            compileall.compile_dir(folder, quiet=1)  # as pip does
            settings = {
                "PYTHONPATH": folder,
                "NUMBA_CACHE_DIR": f"{folder}/numba",
                "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
            }
            run = partial(
                subprocess.run,
                [sys.executable, *STARTS[work]],
                cwd=folder,
                env=os.environ | settings,
                capture_output=True,
                check=True,
            )
            cold, *warm = timeit.repeat(run, number=1, repeat=3)
        rows[f"{work}, {name}"] = {"cold, s": cold, "warm, s": min(warm)}
    harness.show("Starting", pd.DataFrame(rows).T.rename_axis("code"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*")
    parser.add_argument("--against", help="a git revision whose start is timed too")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    sections = {
        f.__name__: f for f in (gradient, scan, em, search, evidence, scaling, columns, limit)
    }
    sections["start"] = partial(start, options.against)
    for name, section in sections.items():
        if name in options.sections or not options.sections:
            with one_core():
                section()
    if "cores" in options.sections or not options.sections:
        cores()


if __name__ == "__main__":
    main()
