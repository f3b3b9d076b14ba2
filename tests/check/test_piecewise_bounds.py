"""The bounds behind a piecewise proof, against dense sampling and closed forms.

The defects here are far larger than rounding, so that each term of a bound shows.
"""

from contextlib import nullcontext
from itertools import combinations

import numpy as np
import pytest

from pwse_refine.certify.stating import stated_sets
from pwse_refine.certify.witness.cells import body_witnesses
from pwse_refine.check.arithmetic.arrays import forms, unit
from pwse_refine.check.arithmetic.balls import EPS, ROUNDED_UP, Ball
from pwse_refine.check.arithmetic.rationals import rational
from pwse_refine.check.errors import NumericalError, Rejection
from pwse_refine.check.proofs.piecewise import domination, steps
from pwse_refine.check.proofs.piecewise.body import Body, body_of, fan_of
from pwse_refine.check.proofs.piecewise.cones import Complex, SimplicialFan, halved, may_meet
from pwse_refine.check.proofs.piecewise.copositive import _ruled_out, copositive
from pwse_refine.check.proofs.piecewise.domination import Domination
from pwse_refine.check.proofs.piecewise.polarity import _room, excess_above, lack_below
from pwse_refine.check.proofs.piecewise.support import Support
from pwse_refine.check.sets import Pieces
from pwse_refine.check.tables import Entries
from pwse_refine.numerics.geometry.fan import hull_fan
from pwse_refine.paper import ConicPartition, PiecewiseSemiEllipsoid

seeds = pytest.mark.parametrize("seed", range(4))


def circle(count, turn=0.0):
    angles = turn + np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.c_[np.cos(angles), np.sin(angles)]


def wheel(count, turn=0.0):
    """A fan of equal cells in the plane."""
    return SimplicialFan(circle(count, turn), np.c_[np.arange(count), np.roll(np.arange(count), -1)])


def fan_in(n, rng):
    fan = hull_fan(np.vstack([np.eye(n), -np.eye(n), unit(rng.standard_normal((3, n)))]))[0]
    return SimplicialFan(fan.rays, fan.cells)


def disc(count=4, size=1.0, turn=0.0):
    return Support(wheel(count, turn), np.array([size**2 * np.eye(2)] * count))


def values(g, Y):
    """Of the exactly continuous function, by trying every cell."""
    weights = np.einsum("cij,yj->yci", np.linalg.inv(g.fan.R).mT, Y)
    cell = weights.min(axis=2).argmax(axis=1)
    return np.sqrt(forms(g.C[cell], weights[np.arange(len(Y)), cell]))


def dented(depth):
    """`y1^2 + y2^2 - 2 depth |y1 y2|`. Its slope drops by twice the depth across each half-axis."""
    Q = np.array([[[1, -depth * sign], [-depth * sign, 1]] for sign in (1, -1, 1, -1)])
    return Support(wheel(4), Q, worst_kink=1)


@seeds
def test_the_bounds_of_a_function_whose_pieces_do_not_fit(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed % 2
    fan = fan_in(n, rng)
    noise = 1e-4 * rng.standard_normal((len(fan.cells), n, n))
    Q = np.diag(rng.uniform(1, 9, n)) + noise + noise.mT
    g = Support(fan, Q, worst_kink=1)
    Y = unit(rng.standard_normal((4000, n)))
    cell, w = fan.locate(Y)
    heights = values(g, Y)
    assert np.allclose(np.einsum("yi,yij->yj", w, fan.R[cell]), Y)
    assert w.min() > -1e-9
    assert heights.min() / 3 < g.least <= (heights / w.sum(axis=1)).min()
    assert w.sum(axis=1).max() <= g.spread < 1.2 * w.sum(axis=1).max()
    assert 0 < np.abs(forms(Q[cell], Y) - heights**2).max() <= g.misfit < 0.02
    steps_ = 1e-7 * unit(Y @ Q[0])
    assert 0.5 * g.steepest < ((values(g, Y + steps_) - heights) / 1e-7).max() <= g.steepest
    near = unit(Y + 0.01 * rng.standard_normal(Y.shape))
    assert (values(g, Y + near) <= (1 + g.bulge) * (heights + values(g, near))).all()
    assert g.above(Ball(Y)) == pytest.approx(heights, rel=1e-12)
    assert (g.above(Ball(Y, 0.1)) >= values(g, Y + 0.1 * np.sign(Y))).all()
    for wall in np.vstack([fan.R[:, :2].sum(axis=1), fan.rays]):  # each cell on a wall gives the same value there
        weights = fan.H @ wall
        assert np.ptp(forms(g.C, weights)[weights.min(axis=1) > -1e-9]) < 1e-13


def test_the_bounds_of_a_disc_and_of_a_dent():
    g = disc(size=3)
    assert g.spread == pytest.approx(np.sqrt(2) * ROUNDED_UP)
    assert g.least * ROUNDED_UP in (pytest.approx(3 / 2), pytest.approx(3 / np.sqrt(2)))
    assert g.steepest == pytest.approx(3 * 2**0.25 * ROUNDED_UP)  # by the Frobenius norm of Q
    assert g.bulge < 1e-12
    dent = dented(0.01)
    assert dent.least == pytest.approx(0.5 / ROUNDED_UP)
    # Each of four walls has the drop 0.02, over `least`, and doubled. Half of their sum, over `least`, makes it convex.
    assert dent.bulge == pytest.approx(4 * 0.02 * 2 / 2 / dent.least**2 * ROUNDED_UP)
    misfitted = Support(wheel(4), np.array([np.eye(2) * 1.02, *[np.eye(2)] * 3]), worst_kink=1)
    assert misfitted.misfit == pytest.approx(0.01 * 2 * ROUNDED_UP**3)


def test_a_kink_is_refused_from_its_threshold_on():
    dent = dented(0.01)
    size = 0.02 * 2 / dent.least / dent.steepest
    assert Support(dent.fan, dent.Q, size * 1.001).bulge == dent.bulge
    with pytest.raises(Rejection, match=f"drops by {size:.2g} ") as caught:
        Support(dent.fan, dent.Q, size * 0.999)
    assert caught.value.final
    assert sorted(np.abs(caught.value.direction)) == pytest.approx([0, 1])


@pytest.mark.parametrize(
    "fan",
    [
        SimplicialFan(circle(4), wheel(4).cells[:3]),
        SimplicialFan(circle(5), np.array([[0, 2], [2, 4], [4, 1], [1, 3], [3, 0]])),
        SimplicialFan(circle(8), np.array([[0, 2], [2, 1], [1, 4], [4, 6], [6, 0]])),
        SimplicialFan(circle(16), np.array([[0, 4], [4, 8], [8, 10], [10, 9], [9, 12], [12, 0]])),
    ],
    ids=["a gap", "twice round", "a fold", "a small fold"],
)
def test_cones_that_do_not_cover_the_plane_once_are_refused(fan):
    with pytest.raises(Rejection, match="cover the space once") as caught:
        Support(fan, np.array([np.eye(2)] * len(fan.cells)))
    assert caught.value.final


def test_a_function_that_vanishes_or_a_ray_of_another_length_is_refused():
    with pytest.raises(Rejection, match="centre"):
        Support(wheel(4, 0.3), np.array([np.diag([1.0, 0])] * 4), worst_kink=1)
    for factor in (1 + 2e-9, 1 - 2e-9):
        with pytest.raises(NumericalError, match="unit length"):
            Support(SimplicialFan(circle(4) * factor, wheel(4).cells), np.array([np.eye(2)] * 4))


@pytest.mark.parametrize(("turn", "widened"), [(0, 0), (1e-6, 0), (-3e-6, 0), (0, 2e-6), (0, -2e-6)])
@pytest.mark.parametrize("error", [0, 1e-5])
def test_the_mismatch_of_cones_that_are_turned_or_widened(turn, widened, error):
    """Each quadrant has two cells. Its walls miss the cells' by the angle, at a depth of `sin(pi / 8)`."""
    g = disc(8, size=2)
    walls = np.stack([circle(4, np.pi / 2 + turn - widened), circle(4, turn + widened)], axis=1)
    Q = Ball(np.array([4 * (1 + error) * np.eye(2)] * 4))
    shift = 2 * g.spread * abs(turn + widened) / np.sin(np.pi / 8)
    slope = 4 * (1 + error)
    squares = 4 * error * g.spread**2 + 2 * shift * slope + shift**2 * slope
    expected = 1.1 * (squares / g.least**2 + 2 * shift * g.steepest / g.least)
    assert g.mismatch(Ball(walls), Q, np.arange(8) // 2) == pytest.approx(expected, rel=2e-5, abs=1e-11)


def test_cones_or_forms_that_miss_the_cells_are_refused():
    g = disc(8)
    Q = Ball(np.array([np.eye(2)] * 4))
    pieces = np.arange(8) // 2
    walls = Ball(np.stack([circle(4, np.pi / 2), circle(4)], axis=1))
    for cause, arguments in [
        ("no cell", (walls, Q, pieces.clip(0, 2))),
        ("cones do not fit", (-walls, Q, pieces)),
        ("cones do not fit", (Ball(walls.mid + 3e-5), Q, pieces)),
        ("cones do not fit", (walls[:, :1], Q, pieces)),
        ("pieces do not fit", (walls, Q * 1.001, pieces)),
    ]:
        with pytest.raises(NumericalError, match=cause):
            g.mismatch(*arguments)


@pytest.mark.parametrize("excess", [5e-10, 5e-7, 5e-5])
def test_how_far_a_guess_is_from_the_polar(excess):
    """The polar of a disc of radius 2 has the radius 1/2. The shares go in steps of `sqrt(10)`, and count half."""
    g = disc(6, size=2)
    assert excess <= excess_above(g, disc(5, 0.5 / (1 + excess), 0.2)) <= 7 * excess
    assert excess_above(g, disc(5, 0.5 * (1 + excess), 0.2)) == 1e-12
    for size, least, most in ((0.5 * (1 + excess), 2 * excess, 14 * excess), (0.5 / (1 + excess), 1e-12, 1e-12)):
        G = disc(6, size)
        walls = Ball(G.fan.H + 0.1 * G.fan.R.sum(axis=1, keepdims=True))
        assert least <= lack_below(G, G.fan.R / 4, walls, Ball(g.Q)) <= most
    with pytest.raises(NumericalError):
        lack_below(G, G.fan.R / 4, Ball(G.fan.H - 0.01 * G.fan.R.sum(axis=1, keepdims=True)), Ball(g.Q))
    with pytest.raises(NumericalError):
        excess_above(g, disc(5, 0.499))


def quadrants(form, error=3e-7):
    """A disc but for one piece, which is a little larger."""
    Q = np.array([np.eye(2) * (1 + error), *[np.eye(2)] * 3])
    return PiecewiseSemiEllipsoid(ConicPartition.orthants(2), Q, form, [1, 2])


@pytest.mark.parametrize("form", ["support", "gauge"])
def test_a_body_has_the_factors_of_its_defects(form, monkeypatch):
    safe = quadrants(form)
    witnesses = Entries(body_witnesses(*stated_sets(safe), safe))
    made = Support.__init__

    def bulging(self, *arguments):
        made(self, *arguments)
        self.bulge = 0.03

    monkeypatch.setattr(Support, "__init__", bulging)
    monkeypatch.setattr(Support, "mismatch", lambda *_: 0.02)
    monkeypatch.setattr("pwse_refine.check.proofs.piecewise.body.lack_below", lambda *_: 0.05)
    monkeypatch.setattr("pwse_refine.check.proofs.piecewise.body.excess_above", lambda *_: 0.07)
    body = body_of(*stated_sets(safe), witnesses)
    expected = (0.98 / 1.03, 1.02) if form == "support" else (0.95 * 0.98 / 1.02 / 1.03, 1.07 / 0.98)
    assert (body.inner, body.outer) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("form", ["support", "gauge"])
def test_a_set_lies_between_the_factors_of_its_body(form):
    safe = quadrants(form, 1e-7)
    (stated,) = stated_sets(safe)
    witnesses = body_witnesses(stated, safe)
    body = body_of(stated, Entries(witnesses))
    Y = circle(50, 0.1)
    ratios = (safe.support(Y) - Y @ safe.center) / values(body.g, Y @ witnesses["frame"])
    assert 0.999 < body.inner <= ratios.min() <= ratios.max() <= body.outer < 1.001
    assert stated.size == pytest.approx(np.ones(2))


@pytest.mark.parametrize(("distance", "holds"), [(0.2, True), (1.59, True), (1.61, False)])
def test_which_points_a_body_holds(distance, holds):
    body = Body(disc(6, size=2), 0.8, 1.5, Ball(np.array([[4.0, 0], [0, 4], [9, 9]])))
    point = np.array([1, 3]) + distance * np.array([0.6, -0.8])
    assert body.holds(Ball(point), np.array([2, 6, -1])) == holds
    assert body.heights(Ball(np.array([[0.0, -3]]))) == pytest.approx(3 * 2 * 1.5)
    assert body.heights(Ball(np.array([[1.0, 0]]))) == pytest.approx(2 * 1.5 + 9)


@pytest.mark.parametrize(("size", "holds"), [(1, True), (1 + 1e-7, False), (1 - 1e-7, False)])
def test_a_lifted_set_must_have_the_set_as_its_shadow(size, holds, monkeypatch):
    halves = np.array([[[1.0]], [[-1.0]]])
    stated = Pieces(np.zeros(1), np.zeros(1), halves, np.ones((2, 1, 1)), np.zeros((1, 1)), False)
    lifted = {"input": [0.5], "frame": [[size, 0], [0.3, 2]], "rays": circle(4), "cells": wheel(4).cells}
    view = {"frame": [[1]], "rays": halves[:, 0], "cells": [[0], [1]], "pieces": [0, 1], "weights": [[1]]}
    witnesses = Entries(view | {"lifted": lifted | {"forms": np.array([np.eye(2)] * 4)}})
    vars(body_of(stated, witnesses)).update(inner=0.8, outer=1.3)
    bulging = disc()
    bulging.bulge = 0.25
    monkeypatch.setattr(steps, "guessed_support", lambda *_: bulging)
    with nullcontext() if holds else pytest.raises(Rejection, match="not the shadow"):
        view, body = steps._lifted(stated, witnesses, 1)
        loss = 1.25 * (1 + 3e-8)
        assert (body.inner, body.outer) == pytest.approx((0.8 / loss, 1.3 * loss), rel=1e-12)
        assert view.center.tolist() == [0, 0.5]
        assert body.plus.mid.tolist() == [[0, 0]]


def drawn_claim(seed, radius=0.0):
    """Its slack along a dense net of directions, with the worst that the radii allow; and the claim for a factor."""
    rng = np.random.default_rng(seed)
    n = 2 + seed % 2
    source, target = (
        Support(fan, np.array([np.diag(rng.uniform(1, 3, n))] * len(fan.cells)))
        for fan in (fan_in(n, rng), fan_in(n, rng))
    )
    A = rng.standard_normal((n, n))
    load = 0.3 * rng.standard_normal((2, 3, n))
    inputs = 0.4 * rng.standard_normal((1, 2, n))
    lines = unit(rng.standard_normal((n - 2, n)))
    Y = circle(20_000) @ np.linalg.svd(np.vstack([lines, np.zeros(n)]))[2][-2:]
    sizes = radius * np.abs(Y).sum(axis=1)
    images = Y @ A
    heights = np.sqrt(forms(target.Q[0], images + sizes[:, None] * np.sign(images)))
    net = (load @ Y.T).max(axis=1).sum(axis=0) - (inputs @ Y.T).max(axis=1).sum(axis=0) + 3 * sizes
    needed = (heights + net) / np.sqrt(forms(source.Q[0], Y))
    planes = (inputs[:, 0] - inputs[:, 1])[: seed // 2]
    balls = [Ball(entries, radius) for entries in (A, load, inputs)]
    return needed.max(), lambda factor: Domination(source, target, balls[0], factor, *balls[1:], Ball(lines), planes)


@pytest.mark.parametrize("seed", range(8))
def test_domination_is_proved_just_where_it_is_true(seed, monkeypatch):
    needed, claim_for = drawn_claim(seed)
    monkeypatch.setattr(domination, "_MOST_CONES", 300)  # a good division needs far fewer
    assert not len(claim_for(needed * (1 + 1e-5)).counterexamples())
    claim = claim_for(needed * (1 - 1e-5))
    Y = unit(claim.counterexamples())
    net = (claim.load.mid @ Y.T).max(axis=1).sum(axis=0) - (claim.input_support.mid @ Y.T).max(axis=1).sum(axis=0)
    assert len(Y)
    assert (values(claim.target, Y @ claim.A.mid) + net > claim.factor * values(claim.source, Y) - 1e-9).all()


@seeds
def test_domination_pays_for_the_radii(seed):
    needed, claim_for = drawn_claim(seed, radius=1e-3)
    assert len(claim_for(needed).counterexamples())
    assert not len(claim_for(needed * 1.05).counterexamples())


def test_domination_gives_up_where_it_can_settle_nothing(monkeypatch):
    needed, claim_for = drawn_claim(0)
    with pytest.raises(NumericalError, match="rounding uses up"):
        drawn_claim(0, radius=0.3)[1](needed).counterexamples()
    for name in ("_MOST_CONES", "_MOST_DIVISIONS"):
        with monkeypatch.context() as patch, pytest.raises(Rejection, match="neither"):
            patch.setattr(domination, name, 1)
            claim_for(needed * (1 + 1e-7)).counterexamples()


def test_a_concave_target_is_not_judged_by_its_chords():
    """At its kinks the dent reaches 1. The source's rays lie beside them, and their chords pass below."""
    source = Support(wheel(64, np.pi / 64), np.array([np.eye(2)] * 64))
    none = steps.InputSupport.none(2)
    for factor, holds in ((0.9995, False), (1.0005, True)):
        claim = Domination(source, dented(0.1), Ball(np.eye(2)), factor, none.points, *none)
        assert (not len(claim.counterexamples())) == holds


def test_each_error_in_a_domination_is_charged(monkeypatch):
    """The sums that the comments in `_Prover` derive, with every term made large enough to see."""
    monkeypatch.setattr(domination, "_SLIP", 1e-4)
    source, target = disc(6, size=2), disc(8, size=3)
    source.misfit, target.misfit = 1e-14, 3e-13
    target.H = Ball(target.H.mid, 1e-4)
    load = Ball(np.array([[[3.0, 4], [0, 1]], [[0, 2], [1, 0]]]), 1e-4)
    inputs = Ball(np.array([[[0.0, 1], [0, -6]]]), 2e-4)
    claim = Domination(
        source, target, Ball(np.diag([0.3, 0.4]), 1e-5), 1.5, load, inputs, Ball(np.eye(2), 3e-5), np.zeros((0, 2))
    )
    prover = domination._Prover(claim)
    stretch = np.linalg.norm(np.diag([0.3, 0.4]) + 1e-5)
    slip = 1e-4 * source.spread
    reach = np.linalg.norm([[3.0001, 4.0001], [1e-4, 2.0001], [2e-4, 6.0002]], axis=1).sum()
    slope = target.steepest * stretch + 1.5 * source.steepest + reach
    error = target.steepest * 4e-5 + 4e-4 + 4e-4 + slope * (10 * slip + 2 * 12e-5)
    factor = 1.5 - ROUNDED_UP * error / source.least
    rounding = 4 * 4 * EPS * np.sqrt(2)
    exactly = {"rel": 1e-9, "abs": 0}
    assert pytest.approx(source.Q * factor**2, **exactly) == prover.Q
    assert prover.Q_error == pytest.approx((1e-14 + 4 * rounding) * factor**2 * ROUNDED_UP, **exactly)
    assert prover.ahead_error == pytest.approx((3e-13 + 2 * 9 * rounding) * stretch**2 * ROUNDED_UP, **exactly)
    assert prover.leeway == pytest.approx((slip + 2e-4 * np.sin(np.pi / 4)) * stretch * 2, **exactly)
    assert prover.negligible == pytest.approx(1e-4 * reach, **exactly)


@pytest.mark.parametrize("push", [-2.5, -0.7, -0.1, 0.0, 0.4])
def test_the_allowed_form_is_below_the_square_and_touches_it(push):
    """On a cone of 30 degrees, for `h = 2 |y|` and a linear part that may be of either sign."""
    none = steps.InputSupport.none(2)
    linear = push * np.array([1, 0.5])
    prover = domination._Prover(Domination(disc(12, 2), disc(), Ball(np.eye(2)), 1, Ball(-linear[None, None]), *none))
    R = wheel(12).R[:1]
    allowed, valid = prover._allowed(R, np.zeros(1, int))
    w = np.c_[np.linspace(0, 1, 41), np.linspace(1, 0, 41)]
    gaps = (2 * np.linalg.norm(w @ R[0], axis=1) + w @ R[0] @ linear) ** 2 - forms(allowed.mid[0], w)
    assert valid[0] == (push > -2)
    assert not valid[0] or (gaps.min() > -1e-14 and gaps[20] < 1e-9 and gaps.max() < 0.06 * abs(push) + 1e-9)


def test_a_cone_is_cut_at_a_kink_that_loses_much_and_else_at_its_longest_edge():
    R = unit(np.array([[[1, 0, 0.2], [0, 1, 0.2], [1, 0.1, 0.5]]]))
    w = np.array([[0.7, 0.2, 0.1]])
    g = Support(fan := fan_in(3, np.random.default_rng(0)), np.array([np.eye(3)] * len(fan.cells)))
    none = steps.InputSupport.none(3)
    kink = np.array([[[1.0, -3, 0], [0, 0, 0]]])
    for load, inputs in ((Ball(kink), none.points), (none.points, Ball(kink))):
        prover = domination._Prover(Domination(g, g, Ball(np.eye(3)), 1, load, inputs, none.lines, none.planes))
        assert np.abs(prover._inner_cut(R, w, np.array([-0.01]))) == pytest.approx(np.abs(R @ kink[0, 0]))
        assert prover._inner_cut(R, w, np.array([-9.0])).tolist() == [[1, -1, 0]]


@seeds
def test_a_split_and_a_section_lose_no_direction(seed):
    rng = np.random.default_rng(seed)
    fan = fan_in(3, rng)
    normal = rng.standard_normal(3) * [1, 1, seed % 2]
    halves, parents = fan.split(normal)
    sides = halves.R @ normal
    assert ((sides.min(axis=1) > -1e-9) | (sides.max(axis=1) < 1e-9)).all()
    assert (fan.H[parents] @ halves.R.mT > -1e-9).all()
    weights = np.linalg.inv(halves.R).mT @ rng.standard_normal((3, 300))
    assert ((weights > 0).all(axis=1).sum(axis=0) == 1).all()
    flat, parents = fan.section(normal)
    assert isinstance(flat, Complex)
    assert np.abs(flat.rays @ normal).max() < 1e-9
    assert (fan.H[parents] @ flat.R.mT > -1e-9).all()
    assert np.arccos((flat.R[:, 0] * flat.R[:, 1]).sum(axis=1)).sum() == pytest.approx(2 * np.pi)


def test_a_direction_is_located_where_the_walk_gives_up(monkeypatch):
    monkeypatch.setattr("pwse_refine.check.proofs.piecewise.cones._MOST_WALK_STEPS", 0)
    cell, w = wheel(6).locate(circle(12, 0.1))
    assert cell.tolist() == np.repeat(range(6), 2).tolist()
    assert w.min() > 0


@seeds
def test_a_simplex_is_dropped_just_if_it_misses_two_walls(seed):
    side = np.random.default_rng(seed).standard_normal((300, 2, 3))
    blends = np.linspace(0, 1, 2001)[:, None, None]
    heights = ((1 - blends) * side[:, 0] + blends * side[:, 1]).max(axis=2).min(axis=0)
    kept = np.isin(np.arange(300), may_meet(side, 0.2))
    assert kept[heights > 0.21].all()
    assert not kept[heights < 0.2].any()


def test_a_simplex_is_halved_where_its_side_is_zero():
    halves = halved(np.eye(3)[None], np.array([[3.0, 0.5, -1]]))
    assert halves.tolist() == [[[1, 0, 0], [0, 1, 0], [0.25, 0, 0.75]], [[0.25, 0, 0.75], [0, 1, 0], [0, 0, 1]]]


@pytest.mark.parametrize("size", [2, 3, 4])
def test_copositivity_is_proved_just_where_it_is_true(size):
    """The least value on the simplex is at a stationary point of some face."""
    S = np.random.default_rng(size).standard_normal((200, size, size))
    S = S + S.mT + 3 * np.eye(size)
    least = np.full(len(S), np.inf)
    for face in (list(face) for count in range(size) for face in combinations(range(size), count + 1)):
        v = np.linalg.solve(S[:, face][:, :, face], np.ones(len(face)))
        is_inside = (v / v.sum(axis=1, keepdims=True) > 0).all(axis=1)
        least = np.minimum(least, np.where(is_inside, 1 / v.sum(axis=1), np.inf))
    assert copositive(S - least[:, None, None] + 1e-9)[0].all()
    below = S - least[:, None, None] - 1e-9
    proved, points = copositive(below)
    assert not proved.any()
    assert (forms(below, points) < 0).all()
    assert points.min() >= 0


@pytest.mark.parametrize("size", [2, 3, 4])
def test_no_matrix_that_is_negative_by_a_rounding_is_copositive(size):
    """Each is semidefinite with a positive null vector, and then rounded. Its value there decides, in rationals."""
    rng = np.random.default_rng(size)
    w = rng.uniform(0.5, 1, (1500, size))
    roots = rng.standard_normal((len(w), size, size))
    roots -= (roots @ w[..., None]) * w[:, None] / (w * w).sum(axis=1)[:, None, None]
    S = roots.mT @ roots
    S = (S + S.mT) / 2
    is_negative = (rational(w)[:, None] @ rational(S) @ rational(w)[..., None])[:, 0, 0] < 0
    assert is_negative.sum() > 500
    assert not copositive(S[is_negative])[0].any()


def test_a_face_is_ruled_out_only_beyond_the_rounding_of_its_test():
    """The matrix is definite, and its null vector gains 2^-k. Far above the rounding that shows, and at it not."""
    base = 3 * np.eye(3) - 1
    assert _ruled_out((base + 2.0**-40 * np.eye(3))[None])[0].all()
    assert not _ruled_out((base + 2.0**-49 * np.eye(3))[None])[0].any()
    ruled_out, points = _ruled_out(np.array([np.eye(3), base - 0.1 * np.eye(3)]))
    assert ruled_out.tolist() == [True, False]
    assert points == pytest.approx(np.full((2, 3), 1 / 3))


def test_the_slope_is_bounded_by_the_lesser_of_two_ways():
    g = disc(6, size=3)
    g.least = 12.0
    assert g._steepest(Ball(g.fan.R @ g.Q)) == pytest.approx(9 / 12 * ROUNDED_UP)


def test_the_room_of_a_polar_is_below_the_square():
    g = disc(6, size=7)
    assert _room(g) == pytest.approx(0.499 * (g.C + g.least**2 * np.eye(2)))


def test_the_worst_counterexample_comes_first():
    none = steps.InputSupport.none(2)
    claim = Domination(disc(24), disc(4), Ball(np.diag([1.5, 1.1])), 1, none.points, *none)
    Y = claim.counterexamples()
    excesses = np.linalg.norm(Y @ claim.A.mid, axis=1) - np.linalg.norm(Y, axis=1)
    assert len(Y) >= 24
    assert (np.diff(excesses) < 1e-9).all()


def test_free_inputs_that_repeat_give_one_line():
    lines = steps._orthonormal(Ball(np.array([[3.0, 4, 0], [-6, -8, 1e-7]])))
    assert np.abs(lines.mid) == pytest.approx(np.array([[0.6, 0.8, 0]]), abs=1e-7)
    assert len(steps._orthonormal(Ball(np.array([[1.0, 0, 0], [1, 1e-4, 0]])))) == 2


def test_summands_that_are_only_the_origin_leave_their_radius():
    parts = Ball(np.array([[[1.0], [2]]]), 0.25), Ball(np.zeros((1, 1, 1)), 0.5), Ball(np.array([[[3.0], [4], [5]]]))
    joined = steps._summands(*parts)
    assert joined.mid[..., 0].tolist() == [[1, 2, 1], [3, 4, 5]]
    assert joined.rad[..., 0].tolist() == [[1.25] * 3, [1] * 3]


@pytest.mark.parametrize(
    ("n", "cells", "holds"), [(12, 100_000, True), (13, 1, False), (14, 1, False), (1, 100_001, False)]
)
def test_a_fan_has_a_largest_size(n, cells, holds):
    with nullcontext() if holds else pytest.raises(Rejection, match="too large"):
        assert fan_of(Entries({"rays": np.eye(n), "cells": np.zeros((cells, n), int)}), n).n == n


def test_a_kink_above_the_documented_size_is_a_fault():
    assert Support(wheel(4), dented(1e-6).Q).bulge > 0
    with pytest.raises(Rejection, match="slope drops"):
        Support(wheel(4), dented(1e-5).Q)


@pytest.mark.parametrize(("radius", "holds"), [(0.12, True), (0.13, False)])
def test_rounding_may_take_up_to_half_of_the_set(radius, holds):
    none = steps.InputSupport.none(2)
    g = disc()
    g.least = 0.5
    claim = Domination(g, g, Ball(np.zeros((2, 2))), 1, Ball(np.zeros((1, 1, 2)), radius), *none)
    with nullcontext() if holds else pytest.raises(NumericalError, match="uses up"):
        assert not len(claim.counterexamples())


def test_a_push_that_is_only_rounding_counts_as_none():
    none = steps.InputSupport.none(2)
    load = Ball(np.array([[[4e-13, -1]]]))
    prover = domination._Prover(Domination(disc(), disc(), Ball(np.eye(2)), 1, load, *none))
    allowed, _ = prover._allowed(np.eye(2)[None], np.zeros(1, int))
    assert allowed.mid[0, 0, 0] == pytest.approx(prover.Q[0, 0, 0], abs=1e-14, rel=0)
