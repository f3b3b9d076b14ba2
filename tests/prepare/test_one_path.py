"""What graphs and plain problems share: the admissible rows, the viability loop and the ellipsoids' program."""

import numpy as np
import pytest
from plants import A, B
from support import BOX

from pwse_refine import Problem
from pwse_refine.errors import NumericalError
from pwse_refine.numerics.geometry.halfspaces import TooManyFacets
from pwse_refine.prepare.graph.ellipsoid_program import Goal, solve_ellipsoids
from pwse_refine.prepare.graph.models import limits_of
from pwse_refine.prepare.graph.share import ShareSearch, with_best_share
from pwse_refine.prepare.graph_model import GraphModel
from pwse_refine.prepare.kernel.admissible import AdmissibleRows, LinearLoop, RowRule
from pwse_refine.prepare.kernel.iterates import iterated, lies_in
from pwse_refine.prepare.lqr import lqr
from pwse_refine.problem.graph import Graph
from pwse_refine.problem.model import Model

GUSTS = {"lower": -0.01, "upper": 0.01}
SQUARE = np.vstack([np.eye(2), -np.eye(2)])
TURN = 0.98 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])


def box_support(width):
    return lambda _, Y: width * np.abs(Y).sum(axis=1)


def one_node_and_two_copies(**problem):
    model = Model.of(Problem(A, B, state=BOX, **problem))
    return GraphModel.of_one_node(model), GraphModel(Graph(np.array([[0, 1, 0], [1, 0, 0]])), [model, model])


def test_the_admissible_rows_have_the_closed_form():
    """With `x1+ = 2 x2 + w1`, `x2+ = w2` and `|w| <= 0.1`, the set is `|x1| <= 1` and `|x2| <= 0.45`."""
    admissible = AdmissibleRows(LinearLoop(np.array([[[0, 2.0], [0, 0]]]), box_support(0.1), SQUARE), RowRule(100))
    assert 1 / admissible.facets.max(axis=0) == pytest.approx([1, 0.45])
    assert admissible.depth == 2


def test_a_step_later_each_row_is_the_sum_of_its_successors():
    queue = AdmissibleRows(LinearLoop(TURN[None], box_support(1e-3), SQUARE), RowRule(500, with_proof=True))
    F = np.array([row.normal for row in queue.rows])
    weights = np.zeros((len(F), len(F)))
    for row, other, weight in queue.successors:
        weights[row, other] += weight
    assert len(F) > len(SQUARE)
    assert weights @ F == pytest.approx(F @ TURN, abs=1e-8)
    assert (weights.sum(axis=1) + 1e-3 * np.abs(F).sum(axis=1)).max() <= 1 + 1e-8


def test_the_queue_ends_at_its_budget():
    with pytest.raises(TooManyFacets):
        AdmissibleRows(LinearLoop(TURN[None], box_support(0), SQUARE), RowRule(6))


def test_copies_of_a_node_have_its_maximal_set():
    one, two = one_node_and_two_copies(input=BOX, disturbance=GUSTS)
    limits = limits_of(one.models[0])
    (single,), converged = iterated(one, [limits], 500)
    copies, both_converged = iterated(two, [limits, limits], 500)
    assert converged
    assert both_converged
    for copy in copies:
        assert lies_in(copy, single, 1e-6)
        assert lies_in(single, copy, 1e-6)


def test_copies_of_a_node_have_its_ellipsoid_and_its_share():
    plants = one_node_and_two_copies(input=BOX, disturbance=GUSTS)
    single, copies = (with_best_share(plant, Goal(), ShareSearch((2.0, 1.0))) for plant in plants)
    assert copies.share == single.share
    assert copies.shapes == pytest.approx(np.tile(single.shapes, (2, 1, 1)), abs=1e-4)


def test_an_input_that_rests_on_a_limit_gets_no_gain():
    inputs = np.c_[B, [1, 0]]
    model = Model.of(Problem(A, inputs, state=BOX, input={"lower": [-1, 0], "upper": 1}))
    gains = solve_ellipsoids(GraphModel(Graph(np.array([[0, 1, 0], [1, 0, 0]])), [model, model]), Goal()).gains
    assert np.abs(gains[:, 0]).min() > 0.01
    assert np.abs(gains[:, 1]).max() < 1e-12


def test_lqr_has_the_closed_form_and_refuses_what_it_cannot_stabilise():
    one = np.eye(1)
    assert lqr(one, one, one, one).item() == pytest.approx((1 - np.sqrt(5)) / 2)
    with pytest.raises(NumericalError):
        lqr(2 * one, 0 * one, one, one)
