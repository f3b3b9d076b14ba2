"""When the limits hold, in words. A run, `verify` and the C header all say it."""

from __future__ import annotations

from pwse_refine.systems.problem import Problem


def claim_text(problem: Problem) -> str:
    """It has none of the user's words."""
    if problem.continuous:
        return "The limits hold at all times, if the filter is called often enough."
    if not problem.is_sampled:
        return "The limits hold at every step."
    is_disturbed = problem.table.get("disturbance") is not None
    if not problem.between_samples:
        under = ", with the disturbance held over each sample" if is_disturbed else ""
        return f"The limits hold at the samples only: this is the sampled model alone{under}."
    if not is_disturbed:
        return "The limits hold at all times, between the samples too."
    how = "is held over each sample" if problem.is_held else "may change at any time"
    return f"The limits hold at all times, between the samples too, under a disturbance that {how}."
