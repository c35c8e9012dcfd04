"""The default selection over the recommendation alone: python -m benchmarks.selection"""

import time

import numpy as np

import pmhmm


def seconds(n_steps: int, n_columns: int, methods: list[str] | None) -> float:
    rng = np.random.default_rng(0)
    states = ((rng.random(n_steps) < 0.05) * rng.integers(1, 3, n_steps)).cumsum() % 3
    y, emission = rng.normal(3 * states), "normal"
    if n_columns > 1:
        y, emission = rng.normal(rng.normal(0, 2, (3, n_columns))[states]), "mvnormal"
    began = time.process_time()
    pmhmm.select_order(y, None, emission, methods, random_seed=1, progressbar=False, n_jobs=1)
    return time.process_time() - began


if __name__ == "__main__":
    seconds(200, 1, None), seconds(200, 2, None)  # so that nothing compiles later
    for shape in (500, 1), (10_000, 1), (2000, 5), (2000, 20):
        alone = seconds(*shape, ["rivals"])
        print(f"{shape}: {seconds(*shape, None) / alone:.1f} times {alone:.1f} s", flush=True)
