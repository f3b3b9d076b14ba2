"""What the searches on a plain problem and on a graph share: their tuning, and the history of their rounds."""

from __future__ import annotations

import numpy as np

from pwse_refine.methods.piecewise.results import ROUND, fan_results
from pwse_refine.methods.piecewise.tuning import PiecewiseTuning
from pwse_refine.search.block import BlockState
from pwse_refine.search.checkpoint import Checkpoint
from pwse_refine.search.strategy import Strategy, Surroundings


class PiecewiseSearch(Strategy):
    def __init__(self, block: BlockState, checkpoint: Checkpoint, surroundings: Surroundings) -> None:
        super().__init__(block, checkpoint, surroundings)
        self.tuning: PiecewiseTuning = surroundings.tuning or PiecewiseTuning()
        self.fans = fan_results(block)
        self._earlier_seconds = self.fans.seconds

    @property
    def rounds(self) -> int:
        return self.fans.rounds

    @property
    def why_close_enough(self) -> str:
        return f"the piecewise set is within {1 - self.tuning.close_enough:.1%} of the upper bound"

    def log_round(self) -> None:
        kept = self.block.sets.get("piecewise")
        row = kept.volume if kept else 0.0, self._earlier_seconds + self.clock()
        self.fans.history = np.append(self.fans.history, np.array([row], ROUND))
