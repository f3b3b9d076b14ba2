"""Problems of many states or many disturbances, on one core. Seconds are the processor's."""

from __future__ import annotations

import resource
import time

import cvxpy as cp
import numpy as np
from harness import MAXIMAL, problem
from scipy.linalg import block_diag

from pwse_refine import Problem, Result, refine

BOX = {"lower": -1, "upper": 1}


def timed(system: Problem, **options: int) -> tuple[Result, float]:
    began = time.process_time()
    return refine(system, rounds=0, workers=0, **options), time.process_time() - began


def shuffled_copies() -> None:
    order = np.random.default_rng(0).permutation(9)
    modes = [
        (block_diag(A, A, A)[order][:, order], block_diag(B, B, B)[order]) for A, B in problem("switched_3d").modes
    ]
    result, seconds = timed(Problem(modes=modes, mode_known=True, state=BOX, input=BOX), facets=1)
    print(
        f"Three copies of switched_3d: {result.piecewise.volume / MAXIMAL['switched_3d'] ** 3:.3f} in {seconds:.0f} s"
    )


def deep_reach(A: np.ndarray, B: np.ndarray, ray: np.ndarray, depth: int = 150) -> float:
    """How far along the ray a state can stay within `|x| <= 4`, `|u| <= 0.5` for that many steps."""
    x, u, reach = cp.Variable((depth + 1, len(A))), cp.Variable((depth, B.shape[1])), cp.Variable()
    dynamics = [x[0] == reach * ray, x[1:] == x[:-1] @ A.T + u @ B.T]
    return cp.Problem(cp.Maximize(reach), [*dynamics, x <= 4, x >= -4, u <= 0.5, u >= -0.5]).solve(cp.CLARABEL)


def ten_masses() -> None:
    springs, forces = np.eye(10, k=1) + np.eye(10, k=-1) - 2 * np.eye(10), np.kron(np.eye(5), [[1], [-1]])
    A, B = np.block([[0 * springs, np.eye(10)], [springs, 0 * springs]]), np.vstack([0 * forces, forces])
    limits = {"state": {"lower": -4, "upper": 4}, "input": {"lower": -0.5, "upper": 0.5}}
    system = Problem(A, B, continuous=True, sample_time=0.5, between_samples=False, **limits)
    result, seconds = timed(system, facets=1)
    rays = np.random.default_rng(0).standard_normal((20, 20))
    reach = np.mean([1 / result.implicit.gauge(ray) / deep_reach(*system.modes[0], ray) for ray in rays])
    print(f"Ten masses: {reach:.3f} of the way in {seconds:.0f} s and {resource.getrusage(0).ru_maxrss / 1e6:.2f} GB")


def many_disturbances() -> None:
    (A, B), seconds = problem("chain_4d").modes[0], []
    for count in (1, 8):
        E = np.random.default_rng(0).standard_normal((4, count)) * 0.002 / count
        seconds.append(timed(Problem(A, B, state=BOX, input=BOX, disturbance={"E": E, **BOX}))[1])
    print("chain_4d with 1 disturbance: {:.0f} s; with 8: {:.0f} s".format(*seconds))


if __name__ == "__main__":
    for study in (shuffled_copies, ten_masses, many_disturbances):
        study()
