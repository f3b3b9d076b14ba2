"""What the search for a hull has found, beside the set. It is stored in a permanent schema."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class HullResults:
    """Each array has a row for each round. Elasticities are relative gains of volume, for a relative growth."""

    volumes: Array  # of the round's chains, roughly, and whether or not they were proved
    state_limits: Array  # the elasticity in the room that each of the reduced problem's limits leaves the centre
    input_limits: Array  # the same for the input limits, followed by those that tie the input to the state
    modes: Array  # each mode's share of the duals
    disturbance: Array  # the elasticity in its size

    def __len__(self) -> int:
        return len(self.volumes)

    def __add__(self, later: HullResults) -> HullResults:
        return HullResults(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(later).values(), strict=True))
        )
