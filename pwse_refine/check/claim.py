"""What "proved" means.

A problem has a graph. Switching in any order is one node, with a loop for each mode. Each node has a convex set, and

1. the set lies within the node's limits on the state, and its centre lies strictly inside it;
2. from each state of the set, some input obeys the node's other limits, and takes the state along each edge that leaves
   the node into the set at that edge's end, for every disturbance in the range.

The input may depend on the state. It depends on the edge only if the mode is known, and on the disturbance only if that
is measured. By induction, the limits can then be kept for ever. Two keys of a problem change the second part:

- With a `contraction`, the next state lies in the end's set times that factor, about its centre. If `contracts_inside`,
  some such input also takes the centre to the end's centre, up to the set's lines and the rounding of one step.
- In `continuous` time, the input makes the velocity point into the set, or along its boundary.

A `Goal` is this claim for one node. It speaks of a posed problem. `transforms.py` makes that from the stated
one, and shows that a set which is safe for it is safe for the plant as stated.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

from .arithmetic import rigorously
from .errors import Rejection, require
from .problem import PosedProblem
from .sets import StatedSet

_Kind = TypeVar("_Kind")
_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Goal:
    problem: PosedProblem  # with the node's limits, and a mode for each edge that leaves it
    start: StatedSet
    ends: Sequence[StatedSet]  # for each of those modes

    @property
    def sets(self) -> list[StatedSet]:
        """Each one once, with the start first."""
        return list(dict.fromkeys([self.start, *self.ends]))

    def sets_of_kind(self, kind: type[_Kind]) -> list[_Kind]:
        sets: list[_Kind] = [stated for stated in self.sets if isinstance(stated, kind)]
        require(len(sets) == len(self.sets), "this step is for another kind of set")
        return sets

    def only_set(self) -> StatedSet:
        require(len(self.sets) == 1, "this step needs every edge to lead back into the same set")
        return self.start


def goal_at(problem: PosedProblem, sets: Sequence[StatedSet] | Mapping[int, StatedSet], node: int) -> Goal:
    return Goal(problem.at_nodes[node], sets[node], [sets[end] for end in problem.graph.successors[node]])


def goals_of(problem: PosedProblem, sets: Sequence[StatedSet]) -> list[Goal]:
    """The whole claim."""
    if len(sets) != problem.graph.count:
        raise Rejection("nodes", f"it has sets for {len(sets)} nodes, but the problem has {problem.graph.count}")
    return [goal_at(problem, sets, node) for node in range(len(sets))]


def loop_goal(problem: PosedProblem, stated: StatedSet) -> Goal:
    return Goal(problem, stated, [stated] * len(problem.system.modes))


def once(function: _Function) -> _Function:
    """For a fact about its first argument, a set or a goal. It stays true, whichever witnesses first showed it."""

    @wraps(function)
    def remembered(subject: object, *witnesses: object) -> Any:
        facts = vars(subject).setdefault("facts", {})
        if function not in facts:
            with rigorously():
                facts[function] = function(subject, *witnesses)
        return facts[function]

    return cast(_Function, remembered)
