"""Affine control laws: from a certificate, or fitted to a set that came without one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pwse_refine.certify.witness.inputs import Inputs, hint
from pwse_refine.check.arithmetic.balls import Ball
from pwse_refine.check.arithmetic.rationals import rational, rounded
from pwse_refine.check.problem.disturbances import corners
from pwse_refine.check.proofs.frame import ProofFrame, WitnessLaw
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, outer
from pwse_refine.numerics.exact import nearest_point
from pwse_refine.numerics.solvers.by_cvxpy import solve
from pwse_refine.numerics.solvers.lp import LinearProgram
from pwse_refine.sets.base import ConvexSet

_ON_A_LIMIT = 1e-6
_NO_RESPONSE = 1e-5
_FAR = 1e4  # limits further out are pulled in, for the solver
_ENOUGH_CONTRACTION = 0.9
_NEGLIGIBLE = 1e-12  # an entry of a law
_LARGEST_ENTRY = 1e3  # of a law, so that the first programs are bounded
_LOWEST_LEVEL = -1e-2  # no law needs to stay further from the planes
_MOST_ROUNDS = 150
_CUTS_AT_ONCE = 200
_CUT_TOLERANCE = 1e-9
_HOPELESS_LEVEL = 1e-5
_ENOUGH_MARGIN = 1e-4


def certified_law(
    proof_frame: ProofFrame,
    mode: int,
    certificate: Mapping[str, Any],
    free: bool,
    shrink: float = 1.0,
    as_given: bool = False,
) -> WitnessLaw:
    """If `free`, every direction of the input stays free unless the certificate says otherwise."""
    count, n, m = proof_frame.B.mid.shape
    trim = hint(certificate, "trim", (count, m))
    gains = hint(certificate, "gains", (count, m, n))
    directions = hint(certificate, "directions", (None, m)) if free else np.zeros((0, m))
    scale = Inputs(proof_frame).scale
    directions = np.diag(scale) if directions is None else directions
    if not as_given:
        directions = directions / np.linalg.norm(directions / scale, axis=1, keepdims=True).clip(1e-300)
    gain = np.zeros((m, n)) if gains is None else shrink * gains[mode]
    return _exact(proof_frame, np.zeros(m) if trim is None else trim[mode], gain, directions.T)


def _exact(proof_frame: ProofFrame, trim: Array, gain: Array, directions: Array) -> WitnessLaw:
    """An input that rests on a limit and barely responds is put exactly on it, and made not to respond."""
    H = proof_frame.problem.input.H
    h = proof_frame.problem.input.h
    scale = Inputs(proof_frame).scale
    sizes = np.linalg.norm(H * scale, axis=1)
    n = gain.shape[1]
    response = np.linalg.norm(H @ np.c_[gain @ proof_frame.start.W, directions], axis=1)
    held = (np.abs(h - H @ trim) < _ON_A_LIMIT * sizes) & (response < _NO_RESPONSE * sizes)
    rows = rational(np.vstack([H[held], -H[held]])) * rational(scale)
    units = rational(scale)
    columns = rational(np.c_[trim, gain, directions])
    if held.any():
        for k in range(columns.shape[1]):
            offsets = np.r_[h[held], -h[held]] if k == 0 else np.zeros(len(rows))
            nearest = nearest_point(columns[:, k] / units, rows, rational(offsets))
            if nearest is not None:
                columns[:, k] = nearest * units
    return WitnessLaw(columns[:, 0], columns[:, 1 : n + 1], columns[:, n + 1 :])


def _in_user_terms(proof_frame: ProofFrame, inputs: Inputs, affine: Array) -> WitnessLaw:
    """From `v = affine @ (z, 1)`."""
    affine = inputs.scale[:, None] * affine
    return _exact(
        proof_frame, inputs.rest + affine[:, -1], affine[:, :-1] @ proof_frame.start.inverse.mid, affine[:, :0]
    )


def _unit_limit_rows(inputs: Inputs) -> tuple[Array, Array, Array]:
    on_state, on_input, room = inputs.limit_rows()
    sizes = np.linalg.norm(np.c_[on_state, on_input], axis=1)
    return on_state / sizes[:, None], on_input / sizes[:, None], (room / sizes).clip(None, _FAR)


def law_for_ball(proof_frame: ProofFrame, group: list[int]) -> WitnessLaw:
    """The law under which the unit ball contracts most, by one SDP."""
    import cvxpy as cp

    inputs = Inputs(proof_frame)
    n, m = proof_frame.B.mid.shape[1:]
    K = cp.Variable((m, n))
    trim = cp.Variable(m)
    level = cp.Variable()
    on_state, on_input, room = _unit_limit_rows(inputs)
    spare = room - 1e-9 * (room > 1e-6)
    constraints = [cp.norm(on_state + on_input @ K, axis=1) + on_input @ trim <= spare] if len(room) else []
    for k in group:
        B = proof_frame.B.mid[k] * inputs.scale
        ends = corners(proof_frame.generators.mid[k])
        constant = proof_frame.drift.mid[k] + proof_frame.B.mid[k] @ inputs.rest + B @ trim
        shifts = cp.norm(ends + np.ones((len(ends), 1)) @ cp.reshape(constant, (1, n), order="C"), axis=1)
        constraints.append(cp.sigma_max(proof_frame.A.mid[k] + B @ K) + shifts <= level)
    solve(cp.Problem(cp.Minimize(level), [*constraints, level >= _ENOUGH_CONTRACTION]), "clarabel")
    affine = np.c_[K.value, trim.value]
    return _in_user_terms(proof_frame, inputs, np.where(np.abs(affine) > _NEGLIGIBLE, affine, 0))


def law_by_cuts(proof_frame: ProofFrame, group: list[int], safe: ConvexSet, planes: Sequence[Array]) -> WitnessLaw:
    """The law that pushes least far past `planes[mode] z <= 1`. Kelley's method: the furthest states give cuts."""
    inputs = Inputs(proof_frame)
    n, m = proof_frame.B.mid.shape[1:]
    on_state, on_input, room = _unit_limit_rows(inputs)
    soft = np.r_[np.zeros(len(room)), np.ones(sum(len(planes[k]) for k in group))]
    for k in group:
        normals = planes[k]
        load = proof_frame.load(k, Ball(normals)).mid + normals @ proof_frame.B.mid[k] @ inputs.rest
        on_state = np.vstack([on_state, normals @ proof_frame.A.mid[k]])
        room = np.r_[room, 1 - load]
        on_input = np.vstack([on_input, normals @ proof_frame.B.mid[k] * inputs.scale])
    soft[: len(inputs.g) + len(proof_frame.j)] = room[: len(inputs.g) + len(proof_frame.j)].clip(0, 1) * 1e-3
    last = np.eye(m * (n + 1) + 1)[-1]
    affine = np.zeros((m, n + 1))
    level = _LOWEST_LEVEL
    program = LinearProgram(-last[None], np.array([-_LOWEST_LEVEL]))
    program.bound_variables(np.full(m * (n + 1), -_LARGEST_ENTRY), np.full(m * (n + 1), _LARGEST_ENTRY))
    for _ in range(_MOST_ROUNDS):
        aims = (on_state + on_input @ affine[:, :n]) @ proof_frame.start.inverse.mid
        furthest = safe.support_points(aims) - rounded(proof_frame.start.center)
        Z = np.c_[furthest @ proof_frame.start.inverse.mid.T, np.ones(len(aims))]
        free = (on_state * Z[:, :n]).sum(axis=1)
        excess = free + (on_input * (Z @ affine.T)).sum(axis=1) - room
        worst = np.argsort(soft * level - excess)[:_CUTS_AT_ONCE]
        worst = worst[excess[worst] > soft[worst] * level + _CUT_TOLERANCE]
        if not len(worst) or level > _HOPELESS_LEVEL or (excess <= -_ENOUGH_MARGIN * soft).all():
            break
        program.add(np.c_[outer(on_input, Z)[worst].reshape(len(worst), -1), -soft[worst]], (room - free)[worst])
        if not np.isfinite(level := -program.maximum(-last)):
            raise NumericalError("no affine law obeys the input limits")
        affine = program.point[:-1].reshape(m, n + 1)
    return _in_user_terms(proof_frame, inputs, affine)
