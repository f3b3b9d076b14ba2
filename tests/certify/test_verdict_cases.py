"""Small files that once got a wrong verdict. Each stands for a kind of fault."""

import numpy as np
import pytest
from support import case

from pwse_refine import OutsideSetError, SafetyFilter, load_problem, load_set

UNSAFE = ["alg_null", "alg_atol", "cont_spring", "gain_cancel", "output_round", "denormal_listed"]
MISREAD = ["mat_RC", "mat_skew", "mat_prod"]
ESCAPING = ["far_ellipsoid", "creep_mode", "near_line"]


def files(name):
    return case(f"{name}.toml"), case(f"{name}.mat" if name in MISREAD else f"{name}.json")


def loaded(name):
    problem, safe = files(name)
    return load_problem(problem), load_set(safe)


@pytest.mark.parametrize("name", UNSAFE + MISREAD)
def test_a_wrong_set_does_not_pass(cli, name):
    assert cli("verify", *files(name)).status in (1, 2)


@pytest.mark.parametrize("name", ESCAPING)
def test_an_escape_that_a_user_would_notice_is_not_within_tolerance(cli, name):
    assert cli("verify", *files(name)).status == 1


def test_an_escape_by_5e_minus_18_is_no_proof(cli):
    assert cli("verify", *files("rounded_offset"), "--strict").status == 1


@pytest.mark.parametrize("name", ["strip", "line_free_u", "plus_bias", "wide_rays", "far_contains"])
def test_a_right_set_is_proved(cli, name):
    assert cli("verify", *files(name), "--strict").status == 0


def test_a_misspelt_key_is_refused(refused):
    assert "center" in refused("verify", *files("centre_key"))


@pytest.mark.parametrize("name", ["pace_bad", "empty_factor"])
def test_a_malformed_certificate_gives_a_verdict_or_one_line(cli, name):
    outcome = cli("verify", *files(name))
    assert outcome.status in (0, 1, 2)
    assert len((outcome.out + outcome.err).splitlines()) == 1


def test_a_set_need_not_hold_the_centre_in_its_file():
    """It is [-0.9, 0.9] + [2, 3]."""
    problem, safe = loaded("plus_bias")
    assert safe.contains([[0], [1.09], [1.11], [3.89], [3.91]]).tolist() == [False, False, True, True, False]
    assert SafetyFilter(problem, safe)([1.2], [-4]) == pytest.approx([1.1 - 1.2 - 2], abs=1e-6)


def test_rays_have_no_end():
    _, safe = loaded("wide_rays")
    assert safe.contains([[0, 5], [0, 5e6], [1e4, 5], [0, -1.01]]).tolist() == [True, True, False, False]


def test_a_far_limit_lends_no_tolerance_to_a_near_one():
    problem, safe = loaded("far_contains")
    guard = SafetyFilter(problem, safe)
    assert safe.contains([[-40], [-0.001], [0], [1e10]]).tolist() == [False, False, True, True]
    assert guard([0.25], [-1]) == pytest.approx([-0.25], abs=1e-4)
    assert guard([0.25], [-1]) >= -0.25
    with pytest.raises(OutsideSetError):
        guard(np.array([-4000.0]), [0])
