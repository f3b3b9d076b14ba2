"""Turns and hops, on their own."""

from dataclasses import replace

import numpy as np
import pytest
from support import problem

from pwse_refine.baselines.bound import first_bound
from pwse_refine.baselines.centring import centred
from pwse_refine.options import Options
from pwse_refine.refinement import signals
from pwse_refine.refinement.ascending import Climb
from pwse_refine.refinement.edits import Edit
from pwse_refine.refinement.hops import hopped, patch_values, shed
from pwse_refine.refinement.preparation import fan_problem_of
from pwse_refine.refinement.relaxing import loosely, relaxed, warmed
from pwse_refine.refinement.rules import base
from pwse_refine.refinement.rules.dual import DualAscent, InsertAndAscend
from pwse_refine.refinement.stages import Drafting, Judged, Seeding, Solving, Terms, Wandering
from pwse_refine.refinement.wandering import Breath
from pwse_refine.search.packing import as_stored, packed
from pwse_refine.search.part import BlockState, Lane
from pwse_refine.search.population import Population
from pwse_refine.solvers.dense_sdp import minimise_densely
from pwse_refine.solvers.minimise import _clarabel

PIECES = 200


@pytest.fixture(scope="module")
def seeded():
    """A kernel's facets are each other's images, so in this seed the images of rays lie on rays."""
    system = problem("cartpole_4d")
    centre = centred(system)
    fan_problem = fan_problem_of(system, centre, first_bound(system, centre, 1).rows, Options())
    return fan_problem, Seeding(None)(fan_problem, Terms(PIECES)).front


def test_a_turn_gains_where_images_lie_on_rays(seeded):
    fan_problem, seed = seeded
    assert Climb.of_seed(seed).stepped(fan_problem, PIECES).best.score > 1.01 * seed.score


@pytest.mark.parametrize("draw", range(5))
def test_a_hop_gives_another_whole_fan_within_the_pieces(seeded, draw):
    fan_problem, seed = seeded
    model, rng = fan_problem.volume_model(seed.set), np.random.default_rng(draw)
    fan = hopped(fan_problem, seed, model, seed.partition.pieces, 0.03, rng, is_bold=True)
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
        found, model = relaxed(fan_problem, found.partition, found, model)
        scores.append(found.score)
    assert np.ptp(scores[-3:]) < 1e-3 * scores[-1]


def test_a_climbs_record_is_nearly_what_the_full_solve_gives(seeded):
    fan_problem, seed = seeded
    climb = replace(Climb.of_seed(seed), is_settled=True)
    for _ in range(8):
        climb = climb.stepped(fan_problem, PIECES)
    stage = Solving.of(climb.best)
    while isinstance(stage, Solving):
        stage = stage(fan_problem, Terms(PIECES))
    assert stage.solved.score == pytest.approx(climb.best.score, rel=2e-3)


def test_shedding_saves_cells_at_less_cost_than_chance(seeded):
    fan_problem, start = seeded
    model, fan, rng = fan_problem.volume_model(start.set), start.partition, np.random.default_rng(0)
    budget = fan.pieces - 6
    priced = [shed(fan_problem, start, model, budget, rng) for _ in range(4)]
    blind = [fan.edited([Edit.remove(y)], fan_problem) for y in fan.rays[rng.choice(len(fan.rays), 6)]]
    losses = [
        np.mean(
            [
                (start.score - relaxed(fan_problem, own, start, model)[0].score) / (fan.pieces - own.pieces)
                for own in fans
            ]
        )
        for fans in (priced, [own for own in blind if own is not fan])
    ]
    assert all(own.fits(budget) for own in priced) and losses[0] < 0.5 * losses[1]


def test_a_slice_does_not_depend_on_what_its_worker_has_seen(seeded):
    fan_problem, seed = seeded
    jobs = [
        lambda fan: Drafting(fan, (0,), (), is_settled=True).by(DualAscent(), fan_problem, Terms(PIECES)),
        lambda fan: Drafting(fan, (0,), (), is_settled=True).by(InsertAndAscend(), fan_problem, Terms(PIECES)),
        lambda fan: Wandering(fan, Breath(PIECES + 40, 0.5), (0,))(fan_problem, Terms(PIECES)),
        lambda fan: Wandering(fan, Breath(PIECES - 40, 0.5), (0,))(fan_problem, Terms(PIECES)),
    ]
    for job in jobs:
        parent = as_stored(jobs[2](seed).current, fan_problem.problem)  # the worker now holds its tables
        warm = packed(as_stored(job(parent), fan_problem.problem))
        base._recent.clear()
        cold = packed(as_stored(job(as_stored(parent, fan_problem.problem)), fan_problem.problem))
        np.testing.assert_equal(cold, warm)


def population_of(fan_problem, fans, lanes=32):
    stages = [Wandering(fan, Breath(PIECES, 0.5), ()) for fan in fans]
    part = BlockState(
        fan_problem.problem,
        [],
        fan_problem=fan_problem,
        lanes=[Lane(0, "", 0, 0, own, Terms(PIECES)) for own in stages],
    )
    return part, Population(part, lanes, 0, 2 * PIECES)


def test_in_a_population_only_the_last_make_way_and_only_the_first_are_copied(seeded):
    fan_problem, seed = seeded
    fans, terms = [replace(seed, score=score) for score in range(1, 13)], Terms(PIECES)
    part, population = population_of(fan_problem, fans)
    ends = [population.selected(lane.stage, terms) for lane in part.lanes]
    assert [fan.score for fan, end in zip(fans, ends, strict=True) if isinstance(end, Judged)] == [1, 2, 3, 4]
    copied = {population.newcomer(fans[0], 0, terms).stage.current.score for part.slices in range(30)}
    assert copied == {10, 11, 12}
    assert population.newcomer(replace(seed, score=13), 0, terms).stage.current.score == 13
    part.lanes += [population.newcomer(fans[0], 0, terms) for _ in range(12)]
    assert isinstance(population.selected(part.lanes[1].stage, terms), Wandering)
    narrowed = population_of(fan_problem, fans, lanes=4)[1]
    assert isinstance(narrowed.selected(part.lanes[-1].stage, terms), Judged)


def test_a_fan_that_has_breathed_in_is_neither_proved_nor_logged(seeded):
    fan_problem, seed = seeded
    part, population = population_of(fan_problem, [seed])
    exact, over = Terms(seed.partition.pieces), Terms(seed.partition.pieces - 1)
    assert population.harvest(0, exact).stage.partition is seed.partition and population.harvest(0, over) is None
    assert part.lanes[0].stage.ended(fan_problem, over).partition is None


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
