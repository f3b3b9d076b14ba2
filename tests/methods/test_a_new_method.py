"""A kind of set with its own search, stored results and prices needs one folder, and one line that registers it."""

import json
import os
import shutil
import subprocess
import sys

import pytest
import xarray
from support import ROOT

from pwse_refine.methods import method_names
from pwse_refine.methods.registry import METHODS

# Its maximal set is [-1, 1]^2.
PLANT = {
    "system": {"A": [[2, 0], [0, 2]], "B": [[1, 0], [0, 1]]},
    "state": {"lower": -5, "upper": 5},
    "input": {"lower": -1, "upper": 1},
}
USE = """
import pwse_refine
safe = pwse_refine.load_set("cube.mat")
plant = pwse_refine.load_problem("plant.json")
assert pwse_refine.verify(plant, safe).proved
assert not pwse_refine.verify(plant, type(safe)(1.01, 2))
print(pwse_refine.SafetyFilter(plant, type(safe)(0.5, 2))([0.5, 0], [1, 0.25]).tolist())
"""


@pytest.fixture
def python(tmp_path):
    """It runs on a copy of the package that has the toy method."""
    methods = shutil.copytree(ROOT / "pwse_refine", tmp_path / "pwse_refine") / "methods"
    shutil.copytree(ROOT / "tests/methods/cube", methods / "cube")
    registry = methods / "registry.py"
    last = "import pwse_refine.methods.polytope.method\n"
    registry.write_text(registry.read_text().replace(last, last + "import pwse_refine.methods.cube.method\n"))
    (tmp_path / "plant.json").write_text(json.dumps(PLANT))

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    return run


@pytest.mark.long
def test_every_command_takes_it(python, tmp_path):
    def cli(line):
        return python("-m", "pwse_refine", *line.split())

    cli("run plant.json --sets cube --rounds 11 --workers 0 --out whole")
    cli("run plant.json --sets cube --rounds 2 --workers 0 --out parts")
    assert "Take the cube set" in cli("resume parts --rounds 11 --workers 0")
    whole, parts = (json.loads(cli(f"status {store} --json")) for store in ("whole", "parts"))
    assert parts["rounds"] == 11
    assert parts["sets"]["cube"] == whole["sets"]["cube"]
    assert parts["sets"]["cube"]["volume"] == pytest.approx(4, rel=1e-3)

    mined = json.loads(cli("mine parts --json --out duals.zarr"))
    assert mined["set"] == "cube"
    assert [limit["sensitivity"] for limit in mined["input_limits"]] == pytest.approx([0.5] * 4, rel=1e-3)
    assert xarray.open_zarr(tmp_path / "duals.zarr")["half_width"] == pytest.approx(1, rel=1e-3)

    cli("plot parts --out run.svg")
    assert "cube (" in (tmp_path / "run.svg").read_text()
    cli("export parts --set cube --out cube.mat")
    assert json.loads(python("-c", USE)) == pytest.approx([-0.5, 0.25])


def test_every_folder_is_registered():
    assert sorted(method.name for method in METHODS) == method_names()
