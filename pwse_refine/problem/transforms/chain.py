"""The transforms, in the order in which they act. Each returns its draft as it is where it does not apply."""

from __future__ import annotations

from collections.abc import Callable

from pwse_refine.problem.reading.statement import Statement
from pwse_refine.problem.transforms.between_samples import at_all_times
from pwse_refine.problem.transforms.centre import with_centre, with_contraction
from pwse_refine.problem.transforms.draft import Draft
from pwse_refine.problem.transforms.gain import with_closed_loop
from pwse_refine.problem.transforms.hold import at_samples
from pwse_refine.problem.transforms.noise import as_measured
from pwse_refine.problem.transforms.outputs import with_output_limits
from pwse_refine.problem.transforms.past_inputs import with_past_inputs
from pwse_refine.problem.transforms.unstable_lines import with_unstable_lines_bounded

TRANSFORMS: tuple[Callable[[Draft], Draft], ...] = (
    at_samples,
    with_output_limits,
    at_all_times,  # it needs all the stated limits, and the plant's true state
    with_unstable_lines_bounded,
    as_measured,
    with_past_inputs,  # after the noise, since the controller knows its past inputs exactly
    with_contraction,
    with_centre,
    with_closed_loop,  # last, so that the open loop lacks nothing else
)


def transformed(statement: Statement) -> Draft:
    draft = Draft.of(statement)
    for transform in TRANSFORMS:
        draft = transform(draft)
    return draft
