"""What the benchmarks share: the problems' reference volumes, and ways to run a search."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from pwse_refine import Problem, load_problem
from pwse_refine.deadline import Deadline
from pwse_refine.refinement.rules import chosen_rules
from pwse_refine.runner import advance
from pwse_refine.search.state import State
from pwse_refine.workers.in_process import InProcess
from pwse_refine.workers.pool import Pool

CONFIGS = Path(__file__).parents[1] / "configs"
COMMAND = [sys.executable, "-m", "pwse_refine"]

# Of the maximal set: a closed form, a converged kernel or a deep iterate, each found without this package.
# Expect errors of 0.3% up to four states, 1% up to seven, and several percent at twelve.
MAXIMAL = {
    "paper": 3.5,
    "cis2m_2d": 0.619257,
    "mpt3_demo_2d": 66.014,
    "switched_2d": 3.5556,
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
}


def problem(name: str) -> Problem:
    return load_problem(CONFIGS / f"{name}.toml")


def continued(
    state: State,
    rounds: int,
    pool: Pool | None = None,
    checkpoint: Callable[[State], None] = lambda _: None,
    **options: object,
) -> State:
    """Run up to a total of `rounds`, with some options changed. A seeded state is changed in place."""
    state.options = replace(state.options, **options)
    rules = chosen_rules(state.options.rules)
    return advance(state, rules, pool or InProcess(), Deadline(), rounds, checkpoint, print)[0]
