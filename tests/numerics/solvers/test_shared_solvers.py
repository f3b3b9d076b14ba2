"""The solvers keep state between calls, which must reach neither the user's own solves nor a wrong answer."""

import highspy
import numpy as np
import pytest

from pwse_refine.control.admissible import AdmissibleInputs
from pwse_refine.control.cutting import Transition
from pwse_refine.control.planning import PlanStep
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.sets.implicit import ImplicitSet


def users_solve():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 2)
    highs.addVars(1, np.zeros(1), np.ones(1))
    return highs.run()


def test_the_user_may_run_highs_on_two_threads_before_and_after():
    for _ in range(2):
        assert LinearProgram(np.array([[2.0]]), np.array([3.0])).maximum(np.ones(1)) == 1.5
        assert users_solve() == highspy.HighsStatus.kOk
    highspy.Highs.resetGlobalScheduler(True)


def test_a_failed_update_of_the_filters_program_gives_no_stale_input():
    class Refusing:
        def update(self, **_):
            return -1

        def solve(self):
            pytest.fail("the point would be that of the last step")

    interval = ImplicitSet([[1, 1], [-1, -1], [0, 1], [0, -1]], [0.5, 0.5, 0.5, 0.5], [0])  # [-1, 1]
    rows = np.array([[1.0], [-1.0]])
    planner = PlanStep(interval, np.eye(1), np.zeros((1, 1, 1)), rows)
    planner._warm.program = Refusing()
    u = planner.nearest(
        [Transition(np.array([0.75]), np.eye(1), None, 1.0)],
        np.array([2.0]),
        AdmissibleInputs(rows, np.full(2, 2.0)),
        1.0,
    )
    assert u == pytest.approx([0.25], abs=1e-6)
