"""A partition for `solve`. It is solved here first, so that it is never worse than the run's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from pwse_refine.check.errors import Rejection
from pwse_refine.errors import PwseError
from pwse_refine.methods.piecewise.mining.blocks import SolvedBlock, solved_blocks
from pwse_refine.methods.piecewise.refinement.fitting import Solved
from pwse_refine.methods.piecewise.refinement.rules import GROUPS
from pwse_refine.methods.piecewise.refinement.single import solve_partition
from pwse_refine.methods.piecewise.refinement.stages import CandidateResult, Drafting, Snapshot
from pwse_refine.methods.piecewise.strategy import piece_budget
from pwse_refine.search.state import State
from pwse_refine.sets.fan_set import coordinate_section
from pwse_refine.sets.files import partition_path, table_bytes
from pwse_refine.sets.tables import partition_from_table
from pwse_refine.writing import write_together

_ATTEMPTS = 2  # for each rule
_SAMPLING = 1e-3  # volumes that differ by less count as equal


def suggested(state: State, name: str) -> dict[str, Any]:
    """Write a better partition, or else the run's best. Nothing is written if `solve` would do worse on both."""
    path = partition_path(name)
    block = solved_blocks(state)[0]
    kept = block.part.sets.get("piecewise")
    options = state.options
    if state.is_split or kept is None or (block.part.reduction and not block.part.reduction.changes_nothing):
        return {"written": False, "better": False, "volume": None}
    leader = block.best
    for solved in (*_better(block, state), leader):
        table = _partition_table(block, solved)
        with suppress(PwseError):
            partition = partition_from_table(table, state.problem.n)
            volume = solve_partition(state.problem, partition, options.objective, options.solver, False).volume
            least = kept.volume * (1 - _SAMPLING) if solved is leader else kept.volume
            if volume >= least or options.objective != "volume":
                write_together({path: table_bytes(table, path, {})})
                return {"written": True, "better": solved is not leader, "volume": volume}
    return {"written": False, "better": False, "volume": None}


def _better(block: SolvedBlock, state: State) -> Iterator[Solved]:
    """The first candidate that beats the leader, trying first the dual rules that paid best."""
    part = block.part
    leader = block.best
    paid = {name: tally.recent_gain / (tally.recent_tries + 1) for name, tally in block.fans.tallies.items()}
    snapshot = Snapshot(piece_budget(part, state.options.pieces), leader.score)
    tried = tuple(block.fans.candidates["key"].tolist())
    rules = [rule for rule in GROUPS["dual"] if state.options.objective == "volume" or not rule.ascends]
    for attempt in range(_ATTEMPTS):
        for rule in sorted(rules, key=lambda rule: -paid.get(rule.name, 0)):
            with suppress(PwseError, Rejection, np.linalg.LinAlgError):
                seed = state.options.seed, len(block.fans.candidates), attempt
                stage = Drafting(leader, seed, tried).by(rule, block.fan_problem, snapshot)
                while not isinstance(stage, CandidateResult | Drafting):
                    stage = stage(block.fan_problem, snapshot)
                if isinstance(stage, CandidateResult) and stage.solved is not None:
                    yield stage.solved
                    return


def _partition_table(block: SolvedBlock, solved: Solved) -> dict[str, Any]:
    n = block.fan_problem.states
    cones, _ = coordinate_section(solved.partition, n)
    H = np.linalg.inv(cones.R[:, :, :n]).transpose(0, 2, 1) @ block.fan_problem.model.W[:n, :n].T
    return {"format": 1, "pieces": [{"H": rows.tolist()} for rows in H]}
