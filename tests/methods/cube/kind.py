"""The set, its file and its proof."""

import numpy as np

from pwse_refine.certify.stating import PROVED_AS
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.file_form import FileForm, vector
from pwse_refine.sets.kinds import Kind, register
from pwse_refine.sets.polytope import Polytope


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

    def _support_points(self, Y):
        return self.half_width * np.sign(Y)

    def _normal(self, x):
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


def as_polytope(cube):
    rows = np.vstack([np.eye(cube.n), -np.eye(cube.n)])
    return Polytope(rows, np.full(len(rows), cube.half_width))


register(Kind("cube", Cube, CubeForm()))
PROVED_AS[Cube] = as_polytope
