"""A proof's witnesses count the rows of the posed problem, and fill its margins. So the transforms must never change.

They are in rationals, so every processor gives the same. `test_sampling.py` and `test_false_claims.py` show that they
are right.
"""

import hashlib
import json

import pytest
from pinned import FOLDER

from pwse_refine.check.problem.statement import Statement
from pwse_refine.check.tables import Entries
from pwse_refine.check.transforms import closed_loop, in_discrete_time, open_loop

CASES = json.loads((FOLDER.parent / "proof-1.transforms.json").read_text())


def digest(case):
    def ask(question, _):
        return Entries(case["transforms"]).part(question)

    statement = Statement(Entries(case["problem"]), ask)
    draft = in_discrete_time(statement, ask)
    posed = closed_loop(open_loop(draft, ask), statement.gain)
    facts = [posed.graph.successors, posed.mode_known, posed.disturbance.measured, draft.sampled.real_modes]
    for node in posed.at_nodes:
        facts += [array.tolist() for array in (*node.numbers, node.disturbance.summands)]
        for limits in (node.state, node.input, node.joint, node.disturbance.limits):
            facts += [limits.names, limits.labels, limits.relaxed().H.tolist(), limits.relaxed().h.tolist()]
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()


@pytest.mark.parametrize("name", CASES)
def test_the_same_witnesses_give_the_same_problem(name):
    assert digest(CASES[name]) == CASES[name]["digest"]
