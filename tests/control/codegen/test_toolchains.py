"""Compilers whose arithmetic is not what the filter was bounded for, and the manual's MEX function."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from compiled import CompiledFilter
from plants import next_states, run_of
from support import BOX, PATH, ROOT

from pwse_refine import Problem, SafetyFilter, write_c
from pwse_refine.paper import Polytope

PLANT = Problem(1.5, 1, state=BOX, input=BOX)
INTERVAL = Polytope([[1], [-1]], [1, 1])


def needing(program, *values):
    missing = pytest.mark.skipif(not shutil.which(program), reason=f"it needs {program}")
    return pytest.param(program, *values, marks=missing)


def compiled(compiler, flags, folder, single=False):
    _, source = write_c(PLANT, INTERVAL, folder, float=single)
    command = [compiler, "-std=c99", *flags, "-c", source, "-o", folder / "pwse.o"]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("compiler", "flag", "message"),
    [
        *(needing(name, "-ffast-math", "fast math") for name in ("gcc", "clang")),
        *(needing(name, "-ffinite-math-only", "needs NaN and infinity") for name in ("gcc", "clang")),
        needing("clang", "--target=avr", "fewer digits"),
        needing("avr-gcc", "-mmcu=atmega2560", "fewer digits"),
        needing("cc", "-Ddouble=float", "full_precision"),
    ],
)
def test_it_refuses_to_compile_where_its_bounds_fail(compiler, flag, message, tmp_path):
    if flag == "--target=avr":  # clang has no library for it
        (tmp_path / "math.h").write_text("")
    done = compiled(compiler, [flag, "-I", tmp_path], tmp_path)
    assert done.returncode != 0
    assert message in done.stderr


@pytest.mark.parametrize("compiler", [needing("avr-gcc")])
def test_single_precision_compiles_for_avr(compiler, tmp_path):
    done = compiled(compiler, ["-mmcu=atmega2560", "-Wall", "-Werror"], tmp_path, single=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("compiler", [needing("clang")])
def test_a_nan_is_found_under_a_compiler_that_silently_assumes_none(compiler, single, tmp_path):
    plant = Problem(1.5, 1, state=BOX, input=BOX, disturbance={"lower": -0.1, "upper": 0.1, "measured": True})
    command = compiler, "-fno-honor-nans"
    guard = CompiledFilter(plant, INTERVAL, tmp_path, "-O2", command, float=single)
    for x, wanted, w in np.where(np.eye(3, dtype=bool), np.nan, 0):
        assert abs(guard(x, wanted, w=w)) <= 1
        assert guard.status == -1
    assert guard.gauge([np.nan])[0] == np.inf


def in_octave(script, folder):
    """With the manual's MEX function around the filter in the folder."""
    (code,) = re.findall(r"```c\n(#include \"mex.h\".*?)```", (ROOT / "docs/controllers.md").read_text(), re.DOTALL)
    (folder / "pwse_mex.c").write_text(code)
    command = ["octave-cli", "--norc", "--eval", f"mex pwse_mex.c pwse.c; {script}"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout.splitlines()


NEEDS_OCTAVE = pytest.mark.skipif(not shutil.which("mkoctfile", path=PATH), reason="it needs Octave and its headers")


@pytest.mark.long
@NEEDS_OCTAVE
def test_the_mex_function_agrees_with_python(tmp_path):
    run = run_of("plain")
    write_c(run.problem, run.piecewise, tmp_path)
    run.piecewise.save(tmp_path / "set.mat")
    loop = "x = [0; 0]; for k = 1:50, x = S.plant_A * x + S.plant_B * pwse_mex(x, 5); end"
    printed = in_octave(f"S = load('set.mat'); {loop}; printf('%.12g\\n', x)", tmp_path)
    x, guard = np.zeros(2), SafetyFilter(run.problem, run.piecewise)
    for _ in range(50):
        (x,) = next_states(run.problem, x, guard(x, 5))
    assert np.array(printed, float) == pytest.approx(x, abs=1e-6)


@NEEDS_OCTAVE
def test_the_mex_function_takes_floats_a_mode_and_w_and_hides_no_failure(tmp_path):
    gust = {"lower": -0.1, "upper": 0.1, "measured": True}
    plant = Problem(modes=[(1.5, 1), (1.5, -1)], mode_known=True, state=BOX, input=BOX, disturbance=gust)
    write_c(plant, INTERVAL, tmp_path, float=True)
    calls = ["0.8, 9, 0, 0.1", "0.8, -9, 1, -0.1", "0.8, 9", "0.8, 9, 0", "0.8, 9, 0.5, 0", "2, 0, 0, 0", "0, 0, 0, 1"]
    script = "".join(f"try, printf('%.3f\\n', pwse_mex({call})); catch e, disp(e.message); end; " for call in calls)
    printed = in_octave(script + "[u, status] = pwse_mex(2, 0, 0, 0); printf('%.3f %d\\n', u, status)", tmp_path)
    assert [line.removeprefix("pwse_mex: ") for line in printed] == [
        "-0.300",
        "0.100",
        "mode: expected 1 real doubles",
        "w: expected 1 real doubles",
        "mode: expected an index, counted from 0",
        "u is not shown to be safe: status 1",
        "u is not shown to be safe: status -1",
        "-1.000 1",
    ]
