"""The problem as a set's verifier sees it: from the set's centre, in coordinates where the set is round."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.arrays import Array
from pwse_refine.certify.verdict import Rejection
from pwse_refine.errors import InputError
from pwse_refine.sets.base import TOLERANCE, real_array
from pwse_refine.solvers.lp import LinearProgram
from pwse_refine.systems.model import Model
from pwse_refine.systems.problem import Problem


def seen_from(problem: Problem, center: Array, W: Array) -> Model:
    """Inputs are scaled so that one unit moves the state about one radius, or reaches a limit."""
    model = Model.of(problem)
    model = model.moved(center, model.trim).scaled(W)
    strength = np.linalg.norm(model.B, axis=1).max(axis=0)
    return model.scaled(np.eye(model.n), 1 / np.where(strength > 0, strength, 1))


def hint(certificate: Mapping[str, Any], key: str, shape: tuple[int | None, ...]) -> Array | None:
    """An array from the certificate. Hints only steer a proof, so a wrong one can never pass a wrong set."""
    if key not in certificate:
        return None
    try:
        return np.zeros([size or 0 for size in shape]) if 0 in shape else real_array(certificate[key], key, shape)
    except InputError as error:
        raise Rejection("certificate", f"it does not fit this problem: {error}") from None


def check_inputs(model: Model, group: list[int], reach: Array, what: str) -> None:
    """`reach` is the most that a control law adds to each row of `G v`."""
    room = model.g[group[0]]
    if not (reach <= room + 1e-9 * np.abs(room) + 1e-11).all():
        raise Rejection("input limits", f"{what} leaves the input limits")


def at_rest(model: Model, certificate: Mapping[str, Any]) -> Model:
    """The model seen from an admissible input that holds the centre still, in each mode."""
    count, n, m = model.B.shape
    given = hint(certificate, "trim", (count, m))
    rests = np.zeros((count, m))
    for group in model.groups:
        if m:
            rests[group] = _stillest(model, group) if given is None else given[group[0]] / model.input_scale
        check_inputs(model, group, model.G @ rests[group[0]], "the input that holds the centre")
    model = model.moved(np.zeros(n), rests)
    drift = np.linalg.norm(model.drift, axis=1)
    if not drift.max() <= TOLERANCE / 10:
        reason = f"the centre is not an equilibrium of mode {drift.argmax()}"
        raise Rejection("equilibrium", reason, state=model.center)
    return model


def _stillest(model: Model, group: list[int]) -> Array:
    B, drift, m = np.concatenate(model.B[group]), model.drift[group].ravel(), model.m
    rows = np.block([[B, -np.ones((len(B), 1))], [-B, -np.ones((len(B), 1))], [model.G, np.zeros((len(model.G), 1))]])
    program = LinearProgram(rows, np.r_[-drift, drift, model.g[group[0]]])
    if not np.isfinite(program.maximum(-np.eye(m + 1)[m])):
        raise Rejection("input limits", "no input satisfies them")
    return program.point[:m]


def check_limits(problem: Problem, model: Model, heights: Array, widths: Array) -> None:
    """`heights` and `widths` are the set's, along each row of the model's F."""
    excess = (heights - model.f) / widths
    if len(excess) and not excess.max() <= TOLERANCE / 3:
        row = int(excess.argmax())
        reason = f"the set passes {problem.state.labels[row]} by {excess[row]:.2g} of its width"
        raise Rejection("state limits", reason, problem.state.H[row])
