"""Do the tests notice a fault in the checker? It needs `pip install -e '.[mutants]'`.

    python benchmarks/mutants.py [--count 300] [--seed 0]

cosmic-ray lists every small change to `pwse_refine/check`, and a seeded sample of them is tried, each in a copy of the
project. A mutant is killed if a test that runs its line fails or hangs. Annotations are left alone, since nothing
runs them. Read each survivor: if it could make a false claim pass, it needs a test.
"""

import argparse
import ast
import difflib
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import Queue
from typing import NamedTuple
from xml.etree import ElementTree

import coverage
from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

ROOT = Path(__file__).parents[1]
TESTS = ["tests/check", "tests/certify", "tests/problem"]
COPIED = ["pwse_refine", "tests", "benchmarks", "configs", "examples", "pyproject.toml"]
MEMORY = 4 * 2**30
PATIENCE = 5  # times as long as the tests take on the true checker


class Mutant(NamedTuple):
    path: Path  # from the project's root
    line: int
    operator: object
    occurrence: int

    def source(self):
        return mutate_code((ROOT / self.path).read_text(), self.operator, self.occurrence)

    def __str__(self):
        lines = difflib.unified_diff((ROOT / self.path).read_text().splitlines(), self.source().splitlines(), n=0)
        return "\n    ".join([f"{self.path}:{self.line}", *(line[0] + line[1:].strip() for line in list(lines)[3:])])


def annotations_in(source):
    """Where each begins and ends."""
    nodes = [getattr(node, field, None) for node in ast.walk(ast.parse(source)) for field in ("annotation", "returns")]
    return [((node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)) for node in nodes if node]


def all_mutants():
    kinds = [plugins.get_operator(name) for name in sorted(plugins.operator_names())]
    operators = [kind() for kind in kinds if not kind.arguments()]
    for path in sorted((ROOT / "pwse_refine/check").rglob("*.py")):
        nodes = list(ast_nodes(get_ast(path.read_text())))
        annotations = annotations_in(path.read_text())
        for operator in operators:
            places = [start for node in nodes for start, _ in operator.mutation_positions(node)]
            for occurrence, place in enumerate(places):
                if not any(start <= place < end for start, end in annotations):
                    yield Mutant(path.relative_to(ROOT), place[0], operator, occurrence)


def run_tests(folder, arguments, seconds):
    """Whether they pass in time."""
    line = [sys.executable, "-B", "-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", *arguments]
    settings = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(line, cwd=folder, env=settings, start_new_session=True, **quiet) as process:
        resource.prlimit(process.pid, resource.RLIMIT_AS, (MEMORY, MEMORY))
        try:
            return process.wait(seconds) == 0
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            return False


class Baseline:
    """Which tests run each line of the true checker, and how long they take."""

    def __init__(self, folder):
        recording = ["--cov=pwse_refine/check", "--cov-context=test", "--cov-report=", "--junitxml=times.xml"]
        if not run_tests(folder, [*TESTS, *recording, "--numprocesses=auto"], 1800):
            sys.exit("The tests fail on the true checker.")
        self.folder = folder
        self.data = coverage.CoverageData(folder / ".coverage")
        self.data.read()
        cases = ElementTree.parse(folder / "times.xml").iter("testcase")
        self.seconds = {
            f"{case.get('classname').replace('.', '/')}.py::{case.get('name')}": float(case.get("time"))
            for case in cases
        }

    def tests_of(self, mutant):
        """The quickest first. A line that runs on import, such as a constant, gets all the tests that use its file."""
        by_line = self.data.contexts_by_lineno(str(self.folder / mutant.path))
        contexts = [context for context in by_line.get(mutant.line, ()) if context]
        contexts = contexts or [context for of_line in by_line.values() for context in of_line]
        names = {context.rpartition("|")[0] for context in contexts} & self.seconds.keys()
        return sorted(names or self.seconds, key=lambda name: (self.seconds[name], name))


def copy_of_project(folder):
    folder.mkdir()
    for name in COPIED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, folder / name)
    for stale in list((folder / "pwse_refine/check").rglob("__pycache__")):
        shutil.rmtree(stale)
    return folder


def survives(mutant, tests, seconds, copies):
    folder = copies.get()
    (folder / mutant.path).write_text(mutant.source())
    (folder / "chosen.txt").write_text("\n".join(tests))
    passed = run_tests(folder, ["@chosen.txt"], 30 + PATIENCE * seconds)
    shutil.copy(ROOT / mutant.path, folder / mutant.path)
    copies.put(folder)
    if passed:
        print(mutant, flush=True)
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    mutants = list(all_mutants())
    sample = random.Random(given.seed).sample(mutants, given.count)
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:
        baseline = Baseline(copy_of_project(Path(scratch).resolve() / "true"))
        copies = Queue()
        for k in range(os.cpu_count()):
            copies.put(copy_of_project(Path(scratch) / str(k)))
        trials = []
        for mutant in sample:
            tests = baseline.tests_of(mutant)
            trials.append(pool.submit(survives, mutant, tests, sum(map(baseline.seconds.get, tests)), copies))
        survivors = sum(trial.result() for trial in trials)
    print(json.dumps({"mutants": len(mutants), "tried": len(sample), "killed": len(sample) - survivors}))


if __name__ == "__main__":
    main()
