"""A series is invariant under a fixed gain, or with no input."""

from __future__ import annotations

import numpy as np

from pwse_refine.certify.routes import ProofTask
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.certify.witness.surrounding import nearest_to_origin
from pwse_refine.check.errors import Rejection
from pwse_refine.numerics.arrays import Array


def prove_series(task: ProofTask) -> None:
    series = task.safe
    problem = task.problem
    if problem.m:
        gain = hint(series.certificate, "gain", (problem.m, problem.n))
        if gain is None:
            raise Rejection("certificate", "a series for a plant with inputs needs its gain")
        task = task.after("gain", gain=gain)
    to_ball = np.linalg.inv(series.tail)
    weights = np.array([nearest_to_origin(summand) for summand in series.points @ to_ball.T])
    task.proof.by(
        "series", weights=weights, shares=shares_along(series.points[len(problem.disturbance.summands) :, 0], to_ball)
    )


def shares_along(segments: Array, to_ball: Array) -> Array:
    """Rows that give a point's share of each segment. Any would do for the proof."""
    return np.asarray(np.linalg.pinv(to_ball @ segments.T) @ to_ball)
