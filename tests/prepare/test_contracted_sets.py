import numpy as np
from support import BOX, assert_safe

from pwse_refine import Problem, verify
from pwse_refine.methods.polytope.by_gains import by_gains
from pwse_refine.prepare.centring import centred


def test_six_states_with_several_modes_get_a_proved_polytope():
    rng = np.random.default_rng(0)
    A, B = 0.35 * rng.standard_normal((6, 6)), rng.standard_normal((6, 1))
    plant = Problem(
        modes=[(A + 0.03 * rng.standard_normal((6, 6)), B) for _ in range(3)], mode_known=False, state=BOX, input=BOX
    )
    kept = by_gains(plant, found := centred(plant), 300)
    assert verify(plant, kept.load()).proved and kept.pieces <= 300 and kept.volume > 2 * found.ellipsoid.volume
    assert_safe(plant, kept.load())
