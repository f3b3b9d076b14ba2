"""The search, its stored results and its prices."""

from dataclasses import dataclass, replace

import numpy as np

from pwse_refine.certify.verified import VerifiedSet
from pwse_refine.check.errors import Rejection
from pwse_refine.search.method import Method, Storage
from pwse_refine.search.prices import LimitPrice, Prices
from pwse_refine.search.records import Record, sources_of
from pwse_refine.search.strategy import Proposal, Strategy

from .kind import Cube

JOBS_IN_A_ROUND = 3


@dataclass(frozen=True)
class Bracket:
    safe: float = 0.0
    unsafe: float = 5.0
    tried: int = 0


@dataclass(frozen=True)
class TryCube:
    half_width: float

    def __call__(self, problem):
        try:
            return (VerifiedSet.of(problem, Cube(self.half_width, problem.n), strict=True),)
        except Rejection:
            return (None,)


def bracket_of(block):
    return block.results.get("cube", Bracket())


class Bisection(Strategy):
    stored_types = {"try": TryCube}

    def __init__(self, block, checkpoint, surroundings):
        super().__init__(block, checkpoint, surroundings)
        self.context = block.problem
        self.is_sought = self.options.seeks("cube")

    @classmethod
    def can_start(cls, block, options):
        return block.upper_bound is not None

    @property
    def rounds(self):
        return CubeMethod().rounds(self.block)

    @property
    def finished(self):
        return None

    def propose(self):
        if len(self.open_work) == JOBS_IN_A_ROUND:
            return []
        bracket = bracket_of(self.block)
        share = (1 + self.checkpoint.planned % JOBS_IN_A_ROUND) / (1 + JOBS_IN_A_ROUND)
        return [Proposal(TryCube(bracket.safe + share * (bracket.unsafe - bracket.safe)))]

    def job(self, work):
        return work

    def observe(self, work, result):
        (kept,) = result
        self.block.offer("cube", kept)
        bracket = bracket_of(self.block)
        if kept:
            bracket = replace(bracket, safe=max(bracket.safe, work.half_width))
        else:
            bracket = replace(bracket, unsafe=min(bracket.unsafe, work.half_width))
        self.block.results["cube"] = replace(bracket, tried=bracket.tried + 1)
        return []


class CubeStorage(Storage):
    def sources(self, block):
        return sources_of("", {"cube": block.results.get("cube")}, lambda bracket: Record({}, vars(bracket)))

    def restore(self, block, stored, options):
        if "cube" in stored.records:
            block.results["cube"] = Bracket(**stored.records["cube"].values)


class CubeMethod(Method):
    name = "cube"
    storage = CubeStorage()

    def strategy(self, problem):
        return Bisection if problem.is_plain else None

    def rounds(self, block):
        return bracket_of(block).tried // JOBS_IN_A_ROUND - 1

    def prices(self, state):
        """For `x+ = 2x + u`, the half-width is the limit on the input."""
        half_width = bracket_of(state.blocks[0]).safe
        if not half_width:
            return None
        inputs = [LimitPrice(label, 0.5 / half_width, 0.5) for label in state.problem.input.labels]
        return Prices("cube", [], inputs, np.ones(1), 0.0, lambda: {"half_width": ((), np.array(half_width))})
