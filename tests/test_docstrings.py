"""Every public name has a docstring with its parameters and an example, and the examples run."""

import doctest
import inspect
import re
import shutil

import numpy as np
import pytest
from support import ROOT, problem

import pwse_refine
import pwse_refine.casadi
from pwse_refine import paper

PUBLIC = {name: getattr(module, name) for module in (pwse_refine, paper, pwse_refine.casadi) for name in module.__all__}


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    """What the reference says that its examples may use."""
    store = tmp_path_factory.mktemp("docstrings") / "run.zarr"
    result = pwse_refine.refine(problem("paper"), rounds=0, workers=0, out=store)
    found = {"problem": result.problem, "result": result, "safe": result.polytope, "store": store}
    return found | {"pwse_refine": pwse_refine, "paper": paper, "np": np}


@pytest.mark.parametrize("name", PUBLIC)
def test_its_examples_run(name, names, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for examples in doctest.DocTestFinder().find(PUBLIC[name], name, globs=names):
        runner.run(examples)
    assert runner.tries > 0 and runner.failures == 0


@pytest.mark.parametrize("name", [name for name, own in PUBLIC.items() if inspect.isfunction(own)])
def test_a_function_names_each_parameter_and_its_result(name):
    text = inspect.getdoc(PUBLIC[name])
    listed = re.findall(r"^    (\w+): ", text.partition("Returns:")[0], re.MULTILINE)
    assert listed == list(inspect.signature(PUBLIC[name]).parameters) and "Returns:" in text
