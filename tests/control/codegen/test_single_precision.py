"""In single precision, a result of 0 is safe in exact arithmetic, and the filter goes on giving it."""

import itertools
import re
from contextlib import nullcontext

import numpy as np
import pytest
from compiled import CompiledFilter, hostile_loop
from filters import NEEDS_C, exact
from hostile import near_boundary
from plants import PLAIN, run_of
from support import BOX, case, seeded

from pwse_refine import InputError, Problem, load_problem, load_set, write_c
from pwse_refine.paper import Polytope
from pwse_refine.sets.nodes import NodeSets

pytestmark = NEEDS_C
TURN = [[0.8, 0.3], [-0.3, 0.8]]


def faults(loop):
    return [loop[name] for name in ("broken", "unsure", "faults")]


def advised_widths(message):
    return np.array(re.search(r"\[(.*)\]", message)[1].split(","), float)


@pytest.mark.parametrize(
    "gusts",
    [[0.1, 0.1], [0.09, 0.09], [0.1 - 1e-7] * 2, [0.1, 0.05], [0.1 + 1e-6] * 2],
    ids=["the points", "well within", "just within", "within along one state", "just beyond"],
)
def test_a_summed_set_keeps_its_limits_wherever_its_room_lies(gusts, tmp_path):
    """The set all but touches the limits, and its points are a disturbance of 0.1 on each state."""
    safe = load_set(case("float_core.json"))
    plant = Problem(TURN, np.eye(2), state=BOX, input=BOX, disturbance={"lower": -np.array(gusts), "upper": gusts})
    guard = CompiledFilter(plant, safe, tmp_path, "-O0", float=True)
    corners = np.array(list(itertools.product((-1, 1), repeat=2))) * gusts
    rng = np.random.default_rng(0)
    x = np.zeros(2)
    furthest = 0
    for _ in range(150):
        u = guard(x, 100 * rng.standard_normal(2))
        assert guard.status == 0
        ahead = exact(TURN) @ exact(x) + exact(u) + exact(corners)
        furthest = max(furthest, np.abs(ahead).max())
        x = ahead[np.abs(ahead).max(axis=1).argmax()].astype(float)
    assert 0.98 < furthest <= 1


def test_the_next_state_is_in_the_summed_set_itself(tmp_path):
    plant, safe = load_problem(case("float_core.toml")), load_set(case("float_core.json"))
    guard = CompiledFilter(plant, safe, tmp_path, "-O0", float=True)
    rng = np.random.default_rng(0)
    points = [near_boundary(safe, rng, 0.99) for _ in range(40)]
    undisturbed = np.array([TURN @ x + guard(x, 100 * rng.standard_normal(2)) for x in points])
    assert 0.999 < safe.core.gauge(undisturbed).max() <= 1


def test_the_advice_for_a_continuous_plant_works_in_its_file(cli, refused, tmp_path):
    options = "--sets", "polytope", "--rounds", 0, "--workers", 0, "--facets", 80
    true = case("float_advice.toml")
    assert cli("run", true, "--out", tmp_path / "first", *options).status == 0
    widths = np.array([0.01, 0.1]) + advised_widths(
        refused("codegen", tmp_path / "first", "--out", tmp_path, "--float")
    )
    limits = f"[disturbance]\nlower = {(-widths).tolist()}\nupper = {widths.tolist()}\n"
    (tmp_path / "wider.toml").write_text(true.read_text().partition("[disturbance]")[0] + limits)
    assert cli("run", tmp_path / "wider.toml", "--out", tmp_path / "second", *options).status == 0
    assert cli("codegen", tmp_path / "second", "--out", tmp_path, "--float", "--problem", true).status == 0


ONE_GUST = {"E": [0.3, 1], "lower": -0.01, "upper": 0.01}
TWO_MODES = [(PLAIN["A"], PLAIN["B"]), (0.9 * PLAIN["A"], 0.8 * PLAIN["B"])]
TRAITS = {
    "one gust": {},
    "limited change": {"input": BOX | {"change_lower": -0.5, "change_upper": 0.5}},
    "delay": {"input": BOX | {"delay": 1}},
    "output": {"output": {"C": [[1, 0]], "D": [[-1]], **BOX}},
    "measured": {"A": None, "B": None, "modes": TWO_MODES, "mode_known": False, "measured": True},
}
QUICK = {("one gust", "piecewise"), ("limited change", "polytope")}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        pytest.param(name, kind, marks=() if (name, kind) in QUICK else pytest.mark.long)
        for name in TRAITS
        for kind in ("polytope", "piecewise")
    ],
)
def test_the_advised_disturbance_makes_the_room(name, kind, tmp_path):
    keys = PLAIN | TRAITS[name]
    gust = ONE_GUST | {"measured": keys.pop("measured", False)}
    plant = Problem(**keys, disturbance=gust)
    with pytest.raises(InputError, match="further disturbance") as refusal:
        write_c(plant, getattr(seeded(plant, sets=kind, pieces=12), kind), tmp_path, float=True)
    kind = "polytope" if "--set polytope" in str(refusal.value) else kind
    widths = np.r_[0.01, advised_widths(str(refusal.value))]
    wider = Problem(**keys, disturbance=gust | {"E": np.c_[gust["E"], np.eye(2)], "lower": -widths, "upper": widths})
    safe = getattr(seeded(wider, sets=kind, pieces=12), kind)
    write_c(plant, safe, tmp_path, float=True)
    assert faults(hostile_loop(plant, safe, tmp_path, 3000)) == [0, 0, 0]


def test_an_input_that_cancels_a_measured_disturbance_shows_no_room(tmp_path):
    """At x = 1, the two modes leave only u = -w, and the next state is on the boundary."""
    gust = {"lower": -0.1, "upper": 0.1, "measured": True}
    plant = Problem(modes=[(1, 1), (-1, 1)], mode_known=False, state=BOX, input=BOX, disturbance=gust)
    with pytest.raises(InputError, match="no such margin"):
        write_c(plant, Polytope([[1], [-1]], [1, 1]), tmp_path, float=True)


@pytest.mark.parametrize(("rate", "has_room"), [(0.9, True), (1, False)])
def test_on_a_graph_the_room_is_about_the_centre_of_each_edges_end(rate, has_room, tmp_path):
    """The state swings between 0 and 10. The input is too weak to make room."""
    modes = [{"A": rate, "B": 1e-9, "offset": 10}, {"A": rate, "B": 1e-9, "offset": -10 * rate}]
    plant = Problem(modes=modes, periodic=True, state={"lower": -20, "upper": 20}, input=BOX)
    safe = NodeSets([Polytope([[1], [-1]], [1 + centre, 1 - centre], [centre]) for centre in (0, 10)])
    with nullcontext() if has_room else pytest.raises(InputError, match="no such margin"):
        write_c(plant, safe, tmp_path, float=True)


def test_a_state_that_no_limit_sees_needs_no_room(tmp_path):
    gusts = {"lower": -0.1, "upper": 0.1}
    state = {"lower": [-np.inf, -1], "upper": [np.inf, 1]}
    plant = Problem([[0.5, 1], [0, 1]], [0, 1], state=state, input=BOX, disturbance=gusts)
    guard = CompiledFilter(plant, Polytope([[0, 1], [0, -1]], [1, 1]), tmp_path, "-O0", float=True)
    assert guard([1e6, 0.5], 9) == pytest.approx([0.4], abs=1e-4)
    assert guard.status == 0


def test_the_advice_names_a_centre_where_the_origin_is_none(tmp_path):
    plant = Problem(2, 1, offset=-10, state={"lower": 5, "upper": 15}, input=BOX)
    with pytest.raises(InputError, match=r"as center, and with contraction = 0\.99"):
        write_c(plant, Polytope([[1], [-1]], [11, -9], [10]), tmp_path, float=True)
    with pytest.raises(InputError, match=r"run again with contraction"):
        write_c(run_of("plain").problem, run_of("plain").polytope, tmp_path, float=True)


@pytest.mark.parametrize(("kind", "spring", "period"), [("polytope", -4.1, 0.1), ("piecewise", -1.7, 0.05)])
def test_the_advice_covers_a_disturbance_that_changes_within_a_sample(kind, spring, period, tmp_path):
    def plant(E, widths):
        gusts = {"E": E, "lower": -widths, "upper": widths}
        keys = {"continuous": True, "sample_time": period, "state": BOX, "input": BOX, "disturbance": gusts}
        return Problem([[0, 1], [spring, 0.2]], [0, 2], **keys)

    def set_for(posed):
        return getattr(seeded(posed, pieces=16, sets=kind), kind)

    true = plant([0.2, 1], 0.2)
    with pytest.raises(InputError, match="further disturbance") as refusal:
        write_c(true, set_for(true), tmp_path, float=True)
    wider = plant([[0.2, 1, 0], [1, 0, 1]], np.r_[0.2, advised_widths(str(refusal.value))])
    assert write_c(true, set_for(wider), tmp_path, float=True)


def test_modes_that_share_no_equilibrium_are_not_told_to_contract(tmp_path):
    modes = [{"A": 1.1, "B": 1}, {"A": 0.9, "B": 0, "offset": 0.02}, {"A": 0.9, "B": 0, "offset": -0.02}]
    keys = {"modes": modes, "mode_known": True, "state": BOX, "input": {"lower": -0.05, "upper": 0.05}}
    with pytest.raises(InputError, match="further disturbance") as refusal:
        write_c(Problem(**keys), seeded(Problem(**keys)).polytope, tmp_path, float=True)
    widths = advised_widths(str(refusal.value))
    wider = Problem(**keys, disturbance={"lower": -widths, "upper": widths})
    assert write_c(Problem(**keys), seeded(wider).polytope, tmp_path, float=True)
