"""From coordinates to steps and angles, their families, and back to a map."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmhmm
from pmhmm.cli import main
from pmhmm.data.tracks import steps_and_angles
from pmhmm.emissions import Autoregressive, Gamma, VonMises
from tests import oracle

HOURS = pd.date_range("2020-05-01", periods=400, freq="h")
SQUARE = pd.DataFrame({"x": [0, 3, 3, 3, 0, 0.0], "y": [0, 0, 4, 4, 4, 0.0], "t": HOURS[:6]})


def test_a_rows_step_leads_on_and_a_zero_step_has_no_angle_on_either_side():
    table = steps_and_angles(SQUARE, "x", "y")
    np.testing.assert_allclose(table["step"], [3, 4, 0, 3, 4, np.nan])
    np.testing.assert_allclose(
        table["angle"], np.pi / 2 * np.array([np.nan, 1, np.nan, np.nan, 1, np.nan])
    )


def test_no_step_joins_two_animals_or_spans_a_lost_fix_whatever_the_order_of_the_rows():
    fixes = pd.concat([SQUARE.assign(id="a").drop(index=3), SQUARE.assign(id="b")])
    table = steps_and_angles(fixes.sample(frac=1, random_state=0), "x", "y", "id", "t")
    steps = table.set_index(["id", "t"])["step"]
    np.testing.assert_allclose(steps["a"], [3, 4, np.nan, np.nan, 4, np.nan])
    np.testing.assert_allclose(steps["b"], [3, 4, 0, 3, 4, np.nan])


def test_degrees_give_kilometres_on_the_ellipsoid_also_across_the_date_line():
    fixes = pd.DataFrame({"lon": [179.5, -179.5, -179.5], "lat": [0.0, 0, 1]})
    table = steps_and_angles(fixes, "lon", "lat", lonlat=True)
    # A degree of the equator, and the first degree of a meridian.
    np.testing.assert_allclose(table["step"][:2], [6378.137 * np.pi / 180, 110.574], atol=1e-3)
    assert table["angle"][1] == pytest.approx(np.pi / 2)


@pytest.mark.parametrize(
    ("fixes", "message"),
    [
        (SQUARE.assign(y=[0, 0, 95, 4, 4, 0]), "position 2.*95|95.*position 2"),
        (SQUARE.assign(t=HOURS[[0, 1, 2, 2, 3, 4]]), "position 3"),
        (SQUARE.drop(columns="y"), "no column 'y'"),
    ],
)
def test_bad_fixes_are_refused_with_their_row(fixes, message):
    with pytest.raises(ValueError, match=message):
        steps_and_angles(fixes, "x", "y", times="t", lonlat=True)


def test_the_elk_get_movehmms_steps_angles_and_maximum_from_their_coordinates(read):
    elk = read("elk")
    in_km = elk.assign(x=elk["Easting"] / 1000, y=elk["Northing"] / 1000).drop(
        columns=["step", "angle"]
    )
    table = steps_and_angles(in_km, "x", "y", groups="ID")
    np.testing.assert_allclose(table[["step", "angle"]], elk[["step", "angle"]], atol=1e-8)
    data = pmhmm.Observations(
        table[["step", "angle"]], table["ID"], covariates=table[["dist_water"]]
    )
    emission = {"step": Gamma(zero_mass=True), "angle": "von_mises"}
    fit = pmhmm.fit(
        data, 2, emission, formula="transition ~ dist_water", initial="free", random_seed=1
    )
    assert (fit.loglik, fit.n_params) == (pytest.approx(-1884.7466, abs=1e-3), 15)


def test_angles_in_degrees_give_the_same_fit_and_come_back_in_degrees():
    angles = pmhmm.datasets.load("track")["angle"].to_numpy()[:300]
    plain = pmhmm.fit(angles, 2, "von_mises", random_seed=1)
    turned = pmhmm.fit(np.degrees(angles) % 360, 2, VonMises(degrees=True), random_seed=1)
    assert turned.loglik == pytest.approx(plain.loglik, abs=1e-4)
    assert 170 < np.abs(turned.model.simulate(300, random_seed=1)[0]).max() <= 180


def test_a_lag_of_an_angle_equals_enumeration():
    y, transition = np.array([3.0, -2.9, 0.4, 1.0, -0.5]), np.array([[0.8, 0.2], [0.3, 0.7]])
    mu, kappa, rho = np.array([0.1, 3.0]), np.array([2.0, 1.0]), np.array([0.6, -0.3])
    family = Autoregressive("von_mises", 1, given=1)
    model = pmhmm.FrozenHMM(transition, family, {"mu": mu, "kappa": kappa, "rho": rho})
    logs = stats.vonmises.logpdf(y[1:, None], kappa, mu + rho * np.sin(y[:-1, None] - mu))
    assert model.loglik(y) == pytest.approx(
        oracle.enumerated(logs, transition, model.initial, [4])[0]
    )


def walk(rng):
    moving = oracle.persistent(len(HOURS), rng)
    heading = np.cumsum(rng.vonmises(0, np.where(moving, 8, 0.3)))
    position = np.cumsum(rng.gamma(3, np.where(moving, 0.5, 0.02)) * np.exp(1j * heading)) / 111
    return pd.DataFrame(
        {"timestamp": HOURS, "location-long": position.real, "location-lat": position.imag}
    )


def test_the_map_draws_each_step_in_the_colour_of_its_state():
    table = steps_and_angles(
        walk(np.random.default_rng(1)), "location-long", "location-lat", lonlat=True
    )
    fit = pmhmm.fit(
        table[["step", "angle"]], 2, {"step": "gamma", "angle": "von_mises"}, random_seed=1
    )
    figure = pmhmm.plots.track(fit, table["location-long"], table["location-lat"])
    lines = [each for each in figure.axes[0].collections if hasattr(each, "get_segments")]
    assert [len(each.get_segments()) for each in lines] == np.bincount(fit.viterbi()[:-1]).tolist()


@pytest.mark.slow
def test_one_command_takes_an_export_of_movebank_to_a_report_with_a_map(tmp_path, capsys):
    rng = np.random.default_rng(2)
    fixes = pd.concat(walk(rng).assign(**{"individual-local-identifier": who}) for who in "ab")
    fixes.iloc[40, 1:3] = fixes.iloc[39, 1:3]
    fixes.drop(index=[7, 100]).to_csv(tmp_path / "collar.csv", index=False)
    report = tmp_path / "report.html"
    flags = "--states", "1-3", "--methods", "rivals", "--report", str(report)
    assert main(["select", str(tmp_path / "collar.csv"), *flags]) == 0
    assert "Recommended: 2 states" in capsys.readouterr().out
    assert "track" in report.read_text(encoding="utf-8").lower().partition('alt="')[2]


def test_the_command_sorts_a_collars_fixes_and_leaves_out_those_marked_as_outliers(
    tmp_path, capsys
):
    clean = walk(np.random.default_rng(3)).assign(visible=True)
    outlier = clean.iloc[[50]].assign(**{"location-lat": 40, "visible": False})
    printed = []
    for table in clean, pd.concat([clean, outlier]).sample(frac=1, random_state=0):
        table.to_csv(tmp_path / "collar.csv", index=False)
        assert main(["fit", str(tmp_path / "collar.csv"), "--states", "2"]) == 0
        printed.append(capsys.readouterr())
    assert printed[0].out == printed[1].out
    assert "1 row marked not visible" in printed[1].err
