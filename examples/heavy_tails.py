"""Do heavy tails draw extra states? Daily S&P 500 returns under normal and Student t states."""

import pmhmm

returns = pmhmm.datasets.load("sp500")["return"]
chosen = {}
for emission in "normal", "student_t":
    selection = pmhmm.select_order(
        returns, range(1, 5), emission, ["aic", "bic"], random_seed=1, progressbar=False
    )
    print(selection, end="\n\n")
    chosen[emission] = selection.choices

for method in "aic", "bic":
    normal, student = chosen["normal"][method], chosen["student_t"][method]
    verdict = "drew more" if normal > student else "did not draw more"
    print(
        f"By {method.upper()}, normal states {verdict}: {normal} against "
        f"{student} Student t states."
    )
