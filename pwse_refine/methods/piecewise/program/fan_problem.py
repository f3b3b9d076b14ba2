"""Everything that stays fixed while partitions are refined. Each worker holds one copy."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pwse_refine.methods.piecewise.program.objectives import VolumeModel
from pwse_refine.methods.piecewise.tuning import PiecewiseTuning
from pwse_refine.numerics.arrays import Array, unit
from pwse_refine.numerics.geometry.cones import Cone
from pwse_refine.numerics.geometry.inputs import InputSet
from pwse_refine.numerics.geometry.partition import ConicPartition
from pwse_refine.problem.model import Model
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.fan_set import FanSet, coordinate_section
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.tables import set_table


@dataclass(frozen=True, eq=False)
class FanProblem:
    """The model is centred on an equilibrium. If it is lifted, the user's states are its first `states` coordinates."""

    problem: Problem
    model: Model
    symmetric: bool
    margin: float  # h must contract by this share in a step, which leaves room for the solver's error
    solver: str
    kernel: Array  # rows F of a polytope `Fz <= 1` that holds every invariant set of the model
    frame: Array  # the user's part of that polytope is roughly `frame` times a ball
    domain: Array | None  # simplices that fill the domain of the integral, if that is the objective
    plus: Array | None = None  # if the model is that of a core, the points whose hull is added to it
    first_input_row: int | None = None  # if the model is lifted, where the input's and the joint limits begin in its F
    tuning: PiecewiseTuning = field(default_factory=PiecewiseTuning)  # the search sets it, and no store keeps it

    @property
    def states(self) -> int:
        return self.problem.n

    @cached_property
    def unit_volume(self) -> float:
        """The user's volume of a unit volume in the first `states` coordinates."""
        return abs(float(np.linalg.det(self.model.W[: self.states, : self.states])))

    @cached_property
    def inputs(self) -> list[InputSet]:
        return [InputSet.of(B, self.model.G, g) for B, g in zip(self.model.B, self.model.g, strict=True)]

    @property
    def is_lifted(self) -> bool:
        return self.states < self.model.n

    @property
    def state_rows(self) -> slice:
        """Where the problem's state limits are in the model's F. Every `Model` has them first."""
        return slice(len(self.problem.state.h))

    @property
    def limit_facets(self) -> Array:
        """The limits as rows F of `Fz <= 1`."""
        return np.asarray(self.model.F / self.model.f[:, None])

    def images(self, Y: Array, modes: Array) -> Array:
        """`A'y` for each direction, in its mode."""
        return np.asarray(np.einsum("si,sij->sj", Y, self.model.A[modes]))

    def model_directions(self, Y: Array) -> Array:
        """Unit rows, from directions in the user's coordinates, with or without the lifted inputs."""
        return unit(np.pad(Y, ((0, 0), (0, self.model.n - Y.shape[1]))) @ self.model.W)

    def input_support(self, mode: int, Y: Array) -> Array:
        """What the input takes off the next state along each direction, less what the disturbance adds."""
        return np.asarray(self.inputs[mode].support(Y) - self.model.uncertainty.support(mode, Y))

    def volume_model(self, fan_set: FanSet) -> VolumeModel:
        return VolumeModel.around(fan_set, self.frame, self.plus)

    def exported(
        self, fan_set: FanSet, given: tuple[ConicPartition, Array] | None = None
    ) -> PiecewiseSemiEllipsoid | SummedSet:
        """The set in the user's coordinates. `given` is a partition that the fan refines, with each cell's cone."""
        W = self.model.W
        n = self.states
        walls = list(fan_set.fan.H)
        parents = np.arange(len(fan_set.C))
        if given is not None:
            walls = [cone.H for cone in given[0].cones]
            parents = given[1]
        fattest = np.lexsort([-np.abs(np.linalg.det(fan_set.fan.R)), parents])
        Q = W @ fan_set.Q[fattest[np.unique(parents[fattest], return_index=True)[1]]] @ W.T
        whole = PiecewiseSemiEllipsoid(ConicPartition(Cone(H @ W.T) for H in walls), Q, "support", self.model.center)
        if not self.is_lifted:
            return whole if self.plus is None else SummedSet(whole, self.plus @ W.T)
        shown = np.unique(parents[coordinate_section(fan_set.fan, n)[1]])
        cones = [
            walls[k][np.linalg.norm(walls[k][:, :n], axis=1) > 1e-9 * np.linalg.norm(walls[k], axis=1)] for k in shown
        ]
        partition = ConicPartition(Cone(H[:, :n] @ W[:n, :n].T) for H in cones)
        shadow = PiecewiseSemiEllipsoid(partition, Q[shown, :n, :n], "support", self.model.center[:n])
        shadow.certificate = {"lifted": set_table(whole)}
        return shadow
