"""Any problem gets a good answer or a clear reason."""

import numpy as np
import pytest
from support import BOX, assert_safe, problem, seeded

from pwse_refine import InputError, NoSetError, Problem, verify
from pwse_refine.sets.tables import set_from_table, set_table

DOUBLE = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
TURN = np.array([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]])
NAMED = {**BOX, "names": ["level", "flow"]}


# From the paper, from cis2m's archive, and in closed form; the other two are converged explicit kernels.
@pytest.mark.parametrize(
    ("name", "maximal"),
    [("paper", 3.5), ("cis2m_2d", 0.619257), ("switched_2d", 32 / 9), ("mpt3_demo_2d", 66.014), ("truck_1", 21.682)],
)
def test_small_problems_end_by_themselves_at_the_maximal_set(name, maximal):
    found = seeded(problem(name), rounds=50)
    assert len(found.history) == 1 and "maximal set" in repr(found)
    assert (found.piecewise.volume, found.polytope.volume, found.upper_bound) == pytest.approx([maximal] * 3, rel=2e-3)


def test_equilibria_on_the_boundary_still_give_the_polytope():
    found = seeded(problem("corner_2d"))
    assert found.best.volume == pytest.approx(415.625, rel=1e-3)
    assert found.ellipsoid is found.piecewise is None and "every equilibrium lies on the limit x2 >= 0" in repr(found)


@pytest.mark.long
def test_equilibria_on_the_boundary_and_a_kernel_with_too_many_facets():
    A, B = np.eye(3, k=1), [0, 0, 1]
    sampled = {"continuous": True, "sample_time": 0.1, "between_samples": False}
    system = Problem(A, B, **sampled, state={"lower": [0, 0, -1], "upper": [3, 1, 1]}, input=BOX)
    found = seeded(system, facets=60)
    assert_safe(system, found.best)
    assert found.best.pieces <= 60 and found.best.volume > 0.8 * found.upper_bound
    assert "every equilibrium lies on the limit x2 >= 0" in repr(found)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (
            {"state": {**NAMED, "H": [[1, 1]], "h": [-3]}},
            "contradict each other: level >= -1; flow >= -1; level \\+ flow <= -3",
        ),
        ({"input": {"H": [[1], [-1]], "h": [-1, -1]}}, "input: the limits contradict"),
        ({"state": {**NAMED, "lower": [-1, 0.5]}}, "level, flow and u1 hold no equilibrium"),
        ({"A": np.diag([1.5, 0.5]), "B": [0, 1]}, "unstable mode cannot be controlled.*1.5, in level$"),
        ({"B": [0, 0]}, "no interior: flow"),
        ({"state": {**NAMED, "lower": [-1, 0], "upper": [1, 0]}}, "no interior.*flow <= 0"),
        (
            {"A": None, "B": None, "input": None, "modes": [{"A": [[0, 2], [0, 0]]}, {"A": [[0, 0], [2, 0]]}]},
            "no interior",
        ),
    ],
)
def test_the_true_reason_in_the_users_names(arguments, reason):
    with pytest.raises(NoSetError, match=reason):
        seeded(Problem(**{"A": DOUBLE[0], "B": DOUBLE[1], "state": NAMED, "input": BOX, **arguments}))


def test_a_given_centre():
    assert seeded(Problem(*DOUBLE, state=BOX, input=BOX, center=[0.25, 0])).piecewise.center == pytest.approx([0.25, 0])
    for centre, reason in (([0, 0.5], "not an equilibrium"), ([1, 0], "not strictly inside")):
        with pytest.raises(InputError, match=f"center: it is {reason}"):
            seeded(Problem(*DOUBLE, state=BOX, input=BOX, center=centre))


def test_the_centre_is_chosen_for_volume():
    assert (
        seeded(Problem(1, 1, state={"lower": -0.1, "upper": 9.9}, input={"lower": -1, "upper": 2})).ellipsoid.volume
        > 9.9
    )
    assert (
        seeded(problem("cis2m_2d")).ellipsoid.volume > 3 * 0.15 * 0.619257
    )  # 0.15 of the maximal set around the origin


# x1 + x2 / 2 <= 9 / 8 cuts a triangle off two corners of the unit box; DOUBLE's kernel is that hexagon.
HEXAGON = 4 - 2 * 0.5 * 0.375 * 0.75
AWKWARD = {
    "repeated, redundant and zero rows": (
        {"state": {**BOX, "H": [[1, 0], [2, 0], [0, 0], [1, 1]], "h": [1, 2, 0, 9]}},
        HEXAGON,
    ),
    "dependent columns": ({"B": np.c_[DOUBLE[1], DOUBLE[1], [0, 0]] / 2}, HEXAGON),
    "one bounded input, one free": (
        {"B": np.eye(2), "input": {"lower": [-0.1, None], "upper": [0.1, None]}},
        4 - 0.4 * 0.8,
    ),
    "an input bounded on one side": ({"A": 2, "B": 1, "input": {"lower": -0.5}}, 1.5),
    "a centre that needs an input": ({"A": 0.5, "B": 1, "state": {"lower": 1, "upper": 3}, "input": {"lower": 0}}, 2),
    "a round input set": (
        {"A": 2 * np.eye(2), "B": np.eye(2), "input": {"H": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "h": 1}},
        2,
    ),
    "nilpotent": ({"A": [[0, 2], [0, 0]], "B": None, "input": None}, 2),
    "zero": ({"A": np.zeros((2, 2))}, 4),
    "identity": ({"A": np.eye(2), "B": None, "input": None}, 4),
    "one state": ({"A": 3, "B": 1}, 1),
    "a bounded set in open limits": (
        {"A": [[0, 1], [0, 0]], "B": [0, 1], "state": {"lower": [-1, None], "upper": [1, None]}},
        4,
    ),
    "far limits that stand for none": (
        {"A": [[0, 1], [0, 0]], "B": [0, 1], "state": {"lower": [-1, -1e12], "upper": [1, 1e12]}},
        4,
    ),
    "an uncontrollable rotation": ({"A": np.block([[TURN, np.zeros((2, 1))], [0, 0, 2]]), "B": [0, 0, 1]}, 2 * np.pi),
}


@pytest.mark.parametrize("case", [pytest.param(own, marks=[pytest.mark.long] * ("rotation" in own)) for own in AWKWARD])
def test_awkward_problems_give_verified_sets(case):
    change, maximal = AWKWARD[case]
    system = Problem(**{"A": DOUBLE[0], "B": DOUBLE[1], "state": BOX, "input": BOX, **change})
    found = seeded(system, pieces=60, facets=200)
    for safe in filter(None, (found.ellipsoid, found.polytope, found.piecewise)):
        assert_safe(system, safe)
    measured_again = set_from_table(set_table(found.piecewise)).volume  # the run caps its own figure at the bound
    assert 0.95 * maximal <= measured_again <= 1.005 * maximal
    assert found.upper_bound == pytest.approx(maximal, rel=0.01)


def test_an_input_that_rests_on_its_limit():
    system = Problem(0.5, 1, state={"lower": -1, "upper": 1}, input={"lower": 0, "upper": 0})
    assert seeded(system).piecewise.volume == pytest.approx(2, rel=1e-3)


def test_switching_with_no_invariant_ellipsoid():
    """These two modes are stable under any switching, but share no quadratic Lyapunov function."""
    modes = [{"A": 0.95 * np.array(A)} for A in ([[1, 0], [1, 0]], [[0, 1], [0, -1]])]
    found = seeded(Problem(modes=modes, state=BOX))
    assert found.ellipsoid is None and found.piecewise.volume == pytest.approx(4, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("scales", "shift"),
    [([1e-6, 1, 1e6, 1e3], 0), ([1e6, 1e6, 1e-6, 1e-6], 0), ([1, 1, 1, 1], 2000), ([1e-6, 1e3, 1, 1e6], 2000)],
)
def test_units_and_offsets_do_not_matter(scales, shift):
    plain = problem("chain_3d")
    ((A, B),), S, offset = plain.modes, np.array(scales[:3]), np.array([shift, 0, 0])
    state = {"lower": S * (offset - 1), "upper": S * (offset + 1)}
    system = Problem(
        S[:, None] * A / S, S[:, None] * B / scales[3], state=state, input={"lower": -scales[3], "upper": scales[3]}
    )
    found, expected = seeded(system, pieces=50), seeded(plain, pieces=50)
    for kind in ("ellipsoid", "polytope", "piecewise"):
        assert getattr(found, kind).volume / S.prod() == pytest.approx(getattr(expected, kind).volume, rel=0.02)
    assert_safe(system, found.piecewise)


@pytest.mark.long
def test_seven_states_get_a_polytope_and_a_reason():
    system = problem("truck_3")
    found = seeded(system, rounds=5)
    assert "a useful fan is out of reach" in repr(found) and found.piecewise.pieces == 1
    assert found.best.volume > 0.92 * 9.31
    assert_safe(system, found.best)


def test_six_uncertain_states_need_no_vertices():
    A = np.kron(np.eye(3), [[0.9, 0.5], [0, 1.05]])
    B = np.kron(np.eye(3), [[0], [1]])
    system = Problem(modes=[(A, B), (0.95 * A, B)], mode_known=False, state=BOX, input=BOX)
    found = seeded(system)
    assert verify(system, found.polytope) and found.polytope.volume > 0.9 * found.upper_bound
    assert_safe(system, found.polytope)


def test_backward_steps_stay_within_the_facets():
    found = seeded(problem("chain_3d"), facets=80, pieces=1)
    assert found.polytope.pieces <= 80 and found.polytope.volume > 0.9 * 5.69  # the usual admissible set has 0.87
    assert found.piecewise.pieces == 1
