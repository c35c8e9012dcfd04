"""How often the default search misses the best maximum: python -m benchmarks.sloped_searches

The models have covariates or lags. The best known maximum is that of a search with 300 starts and
of three default searches, which are then judged against it.
"""

import joblib
import numpy as np
import pandas as pd
from scipy.special import softmax

import pmhmm
from benchmarks import harness
from pmhmm.emissions import Autoregressive

KINDS = {
    "slopes": ("normal", "mu ~ x + z"),
    "slopes alone": ("normal", "mu ~ x"),
    "counts": ("poisson", "mu ~ x + z"),
    "steps and moves": ("gamma", ["mu ~ x", "transition ~ z"]),
    "moves": ("normal", "transition ~ x + z"),
    "lags": (Autoregressive(lags=2), None),
    "deviations": (Autoregressive(lags=2, deviations=True, shared=True), None),
}


def draw(kind: str, n_states: int, rng: np.random.Generator) -> pmhmm.Observations:
    n, states = rng.choice([200, 600]), [0]
    x, z = np.sin(np.arange(n) / 8) + rng.normal(0, 0.5, n), rng.normal(size=n)
    logits = rng.normal(-2.3, 0.5, (n_states, n_states)) * (1 - np.eye(n_states))
    tilt = rng.normal(size=logits.shape) * ("moves" in kind)
    for t in range(1, n):
        states.append(rng.choice(n_states, p=softmax((logits + tilt * z[t])[states[-1]])))
    level = np.arange(n_states)[states] * rng.uniform(1.5, 3) * (kind != "slopes alone")
    slope = (rng.permutation(n_states) - 1.0)[states] * rng.uniform(1, 2) + rng.normal(0, 2)
    y = level + rng.normal(size=n) * rng.uniform(0.6, 1.3, n_states)[states]
    if "slopes" in kind:
        y += slope * x
    elif kind == "counts":
        y = rng.poisson(np.exp(0.5 + 0.4 * level + 0.25 * slope * x))
    elif kind == "steps and moves":
        y = rng.gamma(4, np.exp(0.6 * level + 0.25 * slope * x))
    elif kind != "moves":
        own = kind == "lags"
        rho = rng.uniform(-0.2, 0.9, n_states if own else 1)[np.array(states) * own]
        for t in range(1, n):
            y[t] += rho[t] * (y[t - 1] - level[t - 1] * (not own))
    return pmhmm.Observations(y, covariates={"x": x, "z": z})


def trial(kind: str, run: int) -> list[dict[str, object]]:
    truth, (emission, formula) = 2 + run % 2, KINDS[kind]
    data, rows = draw(kind, truth, np.random.default_rng([list(KINDS).index(kind), run, 1])), []
    for order in truth, truth + 1:
        fits = [
            pmhmm.fit(data, order, emission, formula=formula, random_seed=seed, n_starts=starts)
            for seed, starts in enumerate([300, None, None, None])
        ]
        best, label = max(fit.loglik for fit in fits), "true" if order == truth else "one more"
        rows += [{"model": kind, "states": label, "short": best - fit.loglik} for fit in fits[1:]]
    return rows


if __name__ == "__main__":
    options = harness.arguments(__doc__, 6)
    tasks = (joblib.delayed(trial)(kind, run) for run in range(options.runs) for kind in KINDS)
    table = pd.DataFrame([row for rows in joblib.Parallel(options.jobs)(tasks) for row in rows])
    misses = {f"by {gap}": table["short"] > gap for gap in (0.01, 2)}
    shares = table.assign(**misses).pivot_table(list(misses), "model", "states", sort=False)
    shares.columns = [f"{states}, {gap}" for gap, states in shares.columns]
    harness.show("The share of searches that fall short", shares)
