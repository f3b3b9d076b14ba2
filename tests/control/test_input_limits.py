"""The input keeps its limits exactly; where they conflict, they give way in order; and w must be in its range."""

from dataclasses import replace

import numpy as np
import pytest
from filters import FORMS, IN_C, NEEDS_C, exact, excess, filter_in
from support import BOX, case, seeded

from pwse_refine import InputError, OutsideSetError, Problem, SafetyFilter, load_problem, load_set
from pwse_refine.paper import Polytope
from pwse_refine.problem.reading.limits import read_limits

INTERVAL = Polytope([[1], [-1]], [1, 1])
SLAB = [[0.3, -0.7], [-0.3, 0.7]]
SLEW = BOX | {"change_lower": -0.2, "change_upper": 0.2}


def huge_wishes(count=60):
    """Mostly along the slab."""
    rng = np.random.default_rng(0)
    sizes = 10.0 ** np.r_[rng.uniform(2, 9, count - 6), 12, 15, 18, 22, 30, 36]
    return sizes[:, None] * ([0.7, 0.3] + rng.standard_normal((count, 2)) * 10 ** rng.uniform(-6, 0, (count, 1)))


def box(*halves):
    axes = np.eye(len(halves))
    return Polytope(np.vstack([axes, -axes]), [*halves, *halves])


@pytest.mark.parametrize("form", FORMS)
def test_a_huge_wish_along_a_slab(form, tmp_path):
    guard = filter_in(form, load_problem(case("float_input.toml")), load_set(case("float_input.json")), tmp_path)
    for wanted in huge_wishes():
        assert excess(SLAB, [0.1, 0.1], guard(0.9, wanted)) <= 0
        assert guard.status in (0, None)
    assert guard(0, [70, 30]) == pytest.approx([70, 30])


@pytest.mark.parametrize("form", FORMS)
def test_a_huge_wish_along_a_slab_that_moves_with_the_state(form, tmp_path):
    output = {"C": [[0.1]], "D": SLAB[:1], "lower": -0.1, "upper": 0.1}
    guard = filter_in(form, Problem(0.5, SLAB[:1], state=BOX, output=output), INTERVAL, tmp_path)
    for wanted in huge_wishes():
        assert excess(np.c_[[0.1, -0.1], SLAB], [0.1, 0.1], np.r_[0.9, guard(0.9, wanted)]) <= 0
        assert guard.status in (0, None)


@pytest.mark.parametrize("form", FORMS)
def test_huge_inputs_that_cancel_keep_the_state_inside(form, tmp_path):
    guard = filter_in(form, Problem(1.5, SLAB[:1], state=BOX), INTERVAL, tmp_path)
    for wanted in huge_wishes():
        assert abs(exact([1.5, *SLAB[0]]) @ exact(np.r_[0.9, guard(0.9, wanted)])) <= 1
        assert guard.status in (0, None)


@pytest.mark.parametrize("form", FORMS[:2])
def test_outside_the_set_the_input_keeps_the_limit_on_its_change(form, tmp_path):
    plant = load_problem(case("slew_dropped.toml"))
    guard = filter_in(form, plant, seeded(plant, sets="ellipsoid").ellipsoid, tmp_path)
    u = guard([0.9, 0.9, 1], -1)
    assert excess([[1, -1]], [0.2], np.r_[1, u]) <= 0
    assert u == pytest.approx([0.8])


@pytest.mark.parametrize("form", FORMS)
def test_limits_give_way_in_order(form, tmp_path):
    """Each input has the output `x + u <= 1`. The state is (x1, x2, past u1, past u2)."""
    output = {"C": np.eye(2), "D": np.eye(2), "upper": 1}
    plant = Problem(0.1 * np.eye(2), 0.1 * np.eye(2), state=BOX, input=SLEW, output=output)
    guard = filter_in(form, plant, box(0.5, 0.5, 0.3, 0.3), tmp_path)

    # u1 cannot keep its output, so it falls as fast as it may. u2 can, although the wish is against it.
    x = np.array([1, 1.625, 0.875, -0.5])
    u = guard(x, [1, 1])
    assert excess([[1, -1]], [0.2], [x[2], u[0]]) <= 0
    assert u[0] == pytest.approx(0.675, abs=1e-4)
    assert excess([[1, 1]], [1], [x[1], u[1]]) <= 0
    assert u[1] == pytest.approx(-0.625, abs=1e-4)
    assert guard.status in (1, None)

    # A past input that is beyond the bounds: they come first, and the change is then as small as it can be.
    u = guard([0, 0, 1.5, -1.5], [-1, 1])
    assert np.abs(u).max() <= 1
    assert u == pytest.approx([1, -1], abs=1e-4)


@pytest.mark.parametrize("form", IN_C)
def test_a_bad_wish_keeps_the_limit_on_the_change(form, tmp_path):
    guard = filter_in(form, Problem(0.1, 0.1, state=BOX, input=SLEW), box(0.5, 0.9), tmp_path)
    assert guard([0, 0.75], np.nan) == pytest.approx([0.55], abs=1e-4)
    assert guard.status == -1


@NEEDS_C
def test_each_node_has_its_own_joint_rows_in_c(tmp_path):
    plant = Problem(modes=[(0.1, 0.1)] * 2, periodic=True, state=BOX, input=BOX)
    safe = seeded(plant, sets="polytope").polytope
    rows = read_limits({"H": [[0.5, 1], [0.5, -1]], "h": [0.75, 0.5]}, "output", 2)
    there = plant.at_nodes[1]
    plant.at_nodes[1] = there.derived(replace(there.system, joint=rows))
    guard = filter_in("double", plant, safe, tmp_path)
    filtered = [guard(0.5, wanted, mode=node)[0] for node in (0, 1) for wanted in (9, -9)]
    assert filtered == pytest.approx([1, -1, 0.5, -0.25])


MEASURED = {
    "box": {"lower": [-0.1, -0.3], "upper": [0.1, 0.7]},
    "disc": {"norms": [{"bound": 0.1}]},
}
ON_BOUNDARY = {
    "box": [[0.1, 0.7], [-0.1, -0.3]],
    "disc": [[0.1 * np.cos(angle), 0.1 * np.sin(angle)] for angle in np.arange(32) * np.pi / 16],
}


def measuring(name):
    return Problem(1.2, 1, state=BOX, input=BOX, disturbance={"E": [[1, 0.5]], "measured": True, **MEASURED[name]})


def test_python_refuses_a_w_outside_its_range():
    with pytest.raises(InputError, match=r"^w: it passes w2 <= 0\.7 by 1e-09"):
        SafetyFilter(measuring("box"), INTERVAL)(0, 0, w=[0, 0.7 + 1e-9], outside="closest")
    with pytest.raises(InputError, match=r"^w: it passes norm\(w1, w2\) <= 0\.1"):
        SafetyFilter(measuring("disc"), INTERVAL)(0, 0, w=[0.08, 0.08])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", MEASURED)
def test_a_w_on_its_boundary_is_safe_and_c_refuses_one_beyond(name, form, tmp_path):
    guard = filter_in(form, measuring(name), INTERVAL, tmp_path)
    for w in ON_BOUNDARY[name]:
        assert exact([1.2, 1, 1, 0.5]) @ exact(np.r_[0.9, guard(0.9, 9, w=w), w]) <= 1 + 1e-15
        assert guard.status in (0, None)
    if form != "python":
        guard(0, 0, w=1.001 * np.array(ON_BOUNDARY[name][0]))
        assert guard.status == -1


@pytest.mark.parametrize("form", FORMS[:2])
def test_a_state_on_a_boundary_with_no_margin_stays_there(form, tmp_path):
    """At x1 = 1 only u1 = -1 is safe, and any error doubles in each step. u2 is free to follow its wish."""
    plant = Problem(np.diag([2, 0.5]), np.eye(2), state=BOX, input=BOX)
    guard = filter_in(form, plant, box(1, 1), tmp_path)
    for wanted in (9, 0.3, -0.7, -0.999):
        assert guard([1, 0], [wanted, 0.25]).tolist() == [-1, 0.25]
        assert guard.status in (0, None)
    assert 2 * (1 - 1e-11) + guard([1 - 1e-11, 0], [9, 0])[0] < 1


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("limit", [0.7, 0.75, 0.83, 1.1])
def test_a_state_that_can_only_rise_stops_at_its_limit(limit, form, tmp_path):
    plant = Problem(1, 0.013, state={"lower": 0.1, "upper": limit}, input={"lower": 0, "upper": 46})
    guard = filter_in(form, plant, Polytope([[1], [-1]], [limit, -0.1], [0.4]), tmp_path)
    x = 0.3
    for wanted in np.random.default_rng(0).uniform(0, 50, 100):
        x += 0.013 * guard(x, wanted)[0]
        assert guard.status in (0, None)
    assert limit - 1e-9 < x <= limit + 1e-14


@NEEDS_C
def test_a_state_just_outside_is_safe_only_if_it_can_come_back(tmp_path):
    for rate, status in ((1.5, 0), (2, 1)):
        guard = filter_in("double", Problem(rate, 1, state=BOX, input=BOX), INTERVAL, tmp_path / str(rate))
        guard(1 + 1e-9, 0)
        assert guard.status == status


def test_python_takes_a_state_just_outside_only_if_no_limit_is_passed():
    assert SafetyFilter(Problem(1.5, 1, state=BOX, input=BOX), INTERVAL)(1 + 1e-9, 0) == pytest.approx([-0.5])
    assert SafetyFilter(Problem(2, 1, state={"lower": -2, "upper": 2}, input=BOX), INTERVAL)(1 + 1e-9, 0) == [-1]
    with pytest.raises(OutsideSetError, match="no input keeps x1 <= 1"):
        SafetyFilter(Problem(2, 1, state=BOX, input=BOX), INTERVAL)(1 + 1e-9, 0)
