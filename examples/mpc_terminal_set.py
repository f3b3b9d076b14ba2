"""A short-horizon MPC that chases a target beyond a wall. Only with a terminal set does it stay feasible."""

import cvxpy as cp
import numpy as np

import pwse_refine

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
HORIZON, STEPS = 3, 60


def feasible_steps(terminal: pwse_refine.ConvexSet | None) -> int:
    now, x, u = cp.Parameter(2), cp.Variable((HORIZON + 1, 2)), cp.Variable((HORIZON, 1))
    constraints = [x[0] == now, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(x[1:]) <= 1, cp.abs(u) <= 1]
    if terminal is not None:
        constraints += terminal.constraints(x[HORIZON])
    mpc = cp.Problem(cp.Minimize(cp.sum_squares(x[:, 0] - 2)), constraints)
    now.value = np.array([-1.0, 0.0])
    for step in range(STEPS):
        mpc.solve(solver=cp.CLARABEL)
        if u.value is None:
            return step
        now.value = A @ now.value + B @ u.value[0]
    return STEPS


def main() -> tuple[int, int]:
    """Returns for how many steps the MPC is feasible, without the terminal set and with it."""
    box = {"lower": -1, "upper": 1}
    problem = pwse_refine.Problem(A, B, state=box, input=box)
    return feasible_steps(None), feasible_steps(pwse_refine.refine(problem, pieces=12, rounds=0).piecewise)


if __name__ == "__main__":
    print("Feasible for {} steps without the terminal set, and for {} with it".format(*main()))
