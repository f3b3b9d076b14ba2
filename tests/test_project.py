"""The package's layering and public names, and the manual's code blocks."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import PATH, ROOT

import pwse_refine


def test_imports_point_one_way():
    checked = subprocess.run(
        ["lint-imports", "--no-cache"], cwd=ROOT, env={"PATH": PATH}, capture_output=True, text=True
    )
    assert checked.returncode == 0 and " 0 broken" in checked.stdout, checked.stdout


@pytest.mark.parametrize("command", ["--help", "status"])
def test_quick_commands_load_no_solver(reference, command):
    line = [sys.executable, "-X", "importtime", "-m", "pwse_refine", command, reference]
    loaded = subprocess.run(line, capture_output=True, text=True, check=True).stderr
    assert "argparse" in loaded and not re.search(r"\| +(scipy|clarabel|cvxpy|ray|zarr)\n", loaded)


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs/python.md").read_text()
    from pwse_refine import paper

    for module in (pwse_refine, paper):
        assert all(getattr(module, name) and name in manual for name in module.__all__)


# A block's first line names its language, and says so if it cannot be run here.
BLOCK = re.compile(r"^```(\w*)( [^\n]+)?\n(.*?)^```", re.MULTILINE | re.DOTALL)
ELSEWHERE = {" needs-cluster", " run-by-ci", " benchmark"}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_the_manuals_blocks_run(page, tmp_path):
    text, scripts = page.read_text(), {"sh": "", "python": ""}
    for folder in ("configs", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for language, mark, code in BLOCK.findall(text):
        if language == "toml":
            (tmp_path / "block.toml").write_text(code)
            assert pwse_refine.refine(pwse_refine.load_problem(tmp_path / "block.toml"), 20, rounds=0, facets=50).best
        elif mark:
            assert mark in ELSEWHERE
            assert all((ROOT / name).exists() for name in re.findall(r"\b(?:benchmarks|cluster)/[\w.]+", code))
        elif language not in ("text", "matlab"):
            scripts[language] += code
    env = os.environ | {"PATH": PATH, "MPLBACKEND": "agg"}
    subprocess.run(["bash", "-ec", scripts["sh"]], cwd=tmp_path, env=env, check=True)
    subprocess.run([sys.executable, "-c", scripts["python"]], cwd=tmp_path, env=env, check=True)
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="it needs Octave")
def test_the_matlab_function_agrees_with_python(reference, tmp_path):
    (code,) = (code for language, _, code in BLOCK.findall((ROOT / "docs/sets.md").read_text()) if language == "matlab")
    (tmp_path / "pwse_contains.m").write_text(code)
    run, rays = pwse_refine.open_run(reference), np.random.default_rng(0).standard_normal((6, 3))
    for safe in (run.piecewise, run.polytope, run.ellipsoid):
        safe.save(tmp_path / "set.mat")
        on_boundary = rays / safe.gauge(safe.center + rays)[:, None]
        np.savetxt(tmp_path / "X.txt", safe.center + np.vstack([0.999 * on_boundary, 1.001 * on_boundary]))
        script = "S = load('set.mat'); for x = load('X.txt')', printf('%d', pwse_contains(S, x)); end"
        done = subprocess.run(["octave-cli", "--norc", "--eval", script], cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout == "111111000000", done.stderr
