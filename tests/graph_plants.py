"""Small plants on graphs, with every trait that a graph must cope with, and one shared run for each."""

from functools import cache

import numpy as np
from plants import EXPLICIT, A, B
from support import BOX, seeded

from pwse_refine import Problem

LOST = [(A, B), (A, 0 * B)]  # the link delivers the input, or loses it
AT_MOST_TWO_LOSSES = [[0, 0, 0], [0, 1, 1], [1, 0, 0], [1, 2, 1], [2, 0, 0]]
LOSSY = {"modes": LOST, "graph": AT_MOST_TWO_LOSSES, "mode_known": True, "state": BOX, "input": BOX}
GUSTS = {"lower": -0.005, "upper": 0.01}
ORBIT = [{"A": A, "B": B, "offset": [0.3 * np.cos(k * np.pi / 2), 0]} for k in range(4)]
GRAPHS = {
    "known edges": LOSSY,
    "unknown edges": LOSSY | {"modes": [(A, B), (A, 0.5 * B)], "mode_known": False},
    "gusts": LOSSY | {"disturbance": GUSTS},
    "measured gusts": LOSSY | {"disturbance": GUSTS | {"measured": True}},
    "limits at nodes": LOSSY | {"nodes": [{}, {"state": {"upper": [0.6, 1]}}, {"input": {"lower": -0.5}}]},
    "joint limits": LOSSY | {"output": {"C": [[1, 0]], "D": [[-1]], **BOX}},
    "orbit": {"modes": ORBIT, "periodic": True, "state": BOX, "input": {"lower": -0.5, "upper": 0.5}},
}


@cache
def graph_run(name, contraction=None):
    plant = Problem(**GRAPHS[name], contraction=contraction)
    return seeded(plant, pieces=16, facets=60, ellipsoids=13, sets=EXPLICIT)
