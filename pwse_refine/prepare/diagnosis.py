"""Find out whether a problem has an answer, say why not, and put it in units that fit its maximal set."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.errors import InputError, NoSetError, NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact import nearest_point
from pwse_refine.numerics.solvers.lp import LinearProgram, deepest_point
from pwse_refine.prepare.equilibria import (
    ADMISSIBLE,
    FLAT,
    LIMIT_WEIGHT,
    LOW_LIMIT_WEIGHT,
    NO_INTERIOR,
    Equilibria,
    stillest,
    without_drift,
)
from pwse_refine.prepare.kernel.horizon import Horizon, horizon_depths
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.scaling import balanced, with_unit_inputs

_FAR = 1e4  # a box is far from the origin if that is this many times its width away
_MOST_RESCALINGS = 3
_SETTLED_UNITS = 3  # the change in a unit's logarithm
_PINNED = 1e-8  # half the width of the maximal set
_NEARBY = 1e-6  # a stated centre that is this near to an equilibrium stands for it
_INSIDE = 0.01  # of the room: how far a proposed centre keeps off the limits
_MOST_SUSPECTS = 200  # rows, each of which costs an LP
_MOST_CULPRITS = 6  # in a message
_UNREACHED = 1e-11  # the input's effect along a direction
_UNSTABLE = 1e-5  # the growth in a step
_INVOLVED = 1e-4  # a state's part in an eigenvector, beside the largest
_SQUARINGS = 26  # a marginal mode drifts if, after this many, ...
_DRIFT = 1e5  # ... its matrix has grown to this
_OPEN = 1e-6  # a direction of recession's entry along an open side
_RANK = 1e-10  # the least singular value that counts
_SHOWN_AS_ZERO = 1e-9  # beside a state's unit
_MARGINAL = 1e-9  # the decay in a step
_MOST_DEEP_STATES = 12  # with more, a shallow iterate sets the units


def examined(problem: Problem) -> tuple[Model, Array]:
    """A model centred on an admissible equilibrium, and the corners (2, n) of a box around the maximal set."""
    try:
        return _examined(problem, at_rest(problem))
    except (_Pinned, NumericalError):  # a wide limit can make a poor unit, so ask the dynamics instead
        return _examined(problem, at_rest(problem, LOW_LIMIT_WEIGHT))


class _Pinned(NoSetError):
    """The maximal set is empty, or has no width along some state, in the units tried."""


class NoEquilibrium(NoSetError):
    """No admissible input holds any admissible state still."""


def at_rest(problem: Problem, limit_weight: float = LIMIT_WEIGHT) -> Model:
    """A balanced model, seen from an admissible equilibrium; or, if the modes share none, from the stillest point."""
    model = balanced(_near_its_limits(problem), limit_weight)
    _require_room(problem, model)
    if (still := without_drift(model)) is not None:
        equilibria = Equilibria.of(still)
        c, room = equilibria.deepest(inputs_too=True)
        if room >= -ADMISSIBLE:
            return equilibria.moved_to(c)
    if len(model.A) > 1 and all(_can_rest(model, k) for k in range(len(model.A))) and (still := stillest(model)):
        return still
    of_a_mode = " of one of the modes" if len(model.A) > 1 else ""
    raise NoEquilibrium(
        f"state, input: the limits on {_listed(problem.state.names + problem.input.names)} hold no equilibrium"
        f"{of_a_mode}, so there is no centre for a bounded invariant set"
    )


def _near_its_limits(problem: Problem) -> Model:
    """A box far from the origin would lose its digits in the LPs, so the origin moves to it first."""
    model = Model.of(problem)
    H = problem.state.H
    h = problem.state.h
    with suppress(NumericalError):
        if (h < 0).any() and (
            point := nearest_point(rational(np.zeros(model.n)), rational(H), rational(h))
        ) is not None:
            moved = model.moved(rounded(point), model.trim)
            return moved if np.abs(h).max() > _FAR * np.abs(moved.f[np.abs(h).argmax()]) else model
    return model


def _can_rest(model: Model, mode: int) -> bool:
    still = without_drift(model.in_mode(mode))
    return still is not None and Equilibria.of(still).deepest(inputs_too=True)[1] >= -ADMISSIBLE


def _examined(problem: Problem, model: Model) -> tuple[Model, Array]:
    for mode in range(problem.real_modes or len(model.A)):  # the others only cover mixtures, and are none of the user's
        _require_control(problem, model, mode)
    depth, loose = open_sides(model)
    if loose.any():
        names = _named(problem, np.asarray(loose.any(axis=0)))
        raise NoSetError(f"state: the maximal set may be unbounded; add limits on {names}")
    axes = np.vstack([-np.eye(model.n), np.eye(model.n)])
    for _ in range(_MOST_RESCALINGS):
        box = _box_around_iterate(model, depth, axes)
        half = (box[1] - box[0]) / 2
        if half.min() < _PINNED:
            raise _Pinned(f"state: the maximal set has no interior: it pins {_named(problem, half < _PINNED)}")
        model = with_unit_inputs(model.scaled(np.diag(half)))
        box = box / half
        if np.abs(np.log(half)).max() < _SETTLED_UNITS:
            break
    return model, box


def _box_around_iterate(model: Model, depth: int, axes: Array) -> Array:
    horizon = Horizon(model, depth)
    try:
        return np.asarray((horizon.extremes(axes) * np.abs(axes)).sum(axis=1).reshape(2, -1))
    except NumericalError:
        if horizon.furthest(np.zeros(model.n)) is None:
            raise _Pinned("state: from no state can the limits be kept for ever, whatever the input") from None
        raise


def held_at_center(problem: Problem, model: Model) -> Model:
    """The model seen from the centre that the user chose."""
    assert problem.center is not None
    equilibria = Equilibria.of(model)
    z = np.linalg.solve(model.W, problem.center - model.center)
    if model.drift.any():  # no point is an equilibrium of every mode, so any will do
        model = model.moved(z, np.zeros_like(model.trim))
    else:
        c = np.linalg.lstsq(equilibria.states, z, rcond=_RANK)[0]
        if np.abs(equilibria.states @ c - z).max() > _NEARBY:
            of_all = " of every mode" if len(model.A) > 1 else ""
            raise _bad_centre(f"it is not an equilibrium{of_all}", equilibria, z)
        model = equilibria.moved_to(c)
    if model.f.min(initial=1) < FLAT:
        raise _bad_centre(
            f"it is not strictly inside the limit {problem.state.labels[model.f.argmin()]}", equilibria, z
        )
    inputs = Equilibria.of(model)
    inputs = inputs.holding(inputs.states)
    if inputs.deepest(inputs_too=True)[1] < -ADMISSIBLE:
        raise _bad_centre("no input within the limits holds it still", equilibria, z)
    return replace(inputs.moved_to(inputs.roomiest()), center=problem.center)


def _bad_centre(cause: str, equilibria: Equilibria, z: Array) -> InputError:
    """With a way forward: the nearest equilibrium, a little inside the limits."""
    model = equilibria.model
    limits = equilibria.limits
    count = equilibria.dimension
    middle = equilibria.roomiest()
    gaps = np.c_[np.vstack([equilibria.states, -equilibria.states]), np.vstack([-np.eye(len(z))] * 2)]
    room = limits.h - _INSIDE * (limits.h - limits.H @ middle).clip(0, 1)
    program = LinearProgram(np.vstack([np.pad(limits.H, ((0, 0), (0, len(z)))), gaps]), np.r_[room, z, -z])
    if not np.isfinite(program.maximum(np.r_[np.zeros(count), -np.ones(len(z))])):
        return InputError(f"center: {cause}")
    nearest = model.center + model.W @ equilibria.states @ program.point[:count]
    nearest[np.abs(nearest) < _SHOWN_AS_ZERO * np.linalg.norm(model.W, axis=1)] = 0
    shown = ", ".join(f"{entry:.9g}" for entry in nearest)
    return InputError(f"center: {cause}; the nearest equilibrium inside the limits is [{shown}]")


def _require_room(problem: Problem, model: Model) -> None:
    inputs = len(problem.input.h)
    for field, limits, H, h in (
        ("state", problem.state, model.F, model.f),
        ("input", problem.input, model.G[:inputs], model.g[0, :inputs]),
    ):
        radius = deepest_point(H, h, cap=1.0)[1]
        culprits = (
            "; ".join([*{limits.labels[k]: 0 for k in _to_blame(H, h, radius)}][:_MOST_CULPRITS])
            if radius < NO_INTERIOR
            else ""
        )
        if radius < -ADMISSIBLE:
            raise NoSetError(f"{field}: the limits contradict each other: {culprits}")
        if radius < NO_INTERIOR and field == "state":
            raise NoSetError(f"state: the maximal set has no interior, because these limits leave none: {culprits}")


def _to_blame(H: Array, h: Array, radius: float) -> list[int]:
    """The rows that every deepest point touches."""
    program = LinearProgram(H, h - radius + NO_INTERIOR)
    return [k for k in range(min(len(h), _MOST_SUSPECTS)) if h[k] + program.maximum(-H[k]) < radius + FLAT]


def _require_control(problem: Problem, model: Model, mode: int) -> None:
    """What the input cannot reach must stay bounded by itself."""
    A = model.A[mode]
    basis = np.zeros((model.n, 0))
    change = A - np.eye(model.n)
    fresh = model.B[mode]
    change = change / max(np.linalg.norm(change, 2), 1e-300)
    fresh = fresh / np.linalg.norm(fresh, axis=0).clip(1e-300)
    while fresh.shape[1] and basis.shape[1] < model.n:
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        left, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        basis = np.c_[basis, left[:, sizes > _UNREACHED]]
        fresh = change @ left[:, sizes > _UNREACHED]
    beyond = null_space(basis.T) if basis.shape[1] else np.eye(model.n)
    if not beyond.shape[1]:
        return
    unreached = beyond.T @ A @ beyond
    where = f"system.modes[{mode}]" if len(model.A) > 1 else "system"
    values, vectors = np.linalg.eig(unreached.T)
    worst = np.abs(values).argmax()
    weights = np.abs(beyond @ vectors[:, worst])
    names = _named(problem, weights > _INVOLVED * weights.max())
    if abs(values[worst]) > 1 + _UNSTABLE:
        raise NoSetError(
            f"{where}: an unstable mode cannot be controlled: no input reaches the eigenvalue "
            f"{np.real_if_close(values[worst]).item():.6g}, in {names}"
        )
    for _ in range(_SQUARINGS):
        unreached = unreached @ unreached
        if np.abs(unreached).max() > _DRIFT and abs(values[worst]) > 1 - _MARGINAL:
            raise NoSetError(f"{where}: the maximal set has no interior: {names} causes a drift that no input reaches")
        unreached = unreached.clip(-1e50, 1e50)


def open_sides(model: Model) -> tuple[int, Array]:
    """A depth, and for each side (2, n) of each state whether the iterate of that depth is unbounded there."""
    n = model.n
    depth = 0
    axes = np.vstack([-np.eye(n), np.eye(n)])
    loose = np.ones(2 * n, bool)
    if len(model.f) > n and np.isfinite(LinearProgram(model.F, model.f).extent(n)).all():
        # The iterate then only sets the units, and with many states a deep one takes most of a minute.
        return 2 * n + 2 if n <= _MOST_DEEP_STATES else 4, ~loose.reshape(2, n)
    # Scaling each step changes no direction of recession. Without it the LP would lose one that grows past 1e9.
    growth = max(1.0, np.abs(np.linalg.eigvals(model.A)).max())
    model = replace(model, A=model.A / growth, B=model.B / growth)
    for deeper in horizon_depths(n):
        try:
            reach = (Horizon(model, deeper).extremes(axes, t=0, box=1) * axes).sum(axis=1)
        except NumericalError:
            break
        # A direction of recession can be scaled until it meets the box.
        depth = deeper
        loose = (reach > _OPEN) & (reach.max() > 0.5)
        if not loose.any():
            break
    return depth, loose.reshape(2, n)


def _named(problem: Problem, chosen: Array) -> str:
    return _listed(tuple(name for name, picked in zip(problem.state.names, chosen, strict=True) if picked))


def _listed(names: tuple[str, ...]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
