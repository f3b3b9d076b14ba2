"""The table `output`: limits on `Cx + Du`, as limits on (x, u)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.problem.transforms.draft import Draft


def with_output_limits(draft: Draft) -> Draft:
    output = draft.statement.output
    if output is None:
        return draft
    pairs = output.limits.through(np.c_[output.C, output.D], draft.system.joint.names)
    return replace(draft, system=draft.system.limited(pairs))
