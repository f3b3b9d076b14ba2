"""The blocks of a run that hold duals, each with its way back to the user's coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pwse_refine.errors import InputError
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.blocks import factor, inputs_of
from pwse_refine.search.block import BlockState
from pwse_refine.search.state import State


@dataclass(frozen=True, eq=False)
class Block:
    part: BlockState
    fan_problem: FanProblem
    to_user: Array  # takes a direction of the model to one on the user's states, followed by her inputs
    labels: dict[str, str]  # from the part's words for each limit to this copy's


def solved_blocks(state: State) -> list[Block]:
    blocks = [
        _block(state, part, part.fans.fan_problem, states)
        for part in state.blocks
        for states in part.copies
        if part.fans.fan_problem and part.fans.members
    ]
    if not blocks:
        why = "it has solved no partition" if state.seeded else "its round 0 is unfinished; resume it"
        raise InputError(f"run: the store holds no duals, because {why}")
    return blocks


def _block(state: State, part: BlockState, fan_problem: FanProblem, states: Array) -> Block:
    problem = state.problem
    own, inputs = (
        (factor(problem, states), inputs_of(problem, states)) if state.is_split else (problem, np.arange(problem.m))
    )
    across = part.reduction.quotient.M if part.reduction else np.eye(own.n)
    placed = block_diag(across, np.eye(len(inputs))) @ np.eye(problem.n + problem.m)[np.r_[states, problem.n + inputs]]
    labels = labels_of_copy(state, part, states)
    return Block(part, fan_problem, np.linalg.inv(fan_problem.model.W) @ placed[: fan_problem.model.n], labels)


def labels_of_copy(state: State, part: BlockState, states: Array) -> dict[str, str]:
    """From a block's words for each limit to those of one of its copies."""
    own = factor(state.problem, states) if state.is_split else state.problem
    return {
        first: second
        for kind in ("state", "input", "joint")
        for first, second in zip(getattr(part.problem, kind).labels, getattr(own, kind).labels, strict=True)
    }


def coordinate_names(state: State, blocks: list[Block]) -> tuple[str, ...]:
    """The inputs count only where some fan is over states and inputs."""
    return state.problem.state.names + state.problem.input.names * any(block.fan_problem.is_lifted for block in blocks)
