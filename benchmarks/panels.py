"""The default search beside msm of R, on `cav`: python -m benchmarks.panels --data FOLDER

It needs Rscript with the package msm. msm gets the starting values of its manual.
"""

import subprocess
import time

import numpy as np
import pandas as pd

import pmhmm
from benchmarks.harness import arguments
from pmhmm.chains import ContinuousTime
from pmhmm.emissions import Observed

IN_R = """
library(msm)
q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0)
onward <- rbind(c(0, .148, 0, .0171), c(0, 0, .202, .081), c(0, 0, 0, .126), 0)
e <- rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0)
seconds <- min(replicate({runs}, system.time(fit <<- msm(state ~ years, PTNUM, cav, {model}))[3]))
cat(fit$minus2loglik, seconds)
"""
NO_JUMPS = [(0, 2), (2, 0)]
EXACT = {"emission": Observed(), "chain": ContinuousTime(exact=[3]), "forbidden": NO_JUMPS}
MODELS = {
    "death not exact": (
        EXACT | {"chain": "continuous", "forbidden": [*NO_JUMPS, (3, 0), (3, 1), (3, 2)]},
        "qmatrix=q",
    ),
    "death exact": (EXACT, "qmatrix=q, deathexact=4"),
    "sex on two moves": (
        EXACT | {"formula": ["rates[0, 1] ~ sex", "rates[0, 3] ~ sex"]},
        "qmatrix=q, deathexact=4, covariates=list('1-2'=~sex, '1-4'=~sex)",
    ),
    "misread grades": (
        EXACT
        | {
            "emission": Observed(errors=[(0, 1), (1, 0), (1, 2), (2, 1)]),
            "forbidden": [*NO_JUMPS, (1, 0), (2, 1)],
        },
        "qmatrix=onward, ematrix=e, deathexact=4, obstrue=firstobs",
    ),
}


def main() -> None:
    options, rows = arguments(__doc__, runs=3, data=True), {}
    cav = pd.read_csv(options.data / "cav.csv")
    data = pmhmm.Observations(
        cav["state"],
        cav["PTNUM"],
        times=cav["years"],
        covariates=cav[["sex"]],
        known_states=np.where(cav["firstobs"] == 1, 0, -1),
    )
    for name, (ours, theirs) in MODELS.items():
        seconds = []
        for seed in range(options.runs):
            began = time.perf_counter()
            fit = pmhmm.fit(data, 4, initial=[1, 0, 0, 0], random_seed=seed, n_jobs=1, **ours)
            seconds.append(time.perf_counter() - began)
        script = IN_R.format(runs=options.runs, model=theirs)
        printed = subprocess.check_output(["Rscript", "-e", script], text=True)
        deviance, of_msm = map(float, printed.split())
        rows[name] = -2 * fit.loglik, deviance, of_msm / min(seconds)
    print(pd.DataFrame(rows, ["-2 log L", "msm's", "times as fast"]).T.round(3))


if __name__ == "__main__":
    main()
