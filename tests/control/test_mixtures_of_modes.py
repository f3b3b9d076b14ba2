"""A measured mixture of the modes, as gain scheduling has it."""

import numpy as np
import pytest
from hostile import near_boundary
from plants import EXPLICIT, A, B, run_of
from support import BOX, seeded

from pwse_refine import InputError, Problem, SafetyFilter


@pytest.mark.parametrize("E", [[1, 0], [0, 1]], ids=["shared E", "own E"])
def test_the_next_state_of_the_mixture_stays_inside(E):
    modes = [{"A": A, "B": B, "E": [1, 0]}, {"A": A - [[0, 0], [0.3, 0.1]], "B": B, "E": E}]
    plant = Problem(modes=modes, mode_known=True, state=BOX, input=BOX, disturbance={"lower": -0.01, "upper": 0.02})
    run, rng = seeded(plant, pieces=12, facets=60, ellipsoids=7, sets=EXPLICIT), np.random.default_rng(0)
    for safe in (getattr(run, kind) for kind in EXPLICIT):
        guard = SafetyFilter(plant, safe, verify=False)
        for _ in range(8):
            x, wanted, weights = near_boundary(safe, rng, 1 - 1e-7), rng.choice([-9, 9]), rng.dirichlet([1, 1])
            u = guard(x, wanted, mode=weights)
            ahead = sum(share * mode["A"] for share, mode in zip(weights, modes, strict=True)) @ x + B @ u
            worst = safe.gauge(ahead + np.outer([-0.01, 0.02], weights @ [[1, 0], E])).max()
            assert worst <= 1 + 1e-6
            assert abs(u[0]) == pytest.approx(1) or worst > 0.98
        assert guard(x, wanted, mode=[0, 1]) == pytest.approx(guard(x, wanted, mode=1), abs=1e-6)


@pytest.mark.parametrize(
    ("mode", "message"),
    [([0.5, 0.5], "differ in B"), ([0.5, 0.6], "sum to 1"), ([2, -1], "not be negative"), ([1], "expected 2 entries")],
)
def test_misuse_is_named(mode, message):
    run = run_of("known modes")
    with pytest.raises(InputError, match=message):
        SafetyFilter(run.problem, run.polytope, verify=False)([0, 0], 0, mode=mode)
