"""`status`, `export`, `mine` and `plot`: the commands that only read a store. `status` loads no solver."""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from pwse_refine.errors import InputError
from pwse_refine.report.progress import warn
from pwse_refine.report.tables import rules_text, sets_text
from pwse_refine.store.reader import read_commit

if TYPE_CHECKING:
    from pwse_refine.search.state import State


def status(given: Namespace) -> int:
    found = read_commit(given.run, warn).status()
    print(json.dumps(found) if given.json else f"{sets_text(found)}\n\n{rules_text(found)}".rstrip())
    return 0


def export(given: Namespace) -> int:
    from pwse_refine.certify.verifier import verify
    from pwse_refine.sets.files import save_set, set_path

    path, state = set_path(given.out), _state(given)
    kind = state.best_kind if given.set == "best" else given.set
    if kind not in state.sets:
        why = " ".join(state.notes) if state.seeded else "Its round 0 is unfinished; resume it."
        raise InputError(f"set: the run has no {given.set} set. {why}".strip())
    kept = state.sets[kind]
    if not (verdict := verify(state.problem, kept.load())):
        print(verdict)
        return 1
    save_set(kept.table() | {"kind": kind, "volume": kept.volume, "names": list(state.problem.state.names)}, path)
    print(f"Wrote the verified {kind} set to {path}: volume {kept.volume:.6g}, {kept.pieces} pieces.")
    return 0


def mine(given: Namespace) -> int:
    from pwse_refine.mining.advice import mined, next_partition
    from pwse_refine.report.obstacles import obstacles_text
    from pwse_refine.sets.files import write_whole

    state = _state(given)
    found = mined(state)
    if given.out is not None:
        write_whole(Path(given.out), json.dumps(next_partition(state)).encode() + b"\n")
    print(json.dumps(found) if given.json else obstacles_text(found))
    return 0


def plot(given: Namespace) -> int:
    from pwse_refine.report.plots import figure_path, run_figure, save_figure

    path = figure_path(given.out)
    save_figure(run_figure(_state(given), given.slices), path)
    print(f"Wrote {path}.")
    return 0


def _state(given: Namespace) -> State:
    from pwse_refine.store.codec import state_of

    return state_of(read_commit(given.run, warn))
