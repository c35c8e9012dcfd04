"""Models with formulas or lags at arbitrary values, and series from known ones."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import pmhmm
from pmhmm import emissions as em
from pmhmm.engine.coordinates import Coordinates
from pmhmm.inference.frozen import Definition, frozen
from pmhmm.model.description import Description
from pmhmm.model.structure import Estimate
from tests.emissions.cases import CASES


def covariates(n, seed=0):
    rng = np.random.default_rng(seed)
    table = {"x": rng.normal(5, 2, n), "z": rng.normal(0, 1, n), "g": np.resize(["a", "b", "b"], n)}
    return pd.DataFrame(table)


def columns(table):
    """Those of "x + g + shared(z)", by hand."""
    return np.column_stack([np.ones(len(table)), table["x"], table["g"] == "b", table["z"]])


class Model(NamedTuple):
    """`base` names the plain case that gives the values, and a point to move away from."""

    base: str
    formula: Any = None
    wrap: Any = None
    settings: dict = {}  # noqa: RUF012

    @property
    def emission(self):
        return (self.wrap or (lambda family: family))(CASES[self.base].emission)

    def data(self, lengths, seed=0):
        groups = np.repeat(range(len(lengths)), lengths)
        values = CASES[self.base].data(len(groups), seed)
        return pmhmm.Observations(values, groups, covariates=covariates(len(groups), seed))

    def model_for(self, prior=None, n_states=2, lengths=(25, 1, 34)):
        settings = {"initial": "stationary", "forbidden": None, "fixed": None} | self.settings
        description = Description.from_arguments(
            "markov", **settings, largest=n_states, formula=self.formula
        )
        problem = description.problem(self.data(lengths), self.emission, prior)
        structure, plain = description.at(problem, n_states), CASES[self.base].model
        params = problem.family.guess(problem.response, np.ones((len(problem.data), n_states)))
        params |= {name: value[np.arange(n_states) % 2] for name, value in plain.params.items()}
        even = np.full(n_states, 1 / n_states)
        point = structure.point(Estimate(0.5 * np.eye(n_states) + 0.5 * even, even, params))
        coordinates = Coordinates(problem, structure, point)
        x = coordinates.origin + np.random.default_rng(1).normal(0, 0.15, coordinates.size)
        return problem, structure, coordinates.constrain(x[None])[0]

    def frozen(self, **options):
        problem, structure, point = self.model_for(**options)
        return frozen(Definition.of(problem, structure.estimate(point)))


def lagged(**options):
    return functools.partial(em.Autoregressive, **options)


TERMS = "x + g + shared(z)"
FAMILIES = {
    name: Model(name, [f"{target} ~ {TERMS}" for target in case.model.emission.shiftable()])
    for name, case in CASES.items()
}
RANDOM = "(1 | sequence) + shared(1 | sequence)"
MODELS = {
    "moves": Model("poisson", f"transition ~ {TERMS}"),
    "moves and start": Model("normal", [f"transition ~ {TERMS}", "initial ~ x"]),
    "forbidden": Model(
        "normal", f"transition ~ {TERMS}", None, {"forbidden": [(1, 0)], "initial": "uniform"}
    ),
    "fixed intercept": Model("normal", "mu ~ x", lagged(), {"fixed": {"mu": 0.5}}),
    "no intercept": Model("poisson", "mu ~ 0 + z"),
    "lags": Model("normal", None, lagged(lags=2)),
    "shared lags": Model("lognormal", "mu ~ x", lagged(lags=2, shared=True)),
    "deviations": Model("student_t", None, lagged(lags=2, deviations=True)),
    "deviations and all": Model(
        "normal", ["mu ~ x", "sigma ~ g", "transition ~ z"], lagged(lags=2, deviations=True)
    ),
    "lagged vectors": Model("mvnormal", "mu ~ z", lagged()),
    "deviating vectors": Model("mvnormal", "mu ~ z", lagged(deviations=True, shared=True)),
    "lagged mixture": Model("mixture", None, lagged()),
    "lagged outliers": Model("outliers", "mu ~ z", lagged(deviations=True)),
    "lagged own": Model("own", None, lagged(deviations=True)),
    "lagged stream": Model(
        "streams", "z_p ~ x", lambda own: own | {"x": em.Autoregressive(deviations=True)}
    ),
    "random": Model("normal", [f"mu ~ x + {RANDOM}", "sigma ~ shared(1 | sequence)"]),
    "random moves": Model("poisson", f"transition ~ {RANDOM}"),
    "random deviations": Model("normal", "mu ~ (1 | sequence)", lagged(deviations=True)),
}


def states_of(logits, rng):
    """Two states. Row t has the log odds of leaving each of them on the way into step t."""
    leave, states = expit(logits), np.zeros(len(logits), dtype=int)
    states[0] = rng.random() < leave[0, 0] / leave[0].sum()
    for t, uniform in enumerate(rng.random(len(logits) - 1), 1):
        states[t] = states[t - 1] ^ (uniform < leave[t, states[t - 1]])
    return states


def switching_regression(n, seed):
    """Means 1 + x and 6 - x / 2, sd 1, and log odds of -2 + z and -1.5 - z / 2 to leave."""
    rng, table = np.random.default_rng([seed, 1]), covariates(n, seed)
    x, z = table["x"].to_numpy() - 5, table["z"].to_numpy()
    states = states_of(np.column_stack([-2 + z, -1.5 - z / 2]), rng)
    y = np.where(states, 6 - x / 2, 1 + x) + rng.normal(size=n)
    return table.assign(x=x, y=y, state=states)


def switching_autoregression(n, seed):
    """Means 0 and 4, whose deviations have the coefficient 0.6 and innovations of sd 1."""
    rng = np.random.default_rng([seed, 2])
    states, deviations = states_of(np.full((n, 2), -2.5), rng), rng.normal(size=n)
    for t in range(1, n):
        deviations[t] += 0.6 * deviations[t - 1]
    return 4.0 * states + deviations


def herd(n_sequences, n, seed, sds=(0.5, 0.8)):
    """Means 0 and 5 with sd 1, and each sequence's own intercepts, which are returned too."""
    rng = np.random.default_rng([seed, 3])
    own = rng.normal(0, sds, (n_sequences, 2))
    paths = [states_of(np.full((n, 2), -1.5), rng) for _ in own]
    return [5.0 * s + u[s] + rng.normal(size=n) for s, u in zip(paths, own, strict=True)], own
