"""The filter in each of its three forms, and checks on it in rationals."""

import shutil
from fractions import Fraction

import numpy as np
import pytest
from compiled import CompiledFilter

from pwse_refine import SafetyFilter

NEEDS_C = pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
IN_C = [pytest.param(form, marks=NEEDS_C) for form in ("double", "float")]
FORMS = ["python", *IN_C]


class InPython:
    """Called as a `CompiledFilter` is. It takes any state, and has no status."""

    status = None

    def __init__(self, problem, safe):
        self._guard = SafetyFilter(problem, safe)

    def __call__(self, x, wanted, **seen):
        return self._guard(x, wanted, outside="closest", **seen)


def filter_in(form, problem, safe, folder):
    if form == "python":
        return InPython(problem, safe)
    return CompiledFilter(problem, safe, folder, "-O0", float=form == "float")


def exact(numbers):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(numbers, float))


def excess(H, h, point):
    """The most by which the point passes a row of `Hz <= h`."""
    return (exact(H) @ exact(point) - exact(h)).max()
