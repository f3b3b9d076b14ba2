"""Any witnesses for sampling must give a safe problem. These are coarse or random, so that every remainder counts."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
from gmpy2 import mpq
from refuter import Plant, sphere
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from pwse_refine.check.arithmetic.enclosures import Enclosure, extremes
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.errors import InputError, Rejection
from pwse_refine.check.problem.statement import Statement
from pwse_refine.check.sampling.curves import controls_of, with_last_values
from pwse_refine.check.sampling.flow import ON_VALUES, ON_VARIATION, Flow, TooManyParts, growth_of_mixtures
from pwse_refine.check.sampling.gusts import Gusts
from pwse_refine.check.sampling.mixtures import Taylor, corners_of
from pwse_refine.check.sampling.observed import Observed
from pwse_refine.check.tables import Entries
from pwse_refine.check.transforms import in_discrete_time, open_loop
from pwse_refine.problem.plain import plain
from pwse_refine.problem.planning.planner import Planner
from pwse_refine.problem.problem import problem_from_table


class Careless(Planner):
    def __init__(self, rng, mixtures):
        super().__init__()
        self.rng, self.mixtures = rng, mixtures

    def _answer(self, question, subject):
        rng = self.rng
        if question == "mixtures":
            return self.mixtures
        if question == "chords":
            return {"quantities": subject.chord_candidates[rng.random(len(subject.chord_candidates)) < 0.3]}
        if question == "curves":
            order = int(rng.integers(1, 3))
            return {"order": order, "modes": [self._curves_of(subject, *mode[1:]) for mode in subject.modes(order)]}
        plan = super()._answer(question, subject)
        for mode in plan["modes"] if question == "gusts" else ():
            mode |= {key: mode[key] * rng.uniform(0.5, 1) for key in ("along", "across")}
        return plan

    def _curves_of(self, curve_rows, generator, quantities):
        rng = self.rng
        plan = {"parts": int(rng.integers(1, 3)), "most_points": 999, "accuracy": [1, 1]}
        plan["weights"] = np.zeros((len(quantities), generator.shape[1])).tolist()
        last_rows = (rng.random(len(quantities)) < 0.3) | curve_rows.bounding.has_input[quantities]
        count = len(curve_rows.controls(generator, quantities, Entries(plan)).owners) + last_rows.sum()
        shares = rng.uniform(0, 0.7, count) * rng.integers(2)
        return plan | {"last_rows": last_rows, "shares": shares, "drops_input": bool(rng.integers(2))}


def drawn(seed):
    rng = np.random.default_rng(seed)
    A = np.array([[0, 1], [-rng.uniform(1, 9), -rng.uniform(0, 2)]])
    modes = [{"A": A * [[1, 1], [factor, 1]], "B": [0, 1 / factor], "offset": [0.1, -0.2]} for factor in (1, 1.6)]
    system = {"modes": modes[: 1 + seed % 2], "mode_known": seed % 4 == 3, "continuous": True, "sample_time": 0.25}
    gusts = {"E": [[0.2, 0], [1, 0.5]], "lower": [-0.3, 0.1], "upper": [0.5, 0.3]}
    gusts |= [{}, {"held": True}, {"measured": True}, {}, {}][seed % 5]
    state = {"lower": [-1, -2], "upper": [0.8, 2.5], "H": [[1, 0.3]], "h": [0.9]}
    output = {"C": [[0.5, 1]], "D": [[0.3]], "upper": 2}
    keys = {
        "system": system,
        "state": state,
        "input": {"lower": -1, "upper": 2},
        "disturbance": gusts,
        "output": output,
    }
    keys = problem_from_table(keys).source.keys
    covers = [{"order": 1, "degree": 2}, {"order": 2, "degree": 3}] + [{"order": 1}, {"order": 2}] * (seed % 5 != 2)
    planner = Careless(rng, covers[rng.integers(len(covers))])
    planner._statement = statement = Statement(Entries(keys), planner)
    return open_loop(in_discrete_time(statement, planner), planner), Plant({"problem": keys}, None), rng


def reach_of(posed, mode, Y, pair):
    """Of the posed next states along each row, with the radii."""
    step = posed.system.modes[mode].step
    summands = rounded(posed.disturbance.summands)
    fixed = np.r_[pair, 1]
    doubts = rounded(step.rad) @ np.r_[np.abs(fixed), np.abs(summands).max(axis=1).sum(axis=0)]
    rows = Y @ rounded(step.mid)
    return (
        rows[:, : len(fixed)] @ fixed
        + (summands @ rows[:, len(fixed) :].T).max(axis=1).sum(axis=0)
        + np.abs(Y) @ doubts
    )


@pytest.mark.parametrize("seed", range(20))
def test_the_posed_step_holds_every_true_one(seed):
    posed, plant, rng = drawn(seed)
    Y = sphere(2)
    for pair in np.c_[rng.choice([-1, 0.8], 4), rng.choice([-2, 2.5], 4), rng.choice([-1, 2], 4)]:
        reaches = np.array([reach_of(posed, mode, Y, pair) for mode in range(len(posed.system.modes))])
        for mode in range(len(plant.steps)):
            rows, added = plant.along(Y, plant.flows(mode), plant.gusts)
            assert (rows @ pair + added <= (reaches[mode] if posed.mode_known else reaches.max(axis=0)) + 1e-12).all()


@pytest.mark.parametrize("seed", range(20))
def test_the_posed_limits_keep_the_true_ones_at_all_times(seed):
    """An LP seeks the worst (x, u) that keeps the posed limits now, and after the posed step."""
    posed, plant, _ = drawn(seed)
    on_state, on_input, room = map(rounded, posed.system.rows_on_input())
    F, f = posed.state.H, posed.state.h
    for mode, w in ((mode, w) for mode in range(len(plant.steps)) for w in plant.seen):
        H, h = [np.c_[F, 0 * f], np.c_[on_state, on_input]], [f, room]
        for k in [mode] if posed.mode_known else range(len(posed.system.modes)):
            step = posed.system.modes[k]
            H.append(F @ np.c_[step.A, step.B])
            added = (
                F @ (step.offset + step.E @ w[0]) if posed.disturbance.measured else reach_of(posed, k, F, np.zeros(3))
            )
            h.append(f - added)
        ways = list(plant._limits_on_the_way((0, 0), plant.flows(mode), w))
        corners = corners_within(np.vstack(H), np.concatenate(h))
        assert len(corners)
        assert max((corners @ rows.T - bounds).max() for rows, bounds in ways) <= 1e-9


def corners_within(H, h):
    sizes = np.linalg.norm(H, axis=1)
    deepest = linprog(-np.eye(4)[3], np.c_[H, sizes], h, bounds=(None, None)).x[:3]
    return HalfspaceIntersection(np.c_[H, -h], deepest).intersections


def test_the_remainders_are_those_of_a_quartic():
    """`t^4` differs from its cubic by `t^2 (1 - t)^2`. That is 1/12 on each inner control point, and varies by 1/8."""
    chain = rational(np.eye(4, 5, 1))
    start = Enclosure.of(np.eye(1, 5))
    ((_, _, _, part),) = Flow(chain).parts(start, np.arange(1), 0, mpq(1, 2), lambda *_: np.ones(1, bool))
    z = rational([0, 0, 0, 0, 24 * 16])
    assert [(point.mid @ z)[0] for point in part.controls] == [0, 0, mpq(-1, 3), 1]
    assert (part.fourth @ z)[0] / ON_VALUES == mpq(1, 12)
    assert int(216 / np.sqrt(3)) == ON_VARIATION


def test_a_span_is_halved_only_where_it_must_be():
    flow = Flow(rational([[0, 1]]))
    start = Enclosure.of(np.ones((2, 2)))
    parts = flow.parts(start, np.arange(2), mpq(3), mpq(1), lambda owners, length, _: length <= 4.0**-owners)
    times = [(owners.tolist(), time, length, part.controls[0].mid[0, 1]) for owners, time, length, part in parts]
    assert times == [([0], 3, 1, 1), *(([1], 3 + k / 4, 0.25, 1 + k / 4) for k in range(4))]
    with pytest.raises(TooManyParts, match="too fast"):
        list(flow.parts(start, np.arange(2), 0, mpq(1), lambda owners, *_: owners < 0))


def test_the_growth_of_scalar_mixtures():
    assert rounded(growth_of_mixtures([rational([[-5.0]]), rational([[2.0]])])) == pytest.approx(np.exp(2))
    assert rounded(growth_of_mixtures([rational([[-50.0]])])) == 1
    assert growth_of_mixtures([rational([[20.0]])]) is not None
    assert growth_of_mixtures([rational([[20.5]])]) is None


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_taylor_terms_of_a_scalar_exponential(order):
    """From -3 to -1, the largest is `exp(-1) / order!`."""
    corners = [rational([[-3.0]]), rational([[-1.0]])]
    exact = np.exp(-1) / math.factorial(order)
    assert exact <= rounded(Taylor(corners).term(order))[0, 0] <= exact * np.exp(order / 500)


def test_a_taylor_term_follows_uncertain_entries_whose_middle_is_zero():
    """A chain with gains z has `z^2 / 2` in its corner. At `z = 1` its slope is 1, and it has no third term."""
    chain = rational(np.eye(3, k=1))
    taylor = Taylor([-chain, chain])
    assert 1 <= taylor.term(1)[0, 2] <= 1.01
    assert not taylor.term(3).any()


@pytest.mark.parametrize(
    ("weights", "holds"),
    [([0.5, 0.5], True), ([0.4, 0.6], False), ([0.25, 0.5], False), ([0.75, 0.5], False)],
)
def test_a_mode_is_left_out_only_if_it_is_a_mixture(weights, holds):
    generators = [rational([[entry]]) for entry in (0.0, 2.0, 1.0)]
    witnesses = Entries({"corners": [0, 1], "weights": [[1, 0], [0, 1], weights]})
    with nullcontext() if holds else pytest.raises(Rejection):
        assert corners_of(generators, witnesses) == generators[:2]
    with pytest.raises(Rejection):
        corners_of(generators, Entries({"corners": [0, 2], "weights": [[1, 0], [-1, 2], [0, 1]]}))


def test_the_extremes_of_a_box_hold_its_corners():
    points = extremes(rational([1, 2, 3]), rational([0.5, 0, 0.25]))
    assert plain(points) == [[2, 2, 3], [1, 2, 3.5], [0, 2, 3], [1, 2, 2.5]]
    assert plain(extremes(rational([1, 2]), rational([0, 0]))) == [[1, 2]]


@pytest.mark.parametrize(
    ("system", "keys", "cause"),
    [
        ({"A": [[300]]}, {}, "overflows"),
        ({"A": [[0, 3000], [-3000, 0]]}, {"disturbance": {"E": [[0], [1]], "lower": -1, "upper": 1}}, "too fast"),
        (
            {"modes": [{"A": [[21]]}, {"A": [[21]], "offset": [1]}], "mode_known": False},
            {"disturbance": {"lower": 0, "upper": 1}},
            "too fast",
        ),
        (
            {"modes": [{"A": [[0, 1], [0, -k]]} for k in (1, 1.1)], "mode_known": False},
            {"state": {"upper": [1, None]}},
            "no close bound",
        ),
    ],
)
def test_a_plant_that_cannot_be_followed_is_refused(system, keys, cause):
    with pytest.raises(InputError, match=cause):
        problem_from_table({"system": system | {"continuous": True, "sample_time": 1}, **keys})


def test_a_disturbance_whose_direction_does_not_turn_adds_nothing_by_changing():
    keys = {"system": {"A": -2, "continuous": True, "sample_time": 1}, "disturbance": {"lower": -1, "upper": 3}}
    posed = problem_from_table(keys)
    assert sorted(posed.disturbance.limits.h) == [1, 3]
    assert posed.system.modes[0].exact_offset.is_exact


def test_a_pinned_disturbance_pays_for_the_rounding_of_its_middle():
    keys = {
        "system": {"A": [[0]], "continuous": True, "sample_time": 1},
        "disturbance": {"lower": -(2.0**-60), "upper": 2},
    }
    statement = Statement(Entries(keys), None)
    (whole,) = Gusts(statement, statement.plant).wholes
    assert whole.size.sum() == 1 + mpq(1, 2**60)


def test_the_control_points_of_a_quartic_with_a_doubtful_disturbance():
    """The quantity is `t^4 / 24` times an input of at most 1. There are two parts, with a point at each third."""
    observed = Observed(rational(np.eye(4)), np.array([[-1.0] * 5, [1.0] * 5]), rational([[[-2], [2]]]))
    plan = Entries({"parts": 2, "most_points": 4, "weights": np.zeros((1, 7)), "accuracy": [1, 1]})
    controls = controls_of(rational(np.eye(4, 7, 1)), observed, rational(np.eye(1, 7)), True, plan)
    assert controls.times == pytest.approx([1 / 6, 1 / 3, 2 / 3, 5 / 6])
    assert controls.points.rad[:, 4].tolist() == [mpq(1, 16 * 288)] * 4
    controls.last.rad[0, 6] = mpq(1, 8)
    # Its losses were the least that w adds, so the doubt counts twice.
    assert with_last_values(controls, np.ones(1, bool), observed).losses[-1].tolist() == [0, mpq(1, 2)]
