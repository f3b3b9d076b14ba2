"""A strategy's checkpoint as records, and back. Unlike results, these may be unreadable to another release."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint, Slot
from pwse_refine.search.coordinator import strategies
from pwse_refine.search.method import Method
from pwse_refine.search.packing import packed, unpacked
from pwse_refine.search.records import Record, Source, under
from pwse_refine.search.strategy import Strategy


def checkpoint_sources(block: BlockState, methods: Sequence[Method]) -> dict[str, Source]:
    """Each open job is a record of its own, so that a commit writes only those that have changed."""
    by_role: dict[str, Source] = {}
    for kind, checkpoint in block.checkpoints.items():
        strategy = strategies(block.problem, methods)[kind]
        head = (checkpoint.planned, checkpoint.memory)
        by_role[f"checkpoint/{kind}/head"] = (strategy, *head), partial(_record, head, strategy)
        for slot in checkpoint.slots:
            entries = (slot.number, slot.lag, slot.work, slot.result)
            by_role[f"checkpoint/{kind}/job/{slot.number:012d}"] = slot, partial(_record, entries, strategy)
    return by_role


def restore_checkpoints(
    block: BlockState, methods: Sequence[Method], records: Mapping[str, Record], warn: Callable[[str], None]
) -> None:
    for kind, strategy in strategies(block.problem, methods).items():
        of_kind = under(records, f"checkpoint/{kind}/")
        try:
            planned, memory = _data(of_kind["head"], strategy)
            slots = [Slot(*_data(record, strategy)) for record in under(of_kind, "job/").values()]
        except (KeyError, TypeError, ValueError):
            block.drop_checkpoint(kind)
            if of_kind:
                warn(
                    f"this release cannot read the checkpoint of the search for the {kind} set; "
                    "the run goes on from its results, and loses only the candidates that were under way"
                )
        else:
            block.checkpoints[kind] = Checkpoint(sorted(slots, key=lambda slot: slot.turn), planned, memory)


def _record(data: object, strategy: type[Strategy]) -> Record:
    arrays, tree = packed(data, strategy.stored_types)
    return Record(arrays, {"version": strategy.version, "tree": tree})


def _data(record: Record, strategy: type[Strategy]) -> Any:
    if record.values["version"] != strategy.version:
        raise ValueError("another version")
    return unpacked(record.arrays, record.values["tree"], strategy.stored_types)
