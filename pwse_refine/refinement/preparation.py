"""From the centred model and its upper bound to the setting of the fan program."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pwse_refine.arrays import Array
from pwse_refine.baselines.centring import Centred
from pwse_refine.errors import NumericalError
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.fan import hull_fan
from pwse_refine.geometry.halfspaces import Halfspaces
from pwse_refine.kernel.iterates import Law, state_input_pairs
from pwse_refine.options import Options
from pwse_refine.sdp.ellipsoid import solve_ellipsoid
from pwse_refine.sdp.setting import Setting
from pwse_refine.solvers.lp import LinearProgram
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import Problem


def setting_of(problem: Problem, centred: Centred, bound: Halfspaces, options: Options) -> Setting:
    n, model = problem.n, _program_model(centred)
    # From the user's model to the first n coordinates of the program's.
    T = np.linalg.solve(centred.model.W, model.W[:n, :n])
    F = bound.around(np.zeros(n)) @ T
    kernel = lifted_facets(centred.model, model, bound) if model.n > n else F
    domain = _integral_domain(problem, model, F) if options.objective == "integral" else None
    return Setting(
        problem, model, centred.symmetric, centred.margin, options.solver, kernel, polytopes.frame_of(F), domain
    )


def _program_model(centred: Centred) -> Model:
    """The problem's own limits come first among its rows, and the closing box after them."""
    model = replace(centred.model, F=centred.limits.H, f=centred.limits.h)
    n = model.n
    if not model.mode_known:
        model = model.lifted()
        low, high = LinearProgram(model.F, model.f).extent(model.n)
        reach = np.minimum(high - low, 1e3)[n:].clip(1e-3) / 2
        axes = np.vstack([np.eye(model.n)[n:], -np.eye(model.n)[n:]])
        model = replace(model, F=np.vstack([model.F, axes]), f=np.r_[model.f, np.tile(4 * reach, 2)])
        model = model.scaled(block_diag(np.eye(n), np.diag(reach)))
        # A triangular frame keeps the user's states in the first n coordinates.
        with suppress(NumericalError, np.linalg.LinAlgError):
            model = model.scaled(np.linalg.cholesky(solve_ellipsoid(model).Q))
    return model


def lifted_facets(model: Model, lifted: Model, target: Halfspaces) -> Array:
    """The (x, u) within the limits that every mode takes into the target, as rows F of `Fz <= 1` for `lifted`."""
    pairs = state_input_pairs(model, model.groups[0], target, Law.unrestricted(model))
    change = np.linalg.solve(block_diag(model.W, np.diag(model.input_scale)), lifted.W)
    rows = Halfspaces(pairs.H @ change, pairs.h) & Halfspaces(lifted.F, lifted.f)
    return rows.normalised().around(np.zeros(lifted.n))


def _integral_domain(problem: Problem, model: Model, bound: Array) -> Array:
    """The polar of X about the centre, as simplices; or that of the kernel bound, where X is unbounded."""
    n, count = problem.n, len(problem.state.h)
    F = model.F[:count, :n] / model.f[:count, None]
    if not count or not np.isfinite(LinearProgram(F, np.ones(count)).extent(n)).all():
        F = bound[np.unique(polytopes.facets_hit(bound, _spread(bound)))]
    fan, used = hull_fan(F)
    return np.asarray(F[used][fan.cells])


def _spread(F: Array) -> Array:
    """A few vertices and directions, in mirror pairs, whose facets make a coarse but bounded outer polytope."""
    rays = np.random.default_rng(0).standard_normal((16 * F.shape[1], F.shape[1])) @ polytopes.frame_of(F).T
    return np.vstack([rays, -rays])
