"""A terminal set in do-mpc. A cart is driven to a goal beyond its wall, and only the set stops it in time."""

import warnings

import numpy as np

import pwse_refine
import pwse_refine.casadi

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its optional parts
    import do_mpc

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
HORIZON = 3


def controller(safe: pwse_refine.ConvexSet | None) -> do_mpc.controller.MPC:
    model = do_mpc.model.Model("discrete", "MX")  # the gauge of a piecewise set needs MX
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
    model.set_rhs("x", A @ x + B @ u)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, 0.1
    mpc.settings.supress_ipopt_output()
    distance = (model.x["x"][0] - 3) ** 2
    mpc.set_objective(lterm=distance, mterm=distance)
    mpc.set_rterm(u=1e-3)
    mpc.bounds["lower", "_x", "x"], mpc.bounds["upper", "_x", "x"] = -1, 1
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1, 1
    mpc.prepare_nlp()
    if safe is not None:
        mpc.nlp_cons.append(pwse_refine.casadi.gauge(safe)(mpc.opt_x_unscaled["_x", -1, 0, -1]))
        mpc.nlp_cons_lb.append(np.array([[-np.inf]]))
        mpc.nlp_cons_ub.append(np.array([[0.999]]))
    mpc.create_nlp()
    return mpc


def furthest_position(safe: pwse_refine.ConvexSet | None) -> float:
    mpc = controller(safe)
    mpc.x0 = x = np.array([[-0.5], [0.0]])
    mpc.set_initial_guess()
    positions = []
    for _ in range(50):
        x = A @ x + B @ mpc.make_step(x)
        positions.append(x[0, 0])
    return float(max(positions))


def main() -> tuple[float, float]:
    """Returns the furthest position without the set, and with it. The wall is at 1."""
    box = {"lower": -1, "upper": 1}
    problem = pwse_refine.Problem(A, B, state=box, input=box)
    safe = pwse_refine.refine(problem, pieces=20, rounds=0, workers=0, sets="piecewise").piecewise
    return furthest_position(None), furthest_position(safe)


if __name__ == "__main__":
    print("The cart gets to {:.3f} without the terminal set, and to {:.3f} with it".format(*main()))
