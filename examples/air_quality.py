"""The analysis of Paroli and Spezia (2000) on air-quality data with real gaps.

    python examples/air_quality.py [FILE COLUMN]

They take logarithms, choose the order by AIC and BIC among the fits whose standard errors exist,
and report the estimates and sojourn times. By default this uses New York's daily ozone in 1973.
"""

import sys

import numpy as np
import pandas as pd

import pmhmm

if len(sys.argv) == 3:
    y = np.log1p(pd.read_csv(sys.argv[1], skip_blank_lines=False)[sys.argv[2]])
else:
    y = np.log(pmhmm.datasets.load("airquality")["ozone"])

selection = pmhmm.select_order(
    y, range(1, 5), "normal", ["aic", "bic"], random_seed=1, progressbar=False
)
print(selection)

with_errors = [
    fit
    for fit in selection.fits.values()
    if all(np.isfinite(fit.standard_errors[name]).all() for name in ("mu", "sigma", "transition"))
]
fit = min(with_errors, key=lambda fit: fit.bic)
print(
    f"\nAll standard errors exist with {[f.n_states for f in with_errors]} states; "
    f"BIC takes {fit.n_states}.\n"
)
print(fit.summary())

for state, (steps, se) in enumerate(
    zip(fit.model.sojourn_times, fit.standard_errors["sojourn_times"], strict=True)
):
    print(f"A visit to state {state} lasts {steps:.1f} steps on average (standard error {se:.1f}).")
print("\nThe gaps, on the log scale:", fit.model.impute(y, random_seed=1), sep="\n")
