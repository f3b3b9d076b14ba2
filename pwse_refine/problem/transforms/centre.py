"""The keys `contraction` and `center`, for the system with its noise and its past inputs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.problem.transforms.draft import Draft


def with_contraction(draft: Draft) -> Draft:
    factor = draft.statement.contraction
    if factor is None:
        return draft
    if draft.disturbance.varies:
        raise InputError(
            "contraction: under a disturbance no input takes the gauge down near the centre; leave one out"
        )
    return replace(draft, contraction=factor)


def with_centre(draft: Draft) -> Draft:
    """The past inputs of a centre that names only the plant's states are those that hold it still."""
    center = draft.statement.center
    if center is None:
        return draft
    mode = draft.system.modes[0]
    n = len(center)
    if n == mode.n:
        return replace(draft, center=center)
    repeated = np.tile(np.eye(mode.m), ((mode.n - n) // mode.m, 1))
    drift = mode.offset[:n] + draft.disturbance.E[0, :n] @ draft.disturbance.middle
    effect = mode.A[:n, n:] @ repeated + mode.B[:n]
    resting_input = np.linalg.lstsq(effect, center - mode.A[:n, :n] @ center - drift)[0]
    return replace(draft, center=np.r_[center, repeated @ resting_input])
