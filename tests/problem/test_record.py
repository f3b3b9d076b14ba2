"""A problem never changes. Whatever is made from it is a new object."""

import pickle
from dataclasses import FrozenInstanceError, fields

import pytest
from support import BOX

from pwse_refine import Problem
from pwse_refine.check.lemmas.steps import contracted, euler
from pwse_refine.problem.problem import stored_problem


def cart(**keys):
    return Problem([[0, 1], [0, 0]], [0, 1], continuous=True, state=BOX, input=BOX, **keys)


WAYS_TO_MAKE = {
    "stated": cart,
    "stored": lambda: stored_problem(cart().table),
    "unpickled": lambda: pickle.loads(pickle.dumps(cart())),
    "derived": lambda: euler(cart(), 0.1),
    "open loop": lambda: cart(gain=[-1, -1]).open_loop,
}


@pytest.mark.parametrize("way", WAYS_TO_MAKE)
def test_a_problem_cannot_be_changed(way):
    problem = WAYS_TO_MAKE[way]()
    for name in [*(field.name for field in fields(problem)), "n", "modes", "state", "open_loop", "misspelt"]:
        with pytest.raises(FrozenInstanceError):
            setattr(problem, name, None)
        with pytest.raises(FrozenInstanceError):
            delattr(problem, name)


def test_deriving_leaves_the_original_as_it_was():
    problem = cart()
    before = problem.fingerprint
    discrete = euler(problem, 0.1).contracting_by(0.5)
    stretched = contracted(discrete, [0, 0])
    assert problem.fingerprint == before
    assert (problem.continuous, discrete.continuous) == (True, False)
    assert (problem.contraction, discrete.contraction, stretched.contraction) == (None, 0.5, None)


def test_a_replaced_problem_works_its_nodes_out_anew():
    problem = Problem(modes=[(0.5, 1), (2, 1)], periodic=True, state=BOX, input=BOX)
    assert len(problem.at_nodes) == 2
    assert len(problem.replaced(stated_graph=None).at_nodes) == 1


def test_only_a_field_can_be_replaced():
    with pytest.raises(TypeError, match="centre"):
        cart().replaced(centre=[0, 0])


def test_the_open_loop_is_the_problem_without_its_gain():
    closed = pickle.loads(pickle.dumps(cart(gain=[-1, -1], sample_time=0.1)))
    assert closed.m == 0
    assert closed.open_loop.m == 1
    assert "gain" not in closed.open_loop.table["system"]
    assert closed.open_loop.open_loop is closed.open_loop
