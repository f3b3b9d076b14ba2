"""Rules that the viability kernel aims. They never look at a dual."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.methods.piecewise.refinement.edits import Edit, EditableFan
from pwse_refine.methods.piecewise.refinement.rules.base import Incumbent, SearchRule
from pwse_refine.methods.piecewise.refinement.rules.moves import Aimed, Insert, Slide
from pwse_refine.methods.piecewise.refinement.seeds import seed_fan
from pwse_refine.methods.piecewise.refinement.signals import distance_to_rays, with_mirrors
from pwse_refine.numerics.arrays import Array, dots
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.numerics.geometry.halfspaces import Halfspaces
from pwse_refine.prepare.kernel.iterates import predecessor


class _Primal(SearchRule):
    def worth(self, parent: Incumbent) -> Array:
        """The share of the boundary whose normal is near each ray."""
        fan = parent.set.fan
        cell, w = fan.locate(parent.boundary[1])
        shares = (w / w.sum(axis=1, keepdims=True)) ** 2
        return with_mirrors(
            parent.fan_problem, fan, np.bincount(fan.cells[cell].ravel(), shares.ravel(), len(fan.rays))
        )


class _AtShortfalls(_Primal, Aimed):
    """Kernel facets, weighted by the volume between them and the set, and by their distance from the rays."""

    def targets(self, parent: Incumbent, rng: np.random.Generator) -> tuple[Array, Array]:
        kernel = parent.fan_problem.kernel
        points = parent.boundary[0]
        hit = polytopes.facets_hit(kernel, points)
        gap = np.linalg.norm(points, axis=1) ** points.shape[1] * (dots(kernel[hit], points) ** -points.shape[1] - 1)
        facets, index = np.unique(hit, return_inverse=True)
        return kernel[facets], np.bincount(index, gap.clip(0)) * distance_to_rays(parent.fan, kernel[facets]) ** 2


class KernelInsert(_AtShortfalls, Insert):
    name = "kernel-insert"


class KernelSlide(_AtShortfalls, Slide):
    name = "kernel-slide"


class KernelIterate(_Primal):
    """Start afresh from the fan of an early iterate, or from a random part of the kernel's facets."""

    name = "kernel-iterate"
    cost = 5.0

    def propose(self, parent: Incumbent, rng: np.random.Generator) -> list[Edit]:
        return []

    def start(self, parent: Incumbent, rng: np.random.Generator) -> EditableFan:
        fan_problem = parent.fan_problem
        tuning = parent.tuning
        facets = fan_problem.kernel
        if rng.random() < 0.5:
            iterate = limits = Halfspaces(fan_problem.model.F, fan_problem.model.f)
            with suppress(NumericalError):
                for _ in range(rng.integers(1, tuning.steps_per_state * fan_problem.model.n)):
                    iterate = predecessor(
                        fan_problem.model, iterate, limits, tuning.iterate_facets, most_programs=tuning.iterate_programs
                    )
            facets = iterate.around(np.zeros(fan_problem.model.n))
        else:
            is_kept = rng.random(len(facets)) < rng.uniform(*tuning.kept_facets)
            facets = np.vstack([fan_problem.limit_facets, facets[is_kept]])
        seed = seed_fan(fan_problem, facets, parent.pieces, by_volume=bool(rng.random() < 0.5))
        return parent.solved.partition if seed is None else seed.partition
