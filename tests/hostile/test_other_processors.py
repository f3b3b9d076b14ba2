"""Another processor rounds differently. So neither the last bits nor the order of the states may decide a result."""

import numpy as np
import pytest
from pairs_of_keys import PAIRS, drawn, marked, run_of, sets_of

# The first two are optima. The others come from small searches, which differ by this much from seed to seed.
SPREAD = {"ellipsoid": 0.01, "polytope": 0.02, "piecewise": 0.05, "implicit": 0.05, "hull": 0.1}


def nudged(keys, rng):
    def moved(matrix):
        return matrix * (1 + np.finfo(float).eps * rng.integers(-4, 5, np.shape(matrix)))

    modes = [mode | {"A": moved(mode["A"]), "B": moved(mode["B"])} for mode in keys["modes"]]
    return keys | {"modes": modes, "sample_time": moved(keys["sample_time"])}


def swapped(keys):
    """With the two states in the other order."""

    def limits(table):
        return table | {end: table[end][::-1] for end in ("lower", "upper") if end in table}

    other = {name: limits(keys[name]) for name in ("state", "noise") if name in keys}
    other["modes"] = [
        {"A": mode["A"][::-1, ::-1], "B": mode["B"][::-1], "offset": mode["offset"][::-1]} for mode in keys["modes"]
    ]
    if "disturbance" in keys:
        other["disturbance"] = keys["disturbance"] | {"E": keys["disturbance"]["E"][::-1]}
    if "output" in keys:
        other["output"] = keys["output"] | {"C": keys["output"]["C"][:, ::-1]}
    if "gain" in keys:
        other["gain"] = np.fliplr(keys["gain"])
    if "nodes" in keys:
        other["nodes"] = [{name: limits(table) for name, table in node.items()} for node in keys["nodes"]]
    return keys | other


def volumes_of(keys):
    sets = sets_of(run_of(keys))
    assert all(safe.described["proved"] for safe in sets.values())
    return {kind: safe.volume for kind, safe in sets.items()}


@pytest.mark.parametrize("pair", marked(PAIRS[::-1], 2, 20))
def test_the_same_kinds_are_found_with_the_same_volumes(pair):
    keys, rng = drawn(pair)
    first = volumes_of(keys)
    for other in (nudged(keys, rng), swapped(keys)):
        assert volumes_of(other) == {kind: pytest.approx(first[kind], rel=SPREAD[kind]) for kind in first}
