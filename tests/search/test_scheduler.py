"""The scheduler, on a toy strategy that grows an interval."""

import random
from dataclasses import dataclass, replace

from support import BOX

from pwse_refine import Problem
from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.paper import Polytope
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.options import Options
from pwse_refine.search.scheduler import Scheduler
from pwse_refine.search.strategy import Proposal, Strategy, Surroundings

PLANT = Problem(2, 1, state={"lower": -5, "upper": 5}, input=BOX)  # its maximal set is [-1, 1]


@dataclass(frozen=True)
class Bracket:
    safe: float = 0.0
    unsafe: float = 5.0
    tried: int = 0


@dataclass(frozen=True)
class TryInterval:
    radius: float

    def __call__(self, problem):
        try:
            return (VerifiedSet.of(problem, Polytope([[1], [-1]], [self.radius] * 2), strict=True),)
        except Rejection:
            return (None,)


class Bisection(Strategy):
    stored_types = {"bracket": Bracket, "try": TryInterval}

    def __init__(self, block, checkpoint, surroundings):
        super().__init__(block, checkpoint, surroundings)
        self.context = block.problem
        checkpoint.memory = checkpoint.memory or Bracket()

    @classmethod
    def can_start(cls, block, options):
        return "bound" in block.steps

    @property
    def rounds(self):
        return self.checkpoint.memory.tried // 3 - 1

    @property
    def finished(self):
        return None

    def propose(self):
        bracket, share = self.checkpoint.memory, (1 + self.checkpoint.planned % 3) / 4
        work = TryInterval(bracket.safe + share * (bracket.unsafe - bracket.safe))
        return [Proposal(work)] if len(self.open_work) < 3 else []

    def job(self, work):
        return work

    def observe(self, work, result):
        bracket, (kept,) = self.checkpoint.memory, result
        self.block.offer("interval", kept)
        ends = {"safe": max(bracket.safe, work.radius)} if kept else {"unsafe": min(bracket.unsafe, work.radius)}
        self.checkpoint.memory = replace(bracket, tried=bracket.tried + 1, **ends)
        return []


def test_the_order_in_which_jobs_end_changes_nothing():
    brackets = set()
    for seed in range(3):
        checkpoint = Checkpoint()
        scheduler = Scheduler(Bisection(BlockState(PLANT, []), checkpoint, Surroundings(Options(), {}, float, 4)))
        scheduler.advance()
        rng = random.Random(seed)
        while jobs := scheduler.jobs():
            number = rng.choice(list(jobs))
            scheduler.tell(number, jobs[number](PLANT))
            scheduler.advance()
        brackets.add(checkpoint.memory)
    (bracket,) = brackets
    assert bracket.tried == 15 and 0.9 < bracket.safe <= 1 < bracket.unsafe < 1.1
