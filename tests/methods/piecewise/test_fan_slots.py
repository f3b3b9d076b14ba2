"""What the search for a partition does with its slots, given ascents with made-up scores."""

from dataclasses import replace

import numpy as np
import pytest
from support import prepared

from pwse_refine.methods.piecewise.candidates import Candidate
from pwse_refine.methods.piecewise.refinement.local_ascent import Ascent
from pwse_refine.methods.piecewise.refinement.rules.dual import DualAscent
from pwse_refine.methods.piecewise.refinement.stages import Ascending, Drafting, Seeding, Snapshot, Solving
from pwse_refine.methods.piecewise.results import CANDIDATE, ROUND, Member, fan_results
from pwse_refine.methods.piecewise.strategy import ASCENT, FanSearch
from pwse_refine.methods.piecewise.tuning import PiecewiseTuning
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint, Slot
from pwse_refine.search.options import Options
from pwse_refine.search.strategy import Surroundings

PIECES = 30


@pytest.fixture(scope="module")
def seeded():
    fan_problem = prepared("chain_3d")
    return fan_problem, Seeding(None)(fan_problem, Snapshot(PIECES)).relaxed


def ascent_to(seed, score, gain=0.0):
    """It has reached that score, with that gain in each of four steps."""
    best = replace(seed, score=score)
    scores = tuple(score / (1 + gain) ** np.arange(4, -1, -1))
    return Ascending(replace(Ascent.of_seed(best, PiecewiseTuning()), scores=scores, is_settled=True))


def search_with(seeded, stages):
    """It has four slots, and its proved set has a score of 1."""
    fan_problem, seed = seeded
    block = BlockState(fan_problem.problem, [])
    fan_results(block).fan_problem = fan_problem
    fan_results(block).members = [Member(0, replace(seed, score=1.0))]
    fan_results(block).history = np.zeros(1, ROUND)
    slots = [Slot(0, 0, Candidate(ASCENT, 0, stage, Snapshot(PIECES))) for stage in stages]
    return FanSearch(block, Checkpoint(slots), Surroundings(Options(PIECES, batch=8), {ASCENT: DualAscent()}, float))


def new_stages(search):
    """All that it proposes before the next result."""
    stages = []
    while proposals := search.propose():
        search.checkpoint.slots += [Slot(0, 0, proposal.work) for proposal in proposals]
        stages += [proposal.work.stage for proposal in proposals]
    return stages


def test_the_leading_ascent_is_proved_although_ascents_hold_every_slot(seeded):
    ascents = [ascent_to(seeded[1], score) for score in (1.05, 1.1, 1.08, 1.02)]
    (proof,) = new_stages(search_with(seeded, ascents))
    assert isinstance(proof, Solving) and proof.relaxed.score == 1.1


def test_a_partition_is_not_proved_twice(seeded):
    """A relaxed score stays above the proved one of the same partition."""
    search = search_with(seeded, [ascent_to(seeded[1], 1.1)] * 4)
    search.fans.candidates = np.zeros(1, CANDIDATE)
    search.fans.candidates["key"] = seeded[1].partition.key
    assert new_stages(search) == []


@pytest.mark.parametrize(("score", "proofs"), [(1.03, 0), (1.1, 1)])
def test_a_steep_ascent_has_no_rival_and_is_proved_only_when_far_ahead(seeded, score, proofs):
    stages = new_stages(search_with(seeded, [ascent_to(seeded[1], score, gain=0.005)]))
    assert [type(stage) for stage in stages] == [Solving] * proofs


def test_a_raw_seed_gets_one_ascent(seeded):
    """The first turns use no chance, so a second ascent would repeat them."""
    assert [type(stage) for stage in new_stages(search_with(seeded, []))] == [Drafting]


@pytest.mark.parametrize(("score", "parent"), [(1.0005, 1.0), (1.002, 1.002)])
def test_rivals_of_a_slow_ascent_start_from_it_if_it_is_clearly_ahead(seeded, score, parent):
    drafts = new_stages(search_with(seeded, [ascent_to(seeded[1], score)]))
    assert [draft.parent.score for draft in drafts] == [parent] * 3


@pytest.mark.parametrize(("rival", "goes_on"), [(1.002, True), (1.0021, False)])
def test_an_ascent_that_ends_level_with_its_rivals_is_still_solved_in_full(seeded, rival, goes_on):
    fan_problem, seed = seeded
    ended = ascent_to(seed, 1.002).ended(fan_problem, Snapshot(PIECES, best_proved=1.0, best_relaxed=rival))
    assert isinstance(ended, Solving) == goes_on
