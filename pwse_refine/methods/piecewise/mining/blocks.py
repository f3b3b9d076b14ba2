"""The blocks of a run that hold duals, each with its way back to the user's coordinates."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pwse_refine.check.lemmas.blocks import factor, inputs_of
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.methods.piecewise.results import FanResults, fan_results
from pwse_refine.numerics.arrays import Array
from pwse_refine.search.block import BlockState
from pwse_refine.search.prices import LimitPrice
from pwse_refine.search.state import State


@dataclass(frozen=True, eq=False)
class SolvedBlock:
    part: BlockState
    fan_problem: FanProblem
    to_user: Array  # takes a direction of the model to one on the user's states, followed by the inputs
    labels: dict[str, str]  # from the part's words for each limit to this copy's

    @property
    def fans(self) -> FanResults:
        return fan_results(self.part)

    @property
    def best(self) -> Solved:
        return self.fans.members[0].solved

    def in_user_words(self, prices: Iterable[LimitPrice]) -> list[LimitPrice]:
        """The sides of a window are no limits of the user's, so they are left out."""
        return [replace(price, label=self.labels[price.label]) for price in prices if price.label in self.labels]


def solved_blocks(state: State) -> list[SolvedBlock]:
    return [
        _block(state, part, fans.fan_problem, states)
        for part in state.blocks
        if (fans := fan_results(part)).fan_problem and fans.members
        for states in part.copies
    ]


def _block(state: State, part: BlockState, fan_problem: FanProblem, states: Array) -> SolvedBlock:
    problem = state.problem
    of_copy = factor(problem, states) if state.is_split else problem
    inputs = inputs_of(problem, states) if state.is_split else np.arange(problem.m)
    across = part.reduction.quotient.M if part.reduction else np.eye(of_copy.n)
    placed = block_diag(across, np.eye(len(inputs))) @ np.eye(problem.n + problem.m)[np.r_[states, problem.n + inputs]]
    labels = state.labels_of_copy(part, states)
    return SolvedBlock(part, fan_problem, np.linalg.inv(fan_problem.model.W) @ placed[: fan_problem.model.n], labels)


def coordinate_names(state: State, blocks: list[SolvedBlock]) -> tuple[str, ...]:
    """The inputs count only where some fan is over states and inputs."""
    if any(block.fan_problem.is_lifted for block in blocks):
        return state.problem.state.names + state.problem.input.names
    return state.problem.state.names
