"""Tubes, noise, norms, and the time between samples.

    python benchmarks/robust.py [tubes | hostile | costs | rocket ...]

tubes: random stable loops, beside ampyc where that is installed. hostile: the true plant under the filter. costs: the
volume that `between_samples` and a norm lose to a fine grid and a fine polygon. rocket: a default run of 30 s.
"""

from __future__ import annotations

import importlib.util
import itertools
import multiprocessing
import resource
import sys
import time
from types import SimpleNamespace

import numpy as np
from harness import problem
from scipy.linalg import expm

from pwse_refine import Problem, SafetyFilter, refine, tube

BOX = {"lower": -1, "upper": 1}
KINDS = "ellipsoid", "polytope", "piecewise", "implicit", "hull"
STEPS = 10_000
ROCKET_START = np.array([4.4, 2.2, 22, -3.3, 2.2, -4.95])
AMPYC_SECONDS = 30


def random_loop(n: int, seed: int) -> np.ndarray:
    """The step is 0.01 of the slowest time constant, and up to 0.05 of the others."""
    rng = np.random.default_rng(seed)
    rates = np.diag(np.r_[0.01, 0.01, np.repeat(rng.uniform(0.01, 0.05, n), 2)][:n])
    turns = np.diag(rng.uniform(0, 0.05, n - 1) * (np.arange(n - 1) % 2 == 0), 1)
    basis = np.eye(n) + rng.standard_normal((n, n)) / np.sqrt(n) / 2
    return basis @ expm(turns - turns.T - rates) @ np.linalg.inv(basis)


def by_ampyc(step: np.ndarray) -> None:
    from ampyc.utils import Polytope, eps_min_RPI

    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
    n = len(step)
    box = Polytope(np.vstack([np.eye(n), -np.eye(n)]), np.ones(2 * n))
    width = tube(Problem(step, disturbance=BOX)).set.support(np.eye(n)).min()
    plant = SimpleNamespace(A=step, B=np.zeros((n, 1)), W=box)
    eps_min_RPI(plant, np.zeros((1, n)), epsilon=0.01 * width, s_max=5000)


def ampyc_seconds(step: np.ndarray) -> str:
    if importlib.util.find_spec("ampyc") is None:
        return "not installed"
    sys.modules["mosek"] = None  # ampyc would pick it, even with no licence
    importlib.import_module("ampyc.utils")
    child = multiprocessing.Process(target=by_ampyc, args=[step])
    began = time.monotonic()
    child.start()
    child.join(AMPYC_SECONDS)
    outcome = {None: f"over {AMPYC_SECONDS}", 0: f"{time.monotonic() - began:.1f}"}.get(child.exitcode, "fails")
    child.kill()
    return outcome


def tubes() -> None:
    print("| States | Seconds, worst of three | Over the minimal set, least and most | ampyc (s) |")
    for n in (2, 3, 4, 11, 20):
        seconds = []
        ratios = []
        for seed in range(3):
            step = random_loop(n, seed)
            began = time.process_time()
            found = tube(Problem(step, disturbance=BOX))
            seconds.append(time.process_time() - began)
            Y = np.vstack([np.eye(n), np.random.default_rng(seed).standard_normal((100, n))])
            least = sum(np.abs(own).sum(axis=1) for own in itertools.accumulate([Y, *[step] * 4000], np.dot))
            ratios += list(found.set.support(Y) / least - 1)
        other = ampyc_seconds(step) if n <= 4 else ""
        print(f"| {n} | {max(seconds):.1f} | {min(ratios):.2%} to {max(ratios):.2%} | {other} |", flush=True)
    print(f"It took {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB.")


def noisy_loop(guard: SafetyFilter, plant: Problem, steps: int) -> float:
    """The least room at a limit. Mostly, the noise makes the state look further from the limits than it is."""
    ((A, B),) = plant.modes
    rng = np.random.default_rng(0)
    x = np.zeros(2)
    room = np.inf
    for step in range(steps):
        side = (-1) ** (step // 100)
        noise = 0.01 * (rng.choice([-1, 1], 2) if step % 3 == 0 else np.full(2, -side))
        x = A @ x + B @ guard(x + noise, 9 * side)
        room = min(room, *([2, 1.5] - np.abs(x)))
    return room


def sampled_loop(guard: SafetyFilter, plant: Problem, steps: int) -> float:
    curve = np.array([expm(np.eye(3, k=1) * moment)[:2] for moment in np.linspace(0, 0.5, 101)])
    rng = np.random.default_rng(0)
    x = np.zeros(2)
    room = np.inf
    for step in range(steps):
        states = curve @ np.r_[x, guard(x, rng.uniform(-3, 9) * (-1) ** (step // 12))]
        x = states[-1]
        room = min(room, 2 - np.abs(states).max())
    return room


def rocket_loop(guard: SafetyFilter, plant: Problem, x: np.ndarray, steps: int) -> float:
    ((A, B),) = plant.modes
    rng = np.random.default_rng(0)
    room = np.inf
    for step in range(steps):
        if step % 200 == 0:
            wanted = rng.uniform([-40, -40, -20], [40, 40, 130])
        u = guard(x, wanted)
        x = A @ x + B @ u + plant.offsets[0]
        cones = 0.25 * u[2] - np.linalg.norm(u[:2]), 0.5 * x[2] - np.linalg.norm(x[:2])
        room = min(room, *cones, *(plant.state.h - plant.state.H @ x)[:12])
    return room


def hostile() -> None:
    """The polytope gets all the steps, and each other kind a fifth of them."""
    for name, loop in (("noise_2d", noisy_loop), ("between_samples_2d", sampled_loop)):
        run = refine(problem(name), rounds=1, workers=0, ellipsoids=20, sets=KINDS)
        for kind in KINDS:
            steps = STEPS if kind == "polytope" else STEPS // 5
            room = loop(SafetyFilter(run.problem, getattr(run, kind)), run.problem, steps)
            print(f"{name}, {kind}: the least room in {steps} steps is {room:.2g}", flush=True)


def rocket() -> None:
    run = refine(problem("rocket_cones_6d"), time_limit=30)
    safe = run.recommended
    print(f"{run.report()}\nThe start has a gauge of {safe.gauge(ROCKET_START):.3f}.", flush=True)
    began = time.monotonic()
    start = ROCKET_START if safe.contains(ROCKET_START) else safe.center
    room = rocket_loop(SafetyFilter(run.problem, safe, verify=False), run.problem, start, STEPS)
    print(f"The least room in {STEPS} steps is {room:.2g}. They took {time.monotonic() - began:.0f} s.")


def costs() -> None:
    def volume(*matrices: object, **keys: object) -> float:
        return refine(Problem(*matrices, **keys), rounds=0, workers=0, sets="polytope").polytope.volume

    for name, A, B in (("cart", [[0, 1], [0, 0]], [0, 2]), ("oscillator", [[0, 2], [-2, 0.3]], [0, 1])):
        plant = {"continuous": True, "sample_time": 0.5, "state": BOX, "input": BOX}
        generator = np.vstack([np.c_[A, B], np.zeros(3)])
        rows = np.vstack([expm(generator * moment)[:2] for moment in np.linspace(0, 0.5, 41)[1:-1]])
        grid = volume(A, B, **plant, between_samples=False, output={"C": rows[:, :2], "D": rows[:, 2:], **BOX})
        print(f"{name}: between_samples has {volume(A, B, **plant) / grid:.4f} of a grid of 40")
    angles = 2 * np.pi * np.arange(64) / 64
    polygon = {"H": np.c_[np.cos(angles), np.sin(angles)], "h": np.cos(np.pi / 64)}
    A = [[1.2, 0.3], [-0.2, 1.2]]
    for key, others in (("state", {"input": BOX}), ("input", {"state": {"lower": -9, "upper": 9}})):
        norm, fine = (volume(A, np.eye(2), **others, **{key: own}) for own in ({"norms": [{"bound": 1}]}, polygon))
        print(f"A norm on the {key} has {norm / fine:.4f} of a polygon of 64 sides", flush=True)


if __name__ == "__main__":
    trials = {"tubes": tubes, "hostile": hostile, "costs": costs, "rocket": rocket}
    for chosen in sys.argv[1:] or trials:
        trials[chosen]()
