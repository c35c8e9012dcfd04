"""Are the uncertainties right? python -m benchmarks.calibration

Coverage of 95% intervals and the shape of residuals (500 runs), simulation-based calibration of
the sampler (200), and the evidence's standard error against its spread over seeds (20). --runs
scales all three. The last needs --data, for fetal_lamb.csv and earthquakes.csv.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pmhmm
from benchmarks import designs, harness

HYPER = {
    "poisson": {"alpha": 2, "beta": 0.4},
    "normal": {"alpha": 3, "beta": 2, "mean": 0, "kappa": 0.2},
}
EVIDENCE = {
    "fetal_lamb": ({"alpha": 1, "beta": 0.5}, [-204.251, -184.12, -180.08, -181.48, -183.19]),
    "earthquakes": ({"alpha": 2, "beta": 0.1}, [-395.433, -349.56, -342.30, -342.79]),
}
S6 = next(design for design in designs.mcgillivray() if design.name == "normal-S6-400")


def hide(y: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.permutation(len(y)) < share * len(y), np.nan, y)


def coverage(design: designs.Design, rng: np.random.Generator) -> dict[str, Any]:
    truth, y = design.model, hide(design.draw(rng), 0.1, rng)
    intervals = pmhmm.fit(y, 3, design.emission, random_seed=rng).intervals()
    values = {**truth.params} | {
        n: getattr(truth, n) for n in ("transition", "stationary", "sojourn_times")
    }
    row = {
        name: ((intervals[name][0] < v) & (v < intervals[name][1])).ravel().tolist()
        for name, v in values.items()
    }
    for kind in "ordinary", "one_step":
        residuals = truth.residuals(y, kind)[~np.isnan(y)]
        row[kind] = residuals[::45].round(4).tolist()  # far enough apart to be independent
    return row


def ranks(design: designs.Design, rng: np.random.Generator) -> dict[str, Any]:
    """Draw from the prior, simulate, and rank the truth among 99 thinned posterior draws."""
    family, h = design.name, HYPER[design.name]
    if family == "poisson":
        params = {"mu": rng.gamma(h["alpha"], 1 / h["beta"], 2)}
    else:
        sigma = np.sqrt(h["beta"] / rng.gamma(h["alpha"], size=2))
        params = {"mu": rng.normal(h["mean"], sigma / np.sqrt(h["kappa"])), "sigma": sigma}
    transition = np.array([rng.dirichlet(row) for row in ([4, 1], [1, 4])])
    y = hide(pmhmm.FrozenHMM(transition, family, params).simulate(100, rng)[0], 0.2, rng)
    prior = pmhmm.Prior(4, 1, h)
    posterior = pmhmm.sample(
        y, 2, family, prior, chains=1, draws=990, random_seed=rng, progressbar=False
    ).posterior

    def by_mean(mu: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, np.argsort(mu), axis=-1)

    drawn = {name: posterior[name].values[0, ::10] for name in params}
    drawn["stay"] = np.einsum("dkk->dk", posterior["transition"].values[0, ::10])
    row = {}
    for name, true in (params | {"stay": np.diag(transition)}).items():
        below = by_mean(drawn["mu"], drawn[name]) < by_mean(params["mu"], true)
        row |= {f"{name}[{k}]": int(count) for k, count in enumerate(below.sum(axis=0))}
    return row


def main() -> None:
    options = harness.arguments(__doc__, runs=500, data=True)
    runs = harness.collect(
        "coverage", coverage, [replace(S6, name="S6", n=1000)], options.runs, options.jobs
    )
    shares = {
        name: np.mean(list(runs[name]), axis=0)
        for name in ("mu", "sigma", "transition", "stationary", "sojourn_times")
    }
    table = pd.DataFrame(
        {name: [f"{v.min():.3f}", f"{v.max():.3f}"] for name, v in shares.items()},
        ["lowest", "highest"],
    )
    harness.show(
        "Coverage of 95% intervals, over the entries of each parameter",
        table.rename_axis("coverage"),
    )
    for kind in "ordinary", "one_step":
        pooled = np.concatenate(list(runs[kind]))
        p_value = stats.kstest(pooled, "norm").pvalue
        print(
            f"{kind} residuals: mean {pooled.mean():.3f}, sd {pooled.std():.3f}, "
            f"Kolmogorov-Smirnov p {p_value:.2f}"
        )

    families = [replace(S6, name=family) for family in HYPER]
    runs = harness.collect("ranks", ranks, families, max(options.runs * 2 // 5, 1), options.jobs)
    p_values = (
        runs.filter(like="[")
        .groupby(runs["design"])
        .agg(
            lambda r: (
                np.nan
                if r.isna().any()
                else stats.chisquare(np.bincount(r.astype(int) // 10, minlength=10)).pvalue
            )
        )
    )
    harness.show("Uniformity of ranks: chi-square p-values on ten bins", p_values)

    if not options.data:
        return

    def evidences(design: designs.Design, rng: np.random.Generator) -> dict[str, Any]:
        hyper, reference = EVIDENCE[design.name]
        y, orders = (
            pd.read_csv(options.data / f"{design.name}.csv")["count"],
            range(1, len(reference) + 1),
        )
        table = pmhmm.order.evidence(
            y, orders, "poisson", prior=pmhmm.Prior(4, 1, hyper), random_seed=rng
        ).table
        return {
            "error": list(table["log_evidence"] - reference),
            "se": list(table["se"]),
            "reliable": table["reliable"].tolist(),
        }

    series = [replace(S6, name=name) for name in EVIDENCE]
    runs, rows = (
        harness.collect("evidence", evidences, series, max(options.runs // 25, 2), options.jobs),
        {},
    )
    for name, group in runs.groupby("design"):
        error, se, reliable = (
            np.array(list(group[column])) for column in ("error", "se", "reliable")
        )
        for k in range(error.shape[1]):
            rows[name, k + 1] = {
                "largest miss": f"{np.abs(error[:, k]).max():.3f}",
                "reported se": f"{se[:, k].mean():.4f}",
                "real spread": f"{error[:, k].std(ddof=1):.4f}",
                "reliable": f"{reliable[:, k].sum()} of {len(group)}",
            }
    harness.show("The evidence over seeds", pd.DataFrame(rows).T.rename_axis(["data", "states"]))


if __name__ == "__main__":
    main()
