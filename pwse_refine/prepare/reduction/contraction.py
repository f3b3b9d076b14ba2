"""A set contracts by the factor c about an equilibrium exactly where it is invariant for steps that are 1 / c times as
far from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space

from pwse_refine.check.arithmetic.balls import EPS
from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.lemmas.steps import contracted
from pwse_refine.errors import InputError, NoSetError
from pwse_refine.numerics.arrays import Array
from pwse_refine.prepare.equilibria import LIMIT_WEIGHT, RANK
from pwse_refine.prepare.reduction.chain import ReductionStep, Restored
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.scaling import balanced
from pwse_refine.sets.base import Polyhedral

_NEARBY = 1e-6  # in balanced units: a stated centre that is this near to an equilibrium stands for it
_STILL = 1e-9  # an equilibrium's step, beside the size of its terms


@dataclass(frozen=True, eq=False)
class WithContraction(ReductionStep):
    center: Array | None  # None if the problem asks for no contraction

    @staticmethod
    def of(problem: Problem) -> WithContraction:
        if not problem.contraction:
            return WithContraction(None)
        return WithContraction(_equilibrium_at_centre(problem) if problem.contracts_inside else problem.center)

    def forward(self, problem: Problem) -> Problem:
        if self.center is None:
            return problem
        return contracted(problem, self.center).replaced(center=self.center)

    def back(self, restored: Restored, facets: int) -> Iterator[Restored]:
        """The gauge must be the one about the equilibrium. A curved set has that centre already."""
        inner = restored.set
        if self.center is not None and isinstance(inner, Polyhedral):
            moved = inner.with_state_rows(inner.state_rows, self.center)
            moved.certificate = dict(inner.certificate)
            if "trim" in inner.certificate and np.size(inner.certificate["gains"]):
                shift = self.center - inner.center
                if "lines" in inner.certificate:  # the gains act across the lines
                    shift = Quotient.along(np.array(inner.certificate["lines"])).M @ shift
                shift = np.array(inner.certificate["gains"]) @ shift
                moved.certificate["trim"] = (inner.certificate["trim"] + shift).tolist()
            restored = replace(restored, set=moved)
        yield restored


def _equilibrium_at_centre(problem: Problem) -> Array:
    """The user may write it to a few digits, but the proof asks for all of them."""
    assert problem.center is not None
    units = balanced(Model.of(problem), LIMIT_WEIGHT)
    sizes = units.W.diagonal()
    changes = []
    offsets = []
    inputs = []
    for node in problem.at_nodes:
        plant = Model.of(node)
        for group in plant.uncertainty.groups:
            changes += list((plant.A[group] - np.eye(problem.n)) / sizes[:, None])
            offsets += list(plant.drift[group] / sizes)
            inputs.append(np.vstack(list(plant.B[group] * units.input_scale / sizes[:, None])))
    # Each choice of input undoes what it can. The rest of the step must vanish.
    unreached = block_diag(*(null_space(B.T).T if B.size else np.eye(len(B)) for B in inputs))
    change = unreached @ np.vstack(changes)
    offset = unreached @ np.concatenate(offsets)
    move = sizes * np.linalg.lstsq(change * sizes, -offset - change @ problem.center, rcond=RANK)[0]
    rounding = 2 * EPS * (np.abs(problem.center) + sizes)
    center = np.where(np.abs(move) > rounding, problem.center + move, problem.center)
    if (np.abs(change @ center + offset) > _STILL * (np.abs(change) @ (np.abs(center) + sizes))).any():
        raise NoSetError("contraction: no set contracts, since no state is an equilibrium in every mode")
    if (np.abs(move) <= _NEARBY * sizes).all():
        return center
    if len(problem.modes) == 1 and problem.is_plain:
        return problem.center  # centring refuses it, and names an equilibrium within the limits
    shown = ", ".join(f"{entry:.9g}" for entry in center)
    raise InputError(f"center: it is not an equilibrium of every mode; the nearest one is [{shown}]")
