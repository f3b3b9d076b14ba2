"""A proof in shares gives the whole proof's result, and no share can vouch for a set alone."""

from contextlib import suppress
from dataclasses import replace

import pytest
from support import BOX

from pwse_refine import Problem, open_run
from pwse_refine.certify.verdict import Rejection
from pwse_refine.certify.verified import ProvedShare, VerifiedSet


@pytest.fixture(scope="module")
def proved(reference):
    run = open_run(reference)
    return run, [ProvedShare.of(run.problem, run.piecewise, index, 3) for index in range(3)]


def test_all_shares_make_the_whole_proof(proved):
    run, shares = proved
    assert VerifiedSet.of_shares(shares, 1.0) == VerifiedSet.of(run.problem, run.piecewise, 1.0, strict=True)


def test_missing_repeated_or_foreign_shares_make_none(proved):
    _, (first, second, third) = proved
    for wrong in ([first, second], [first, second, second], [first, second, replace(third, digest="another claim")]):
        with pytest.raises(Rejection):
            VerifiedSet.of_shares(wrong, 1.0)


def test_a_fault_is_found_by_some_share_but_not_by_all(proved):
    run, _ = proved
    ((A, B),) = run.problem.modes
    weaker = Problem(A, B, state=BOX, input={"lower": -0.99, "upper": 1})
    passed = []
    for index in range(12):
        with suppress(Rejection):
            passed.append(ProvedShare.of(weaker, run.piecewise, index, 12))
    assert 0 < len(passed) < 12
    with pytest.raises(Rejection):  # the share's own context has ended
        VerifiedSet.of(weaker, run.piecewise, strict=True)
