import shutil
import subprocess

import casadi
import numpy as np
import pytest
from hostile import near_boundary
from plants import EXPLICIT, run_of

import pwse_refine.casadi
from pwse_refine import InputError
from pwse_refine.sets.hull import Hull

SETS = [("plain", kind) for kind in (*EXPLICIT, "implicit")] + [("gusts", "piecewise"), ("line", "piecewise")]


def furthest(safe, y):
    opti = casadi.Opti()
    x = opti.variable(safe.n)
    pwse_refine.casadi.constrain(opti, safe, x)
    opti.minimize(-casadi.dot(x, casadi.DM(y)) + casadi.sumsqr(x * (y == 0)))  # a line has no cost of its own
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return y @ opti.solve().value(x)


@pytest.mark.parametrize(("name", "kind"), [*SETS, pytest.param("blocks", "hull", marks=pytest.mark.long)])
def test_the_constraints_end_at_the_support_function(name, kind):
    safe = getattr(run_of(name), kind)
    for y in np.random.default_rng(0).standard_normal((3, safe.n)) * np.isfinite(safe.support(np.eye(safe.n))):
        assert furthest(safe, y) == pytest.approx(safe.support(y), abs=1e-5)


def test_a_hull_whose_members_lie_off_its_centre():
    stadium = Hull([np.eye(2)] * 2, [[-2, 0], [2, 0]], [0, 0])
    assert furthest(stadium, np.array([0.6, 0.8])) == pytest.approx(2 * 0.6 + 1, abs=1e-5)


@pytest.mark.parametrize(("name", "kind"), [*SETS[:3], ("line", "piecewise")])
def test_the_gauge_and_its_derivatives(name, kind):
    safe, x = getattr(run_of(name), kind), casadi.MX.sym("x", run_of(name).problem.n)
    gauge = pwse_refine.casadi.gauge(safe)
    derivatives = casadi.Function("derivatives", [x], list(casadi.hessian(gauge(x), x)))
    rng = np.random.default_rng(0)
    for point in (near_boundary(safe, rng, 0.7) for _ in range(20)):
        hessian, gradient = (matrix.full() for matrix in derivatives(point))
        assert float(gauge(point)) == pytest.approx(0.7, abs=1e-7)
        assert gradient.ravel() == pytest.approx(safe.normal(point - safe.center), abs=1e-5)
        assert hessian @ (point - safe.center) == pytest.approx(0, abs=1e-6 * (1 + np.abs(hessian).max()))
    assert all(np.isfinite(matrix.full()).all() for matrix in derivatives(safe.center))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300])
@pytest.mark.parametrize(("name", "kind"), [*SETS[:3], ("line", "piecewise"), ("line", "polytope")])
def test_a_state_that_is_no_number_is_never_inside(name, kind, bad):
    safe = getattr(run_of(name), kind)
    gauge = pwse_refine.casadi.gauge(safe)
    for entry in range(safe.n):
        x = safe.center.copy()
        x[entry] = bad
        assert float(gauge(x)) == np.inf


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
def test_the_hessian_of_the_gauge_becomes_c_as_acados_needs(tmp_path):
    safe, x = run_of("plain").piecewise, casadi.MX.sym("x", 2)
    hessian = casadi.Function("hessian", [x], [casadi.hessian(pwse_refine.casadi.gauge(safe)(x) ** 2, x)[0]])
    generator = casadi.CodeGenerator("hessian.c")
    generator.add(hessian)
    subprocess.run(
        ["cc", "-shared", "-fPIC", generator.generate(f"{tmp_path}/"), "-o", tmp_path / "h.so", "-lm"], check=True
    )
    compiled = casadi.external("hessian", str(tmp_path / "h.so"))
    assert compiled([0.3, 0.4]).full() == pytest.approx(hessian([0.3, 0.4]).full())
    assert hessian([0.3, 0.4]).full().any()


def test_misuse_is_named():
    with pytest.raises(InputError, match="no formula in x alone"):
        pwse_refine.casadi.gauge(run_of("plain").hull)
    with pytest.raises(InputError, match="x: expected an expression"):
        pwse_refine.casadi.constrain(opti := casadi.Opti(), run_of("plain").hull, opti.variable(3))
