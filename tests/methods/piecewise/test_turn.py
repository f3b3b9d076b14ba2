"""Which cells a turn of the rays must reckon with."""

from dataclasses import replace

import numpy as np
import pytest
from support import prepared

from pwse_refine.methods.piecewise.program.ascent import nearby_targets
from pwse_refine.methods.piecewise.program.cuts import Cuts
from pwse_refine.methods.piecewise.program.fan_program import FanProgram
from pwse_refine.numerics.geometry.fan import Fan
from pwse_refine.sets.fan_set import FanSet

ANGLES = np.arange(8) * np.pi / 4
OCTAGON = Fan(np.c_[np.cos(ANGLES), np.sin(ANGLES)], np.sort(np.c_[np.arange(8), (np.arange(8) + 1) % 8]))


@pytest.fixture(scope="module")
def planar():
    return prepared("chain_2d")


def targets_of(planar, rates, angle, radius):
    """For one cut on the unit disc, where A is diagonal and the input acts on the second state."""
    model = replace(planar.model, A=np.diag(rates)[None], B=np.array([[[0.0], [1e-3]]]))
    program, disc = FanProgram(replace(planar, model=model), OCTAGON), FanSet.ball(OCTAGON)
    program.impose(Cuts.at(np.array([[np.cos(angle), np.sin(angle)]]), 0, disc))
    return set(nearby_targets(program, disc, radius)[1].tolist())


@pytest.mark.parametrize(
    ("rates", "angle", "radius", "cells"),
    [
        # A turn d of a slow mode's direction turns its image by 0.2 d, so the image falls 0.8 d behind the walls.
        ((0.9999, 0.2), 0.0, 0.05, {0, 7}),
        # Here the image lies 0.002 from a wall. A turn of 0.01 moves it by 0.008, and one of 0.002 by 0.0016.
        ((1.0, 0.2), 0.01, 0.01, {0, 7}),
        ((1.001, 0.2), 0.01, 0.002, {0}),
        # If A is a multiple of the identity, every image turns with the walls.
        ((1.0, 1.0), 0.001, 0.05, {0}),
        # A cut with much slack does not bind in any cell.
        ((0.6, 0.1), 0.01, 0.05, {0}),
    ],
)
def test_a_tight_cut_is_imposed_in_each_cell_that_its_image_can_reach(planar, rates, angle, radius, cells):
    assert targets_of(planar, rates, angle, radius) == cells
