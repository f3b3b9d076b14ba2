"""The first step on a graph: choose the centres, and coordinates in which each node's ellipsoid is the unit ball."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pwse_refine.errors import NumericalError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.prepare.equilibria import FLAT, least_room
from pwse_refine.prepare.graph.cycles import require_no_unstable_cycle
from pwse_refine.prepare.graph.ellipsoid_program import Goal, NodeEllipsoids, solve_ellipsoids
from pwse_refine.prepare.graph.models import Frames, GraphProblem, limits_of
from pwse_refine.prepare.graph.orbit import back_on_orbit, first_frames
from pwse_refine.prepare.graph.share import ShareSearch
from pwse_refine.prepare.graph.whitening import Whitening, exported_ellipsoid, whitened
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.iterates import iterated, needing_an_interior, work_on_graph
from pwse_refine.problem.scaling import with_unit_inputs
from pwse_refine.sets.ellipsoid import Ellipsoid

_MARGINS = 2e-6, 5e-5  # the least and the most, and between them ...
_MARGIN_OF_A_STEP = 2e-3  # ... this share of the plant's own step
_ROUGH_TOLERANCE = 1e-5  # while the coordinates still change
_CLOSE_TOLERANCE = 1e-9
_LEAST_LOG_SIZE = -0.3  # of the last ellipsoids. With less, the unit balls were only invariant within tolerance.
# A program may have a thousand nodes, so few shares are tried.
_WHITENING = Whitening(
    searches=(ShareSearch((math.log(4),), any_will_do=True), ShareSearch((math.log(2),), resumes=True)),
    most_passes=8,
    settled=0.01,
    least_width=1e-5,
    least_passes=2,
)


@dataclass(frozen=True, eq=False)
class CentredGraph:
    frames: Frames
    symmetric: bool
    margin: float  # by which the unit balls contract on each edge
    gains: Array | None  # for each edge. None if there are no invariant ellipsoids, and the frames are only rough.
    share: float  # of each step's room, which the disturbance takes


def centred_graph(posed: GraphProblem) -> CentredGraph:
    frames, symmetric = first_frames(posed)
    margin = float(np.clip(_MARGIN_OF_A_STEP * posed.relative_step(frames), *_MARGINS))
    rough = CentredGraph(frames, symmetric, margin, None, 0.0)
    with suppress(NumericalError, np.linalg.LinAlgError):
        return _with_unit_balls(posed, rough)
    require_no_unstable_cycle(posed, frames)
    return _inside_the_iterates(posed, rough)


def ellipsoids(posed: GraphProblem, centred: CentredGraph) -> list[Ellipsoid]:
    """The unit balls, in the user's coordinates."""
    assert centred.gains is not None
    nodes = zip(posed.models(centred.frames), posed.graph.leaving, strict=True)
    return [exported_ellipsoid(model, np.eye(posed.n), centred.gains[edges]) for model, edges in nodes]


@dataclass(frozen=True, eq=False)
class _AllNodes:
    """Coordinates for the whitening."""

    posed: GraphProblem
    frames: Frames
    margin: float

    @cached_property
    def plant(self) -> GraphModel:
        plant = self.posed.graph_model(self.frames)
        if any(least_room(model) < FLAT for model in plant.models):
            raise NumericalError("a centre lies on a limit")
        return plant.tightened(self.margin)

    def fitted_to(self, ellipsoids: NodeEllipsoids) -> _AllNodes:
        moved = self.frames.moved(self.posed.graph, ellipsoids.state_moves, ellipsoids.input_moves)
        return replace(self, frames=_with_unit_inputs(self.posed, moved.scaled(ellipsoids.shapes)))


def _with_unit_balls(posed: GraphProblem, centred: CentredGraph, tuning: Whitening = _WHITENING) -> CentredGraph:
    """Whiten with rough solves. Then solve closely."""
    coordinates = _AllNodes(posed, centred.frames, centred.margin)
    movable = not centred.symmetric and posed.problems[0].center is None
    if not (movable or coordinates.plant.is_disturbed):  # the answer then does not depend on the coordinates
        tuning = replace(tuning, most_passes=1)
    coordinates, share = whitened(coordinates, Goal(movable=movable, tolerance=_ROUGH_TOLERANCE), tuning)
    if movable:
        coordinates = replace(coordinates, frames=back_on_orbit(posed, coordinates.frames))
    balls = solve_ellipsoids(coordinates.plant, Goal(share=share, tolerance=_CLOSE_TOLERANCE))
    if balls.log_size < _LEAST_LOG_SIZE:
        raise NumericalError("the ellipsoids are only invariant within the solver's tolerance")
    gains = balls.gains @ np.linalg.cholesky(balls.shapes)[posed.graph.edges[:, 0]]
    return replace(centred, frames=coordinates.frames.scaled(balls.shapes), gains=gains, share=share)


def _with_unit_inputs(posed: GraphProblem, frames: Frames) -> Frames:
    scales = [with_unit_inputs(model).input_scale for model in posed.models(frames)]
    return replace(frames, input_scales=np.array(scales))


def _inside_the_iterates(posed: GraphProblem, centred: CentredGraph, most_facets: int = 500) -> CentredGraph:
    """With no ellipsoids, the viability iterates give the shapes. They give the centres too, if those lie outside."""
    plant = posed.graph_model(centred.frames)
    with needing_an_interior():
        limits = [limits_of(model).irredundant() for model in plant.models]
        rows, _ = iterated(plant, limits, most_facets, work_on_graph(posed.graph))
        inside = np.array([iterate.inner_point() for iterate in rows])
    rounding = np.array([polytopes.frame_of(iterate.around(z)) for iterate, z in zip(rows, inside, strict=True)])
    frames = centred.frames.moved(posed.graph, inside, 0 * centred.frames.trims).scaled(rounding @ rounding.mT)
    return replace(centred, frames=_with_unit_inputs(posed, frames), symmetric=centred.symmetric and not inside.any())
