"""The package's layering and public names, and the manual's code blocks."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import PATH, ROOT
from sybil import Sybil
from sybil.parsers.markdown import CodeBlockParser, PythonCodeBlockParser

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


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run_in_a_shell(example):
    subprocess.run(["bash", "-ec", example.parsed], env=os.environ | {"PATH": PATH}, check=True)


def run_as_a_problem(example):
    Path("block.toml").write_text(example.parsed)
    assert pwse_refine.refine(pwse_refine.load_problem("block.toml"), 20, rounds=0, facets=50, workers=0).best


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_blocks_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    parsers = [
        PythonCodeBlockParser(),
        CodeBlockParser("sh", run_in_a_shell),
        CodeBlockParser("toml", run_as_a_problem),
    ]
    examples = list(Sybil(parsers).parse(page).examples())
    assert len(examples) == len(re.findall(r"^```(python|sh|toml)$", page.read_text(), re.MULTILINE))
    for example in examples:
        example.evaluate()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    text = page.read_text()
    linked = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    named = [ROOT / name for name in re.findall(r"\b(?:benchmarks|cluster|examples|tests|configs)/[\w/]+\.\w+", text)]
    assert not [path for path in linked + named if not path.exists()]


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="it needs Octave")
def test_the_matlab_function_agrees_with_python(reference, tmp_path):
    (code,) = re.findall(r"```matlab\n(.*?)```", (ROOT / "docs/sets.md").read_text(), re.DOTALL)
    (tmp_path / "pwse_contains.m").write_text(code)
    run, rays = pwse_refine.open_run(reference), np.random.default_rng(0).standard_normal((6, 3))
    for safe in (run.piecewise, run.polytope, run.ellipsoid):
        safe.save(tmp_path / "set.mat")
        on_boundary = rays / safe.gauge(safe.center + rays)[:, None]
        np.savetxt(tmp_path / "X.txt", safe.center + np.vstack([0.999 * on_boundary, 1.001 * on_boundary]))
        script = "S = load('set.mat'); for x = load('X.txt')', printf('%d', pwse_contains(S, x)); end"
        done = subprocess.run(["octave-cli", "--norc", "--eval", script], cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout == "111111000000", done.stderr
