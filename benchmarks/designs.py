"""The simulation designs of the papers, and harder ones that real data suggest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmhmm import FrozenHMM
from pmhmm.emissions import MvNormal, Normal

Rng = np.random.Generator


@dataclass(frozen=True)
class Design:
    """A way to draw a series, the family to fit to it, and the order that counts as a hit."""

    name: str
    model: FrozenHMM
    n: int
    emission: Any
    true_order: int
    spoil: Callable[[np.ndarray, np.ndarray, Rng], np.ndarray] | None = None

    def draw(self, rng: Rng) -> np.ndarray:
        values, states = self.model.simulate(self.n, random_seed=rng)
        return values if self.spoil is None else self.spoil(values.astype(float), states, rng)


def _uniform(k: int) -> np.ndarray:
    return np.full((k, k), 1 / k)


def _tenths(*rows: str) -> np.ndarray:
    return np.array([[int(digit) for digit in row] for row in rows]) / 10


def _sticky(k: int, stay: float) -> np.ndarray:
    return np.where(np.eye(k, dtype=bool), stay, (1 - stay) / (k - 1))


# McGillivray (2012), Tables 3.1 to 3.3.
STRUCTURES = {
    1: _uniform(2),
    2: _sticky(2, 0.25),
    3: _sticky(2, 0.75),
    4: _tenths("28", "46"),
    5: _uniform(3),
    6: _tenths("721", "262", "118"),
    7: _tenths("127", "262", "811"),
    8: _uniform(4),
    9: _tenths("7012", "0820", "1072", "1108"),
    10: _tenths("1144", "3151", "1612", "4123"),
    11: _uniform(6),
    12: _tenths("241111", "141121", "221122", "121213", "121231", "121213"),
    13: _tenths("121114", "121141", "211411", "114112", "141121", "421111"),
}


def _design(name: str, family: str, transition: Any, mu: Any, n: int) -> Design:
    if family == "poisson":
        return Design(name, FrozenHMM(transition, family, {"mu": mu}), n, family, len(mu))
    model = FrozenHMM(transition, family, {"mu": mu, "sigma": 1})
    return Design(name, model, n, Normal(tied=True), len(mu))


def mcgillivray() -> list[Design]:
    """Her 46 designs, named like normal-S6-400."""
    designs = []
    for family in "normal", "poisson":
        for number, transition in STRUCTURES.items():
            k = len(transition)
            rates = [1, 9] if k == 2 else [1, 5, 10, 15, 20, 25][:k]
            mu = rates if family == "poisson" else 3 * np.arange(k)
            for n in (400,) if k == 6 else (100, 400):
                designs.append(_design(f"{family}-S{number}-{n}", family, transition, mu, n))
    return designs


def with_random_chain(design: Design, rng: Rng) -> Design:
    """Its states and length, with rows of transitions that are drawn from a Dirichlet law."""
    k, model = design.true_order, design.model
    transition = rng.dirichlet(np.full(k, 2.0), k)
    return replace(design, model=FrozenHMM(transition, model.emission, model.params))


def is_odd(name: str) -> bool:
    """Whether a McGillivray design is among those on which defaults were settled."""
    return int(name.split("-")[1][1:]) % 2 == 1


def one_state() -> list[Design]:
    means = {"normal": [0], "poisson": [4]}
    return [_design(f"{f}-one-{n}", f, [[1]], mu, n) for f, mu in means.items() for n in (100, 400)]


def uneven() -> list[Design]:
    """Means that are not evenly spaced, which the thesis lacks."""
    means = {"normal": ([0, 2.5, 10], [0, 3, 12, 16]), "poisson": ([1, 5, 40], [1, 6, 30, 50])}
    return [
        _design(f"{family}-uneven{len(mu)}-400", family, STRUCTURES[4 * len(mu) - 6], mu, 400)
        for family, both in means.items()
        for mu in both
    ]


def celeux_durand() -> list[Design]:
    """Celeux and Durand (2008), sections 3.2 and 4."""
    family = MvNormal(covariance="spherical", tied=True)

    def design(name: str, transition: Any, mu: Any, n: int) -> Design:
        model = FrozenHMM(transition, family, {"mu": mu, "cov": np.eye(2)})
        return Design(name, model, n, family, len(mu))

    three = [[0, 0], [2, 1.9], [2, -1.9]]
    five = [[0, 0], [2.7, 2.7], [2.7, -2.7], [2, 1.5], [2, -1.5]]
    percent = [
        [70, 10, 10, 5, 5],
        [5, 80, 5, 7, 3],
        [3, 15, 75, 3, 4],
        [2, 1, 5, 85, 7],
        [4, 2, 2, 2, 90],
    ]
    return [
        design("three-p1-350", [[0.7, 0.15, 0.15], [0.1, 0.7, 0.2], [0.1, 0.1, 0.8]], three, 350),
        design("three-p2-350", _tenths("541", "244", "235"), three, 350),
        design("three-p3-350", _tenths("244", "613", "343"), three, 350),
        *(design(f"five-{n}", np.array(percent) / 100, five, n) for n in (350, 1400, 15000)),
    ]


def holzmann_schwaiger(n: int) -> Design:
    """Design (5) of Holzmann and Schwaiger (2014), whose regimes are {0, 1, 2}, {3} and {4}."""
    percent = [[25.5, 17, 42.5, 10, 5]] * 3 + [[6, 4, 10, 70, 10], [4.5, 3, 7.5, 10, 75]]
    mu = [[2, 1.5], [3, 2], [2, 7], [3, 0.5], [2.5, 6]]
    spreads = [(0.3, 0.18), (0.3, -0.18), (0.48, -0.42), (1.2, 0.27), (0.5, 0.4)]
    params = {"mu": mu, "cov": [[[v, c], [c, v]] for v, c in spreads]}
    model = FrozenHMM(np.array(percent) / 100, "mvnormal", params)
    return Design(f"five-normal-{n}", model, n, "mvnormal", 3)


def skew_normal(n: int) -> Design:
    """Their design (6): two bivariate skew-normal states."""
    cov = np.array([[[4.8, -0.48], [-0.48, 1.2]], [[4.0, -0.4], [-0.4, 1.0]]])
    slant = np.array([[14, -6], [14, 0]]) / np.sqrt(np.einsum("kii->ki", cov))
    location = np.array([[-5, 3.3], [-1.5, 6]])

    def reflect(values: np.ndarray, states: np.ndarray, rng: Rng) -> np.ndarray:
        keep = rng.standard_normal(len(values)) < (slant[states] * values).sum(axis=1)
        return location[states] + np.where(keep[:, None], values, -values)

    model = FrozenHMM(_sticky(2, 0.9), "mvnormal", {"mu": np.zeros((2, 2)), "cov": cov})
    return Design(f"skew-normal-{n}", model, n, "mvnormal", 2, reflect)


def realistic() -> list[Design]:
    """McGillivray's normal S6 at n = 400, spoiled in turn, and other chains. Variances are free."""
    base = replace(_design("clean", "normal", STRUCTURES[6], [0, 3, 6], 400), emission="normal")

    def blocks(y: np.ndarray, _: np.ndarray, rng: Rng) -> np.ndarray:
        return np.where(np.isin(np.arange(len(y)) // 20, rng.permutation(20)[:4]), np.nan, y)

    spoilers: dict[str, Callable[[np.ndarray, np.ndarray, Rng], np.ndarray]] = {
        "missing-singly": lambda y, _, rng: np.where(rng.random(len(y)) < 0.2, np.nan, y),
        "missing-blocks": blocks,
        "outliers": lambda y, _, rng: y + (rng.random(len(y)) < 0.01) * rng.normal(0, 10, len(y)),
        "heavy-tails": lambda y, s, rng: 3 * s + rng.standard_t(4, len(y)) / np.sqrt(2),
        "skew": lambda y, s, rng: 3 * s + (rng.gamma(4, size=len(y)) - 4) / 2,
    }

    def chain(name: str, transition: Any, mu: Any, sigma: Any) -> Design:
        model = FrozenHMM(transition, "normal", {"mu": mu, "sigma": sigma})
        return Design(name, model, 400, "normal", len(mu))

    return [
        base,
        *(replace(base, name=name, spoil=spoil) for name, spoil in spoilers.items()),
        chain("sticky", _sticky(3, 0.97), [0, 1.5, 3], 1),
        chain("rare", [[0.84, 0.15, 0.01], [0.15, 0.84, 0.01], [0.15, 0.15, 0.7]], [0, 3, 6], 1),
        chain("variance-only", _sticky(2, 0.95), [0, 0], [1, 3]),
        chain("one-state", [[1]], [0], 1),
    ]


def _as_users_fit(name: str, transition: Any, n: int, **params: Any) -> Design:
    """Normal or Poisson states, to be fitted with the default family."""
    family = "normal" if "sigma" in params else "poisson"
    return Design(name, FrozenHMM(transition, family, params), n, family, len(transition))


def null_one() -> list[Design]:
    return [
        _as_users_fit("one normal, 200 steps", [[1]], 200, mu=0, sigma=1),
        _as_users_fit("one Poisson, 200 steps", [[1]], 200, mu=7),
    ]


def null_two() -> list[Design]:
    chain = _tenths("91", "28")
    return [
        _as_users_fit("two normal, 200 steps", chain, 200, mu=[0, 4], sigma=[1, 1.5]),
        _as_users_fit("two Poisson, 200 steps", chain, 200, mu=[2, 9]),
    ]


def null_regimes() -> list[Design]:
    """The first two states form one regime."""
    three = [[0.5, 0.4, 0.1], [0.5, 0.4, 0.1], [0.1, 0.08, 0.82]]
    normal = {"mu": [0, 4, 8], "sigma": 1}
    return [
        _as_users_fit("two normal in one, 300 steps", _uniform(2), 300, mu=[0, 4], sigma=1),
        _as_users_fit("three normal in two, 300 steps", three, 300, **normal),
        _as_users_fit("three normal in two, 1,500 steps", three, 1500, **normal),
        _as_users_fit("three Poisson in two, 300 steps", three, 300, mu=[1, 6, 15]),
    ]


def unseen() -> list[Design]:
    """Plain HMMs that share no means, spreads, chain or length with a design that was tuned on."""
    cycle = _tenths("640", "064", "406")
    return [
        _as_users_fit("normal, one state", [[1]], 250, mu=10, sigma=2),
        _as_users_fit("normal, two, short", _sticky(2, 0.85), 80, mu=[0, 2.5], sigma=1),
        _as_users_fit("normal, two, sds 1 and 3", _sticky(2, 0.9), 1000, mu=[0, 5], sigma=[1, 3]),
        _as_users_fit("normal, two, one mean", _sticky(2, 0.96), 600, mu=0, sigma=[0.5, 1.5]),
        _as_users_fit("normal, three, cycle", cycle, 250, mu=[0, 2, 6], sigma=[0.6, 0.8, 1.5]),
        _as_users_fit("normal, three, far apart", _sticky(3, 0.8), 300, mu=[0, 7, 200], sigma=1.3),
        _as_users_fit("normal, four", _sticky(4, 0.88), 700, mu=[0, 2, 5, 9], sigma=[0.7, 1, 1, 2]),
        _as_users_fit("Poisson, one state", [[1]], 250, mu=12),
        _as_users_fit("Poisson, two, low", _sticky(2, 0.93), 150, mu=[0.4, 2.5]),
        _as_users_fit("Poisson, three, cycle", cycle, 250, mu=[2, 8, 19]),
        _as_users_fit("Poisson, four", _sticky(4, 0.88), 700, mu=[3, 9, 18, 32]),
    ]


def well_specified() -> list[Design]:
    """Four designs of each order from 1 to 5, none of which was tuned on."""

    def of(name: str, family: str, transition: Any, n: int, **params: Any) -> Design:
        return Design(name, FrozenHMM(transition, family, params), n, family, len(transition))

    def normal(name: str, transition: Any, n: int, mu: Any, sigma: Any) -> Design:
        return of(f"normal, {name}", "normal", transition, n, mu=mu, sigma=sigma)

    def counts(name: str, transition: Any, n: int, mu: Any) -> Design:
        return of(f"Poisson, {name}", "poisson", transition, n, mu=mu)

    def ring(k: int) -> np.ndarray:
        return 0.1 / k + 0.65 * np.eye(k) + 0.25 * np.roll(np.eye(k), 1, axis=1)

    return [
        normal("1", [[1]], 150, -3, 0.5),
        counts("1", [[1]], 300, 2.5),
        of("gamma, 1", "gamma", [[1]], 200, mu=5, sigma=4),
        of("negative binomial, 1", "negative_binomial", [[1]], 400, mu=9, alpha=2),
        normal("2, short", _sticky(2, 0.9), 120, [0, 3], 1),
        normal("2, spreads", _sticky(2, 0.95), 500, [0, 0.5], [1, 3.5]),
        counts("2", _tenths("82", "37"), 250, [1.5, 7]),
        of("angles, 2", "von_mises", _sticky(2, 0.9), 300, mu=[0, 3], kappa=[6, 1.5]),
        normal("3", _sticky(3, 0.9), 300, [-3, 0, 3], 1),
        normal("3, far apart", ring(3), 200, [0, 60, 66], [4, 1, 1]),
        counts("3", _sticky(3, 0.85), 350, [2, 9, 22]),
        of("gamma, 3", "gamma", ring(3), 450, mu=[0.5, 4, 15], sigma=[0.4, 1.3, 4]),
        normal("4", _sticky(4, 0.9), 400, [0, 3.5, 7, 10.5], 1),
        normal("4, ring", ring(4), 500, [0, 2, 5, 10], [0.5, 0.7, 1, 1.6]),
        counts("4", _sticky(4, 0.92), 500, [1, 6, 15, 30]),
        counts("4, ring", ring(4), 300, [3, 12, 28, 50]),
        normal("5", _sticky(5, 0.9), 500, 3.5 * np.arange(5), 1),
        normal("5, ring", ring(5), 600, [0, 4, 7, 12, 20], [1, 0.8, 0.8, 1.2, 2]),
        counts("5", _sticky(5, 0.88), 600, [0.5, 5, 14, 28, 48]),
        counts("5, ring", ring(5), 450, [2, 10, 23, 42, 70]),
    ]
