"""An invariant polytope that needs no equilibrium inside it: the hull of trajectories that come to rest."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pwse_refine.arrays import Array
from pwse_refine.errors import NumericalError
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.halfspaces import Halfspaces
from pwse_refine.geometry.sphere import directions
from pwse_refine.solvers.lp import LinearProgram
from pwse_refine.systems.model import Model


def resting_hull(model: Model, most_facets: int) -> Halfspaces | None:
    """For one mode. Each vertex has its successor in the hull, so the hull is invariant."""
    best, best_volume = None, 0.0
    for steps in (2 * model.n, 8 * model.n, 32 * model.n):
        program, points, failures = _coming_to_rest(model, steps), np.zeros((0, model.n)), 0
        for aim in directions(model.n, 64)[np.random.default_rng(0).permutation(64)]:
            try:
                if not np.isfinite(program.maximum(aim)):
                    break
            except NumericalError:
                continue
            more = np.vstack([points, program.point[: (steps + 1) * model.n].reshape(-1, model.n)])
            rows = _hull(more)
            if rows is not None and len(rows) > most_facets:
                failures += 1
                if failures > 8:
                    break
                continue
            points = more if rows is None else more[(more @ rows.H.T > rows.h - 1e-9).sum(axis=1) >= model.n]
        rows = _hull(points)
        if rows is not None and (volume := polytopes.volume(rows.around(rows.inner_point()), 4096)) > best_volume:
            best, best_volume = rows, volume
    return best


def _coming_to_rest(model: Model, steps: int) -> LinearProgram:
    """The variables are `steps + 1` states and as many inputs. The last step stays where it is."""
    following = sp.eye(steps + 1, k=1) + sp.diags(np.eye(steps + 1)[-1])
    each = sp.eye(steps + 1)
    moves = sp.hstack([sp.kron(each, model.A[0]) - sp.kron(following, sp.eye(model.n)), sp.kron(each, model.B[0])])
    limits = sp.block_diag([sp.kron(each, model.F), sp.kron(each, model.G)])
    fixed, bounds = (
        -np.tile(model.drift[0], steps + 1),
        np.r_[np.tile(model.f, steps + 1), np.tile(model.g[0], steps + 1)],
    )
    return LinearProgram(sp.vstack([moves, limits]), np.r_[fixed, bounds], np.r_[fixed, np.full(len(bounds), -np.inf)])


def _hull(points: Array) -> Halfspaces | None:
    """None while the points are flat."""
    if len(points) <= points.shape[1]:
        return None
    middle = points.mean(axis=0)
    if np.linalg.svd(points - middle, compute_uv=False)[-1] < 1e-4:
        return None
    try:
        F = polytopes.vertices(points - middle)
    except NumericalError:
        return None
    return Halfspaces(F, 1 + F @ middle).normalised()
