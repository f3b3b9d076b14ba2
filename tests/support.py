"""Helpers that several test files share."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from referee import TOLERANCE, worst_fault

import pwse_refine
from pwse_refine.methods.piecewise.refinement.preparation import fan_problem_of
from pwse_refine.methods.polytope.bound import first_bound
from pwse_refine.prepare.centring import centred
from pwse_refine.problem.problem import problem_from_table
from pwse_refine.search.options import Options
from pwse_refine.sets.tables import set_table

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "pwse_refine"]
# The options of the run that many tests share, for Python and for the shell.
SMALL = {"pieces": 30, "batch": 1, "facets": 100, "steps": 2, "workers": 0}
SMALL_RUN = [word for name, value in SMALL.items() for word in (f"--{name}", str(value))]
BOX = {"lower": -1, "upper": 1}
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def config(name):
    return ROOT / "configs" / f"{name}.toml"


def case(name):
    """A file under tests/cases, by its name alone."""
    return next((ROOT / "tests/cases").glob(f"*/{name}"))


def problem(name):
    return pwse_refine.load_problem(config(name))


def as_released(path):
    """A problem file of an earlier release, after the changelog's upgrade step: its disturbance was held."""
    table = json.loads(path.read_text())
    if table["system"].get("between_samples") and "disturbance" in table:
        table["disturbance"]["held"] = True
    return problem_from_table(table, path.stem)


def prepared(name):
    """The fan problem of that file, with the default options."""
    system = problem(name)
    centre = centred(system)
    return fan_problem_of(system, centre, first_bound(system, centre, 1).rows, Options())


def seeded(given, **options):
    """Round 0 alone, in this process."""
    return pwse_refine.refine(given, **{"rounds": 0, "workers": 0, **options})


def assert_safe(given, found, samples=20):
    step = pwse_refine.verify(given, found).step if given.continuous else None
    assert worst_fault(given, set_table(found), samples, step) <= TOLERANCE


def spawn(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options)


def status_of(store):
    from pwse_refine.run.store.reader import read_commit

    return read_commit(store, lambda _: None).status()


def rounds_in(store):
    try:
        return len(status_of(store)["history"]) - 1
    except pwse_refine.InputError:
        return -1


def stored_sets(store):
    from pwse_refine.run.store.reader import read_commit

    records = read_commit(store, lambda _: None).records
    return {role: json.loads(r.arrays["json"].tobytes()) for role, r in records.items() if role.startswith("set/")}


def wait_until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "the awaited state never came"
        time.sleep(0.05)


def random_problem(seed, n, m=1, free=False):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A *= (1.2 if m else 0.95) / np.abs(np.linalg.eigvals(A)).max()
    state = {"lower": -rng.uniform(0.5, 2, n), "upper": rng.uniform(0.5, 2, n)}
    limits = None if free or not m else {"lower": -0.3, "upper": 0.4}
    return pwse_refine.Problem(A, rng.standard_normal((n, m)), state=state, input=limits, center=np.zeros(n))
