"""The controller sees `x + v`."""

import itertools

import numpy as np
import pytest
from plants import PLAIN
from support import BOX, seeded

from pwse_refine import InputError, Problem, SafetyFilter, open_run, verify
from pwse_refine.paper import Polytope

NOISE = {"lower": [-0.01, -0.02], "upper": [0.02, 0.005]}


def test_the_closed_form_in_one_state(tmp_path):
    """With y+ = 2y + u - 2v + v+, the end r obeys `2r - 1 + 3 |v| <= r`. A limit on x loses |v|."""
    noise = {"lower": -0.1, "upper": 0.1}
    plant = Problem(2, 1, state={"lower": -5, "upper": 0.5}, input=BOX, noise=noise)
    assert seeded(plant, out=tmp_path / "run").polytope.support([[1], [-1]]) == pytest.approx([0.4, 0.7], abs=1e-5)
    assert open_run(tmp_path / "run").problem.fingerprint == plant.fingerprint
    for ends, is_safe in (([0.399, 0.699], True), ([0.401, 0.699], False), ([0.399, 0.701], False)):
        assert bool(verify(plant, Polytope([[1], [-1]], ends))) == is_safe


@pytest.mark.parametrize(
    "more", [{}, pytest.param({"output": {"C": [[1, 0]], "D": [[-1]], **BOX}}, marks=pytest.mark.long)]
)
def test_the_true_state_keeps_its_limits_on_every_kind_of_set(more):
    plant, true = Problem(**PLAIN | more, noise=NOISE), Problem(**PLAIN | more)
    kinds = "polytope", "piecewise", "implicit", "hull"
    run, rng = seeded(plant, pieces=12, steps=2, ellipsoids=7, sets=kinds), np.random.default_rng(0)
    corners = np.array(list(itertools.product(*zip(NOISE["lower"], NOISE["upper"], strict=True))))
    for kind in ("ellipsoid", *kinds):
        safe = getattr(run, kind)
        guard, x = SafetyFilter(plant, safe, verify=False), safe.center
        for step in range(60):
            u = guard(x + corners[rng.integers(4)], 9 * (-1) ** (step // 30))
            assert (true.state.H @ x <= true.state.h).all() and (true.joint.H @ np.r_[x, u] <= true.joint.h).all()
            x = PLAIN["A"] @ x + PLAIN["B"] @ u


def test_past_inputs_have_no_noise():
    plant = Problem(**PLAIN | {"input": BOX | {"delay": 1}}, noise=NOISE)
    assert not plant.disturbance.E[0, 2].any() and plant.state.h[-2:].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"noise": {"upper": 0.1}}, "noise: it must be bounded"),
        ({"noise": 0.1}, "noise: expected a table"),
        ({"noise": {"lower": [0, 0, 0], "upper": 1}}, "noise.lower: expected 2 entries"),
        ({"noise": BOX}, "noise: it is too large; no measurement shows that x2 <= 1 and x2 >= -0.8"),
        ({"noise": NOISE, "disturbance": NOISE | {"measured": True}}, "disturbance.measured = false"),
    ],
)
def test_bad_noise_is_named(more, message):
    with pytest.raises(InputError, match=message):
        Problem(**PLAIN | more)
