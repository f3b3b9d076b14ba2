"""In one state every set is an interval, so the largest disturbance that it can bear has a closed form.

Each rule must prove nearly that much, and no more. The plants have wide radii, so that no rule can overlook them.
"""

import itertools

import numpy as np
import pytest

from pwse_refine.certify.elimination import prove_by_elimination
from pwse_refine.certify.polytope import _exactly
from pwse_refine.certify.proof_writing import _steps
from pwse_refine.certify.proofs import prove
from pwse_refine.certify.routes import ProofTask, explaining
from pwse_refine.certify.stating import stated_sets
from pwse_refine.certify.witness.cells import body_witnesses
from pwse_refine.check.arithmetic.enclosures import Enclosure
from pwse_refine.check.arithmetic.rationals import rational
from pwse_refine.check.claim import loop_goal
from pwse_refine.check.errors import Rejection
from pwse_refine.check.problem.disturbances import Disturbance
from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.problem.modes import Mode, System
from pwse_refine.check.problem.posed import PosedProblem
from pwse_refine.check.proof import Proof
from pwse_refine.check.tables import Entries
from pwse_refine.paper import ConicPartition, Ellipsoid, PiecewiseSemiEllipsoid, Polytope
from pwse_refine.problem.plain import plain
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.series import SeriesSet
from pwse_refine.sets.summed import SummedSet


def limits(H, h, names):
    return Limits(np.reshape(H, (len(h), len(names))).astype(float), np.array(h, float), ("a limit",) * len(h), names)


class Line:
    """`x+ = a x + b u + c + e w` on an interval about a far centre, with `w` from `0.3 - size` to `0.3 + size`."""

    def __init__(self, seed, modes=1, known=True, measured=False, tied=False, inputs=1, radius=2e-3):
        rng = np.random.default_rng(seed)
        self.known, self.measured, self.m = known or modes == 1, measured, inputs
        self.middle, self.half = rng.uniform(-3, 3), rng.uniform(0.6, 1.5)
        self.ends = self.middle + self.half * np.array([-1, 1])
        self.u = np.array([0.3, 1.1]) * inputs
        sign = rng.choice([-1, 1])
        self.steps = []
        for _ in range(modes):
            a, b, e = sign * rng.uniform(0.75, 0.85), rng.uniform(0.7, 0.8), -rng.uniform(1, 1.2)
            c = (1 - a) * self.middle - b * self.u.mean() - 0.3 * e + rng.uniform(0.03, 0.06) * (-1) ** seed
            self.steps.append(np.array([a, b, c, e]))
        self.radii = radius * rng.uniform(0.3, 1, 4)
        self.tie = np.array([[-0.2 * sign, 1, -0.2 * sign * self.middle + 0.95 + 0.2 * self.half]] * tied).reshape(
            -1, 3
        )

    def problem(self, size):
        columns = [0, 1, 2, 3] if self.m else [0, 2, 3]
        modes = tuple(
            Mode(Enclosure(rational([step[columns]]), rational([self.radii[columns]])), self.m) for step in self.steps
        )
        names = ("u",) * self.m
        inputs = limits([1, -1], self.u[::-1] * [1, -1], names) if self.m else limits([], [], ())
        state = limits([1, -1], self.ends[::-1] * [1, -1] + 0.01, ("x",))
        system = System(modes, state, inputs, limits(self.tie[:, : 1 + self.m], self.tie[:, 2], ("x", *names)))
        gusts = Disturbance.of(modes, limits([1, -1], [0.3 + size, size - 0.3], ("w",)), self.measured)
        return PosedProblem(system, gusts, self.known, False, None, (), None, True, None)

    def inputs(self, x, steps, gusts):
        """The interval of those that keep x inside."""
        low, high = self.u[0], min([self.u[1], *(self.tie[:, 2] - self.tie[:, 0] * x)])
        for step, signs, w in itertools.product(steps, itertools.product((-1, 1), repeat=4), gusts):
            a, b, c, e = step + signs * self.radii
            low, high = (
                max(low, (self.ends[0] - a * x - c - e * w) / b),
                min(high, (self.ends[1] - a * x - c - e * w) / b),
            )
        return low, high

    def bears(self, size):
        gusts = [0.3 - size, 0.3 + size]
        groups = [[step] for step in self.steps] if self.known else [self.steps]
        cases = itertools.product(self.ends, groups, [[w] for w in gusts] if self.measured else [gusts])
        return all(low <= high for low, high in itertools.starmap(self.inputs, cases))

    def law(self, size):
        """Through the middle inputs at the two ends."""
        low, high = (np.mean(self.inputs(x, self.steps, [0.3 - size, 0.3 + size])) for x in self.ends)
        low, high = np.clip([low, high], self.u[0] + 1e-9, self.u[1] - 1e-9)
        return (low + high) / 2, (high - low) / (2 * self.half)


def largest(holds, high=2.0, steps=14):
    low = 0.01
    assert holds(low)
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def polytope(line, _):
    return Polytope([[2], [-1]], line.ends[::-1] * [2, -1], [line.middle + 0.3])


def ellipsoid(line, size):
    safe = Ellipsoid([[line.half**2]], [line.middle])
    trim, gain = line.law(size)
    safe.certificate = {"trim": [[trim]] * len(line.steps), "gains": [[[gain]]] * len(line.steps)}
    return safe


def hull(line, size):
    """One member, off the centre."""
    safe = Hull([[[line.half**2]]], [[0.2]], [line.middle - 0.2])
    trim, gain = line.law(size)
    weights = []
    (step,) = line.steps
    for corner, w in corners(size):
        reach = abs(step[0] + step[1] * gain)
        shift = (step @ [line.middle, trim, 1, w] - line.middle) / line.half
        weights.append([0, 0, corner, 0, (1 + reach**2 - shift**2) / 2])
    safe.certificate = {"inputs": [[[trim]]], "gains": [[[[gain]]]], "weights": weights}
    return safe


def corners(size):
    return enumerate(Line(0).problem(size).disturbance.summands[0, :, 0].astype(float))


def implicit(line, size):
    safe = ImplicitSet([[1], [-1]], line.ends[::-1] * [1, -1], [line.middle])
    trim, gain = line.law(size)
    loop = line.steps[0][0] + line.steps[0][1] * gain
    successors = [[row, row if loop > 0 else 1 - row, abs(loop)] for row in (0, 1)]
    safe.certificate = {"trim": [[trim]], "gains": [[[gain]]], "successors": successors}
    return safe


def pieces(line, _, shift=0.2, less=0.0):
    reach = line.half - less + np.array([-shift, shift])
    return PiecewiseSemiEllipsoid(
        ConicPartition.orthants(1), reach[:, None, None] ** 2, "support", [line.middle + shift]
    )


def summed(line, size):
    """Its points fall a little short of the disturbance."""
    less = 0.99 * abs(line.steps[0][3]) * size
    return SummedSet(
        pieces(line, size, 0, min(less, 0.9 * line.half)), np.minimum(less, 0.9 * line.half) * np.array([[-1], [1]])
    )


def series(line, size):
    a, _, _, e = line.steps[0]
    points = 0.9 * (1 - abs(a)) * line.half * np.array([[1], [-1]])
    reach = min(abs(e) * size / points[0, 0], 1)
    tail = line.half - points[0, 0] * (1 + abs(a) + a * a)
    return SeriesSet(
        [[a]],
        [reach * points, (1 - reach + 1e-12) * points],
        3,
        [[tail - 1e-12 * points[0, 0] * (1 + abs(a) + a * a)]],
        [line.middle],
    )


def by_vertices(task, line, size):
    """With the middle one of the inputs that serve each end."""
    points = (line.ends - task.safe.center) / 1.5
    groups = [[step] for step in line.steps] if line.known else [line.steps]
    seen = [[w] for _, w in corners(size)] if line.measured else [[0.3 - size, 0.3 + size]]
    inputs = [[[np.mean(line.inputs(x, group, w))] for x in line.ends] for group in groups for w in seen]
    witnesses = {"vertices": points[:, None], "meeting": [[1], [0]], "inputs": np.clip(inputs, *line.u)}
    task.proof.by("vertices", views=[{"frame": [[1.5]]}], **witnesses)


def under_laws(task, line, size):
    trim, gain = line.law(size)
    law = {"trim": [trim + gain * (task.safe.center[0] - line.middle)], "gain": [[gain]]}
    task.proof.by(
        "under laws",
        views=task.for_each_set(body_witnesses),
        laws=[{key: np.array(entry) for key, entry in law.items()}],
    )


def exactly(task, *_):
    _exactly(task, 9)


def by_elimination(task, *_):
    prove_by_elimination(task, fitted=False)


def by_its_certificate(task, *_):
    prove(task)


BLIND = {"modes": 2, "known": False, "tied": True}
INFORMED = {"modes": 2, "measured": True}
RULES = [
    ("vertices", polytope, by_vertices, BLIND),
    ("vertices", polytope, by_vertices, INFORMED),
    ("exact vertices", polytope, exactly, BLIND),
    ("exact vertices", polytope, exactly, INFORMED),
    ("elimination", polytope, by_elimination, BLIND | {"radius": 1e-8}),  # a free input may be far, and magnifies it
    ("ellipsoid", ellipsoid, by_its_certificate, {}),
    ("hull", hull, by_its_certificate, {}),
    ("shifted moves", implicit, by_its_certificate, {}),
    ("informed", pieces, by_its_certificate, INFORMED),
    ("into core", summed, by_its_certificate, {}),
    ("under laws", pieces, under_laws, BLIND),
    ("series", series, by_its_certificate, {"inputs": 0}),
]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("rule", "kind", "finder", "keys"), RULES, ids=[row[0] for row in RULES])
def test_a_rule_proves_nearly_all_that_is_true_and_no_more(rule, kind, finder, keys, seed):
    line = Line(seed, **keys)

    def proof_for(size):
        safe = kind(line, size)
        (stated,) = stated_sets(safe)
        proof = Proof(loop_goal(line.problem(size), stated))
        try:
            with explaining():
                finder(ProofTask(proof, {stated: safe}, search=False), line, size)
        except Rejection:
            return None
        return proof

    true = largest(line.bears, steps=32)
    proved = largest(proof_for, 1.1 * true, steps=9)
    assert true - 0.04 < proved <= true
    assert not proof_for(true + 1e-7)
    proof = proof_for(proved)
    assert proof.step["by"] == rule
    with pytest.raises(Rejection):
        Proof(loop_goal(line.problem(true + 1e-7), stated_sets(kind(line, proved))[0])).follow(
            Entries(plain(_steps(proof)))
        )
