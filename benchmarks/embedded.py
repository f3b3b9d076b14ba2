"""The filter in C: a million hostile steps, its agreement with Python's, its speed, and its cost on a Cortex-M4.

    python benchmarks/embedded.py [--steps 1000000] [--keep FOLDER] [host | m4 | python | ipopt ...]

`m4` needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. `python` times the Python filter
with and without a disturbance, and counts its jumps. `ipopt` needs the extra `casadi`.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from compiled import CompiledFilter, hostile_loop, on_cortex_m4
from harness import problem
from hostile import near_boundary
from referee import disturbance_corners

from pwse_refine import ConvexSet, InputError, Problem, Result, SafetyFilter, open_run, refine, write_c
from pwse_refine.run.sweeps.keys import with_value

KINDS = "ellipsoid", "polytope", "piecewise", "hull"
CONTRACTION = 0.99  # room for single precision


def run_of(name: str, keep: Path, contraction: float | None = None) -> Result:
    plant = with_value(problem(name), "contraction", contraction) if contraction else problem(name)
    store = keep / f"{name}-{contraction}.zarr"
    if not store.exists():
        refine(plant, rounds=0 if plant.n > 3 else 1, sets=(*KINDS, "implicit"), ellipsoids=100, workers=0, out=store)
    return open_run(store)


def python_loop(
    plant: Problem, safe: ConvexSet, steps: int, other: CompiledFilter | None = None
) -> tuple[float, float]:
    """The mean nanoseconds of a step, and how far the other filter's input differs, as a share of its range."""
    rng = np.random.default_rng(0)
    guard = SafetyFilter(plant, safe, verify=False)
    generators = disturbance_corners(plant) @ plant.disturbance.E[0].T
    seconds = differs = 0.0
    for step in range(steps):
        if step % 500 == 0:
            x = near_boundary(safe, rng, 1 - 1e-8)
        if step % 50 == 0:
            wanted = rng.uniform(-1, 1, plant.m) * 10 ** rng.uniform(-1, 4)
        began = time.process_time()
        u = guard(x, wanted)
        seconds += time.process_time() - began
        if other:
            differs = max(differs, np.abs(other(x, wanted) - u).max() / (2 * plant.input.h.max()))
        A, B = plant.modes[rng.integers(len(plant.modes))]
        x = A @ x + B @ u + generators[rng.integers(len(generators))]
    return 1e9 * seconds / steps, differs


def host(keep: Path, steps: int, kinds: tuple[str, ...] = KINDS) -> None:
    print("| Problem | Set | Precision | Limits broken | Not called safe | C (us) | Python (us) | Inputs differ by |")
    for name, contraction in (
        ("chain_4d", None),
        ("chain_4d", CONTRACTION),
        ("chain_3d_fast_gust", None),
        ("planar_quadrotor_6d", None),
    ):
        run = run_of(name, keep, contraction)
        for kind in kinds:
            safe = getattr(run, kind)
            with tempfile.TemporaryDirectory() as scratch:
                compiled = CompiledFilter(run.problem, safe, Path(scratch), "-O2", float=bool(contraction))
                loop = hostile_loop(run.problem, safe, Path(scratch), steps // (1 if name == "chain_4d" else 50), "-O2")
                python, differs = python_loop(run.problem, safe, 1000, compiled)
            cells = [name, kind, "float" if contraction else "double", f"{loop['broken'] + loop['faults']:.0f}"]
            cells += [f"{loop['unsure']:.0f}", f"{loop['mean'] / 1e3:.2g}", f"{python / 1e3:.0f}", f"{differs:.0e}"]
            print("|", " | ".join(cells), "|", flush=True)
        if name == "chain_4d" and not contraction:
            print(f"| {name} | implicit | | | | | {python_loop(run.problem, run.implicit, 1000)[0] / 1e3:.0f} | |")


def m4(keep: Path, steps: int) -> None:
    run = run_of("chain_4d", keep, CONTRACTION)
    print("| Set | Pieces | Volume | Mean instructions | Worst | Flash (kB) | Limits broken |")
    for kind in KINDS:
        safe = getattr(run, kind)
        with tempfile.TemporaryDirectory() as scratch:
            try:
                write_c(run.problem, safe, scratch, float=True)
            except InputError as error:
                print(f"| {kind} | {error} |")
                continue
            loop = on_cortex_m4(run.problem, safe, Path(scratch), 10_000)
        cells = [kind, safe.pieces, f"{safe.volume:.3g}", f"{loop['mean']:,.0f}", f"{loop['longest']:,.0f}"]
        print("|", " | ".join(map(str, [*cells, f"{loop['flash'] / 1e3:.0f}", int(loop["broken"])])), "|", flush=True)


def python(keep: Path, steps: int) -> None:
    calm, gusty = (run_of(name, keep) for name in ("chain_3d_fast", "chain_3d_fast_gust"))
    for kind in (*KINDS, "implicit"):
        without, under = (python_loop(run.problem, getattr(run, kind), 2000)[0] / 1e6 for run in (calm, gusty))
        print(f"{kind}: {without:.2f} ms with no disturbance, {under:.2f} ms under one", flush=True)
    run = run_of("servo_3d_gust", keep)
    ((A, B),) = run.problem.modes
    for kind in ("polytope", "piecewise"):
        for decay in (None, 0.02):
            guard = SafetyFilter(run.problem, getattr(run, kind), decay=decay)
            rng = np.random.default_rng(0)
            x = np.zeros(3)
            inputs = []
            for step in range(1500):
                inputs.append(guard(x, 10.0 * (-1) ** (step // 500)))
                x = A @ x + B @ inputs[-1] + run.problem.disturbance.E[0] @ rng.uniform(-1, 1, 1)
            print(
                f"servo_3d_gust, {kind}, decay {decay}: {(np.abs(np.diff(inputs, axis=0)) > 5).sum()} jumps", flush=True
            )


def ipopt_loop(plant: Problem, safe: ConvexSet, steps: int) -> tuple[int, float]:
    """An MPC with a short horizon pulls towards states outside the set. Its failures, and its seconds for a step."""
    import casadi

    import pwse_refine.casadi

    ((A, B),) = plant.modes
    opti = casadi.Opti()
    X, U = opti.variable(plant.n, 4), opti.variable(plant.m, 3)
    start, goal = opti.parameter(plant.n), opti.parameter(plant.n)
    opti.subject_to(X[:, 0] == start)
    for k in range(3):
        opti.subject_to(X[:, k + 1] == A @ X[:, k] + B @ U[:, k])
        opti.subject_to(plant.input.H @ U[:, k] <= plant.input.h)
        opti.subject_to(plant.state.H @ X[:, k + 1] <= plant.state.h)
    pwse_refine.casadi.constrain(opti, safe, X[:, -1])
    opti.minimize(casadi.sumsqr(X - goal) + 0.01 * casadi.sumsqr(U))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "max_iter": 300})
    rng = np.random.default_rng(0)
    failures = 0
    began = time.process_time()
    for step in range(steps):
        if step % 20 == 0:
            x = near_boundary(safe, rng, 1 - 1e-6)
            opti.set_value(goal, near_boundary(safe, rng, 2))
        opti.set_value(start, x)
        try:
            x = opti.solve().value(X[:, 1])
        except RuntimeError:
            failures += 1
            x = near_boundary(safe, rng, 1 - 1e-6)
    return failures, (time.process_time() - began) / steps


def ipopt(keep: Path, steps: int) -> None:
    for name in ("chain_4d", "chain_3d_fast_gust"):
        run = run_of(name, keep)
        for kind in (*KINDS, "implicit") if name == "chain_4d" else ("piecewise",):
            failures, seconds = ipopt_loop(run.problem, getattr(run, kind), 200)
            print(f"{name}, {kind}: {failures} failures in 200 steps, {1e3 * seconds:.0f} ms each", flush=True)


def main() -> None:
    trials = {"host": host, "m4": m4, "python": python, "ipopt": ipopt}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(trials))
    parser.add_argument("--steps", type=int, default=10**6)
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.names:
            trials[name](given.keep or Path(scratch), given.steps)


if __name__ == "__main__":
    main()
