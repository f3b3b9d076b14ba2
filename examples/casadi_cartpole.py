"""A nonlinear MPC of a cart-pole in CasADi, with a terminal set and a terminal cost from its linearisation.

The contraction leaves room for the error of the linearisation. That is a design choice, and no proof for the nonlinear
plant: for one, bound that error and enter it as a disturbance.
"""

import casadi
import numpy as np

import pwse_refine
import pwse_refine.casadi

STEP, HORIZON, STEPS = 0.05, 6, 60
LIMITS, FORCE = np.array([1.0, 0.25, 2.0, 1.5]), 15.0  # cart position, pole angle, and their rates


def dynamics() -> casadi.Function:
    """One step of Euler's method. The cart and the pole weigh 1 kg each, and the pole is 1 m long."""
    x, force = casadi.SX.sym("x", 4), casadi.SX.sym("force")
    _, angle, speed, turning = casadi.vertsplit(x)
    sine, cosine = casadi.sin(angle), casadi.cos(angle)
    cart = (force + sine * (10 * cosine - turning**2)) / (1 + sine**2)
    following = x + STEP * casadi.vertcat(speed, turning, cart, cart * cosine + 10 * sine)
    return casadi.Function(
        "step", [x, force], [following, casadi.jacobian(following, x), casadi.jacobian(following, force)]
    )


def main() -> tuple[float, float, float]:
    """Returns the gauge at the start and at the end, and the largest share of a limit that was used."""
    step = dynamics()
    _, A, B = (own.full() for own in step(np.zeros(4), 0))
    box = {"state": {"lower": -LIMITS, "upper": LIMITS}, "input": {"lower": -FORCE, "upper": FORCE}}
    problem = pwse_refine.Problem(A, B, contraction=0.97, **box)
    safe = pwse_refine.refine(problem, pieces=60, rounds=0, workers=0, sets="piecewise").piecewise
    terminal = pwse_refine.terminal_cost(problem, safe, 1 / LIMITS**2, 1 / FORCE**2)

    opti = casadi.Opti()
    X, U, start = opti.variable(4, HORIZON + 1), opti.variable(HORIZON), opti.parameter(4)
    opti.subject_to(X[:, 0] == start)
    # The last state lies in the set times `scale`, so the least scale is its gauge. This form has no kinks.
    scale = opti.variable()
    opti.subject_to(opti.bounded(0.01, scale, 1))
    opti.set_initial(scale, 1)
    pwse_refine.casadi.constrain(opti, safe, X[:, -1] / scale)
    cost = terminal.weight * scale**2
    for k in range(HORIZON):
        opti.subject_to(X[:, k + 1] == step(X[:, k], U[k])[0])
        opti.subject_to(opti.bounded(-LIMITS, X[:, k + 1], LIMITS))
        cost += casadi.sumsqr(X[:, k] / LIMITS) + (U[k] / FORCE) ** 2
    opti.subject_to(opti.bounded(-FORCE, U, FORCE))
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-5, "acceptable_tol": 1e-3})

    x = np.array([1.0, 0.0, 1.0, 0.0])
    states = [x := 0.95 * x / safe.gauge(x)]
    for _ in range(STEPS):
        opti.set_value(start, x)
        states.append(x := step(x, opti.solve().value(U[0]))[0].full().ravel())
    return float(safe.gauge(states[0])), float(safe.gauge(x)), float(np.abs(states / LIMITS).max())


if __name__ == "__main__":
    print("The gauge falls from {:.2f} to {:.3f}, and the states use at most {:.0%} of a limit".format(*main()))
