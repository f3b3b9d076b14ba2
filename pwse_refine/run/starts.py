"""`--start-from`: one more seed, from a run store or a partition file."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.methods.piecewise.results import fan_results
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.run.store.codec import state_of
from pwse_refine.run.store.reader import read_commit
from pwse_refine.search.state import State
from pwse_refine.sets.files import load_partition


def add_starts(state: State, source: str | os.PathLike[str], warn: Callable[[str], None]) -> None:
    state.problem.require_one_node("a start from another partition")
    try:
        fans = [_from_file(Path(source), state)] if Path(source).is_file() else _from_store(source, state, warn)
    except InputError as error:
        raise InputError(f"start-from: {error}") from None
    for block, fan in zip(state.blocks, fans, strict=True):
        fan_results(block).starts = () if fan is None else (fan,)


def _from_file(path: Path, state: State) -> Fan:
    if state.is_split:
        raise InputError("the problem splits into blocks, each with a partition of its own, so give a store")
    fan = load_partition(path, state.problem.n).triangulation[0]
    return Fan(np.ascontiguousarray(fan.rays), np.ascontiguousarray(fan.cells))


def _from_store(source: str | os.PathLike[str], state: State, warn: Callable[[str], None]) -> list[Fan | None]:
    other = state_of(read_commit(source, warn))
    fans = list[Fan | None]()
    if other.problem.n != state.problem.n:
        raise InputError(f"its run has {other.problem.n} states, but the problem has {state.problem.n}")
    for block in state.blocks:
        similar = other.block_like(block)
        fans.append(None if similar is None else fan_results(similar).best_partition)
    if not any(fans):
        raise InputError("its run has solved no partition for these states")
    return fans
