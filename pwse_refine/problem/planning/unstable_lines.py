"""A state that runs away is not safe, even where no limit sees it.

So a strictly unstable line that no limit sees, and that the inputs reach, gets wide limits of its own. They only add to
the problem, so nothing rests on how they are chosen. They lie far beyond the states that the inputs can bring back.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.problem.ends import variable_ends
from pwse_refine.check.problem.limits import plain_bounds
from pwse_refine.check.problem.modes import System
from pwse_refine.check.problem.statement import Plant
from pwse_refine.check.sampling.observed import NO_LIMIT
from pwse_refine.check.transforms import Draft
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import null_space
from pwse_refine.problem.planning.seen import observed_rows
from pwse_refine.problem.values import TINY

_WIDER = 300.0  # than the states that the inputs can bring back
_UNSTABLE = 1e-6  # of the plant's fastest rate. Rounding moves a repeated eigenvalue by less.
_LEAST_RATE = 1e-12
_FAINT = 1e-9  # an entry of a unit vector, or a singular value, that counts as zero
_OFF_ROUND = 1.0137  # it keeps round numbers away from the points where rounding up to a power of ten jumps


def bounds_on_unstable_lines(draft: Draft) -> dict[str, Any] | None:
    statement = draft.statement
    if statement.graph or statement.gain is not None:  # the sets on a graph are bounded anyway
        return None
    return _bounds_for(statement.plant, draft.system, statement.stays_continuous or statement.hold_period is not None)


def as_limit_table(bounds: dict[str, Any] | None, names: tuple[str, ...]) -> dict[str, Any]:
    if bounds is None:
        return {"names": list(names)}
    upper = np.where(np.isin(np.arange(len(names)), bounds["states"]), bounds["bound"], np.inf)
    return {"names": list(names), "lower": plain_bounds(-upper), "upper": plain_bounds(upper)}


def _bounds_for(plant: Plant, system: System, is_continuous: bool) -> dict[str, Any] | None:
    """The states to limit, and their bound either way; or None. `plant` is as it was stated, before any sampling."""
    n = len(system.state.names)
    if not system.input.names:
        return None
    limited = np.vstack([system.state.exact_H, system.joint.exact_H[:, :n]])
    seen = observed_rows(limited, [mode.exact_A.mid for mode in plant.modes])
    if len(seen) == n:
        return None
    lines = np.linalg.qr(rounded(null_space(seen)).T).Q
    chosen = np.zeros(n, bool)
    slowest = np.inf
    for mode in plant.modes:
        values, vectors = np.linalg.eig(lines.T @ mode.A @ lines)
        rates = values.real if is_continuous else np.abs(values) - 1
        change = mode.A if is_continuous else mode.A - np.eye(n)
        runs_away = rates > max(_UNSTABLE * np.abs(np.linalg.eigvals(change)).max(), _LEAST_RATE)
        runs_away &= [_is_reached(plant, mode.A, value) for value in values]
        chosen |= _axes_for(np.abs(lines @ vectors) > _FAINT, runs_away)
        slowest = min(slowest, rates[runs_away].min(initial=np.inf))
    if not chosen.any():
        return None
    bound = _WIDER * _largest_drive(plant, system) / slowest
    return {"states": np.flatnonzero(chosen).tolist(), "bound": float(10.0 ** np.ceil(np.log10(_OFF_ROUND * bound)))}


def _is_reached(plant: Plant, A: Array, value: complex) -> bool:
    """The test of Popov, Belevitch and Hautus, with the inputs of every mode."""
    B = np.hstack([mode.B for mode in plant.modes])
    shifted = A - value * np.eye(len(A))
    pencil = np.c_[shifted / (np.abs(A).max() or 1), B / np.abs(B).max(axis=0).clip(TINY)]
    return bool(np.linalg.svd(pencil, compute_uv=False)[-1] > _FAINT)


def _axes_for(supports: Array, runs_away: Array) -> Array:
    """For each line that runs away, the states that it moves; of those, the ones that leave the other lines free."""
    is_shared = supports[:, ~runs_away].any(axis=1)
    chosen = np.zeros(len(supports), bool)
    for support in supports[:, runs_away].T:
        chosen |= support & ~is_shared if (support & ~is_shared).any() else support
    return chosen


def _largest_drive(plant: Plant, system: System) -> float:
    """Roughly the most that the inputs, the limited states and the offset add to a state. No limit counts as 1."""
    sizes = []
    for limits in (system.state, system.input):
        reach = np.abs(variable_ends(limits))
        reach = np.where(reach < NO_LIMIT, reach, 0).max(axis=0)
        sizes.append(np.where(reach > 0, reach, np.abs(limits.h[np.abs(limits.h) < NO_LIMIT]).max(initial=1)))
    x, u = sizes
    return max(float((np.abs(mode.A) @ x + np.abs(mode.B) @ u + np.abs(mode.offset)).max()) for mode in plant.modes)
