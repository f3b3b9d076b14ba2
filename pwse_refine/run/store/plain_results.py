"""The results as plain Zarr arrays, for the user's own tools. The package itself reads only the commits."""

from __future__ import annotations

import numpy as np

from pwse_refine.run.store import schema
from pwse_refine.search.records import METADATA, Record, array_files, group_file
from pwse_refine.search.state import State

RESULTS = "results"


def result_files(state: State) -> dict[str, bytes]:
    """Each array costs two files, which is why they are written at the end of a call and not at each checkpoint."""
    texts = {kind: np.frombuffer(kept.text, np.uint8) for kind, kept in state.sets.items()}
    log = schema.table_record(state.candidates, "candidate")
    groups = {
        "sets": Record(texts, {}, {kind: (f"{kind}_byte",) for kind in texts}),
        "log": Record(log.arrays, {"rules": list(state.tallies)}, log.dimensions),
        "history": schema.table_record(state.history, "round"),
    }
    for index, block in enumerate(state.blocks):
        if block.fans.members and block.fans.fan_problem:
            best = schema.member_record(block.fans.members[0])
            arrays = {**best.arrays, "W": block.fans.fan_problem.model.W}
            groups[f"partition{index}"] = Record(arrays, best.values, {**best.dimensions, "W": ("state", "coordinate")})
        if block.hull:
            groups[f"hull{index}"] = schema.hull_record(block.hull)
    files = {f"{RESULTS}/{METADATA}": group_file()}
    for group, record in groups.items():
        files[f"{RESULTS}/{group}/{METADATA}"] = group_file(record.values or None)
        for name, array in record.arrays.items():
            own = array_files(array, record.dimensions[name], {})
            files |= {f"{RESULTS}/{group}/{name}/{key}": content for key, content in own.items()}
    return files
