"""Prices on a graph, against a closed form and against solving again."""

import json

import pytest
from graph_plants import GRAPHS, graph_run
from support import BOX, seeded

from pwse_refine import Problem


def test_the_prices_of_a_period_of_intervals():
    """The half widths are `(x + u) / 3`, x and `((x + u) / 3 + u) / 2`, for the limits x = 1 and u = 0.2."""
    limits = {"lower": -0.2, "upper": 0.2}
    found = seeded(Problem(modes=[([[a]], [[1]]) for a in (3, 0.4, 2)], periodic=True, state=BOX, input=limits)).mine()
    total = 2 * (0.4 + 1 + 0.3)
    assert [row["sensitivity"] for row in found["state_limits"]] == pytest.approx([1.5 / total] * 2, rel=1e-3)
    assert [row["sensitivity"] for row in found["input_limits"]] == pytest.approx([1 / total] * 2, rel=1e-3)
    assert [(row["edge"], row["elasticity"]) for row in found["edges"]] == [
        (0, pytest.approx(1 / total, rel=1e-3)),
        (2, pytest.approx(0.4 / total, rel=1e-3)),
        (1, 0),
    ]
    assert json.loads(json.dumps(found))["nodes"][0] == {"node": 2, "volume": pytest.approx(0.6)}


@pytest.mark.long
@pytest.mark.parametrize("name", ["gusts", "measured gusts", "unknown edges", "orbit"])
def test_the_prices_predict_the_gain_of_solving_again(name):
    run, keys = graph_run(name), GRAPHS[name]
    found = run.mine()

    def gain(changed):
        return seeded(Problem(**keys | changed), sets="ellipsoid").upper_bound / run.upper_bound - 1

    (price,) = (row["sensitivity"] for row in found["input_limits"] if "<=" in row["label"])
    assert gain({"input": keys["input"] | {"upper": keys["input"]["upper"] + 0.01}}) == pytest.approx(0.01 * price, 0.1)
    if "disturbance" in keys:
        wider = keys["disturbance"] | {"lower": -0.00575, "upper": 0.01075}
        assert gain({"disturbance": wider}) == pytest.approx(0.1 * found["disturbance"]["elasticity"], 0.1)
