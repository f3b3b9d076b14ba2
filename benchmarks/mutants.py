"""Do the tests notice a fault in the checker? It needs `pip install -e '.[mutants]'`.

    python benchmarks/mutants.py [--count 300] [--seed 0]

cosmic-ray lists every small change to `pwse_refine/check`, and a seeded sample of them is tried, each in a copy of the
project. A mutant is killed if a test in `tests/check` fails or hangs. Annotations are left alone, since nothing
runs them. Read each survivor: if it could make a false claim pass, it needs a test.
"""

import argparse
import ast
import difflib
import json
import multiprocessing
import os
import random
import resource
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import Queue
from typing import NamedTuple
from xml.etree import ElementTree

import coverage
import pytest
from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

ROOT = Path(__file__).parents[1]
TESTS = "tests/check"
# Each trial starts from a process that has loaded these.
PRELOADED = ["__main__", "pytest", "hypothesis.strategies", "gmpy2", "scipy.optimize", "scipy.stats", "cvxpy"]
COPIED = ["pwse_refine", "tests", "benchmarks", "configs", "examples", "pyproject.toml"]
SOURCES = {path.relative_to(ROOT): path.read_text() for path in sorted((ROOT / "pwse_refine/check").rglob("*.py"))}
QUICK = 0.03  # seconds
MEMORY = 4 * 2**30
PATIENCE = 5  # times as long as the tests take on the true checker


class Mutant(NamedTuple):
    path: Path  # from the project's root
    line: int
    operator: object
    occurrence: int  # of that operator in the file
    in_line: int  # the same in the line

    def lot(self, seed):
        """It depends on the line's text, so a change elsewhere leaves the sample as it was."""
        text = SOURCES[self.path].splitlines()[self.line - 1]
        return random.Random(f"{seed} {self.path} {text} {type(self.operator).__name__} {self.in_line}").random()

    def source(self):
        """With an occurrence of -1 it is unchanged."""
        return mutate_code(SOURCES[self.path], self.operator, self.occurrence) or SOURCES[self.path]

    def __str__(self):
        lines = difflib.unified_diff(SOURCES[self.path].splitlines(), self.source().splitlines(), n=0)
        return "\n    ".join([f"{self.path}:{self.line}", *(line[0] + line[1:].strip() for line in list(lines)[3:])])


def annotations_in(source):
    """Where each begins and ends."""
    nodes = [getattr(node, field, None) for node in ast.walk(ast.parse(source)) for field in ("annotation", "returns")]
    return [((node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)) for node in nodes if node]


def all_mutants():
    kinds = [plugins.get_operator(name) for name in sorted(plugins.operator_names())]
    operators = [kind() for kind in kinds if not kind.arguments()]
    for path, source in SOURCES.items():
        nodes = list(ast_nodes(get_ast(source)))
        annotations = annotations_in(source)
        for operator in operators:
            places = [start for node in nodes for start, _ in operator.mutation_positions(node)]
            for occurrence, place in enumerate(places):
                if not any(start <= place < end for start, end in annotations):
                    in_line = [line for line, _ in places[:occurrence]].count(place[0])
                    yield Mutant(path, place[0], operator, occurrence, in_line)


class Only:
    """A plugin of pytest: run these tests, in this order."""

    def __init__(self, names):
        self.names = names

    def pytest_collection_modifyitems(self, items):
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[name] for name in self.names]


def trial(folder, tests):
    """In a process of its own, which exits with pytest's status."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    files = sorted({name.partition("::")[0] for name in tests})
    sys.exit(pytest.main(["-x", "--tb=no", "-p", "no:cacheprovider", *files], [Only(tests)]))


class Baseline:
    """Which tests run each line of the true checker, and how long they take."""

    def __init__(self, folder):
        recording = ["--cov=pwse_refine/check", "--cov-context=test", "--cov-report=", "--junitxml=times.xml"]
        line = [sys.executable, "-m", "pytest", "-q", "--numprocesses=auto", TESTS, *recording]
        subprocess.run(line, cwd=folder, stdout=sys.stderr, check=True)
        self.folder = folder
        self.data = coverage.CoverageData(folder / ".coverage")
        self.data.read()
        self.seconds = {}
        for case in ElementTree.parse(folder / "times.xml").iter("testcase"):
            self.seconds[f"{case.get('classname').replace('.', '/')}.py::{case.get('name')}"] = float(case.get("time"))

    def tests_of(self, mutant):
        """Those that run its line, and then all quick ones, since a cache can hide a line from a test that needs it.

        A line that runs on import, such as a constant, gets all the tests that use its file.
        """
        by_line = self.data.contexts_by_lineno(str(self.folder / mutant.path))
        contexts = [context for context in by_line.get(mutant.line, ()) if context]
        contexts = contexts or [context for of_line in by_line.values() for context in of_line]
        near = {context.rpartition("|")[0] for context in contexts}
        names = [name for name, seconds in self.seconds.items() if name in near or seconds < QUICK]
        return sorted(names, key=lambda name: (name not in near, self.seconds[name], name))


def copy_of(project, folder):
    folder.mkdir()
    for name in COPIED:
        (shutil.copytree if (project / name).is_dir() else shutil.copy)(project / name, folder / name)
    for stale in list((folder / "pwse_refine/check").rglob("__pycache__")):
        shutil.rmtree(stale)
    return folder


def survives(mutant, tests, seconds, copies):
    folder = copies.get()
    (folder / mutant.path).write_text(mutant.source())
    process = multiprocessing.Process(target=trial, args=(folder, tests))
    process.start()
    process.join(30 + PATIENCE * seconds)
    passed = process.exitcode == 0
    process.kill()
    (folder / mutant.path).write_text(SOURCES[mutant.path])
    copies.put(folder)
    if passed and mutant.occurrence >= 0:
        print(f"{mutant}\n", end="", flush=True)  # in one piece, since the threads share the output
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    multiprocessing.set_start_method("forkserver")
    multiprocessing.set_forkserver_preload(PRELOADED)
    mutants = list(all_mutants())
    sample = sorted(mutants, key=lambda mutant: mutant.lot(given.seed))[: given.count]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(os.cpu_count()) as pool:
        baseline = Baseline(copy_of(ROOT, Path(scratch).resolve() / "true"))
        copies = Queue()
        for k in range(os.cpu_count()):
            copies.put(copy_of(baseline.folder, Path(scratch) / str(k)))
        if not survives(sample[0]._replace(occurrence=-1), list(baseline.seconds), 600, copies):
            sys.exit("A trial fails with no mutant, so every mutant would count as killed.")
        trials = []
        for mutant in sample:
            tests = baseline.tests_of(mutant)
            trials.append(pool.submit(survives, mutant, tests, sum(map(baseline.seconds.get, tests)), copies))
        survivors = 0
        for count, outcome in enumerate(trials, 1):
            survivors += outcome.result()
            print(f"{survivors} of {count} survive", end="\r", file=sys.stderr)
    print(json.dumps({"mutants": len(mutants), "tried": len(sample), "killed": len(sample) - survivors}))


if __name__ == "__main__":
    main()
