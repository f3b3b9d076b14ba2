"""Keep a cart-pole between its walls while the driver pushes as hard as possible to the right."""

from pathlib import Path

import numpy as np

import pwse_refine

CONFIGS = Path(__file__).parents[1] / "configs"


def main() -> tuple[float, float]:
    """Returns the largest breach of the limits, without the filter and with it."""
    problem = pwse_refine.load_problem(CONFIGS / "cartpole_4d.toml")
    safe = pwse_refine.refine(problem, pieces=120, rounds=0, workers=0).piecewise
    ((A, B),) = problem.modes
    guard = pwse_refine.SafetyFilter(problem, safe)

    def breach(filtered: bool) -> float:
        x, worst = np.zeros(4), -np.inf
        for _ in range(100):
            x = A @ x + B @ (guard(x, 100.0) if filtered else [100.0])
            worst = max(worst, (problem.state.H @ x - problem.state.h).max())
        return float(worst)

    return breach(False), breach(True)


if __name__ == "__main__":
    print("Largest breach of a limit: {:.3g} without the filter, {:.3g} with it".format(*main()))
