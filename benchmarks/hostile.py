"""The safety filter against hostile inputs, its speed against Clarabel's, and the speed of `contains`."""

from __future__ import annotations

import time

import cvxpy as cp
import numpy as np
from harness import problem

from pwse_refine import ConvexSet, Problem, SafetyFilter, refine

TWO_INPUTS = Problem(
    [[1.05, 0.2, 0], [0, 1, 0.2], [0.1, 0, 1.05]],
    [[0, 0.02], [0.2, 0], [0, 0.2]],
    state={"lower": -1, "upper": 1},
    input={"lower": [-0.5, -1], "upper": [1, 0.5], "H": [[1, 0.7]], "h": [0.9]},
)


def near_boundary(safe: ConvexSet, rng: np.random.Generator, gauge: float) -> np.ndarray:
    ray = rng.standard_normal(safe.n) * (safe.support(np.eye(safe.n)) - safe.center)
    return safe.center + gauge * ray / safe.gauge(safe.center + ray)


def worst_breach(system: Problem, safe: ConvexSet, steps: int) -> float:
    """The furthest that any state gets past the set or the limits. Each huge wanted input is held for a while."""
    rng, guard, states = np.random.default_rng(0), SafetyFilter(system, safe), []
    for step in range(steps):
        if step % (steps // 5) == 0:
            x = near_boundary(safe, rng, 1 - 1e-9)
        if step % 40 == 0:
            wanted = rng.standard_normal(system.m) * 10 ** rng.uniform(0, 6)
        mode = int(rng.integers(len(system.modes)))
        u = guard(x, wanted, mode if system.mode_known else None)
        if (system.input.H @ u > system.input.h).any():
            return np.inf
        x = system.modes[mode][0] @ x + system.modes[mode][1] @ u
        states.append(x)
    H, h = system.state.H, system.state.h
    past_limits = ((states @ H.T - h) / (safe.support(H) + safe.support(-H))).max()
    return float(max(past_limits, safe.gauge(states).max() - 1))


def speeds(system: Problem, safe: ConvexSet) -> None:
    ((A, B),), rng, guard = system.modes, np.random.default_rng(1), SafetyFilter(system, safe)
    x, wanted, u = cp.Parameter(system.n), cp.Parameter(system.m), cp.Variable(system.m)
    constraints = [system.input.H @ u <= system.input.h, *safe.constraints(A @ x + B @ u)]
    program, ours, theirs, gap = cp.Problem(cp.Minimize(cp.norm(u - wanted)), constraints), 0.0, 0.0, 0.0
    for _ in range(100):
        x.value, wanted.value = near_boundary(safe, rng, 0.99), rng.choice([-100.0, 100.0], 1)
        program.solve(solver=cp.CLARABEL)
        began = time.perf_counter()
        found = guard(x.value, wanted.value)
        ours, theirs = ours + time.perf_counter() - began, theirs + program.solver_stats.solve_time
        gap = max(gap, abs(found - u.value).max())
    print(
        f"A step: {10 * ours:.2f} ms, against Clarabel's own {10 * theirs:.1f} ms; inputs differ by {gap:.1g} at most"
    )
    X, began = rng.uniform(-1, 1, (100_000, system.n)) * safe.support(np.eye(system.n)), time.perf_counter()
    safe.contains(X)
    print(f"contains, 100,000 points: {time.perf_counter() - began:.2f} s")


if __name__ == "__main__":
    for system in (*map(problem, ("cartpole_4d", "switched_3d", "integrator_3d")), TWO_INPUTS):
        result = refine(system, rounds=0, workers=0, facets=200)
        print(f"{system.name}: worst breach {worst_breach(system, result.piecewise, 10_000):.1g}", flush=True)
        if system.name == "cartpole_4d":
            speeds(system, result.piecewise)
