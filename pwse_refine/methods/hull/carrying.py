"""The chains of one problem's hull, as a first guess for a similar problem."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pwse_refine.methods.hull.chains import Chains
from pwse_refine.methods.hull.problem import HullProblem
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.model import Model


@dataclass(frozen=True, eq=False)
class HullStart:
    model: Model  # in whose coordinates the rest is
    chains: Chains
    frame: Array

    def carried_to(self, problem: HullProblem) -> tuple[Chains, Array] | None:
        """The same ellipsoids in that problem's coordinates, and their frame. None if they do not fit it."""
        model = problem.model
        outcomes, size, _ = problem.steps.shape
        if self.model.n != model.n or self.chains.links.shape[-1] != size:
            return None
        # A quadric is a form on half-spaces, so it changes by the map that takes new half-spaces to old ones.
        change = _of_half_spaces(self.model) @ np.linalg.inv(_of_half_spaces(model))
        links = change.T @ self.chains.links @ change
        holds_the_centre = (np.linalg.eigvalsh(problem.of_states(links)[..., :-1, :-1]) > 0).all(axis=(1, 2))
        targets = self.chains.targets[:, np.arange(outcomes) % self.chains.targets.shape[1]]
        chains = Chains(links, targets)[np.asarray(holds_the_centre)]
        return (chains, np.linalg.solve(model.W, self.model.W @ self.frame)) if chains else None


def _of_half_spaces(model: Model) -> Array:
    """Takes a half-space `(y, t)` of the user's state and inputs to the same for a link."""
    trims = [model.trim[mode] for mode, *_ in model.groups]
    scale = block_diag(model.W, *[np.diag(model.input_scale)] * len(trims))
    change = block_diag(scale.T, np.ones((1, 1)))
    change[-1, :-1] = -np.concatenate([model.center, *trims])
    return np.asarray(change)
