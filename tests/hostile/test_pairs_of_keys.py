"""Problems that combine two keys. Every kind of set is driven with hostile inputs on the true plant."""

import shutil
from contextlib import suppress

import numpy as np
import pytest
from compiled import CompiledFilter
from pairs_of_keys import KEYS, PAIRS, REFUSED, drawn, marked, run_of, sets_of
from true_plant import TruePlant, extreme

from pwse_refine import InputError, Problem, SafetyFilter


def with_room(keys):
    """A harder problem, whose sets leave the true one room for rounding."""
    if "contraction" in keys:
        return keys | {"contraction": 0.97}
    scale = 1.0 if keys["continuous"] else keys["sample_time"]
    gusts = keys.get("disturbance", {"E": np.zeros((2, 0)), "lower": 0, "upper": 0})
    count = gusts["E"].shape[1]
    reach = gusts["norms"][0]["bound"] if "norms" in gusts else None
    ends = {
        "lower": [gusts.get("lower", reach and -1.1 * reach)] * count + [-1, -1],
        "upper": [gusts.get("upper", reach and 1.1 * reach)] * count + [1, 1],
    }
    flags = {key: gusts[key] for key in ("held", "measured") if key in gusts}
    return keys | {"disturbance": {"E": np.c_[gusts["E"], scale * np.diag([0.03, 0.1])], **ends, **flags}}


class Declined(Exception):
    """The C filter did not report success."""


class Driver:
    """It starts on the boundary, wishes for far too much, and lets the plant answer as badly as it can."""

    def __init__(self, keys, problem, safe, rng):
        self.plant = TruePlant(keys)
        self.problem = problem
        self.safe = safe
        self.rng = rng

    def drive(self, step_of, inside=1e-9, starts=6, steps=4):
        for _ in range(starts):
            node = int(self.rng.integers(len(self.safe.nodes)))
            own = self.safe.nodes[node]
            ray = own.frame @ self.rng.standard_normal(own.n)
            seen = own.center + (1 - inside) * ray / own.gauge(own.center + ray)
            x = seen[:2] - self.noise(self.rng.standard_normal(2))
            for _ in range(steps):
                x, seen, node = self.step(step_of, x, seen, node)

    def step(self, step_of, x, seen, node):
        plant = self.plant
        rng = self.rng
        edge = rng.choice([index for index, own in enumerate(self.problem.edges) if own[0] == node])
        _, end, mode = self.problem.edges[edge]
        weights = self.weights(mode)
        w = extreme(plant.gusts, rng.standard_normal(1)) if plant.is_measured else None
        past = seen[2:]
        u = step_of(seen, rng.choice([-1, 1], 1) * 10 ** rng.uniform(0, 3), edge, w)
        assert plant.input_excess(u, past) <= 1e-12
        acting = past[-1:] if plant.delay else u
        following = np.r_[u, past][: plant.memory]
        outcomes = []
        for angle in np.linspace(0, 2 * np.pi, 12, endpoint=False) + rng.uniform() if plant.gusts else [0.0]:
            aim = np.array([np.cos(angle), np.sin(angle)])
            path = plant.path(x, acting, weights, aim, w)
            assert plant.worst_excess(path, acting, node, end) <= 1e-9
            outcomes.append((path[-1], np.r_[path[-1] + self.noise(aim), following]))
        gauges = self.safe.nodes[end].gauge([measured for _, measured in outcomes])
        assert gauges.max() <= 1 + 1e-7
        return *outcomes[gauges.argmax()], end

    def weights(self, mode):
        count = len(self.plant.keys["modes"])
        if self.plant.keys.get("mode_known") is False:
            return self.rng.dirichlet(np.full(count, 0.5))
        return np.eye(count)[mode]

    def noise(self, aim):
        return extreme(self.plant.keys["noise"], aim) if "noise" in self.plant.keys else np.zeros(2)

    def in_python(self):
        guard = SafetyFilter(self.problem, self.safe)
        is_known = self.plant.keys.get("mode_known") is not False

        def step_of(x, wish, edge, w):
            node, end, mode = self.problem.edges[edge]
            return guard(x, wish, mode if is_known else None, w=w, node=node, to=end)

        self.drive(step_of)

    def in_c(self, folder, single):
        guard = CompiledFilter(self.problem, self.safe, folder, float=single)

        def step_of(x, wish, edge, w):
            u = guard(x, wish, int(edge), w)
            if guard.status:
                raise Declined(guard.status)
            return u

        self.drive(step_of, inside=1e-4 if single else 1e-9)
        if single:  # a start within rounding of the boundary may be declined, but a success must still be safe
            for _ in range(6):
                with suppress(Declined):
                    self.drive(step_of, inside=1e-7, starts=1)


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
@pytest.mark.parametrize("pair", marked(PAIRS, 8, 50))
def test_no_filter_lets_the_true_plant_pass_a_limit(pair, tmp_path):
    keys, rng = drawn(pair)
    problem = Problem(**keys)
    sets = sets_of(run_of(keys))
    assert "polytope" in sets
    for kind, safe in sets.items():
        driver = Driver(keys, problem, safe, rng)
        driver.in_python()
        if kind != "implicit":
            driver.in_c(tmp_path / kind, single=False)


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
@pytest.mark.parametrize("pair", marked([pair for pair in PAIRS if not {"delay", "slew"} & set(pair)], 4, 25))
def test_nor_does_one_in_single_precision(pair, tmp_path):
    keys, rng = drawn(pair)
    problem = Problem(**keys)
    driven = []
    for kind, safe in sets_of(run_of(with_room(keys))).items():
        with suppress(InputError):  # a refusal is safe
            Driver(keys, problem, safe, rng).in_c(tmp_path / kind, single=True)
            driven.append(kind)
    assert driven


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: " and ".join(sorted(pair)))
def test_the_other_pairs_are_refused(pair):
    with pytest.raises(InputError):
        Problem(**drawn([name for name in KEYS if name in pair])[0])
