"""Another processor rounds differently. So neither the last bits nor the order of the states may decide a result."""

import numpy as np
import pytest
from pairs_of_keys import PAIRS, drawn, marked, run_of, sets_of
from support import seeded

from pwse_refine import Problem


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


@pytest.mark.parametrize("pair", [*marked(PAIRS[::-1], 2, 20), ("measured", "round state")])
def test_the_same_kinds_are_found_and_optima_keep_their_volumes(pair):
    keys, rng = drawn(pair)
    first = volumes_of(keys)
    for other in map(volumes_of, (nudged(keys, rng), swapped(keys))):
        assert set(other) == set(first)
        for kind in set(first) - {"piecewise", "hull"}:
            assert other[kind] == pytest.approx(first[kind], rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize("pair", [("measured", "slew"), ("delay", "gain")], ids=" and ".join)
def test_searches_differ_no_more_than_from_seed_to_seed(pair):
    """In three states, where their first sets differ most."""

    def searched(own, seed=0):
        run = seeded(Problem(**own), rounds=4, batch=4, pieces=40, ellipsoids=40, sets="piecewise,hull", seed=seed)
        return np.log([run.piecewise.volume, run.hull.volume])

    keys, rng = drawn(pair)
    by_seed = np.array([searched(keys, seed) for seed in range(3)])
    spread = np.ptp(by_seed, axis=0).max()
    for other in (nudged(keys, rng), swapped(keys)):
        assert np.abs(searched(other) - by_seed.mean(axis=0)).max() <= 0.01 + 2 * spread
