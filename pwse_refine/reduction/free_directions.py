"""The lines that no limit ever sees, a window that closes the other open sides, and the rays through it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from pwse_refine.arrays import Array, distinct_rows, unit
from pwse_refine.certify.proof.recession import escaping_rays, slip
from pwse_refine.certify.tolerance import allows_slip
from pwse_refine.errors import NumericalError
from pwse_refine.geometry.quotient import Quotient
from pwse_refine.kernel.diagnosis import at_rest, open_sides
from pwse_refine.kernel.horizon import Horizon
from pwse_refine.systems.limits import read_limits
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import Problem
from pwse_refine.systems.scaling import balanced

_WINDOW = 4.0  # times the reach of the maximal set's own corners


def free_lines(problem: Problem) -> Array:
    """A basis of the unobservable subspace, with the limits as outputs. Only axes, if the rest is in doubt."""
    seen = np.vstack([problem.state.H, problem.joint.H[:, : problem.n]]).any(axis=0)
    for _ in range(problem.n):
        seen = seen | np.any([A[seen].any(axis=0) for A, _ in problem.modes], axis=0)
    axes, model = np.eye(problem.n), balanced(Model.of(problem), 3.0)
    rows = np.vstack([model.F, model.J])[:, seen]
    if not seen.any() or not (basis := _null(rows)).shape[1]:
        return np.asarray(axes[~seen])
    changes = [change / (np.abs(change).max() or 1) for change in (model.A - axes)[:, seen][:, :, seen]]
    for _ in range(problem.n):
        turned = np.vstack([change @ basis - basis @ (basis.T @ change @ basis) for change in changes])
        _, values, right = np.linalg.svd(turned)
        if not (basis := basis @ right[values < 1e-12].T).shape[1]:
            return np.asarray(axes[~seen])
    lines = Quotient.along(basis.T).lines
    lines = Quotient.along(np.where(np.abs(lines) > 1e-11, lines, 0) @ model.W[seen]).lines
    plain = np.where(np.abs(lines - lines.round(6)) < 1e-12 * np.abs(lines), lines.round(6), lines)
    found = np.vstack([axes[~seen], plain])
    quotient = Quotient.along(found)
    error = slip(problem, quotient)
    return found if not error or allows_slip(problem, quotient, error) else np.asarray(axes[~seen])


def _null(rows: Array) -> Array:
    return np.asarray(null_space(np.linalg.qr(unit(rows), mode="r"), rcond=1e-13))


def window_for(problem: Problem) -> tuple[Array, Array]:
    """Lower and upper ends (2, n), infinite where the maximal set ends by itself; and directions that may be rays."""
    model, n = at_rest(problem), problem.n
    depth, loose = open_sides(model)
    if loose.any():  # a wide limit can make a poor unit, in which a long side looks open
        loose &= open_sides(at_rest(problem, limit_weight=0.5))[1]
    sides, window = np.vstack([-np.eye(n), np.eye(n)]), np.outer([-1, 1], np.full(n, np.inf))
    if not loose.any():
        return window, np.zeros((0, n))
    horizon, inward = Horizon(model, min(max(depth, 4), 8 * n + 8)), -1e-4 * loose.ravel() @ sides
    corners = [horizon.furthest(aim + inward) for aim in np.vstack([sides[~loose.ravel()], model.F])]
    reach = np.abs([np.ones(n), *(corner for corner in corners if corner is not None)]).max(axis=0)
    middle = model.center if problem.center is None else problem.center
    ends = middle + np.outer([-1, 1], _WINDOW * reach * model.W.diagonal())
    step = 10.0 ** np.floor(np.log10(ends[1] - ends[0]) - 1)  # round numbers are easier to state
    ends = np.array([np.floor(ends[0] / step), np.ceil(ends[1] / step)]) * step
    try:
        far = horizon.extremes(sides[loose.ravel()], t=0, box=1).round(9) @ model.W.T
    except NumericalError:
        far = sides[:0]
    far = far[far.any(axis=1)]
    return np.where(loose, ends, window), np.vstack(
        [sides[loose.ravel()], (far / np.abs(far).max(axis=1)[:, None]).round(4)]
    )


def windowed(problem: Problem, window: Array) -> Problem:
    if not np.isfinite(window).any():
        return problem
    table = {"lower": window[0], "upper": window[1], "names": [f"x{k}" for k in range(problem.n)]}
    walls = read_limits(table, "state", problem.n)
    walls = replace(walls, labels=("the window",) * len(walls.h))
    return problem.derived(replace(problem.system, state=problem.state & walls), center=problem.center)


def invariant_rays(problem: Problem, candidates: Array) -> Array:
    """Candidates whose cone may be added to any invariant set. Axes come first, since they round nothing."""
    candidates = candidates[np.sort(distinct_rows(candidates + 0.0)[0])] if len(candidates) else candidates
    axes = _largest_cone(problem, candidates[np.count_nonzero(candidates, axis=1) == 1])
    return axes if len(axes) else _largest_cone(problem, candidates)


def _largest_cone(problem: Problem, rays: Array) -> Array:
    try:
        while len(rays) and (escaping := escaping_rays(problem, rays)):
            rays = np.delete(rays, escaping, axis=0)
    except NumericalError:
        return rays[:0]
    return rays
