"""Find out whether a problem has an answer, say why not, and put it in units that fit its maximal set."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from pwse_refine.arrays import Array
from pwse_refine.errors import InputError, NoSetError, NumericalError
from pwse_refine.kernel.equilibria import Equilibria
from pwse_refine.kernel.horizon import Horizon
from pwse_refine.solvers.lp import deepest_point
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import Problem
from pwse_refine.systems.scaling import balanced, with_unit_inputs

FLAT = 1e-7


def examined(problem: Problem) -> tuple[Model, Array]:
    """A model centred on an admissible equilibrium, and the corners (2, n) of a box around the maximal set."""
    try:
        return _examined(problem, balanced(Model.of(problem), limit_weight=3.0))
    except (
        _Pinned,
        NumericalError,
    ):  # a huge limit that stands for none makes a poor unit, so ask the dynamics instead
        return _examined(problem, balanced(Model.of(problem), limit_weight=0.5))


class _Pinned(NoSetError):
    """The maximal set has no width along some state, in the units tried."""


def _examined(problem: Problem, model: Model) -> tuple[Model, Array]:
    _require_room(problem, model)
    equilibria = Equilibria.of(model)
    c, room = equilibria.deepest(inputs_too=True)
    if room < -1e-9:
        common = " that all modes share" if len(model.A) > 1 else ""
        raise NoSetError(
            f"state, input: the limits on {_listed(problem.state.names + problem.input.names)} hold no "
            f"equilibrium{common}, so there is no centre for a bounded invariant set"
        )
    model = equilibria.moved_to(c)
    for mode in range(len(model.A)):
        _require_control(problem, model, mode)
    depth = _bounding_depth(problem, model)
    axes = np.vstack([-np.eye(model.n), np.eye(model.n)])
    for _ in range(3):
        box = (Horizon(model, depth).extremes(axes) * np.abs(axes)).sum(axis=1).reshape(2, -1)
        half = (box[1] - box[0]) / 2
        if half.min() < 1e-8:
            raise _Pinned(f"state: the maximal set has no interior: it pins {_named(problem, half < 1e-8)}")
        model, box = with_unit_inputs(model.scaled(np.diag(half))), box / half
        if np.abs(np.log(half)).max() < 3:
            break
    return model, box


def held_at_center(problem: Problem, model: Model) -> Model:
    """The model seen from the centre that the user chose."""
    assert problem.center is not None
    equilibria, z = Equilibria.of(model), np.linalg.solve(model.W, problem.center - model.center)
    c = np.linalg.lstsq(equilibria.states, z, rcond=1e-10)[0]
    if np.abs(equilibria.states @ c - z).max() > 1e-6:
        raise InputError("center: it is not an equilibrium" + " of every mode" * (len(model.A) > 1))
    model = equilibria.moved_to(c)
    if model.f.min(initial=1) < FLAT:
        raise InputError(f"center: it is not strictly inside the limit {problem.state.labels[model.f.argmin()]}")
    idle = null_space(equilibria.states, rcond=1e-10) if equilibria.dimension else np.zeros((0, 0))
    equilibria = Equilibria(model, np.zeros((model.n, idle.shape[1])), equilibria.inputs @ idle)
    c, room = equilibria.deepest(inputs_too=True)
    if room < -1e-9:
        raise InputError("center: no input within the limits holds it still")
    return equilibria.moved_to(c)


def _require_room(problem: Problem, model: Model) -> None:
    for field, limits, H, h in (
        ("state", problem.state, model.F, model.f),
        ("input", problem.input, model.G, model.g[0]),
    ):
        point, radius = deepest_point(H, h, cap=1.0)
        culprits = "; ".join([limits.labels[k] for k in np.flatnonzero(h - H @ point < radius + 1e-10)][:6])
        if radius < -1e-9:
            raise NoSetError(f"{field}: the limits contradict each other: {culprits}")
        if radius < 1e-10 and field == "state":
            raise NoSetError(f"state: the maximal set has no interior, because these limits leave none: {culprits}")


def _require_control(problem: Problem, model: Model, mode: int) -> None:
    """What the input cannot reach must stay bounded by itself."""
    A, basis = model.A[mode], np.zeros((model.n, 0))
    change = A - np.eye(model.n)
    fresh, change = model.B[mode], change / max(np.linalg.norm(change, 2), 1e-300)
    fresh = fresh / np.linalg.norm(fresh, axis=0).clip(1e-300)
    while fresh.shape[1] and basis.shape[1] < model.n:
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        left, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        basis, fresh = np.c_[basis, left[:, sizes > 1e-11]], change @ left[:, sizes > 1e-11]
    beyond = null_space(basis.T) if basis.shape[1] else np.eye(model.n)
    if not beyond.shape[1]:
        return
    own, where = beyond.T @ A @ beyond, f"system.modes[{mode}]" if len(model.A) > 1 else "system"
    values, vectors = np.linalg.eig(own.T)
    worst = np.abs(values).argmax()
    weights = np.abs(beyond @ vectors[:, worst])
    names = _named(problem, weights > 1e-4 * weights.max())
    if abs(values[worst]) > 1 + 1e-5:
        raise NoSetError(
            f"{where}: an unstable mode cannot be controlled: no input reaches the eigenvalue "
            f"{np.real_if_close(values[worst]).item():.6g}, in {names}"
        )
    for _ in range(26):
        own = own @ own
        if np.abs(own).max() > 1e5 and abs(values[worst]) > 1 - 1e-9:
            raise NoSetError(f"{where}: the maximal set has no interior: {names} causes a drift that no input reaches")
        own = own.clip(-1e50, 1e50)


def _bounding_depth(problem: Problem, model: Model) -> int:
    """A depth at which the iterate is bounded. The maximal set is unbounded if there is none."""
    n = model.n
    axes = np.vstack([np.eye(n), -np.eye(n)])
    loose = np.ones(n, bool)
    # Endless equilibria settle the question, and the iterates then only name the states.
    for depth in (2 * n + 2, 8 * n + 8, 400)[: 2 if Equilibria.of(model).are_endless() else 3]:
        try:
            reach = (Horizon(model, depth).extremes(axes, t=0, box=1) * axes).sum(axis=1)
        except NumericalError:
            break
        if reach.max() < 0.5:  # a direction of recession can be scaled until it meets the box
            return depth
        loose = reach.reshape(2, n).max(axis=0) > 1e-6
    raise NoSetError(f"state: the maximal set is unbounded; add limits on {_named(problem, loose)}")


def _named(problem: Problem, chosen: Array) -> str:
    return _listed(tuple(name for name, picked in zip(problem.state.names, chosen, strict=True) if picked))


def _listed(names: tuple[str, ...]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
