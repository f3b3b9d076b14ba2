"""The way back: from a set of the reduced problem to one that is verified for the original."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.errors import NumericalError
from pwse_refine.geometry import polytopes
from pwse_refine.geometry.halfspaces import Halfspaces
from pwse_refine.geometry.quotient import Quotient
from pwse_refine.geometry.sphere import radial_volume, round_frame
from pwse_refine.kernel.bound import outer_polytope, outer_within
from pwse_refine.reduction.reduced import Reduction
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.unbounded import UnboundedSet
from pwse_refine.systems.model import Model
from pwse_refine.systems.modes import Mode
from pwse_refine.systems.problem import Problem
from pwse_refine.systems.sampling import gap_columns
from pwse_refine.systems.scaling import balanced


def restored(reduction: Reduction, kept: VerifiedSet | None, facets: int = 0) -> VerifiedSet | None:
    """The widest form of the set that passes the verifier. `facets` is the budget, for a polytope."""
    if kept is None or reduction.changes_nothing:
        return kept
    inner = kept.load()
    inner.certificate = {**inner.certificate, "pace": reduction.pace * inner.certificate.get("pace", 1.0)}
    for wider in _widenings(reduction, inner, facets):
        with suppress(Rejection, NumericalError):
            strict = (
                wider is not inner
                and bool(kept.proved)
                and not np.count_nonzero(reduction.lines) > len(reduction.lines)
            )
            found = VerifiedSet.of(reduction.original, _with_lines(wider, reduction.quotient), 0.0, strict)
            volume = kept.volume if wider is inner else max(kept.volume, _in_window(reduction, wider, inner))
            scale, whole = reduction.quotient.unit_volume, wider is inner and not len(reduction.lines)
            error = kept.volume_error and kept.volume_error * scale
            return replace(found, volume=volume * scale, whole=whole, volume_error=error)
    return None


def volume_in_window(reduction: Reduction, kept: VerifiedSet) -> float:
    """Of a restored polytope that reaches beyond the window."""
    found, quotient, limits = kept.load(), reduction.quotient, reduction.problem.state
    assert isinstance(found, Polytope)
    rows = Halfspaces(found.H @ quotient.embedding, found.h) & Halfspaces(limits.H, limits.h)
    units = balanced(Model.of(reduction.problem), 3.0).W
    rows = Halfspaces(rows.H @ units, rows.h).normalised()
    volume = polytopes.volume(rows.around(rows.inner_point()))
    return volume * float(np.linalg.det(units)) * quotient.unit_volume


def everything(reduction: Reduction) -> VerifiedSet:
    """The whole space."""
    space = Polytope(np.zeros((0, reduction.original.n)), np.zeros(0))
    return replace(VerifiedSet.of(reduction.original, space, 1.0), whole=False)


def _widenings(reduction: Reduction, inner: ConvexSet, facets: int) -> Iterator[ConvexSet]:
    if isinstance(inner, Polytope) and reduction.has_window and inner.n <= polytopes.MOST_HULL_STATES:
        for longest in (1e6, 1e3, 0.0) if reduction.far.any() else (0.0,):
            sweeps = [(ray, np.inf) for ray in reduction.rays] + _towards_far_limits(reduction, inner, longest)
            with suppress(NumericalError):
                if sweeps and (swept := _swept(inner, sweeps)).pieces <= facets:
                    yield swept
    elif len(reduction.rays) and not isinstance(inner, Polytope | ImplicitSet):
        found = UnboundedSet(inner, Quotient.along(np.zeros((0, inner.n))), reduction.rays)
        found.certificate = inner.certificate
        yield found
    yield inner


def _towards_far_limits(reduction: Reduction, inner: Polytope, longest: float) -> list[tuple[Array, float]]:
    """The axes that every mode keeps, and how far the set may slide along each. Rounding caps that, in widths."""
    problem, sweeps = reduction.section, []
    for side, k in np.argwhere(np.isfinite(reduction.window)) if longest else ():
        axis = np.eye(inner.n)[k] * (2 * side - 1)
        seen, own = (
            problem.state.H @ axis > 0,
            all(np.count_nonzero(A[:, k]) <= 1 and abs(A[k, k]) <= 1 for A, _ in problem.modes),
        )
        if own and seen.any():
            room = (problem.state.h[seen] - inner.support(problem.state.H[seen])) / (problem.state.H[seen] @ axis)
            if (length := min(room.min() / 2, longest * (inner.support(axis) + inner.support(-axis)))) > 0:
                sweeps.append((axis, length))
    return sweeps


def _swept(inner: Polytope, sweeps: list[tuple[Array, float]]) -> Polytope:
    """The polytope plus a segment or ray along each direction: its facets, moved, and those of its outline."""
    W = np.diag(np.linalg.norm(inner.frame, axis=1))
    H, room = inner.H, inner.h - inner.H @ inner.center
    for direction, _ in sweeps:
        along = H @ direction
        outline = Halfspaces(np.c_[H @ W, along / np.linalg.norm(np.linalg.solve(W, direction))], room).without_last()
        outline = outline.irredundant()
        sides = outline.H @ np.linalg.inv(W)
        sides[:, direction != 0] *= np.count_nonzero(direction) > 1  # along an axis it is exactly flat
        H, room = np.vstack([H[along != 0], sides]), np.r_[room[along != 0], outline.h]
    h = room + H @ inner.center + sum(np.where(H @ d > 0, length, 0) * (H @ d).clip(0) for d, length in sweeps)
    found = Polytope(H[np.isfinite(h)], h[np.isfinite(h)], inner.center)
    found.certificate = {"pace": inner.certificate["pace"]}
    return found


def _in_window(reduction: Reduction, wider: ConvexSet, inner: ConvexSet) -> float:
    limits = reduction.problem.state
    walls = Halfspaces(limits.H, limits.h).around(inner.center)
    if isinstance(wider, Polytope):
        return polytopes.volume(np.vstack([wider.F, walls]) @ inner.frame) * abs(float(np.linalg.det(inner.frame)))

    def gauge(Z: Array) -> Array:
        return np.asarray(np.maximum(wider.gauge(inner.center + Z), polytopes.gauge(walls, Z)))

    return radial_volume(gauge, round_frame(gauge, inner.frame, 1), 2 ** min(13, 7 + 2 * inner.n))


def _with_lines(found: ConvexSet, quotient: Quotient) -> ConvexSet:
    certificate = {key: entry for key, entry in found.certificate.items() if (key, entry) != ("pace", 1)}
    center, M, whole = quotient.embedding @ found.center, quotient.M, found
    if len(quotient.lines) and isinstance(found, Polytope | ImplicitSet):
        certificate["lines"] = quotient.lines.tolist()
        if isinstance(found, Polytope):
            whole = Polytope(found.H @ M, found.h, center)
        else:
            whole = ImplicitSet(
                np.c_[found.lifted_H[:, : found.n] @ M, found.lifted_H[:, found.n :]], found.lifted_h, center
            )
    elif isinstance(found, UnboundedSet):
        whole = UnboundedSet(found.section, quotient, found.recession)
    elif len(quotient.lines):
        whole = UnboundedSet(found, quotient, np.zeros((0, found.n)))
    whole = copy.copy(whole)
    whole.certificate = certificate
    return whole


def restored_bound(reduction: Reduction, model: Model, limits: Halfspaces, rows: Halfspaces) -> Halfspaces:
    """From a bound on the reduced problem's maximal set to one on the original's, in the same model's coordinates.

    Hastening, the window and a cover of mixtures lose states. So the plant itself is bounded afresh, in the window,
    with the sides that the limits leave open closed at three times the reduced set's reach.
    """
    if reduction.is_lossless:
        return rows
    plant = Model.of(_with_real_modes(reduction.unbounded))
    plant = plant.moved(model.center, model.trim[: len(plant.A)]).scaled(model.W, model.input_scale)
    closing = np.arange(len(limits)) >= len(model.f)
    bound = outer_within(plant, Halfspaces(limits.H, np.where(closing, 3, 1) * limits.h))
    if reduction.pace == 1 and not reduction.has_window:
        return outer_polytope(plant, bound, symmetric=False, effort=0.25)
    return bound


def _with_real_modes(problem: Problem) -> Problem:
    """Only plants that can occur, and only the user's disturbances."""
    if problem.real_modes is None:
        return problem
    is_users = np.diag(~gap_columns(problem.disturbance.limits)).astype(float)
    modes = tuple(
        Mode.of(mode.exact_A, mode.exact_B, mode.exact_offset, mode.E @ is_users)
        for mode in problem.system.modes[: problem.real_modes]
    )
    return problem.derived(replace(problem.system, modes=modes))
