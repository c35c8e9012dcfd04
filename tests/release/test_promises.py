"""Programs written for a release still run, and the files that it saved still open."""

import json
from pathlib import Path

import numpy as np
import pytest

import pmhmm
from tests.release import program
from tests.release.interface import interface

RELEASE = Path(__file__).parent / "84fa7fb"
OFFERED = json.loads((RELEASE / "interface.json").read_text())
READINGS = json.loads((RELEASE / "readings.json").read_text())
# Defaults that are spelt differently now, and mean the same.
RESPELT = {"criterion='balanced'": "criterion=None", "**constraints": "forbidden=None"}
# These changed, as the changelog says.
RESPELT |= {"states=range(1, 6)": "states=None", "initial='stationary'": "initial='auto'"}
RESPELT |= dict.fromkeys(["steps=1", "steps=20"], "steps=None")
# The evidence now settles these itself. The old values, when given, mean what they meant.
AUTOMATIC = {"sensitivity=False", "draws=1000", "tune=500", "chains=4"}


def still_accepts(name, then, now):
    then = [own if own in now else RESPELT.get(own, own) for own in then]
    if name in ("method evidence", "pmhmm.order.evidence"):
        then = [f"{own.split('=')[0]}=None" if own in AUTOMATIC else own for own in then]
    if name == "pmhmm.sample":
        then[then.index("n_states")] = "n_states=None"
    if name in ("pmhmm.fit", "pmhmm.select_order", "pmhmm.sample"):
        then[then.index("y")] = "y=None"  # a model that the user wrote holds its own data
    in_order = then[: then.index("*")]
    optional = all("=" in argument or "*" in argument for argument in {*now} - {*then})
    return now[: len(in_order)] == in_order and {*then} <= {*now} and optional


def test_every_name_argument_and_flag_is_still_there():
    now = interface()
    assert not OFFERED.keys() - now.keys()
    assert not [
        name
        for name, then in OFFERED.items()
        if then and name in now and not still_accepts(name, then, now[name])
    ]


def test_the_evidence_with_its_released_settings_makes_those_draws(counts):
    options = {"evidence": {"sensitivity": False, "draws": 1000, "tune": 500, "chains": 4}}
    selection = pmhmm.select_order(
        counts, [2], "poisson", ["evidence"], options=options, random_seed=1, progressbar=False
    )
    assert selection.posteriors[2].posterior["mu"].shape == (4, 1000, 2)
    assert selection.details["evidence"].sensitivity is None


@pytest.mark.parametrize("name", READINGS)
def test_a_saved_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    result = pmhmm.load(RELEASE / f"{name}.nc")
    pmhmm.save(result, tmp_path / "again.nc")
    for copy in result, pmhmm.load(tmp_path / "again.nc"):
        assert repr(copy)
        np.testing.assert_allclose(program.readings(copy), READINGS[name], rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_the_same_program_finds_the_same_fits():
    for name, fit in program.fits().items():
        np.testing.assert_allclose(program.readings(fit), READINGS[name], atol=0.02, err_msg=name)
        assert fit.converged
        assert len(fit.summary())


@pytest.mark.slow
def test_a_users_own_family_goes_through_everything():
    waits, family = program.table()["wait"], program.Geometric()
    with pytest.raises(ValueError, match=family.rule):
        pmhmm.fit(waits - 1, 2, family)
    selection = pmhmm.select_order(
        waits, [1, 2], family, ["bic", "oehs", "aic_q", "merge"], random_seed=1, progressbar=False
    )
    assert set(selection.choices.values()) == {2}
    model = selection.fits[2].model
    assert model.simulate(50, random_seed=1)[0].min() >= 1
    assert np.nanstd(model.residuals(waits, random_seed=1)) == pytest.approx(1, abs=0.2)
    evidence = pmhmm.marginal_likelihood(program.draws(), random_seed=1)
    assert evidence.log_evidence == pytest.approx(READINGS["evidence"][0], abs=0.15)
    assert "p" in pmhmm.build_model(waits, 2, family).named_vars
