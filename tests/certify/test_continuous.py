"""Invariance in continuous time, against Nagumo's condition in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BOX

from pwse_refine import Problem, verify
from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.polytope import Polytope

SQUARE = np.vstack([np.eye(2), -np.eye(2)]), np.ones(4)
WIDE = {"lower": -2, "upper": 2}


@given(seed=st.integers(0, 10**6), rate=st.sampled_from([-1e-2, 1e-2]), speed=st.sampled_from([1e-4, 1, 1e5]))
def test_a_disc_passes_exactly_where_the_symmetric_part_is_negative(seed, rate, speed):
    A = np.random.default_rng(seed).standard_normal((2, 2))
    A += (rate - np.linalg.eigvalsh(A + A.T).max() / 2) * np.eye(2)
    verdict = verify(Problem(speed * A, continuous=True, state=WIDE), Ellipsoid(np.eye(2)))
    assert bool(verdict) == verdict.proved == (rate < 0)


@given(seed=st.integers(0, 10**6), gap=st.sampled_from([-1e-3, 1e-3]))
def test_a_square_passes_exactly_where_the_input_outweighs_each_row(seed, gap):
    A = np.random.default_rng(seed).uniform(0.1, 1, (2, 2))
    most = A.sum(axis=1) + 0.1 + gap
    limits = {"input": {"lower": -most, "upper": most}, "disturbance": {"lower": -0.1, "upper": 0.1}}
    verdict = verify(Problem(A, np.eye(2), continuous=True, state=WIDE, **limits), Polytope(*SQUARE))
    assert bool(verdict) == verdict.proved == (gap > 0)


@pytest.mark.parametrize(
    "certificate",
    [{"step": 0}, {"step": -1}, {"step": 1e-300}, {"step": 1e-9}, {"step": 1, "contraction": 4}, {"step": "1"}],
)
def test_no_certificate_lets_a_growing_plant_pass(certificate):
    for safe in (Ellipsoid(np.eye(2)), Polytope(*SQUARE)):
        safe.certificate = certificate
        assert not verify(Problem(0.5 * np.eye(2), continuous=True, state=WIDE), safe)


def test_a_slow_escape_beside_a_fast_mode_is_found():
    plant = Problem(np.diag([-1e4, 1e-4]), continuous=True, state=WIDE)
    assert not verify(plant, Polytope(*SQUARE))
    assert not verify(plant, Ellipsoid(np.eye(2)))


def test_the_same_matrix_means_another_plant_in_each_kind_of_time():
    passes = {
        (a, continuous): bool(verify(Problem([[a]], continuous=continuous, state=BOX), Ellipsoid([[0.25]])))
        for a in (-3, 0.5)
        for continuous in (None, True)
    }
    assert passes == {(-3, None): False, (-3, True): True, (0.5, None): True, (0.5, True): False}
