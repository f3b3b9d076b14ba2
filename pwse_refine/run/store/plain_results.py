"""The results as plain Zarr arrays, for the user's own tools. The package itself reads only the commits."""

from __future__ import annotations

import numpy as np

from pwse_refine.run.store.zarr_files import METADATA, array_files, group_file
from pwse_refine.search.records import Record
from pwse_refine.search.state import State

RESULTS = "results"


def result_files(state: State) -> dict[str, bytes]:
    """Each array costs two files, which is why they are written at the end of a call and not at each checkpoint."""
    texts = {kind: np.frombuffer(kept.text, np.uint8) for kind, kept in state.sets.items()}
    groups = {"sets": Record(texts, {}, {kind: (f"{kind}_byte",) for kind in texts})}
    for method in state.methods:
        groups |= method.storage.plain_results(state)
    files = {f"{RESULTS}/{METADATA}": group_file()}
    for group, record in groups.items():
        files[f"{RESULTS}/{group}/{METADATA}"] = group_file(record.values or None)
        for name, array in record.arrays.items():
            of_array = array_files(array, record.dimensions[name], {})
            files |= {f"{RESULTS}/{group}/{name}/{key}": content for key, content in of_array.items()}
    return files
