"""Turns and hops, on their own."""

import numpy as np
import pytest
from support import problem

from pwse_refine.baselines.bound import first_bound
from pwse_refine.baselines.centring import centred
from pwse_refine.options import Options
from pwse_refine.refinement.ascending import Climb
from pwse_refine.refinement.hops import hopped
from pwse_refine.refinement.preparation import setting_of
from pwse_refine.refinement.stages import Seeding, Terms

PIECES = 200


@pytest.fixture(scope="module")
def seeded():
    """A kernel's facets are each other's images, so in this seed the images of rays lie on rays."""
    system = problem("cartpole_4d")
    centre = centred(system)
    setting = setting_of(system, centre, first_bound(system, centre, 1).rows, Options())
    return setting, Seeding(None)(setting, Terms(PIECES)).front


def test_a_turn_gains_where_images_lie_on_rays(seeded):
    setting, seed = seeded
    assert Climb.of_seed(seed).stepped(setting, PIECES, 0.0).best.score > 1.01 * seed.score


@pytest.mark.parametrize("draw", range(5))
def test_a_hop_gives_another_whole_fan_within_the_pieces(seeded, draw):
    setting, seed = seeded
    fan = hopped(setting, seed, seed.partition.pieces, 0.03, np.random.default_rng(draw))
    assert fan.key != seed.partition.key and fan.pieces <= seed.partition.pieces
    holders = (fan.H @ np.random.default_rng(draw).standard_normal((4, 200)) > 0).all(axis=1)
    assert (holders.sum(axis=0) == 1).all()
