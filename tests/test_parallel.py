import os
import signal
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import pmhmm
from pmhmm.support.parallel import Workers


def select(y, methods, **settings):
    options = (
        {"evidence": {"draws": 100, "tune": 100, "chains": 2}} if "evidence" in methods else None
    )
    return pmhmm.select_order(
        y,
        [1, 2, 3],
        "poisson",
        methods,
        options=options,
        random_seed=1,
        progressbar=False,
        **settings,
    ).table


@pytest.mark.slow
def test_one_seed_gives_one_result_on_any_number_of_workers(counts):
    methods = ["bic", "mchs", "evidence", "merge"]
    pd.testing.assert_frame_equal(
        select(counts, methods, n_jobs=2), select(counts, methods), check_exact=True
    )


@pytest.mark.slow
def test_tasks_use_one_blas_thread():
    def threads(*_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    assert Workers(2).map(threads, None, range(2)) == [{1}, {1}]


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.exhaustive
def test_dask_sends_the_data_to_each_worker_once(client):
    def mark(shared, item):
        shared.setdefault("copy", (os.getpid(), time.monotonic_ns()))
        time.sleep(0.05)
        return shared["copy"]

    with joblib.parallel_config(backend="dask"):
        workers, data = Workers(None), {"values": bytes(100_000)}
        copies = set(workers.map(mark, data, range(20)) + workers.map(mark, data, range(20)))
    assert len(copies) <= 2
    assert os.getpid() not in {pid for pid, _ in copies}


@pytest.mark.slow
def test_dask_gives_the_serial_result_even_if_a_worker_dies(client, counts):
    pids, killed, finished = client.run(os.getpid), [], threading.Event()

    def kill_a_busy_worker():
        while not killed and not finished.wait(0.02):
            busy = [
                address
                for address, tasks in client.processing().items()
                if any("batch" in str(t) for t in tasks)
            ]
            if busy:
                os.kill(pids[busy[0]], signal.SIGKILL)
                killed.append(busy[0])

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    try:
        with joblib.parallel_config(backend="dask"):
            table = select(counts, ["bic", "mchs"])
    finally:
        finished.set()
        killer.join()
    assert killed
    pd.testing.assert_frame_equal(table, select(counts, ["bic", "mchs"]), check_exact=True)


@pytest.mark.exhaustive
def test_the_rivals_are_the_same_on_workers_and_on_dask(client, counts):
    y = counts * (np.arange(len(counts)) % 5 > 0)

    def table(**settings):
        return pmhmm.order.rivals(y, [1, 2, 3], "poisson", random_seed=1, **settings).table

    serial = table()
    pd.testing.assert_frame_equal(table(n_jobs=2), serial, check_exact=True)
    with joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(table(n_jobs=2), serial, check_exact=True)
