"""Wrong series must not pass. The referee is the support function's own inequality."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BOX

from pwse_refine import InputError, Problem, load_set, tube, verify
from pwse_refine.sets.series import SeriesSet
from pwse_refine.sets.tables import set_from_table, set_table

STEP = np.array([[0.5, 0.3, 0], [-0.3, 0.5, 0.1], [0, 0.2, 0.4]])
RANGE = {"lower": [-1, 0, -0.2], "upper": [1, 0.5, 0.2]}
PLANT = Problem(STEP, disturbance=RANGE)


@cache
def series():
    return tube(PLANT).set


def changed(**parts):
    safe = series()
    return SeriesSet(**{name: getattr(safe, name) for name in ("step", "points", "count", "tail", "center")} | parts)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_a_series_that_passes_is_invariant(seed):
    rng = np.random.default_rng(seed)
    name = rng.choice(["step", "points", "tail", "center"])
    part = getattr(series(), name)
    perturbed = changed(**{name: part * (1 + 10 ** rng.uniform(-6, 0) * rng.standard_normal(part.shape))})
    Y = rng.standard_normal((2000, 3))
    ahead = perturbed.support(Y @ STEP) + np.maximum(Y * RANGE["lower"], Y * RANGE["upper"]).sum(axis=1)
    assert not verify(PLANT, perturbed) or (ahead <= perturbed.support(Y)).all()


def test_each_flaw_is_seen():
    safe = series()
    assert verify(PLANT, safe).proved
    for wrong in (
        {"count": safe.count // 2},
        {"tail": safe.tail / 10},
        {"points": safe.points * 0.99},
        {"step": STEP.T},
    ):
        assert not verify(PLANT, changed(**wrong))
    assert not verify(PLANT, changed(points=safe.points[:2]))
    assert not verify(PLANT, changed(step=2 * np.eye(3)))
    assert not verify(Problem(modes=[{"A": STEP}, {"A": 1.05 * STEP}], disturbance=RANGE), safe)
    assert not verify(Problem(STEP, offset=0.01, disturbance=RANGE), safe)
    reach = safe.support(np.eye(3))
    for factor, failed in ((1 + 1e-6, None), (1 - 1e-9, "state limits")):
        assert verify(Problem(STEP, state={"upper": reach * factor}, disturbance=RANGE), safe).failed == failed


def test_a_half_segment_is_no_segment():
    """The offset could be taken up by a summand that reached the other way too."""
    plant, safe = Problem(STEP, offset=[-0.1, 0, 0], disturbance=RANGE), series()
    whole, half = (np.r_[safe.points, [[[0.11, 0, 0], [end, 0, 0]]]] for end in (-0.11, 0))
    assert verify(plant, changed(points=whole, count=60)).proved
    assert not verify(plant, changed(points=half, count=60))


def test_with_inputs_it_needs_its_gain_and_keeps_their_limits():
    plant = {"A": STEP + np.eye(3), "B": np.eye(3), "disturbance": RANGE}
    safe = changed()
    assert verify(Problem(**plant), safe).failed == "certificate"
    safe.certificate = {"gain": (-np.eye(3)).tolist()}
    assert verify(Problem(**plant), safe).proved
    assert not verify(Problem(**plant, input=BOX), safe)


@pytest.mark.parametrize("ending", ["json", "npz", "mat"])
def test_its_files(ending, tmp_path):
    series().save(tmp_path / f"tube.{ending}")
    assert set_table(load_set(tmp_path / f"tube.{ending}")) == set_table(series())


@pytest.mark.parametrize("count", [0, 1.5, 10**9])
def test_a_bad_count_is_named(count):
    with pytest.raises(InputError, match="series_count"):
        set_from_table(set_table(series()) | {"series_count": count})


def test_its_gauge_and_constraints_agree_with_its_support():
    safe, y, x = series(), np.array([1, -2, 0.5]), cp.Variable(3)
    assert cp.Problem(cp.Maximize(y @ x), safe.constraints(x)).solve(cp.CLARABEL) == pytest.approx(safe.support(y))
    assert safe.gauge(x.value) == pytest.approx(1, abs=1e-6)
    cube = tube(Problem(0.5 * np.eye(3), disturbance=BOX)).set
    assert cube.volume == pytest.approx(4**3, rel=0.04)


def test_a_centre_near_the_boundary_does_not_make_outside_points_count_as_inside():
    """The set is the interval from -1e-9 to just above 1."""
    series = SeriesSet([[0.0]], [[[0.0], [1.0]]], 1, [[1e-9]], [0.0])
    assert series.gauge([-2e-7]) == pytest.approx(200)
    assert not series.contains([-2e-7])
