"""The steps of an ascent, on one seed partition."""

from dataclasses import replace

import numpy as np
import pytest
from support import prepared

from pwse_refine.methods.piecewise.candidates import STORED_TYPES
from pwse_refine.methods.piecewise.refinement import signals
from pwse_refine.methods.piecewise.refinement.edits import Edit
from pwse_refine.methods.piecewise.refinement.local_ascent import Ascent
from pwse_refine.methods.piecewise.refinement.relaxing import loosely, relaxed, warmed
from pwse_refine.methods.piecewise.refinement.remeshing import patch_values, remeshed
from pwse_refine.methods.piecewise.refinement.rules.dual import DualAscent, InsertAndAscend
from pwse_refine.methods.piecewise.refinement.stages import Drafting, Seeding, Snapshot, Solving
from pwse_refine.numerics.solvers.dense_sdp import minimise_densely
from pwse_refine.numerics.solvers.minimise import _clarabel
from pwse_refine.search.packing import as_stored, packed

PIECES = 200


@pytest.fixture(scope="module")
def seeded():
    """A kernel's facets are each other's images, so in this seed the images of rays lie on rays."""
    fan_problem = prepared("cartpole_4d")
    return fan_problem, Seeding(None)(fan_problem, Snapshot(PIECES)).relaxed


def test_a_turn_gains_where_images_lie_on_rays(seeded):
    fan_problem, seed = seeded
    assert Ascent.of_seed(seed, fan_problem.tuning).stepped(fan_problem, PIECES).best.score > 1.01 * seed.score


@pytest.mark.parametrize("draw", range(5))
def test_remeshing_gives_another_whole_fan_within_the_pieces(seeded, draw):
    fan_problem, seed = seeded
    model, rng = fan_problem.volume_model(seed.set), np.random.default_rng(draw)
    fan = remeshed(fan_problem, seed, model, seed.partition.pieces, 0.03, rng)
    assert fan.key != seed.partition.key and fan.pieces <= seed.partition.pieces
    holders = (fan.H @ np.random.default_rng(draw).standard_normal((4, 200)) > 0).all(axis=1)
    assert (holders.sum(axis=0) == 1).all()


def test_one_trial_prices_patches_as_a_solve_of_each_would(seeded):
    fan_problem, seed = seeded
    fan, model = seed.partition, fan_problem.volume_model(seed.set)
    gentle = signals.wall_middles(fan)[signals.kinks(seed.set, curvature=True) < 0.1]
    patches = fan.apart([Edit.flip(y) for y in np.random.default_rng(0).permutation(gentle)], fan_problem, 2e-3)[:12]

    def optimum(partition):
        return loosely(warmed(fan_problem, partition, seed), model).objective

    alone = np.array([optimum(fan.with_patches([patch], fan_problem)) for patch in patches]) - optimum(fan)
    priced = patch_values(fan_problem, seed, model, patches, fan.with_patches(patches, fan_problem))
    assert len(patches) > 5 and np.corrcoef(alone, priced)[0, 1] > 0.8


def test_solving_a_fan_again_does_not_make_its_volume_swing(seeded):
    fan_problem, found = seeded
    model, scores = fan_problem.volume_model(found.set), []
    for _ in range(6):
        found = relaxed(fan_problem, found.partition, found, model)
        model = found.volume_model(fan_problem)
        scores.append(found.score)
    assert np.ptp(scores[-3:]) < 1e-3 * scores[-1]


@pytest.mark.long
def test_an_ascents_record_is_nearly_what_the_full_solve_gives(seeded):
    fan_problem, seed = seeded
    ascent = replace(Ascent.of_seed(seed, fan_problem.tuning), is_settled=True)
    for _ in range(8):
        ascent = ascent.stepped(fan_problem, PIECES)
    stage = Solving.of(ascent.best)
    while isinstance(stage, Solving):
        stage = stage(fan_problem, Snapshot(PIECES))
    assert stage.solved.score == pytest.approx(ascent.best.score, rel=2e-3)


@pytest.mark.parametrize("tolerance", [3e-4, 1e-7])
def test_the_dense_method_agrees_with_clarabel(seeded, tolerance):
    fan_problem, seed = seeded
    program = warmed(fan_problem, seed.partition, seed)
    P, q = fan_problem.volume_model(seed.set).quadratic(program.unknowns)
    blocks = [program.invariance(program.cuts)[0], *program.shape]
    own, theirs = minimise_densely(P, q, blocks, tolerance), _clarabel(P, q, blocks, 1e-9)
    values = [x @ (P @ x) / 2 + q @ x for x in (own.x, theirs.x)]
    assert values[0] == pytest.approx(values[1], rel=2 * tolerance)
    pulled = sum(block.matrix.T @ z for block, z in zip(blocks, own.duals, strict=True))
    assert np.abs(P @ own.x + q - pulled).max() < 2 * tolerance


def test_the_dense_method_gives_no_point_for_a_program_that_has_none(seeded):
    fan_problem, seed = seeded
    program = warmed(fan_problem, seed.partition, seed)
    P, q = fan_problem.volume_model(seed.set).quadratic(program.unknowns)
    limits = program.shape[0]
    assert minimise_densely(P, q, [replace(limits, constant=-limits.constant), *program.shape[1:]], 3e-4) is None


def test_a_job_gives_the_same_from_a_stored_parent_as_from_one_in_memory(seeded):
    fan_problem, seed = seeded
    jobs = [
        lambda fan: Drafting(fan, (0,), (), is_settled=True).by(DualAscent(), fan_problem, Snapshot(PIECES)),
        lambda fan: Drafting(fan, (0,), (), is_settled=True).by(InsertAndAscend(), fan_problem, Snapshot(PIECES)),
    ]
    parent = as_stored(seed)  # each job leaves its cached tables on this object
    for job in jobs:
        used, fresh = (packed(as_stored(job(own)), STORED_TYPES) for own in (parent, as_stored(parent)))
        np.testing.assert_equal(used, fresh)
