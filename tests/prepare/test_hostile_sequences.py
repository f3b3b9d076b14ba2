"""The upper bound from sequences of modes."""

import numpy as np
import pytest
from support import BOX

from pwse_refine import Problem
from pwse_refine.numerics.geometry import polytopes
from pwse_refine.prepare.kernel.bound import _by_hostile_sequences
from pwse_refine.prepare.kernel.horizon import Horizon
from pwse_refine.problem.model import Model

# Either mode alone comes to rest in two steps. In turn they take x2 to 2 x2, and that to 0.8 x2, and so on.
MODEL = Model.of(Problem(modes=[{"A": [[0, 2], [0, 0]]}, {"A": [[0, 0], [0.4, 0]]}], state=BOX))


def test_one_sequence_gives_the_gauge_of_its_own_trajectory():
    z = np.array([0.0, 1.0])
    assert [Horizon(MODEL, 2, np.array(modes)).cut(z)[0] for modes in ([0, 1], [1, 0])] == pytest.approx([2, 1])


@pytest.mark.long
def test_the_cuts_end_at_the_maximal_set():
    """It is `|x1| <= 1` and `|x2| <= 1 / 2`."""
    F = _by_hostile_sequences(MODEL, MODEL.F / MODEL.f[:, None], symmetric=True)
    assert polytopes.volume(F) == pytest.approx(2, rel=1e-3)
