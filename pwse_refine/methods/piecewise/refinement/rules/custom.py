"""The interface for a user's own rules."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pwse_refine.errors import InputError, NumericalError
from pwse_refine.methods.piecewise.refinement.edits import Edit
from pwse_refine.methods.piecewise.refinement.rules.base import Incumbent, SearchRule
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.deadline import OutOfTime
from pwse_refine.sets.numbers import real_array


class Parent:
    """The set that a `Rule` starts from. It is given in the search's own coordinates, where the set is roughly
    round. It may be ahead of the best proved set, and then it is only nearly invariant.

    Examples:
        >>> class WhereItBinds(pwse_refine.Rule):
        ...     def propose(self, parent, rng):
        ...         directions, images, duals = parent.binding
        ...         return [pwse_refine.Edit.insert(images[duals.argmax()])]
    """

    def __init__(self, incumbent: Incumbent) -> None:
        self._set = incumbent.set
        self._fan = incumbent.fan
        self._duals = incumbent.duals
        self._fan_problem = incumbent.fan_problem

    @property
    def rays(self) -> Array:
        """Unit rows."""
        return self._fan.rays.copy()

    @property
    def cells(self) -> Array:
        """For each cone, the indices of its rays."""
        return self._fan.cells.copy()

    @property
    def binding(self) -> tuple[Array, Array, Array]:
        """The directions y where invariance binds, their images `A'y`, and their duals."""
        Y = self._duals.directions
        return Y.copy(), self._fan_problem.images(Y, self._duals.modes), self._duals.weights.copy()

    def support(self, Y: Array) -> Array:
        """Evaluate the set's support function.

        Args:
            Y: A direction in each row.

        Returns:
            A value for each row.
        """
        return self._set.support(Y)

    def normals(self, Y: Array) -> Array:
        """Take directions from your coordinates, such as mined ones, to the search's.

        Args:
            Y: A direction in each row.

        Returns:
            Unit rows.
        """
        return self._fan_problem.model_directions(real_array(np.atleast_2d(Y), "Y", (None, self._fan_problem.model.n)))


class Rule(ABC):
    """Your own way to change a partition. Subclass it, and pass an instance to `refine` in `rules`.

    Examples:
        >>> class Anywhere(pwse_refine.Rule):
        ...     def propose(self, parent, rng):
        ...         return [pwse_refine.Edit.insert(rng.standard_normal(2))]
        >>> run = pwse_refine.refine(problem, pieces=4, rounds=1, workers=0, rules=[Anywhere()])
    """

    @property
    def name(self) -> str:
        """As the log and the store name it. The default is the name of the class."""
        return type(self).__name__

    @abstractmethod
    def propose(self, parent: Parent, rng: np.random.Generator) -> Sequence[Edit]:
        """Choose the edits to try. The search mirrors them for a symmetric problem, and frees pieces for them if it
        must.

        Args:
            parent: The set to improve.
            rng: The source of all chance, so that runs repeat.

        Returns:
            The edits.
        """


class CustomRule(SearchRule):
    """A user's rule, whose faults are reported as hers."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.name = rule.name

    def propose(self, parent: Incumbent, rng: np.random.Generator) -> Sequence[Edit]:
        try:
            edits = tuple(self.rule.propose(Parent(parent), rng))
        except (NumericalError, OutOfTime):
            raise
        except Exception as error:
            raise InputError(f"rules: {self.name} raised {error!r}") from error
        if not all(isinstance(edit, Edit) and len(edit.at) == parent.fan.n for edit in edits):
            raise InputError(f"rules: {self.name} must propose a list of Edits, with directions like parent.rays")
        return edits
