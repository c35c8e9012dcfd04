"""A file is written whole or not at all, and keeps what the one before it had."""

import os
import subprocess
import sys

import pytest
import xarray as xr

import pmhmm
from pmhmm.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Modes and limits are those of POSIX.")
MODEL = pmhmm.FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "poisson", {"mu": [1, 8]})
UNDER_A_LIMIT = """
import resource, pmhmm
from pmhmm.cli import main
fit = pmhmm.load("fit.nc")
commands = [
    ["decode", "fit.nc", "--output"],
    "select --example discoveries --states 1-2 --methods bic --report".split(),
]
assert [main([*command, f"whole{i}"]) for i, command in enumerate(commands)] == [0, 0]
resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))
assert [main([*command, "old"]) for command in commands] == [1, 1]
try:
    pmhmm.save(fit, "old")
except OSError as error:
    print(error)
"""


@pytest.mark.slow
def test_a_full_disk_gives_an_error_and_leaves_the_old_file(tmp_path):
    arguments = "fit --example discoveries --states 2 --save"
    assert main([*arguments.split(), str(tmp_path / "fit.nc")]) == 0
    (tmp_path / "old").write_text("earlier")
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_LIMIT], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "File too large: 'old'" in done.stdout
    assert (tmp_path / "old").read_text() == "earlier"
    assert {own.name for own in tmp_path.iterdir()} == {"fit.nc", "old", "whole0", "whole1"}


def test_saving_keeps_the_mode_and_a_symbolic_link(tmp_path):
    private, link = tmp_path / "private.nc", tmp_path / "link.nc"
    private.touch(0o600)
    link.symlink_to(private)
    pmhmm.save(MODEL, link)
    assert link.is_symlink()
    assert private.stat().st_mode & 0o777 == 0o600
    assert pmhmm.load(private).params["mu"].tolist() == [1, 8]


def test_a_hard_link_to_the_data_is_refused(tmp_path, capsys):
    data, link = tmp_path / "data.csv", tmp_path / "link.csv"
    data.write_text("x\n1\n2\n4\n")
    link.hardlink_to(data)
    assert main(["fit", str(data), "--states", "1", "--save", str(link)]) == 1
    assert "is the data file" in capsys.readouterr().err
    assert link.read_text() == data.read_text() == "x\n1\n2\n4\n"


def test_a_tree_keeps_its_attributes_and_nested_groups(tmp_path):
    draws = xr.Dataset({"mu": (("chain", "draw"), [[1.0, 2.0]])})
    groups = {"/": xr.Dataset(attrs={"study": "elk"}), "posterior": draws, "more/inner": 2 * draws}
    pmhmm.save(xr.DataTree.from_dict(groups), tmp_path / "tree.nc")
    tree = pmhmm.load(tmp_path / "tree.nc")
    assert tree.attrs["study"] == "elk"
    assert tree["more/inner"]["mu"].values.tolist() == [[2, 4]]
