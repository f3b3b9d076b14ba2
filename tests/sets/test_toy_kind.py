"""A whole kind of set in one file: a cube about the origin. It gets files, the verifier, runs and the filter."""

from dataclasses import replace

import numpy as np
import pytest
from support import BOX

from pwse_refine import ConvexSet, Problem, SafetyFilter, kinds, load_set, refine, verify
from pwse_refine.certify.polytope import check_polytope
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.paper import Polytope
from pwse_refine.search.step import Found, Step
from pwse_refine.sets.file_form import FileForm, vector


class Cube(ConvexSet):
    pieces = 1

    def __init__(self, half_width, n):
        self.half_width, self.center = half_width, np.zeros(n)

    @property
    def frame(self):
        return self.half_width * np.eye(self.n)

    def _gauge(self, X):
        return np.abs(X).max(axis=1) / self.half_width

    def _support(self, Y):
        return self.half_width * np.abs(Y).sum(axis=1)

    def _touching(self, Y):
        return self.half_width * np.sign(Y)

    def normal(self, x):
        return np.sign(x) * np.eye(self.n)[np.abs(x).argmax()] / self.half_width

    def _volume(self):
        return (2 * self.half_width) ** self.n

    def _constraints(self, offset):
        return [offset <= self.half_width, offset >= -self.half_width]


class CubeForm(FileForm):
    keys = ("half_width",)

    def table(self, found):
        return {"center": found.center.tolist(), "half_width": found.half_width}

    def read(self, entries):
        return Cube(float(vector(entries["half_width"], "half_width")[0]), len(vector(entries["center"], "center")))


def check_cube(problem, found, claim):
    rows = np.vstack([np.eye(found.n), -np.eye(found.n)])
    polytope = Polytope(rows, np.full(len(rows), found.half_width))
    return check_polytope(problem, polytope, replace(claim, ends=[polytope] * len(claim.ends)))


def find_cube(known):
    return Found({"cube": VerifiedSet.of(known.problem, Cube(0.5, known.problem.n))})


CUBE = kinds.Kind("cube", Cube, CubeForm, check_cube, finder=Step("cube", "finding the cube", find_cube))
PLANT = Problem(2 * np.eye(2), np.eye(2), state={"lower": -5, "upper": 5}, input=BOX)  # its maximal set is [-1, 1]^2


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(kinds, "KINDS", [*kinds.KINDS, CUBE])


def test_a_run_finds_it_and_each_file_holds_it(cli, tmp_path):
    assert "cube" in refine(PLANT, rounds=0, workers=0, out=tmp_path / "run").report()
    for ending in ("json", "npz", "mat"):
        assert cli("export", tmp_path / "run", "--set", "cube", "--out", tmp_path / f"set.{ending}").status == 0
        safe = load_set(tmp_path / f"set.{ending}")
        assert isinstance(safe, Cube) and safe.volume == 1 and verify(PLANT, safe).proved


def test_the_verifier_and_the_filter_take_it():
    assert not verify(PLANT, Cube(1.01, 2))
    assert SafetyFilter(PLANT, Cube(0.5, 2))([0.5, 0], [1, 0.25]) == pytest.approx([-0.5, 0.25])


def test_every_part_that_a_record_names_exists():
    parts = [getattr(kind, name) for kind in kinds.KINDS for name in ("set_class", "file_form", "filter_step", "proof")]
    assert all(callable(kinds.loaded(part)) for part in parts if part)
