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
        exception = " Those on outputs that depend on u hold at the calls only." * sees_input
        return f"The limits hold at all times, if the filter is called often enough.{exception}"
    if "between_samples" in table and is_disturbed:
        how = "may change at any time" if "changes" in table["between_samples"] else "is held over each sample"
        return f"The limits hold at all times, between the samples too, under a disturbance that {how}."
    if "between_samples" in table:
        return "The limits hold at all times, between the samples too."
    if table["system"].get("sample_time"):
        under = ", with the disturbance held over each sample" if is_disturbed else ""
        return f"The limits hold at the samples only: this is the sampled model alone{under}."
    return ""
