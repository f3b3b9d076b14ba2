"""When the limits hold, in words. A run, `status`, `verify`, `export` and the C header all say it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def claim_text(table: Mapping[str, Any]) -> str:
    """From a problem's table, so that `status` need load no solver. It has none of the user's words.

    It is empty for a plant that knows only steps.
    """
    is_disturbed = table.get("disturbance") is not None
    if table["system"].get("continuous"):
        sees_input = any(map(any, (table.get("output") or {}).get("D", ())))
        exception = " Those on outputs that depend on u hold at the calls only." if sees_input else ""
        return f"The limits hold at all times, if the filter is called often enough.{exception}"
    if "between_samples" in table:
        how = "may change at any time" if "changes" in table["between_samples"] else "is held over each sample"
        under = f", under a disturbance that {how}" if is_disturbed else ""
        return f"The limits hold at all times, between the samples too{under}.{_of_nodes(table)}"
    if table["system"].get("sample_time"):
        under = ", with the disturbance held over each sample" if is_disturbed else ""
        return f"The limits hold at the samples only: this is the sampled model alone{under}."
    return ""


def _of_nodes(table: Mapping[str, Any]) -> str:
    if not any(node.get("state") for node in table["system"].get("nodes", ())):
        return ""
    if "losses" not in table["between_samples"]:  # a store of format 3
        return " A node's own limits hold at the samples only."
    return " A node's own limit does so only along edges whose other end has it too."
