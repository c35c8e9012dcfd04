"""What a formula may say, and how its covariates are coded."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import pmhmm
from pmhmm.emissions import Autoregressive, Mixture, WithOutliers
from tests.regression.cases import switching_regression


@pytest.fixture(scope="module")
def table():
    own = switching_regression(240, 0)
    return own.assign(hour=np.arange(240) % 24, size=np.exp(own["z"]), **{"a b": own["z"] ** 3})


def fitted(table, formula, n_states=1, emission="normal", **options):
    data = pmhmm.Observations(table["y"], covariates=table)
    return pmhmm.fit(data, n_states, emission, formula=formula, random_seed=0, **options)


def by_hand(t):
    b, angle = 1.0 * (t["g"] == "b"), 2 * np.pi * t["hour"] / 24
    return {
        "x * g": {"x": t["x"], "g[T.b]": b, "x:g[T.b]": t["x"] * b},
        "C(g, reference='b') + log(size)": {"C(g, reference='b')[T.a]": 1 - b, "log(size)": t["z"]},
        "scale(x) + I(x ** 2)": {
            "scale(x)": (t["x"] - t["x"].mean()) / t["x"].std(),
            "I(x ** 2)": t["x"] ** 2,
        },
        "cosinor(hour, 24)": {
            "cosinor(hour, 24)[cos]": np.cos(angle),
            "cosinor(hour, 24)[sin]": np.sin(angle),
        },
        "shared(x:z) + `a b`": {"a b": t["a b"], "x:z": t["x"] * t["z"]},
        "I(hour >= 12) + np.abs(`a b`)": {
            "I(hour >= 12)[T.True]": t["hour"] >= 12,
            "np.abs(`a b`)": t["a b"].abs(),
        },
    }


@pytest.mark.parametrize("number", range(6))
def test_one_state_is_least_squares(table, number):
    terms, expected = list(by_hand(table).items())[number]
    x = np.column_stack([np.ones(240), *expected.values()])
    beta, squares = np.linalg.lstsq(x, table["y"])[:2]
    found = fitted(table, f"mu ~ {terms}").coefficients
    assert list(found.index.get_level_values("term")) == ["Intercept", *expected]
    np.testing.assert_allclose(found["estimate"], beta, atol=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 240)
    np.testing.assert_allclose(found["se"], errors, rtol=1e-4)


def test_splines_span_what_scipys_do(table):
    x = table["x"].to_numpy()
    knots = np.repeat([x.min(), 0.5, x.max()], [4, 1, 4])
    squares = np.linalg.lstsq(BSpline.design_matrix(x, knots, 3).toarray(), table["y"])[1][0]
    assert fitted(table, "mu ~ bs(x, knots=[0.5])").model.params["sigma"][0] ** 2 == pytest.approx(
        squares / 240
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("bs(x, df=5)", 5),
        ("cr(x, df=3)", 3),
        ("poly(x, 3) + center(z)", 4),
        ("scale(x):g", 2),
        ("0 + g", 1),
        ("0 + cr(x, df=3)", 3),
        ("I(z > 0):x", 2),
        ("C(hour)", 23),
        ("cc(hour, df=4, lower_bound=0, upper_bound=24)", 4),
    ],
)
def test_new_and_saved_data_are_coded_as_the_fitted_were(table, terms, count, tmp_path):
    fit = fitted(table, f"mu ~ {terms}")
    assert (fit.n_params, fit.notes) == (2 + count, ())
    pmhmm.save(fit, tmp_path / "fit.nc")
    part = table[table["g"] == "b"].iloc[10:14].astype({"hour": float})
    other = pmhmm.load(tmp_path / "fit.nc").model.residuals(
        pmhmm.Observations(part["y"], covariates=part)
    )
    np.testing.assert_allclose(other, fit.residuals()[part.index])


@pytest.mark.parametrize(
    "terms",
    [
        "I(__import__('os').system('touch ran'))",
        "{open('ran', 'w')}",
        "I(x.__class__)",
        "np.save('ran', x)",
        "I([open('ran', 'w') for _ in x])",
        "bs(x, df=open('ran', 'w'))",
        "I((lambda: open('ran', 'w'))())",
        "scale(x, _state=open('ran', 'w'))",
        "I(x[0])",
        "log(x).tofile('ran')",
    ],
)
def test_a_formula_runs_no_code(table, terms, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="formula"):
        fitted(table, f"mu ~ {terms}")
    assert not list(tmp_path.iterdir())


def test_a_columns_name_runs_no_code(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "open('ran', 'w')"
    renamed = table.rename(columns={"x": name, "z": "log", "size": "f0"})
    fit = fitted(renamed, f"mu ~ scale(`{name}`) + log + log(f0):f0")
    assert fit.loglik == pytest.approx(fitted(table, "mu ~ x + z + z:size").loglik)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x + z", {}, "one ~"),
        ("mean ~ x", {}, r"'mean' is no parameter.*\['mu', 'sigma', 'transition', 'initial'\]"),
        (["mu ~ x", "mu ~ z"], {}, "two formulas"),
        ("mu ~ w", {}, "no covariate 'w', only 'x'"),
        ("mu ~ .", {}, "Name the covariates"),
        ("mu ~ 0 + shared(g)", {}, "needs its intercept"),
        ("mu ~ bs(x, df=4, lower_bound=0, upper_bound=1)", {}, "outside the spline"),
        ("mu ~ x +", {}, "Cannot read"),
        ("mu ~ (x | sequence)", {}, "only random term"),
        ("mu ~ (1 | g)", {}, "groups="),
        ("mu ~ (1 | sequence)", {}, "one sequence"),
        ("mu ~ shared(x):z", {}, "whole term"),
        ("mu ~ shared(1)", {}, "tied"),
        ("mu ~ x + shared(x)", {}, "both shared"),
        ("mu ~ (x + z + g) ** 40", {}, "too many"),
        ("mu ~ C(x):C(z)", {}, "above the limit"),
        ("mu ~ cc(hour, df=4)", {}, "ends of its cycle"),
        ("mu ~ cosinor(hour)", {}, "period"),
        ("mu ~ log(x)", {}, r"log\(x\) is not finite at position 1, where 'x' is -0.26"),
        ("mu ~ log(g)", {}, "'g' gives text"),
        ("transition ~ 0 + x", {}, "needs its intercept"),
        ("transition ~ x", {"chain": "sticky"}, "chain='markov'"),
        ("transition ~ x", {"fixed": {"transition": [[0.9, 0.1], [None, None]]}}, "only at 0"),
        ("initial ~ x", {"initial": "uniform"}, "Leave out initial"),
        ("initial ~ shared(x)", {}, "only plain terms"),
        ("outlier_share ~ x", {"emission": WithOutliers("normal")}, "can have no formula"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_cure(table, formula, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(table, formula, 2, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Autoregressive("poisson"), "previous"),
        (lambda: Autoregressive({"a": "normal"}), "each stream"),
        (lambda: Autoregressive(Autoregressive()), "once"),
        (lambda: Autoregressive(lags=-1), "at least 0"),
        (lambda: Autoregressive(lags=3, given=2), "at least 3"),
        (lambda: Mixture(Autoregressive(), 2), "outside"),
        (lambda: Autoregressive(Mixture("normal", 2), deviations=True), "no one mean"),
        (lambda: pmhmm.fit([1.0, np.nan, 2.0], 1, Autoregressive(given=1)), "Leave out given"),
        (lambda: pmhmm.fit(np.arange(99.0), 3, Autoregressive(lags=9, deviations=True)), "hidden"),
    ],
)
def test_lags_that_have_no_meaning_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("column", ["x", "g"])
def test_a_missing_covariate_matters_only_where_it_is_needed(table, column):
    holed, term = table.copy(), {"x": "scale(x)", "g": "g"}[column]
    holed.loc[7, column] = None
    with pytest.raises(ValueError, match=f"'{column}' is missing at position 7"):
        fitted(holed, f"mu ~ {term}")
    holed.loc[7, "y"] = np.nan
    fit = fitted(holed, f"mu ~ {term}")
    assert fit.loglik == pytest.approx(fitted(table.drop(index=7), f"mu ~ {term}").loglik)
    with pytest.raises(ValueError, match="position 7"):
        fit.model.impute(fit.data)
    with pytest.raises(ValueError, match="position 7"):
        fitted(holed, f"transition ~ {term}", 2)
    with pytest.raises(ValueError, match="position 0"):
        fitted(holed[7:], f"transition ~ {term}", 2)
    assert fitted(holed[7:], f"transition ~ {term}", 2, initial="free").converged


def test_new_data_must_bring_known_categories_and_numbers(table):
    model = fitted(table, "mu ~ g + x").model
    for changed, message in (
        (table.assign(g=table["g"].mask(table.index == 4, "c")), "position 4, 'g' is c, which"),
        (table.assign(x="high"), "'x' was fitted as numbers"),
        (table.drop(columns="x"), "no covariate 'x'"),
        (None, "covariates="),
    ):
        with pytest.raises(ValueError, match=message):
            model.smooth(pmhmm.Observations(table["y"], covariates=changed))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [bool, "boolean", object, "category"])
def test_truth_values_are_categories_however_they_are_kept(table, kind):
    fit = fitted(table.assign(wet=(table["z"] > 0).astype(kind)), "mu ~ 0 + wet")
    ahead = fit.model.forecast(fit.data, covariates={"wet": [False, True]}).mean
    np.testing.assert_allclose(ahead, table["y"].groupby(table["z"] > 0).mean(), atol=1e-5)
    assert fit.model.forecast(fit.data, 3, covariates={"wet": 1}).mean == pytest.approx(ahead[1])


def test_numbers_with_a_stray_word_are_not_taken_for_categories(table):
    text = table["hour"].astype(str).mask(table.index == 9, "n/a")
    with pytest.raises(ValueError, match="numbers as text, such as 'n/a' at position 9"):
        fitted(table.assign(hour=text), "mu ~ hour")


def test_covariates_follow_their_rows(table):
    groups, formula = np.arange(240) % 2, "mu ~ x"
    mixed = pmhmm.Observations(table["y"], groups, covariates=table)
    parts = [table[::2], table[1::2]]
    apart = pmhmm.Observations([part["y"] for part in parts], covariates=parts)
    for data in mixed, apart:
        assert pmhmm.fit(data, 1, formula=formula).loglik == pytest.approx(
            fitted(table, formula).loglik
        )
    for turned in table[::-1], {"x": table["x"][::-1]}, {"x": table["x"], "z": table["z"][::-1]}:
        found = pmhmm.Observations(table["y"], covariates=turned).covariates
        np.testing.assert_array_equal(found, table[found.columns])
    for wrong, message in (
        ([table[1:]], "lacks the values' row 0"),
        (table[1:], "lacks the values' row 0"),
        ({"x": np.ones(239)}, "239 rows"),
        (pd.concat([table] * 2, axis=1), "two covariates"),
    ):
        with pytest.raises(ValueError, match=message):
            pmhmm.Observations(table["y"], covariates=wrong)
    with pytest.raises(TypeError, match="need names"):
        pmhmm.Observations(table["y"], covariates=np.ones((240, 2)))


def test_the_step_number_needs_no_covariate_and_goes_on_in_a_forecast():
    rng = np.random.default_rng(0)
    y = [3 + 0.5 * np.arange(n) + rng.normal(size=n) for n in (30, 20)]
    fit = pmhmm.fit(y, 1, formula="mu ~ step_number")
    line = np.polyfit([*range(30), *range(20)], np.concatenate(y), 1)
    assert fit.model.loglik(y) == pytest.approx(fit.loglik)
    np.testing.assert_allclose(
        fit.model.forecast(y, 2).mean, np.polyval(line, [30, 31, 20, 21]), atol=1e-4
    )
