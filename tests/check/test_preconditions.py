"""Witnesses that would prove a false claim, if a rule did not check what it needs."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from pinned import pinned, refusal, steps_of

from pwse_refine import Problem
from pwse_refine.check.arithmetic.balls import Ball
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.claim import Goal, goals_of, loop_goal
from pwse_refine.check.errors import NumericalError, Rejection
from pwse_refine.check.lemmas.untying import without_ties
from pwse_refine.check.proof import Proof
from pwse_refine.check.proof_file import stated_claim
from pwse_refine.check.proofs.frame import frame_of
from pwse_refine.check.proofs.multipliers import heights, reach_of, without_last
from pwse_refine.check.proofs.piecewise.body import body_of
from pwse_refine.check.proofs.piecewise.steps import lifted_stage, stage_of
from pwse_refine.check.proofs.series import SeriesBounds, _norm_above
from pwse_refine.check.proofs.vertices import _enclosing_points
from pwse_refine.check.sets import Series, read_set
from pwse_refine.check.tables import Entries
from pwse_refine.check.uses import with_room
from pwse_refine.problem.problem import problem_from_table

BOX = {"lower": -1, "upper": 1}
SIDES = np.vstack([np.eye(2), -np.eye(2)])
SQUARE = {"H": SIDES, "h": np.ones(4)}
CORNERS = {"vertices": [[1, 1], [-1, 1], [-1, -1], [1, -1]], "meeting": [[0, 1], [1, 2], [2, 3], [3, 0]]}
PLAIN_VIEW = {"views": [{"frame": np.eye(2)}]}


def stated(table, n=2):
    return read_set(Entries({"center": np.zeros(n), **table}), n)


def step(problem, table, rule, **witnesses):
    return Proof(loop_goal(problem, stated(table, problem.n))).by(rule, **witnesses)


def refused_unless(holds, cause=None):
    return nullcontext() if holds else pytest.raises(Rejection, match=cause)


def first_mode(file):
    return steps_of(file)[-1]["modes"][0]


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("gust.polytope", lambda file: file["problem"]["input"].update(upper=0.1), "an input breaks its limits"),
        ("gust.ellipsoid", lambda file: file["problem"]["input"].update(lower=-9, upper=-8), "leaves the input limits"),
        ("gust.implicit", lambda file: file["problem"]["input"].update(upper=0.1), "leave the input limits"),
        ("gust.implicit", lambda file: steps_of(file)[0].update(directions=[[1.0] * 9]), "more free inputs"),
        ("gust.piecewise", lambda file: first_mode(file).update(free=[[1]]), "a limit sees a free input"),
        ("gust.piecewise", lambda file: first_mode(file)["blocks"][0].update(points=[[9]]), "breaks its limits"),
        ("gust.piecewise", lambda file: first_mode(file)["blocks"][0].update(points=[]), "breaks its limits"),
        ("shifted.piecewise", lambda file: first_mode(file)["blocks"][0].update(points=[[0, 9]]), "breaks its limits"),
        (
            "gust.piecewise",
            lambda file: file["problem"].update(output={"C": [[0, 0]], "D": [[1]], "upper": 0}),
            "joint",
        ),
        ("gust.piecewise", lambda file: steps_of(file)[0].update(anchor=[99]), "much larger than the points"),
        ("measured.piecewise", lambda file: file["problem"]["disturbance"].update(measured=False), "needs a measured"),
        ("dwell.piecewise", lambda file: file["problem"]["system"].update(mode_known=False), "needs a known mode"),
        ("dwell.polytope", lambda file: steps_of(file)[0].update(by="pace", pace=2), "back into the same set"),
        ("dwell.polytope", lambda file: steps_of(file)[0].update(by="shifted moves"), "back into the same set"),
        (
            "unknown.piecewise",
            lambda file: file["set"].update(core=file["set"].pop("pieces"), plus=[[1e-12, 0]]),
            "summed",
        ),
        ("slow.ellipsoid", lambda file: steps_of(file)[0].update(pace=0.999), "at least 1"),
        ("continuous.polytope", lambda file: steps_of(file)[0].update(step=0), "a positive length"),
        ("continuous.polytope", lambda file: steps_of(file)[0].update(step=-0.5), "a positive length"),
        ("continuous.polytope", lambda file: steps_of(file)[0].update(contraction=1.001), "at most 1"),
        ("continuous.polytope", lambda file: steps_of(file)[0].update(contraction=0), "above 0"),
        ("continuous.polytope", lambda file: steps_of(file)[0].update(contraction=-0.5), "above 0"),
        ("continuous.polytope", lambda file: file["problem"]["system"].update(continuous=False), "needs continuous"),
        ("contraction.polytope", lambda file: steps_of(file)[0].update(resting_inputs=[[1e-12]]), "hold the centre"),
        ("contraction.polytope", lambda file: steps_of(file)[0].update(resting_inputs=[[-1e-12]]), "hold the centre"),
        ("contraction.polytope", lambda file: file["problem"]["input"].update(lower=0.1), "hold the centre"),
        ("contraction.polytope", lambda file: file["problem"].update(disturbance=BOX), "under a disturbance"),
        ("line.polytope", lambda file: file["set"]["H"][0].__setitem__(0, 1e-30), "rows see its lines"),
        ("line.hull", lambda file: file["problem"]["system"]["A"][1].__setitem__(0, 1e-30), "dynamics turn them"),
        ("line.hull", lambda file: file["problem"]["state"].update(upper=[9e9, 1, 1]), "a limit sees"),
        ("blocks.polytope", lambda file: file["set"]["H"][0].__setitem__(5, 1e-30), "ties two factors"),
        ("blocks.product", lambda file: file["problem"]["system"]["B"][5].__setitem__(0, 1e-30), "the problem ties"),
        ("blocks.product", lambda file: file["problem"]["system"]["A"][5].__setitem__(5, 2), "no input keeps"),
        ("untied.piecewise", lambda file: steps_of(file)[0].update(shares=[[-0.1]]), "no negative share"),
        ("untied.piecewise", lambda file: file["problem"]["input"].update(upper=None), "needs bounds"),
        ("two_inputs.polytope", lambda file: steps_of(file)[0]["groups"][0]["stages"].pop(), "a list of 2 tables"),
        ("loop.series", lambda file: file["set"]["certificate"].update(proofs=steps_of(file)[1:]), "with no input"),
        ("loop.series", lambda file: file["set"]["series_points"].pop(), "expected the shape"),
        ("tube.series", lambda file: file["problem"]["system"].update(gain=[[0, 0, 0]]), "another gain"),
        ("tube.series", lambda file: file["problem"]["system"].update(continuous=True), "needs discrete time"),
        ("tube.series", lambda file: file["problem"]["system"].update(dwell=2), "modes in any order"),
        ("tube.series", lambda file: file["tube"]["h"].__setitem__(0, 2), "lists other limits"),
        ("tube.series", lambda file: file["tube"]["H"].reverse(), "lists other limits"),
        ("tube.series", lambda file: file["problem"].pop("disturbance"), "needs a disturbance"),
        ("grid.ellipsoid", lambda file: transforms(file)["mixtures"].update(degree=3), "too many coefficients"),
        ("tube.series", lambda file: file["tube"].update(loses=[]), "unknown key"),
        ("open.polytope", lambda file: transforms(file).update(chords={"quantities": [0]}), "a chord gives no bound"),
        ("gusts.polytope", lambda file: transforms(file).update(chords={"quantities": [4]}), "a chord gives no bound"),
        ("gusts.polytope", lambda file: transforms(file)["observed rows"].update(rows=[[1, 0]]), "sees more than"),
        ("gusts.polytope", lambda file: transforms(file)["observed rows"].update(rows=[[1, 0]] * 2), "not independent"),
        ("gusts.polytope", lambda file: curves(file).update(shares=[1] * len(curves(file)["shares"])), "below 1"),
        ("gusts.polytope", lambda file: curves(file).update(shares=[1.5] * len(curves(file)["shares"])), "below 1"),
        ("gusts.polytope", lambda file: curves(file).update(shares=[-0.1] * len(curves(file)["shares"])), "from 0"),
        ("gusts.polytope", lambda file: curves(file).update(most_points=1), "too fast"),
        ("gusts.polytope", lambda file: stretch(transforms(file)["gusts"]["modes"][0], "across"), "too short"),
        ("gusts.polytope", lambda file: transforms(file)["gusts"]["group_sizes"].append(0), "is empty"),
        ("mixtures.polytope", lambda file: transforms(file)["gusts"].update(pinned=True), "cannot be pinned"),
        ("grid.ellipsoid", lambda file: file["problem"]["state"].update(upper=None), "need limits"),
        ("grid.ellipsoid", lambda file: file["problem"].update(disturbance=BOX | {"measured": True}), "need limits"),
        ("grid.ellipsoid", lambda file: transforms(file)["mixtures"].update(order=9), "too large"),
    ],
    ids=lambda entry: entry if isinstance(entry, str) else "",
)
def test_a_rule_checks_what_it_needs(name, change, cause):
    file = pinned(name)
    change(file)
    refused = refusal(file)
    assert isinstance(refused, Rejection)
    assert cause in str(refused)


def transforms(file):
    return file["set"]["certificate"]["transforms"]


def curves(file):
    return transforms(file)["curves"]["modes"][0]


def stretch(table, key):
    table[key] = (1.001 * np.array(table[key])).tolist()


@pytest.mark.parametrize(
    ("keys", "u", "weight", "holds"),
    [
        ({}, -1, 1, True),
        ({}, -2, 0, True),
        ({}, -1, 1.001, False),
        ({}, -1, 0.999, False),
        ({}, -2.5, -0.5, False),
        ({"input": {"lower": -9}}, -1, 1, False),
        ({"input": {"upper": 9}}, -1, 1, True),
        ({"input": {"upper": 9}}, 0, 2, True),
        ({"state": {"upper": 9}}, -1, 1, False),
        ({"output": {"C": 1, "D": 1, "upper": 9}}, -1, 1, True),
        ({"output": {"C": 1, "D": 1, "upper": 9}}, -0.5, 1.5, False),
    ],
)
def test_a_ray_needs_an_unlimited_input_that_keeps_it_in_the_cone(keys, u, weight, holds):
    table = {"pieces": [{"H": [], "Q": [[1]]}], "rays": [[1]]}
    with refused_unless(holds, "along a ray"):
        assert step(
            Problem(2, 1, **{"state": {"lower": -9}} | keys),
            table,
            "lines",
            rays=[{"inputs": [[u]], "modes": [{"weights": [[weight]]}]}],
        )


@pytest.mark.parametrize(
    ("keys", "holds"),
    [
        ({}, True),
        ({"input": BOX}, False),
        ({"output": {"C": [[1, 0]], "D": 1, **BOX}}, True),
        ({"output": {"C": [[2, 0]], "D": 1, **BOX}}, False),
    ],
)
def test_a_free_input_may_hold_a_line(keys, holds):
    with refused_unless(holds, "turn them"):
        (across,) = step(Problem([[1, 0], [1, 1]], [0, 1], **keys), {"H": [[0, 1]], "h": [1]}, "lines", lines=[[1, 0]])
        assert across.goal.start.H.tolist() == [[1]]


@pytest.mark.parametrize(
    ("A", "output", "holds"),
    [
        ([[0, -1], [1, -2]], None, True),
        ([[0, -1], [1, -3]], None, False),
        ([[0, -1], [1, -2]], {"C": [[1, 0]], "D": 1, **BOX}, False),
    ],
)
def test_a_line_of_a_continuous_plant_is_one_of_its_samples(A, output, holds):
    keys = {"continuous": True, "sample_time": 0.5, "between_samples": False, "output": output, "input": BOX}
    with refused_unless(holds, "turn them"):
        assert step(Problem(A, [0, 1], **keys), {"H": [[1, -1]], "h": [1]}, "lines", lines=[[1, 1]])


@pytest.mark.parametrize("measured", [False, True])
def test_untied_limits_in_closed_form(measured):
    """`x + 2u <= 5` less half of `3x + u + 1 + w <= 4` leaves `-x/2 + 3u/2`, and u is at most 2."""
    gusts = {"lower": -0.5, "upper": 0.25, "measured": measured}
    keys = {"state": {"lower": -4, "upper": 4}, "input": {"lower": -1, "upper": 2}, "disturbance": gusts, "offset": 1}
    problem = Problem(3, 1, output={"C": 1, "D": 2, "upper": 5}, **keys)
    (mode,) = problem.system.modes
    mode.step.rad[:] = rational([[1, 2, 4, 8]]) / 64
    untied = without_ties(problem, Entries({"limits": [[0]], "shares": [[0.5]]}))
    room = 4 - 1 - (-0.5 if measured else 0.25) + (4 + 8 * 0.5) / 64
    assert (untied.state.H[2, 0], len(untied.joint.h)) == (-0.5, 0)
    assert untied.state.h[2] == 5 - room / 2 - 3 - (1 * 4 + 2 * 2) / 64 / 2


def test_untying_that_leaves_no_state_is_no_step():
    """`factors` would drop a row of zeros."""
    problem = Problem(0.5, 1, state=BOX, input=BOX, output={"C": 0, "D": 1, "upper": 0})
    with pytest.raises(Rejection, match="nothing satisfies"):
        step(problem, {"H": [[1], [-1]], "h": [1, 1]}, "untied", limits=[[0]], shares=[[0]])


@pytest.mark.parametrize(
    "corners",
    [
        {"vertices": CORNERS["vertices"][:3], "meeting": CORNERS["meeting"][:3]},
        {"vertices": CORNERS["vertices"][:1] * 2, "meeting": CORNERS["meeting"][:1] * 2},
        {"vertices": CORNERS["vertices"] * 2, "meeting": CORNERS["meeting"] * 2},
        CORNERS | {"vertices": 0.4 * np.array(CORNERS["vertices"])},
        {"vertices": np.zeros((0, 2)), "meeting": np.zeros((0, 2), int)},
    ],
    ids=["one missing", "one twice", "all twice", "too short", "none"],
)
def test_vertices_must_be_all(corners):
    with pytest.raises(Rejection):
        step(
            Problem(0.5 * np.eye(2)),
            SQUARE,
            "vertices",
            **PLAIN_VIEW,
            **corners,
            inputs=np.zeros((1, len(corners["meeting"]), 0)),
        )


def test_vertices_that_fall_short_are_moved_out():
    points = _enclosing_points(Ball(SIDES), 0.6 * np.array(CORNERS["vertices"]), np.array(CORNERS["meeting"]))
    assert 1 < np.abs(points).min() <= np.abs(points).max() < 1 + 1e-12


@pytest.mark.parametrize(
    ("A", "end", "holds"),
    [
        ([[1, 0], [0.2, 0.5]], 1, True),
        ([[1, 0], [0.2, 0.5]], 1.5, True),
        ([[1, 0], [0.2, 0.5]], 0.9, False),
        ([[1, 0], [0.6, 0.5]], 1, False),
        ([[1, 1e-9], [0.2, 0.5]], 1, False),
    ],
)
def test_only_a_facet_on_constant_states_needs_no_margin(A, end, holds):
    start = stated(SQUARE)
    ends = [start if end == 1 else replace(start, h=start.h * end)]
    views = PLAIN_VIEW["views"] * len({start, *ends})
    with refused_unless(holds, "no input keeps this vertex"):
        assert (
            Proof(Goal(Problem(A), start, ends)).by("vertices", views=views, **CORNERS, inputs=np.zeros((1, 4, 0)))
            == []
        )


@pytest.mark.parametrize(
    ("row", "bound", "fault"),
    [
        ([3, 0], 3, ""),
        ([3, 0], np.nextafter(3, 0), "is not clearly within"),
        ([3, 1e-13], 3, "is not clearly within"),
        ([1, 1], 1.5, "by 0.25 of its reach"),
    ],
)
def test_a_limit_that_is_a_facet_needs_no_margin(row, bound, fault):
    problem = Problem(0.5 * np.eye(2), state={"H": [row], "h": [bound]})
    with refused_unless(not fault, fault) as caught:
        assert step(problem, SQUARE, "vertices", **PLAIN_VIEW, **CORNERS, inputs=np.zeros((1, 4, 0))) == []
    assert not fault or caught.value.final == ("0.25" in fault)


@pytest.mark.parametrize(
    ("table", "rule", "fault"),
    [
        ({"pieces": [{"H": [], "Q": [[16]]}]}, "ellipsoid", "passes x1 <= 3 by 0.25 of its reach"),
        ({"pieces": [{"H": [], "Q": [[1]]}], "center": [9]}, "ellipsoid", "passes x1 <= 3 by 7 of its reach"),
        ({"H": [[1], [-1]], "h": [4, 1]}, "exact vertices", "passes x1 <= 3 by 0.2 of its reach"),
        ({"H": [[-1]], "h": [1]}, "exact vertices", "is unbounded, and passes x1 <= 3"),
        ({"H": [], "h": []}, "exact vertices", "is unbounded, and passes x1 <= 3"),
        ({"H": [[1], [-1]], "h": [1, 0]}, "exact vertices", "centre is not strictly inside"),
    ],
)
def test_a_set_past_a_limit_is_told_by_how_much(table, rule, fault):
    with pytest.raises(Rejection, match=fault) as caught:
        step(Problem(0.5, state={"upper": 3}), table, rule)
    assert caught.value.final


@pytest.mark.parametrize(("radius", "holds"), [(0.7, True), (0.71, False)])
@pytest.mark.parametrize("count", [2, 13])
def test_an_ellipsoid_under_few_or_many_corners(count, radius, holds):
    """The sum of the disturbances lies from -0.5 to 0.5, or 0.1 further; and the step is `0.3 x`."""
    gusts = {
        "E": np.ones((1, count)),
        "lower": -(radius - 0.2 + 1e-4 * holds) / count + 2e-4,
        "upper": (radius - 1e-6) / count,
    }
    witnesses = {"laws": [{"trim": [], "gain": []}], "shares": [0.7]}
    with refused_unless(holds, "no linear gain"):
        assert (
            step(Problem(0.3, disturbance=gusts), {"pieces": [{"H": [], "Q": [[1]]}]}, "ellipsoid", **witnesses) == []
        )


@pytest.mark.parametrize(
    ("offset", "share", "holds"), [(0, 0, True), (1e-30, 0, False), (0, -1, False), (0, 1.5, False)]
)
def test_an_ellipsoid_with_no_margin_bears_no_push(offset, share, holds):
    problem = Problem([[0, 1], [-1, 0]], offset=[offset, 0], state=BOX)
    with refused_unless(holds, "no linear gain"):
        assert (
            step(
                problem,
                {"pieces": [{"H": [], "Q": np.eye(2)}]},
                "ellipsoid",
                laws=[{"trim": [], "gain": []}],
                shares=[share],
            )
            == []
        )


def test_multipliers_pay_for_what_they_miss():
    """`(2, 1)` is twice the first side, which reaches 3, plus 1 along an axis that reaches 5."""
    multipliers = Entries({"counts": [2, 0, 1], "rows": [0, 1, 3], "weights": [2, -7, 0.5]})
    claims = Ball(np.array([[2.0, 1], [1, -1], [0, -0.5]]))
    tops = heights(Ball(SIDES), Ball(np.array([3.0, 1, 1, 8])), np.array([4.0, 5]), claims, multipliers)
    assert tops == pytest.approx([2 * 3 + 5, 4 + 5, 4])


def test_the_reach_of_an_interval():
    """From -4 to 1. With these weights, `z = X (1 - s)` has `X = (1/2, -2)`, and each slack is at most `5 / weight`."""
    F = Ball(np.array([[1], [-0.25]]))
    assert reach_of(F, Entries({"centring": [1, 4]})) == pytest.approx([1.5 * 1.001 * (1.5 + 5 / 2)])
    assert reach_of(F, Entries({"centring": [1, 3]})) >= 4
    for rows, weights in ((F, [1, 0.5]), (F, [1, -4]), (Ball(np.array([[1], [0.25]])), [1, 4])):
        with pytest.raises(NumericalError):
            reach_of(rows, Entries({"centring": weights}))


def test_an_elimination_pairs_each_lower_bound_with_each_upper_one():
    H, h = without_last(np.array([[1.0, 0], [3, 2], [5, -4]]), np.array([7.0, 11, 13]))
    assert np.c_[H.mid, h.mid].tolist() == [[1, 7], [22, 70], [3, 20_011], [5, 40_013], [0, 20_000]]
    with pytest.raises(NumericalError, match="too many"):
        without_last(np.repeat([[0.0, 1], [0, -1]], 632, axis=0), np.ones(1264))


def test_a_stage_must_imply_its_rows():
    for stage in (0, 1):
        file = pinned("two_inputs.polytope")
        of_stage = steps_of(file)[0]["groups"][0]["stages"][stage]
        of_stage["h"] = [bound + 1e-6 for bound in of_stage["h"]]
        assert "does not imply" in str(refusal(file))


def test_the_bounds_of_a_series_pay_for_its_rounded_terms():
    """The true terms are 4, 2, 1 and 1/2, in a tail of radius 2."""
    series = Series(np.zeros(1), np.array([[0.5]]), np.array([[[4.0], [-2]]]), 4, np.array([[2.0]]))
    series.terms[2, 0, 0] -= 0.1
    bounds = SeriesBounds(series)
    rounding = (0.1 + 0.05) / 2
    assert bounds.above(Ball(np.array([[3.0]]))) == pytest.approx(3 * (7.4 + 2 * (1 + rounding / 0.5)))
    assert bounds.room_in_tail() == pytest.approx(0.5 - 0.25 / 2 - rounding)
    assert bounds.holds_centre(np.array([[0.49, 0.51]]))
    assert not bounds.holds_centre(np.array([[0.51, 0.49]]))
    for size in (1.0, 1.5):
        with pytest.raises(Rejection, match="tail into itself"):
            SeriesBounds(replace(series, step=np.array([[size]])))


@pytest.mark.parametrize(
    ("further", "share", "cause"),
    [
        ([[1], [-1]], 1, None),
        ([[0.4], [-0.4]], 2.5, "not shown"),
        ([[1], [0]], 1, "not segments"),
        ([[1], [-1]], 0, "not shown"),
    ],
)
def test_a_series_takes_what_is_left_along_its_further_segments(further, share, cause):
    table = {"series_step": [[0]], "series_points": [[[1], [-1]], further], "series_count": 1, "series_tail": [[0.01]]}
    problem = Problem(0, offset=0.5, disturbance=BOX)
    with refused_unless(cause is None, cause):
        assert (
            step(problem, table, "series", weights=[[1, 1], [0, 1] if further[1] == [0] else [1, 1]], shares=[[share]])
            == []
        )


def test_room_for_the_filter_adds_a_box_and_proves_the_extent():
    problem = problem_from_table(pinned("dwell.polytope")["problem"])
    sets = [stated(SQUARE | {"center": [0.125 * k, 0]}) for k in range(5)]
    harder = with_room(problem, sets, 0.25, np.array([2.0, 4]))
    assert np.ptp(rounded(harder.disturbance.summands), axis=1).tolist() == [[1, 0], [0, 2]]
    assert harder.disturbance.E.tolist() == [np.eye(2).tolist()] * 2
    for k, goal in enumerate(goals_of(harder, sets)):
        assert goal.problem.state.h[-4:].tolist() == [2 + 0.125 * k, 4, 2 - 0.125 * k, 4]
        assert (goal.problem.state.H[-4:] == SIDES).all()
    plain = with_room(Problem(np.eye(2), contraction=0.5), sets[1:2], 0.25, np.array([2.0, 4]))
    assert (plain.state.h.tolist(), plain.contraction) == ([2.125, 4, 1.875, 4], None)


@pytest.mark.parametrize(
    ("table", "holds"),
    [
        (SQUARE, False),
        ({"H": [[1, 0]], "h": [1]}, True),
        ({"pieces": [{"H": [], "Q": np.eye(2)}]}, False),
        ({"pieces": [{"H": [], "Q": np.eye(2)}], "lines": [[0, 1]]}, True),
        ({"pieces": [{"H": [], "Q": np.eye(2)}], "lines": [[0.1, 1]]}, False),
        ({"factors": [{"states": [1, 0], "set": {"center": [0, 0], "H": [[0, 1]], "h": [1]}}]}, True),
        ({"factors": [{"states": [1, 0], "set": {"center": [0, 0], "H": [[1, 0]], "h": [1]}}]}, False),
    ],
)
def test_only_a_line_of_the_set_needs_no_room(table, holds):
    with refused_unless(holds, "no line"):
        assert with_room(Problem(np.eye(2)), [stated(table)], 0.5, np.array([1.0, 0])).disturbance.size == 1


@pytest.mark.parametrize(("lower", "worst"), [(-3, 4.5), (0.5, -0.75)])
def test_untying_takes_an_input_at_its_lower_end(lower, worst):
    problem = Problem(3, 1, state=BOX, input={"lower": lower, "upper": 2}, output={"C": 1, "D": -1, "upper": 5})
    untied = without_ties(problem, Entries({"limits": [[0]], "shares": [[0.5]]}))
    assert untied.state.h[2] == 5 - 0.5 - worst


def test_each_factor_gets_its_own_numbers():
    """The first disturbance is tied to the third, so each factor that feels one of them has both."""
    gusts = {"E": [[0, 7, 0], [8, 0, 0], [0, 0, 9]], "lower": [-1, -2, -3], "upper": 4, "H": [[1, 0, 1]], "h": [5]}
    keys = {"state": {"upper": [1, 2, 3]}, "input": {"upper": [4, 5, 6]}, "offset": [10, 20, 30], "disturbance": gusts}
    problem = Problem(
        np.diag([0.1, 0.2, 0.3]),
        [[0, 0, 2], [3, 0, 0], [0, 0, 0]],
        output={"C": [[0, 1, 0]], "D": [[2, 0, 0]], "upper": 7},
        **keys,
    )
    parts = step(problem, {"H": np.eye(3), "h": [1, 2, 3]}, "factors", factors=[{"states": [k]} for k in range(3)])
    first, second, third = (part.goal.problem for part in parts)
    assert rounded(first.system.modes[0].step.mid).tolist() == [[0.1, 0, 2, 10, 7]]
    assert rounded(second.system.modes[0].step.mid).tolist() == [[0.2, 3, 20, 0, 8]]
    assert rounded(third.system.modes[0].step.mid).tolist() == [[0.3, 30, 0, 9]]
    assert [block.state.h.tolist() for block in (first, second, third)] == [[1], [2], [3]]
    assert (sorted(first.input.h), np.c_[second.joint.H, second.joint.h].tolist()) == ([5, 6], [[1, 2, 7]])
    assert sorted(first.disturbance.limits.h) == [2, 4]
    assert sorted(third.disturbance.limits.h) == [1, 3, 4, 4, 5]
    assert [part.goal.start.h.tolist() for part in parts] == [[1], [2], [3]]


@pytest.mark.parametrize(("tail", "holds"), [(0.31, True), (0.29, False)])
def test_a_series_under_tied_disturbances(tail, holds):
    """Their range is a triangle about (1, 2). Its image is from 2 to 8, and the series is about 5.3."""
    gusts = {"E": [[1, 2]], "lower": [0, 1], "H": [[1, 1]], "h": [4]}
    table = {"center": [5.3], "series_step": [[0]], "series_points": [[[-3], [0], [3]]], "series_count": 1}
    with refused_unless(holds, "not shown"):
        assert (
            step(
                Problem(0, disturbance=gusts),
                table | {"series_tail": [[tail]]},
                "series",
                weights=[[0, 1, 0]],
                shares=[],
            )
            == []
        )


def test_a_series_needs_a_summand_for_each_disturbance_and_its_centre_inside():
    table = {"series_step": [[0]], "series_points": [[[2], [-2]]], "series_count": 1, "series_tail": [[1]]}
    with pytest.raises(Rejection, match="fewer summands"):
        step(Problem(0, disturbance={"E": [[1, 1]], **BOX}), table, "series", weights=[[1, 1]], shares=[])
    with pytest.raises(Rejection, match="centre"):
        step(Problem(0, disturbance=BOX), table, "series", weights=[[1, 0]], shares=[])


def test_a_wrong_cone_among_the_vertices_is_found_from_each_side():
    """Two copies of the cone between the first and the third side of a hexagon cover a third of the plane twice."""
    angles = np.arange(6) * np.pi / 3
    F = np.c_[np.cos(angles), np.sin(angles)]
    for meeting, holds in (([[k, (k + 1) % 6] for k in range(6)], True), ([[0, 1], [1, 2], [0, 2]], False)):
        for slack in (1, 1.9):
            guesses = np.linalg.solve(F[meeting], np.ones(2)) * np.linspace(1, slack, len(meeting))[:, None]
            with nullcontext() if holds else pytest.raises(NumericalError, match="shown to be all"):
                assert _enclosing_points(Ball(F), guesses, np.array(meeting)) == pytest.approx(guesses)


@pytest.mark.parametrize(("weight", "holds"), [(0.49, True), (0.47, False)])
def test_an_elimination_with_no_free_input(weight, holds):
    """`x+ = 0.5 x + 0.49`. What a weight misses counts times the reach, which is about 1.5."""
    multipliers = {"trim": [], "gain": [], "counts": [1, 1], "rows": [0, 1], "weights": [weight] * 2}
    witnesses = {"views": [{"frame": [[1]]}], "centring": [1, 1], "groups": [multipliers], "limits": {"weights": []}}
    with refused_unless(holds, "no input was found"):
        assert step(Problem(0.5, offset=0.49), {"H": [[1], [-1]], "h": [1, 1]}, "elimination", **witnesses) == []


def test_a_centre_is_held_only_once_its_set_is_taken_apart():
    table = {"pieces": [{"H": [], "Q": np.eye(2)}], "lines": [[0, 1]]}
    with pytest.raises(Rejection, match="taken apart"):
        step(Problem(0.5 * np.eye(2), contraction=0.9), table, "contraction", resting_inputs=[[]])


@pytest.mark.parametrize(("drift", "holds"), [(15.9, True), (16.1, False), (-15.9, True), (-16.1, False)])
def test_a_centre_may_drift_by_the_rounding_of_its_numbers(drift, holds):
    """Those are 2 for the step, 4 for the centre, and 3 for the set's size. The input adds exactly what is missing."""
    table = {"center": [4], "pieces": [{"H": [], "Q": [[9]]}]}
    inputs = np.array([[2 + rational(drift * 9 * 2.0**-52)[()]]])
    with refused_unless(holds, "hold the centre"):
        assert step(Problem(0.5, 1, contraction=0.9), table, "contraction", resting_inputs=inputs)


def test_the_size_of_a_sum_adds_each_summands_furthest_point():
    series = Series(
        np.zeros(1), np.array([[0.5]]), np.array([[[4.0], [-1], [0]], [[1], [-8], [2]]]), 3, np.array([[2.0]])
    )
    assert SeriesBounds(series)._size(Ball(series.terms)).mid == pytest.approx((4 + 8) * 1.75 / 2)


def test_a_norm_is_proved_and_not_taken_on_trust(monkeypatch):
    matrix = Ball(np.array([[0.0, 3], [4, 0]]), 0.5)
    assert _norm_above(matrix) == pytest.approx(4 + 1.001)
    monkeypatch.setattr(np.linalg, "norm", lambda *_: 3.999)
    assert _norm_above(matrix) == np.inf


def test_an_euler_step_needs_no_contraction():
    (part,) = step(Problem(-1, continuous=True), {"H": [[1]], "h": [1]}, "euler step", step=0.25)
    assert (part.goal.problem.contraction, part.goal.problem.system.modes[0].A) == (None, 0.75)


@pytest.mark.parametrize(("u", "is_final"), [(0.6, True), (0.5 + 1e-6, False), (-0.4, False)])
def test_only_a_clear_escape_of_a_vertex_is_final(u, is_final):
    """Another input might mend a broken joint limit, or a faint escape."""
    problem = Problem(0.5 * np.eye(2), [1, 0], output={"C": [[0, 0]] * 3, "D": [[1]] * 3, "lower": 0})
    with pytest.raises(Rejection, match="no input keeps this vertex") as caught:
        step(problem, SQUARE, "vertices", **PLAIN_VIEW, **CORNERS, inputs=np.full((1, 4, 1), u))
    assert caught.value.final == is_final
    assert np.abs(caught.value.state) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("weights", "holds"),
    [([[1, 0], [0, 1]], True), ([[0.1, 0], [0, 1.9]], True), ([[1, 0], [1, 0]], False), ([[1, 0], [-1, 0]], False)],
)
def test_points_of_a_hull_must_surround_its_centre(weights, holds):
    members = {"ellipsoids": [{"Q": [[0.25]], "offset": [0.5]}, {"Q": [[0.25]], "offset": [-0.5]}]}
    law = {"inputs": np.zeros((2, 1, 0)), "gains": np.zeros((2, 1, 0, 1)), "weights": []}
    with pytest.raises(Rejection, match="no law was found" if holds else "centre"):
        step(
            Problem(0),
            members,
            "hull",
            views=[{"frame": [[1]]}],
            directions=[[1], [-1]],
            members=[0, 1],
            spanning=weights,
            **law,
        )
    with pytest.raises(Rejection, match="centre"):
        step(Problem(0), members, "hull", views=[{"frame": [[1]]}], holder=[0], **law)


def test_a_fact_is_worked_out_once():
    file = pinned("unknown.piecewise")
    (goal,) = goals_of(*stated_claim(Entries(file)))
    witnesses = Entries(steps_of(file)[0])
    for fact in (frame_of, stage_of, lifted_stage):
        assert fact(goal, witnesses) is fact(goal, Entries({}))


def test_an_idle_input_keeps_its_limits_in_some_factor():
    """They might admit no input at all."""
    problem = Problem(0.5 * np.eye(2), np.zeros((2, 1)), input={"H": [[1], [-1]], "h": [-1, -1]})
    parts = step(problem, SQUARE, "factors", factors=[{"states": [1]}, {"states": [0]}])
    assert [len(part.goal.problem.input.h) for part in parts] == [0, 2]


@pytest.mark.parametrize(("radius", "holds"), [(0.4, True), (0.6, False), (3, False), (1.75, False)])
def test_a_wide_radius_leaves_an_ellipsoid_no_level(radius, holds):
    problem = Problem(0.5)
    problem.system.modes[0].step.rad[0, 0] = rational(radius)[()]
    with refused_unless(holds, "no linear gain"):
        assert (
            step(problem, {"pieces": [{"H": [], "Q": [[4]]}]}, "ellipsoid", laws=[{"trim": [], "gain": []}], shares=[0])
            == []
        )


@pytest.mark.parametrize(("size", "holds"), [(0.99, True), (1.01, False)])
def test_an_ellipsoid_is_a_hull_of_one(size, holds):
    law = {"inputs": np.zeros((1, 1, 0)), "gains": np.zeros((1, 1, 0, 2)), "weights": [[0, -1, -1, 0, 0.99]]}
    problem = Problem(size * np.array([[0, 1], [1, 0]]))
    with refused_unless(holds, "no law"):
        assert step(problem, {"pieces": [{"H": [], "Q": np.eye(2)}]}, "hull", **PLAIN_VIEW, holder=[0], **law) == []


@pytest.mark.parametrize("rule", ["informed", "into core", "under laws"])
@pytest.mark.parametrize(
    ("push", "limit", "cause"), [(0.299, 1.26, None), (0.301, 1.26, "not kept"), (0.299, 1.24, "passes")]
)
def test_a_piecewise_step_starts_from_the_outer_set_and_ends_in_the_inner_one(rule, push, limit, cause):
    """That is `0.5 * 1.25 + push <= 0.925`."""
    safe = stated({"pieces": [{"H": [], "Q": [[1]]}]}, 1)
    view = {"frame": [[1]], "rays": [[1], [-1]], "cells": [[0], [1]], "pieces": [0, 0], "weights": [[1]]}
    vars(body_of(safe, Entries(view))).update(inner=0.925, outer=1.25)
    witnesses = {"modes": [{"planes": [], "shares": [[1]]}], "anchor": [], "laws": [{"trim": [], "gain": []}]}
    with refused_unless(cause is None, cause):
        goal = loop_goal(Problem(0.5, offset=push, state={"upper": limit}), safe)
        assert Proof(goal).by(rule, views=[view], **witnesses) == []


@pytest.mark.parametrize("own", [0, 0.5])
def test_a_state_that_another_drives_is_no_factor(own):
    with pytest.raises(Rejection, match="ties"):
        step(Problem([[own, 1], [0, 0.5]]), SQUARE, "factors", factors=[{"states": [0]}, {"states": [1]}])


def test_a_factor_keeps_its_inputs_where_they_outnumber_the_states():
    problem = Problem(np.eye(2), [[1, 0, 0], [0, 2, 3]])
    parts = step(problem, SQUARE, "factors", factors=[{"states": [0]}, {"states": [1]}])
    assert [part.goal.problem.system.modes[0].B.tolist() for part in parts] == [[[1]], [[2, 3]]]


def test_a_limit_that_only_the_next_set_lists_is_not_kept():
    problem = Problem(0.1 * np.eye(2), state={"upper": [0.5, None]})
    narrow = stated({"H": SIDES, "h": [0.5, 1, 1, 1]})
    witnesses = {"views": PLAIN_VIEW["views"] * 2, "centring": np.ones(4)}
    with pytest.raises(Rejection, match="passes x1"):
        Proof(Goal(problem, stated(SQUARE), [narrow])).by(
            "elimination", **witnesses, limits={"counts": [1], "rows": [0], "weights": [1]}
        )


def test_each_node_of_a_period_has_only_its_own_mode():
    problem = problem_from_table({"system": {"modes": [{"A": [[0.5]]}, {"A": [[1.5]]}], "periodic": True}})
    assert [[mode.A.item() for mode in at.system.modes] for at in problem.at_nodes] == [[0.5], [1.5]]
