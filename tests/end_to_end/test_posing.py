"""Problems as engineers pose them, and files as they save them."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BOX, ROOT, case, config, problem, seeded

from pwse_refine import InputError, NoSetError, Problem, SafetyFilter, load_problem, load_set, verify
from pwse_refine.paper import Polytope

A, B = np.array([[1, 0.3], [0, 1]]), np.array([[0.045], [0.3]])
SMALL = {"pieces": 24, "facets": 200, "steps": 6}
A_CASES = "csv_header csv_title csv_tabcomma f_txt str_mlassign str_mlcomment str_mldispA str_nprepr cp1252_comment"


@pytest.mark.parametrize("kind", ["polytope", "piecewise", "implicit"])
def test_the_plant_as_the_user_wrote_it_keeps_every_limit(kind, delayed):
    guard, rng = SafetyFilter(delayed.problem, getattr(delayed, kind)), np.random.default_rng(0)
    x, last, reached, wishes = np.zeros(2), np.zeros(1), 0, rng.choice([-50.0, 50.0], (12, 1))
    for step in range(300):
        wanted = wishes[step // 25]
        u = guard(np.r_[x, last], wanted)
        assert abs(u) <= 1 and abs(u - last) <= 0.5
        x, last = A @ x + B @ last, u
        assert abs(x[0]) <= 1 and abs(x[0] + x[1]) <= 1.2
        reached = max(reached, abs(x[0]))
    assert reached > 0.9


@pytest.fixture(scope="module")
def delayed():
    inputs = BOX | {"delay": 1, "change_lower": -0.5, "change_upper": 0.5}
    output = {"C": [[1, 1]], "lower": -1.2, "upper": 1.2}
    return seeded(Problem(A, B, state=BOX, input=inputs, output=output), **SMALL)


@pytest.mark.parametrize(
    ("arguments", "reach"),
    [
        ({"output": {"C": 0.5, "D": 1, **BOX}}, 2),  # u = -x, so |x / 2| <= 1
        ({"gain": -1.25, "input": BOX}, 0.8),
    ],
)
def test_outputs_and_gains_match_their_closed_forms(arguments, reach):
    system = Problem(2, 1, state={"lower": -9, "upper": 9}, **arguments)
    best = seeded(system, **SMALL).best
    assert best.support([[1], [-1]]) == pytest.approx([reach] * 2, rel=1e-3)
    assert not verify(system, Polytope([[1], [-1]], [1.01 * reach] * 2))


@pytest.fixture(scope="module")
def cruise():
    return seeded(problem("cruise_2d"), **SMALL)


def test_a_gap_with_no_upper_end_gives_a_ray(cruise, tmp_path):
    for safe in (cruise.polytope, cruise.piecewise):
        safe.save(tmp_path / "set.json")
        safe = load_set(tmp_path / "set.json")
        assert verify(cruise.problem, safe).proved and safe.volume == np.inf and safe.contains([1.3, 1e6])
    assert "window" in cruise.report()
    assert cruise.plot(tmp_path / "run.png").axes and cruise.mine()["state_limits"]


@given(st.floats(-0.3, 1.6), st.floats(4, 9))
def test_a_curved_set_with_a_ray_lies_in_the_maximal_polytope(cruise, speed, gap):
    assert cruise.piecewise.gauge([speed, gap]) == pytest.approx(cruise.polytope.gauge([speed, gap]), abs=2e-3) or (
        cruise.piecewise.contains([speed, gap]) and cruise.polytope.contains([speed, gap])
    )


def test_a_position_that_no_limit_sees_gives_a_line():
    found = seeded(Problem(A, B, state={"lower": [-np.inf, -1], "upper": [np.inf, 1]}, input=BOX))
    assert found.best.contains([1e9, 0.999]) and not found.best.contains([0, 1.001])
    assert seeded(problem("no_limits_3d")).best.contains([1e9, -1e9, 1e9])


def test_every_problem_of_the_collection_loads():
    sizes = {path.stem: load_problem(path).n for path in (ROOT / "configs").glob("*.toml")}
    assert (sizes["chain_2d_slew"], sizes["chain_2d_delay"], sizes["spacecraft_7d"]) == (3, 4, 7)


@pytest.mark.parametrize("name", [*A_CASES.split(), "str_mldisp"])
def test_a_matrix_as_people_save_it(name):
    assert load_problem(case(f"{name}.toml")).modes[0][0].tolist() == [[1, 0.001], [-0.5, 1]]


@pytest.mark.parametrize("name", ["csv_Bdec", "csv_Bsci", "str_Bdec", "csv_Brow", "str_Bt"])
def test_a_column_as_people_save_it(name):
    assert load_problem(case(f"{name}.toml")).modes[0][1].tolist() == [[0.005], [0.1]]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("csv_Hpandas", "header"),
        ("affine_f", "offset"),
        ("setpoint_moving", r"nearest equilibrium inside the limits is \[1.9"),
        ("pinned_state", "leave none: x2 <= 1; x2 >= 1$"),
    ],
)
def test_a_refusal_shows_the_way(name, words):
    with pytest.raises((InputError, NoSetError), match=words):
        seeded(load_problem(case(f"{name}.toml")))


@pytest.mark.parametrize("name", ["pinned_input", "far_origin", "setpoint_near_limit"])
def test_an_ellipsoid_is_found_where_one_exists(name):
    system = load_problem(case(f"{name}.toml"))
    assert verify(system, seeded(system, **SMALL).ellipsoid)


def test_a_budget_fills_its_box_and_a_float_is_a_format():
    found = seeded(load_problem(case("budget.toml")), **SMALL)
    assert found.piecewise.volume > 0.99 * found.upper_bound and load_set(case("set_format_1.0.json")).n


def test_run_first_says_what_it_understood(cli, tmp_path):
    err = cli("run", config("rational_integrator_2d"), "--out", tmp_path / "r", "--rounds", 0, "--workers", 0).err
    assert all(word in err.partition("seeding")[0] for word in ("states:", "inputs:", "modes:", "limits:", "w1"))


@pytest.mark.long
def test_long_names_stay_inside_the_figure(tmp_path):
    figure = seeded(load_problem(case("long_names.json")), **SMALL).plot(tmp_path / "run.png")
    boxes = [label.get_window_extent() for axes in figure.axes for label in (axes.xaxis.label, axes.yaxis.label)]
    assert max(box.width for box in boxes) < 0.5 * figure.bbox.width


def test_python_control_keeps_its_names_and_sample_time():
    control = pytest.importorskip("control")
    plant = control.ss(A, B, np.eye(2), 0, 0.3, states=["gap", "speed"], inputs=["pedal"])
    for system in (Problem(plant, state=BOX), Problem(modes=[plant, plant], mode_known=True, state=BOX)):
        assert (system.state.names, system.input.names, system.sample_time) == (("gap", "speed"), ("pedal",), 0.3)


@pytest.mark.long
@pytest.mark.parametrize("rescaled", [False, True])
def test_an_mpc_with_the_documented_margin_stays_feasible(rescaled, jerk_axis):
    system, safe = jerk_axis.problem, jerk_axis.polytope
    (A, B), (units, push) = system.modes[0], (np.array([200.0, 400, 4000]), 1e5) if rescaled else (np.ones(3), 1.0)
    now, z, v, margin, ends = (
        cp.Parameter(3),
        cp.Variable((4, 3)),
        cp.Variable((3, 1)),
        1e-4,
        np.array([100, 400, 4000]),
    )
    x, u = z @ np.diag(units), v * push
    rules = [(x[0] - now) / ends == 0, (x[1:] - x[:-1] @ A.T - u @ B.T) @ np.diag(1 / ends) == 0, cp.abs(u) / 1e5 <= 1]
    rules += [cp.abs((x[k] - [100, 0, 0]) / ends) <= 1 - margin * k / 3 for k in (1, 2)]
    rules += safe.constraints(safe.center + (x[3] - safe.center) / (1 - margin))
    mpc, now.value = cp.Problem(cp.Minimize(cp.sum_squares(x[1:, 0] - 300) / 10), rules), np.array([150.0, 0, 0])
    for _ in range(100):
        mpc.solve(solver=cp.CLARABEL)
        now.value = A @ now.value + B @ u.value[0].clip(-1e5, 1e5)
        assert now.value[0] <= 200
    assert now.value[0] > 199


@pytest.fixture(scope="module")
def jerk_axis():
    return seeded(load_problem(case("jerk_axis.toml")), pieces=1, steps=1)
