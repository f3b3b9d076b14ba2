"""Small seeded problems, each of which combines two keys."""

import itertools
import zlib

import numpy as np
import pytest
from scipy.linalg import expm
from support import seeded

from pwse_refine import Problem

KINDS = "ellipsoid", "polytope", "piecewise", "implicit", "hull"
E = np.array([[0.1], [1.0]])


def spring(rng):
    """It turns by about a radian in a sample, so the time between samples matters."""
    rate = rng.uniform(3, 5)
    mode = {"A": np.array([[0, 1], [-(rate**2), -rng.uniform(1, 2)]]), "B": np.array([[0], [1.0]]), "offset": [0, 0]}
    state = {"lower": [-1, -0.9 * rate], "upper": [rng.uniform(0.8, 1.2), rate]}
    sampling = {"continuous": True, "sample_time": rng.uniform(0.1, 1) / rate}
    return {"modes": [mode], "state": state, "input": {"lower": -5, "upper": 6}, **sampling}


def second_mode(keys):
    first = keys["modes"][0]
    return [first, first | {"A": first["A"] * [[1, 1], [1.15, 1.3]], "B": 0.8 * first["B"]}]


def each_mode(keys, **changes):
    return [mode | changes for mode in keys["modes"]]


def as_discrete(keys):
    steps = [expm(np.pad(np.c_[own["A"], own["B"], own["offset"]], ((0, 2), (0, 0))) * 0.2) for own in keys["modes"]]
    modes = [{"A": step[:2, :2], "B": step[:2, 2:3], "offset": step[:2, 3]} for step in steps]
    gusts = (
        {"disturbance": keys["disturbance"] | {"E": 0.2 * keys["disturbance"]["E"]}} if "disturbance" in keys else {}
    )
    return {"modes": modes, "continuous": False, **gusts}


LOW = {"state": {"upper": [0.6, np.inf]}}
# Each key belongs to a group, and two of one group do not go together. They are applied in this order.
KEYS = {
    "known modes": ("modes", lambda keys: {"modes": second_mode(keys), "mode_known": True}),
    "mixtures": ("modes", lambda keys: {"modes": second_mode(keys), "mode_known": False}),
    "dwell": ("modes", lambda keys: {"modes": second_mode(keys), "mode_known": True, "dwell": 2}),
    "nodes": ("modes", lambda keys: {"graph": [[0, 1, 0], [1, 2, 0], [2, 0, 0]], "nodes": [LOW, LOW, {}]}),
    "offset": ("rest", lambda keys: {"modes": each_mode(keys, offset=[0.2, -1.5])}),
    "contraction": ("rest", lambda keys: {"contraction": 0.98}),
    "gusts": ("gusts", lambda keys: {"disturbance": {"E": E, "lower": -0.8, "upper": 1}}),
    "held gusts": ("gusts", lambda keys: {"disturbance": {"E": E, "lower": -1, "upper": 1, "held": True}}),
    "measured": ("gusts", lambda keys: {"disturbance": {"E": E, "lower": -1, "upper": 1, "measured": True}}),
    "round gusts": ("gusts", lambda keys: {"disturbance": {"E": np.diag([0.1, 1]), "norms": [{"bound": 0.5}]}}),
    "noise": ("noise", lambda keys: {"noise": {"lower": [-0.004, -0.01], "upper": [0.003, 0.01]}}),
    "free input": ("input", lambda keys: {"input": {}}),
    "round input": ("input", lambda keys: {"input": {"norms": [{"bound": 5}]}}),
    "delay": ("delay", lambda keys: {"input": {"lower": -5, "upper": 6} | keys["input"] | {"delay": 1}}),
    "slew": ("slew", lambda keys: {"input": keys["input"] | {"change_lower": -3, "change_upper": 4}}),
    "output": ("output", lambda keys: {"output": {"C": np.array([[1, 0.1]]), "D": np.array([[0.05]]), "upper": 0.9}}),
    "round state": ("state", lambda keys: {"state": keys["state"] | {"norms": [{"bound": 2}]}}),
    "open speed": ("state", lambda keys: {"state": {"lower": [-1, -np.inf], "upper": [1, np.inf]}}),
    "gain": ("gain", lambda keys: {"gain": [[-1, -1]]}),
    "sampled alone": ("time", lambda keys: {"between_samples": False}),
    "discrete": ("time", as_discrete),
}
REFUSED = [{"noise", "measured"}, {"discrete", "held gusts"}, {"contraction", "noise"}]
REFUSED += [{"contraction", name} for name, (group, _) in KEYS.items() if group == "gusts"]
PAIRS = [pair for pair in itertools.combinations(KEYS, 2) if KEYS[pair[0]][0] != KEYS[pair[1]][0]]
PAIRS = [pair for pair in PAIRS if set(pair) not in REFUSED]


def marked(pairs, quick, long):
    """A seeded sample is quick, a larger one is long, and the rest is exhaustive."""
    places = np.random.default_rng(0).permutation(len(pairs))
    marks = [[]] * quick + [[pytest.mark.long]] * long + [[pytest.mark.exhaustive]] * len(pairs)
    return [pytest.param(pair, id=" and ".join(pair), marks=marks[places[k]]) for k, pair in enumerate(pairs)]


def drawn(pair):
    rng = np.random.default_rng(zlib.crc32(" ".join(pair).encode()))
    keys = spring(rng)
    for name in pair:
        keys |= KEYS[name][1](keys)
    return keys, rng


def run_of(keys):
    return seeded(Problem(**keys), pieces=16, facets=150, steps=4, ellipsoids=13, sets=KINDS)


def sets_of(run):
    return {kind: getattr(run, kind) for kind in KINDS if getattr(run, kind) is not None}
