"""What the benchmarks share: the problems' reference volumes, and ways to run a search."""

from __future__ import annotations

import itertools
import sys
from pathlib import Path

import numpy as np
from simulation import SimulatedPool, Trace, simulated

from pwse_refine import Problem, load_problem
from pwse_refine.methods.piecewise.refinement.stages import best_relaxed
from pwse_refine.methods.piecewise.results import fan_results
from pwse_refine.methods.registry import new_state
from pwse_refine.search.options import Options
from pwse_refine.search.state import State

CONFIGS = Path(__file__).parents[1] / "configs"
COMMAND = [sys.executable, "-m", "pwse_refine"]

# Of the maximal set: a closed form, a converged kernel or a deep iterate, each found without this package.
# Expect errors of 0.3% up to four states, 1% up to seven, and several percent at twelve.
MAXIMAL = {
    "paper": 3.5,
    "cis2m_2d": 0.619257,
    "mpt3_demo_2d": 66.014,
    "switched_2d": 3.5556,
    "chain_2d": 3.6675,
    "corner_2d": 415.625,
    "cis2m_3d": 0.020074,
    "truck_1": 21.682,
    "chain_3d": 5.690,
    "chain_3d_fast": 5.685,
    "switched_3d": 3.990,
    "integrator_3d": 323.3,
    "lane_keeping_4d": 0.19543,
    "cartpole_4d": 81.6,
    "chain_4d": 7.454,
    "chain_4d_fast": 7.459,
    "afti16_4d": 3.62e9,
    "chain_5d": 8.02,
    "oscillating_masses_6d": 36.5,
    "truck_3": 9.31,
    "quadcopter_boxed_12d": 3.15e6,
    "motor_2d": 6.678,
    "brake_2d_fast": 139.57,
    "car_box_4d": 29.616,
    "chain_2d_slew": 6.626,
    "chain_2d_delay": 13.419,
    "drift_3d": 5.263,
    "truck_gain_3d": 7.983,
    "planar_quadrotor_6d": 22.08,
    "rational_integrator_2d": 47.217,
    "lane_keeping_4d_robust": 0.18738,
    "integrator_3d_robust": 304.1,
    "jerk_quadrotor_9d": 46494,
    "platoon_8d": 2.0e10,
    "chain_3d_fast_gust": 5.11,
    "switched_3d_gust": 3.445,
    "chain_4d_gust": 6.94,
    "lateral_wind_4d": 159.8,
}


SEEDS = (0, 1, 2)
# Random plants that nothing was tuned on: the seed of the plant, its states, and the pieces that it gets.
UNTUNED = ((1, 3, 40), (2, 3, 40), (7, 3, 40), (3, 4, 120), (4, 4, 120), (5, 4, 120))


def spread(figures: list[float], style: str) -> str:
    """The median, and the range if the figures differ."""
    median, least, most = (format(pick(figures), style) for pick in (np.median, min, max))
    return median if least == most else f"{median} ({least} to {most})"


def problem(name: str) -> Problem:
    return load_problem(CONFIGS / f"{name}.toml")


def uncertain_masses(count: int) -> Problem:
    """Unit masses between two walls, pushed at every third one. Three of the springs are uncertain by 20%."""
    stretch = np.diff(np.eye(count + 2), axis=0)[:, 1:-1]
    pushed = np.eye(count)[:, ::3]
    modes = []
    for corner in itertools.product((0.8, 1.2), repeat=3):
        springs = np.ones(count + 1)
        springs[np.linspace(0, count, 5)[1:4].round().astype(int)] = corner
        speeds = np.c_[-0.2 * (stretch.T * springs) @ stretch, 0.98 * np.eye(count)]
        modes.append(
            (np.vstack([np.eye(count, 2 * count) + 0.2 * speeds, speeds]), np.vstack([0.04 * pushed, 0.2 * pushed]))
        )
    limits = np.repeat([1.0, 2.0], count)
    state = {"lower": -limits, "upper": limits}
    return Problem(modes=modes, mode_known=False, state=state, input={"lower": -0.8, "upper": 0.8}, name="masses")


def random_plant(seed: int, n: int = 3) -> Problem:
    """A plant that no rule was tuned on."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    B = rng.standard_normal((n, 1))
    box = {"lower": -1, "upper": 1}
    sampled = {"continuous": True, "sample_time": 0.1, "between_samples": False}
    return Problem(A, B, **sampled, state=box, input=box, name=f"random plant {seed}")


def seeded_state(system: Problem, pieces: int) -> State:
    """A search for a partition, after round 0."""
    state = new_state(system, Options(pieces=pieces, sets=("piecewise",)))
    _skip_other_sets(state)
    simulated(state, "piecewise", SimulatedPool(1), rounds=0)
    return state


def reached(state: State) -> float:
    """The best volume so far, among the proved sets and the candidates that are under way."""
    (block,) = state.blocks
    relaxed = filter(None, (best_relaxed(slot.work.stage) for slot in block.checkpoints["piecewise"].slots))
    best = max((solved.score for solved in relaxed), default=0.0)
    return max(state.sets["piecewise"].volume, best * fan_results(block).fan_problem.unit_volume)


def _skip_other_sets(state: State) -> None:
    for block in state.blocks:
        block.steps |= {"polytope", "implicit", "final bound"}


def simulate(state: State, workers: int, seconds: float, enough: float = np.inf) -> Trace:
    """The search for a partition alone, on a simulated clock that charges only the jobs."""
    _skip_other_sets(state)
    return simulated(state, "piecewise", SimulatedPool(workers), seconds, enough)
