"""From the centred model and its upper bound to all that stays fixed in the fan program."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.program.fan_problem import FanProblem
from pwse_refine.methods.piecewise.program.size import ProgramSize
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.fan import hull_fan
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.prepare.centring import Centred
from pwse_refine.prepare.ellipsoid_program import solve_ellipsoid
from pwse_refine.prepare.equilibria import FLAT
from pwse_refine.prepare.kernel.iterates import Law, state_input_pairs
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.untying import untied
from pwse_refine.search.options import Options
from pwse_refine.sets.piecewise import MOST_FAN_STATES

_INPUT_WIDTHS = 1e-3, 1e3  # the range of a lifted input counts as within these, so that it can serve as a unit
_INPUT_BOX = 4  # in half ranges: a box that closes the lifted inputs, and touches no limit that they have


def within_reach(problem: Problem, centred: Centred) -> Centred:
    """Limits that tie inputs to states may add too many dimensions. Stricter ones on the state then replace them.

    They follow the closing box among the limits.
    """
    model = centred.model
    if not (model.mode_known and model.n <= MOST_FAN_STATES < model.n + model.m) or (other := untied(problem)) is None:
        return centred
    stricter = Model.of(other).moved(model.center, model.trim).scaled(model.W, model.input_scale)
    added = Halfspaces(stricter.F, stricter.f)[np.arange(len(model.f), len(stricter.f))]
    if not added.h.min(initial=1) > FLAT:
        return centred
    limits = centred.limits & added
    return replace(
        centred, model=replace(model, F=limits.H, f=limits.h, J=stricter.J, G=stricter.G, g=stricter.g), limits=limits
    )


def why_out_of_reach(model: Model) -> str | None:
    """If the model has too many dimensions for the search. A partition that the user brings may still be solved."""
    n = model.n + model.m if model.needs_lifting else model.n
    if n <= MOST_FAN_STATES:
        return None
    counted = ""
    if model.needs_lifting:
        counted = f" (states and inputs, since {'limits tie them' if model.mode_known else 'the mode is unknown'})"
    return f"in {n} dimensions{counted} a useful fan is out of reach, at {ProgramSize.useful(n, len(model.A))}"


def obstacle(centred: Centred, bound: Halfspaces) -> str | None:
    """Why no partition can be solved around a resting centre, if that is so."""
    model = centred.model
    lifted = model.needs_lifting
    if lifted and model.g.min(initial=1) < FLAT:
        return "the inputs must be lifted to states, and the centre's input lies on a limit"
    if lifted and np.ptp(model.trim, axis=0).max() > 1e-9 * model.input_scale.min():
        return "the inputs must be lifted to states, and each mode needs another one at the centre"
    try:
        plus = _plus(model)
    except NumericalError as error:
        return str(error)
    room = min((bound.h - model.uncertainty.support(k, bound.H)).min() for k in range(len(model.A)))
    return "the disturbance leaves the centre no room" if room < 1e-6 and (lifted or plus is not None) else None


def _plus(model: Model) -> Array | None:
    """The vertices of the disturbance's hull over the modes, if the program is for a core."""
    if model.needs_lifting or model.measured or not model.m or not model.uncertainty.varies:
        return None
    by_mode = [model.uncertainty.about_its_middle.corners(mode) for mode in range(len(model.A))]
    return polytopes.extreme_points(np.vstack(by_mode))


def fan_problem_of(problem: Problem, centred: Centred, bound: Halfspaces, options: Options) -> FanProblem:
    n = problem.n
    model, first_input_row = _program_model(centred)
    plus = _plus(centred.model)
    if plus is not None:
        model = model.for_core(plus)
        bound = Halfspaces(bound.H, bound.h - (bound.H @ plus.T).max(axis=1))
    # From the user's model to the first n coordinates of the program's.
    T = np.linalg.solve(centred.model.W, model.W[:n, :n])
    F = bound.around(np.zeros(n)) @ T
    kernel = lifted_facets(centred.model, model, bound) if model.n > n else F
    domain = _integral_domain(problem, model, F) if options.objective == "integral" else None
    frame = polytopes.frame_of(F)
    return FanProblem(
        problem, model, centred.symmetric, centred.margin, options.solver, kernel, frame, domain, plus, first_input_row
    )


def _program_model(centred: Centred) -> tuple[Model, int | None]:
    """With all the centre's limits. If it is lifted, the number is the row of F at which the input's limits begin."""
    model = replace(centred.model, F=centred.limits.H, f=centred.limits.h)
    if not model.needs_lifting:
        return model, None
    n = model.n
    first_input_row = len(model.f)  # lifting appends them
    model = model.lifted()
    low, high = LinearProgram(model.F, model.f).extent(model.n)
    reach = (high - low)[n:].clip(*_INPUT_WIDTHS) / 2
    axes = np.vstack([np.eye(model.n)[n:], -np.eye(model.n)[n:]])
    model = replace(model, F=np.vstack([model.F, axes]), f=np.r_[model.f, np.tile(_INPUT_BOX * reach, 2)])
    model = model.scaled(block_diag(np.eye(n), np.diag(reach)))
    # A triangular frame keeps the user's states in the first n coordinates.
    with suppress(NumericalError, np.linalg.LinAlgError):
        model = model.scaled(np.linalg.cholesky(solve_ellipsoid(model.undisturbed()).Q))
    return model, first_input_row


def lifted_facets(model: Model, lifted: Model, target: Halfspaces) -> Array:
    """The (x, u) within the limits that every mode takes into the target, as rows F of `Fz <= 1` for `lifted`."""
    pairs = state_input_pairs(model, list(range(len(model.A))), target, Law.unrestricted(model))
    change = np.linalg.solve(block_diag(model.W, np.diag(model.input_scale)), lifted.W)
    rows = Halfspaces(pairs.H @ change, pairs.h) & Halfspaces(lifted.F, lifted.f)
    return rows.normalised().around(np.zeros(lifted.n))


def _integral_domain(problem: Problem, model: Model, bound: Array) -> Array:
    """The polar of X about the centre, as simplices; or that of the kernel bound, where X is unbounded."""
    n = problem.n
    count = len(problem.state.h)
    F = model.F[:count, :n] / model.f[:count, None]
    if not count or not np.isfinite(LinearProgram(F, np.ones(count)).extent(n)).all():
        F = bound[np.unique(polytopes.facets_hit(bound, _spread(bound)))]
    fan, used = hull_fan(F)
    return np.asarray(F[used][fan.cells])


def _spread(F: Array, per_state: int = 16) -> Array:
    """A few vertices and directions, in mirror pairs, whose facets make a coarse but bounded outer polytope."""
    rays = np.random.default_rng(0).standard_normal((per_state * F.shape[1], F.shape[1])) @ polytopes.frame_of(F).T
    return np.vstack([rays, -rays])
