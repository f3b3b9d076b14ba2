"""The checker reads only what the manual defines, and means by each key what the manual says."""

import sys
from contextlib import nullcontext
from dataclasses import is_dataclass

import numpy as np
import pytest
from gmpy2 import mpq
from pinned import pinned, refusal
from refuter import Plant

from pwse_refine.check.arithmetic.polyhedra import generators
from pwse_refine.check.arithmetic.quotient import Quotient
from pwse_refine.check.arithmetic.rationals import rational, solution
from pwse_refine.check.errors import InputError, NumericalError, Rejection, not_inside
from pwse_refine.check.problem.disturbances import corners, summands_of
from pwse_refine.check.problem.ends import stated_ends, variable_ends
from pwse_refine.check.problem.graph import SwitchingGraph
from pwse_refine.check.problem.limits import limits_of
from pwse_refine.check.problem.statement import Statement
from pwse_refine.check.sampling.hold import with_more_disturbances
from pwse_refine.check.sets import Pieces, WithLines, read_set, read_sets
from pwse_refine.check.tables import Entries

ONE = {"A": [[0.5]], "B": [[1]]}
TWO = {"modes": [ONE, {"A": [[0.2]], "B": [[1]]}]}
SAMPLED = {"continuous": True, "sample_time": 0.1}
GUST = {"lower": -1, "upper": 1}
ALGEBRAIC = {"E": [[1, 0]], "C": [[1, 2]]}
SOLVED = {"A": [[1, 2], [0, 0]], "B": [[0], [1]]}


def stated(system=ONE, solved=SOLVED, **keys):
    return Statement(Entries({"system": system, **keys}), lambda *_: Entries(solved))


@pytest.mark.parametrize(
    ("system", "keys", "message"),
    [
        (ONE | {"a": 1}, {}, "system.a: unknown key"),
        (ONE, {"stat": {}}, "stat: unknown key"),
        (ONE, {"state": {"uper": 1}}, "state.uper: unknown key"),
        (ONE, {"state": {"delay": 1}}, "state.delay: unknown key"),
        (ONE, {"state": {"H": [[1]]}}, "state.H: H and h come together"),
        (ONE, {"state": {"h": []}}, "state.H: H and h come together"),
        (ONE, {"state": {"H": [[0]], "h": [-0.5]}}, "state: the limits contradict"),
        (ONE, {"state": {"lower": 1e20}}, "state.lower: the limits contradict"),
        (ONE, {"state": {"upper": [1, 2]}}, "state.upper: expected the shape"),
        (ONE, {"state": {"upper": True}}, "state.upper: expected an array"),
        (ONE, {"state": {"names": [1]}}, "state.names"),
        (ONE, {"state": {"names": ["a", "b"]}}, "state.names"),
        (ONE, {"state": {"names": "a"}}, "state.names"),
        (ONE, {"state": {"norms": [{"bound": 1, "m": 2}]}}, r"state.norms\[0\].m: unknown key"),
        (ONE, {"state": []}, "state: expected a table"),
        (ONE, {"input": {"delay": -1}}, "input.delay"),
        (ONE, {"input": {"delay": 0.5}}, "input.delay"),
        ({"A": [[1]]}, {"input": {"upper": 1}}, "input: there are limits on it"),
        (ONE, {"output": {"upper": 1}}, "output.C: missing"),
        (ONE, {"contraction": 1}, "contraction"),
        (ONE, {"contraction": 0.009}, "contraction"),
        (ONE, {"noise": GUST, "disturbance": GUST | {"measured": True}}, "noise: a controller cannot"),
        (ONE, {"disturbance": GUST | {"measured": 1}}, "disturbance.measured: expected true or false"),
        (ONE, {"disturbance": GUST | {"held": True}}, "disturbance.held: it needs continuous"),
        (ONE | SAMPLED, {"disturbance": GUST | {"held": False, "measured": True}}, "must be held"),
        (ONE | SAMPLED | {"between_samples": False}, {"disturbance": GUST | {"held": False}}, "which holds w"),
        (ONE | {"between_samples": True}, {}, "system.between_samples: it needs continuous"),
        (ONE | {"sample_time": 1}, {}, "system.continuous: missing"),
        (ONE | SAMPLED | {"sample_time": 0}, {}, "system.sample_time: must be positive"),
        (ONE | SAMPLED | {"sample_time": -0.5}, {}, "system.sample_time: must be positive"),
        (ONE | {"continuous": True}, {"input": {"delay": 1}}, "input.delay: it is about samples"),
        (ONE | {"continuous": True}, {"input": {"change_upper": 1}}, "input.change_upper: it is about samples"),
        (ONE | {"continuous": True}, {"noise": GUST}, "noise: it is about samples"),
        (ONE | {"continuous": True}, {"contraction": 0.5}, "contraction: it is about samples"),
        (ONE | {"continuous": True, "dwell": 1}, {}, "system.dwell: it is about samples"),
        (ONE | {"gain": [[1, 2]]}, {}, "system.gain"),
        (ONE | {"nodes": [{}]}, {}, "system.nodes: it needs a graph"),
        (ONE | {"periodic": True, "nodes": [{}, {}]}, {}, "system.nodes: expected a list of 1 tables"),
        (ONE | {"periodic": True, "nodes": [{"output": {}}]}, {}, r"nodes\[0\].output: unknown key"),
        (ONE | {"periodic": True, "dwell": 1}, {}, "system.periodic: dwell is given too"),
        (ONE | {"graph": [[0, 0, 0]], "dwell": 1, "periodic": True}, {}, "system.dwell: graph is given too"),
        (ONE | {"dwell": 0}, {}, "system.dwell"),
        (ONE | {"graph": []}, {}, "system.graph"),
        (ONE | {"graph": [[0, 0, 1]]}, {}, "system.graph"),
        (ONE | {"graph": [[0, 0, 2]]}, {}, "system.graph"),
        (ONE | {"graph": [[0, 1, 0]]}, {}, "system.graph"),
        (ONE | {"graph": [[0, 0, -1]]}, {}, "system.graph"),
        (ONE | {"graph": [[0, 0.5, 0]]}, {}, "system.graph"),
        (TWO, {}, "system.mode_known: missing"),
        (TWO | {"mode_known": True, "between_modes": True}, {}, "system.between_modes: it needs mode_known"),
        (TWO | {"periodic": True, "between_modes": True}, {}, "system.between_modes: with periodic"),
        (TWO | ONE, {}, "system.A: give one of"),
        ({"B": [[1]]}, {}, "system.A: give one of"),
        ({"A": [[1, 2]]}, {}, "system.A: expected the shape"),
        ({"A": []}, {}, "system.A: expected 1 to 20"),
        ({"modes": []}, {}, "system.modes"),
        ({"modes": [ONE, {"A": [[1]]}]}, {}, "system.modes: their sizes differ"),
        ({"modes": [ONE | {"offset": [1]}], "offset": [1]}, {}, "offset: unknown key"),
        ({"modes": [ONE | {"E": [[1]]}]}, {}, "E: it needs the table disturbance"),
        (ALGEBRAIC | SAMPLED, {}, "cannot be sampled"),
        (ALGEBRAIC | {"offset": [0, 0]}, {}, "takes no disturbance"),
        (ALGEBRAIC | {"gain": [[0, 0]]}, {}, "takes no disturbance"),
        (ALGEBRAIC, {"disturbance": GUST}, "takes no disturbance"),
        (ALGEBRAIC, {"input": GUST}, "input: there are limits on it"),
        (ALGEBRAIC, {"output": {"C": [[0, 2]], "D": [[1]], "upper": 1}}, "output.D: it must be zero"),
        (ALGEBRAIC | {"periodic": True, "nodes": [{"input": GUST}]}, {}, "input: there are limits on it"),
        ({"E": [[]], "C": [[]]}, {}, "system.E: expected 1 to 20"),
    ],
    ids=lambda entry: entry if isinstance(entry, str) else "",
)
def test_a_problem_that_the_manual_does_not_define_is_refused(system, keys, message):
    with pytest.raises(InputError, match=message):
        stated(system, **keys)


def zeros(*shape):
    return np.zeros(shape)


def parts(count, **table):
    return [table] * count


@pytest.mark.parametrize(
    ("most", "read"),
    [
        (20, lambda k: stated({"A": zeros(k, k)})),
        (20, lambda k: stated({"E": zeros(1, k), "C": zeros(1, k)}, {"A": zeros(k, k), "B": np.eye(k)})),
        (2000, lambda k: stated({"E": zeros(k, 1), "C": zeros(k, 1)}, {"A": [[0]], "B": [[1]]})),
        (10, lambda k: stated(ONE | {"B": zeros(1, k)})),
        (20, lambda k: stated(disturbance={"E": zeros(1, k)})),
        (9, lambda k: stated({"A": zeros(2, 2), "B": zeros(2, 2)}, input={"delay": k})),
        (64, lambda k: stated({"modes": parts(k, A=[[0]])})),
        (1024, lambda k: stated({"modes": parts(k, A=[[0]]), "periodic": True})),
        (341, lambda k: stated({"modes": parts(3, A=[[0]]), "dwell": k})),
        (1024, lambda k: stated(ONE | {"graph": np.c_[np.arange(k), zeros(k, 2)]})),
        (10_000, lambda k: stated({"A": [[0]], "graph": zeros(k, 3)})),
        (2000, lambda k: stated(state={"H": zeros(k, 1), "h": 1})),
        (16, lambda k: stated(state={"norms": parts(k, bound=1)})),
        (20, lambda k: stated(state={"norms": [{"M": np.ones((k, 1)), "bound": 1}]})),
        (19, lambda k: stated(input={"delay": k})),
        (200_000, lambda k: read_set(Entries({"center": [0], "H": zeros(k, 1), "h": zeros(k)}), 1)),
        (10**6, lambda k: series(k, zeros(1, 2, 1))),
        (300_000, lambda k: series(k, zeros(10, 10, 1))),
        (1024, lambda k: read_sets(Entries({"nodes": parts(k, center=[0], H=[], h=[])}), 1)),
    ],
)
def test_each_size_is_taken_up_to_its_limit(most, read):
    assert read(most)
    for size in (most + 1, 2 * most if most < 10_000 else most + 2):
        with pytest.raises(InputError):
            read(size)


def series(count, points):
    keys = {"series_step": [[0]], "series_points": points, "series_count": count, "series_tail": [[1]]}
    return read_set(Entries({"center": [0], **keys}), 1)


@pytest.mark.parametrize(
    ("system", "is_known", "is_mixed"),
    [
        (ONE, True, False),
        (ONE | {"mode_known": False}, True, False),
        (TWO | {"mode_known": True}, True, False),
        (TWO | {"mode_known": False}, False, True),
        (TWO | {"mode_known": False, "between_modes": False}, False, False),
        (TWO | {"gain": [[1]]}, False, True),
        (TWO | {"mode_known": False, "dwell": 2}, False, False),
        (TWO | {"periodic": True}, True, False),
        ({"modes": parts(2, A=[[1]])}, True, False),
        ({"modes": parts(2, A=[[1]]), "mode_known": False}, True, True),
        ({"modes": parts(3, A=[[1]]), "between_modes": True}, True, True),
    ],
)
def test_what_the_controller_knows_of_the_modes(system, is_known, is_mixed):
    statement = stated(system)
    assert (statement.mode_known, statement.is_mixed) == (is_known, is_mixed)


@pytest.mark.parametrize(
    ("system", "gust", "meaning"),
    [
        ({}, {}, (None, False, False, True)),
        ({"continuous": False, "sample_time": 2}, {}, (None, False, False, True)),
        ({"continuous": True}, {}, (None, True, False, True)),
        (SAMPLED, {}, (0.1, False, True, False)),
        (SAMPLED, {"held": True}, (0.1, False, True, True)),
        (SAMPLED, {"measured": True}, (0.1, False, True, True)),
        (SAMPLED | {"between_samples": False}, {}, (0.1, False, False, True)),
    ],
)
def test_the_defaults_of_the_time_base(system, gust, meaning):
    statement = stated(ONE | system, disturbance=GUST | gust)
    assert (statement.hold_period, statement.stays_continuous, statement.between_samples, statement.is_held) == meaning


def test_what_a_mode_leaves_out_is_shared_or_has_its_default():
    modes = [{"A": [[1]], "E": [[3]]}, {"A": [[2]]}]
    for gust, shared in ((GUST, 1), (GUST | {"E": [[5]]}, 5)):
        plant = stated({"modes": modes, "offset": [7]}, disturbance=gust).plant
        assert [mode.step.mid.tolist() for mode in plant.modes] == [[[1, 7, 3]], [[2, 7, shared]]]
    assert stated(output={"C": [[2]]}).output[0].tolist() == [[2, 0]]
    assert stated(contraction=0.01).contraction == 0.01
    assert [stated(input=keys).size for keys in ({}, {"change_upper": 1}, {"change_lower": -1, "delay": 3})] == [
        1,
        2,
        4,
    ]


def test_limits_in_rows_and_in_words():
    table = {"lower": [None, -1, -1e20], "upper": 2, "H": [[1, -0.5, 0], [0, 0, 0], [-2, 0, -1]], "h": [3, 0, 1]}
    limits = limits_of(Entries(table | {"norms": [{"M": [[0, 0, 2]], "slope": [0, -1, 0]}]}), "state", 3)
    words = ["x1 <= 2", "x2 <= 2", "x3 <= 2", "x2 >= -1", "x1 - 0.5 x2 <= 3", "- 2 x1 - x3 <= 1"]
    assert list(limits.labels) == words + ["norm(2 x3) <= - x2"] * 2
    assert np.c_[limits.H, limits.h][3:].tolist() == [
        [0, -1, 0, 1],
        [1, -0.5, 0, 3],
        [-2, 0, -1, 1],
        [0, 1, 2, 0],
        [0, 1, -2, 0],
    ]
    assert (limits.table["lower"], limits.outer) == ([None, -1, None], None)


@pytest.mark.parametrize(
    ("size", "share"), [(1, 1), (2, 0.995), (3, 0.983), (4, 0.951), (5, 0.845), (6, 0.831), (7, 0.377)]
)
def test_a_norm_has_a_polytope_inside_it_or_around_it(size, share):
    table = Entries({"norms": [{"bound": 2}]})
    limit, range_ = limits_of(table, "state", size), limits_of(table, "noise", size)
    rays = np.random.default_rng(size).standard_normal((3000, size))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    assert (rays @ limit.H.T).max(axis=1).min() >= 1
    assert 1 / np.linalg.norm(limit.H, axis=1).max() == pytest.approx(share, abs=1e-3)
    assert np.linalg.norm(range_.H, axis=1).max() <= 1
    assert np.linalg.norm(limit.relaxed().H, axis=1).max() <= 1
    assert len(limit.relaxed().h) == len(limit.h) == [2, 32, 218, 544, 242, 728, 14][size - 1]
    assert len(summands_of(range_, "noise")[0]) == [2, 16, 48, 2, 2, 2, 2][size - 1]


def test_a_limit_admits_a_point_on_it_and_none_beyond():
    limits = limits_of(Entries({"H": [[3, 0], [0, 1]], "h": [1, 5]}), "input", 2)
    assert limits.admits(np.array([[mpq(1, 3), mpq(5)], [mpq(0), mpq(0)]]))
    assert not limits.admits(np.array([[mpq(0), mpq(0)], [mpq(1, 3) + mpq(1, 10**40), mpq(0)]]))
    assert mpq(limits.tightened(np.array([mpq(1, 10), mpq(0)])).h[0]) < mpq(9, 10)


def test_a_range_must_be_bounded_and_have_few_corners():
    for table, cause in (({"upper": 1}, "bounded"), ({}, "bounded"), ({"lower": 1, "upper": 0}, "contradict")):
        with pytest.raises(InputError, match=cause):
            summands_of(limits_of(Entries(table), "noise", 1), "noise")
    box = summands_of(limits_of(Entries(GUST), "noise", 13), "noise")
    assert len(corners(box[:12])) == 4096
    with pytest.raises(NumericalError, match="4096 corners"):
        corners(box)


@pytest.mark.parametrize(
    "wrong",
    [
        {"A": [[1, 3], [0, 0]]},
        {"A": [[1, 1], [0, 0]]},
        {"B": [[1e-30], [1]]},
        {"B": [[0], [0]]},
        {"A": [[1, 2], [0, 1]]},
    ],
)
def test_the_solution_of_an_algebraic_system_is_checked(wrong):
    assert stated(ALGEBRAIC).plant.modes[0].step.mid.tolist() == [[1, 2, 0, 0], [0, 0, 1, 0]]
    with pytest.raises(Rejection, match="do not solve"):
        stated(ALGEBRAIC, SOLVED | wrong)


@pytest.mark.parametrize(
    ("given", "read"),
    [
        (["1/3", "-2"], [mpq(1, 3), -2]),
        ([0.1, 2], [0.1, 2]),
        (["1/3", 0.5], None),
        (["1/0", "1"], None),
        (["1e9", "1"], None),
        ([1e150, 0], None),
        ([-1e151, 0], None),
        (["1"], None),
    ],
)
def test_exact_numbers(given, read):
    with nullcontext() if read else pytest.raises(InputError, match=r"top\.key: expected"):
        assert Entries({"key": given}, "top.").exact("key", 2).tolist() == read


def test_shapes_and_indices():
    entries = Entries({"none": [], "hollow": [[], []], "rows": [[0, 2]], "bad": [1.5], "null": None})
    assert entries.floats("none", None, 3, None).shape == (0, 3, 0)
    assert entries.floats("hollow", 2, 0, 3).shape == (2, 0, 3)
    assert entries.indices("rows", 3, 1, 2).tolist() == [[0, 2]]
    assert "null" not in entries
    for key, count, shape in [
        ("rows", 2, (1, 2)),
        ("rows", 1, (1, 2)),
        ("rows", 3, (2,)),
        ("rows", 3, (1, 2, 1)),
        ("bad", 3, (1,)),
        ("none", 3, (1,)),
    ]:
        with pytest.raises(InputError, match=key):
            entries.indices(key, count, *shape)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("gust.polytope", lambda safe: safe.update(pieces=[]), "pieces: unknown key"),
        ("gust.polytope", lambda safe: safe.update(lines=[[1, 0]]), "lines: unknown key"),
        ("gust.polytope", lambda safe: safe.update(center=[9, 9]), "centre is not strictly inside"),
        ("gust.implicit", lambda safe: safe.update(lifted_H=[[1]], lifted_h=[1]), "too few columns"),
        ("gust.hull", lambda safe: safe["ellipsoids"][0].update(H=[]), "H: unknown key"),
        ("gust.ellipsoid", lambda safe: safe["pieces"][0].update(offset=[1, 0]), "offset: unknown key"),
        ("gust.ellipsoid", lambda safe: safe["pieces"][0].update(Q=[[1, 2e-13], [0, 1]]), "symmetric"),
        ("dwell.hull", lambda safe: safe["nodes"][1]["ellipsoids"][0].update(Q=[[4, 0], [9e-13, 4]]), "symmetric"),
        ("blocks.product", lambda safe: safe["factors"][1]["set"]["pieces"][0].update(Q=[[1, 1], [0, 1]]), "symmetric"),
        ("gust.ellipsoid", lambda safe: safe["pieces"][0].update(Q=[[1, 1], [1, 1]]), "not positive definite"),
        ("gust.ellipsoid", lambda safe: safe["pieces"][0].update(H=[[1, 0]]), "is for ellipsoids"),
        ("gust.ellipsoid", lambda safe: safe.update(gauge_pieces=safe.pop("pieces")), "is for ellipsoids"),
        ("gust.ellipsoid", lambda safe: safe.update(core=safe.pop("pieces"), plus=[[1, 0]]), "is for ellipsoids"),
        ("gust.ellipsoid", lambda safe: safe.update(lines=[[1, 0], [0, 1]]), "span the space"),
        ("gust.hull", lambda safe: safe.update(ellipsoids=[]), "a list of 1 to"),
        ("gust.piecewise", lambda safe: safe.update(plus=[]), "at least one point"),
        ("gust.piecewise", lambda safe: safe["core"][0].update(H=[[0, 0]]), "whole space"),
        ("gust.hull", lambda safe: safe["ellipsoids"][0].update(Q=[[1, 0], [0, -1e-30]]), "not positive semidefinite"),
        ("shifted.piecewise", lambda safe: safe["certificate"].pop("shift"), "centre is not strictly inside"),
        ("ring.hull", lambda safe: [member.update(offset=[1, 0]) for member in safe["ellipsoids"]], "centre is not"),
        ("dwell.polytope", lambda safe: safe.update(center=[0, 0]), "center: unknown key"),
        ("blocks.product", lambda safe: safe.update(center=[1e-9] * 6), "its centre differs"),
        ("blocks.product", lambda safe: safe["factors"][0].update(offset=1), "offset: unknown key"),
        ("blocks.product", lambda safe: safe["factors"][0]["set"].update(factors=[]), "cannot be a product"),
        ("blocks.product", lambda safe: safe["factors"].pop(), "each state needs one factor"),
    ],
    ids=lambda entry: entry if isinstance(entry, str) else "",
)
def test_a_set_that_is_not_what_it_seems_is_refused(name, change, cause):
    file = pinned(name)
    change(file["set"])
    assert cause in str(refusal(file))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_row_that_is_no_double_is_kept_exactly(sign):
    limits = limits_of(Entries({"H": [[0.1]], "h": [1]}), "state", 1).through(np.array([[sign * 0.1]]), ("y",))
    assert limits.exact_H.tolist() == [[sign * mpq(0.1) ** 2]]


def test_a_product_has_the_centre_of_each_factor():
    factors = [{"states": [k], "set": {"center": [c], "H": [[1]], "h": [9]}} for k, c in ((1, 5), (2, 7), (0, 3))]
    assert read_set(Entries({"center": [3, 5, 7], "factors": factors}), 3).center.tolist() == [3, 5, 7]


def test_a_curved_set_is_read_exactly_across_its_lines():
    table = {"center": [0.1, 1], "core": [{"H": [[3, 1]], "Q": [[2, 1], [1, 4]]}], "plus": [[1, 1]]}
    table |= {"lines": [[2, 6]], "rays": [[0, 1]], "certificate": {"shift": [1, 0]}}
    safe = read_set(Entries(table), 2)
    assert isinstance(safe, WithLines)
    assert isinstance(safe.section, Pieces)
    M = np.array([mpq(1), mpq(-1, 3)])
    section = safe.section
    assert (section.origin[0], section.center[0]) == (M @ rational([0.1, 1]), M @ rational([0.1, 1]) + 1)
    assert [section.walls[0, 0, 0], section.Q[0, 0, 0], section.plus[0, 0]] == [mpq(8, 3), mpq(16, 9), mpq(2, 3)]
    assert safe.rays.tolist() == [[mpq(-1, 3)]]


@pytest.mark.parametrize(
    ("table", "size"),
    [
        ({"H": [[2, 0], [-1, 0]], "h": [3, 4]}, [0.5, 1]),
        ({"pieces": [{"H": [], "Q": [[9, 1], [1, 4]]}]}, [3, 2]),
        ({"gauge_pieces": [{"H": [], "Q": [[16, 1], [1, 4]]}]}, [0.25, 0.5]),
        ({"ellipsoids": [{"Q": [[16, 0], [0, 1]], "offset": [3, 0]}, {"Q": [[1, 0], [0, 4]]}]}, [5, 2]),
        (
            {
                "series_step": np.eye(2),
                "series_points": [[[0, 0]]],
                "series_count": 1,
                "series_tail": [[1, -2], [0, 2]],
            },
            [3, 2],
        ),
    ],
)
def test_the_size_that_the_rounding_of_a_centre_is_measured_by(table, size):
    assert read_set(Entries({"center": [1, 1], **table}), 2).size.tolist() == size


@pytest.mark.parametrize("size", [2, 3, 5, 8])
def test_the_vertices_of_a_norms_polytope_lie_inside_it_by_the_least_step(size):
    """By symmetry, the sorted ones with no negative entry will do. The rows have twenty binary digits."""
    limits = limits_of(Entries({"norms": [{"bound": 1}]}), "state", size)
    ordering = np.eye(size, k=1) - np.eye(size)
    points = generators(np.vstack([limits.exact_H, rational(ordering)]), np.r_[limits.h, np.zeros(size)]).points
    assert 1 - mpq(2, 2**20) < (points * points).sum(axis=1).max() <= 1


def test_the_checkers_records_are_frozen_and_known_by_identity():
    """What has been proved is remembered for a set or a goal, so it must not change, nor pass for another."""
    modules = [module for name, module in sys.modules.items() if name.startswith("pwse_refine.check.")]
    records = {
        kind for module in modules for kind in vars(module).values() if isinstance(kind, type) and is_dataclass(kind)
    }
    assert len(records) > 20
    for kind in records:
        assert kind.__hash__ is object.__hash__
        assert kind.__dataclass_params__.frozen != issubclass(kind, Exception)


def test_a_message_says_which_key_needs_the_past_inputs():
    plant = {"A": zeros(19, 19), "B": zeros(19, 2)}
    for keys, field in (
        ({"delay": 1}, "input.delay: 21 states"),
        ({"change_lower": -1}, "input.change_upper: 21 states"),
    ):
        with pytest.raises(InputError, match=field):
            stated(plant, input=keys)
    assert stated(input={"names": ["u" * 200]}).change.names == (("change of " + "u" * 200)[:200],)


def test_a_rejection_names_its_modes():
    texts = [str(Rejection("invariance", "it fails", modes=modes)) for modes in ((), [3], [3, 4])]
    assert texts == ["it fails", "in mode 3 it fails", "with the mode unknown it fails"]
    assert not Rejection("invariance", "it fails").final
    assert not_inside().final


def test_lines_must_be_independent():
    assert Quotient.along(np.array([[1, 1, 0], [1, 1 + 1e-11, 0]])).kept.tolist() == [2]
    for second in ([2, 2, 0], [1, 1 + 1e-13, 0]):
        with pytest.raises(InputError, match="independent"):
            Quotient.along(np.array([[1, 1, 0], second]))


def test_further_disturbances_leave_the_rows_of_a_range_as_they_were():
    table = {"lower": -1, "H": [[1, 1]], "h": [1], "norms": [{"M": [[1, 2]], "slope": [0.5, 0], "bound": 3}]}
    longer = with_more_disturbances(limits_of(Entries(table), "disturbance", 2), ["gap"], np.array([7.0]))
    rows = [[0, 0, 1, 7], [-1, 0, 0, 1], [0, -1, 0, 1], [0, 0, -1, 7], [1, 1, 0, 1], [0.5, 2, 0, 3], [-1.5, -2, 0, 3]]
    assert np.c_[longer.H, longer.h].tolist() == rows


def test_only_a_limit_on_one_variable_gives_it_an_end():
    table = {"lower": [None, -1, -7], "H": [[1, 1, 0], [0, -4, 0], [0, 3, 0], [0, 5, 0]], "h": [2, 2, 1, 9]}
    limits = limits_of(Entries(table), "state", 3)
    third = np.nextafter(1 / 3, 1)
    assert variable_ends(limits).tolist() == [[-np.inf, -0.5, -7], [np.inf, third, np.inf]]
    assert stated_ends(limits, rational([[0, 2, -1], [0, 0, 0]])).tolist() == [
        [-np.inf, 0],
        [pytest.approx(7 + 2 / 3), 0],
    ]


def test_the_edges_of_the_three_rules_for_switching():
    assert SwitchingGraph.of_one_node(2).edges.tolist() == [[0, 0, 0], [0, 0, 1]]
    assert SwitchingGraph.of_period(3).edges.tolist() == [[0, 1, 0], [1, 2, 1], [2, 0, 2]]
    for modes, dwell in ((1, 1), (2, 3), (3, 4)):
        edges = SwitchingGraph.of_dwell_time(modes, dwell).edges.tolist()
        assert sorted(map(tuple, edges)) == sorted(Plant._edges(modes, dwell))


def test_a_norm_with_a_row_that_always_holds():
    """With the slope `(1, 0)`, one tangent of `|x| <= x1 + 2` is `0 <= 2`."""
    limits = limits_of(Entries({"norms": [{"slope": [1, 0], "bound": 2}]}), "state", 2)
    assert (len(limits.h), len(limits.relaxed().h)) == (32, 31)


def test_cones_with_too_many_walls_are_refused():
    def cones(count):
        pieces = [{"H": np.ones((2000, 1)), "Q": [[1]]}, *parts(count - 1, H=[[1]], Q=[[1]])]
        return read_set(Entries({"center": [0], "pieces": pieces}), 1)

    assert cones(1000).walls.shape == (1000, 2000, 1)
    with pytest.raises(InputError, match="too many walls"):
        cones(1001)


def test_a_swap_of_rows_loses_no_equation():
    M = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
    assert solution(M, M @ [[1], [2], [3]]).tolist() == [[1], [2], [3]]


def test_the_size_of_a_box_is_its_half_width():
    box = {"center": [0], "H": [[1], [-1]], "h": [0.4, 0.4]}
    assert read_set(Entries(box), 1).size == pytest.approx([0.4])
