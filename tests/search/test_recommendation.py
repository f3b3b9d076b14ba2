"""Which set a run advises, from the volumes and the sizes alone."""

from types import SimpleNamespace

import pytest
from support import problem

from pwse_refine.methods.registry import new_state
from pwse_refine.search.options import Options
from pwse_refine.search.recommendation import recommended_kind


def kept(volume, numbers, proved=True):
    return SimpleNamespace(volume=volume, proved=proved, table=lambda: {"H": [0.0] * numbers})


@pytest.mark.parametrize(
    ("sets", "advised"),
    [
        ({"implicit": kept(0.983, 23_763), "piecewise": kept(0.994, 3_600)}, "piecewise"),
        ({"implicit": kept(0.983, 2_000), "piecewise": kept(0.994, 3_600)}, "implicit"),
        ({"polytope": kept(0.9, 100), "hull": kept(0.99, 3_600)}, "hull"),
        ({"ellipsoid": kept(0.1, 6), "polytope": kept(1, 50, proved=False)}, "ellipsoid"),
    ],
)
def test_the_advice_weighs_proof_volume_and_size(sets, advised):
    state = new_state(problem("chain_2d"), Options())
    state.sets = sets
    assert recommended_kind(state) == advised
