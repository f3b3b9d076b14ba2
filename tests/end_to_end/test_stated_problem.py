"""A run answers the problem that the user stated: its sets, its bound, and what it calls maximal."""

import json

import numpy as np
import pytest
from scipy.linalg import expm
from support import BOX, case, config, problem, seeded

from pwse_refine import (
    InputError,
    NoSetError,
    OutsideSetError,
    Problem,
    SafetyFilter,
    load_problem,
    load_set,
    open_run,
    sweep,
    verify,
)
from pwse_refine.paper import Polytope
from pwse_refine.problem.claim import claim_text


def run_of(name, **options):
    plant = load_problem(case(f"{name}.toml"))
    return plant, seeded(plant, pieces=16, steps=3, **options)


@pytest.mark.parametrize("name", ["open_side", "open_side_slow"])
def test_an_unstable_plant_keeps_its_open_side(name):
    _, run = run_of(name, sets="polytope")
    assert run.polytope.contains([[-0.9999], [1e9]]).all()
    assert not run.polytope.contains([-1.0001])
    assert "window" in run.polytope.described["volume_is"]


@pytest.mark.parametrize("rate", [1.003, 1.5, 30.0])
def test_at_any_rate(rate):
    """From x >= 0, no input is needed. Below that, the input can hold x where `(rate - 1) x >= -1`."""
    plant = Problem(rate, 1, state={"lower": -1}, input=BOX)
    safe = seeded(plant, sets="polytope").polytope
    assert safe.contains([1e9])
    assert -safe.support([-1]) == pytest.approx(-min(1, 1 / (rate - 1)), rel=1e-3)


def test_a_half_line_needs_no_bounded_set():
    plant, run = run_of("half_line")
    assert verify(plant, run.recommended).proved
    assert run.recommended.contains([[0], [1e9], [-1e-6]]).tolist() == [True, True, False]


def test_an_unstable_line_that_no_limit_sees_is_kept_bounded(cli, tmp_path):
    """With the left eigenvector y and its eigenvalue a, the inputs can hold `|y.x| <= 80 |y.B| / a`."""
    y = np.array([1.5**0.5, 1])
    width = 80 * np.abs(y @ [[0.0585333333333, 0.0576], [0.0721333333333, 0.0730666666667]]).sum() / (y[0] - 1 / 15)
    outcome = cli("run", case("unstable_column_2d.toml"), "--out", tmp_path / "r", "--rounds", 0, "--workers", 0)
    run = open_run(tmp_path / "r")
    assert "no limit sees an unstable line" in outcome.err
    assert run.recommended.support([y, -y]) == pytest.approx([width, width], rel=1e-4)
    assert run.recommended.contains([1000, -1000 * y[0]])
    assert not verify(run.problem, Polytope(np.zeros((0, 2)), []))


@pytest.mark.parametrize(
    ("A", "B", "free"),
    [
        ([[1, 0.1], [0, 1.1]], [0, 1], [1, 0]),  # the position of an unstable speed may still run away
        ([[0.5, 0], [0, 2]], [1, 1], [1, 0]),
        ([[2, 0], [0, 0.5]], [0, 1], [1, 1]),  # no input reaches the unstable line
        ([[1, 1], [0, 1]], [0, 1], [1, 1]),
    ],
)
def test_other_lines_stay_free(A, B, free):
    limited = Problem(A, B, input=BOX).state.H.any(axis=0)
    assert (~limited).tolist() == [bool(own) for own in free]


def test_the_bound_is_for_the_norm_and_not_for_its_polygon():
    _, run = run_of("inverter_2d", sets="polytope")
    assert 25 * np.pi <= run.upper_bound <= 1.01 * 25 * np.pi


@pytest.mark.parametrize("rules", [{}, {"graph": [[0, 1, 0], [1, 0, 0]]}], ids=["plain", "graph"])
def test_a_polygon_inside_a_norm_is_never_called_maximal(rules):
    run = seeded(Problem(0.5 * np.eye(2), state={"norms": [{"bound": 1}]}, **rules), sets="polytope")
    assert run.upper_bound >= np.pi
    assert "maximal" not in " ".join(run.notes)


def test_the_bound_is_for_a_round_disturbance_and_not_for_the_polygon_around_it():
    """The sum s of the states needs `2 |s| - 1 + 0.3 sqrt(2) <= |s|`, and nothing else binds."""
    A = np.array([[1, 1], [1, 1.0]])
    keys = {"state": BOX, "input": BOX, "disturbance": {"norms": [{"bound": 0.3}]}}
    run = seeded(Problem(A, [0.5, 0.5], **keys), sets="polytope")
    width = 1 - 0.3 * 2**0.5
    assert run.upper_bound >= 4 - (2 - width) ** 2


def test_the_input_can_cancel_a_measured_disturbance_between_the_samples():
    assert run_of("between_measured", sets="polytope")[1].recommended.volume >= 3.5


def test_lightly_damped_mixtures_keep_their_disc():
    _, run = run_of("mixture_disc", sets="polytope")
    assert run.ellipsoid.volume >= 3
    assert run.upper_bound >= np.pi


def test_two_phases_have_ellipsoids():
    _, run = run_of("two_phases", sets="polytope")
    assert run.ellipsoid.volume >= 0.99 * (0.99 + 1.65)


def test_a_spring_keeps_its_limit_between_the_samples():
    plant, run = run_of("spring_between", sets="polytope")
    guard = SafetyFilter(plant, run.recommended)
    flows = np.array([expm(np.array([[0, 1, 0], [-158, -0.5, 1], [0, 0, 0]]) * t) for t in np.linspace(0, 0.1, 50)])
    x = np.zeros(2)
    highest = 0.0
    for _ in range(150):
        path = flows @ np.r_[x, guard(x, 20 if x[1] >= 0 else -20)]
        x = path[-1, :2]
        highest = max(highest, np.abs(path[:, 0]).max())
    assert 0.98 < highest <= 1


ON_A_LIMIT = [
    (case("battery_charge_2d.toml"), 1.336),
    (config("corner_2d"), 415.625),
    (config("car_box_4d"), 29.618),
    pytest.param(config("brake_2d_fast"), 139.583, marks=pytest.mark.long),
]


@pytest.mark.parametrize(("path", "volume"), ON_A_LIMIT, ids=lambda own: getattr(own, "stem", ""))
def test_equilibria_on_a_limit_get_a_proved_polytope(path, volume):
    plant = load_problem(path)
    safe = seeded(plant, sets="polytope").recommended
    assert verify(plant, safe).proved
    assert safe.volume == pytest.approx(volume, rel=1e-3)


@pytest.mark.parametrize("between", [True, False])
@pytest.mark.parametrize("lag", [0, 2])
def test_so_does_a_car_with_jerk_that_cannot_reverse(lag, between):
    keys = {"state": {"lower": [0, 0, -3], "upper": [30, 6, 2]}, "input": {"lower": -3, "upper": 2}}
    keys["between_samples"] = between
    plant = Problem([[0, 1, 0], [0, 0, 1], [0, 0, -lag]], [0, 0, 2], continuous=True, sample_time=1, **keys)
    run = seeded(plant, sets="polytope")
    assert verify(plant, run.recommended).proved
    assert run.recommended.volume > 0.97 * run.upper_bound


@pytest.fixture(scope="module")
def unproved(tmp_path_factory):
    """The line of this plant is one only up to the rounding of its numbers, so no set has a proof."""
    store = tmp_path_factory.mktemp("unproved") / "run.zarr"
    seeded(problem("servo_4d"), sets="polytope", out=store)
    return store


@pytest.mark.parametrize("command", ["export", "codegen"])
def test_only_a_proof_leaves_by_default(cli, unproved, tmp_path, command):
    out = tmp_path / ("set.json" if command == "export" else "filter")
    refusal = cli(command, unproved, "--out", out)
    assert (refusal.status, out.exists()) == (1, False)
    assert "--no-strict" in refusal.out
    assert "up to the rounding" in refusal.out
    assert cli(command, unproved, "--out", out, "--no-strict").status == 0


@pytest.mark.parametrize("options", [{}, {"verify": False}])
def test_the_filter_takes_only_a_proof_by_default(unproved, options):
    run = open_run(unproved)
    with pytest.raises(InputError, match="strict=False"):
        SafetyFilter(run.problem, run.recommended, **options)
    assert SafetyFilter(run.problem, run.recommended, strict=False, **options)(np.zeros(4), 1).tolist() == [1]
    assert "No set is proved" in run.report()


def test_a_proved_set_is_recommended_beside_unproved_ones():
    run = seeded(load_problem(case("battery_charge_2d.toml")), pieces=8)
    assert not run.ellipsoid.described["proved"]
    assert run.recommended.described["proved"]


def test_export_writes_the_advised_set_and_best_is_the_largest(cli, tmp_path):
    run = seeded(problem("chain_3d"), pieces=4, facets=8, steps=10, out=tmp_path / "r")
    cli("export", tmp_path / "r", "--out", tmp_path / "set.json")
    assert load_set(tmp_path / "set.json").described["kind"] == "implicit"
    assert run.best is run.recommended is run.implicit


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({}, "at all times, between the samples too, under a disturbance that may change at any time"),
        ({"between_samples": False}, "at the samples only: this is the sampled model alone"),
    ],
)
def test_every_command_says_what_is_claimed(cli, tmp_path, more, words):
    system = {"A": [[0, 1], [0, 0]], "B": [0, 1], "continuous": True, "sample_time": 0.5, **more}
    table = {"system": system, "state": BOX, "input": BOX, "disturbance": {"E": [0, 1], "lower": -0.1, "upper": 0.1}}
    (tmp_path / "p.json").write_text(json.dumps(table))
    store = tmp_path / "r"
    small = ["--rounds", 0, "--workers", 0, "--sets", "polytope"]
    assert words in cli("run", tmp_path / "p.json", "--out", store, *small).out
    assert words in cli("status", store).out
    assert words in cli("export", store, "--out", tmp_path / "s.json").out
    assert words in cli("verify", tmp_path / "p.json", tmp_path / "s.json").err
    cli("codegen", store, "--out", tmp_path)
    assert words in " ".join((tmp_path / "pwse.h").read_text().replace("*", " ").split())


@pytest.mark.parametrize("D", [0, 1])
def test_in_continuous_time_the_claim_leaves_out_outputs_that_see_the_input(D):
    plant = Problem(0, 1, continuous=True, state=BOX, output={"C": 1, "D": D, **BOX})
    assert ("at the calls only" in claim_text(plant.table)) == bool(D)


def test_an_unproved_filter_says_so_in_its_header(cli, unproved, tmp_path):
    cli("codegen", unproved, "--out", tmp_path, "--no-strict")
    assert "not proved" in (tmp_path / "pwse.h").read_text()


def test_a_lifted_set_with_a_line_is_rejected_for_a_tighter_problem():
    def cart(change):
        state = {"lower": [-np.inf, -1], "upper": [np.inf, 1]}
        return Problem([[1, 0.2], [0, 1]], [0, 0.2], state=state, input=BOX | {"change_lower": -change})

    safe = seeded(cart(0.2), pieces=16, sets="piecewise").piecewise
    assert "change of u1" in verify(cart(0.1), safe).reason


@pytest.mark.long
def test_on_a_graph_too_equilibria_on_a_limit_get_a_proved_polytope():
    """Braking from the speed v takes `v^2 / 2` at the least, which cuts 4/3 off the box."""
    modes = [([[1, 0.5], [0, 1]], [0.125, 0.5])] * 2
    plant = Problem(modes=modes, periodic=True, state={"lower": 0, "upper": [10, 2]}, input=BOX)
    safe = seeded(plant, sets="polytope").recommended
    assert verify(plant, safe).proved
    assert safe.volume == pytest.approx(20 - 4 / 3, rel=0.005)


@pytest.mark.long
def test_a_maximal_set_that_is_too_large_for_a_proof_gets_a_proved_one_beside_it():
    keys = {"state": {"lower": [0, 0, -2], "upper": [10, 3, 1]}, "input": BOX}
    run = seeded(Problem(np.eye(3, k=1), [0, 0, 1], continuous=True, sample_time=0.3, **keys), sets="polytope")
    assert run.recommended.described["proved"]
    assert run.recommended.volume > 0.9 * run.upper_bound


def test_a_slow_unstable_line_gets_a_close_bound():
    """The input holds x2 only within 1 / 0.001."""
    plant = Problem(np.diag([0.5, 1.001]), np.eye(2), state={"lower": [-1, None], "upper": [1, None]}, input=BOX)
    run = seeded(plant, sets="ellipsoid")
    assert run.upper_bound == pytest.approx(4000, rel=1e-3)
    assert "must be kept bounded" in run.report()


def test_modes_that_no_input_serves_together_are_refused_in_plain_words():
    """The second mode needs an input of 8.9 or more, which takes the first beyond 30."""
    keys = {"state": {"lower": 10, "upper": 30}, "input": {"lower": 0, "upper": 20}}
    with pytest.raises(NoSetError, match="from no state can the limits be kept"):
        seeded(Problem(modes=[(0.887, 2.83), (0.05, 0.95)], mode_known=False, **keys))


def test_a_sweep_never_drops_the_time_between_samples(tmp_path):
    """A store has no continuous matrices, and the sampled model's set passes the limit."""
    plant, _ = run_of("spring_between", sets="polytope", out=tmp_path / "r")
    options = {"rounds": 0, "workers": 0, "sets": "polytope"}
    with pytest.raises(InputError, match="load the problem file"):
        sweep(open_run(tmp_path / "r").problem, "input.upper", [1], **options)
    assert sweep(plant, "input.upper", [1], **options).results[0].problem.between_samples


def test_a_filter_goes_by_the_verdict_and_not_by_what_the_file_says(tmp_path):
    """A proved set gets no tolerance, even if it was only within tolerance for another problem."""
    (tmp_path / "set.json").write_text(json.dumps({"H": [[1], [-1]], "h": [1, 1], "proved": False}))
    plant = Problem(2, 1, state=BOX, input=BOX)
    with pytest.raises(OutsideSetError):
        SafetyFilter(plant, load_set(tmp_path / "set.json"))(1 + 5e-7, -1)
