"""The witnesses for a polytope whose vertices are too many: a law, the stages of its elimination, and multipliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pwse_refine.certify.routes import ProofTask
from pwse_refine.certify.witness.inputs import hint
from pwse_refine.certify.witness.laws import certified_law, law_by_cuts
from pwse_refine.certify.witness.multipliers import Implying, NotImplied, as_witnesses, reach_weights
from pwse_refine.check.arithmetic.balls import EPS, Ball
from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.check.proofs.frame import ProofFrame, WitnessLaw, frame_of, seen
from pwse_refine.check.proofs.multipliers import FAR_INPUT, heights, needed_rows, reach_of, without_last
from pwse_refine.check.proofs.vertices import polytopes_of, unit_rows
from pwse_refine.check.tables import Entries
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.halfspaces import Halfspaces

_PRUNED_FACETS = 3000
_PRUNING_PROGRAMS = 30_000
_PRUNING_REACH = 1.01  # the pruned rows serve the polytope times this
_TIGHTENING = 3e-9  # so that the pruned rows imply the others in spite of rounding
_NEGLIGIBLE = 1e-14  # of a row's largest entry
_ROUNDING = 16 * EPS  # of a row's terms


class _Target(NamedTuple):
    """A polytope `rows z <= 1` inside an end, and the multipliers that take its rows to the end's."""

    rows: Ball
    multipliers: sp.csr_array


def prove_by_elimination(task: ProofTask, fitted: bool) -> None:
    """With the certificate's law, or with one that is `fitted`."""
    views = task.views
    proof_frame = frame_of(task.goal, Entries(views))
    F, ends = seen(task.goal, Entries(views), unit_rows)
    centring = {"centring": reach_weights(F.mid)}
    reach = reach_of(F, Entries(centring))
    inside = Implying(F.mid, np.ones(len(F)))
    limits = as_witnesses(inside(proof_frame.F.mid))
    tops = heights(F, Ball(np.ones(len(F))), reach, proof_frame.F, Entries(limits))
    proof_frame.check_limits(tops, polytopes_of(task.goal)[0])  # before the work that it would make needless
    targets = [_Target(rows, sp.eye_array(len(rows), format="csr")) for rows in ends]
    if not fitted:
        targets = _with_certified_target(task, proof_frame, targets)
    groups = []
    for group in proof_frame.groups:
        if fitted:
            law = law_by_cuts(proof_frame, group, task.safe, [rows.mid for rows in ends])
        else:
            law = certified_law(proof_frame, group[0], task.safe.certificate, free=True, shrink=1 - task.growth / 100)
        H, h = needed_rows(proof_frame, group, ends, law)
        stages: list[dict[str, Array]] = []
        for count in range(law.directions.shape[1], 0, -1):
            bounds = np.r_[reach, np.full(count, FAR_INPUT)]
            stages.append(
                _pruned(F.mid, H, h, bounds) if stages else _first_stage(proof_frame, group, targets, law, bounds)
            )
            H, h = without_last(stages[-1]["H"], stages[-1]["h"])
        try:
            groups.append(vars(law) | {"stages": stages} | as_witnesses(inside(H.mid, h.lo)))
        except NotImplied as broken:
            reason = "no input was found that keeps this state inside"
            raise Rejection("invariance", reason, state=proof_frame.start.state(broken.point), modes=group) from None
    task.proof.by("elimination", **views, **centring, limits=limits, groups=groups)


def _with_certified_target(task: ProofTask, proof_frame: ProofFrame, targets: list[_Target]) -> list[_Target]:
    """The certificate may name a target inside the polytope, for the modes that lead back into it."""
    aim = hint(task.safe.certificate, "target", (None, task.problem.n + 1))
    returning = [k for k, end in enumerate(task.goal.ends) if task.sets[end] is task.safe]
    if aim is None or not returning:
        return targets
    H, room = proof_frame.start.rows(aim[:, :-1], aim[:, -1])
    polytopes = dict(zip(task.goal.sets, polytopes_of(task.goal), strict=True))
    allowed = rounded(polytopes[task.goal.ends[returning[0]]].room / polytopes[task.goal.start].room).min() - 1
    # The target only steers the proof, so it may grow by half of what the next state is allowed.
    rows = H / (room * (1 + allowed / 2))[:, None]
    end = targets[returning[0]].rows
    try:
        target = _Target(rows, Implying(rows.mid, np.ones(len(rows)))(end.mid, np.ones(len(end))))
    except NotImplied:
        raise Rejection("certificate", "its target does not lie inside the polytope") from None
    return [target if k in returning else whole for k, whole in enumerate(targets)]


def _first_stage(
    proof_frame: ProofFrame, group: list[int], targets: list[_Target], law: WitnessLaw, reach: Array
) -> dict[str, Array]:
    """The rows that lead into the targets, as plain floats."""
    H, h = needed_rows(proof_frame, group, [target.rows for target in targets], law)
    rows, scales = _tightened(H, h, reach)
    on_input = len(H) - sum(len(targets[mode].rows) for mode in group)
    blocks = [sp.eye_array(on_input), *(targets[mode].multipliers for mode in group)]
    return {"H": rows.H, "h": rows.h} | as_witnesses(sp.csr_array(sp.block_diag(blocks) @ sp.diags_array(scales)))


def _pruned(F: Array, H: Ball, h: Ball, reach: Array) -> dict[str, Array]:
    """Fewer, slightly tighter rows that imply these. They need to hold only for states in the polytope."""
    n = F.shape[1]
    axes = np.eye(len(reach))[n:]
    states = Halfspaces(np.pad(F, ((0, 0), (0, len(axes)))), np.full(len(F), _PRUNING_REACH))
    box = Halfspaces(np.vstack([axes, -axes]), np.full(2 * len(axes), FAR_INPUT))
    kept = (_tightened(H, h, reach)[0] & box & states).irredundant(_PRUNED_FACETS, _PRUNING_PROGRAMS)
    kept = Halfspaces(unit(kept.H), kept.h - _TIGHTENING * (kept.h - kept.H @ kept.inner_point()))
    try:
        return {"H": kept.H, "h": kept.h} | as_witnesses(Implying(kept.H, kept.h)(H.mid, h.lo))
    except NotImplied:
        raise NumericalError("the pruned rows do not imply the others") from None


def _tightened(H: Ball, h: Ball, reach: Array) -> tuple[Halfspaces, Array]:
    """Rows of about unit size that imply these within `reach`, and the factors that lead back.

    Negligible entries become zero. The doubt counts twice, since another processor may round the other way.
    """
    sizes = np.abs(H.mid).max(axis=1)
    scales = 2.0 ** np.frexp(np.where(sizes > 1e-100, sizes, 1))[1]
    plain = np.where(np.abs(H.mid) > _NEGLIGIBLE * scales[:, None], H.mid, 0)
    doubt = 2 * ((H - plain).size @ reach + h.rad) + _ROUNDING * (np.abs(plain) @ reach + np.abs(h.mid))
    return Halfspaces(plain / scales[:, None], (h.lo - doubt) / scales), scales
