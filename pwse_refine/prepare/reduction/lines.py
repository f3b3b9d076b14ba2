"""Leave out the lines that no limit ever sees. The way back adds them to the set."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from pwse_refine.certify.tolerance import allows_slip
from pwse_refine.certify.witness.recession import slip
from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.lemmas.lines import across
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.prepare.equilibria import LIMIT_WEIGHT
from pwse_refine.prepare.reduction.chain import ReductionStep, Restored
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.scaling import balanced
from pwse_refine.sets.base import ConvexSet, Polyhedral
from pwse_refine.sets.unbounded import UnboundedSet

_UNTURNED = 1e-12  # how far a step may turn a line out of the subspace
_ZERO = 1e-11  # an entry of a line
_ROUND = 1e-12  # an entry that is this near to a short decimal is that decimal
_UNSEEN = 1e-13  # how much of a line a limit may see


@dataclass(frozen=True, eq=False)
class WithoutLines(ReductionStep):
    quotient: Quotient

    def forward(self, problem: Problem) -> Problem:
        return across(problem, self.quotient) if len(self.quotient.lines) else problem

    def back(self, restored: Restored, facets: int) -> Iterator[Restored]:
        lines = self.quotient.lines
        if not len(lines):
            yield restored
            return
        # A line that is no axis may be one only up to rounding, and then no form of the set has a proof.
        needs_proof = restored.needs_proof and np.count_nonzero(lines) == len(lines)
        yield Restored(self._with_lines(restored.set), restored.volume, False, needs_proof, unit_volume(self.quotient))

    def _with_lines(self, section: ConvexSet) -> ConvexSet:
        whole: ConvexSet
        certificate = dict(section.certificate)
        if isinstance(section, Polyhedral):
            center = self.quotient.embedding @ section.center
            whole = section.with_state_rows(section.state_rows @ self.quotient.M, center)
            certificate["lines"] = self.quotient.lines.tolist()
        elif isinstance(section, UnboundedSet):
            whole = UnboundedSet(section.section, self.quotient, section.recession)
        else:
            whole = UnboundedSet(section, self.quotient, np.zeros((0, section.n)))
        whole.certificate = certificate
        return whole


def free_lines(problem: Problem) -> Array:
    """A basis of the unobservable subspace, with the limits as outputs. Only axes, if the rest is in doubt."""
    seen = np.vstack([problem.state.H, problem.joint.H[:, : problem.n]]).any(axis=0)
    for _ in range(problem.n):
        seen = seen | np.any([A[seen].any(axis=0) for A, _ in problem.modes], axis=0)
    axes = np.eye(problem.n)
    model = balanced(Model.of(problem), LIMIT_WEIGHT)
    rows = np.vstack([model.F, model.J])[:, seen]
    if not seen.any() or not (basis := _null(rows)).shape[1]:
        return np.asarray(axes[~seen])
    changes = [change / (np.abs(change).max() or 1) for change in (model.A - axes)[:, seen][:, :, seen]]
    for _ in range(problem.n):
        turned = np.vstack([change @ basis - basis @ (basis.T @ change @ basis) for change in changes])
        _, values, right = np.linalg.svd(turned)
        if not (basis := basis @ right[values < _UNTURNED].T).shape[1]:
            return np.asarray(axes[~seen])
    lines = Quotient.along(basis.T).lines
    lines = Quotient.along(np.where(np.abs(lines) > _ZERO, lines, 0) @ model.W[seen]).lines
    plain = np.where(np.abs(lines - lines.round(6)) < _ROUND * np.abs(lines), lines.round(6), lines)
    candidates = np.vstack([axes[~seen], plain])
    quotient = Quotient.along(candidates)
    error = slip(problem, quotient)
    return candidates if not error or allows_slip(problem, quotient, error) else np.asarray(axes[~seen])


def _null(rows: Array) -> Array:
    return np.asarray(null_space(np.linalg.qr(unit(rows), mode="r"), rcond=_UNSEEN))


def unit_volume(quotient: Quotient) -> float:
    """Of a unit volume in the kept coordinates, seen at right angles to the lines."""
    return float(np.linalg.det(quotient.M @ quotient.M.T) ** -0.5)
