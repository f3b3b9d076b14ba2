"""The part of a plant that its limits can see, and a box around it.

Every bound on the time between samples is made in these coordinates, `z = (y, u, 1, w)` with `y = O x`, each counted
from the middle of its box. So no new limit sees a line that the user's limits do not, and a far origin costs nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arithmetic import Array, product, rational, rounded, rounded_up, solution
from ..errors import Rejection, require
from ..problem import highest_in_box, support

NO_LIMIT = 1e8  # a limit this wide stands for none, where only a size is wanted


@dataclass(frozen=True, eq=False)
class Observed:
    """`ends` has the lower and the upper ends of (y, u), which may be infinite. `summands` is the range of w."""

    rows: Array  # O, in rationals
    ends: Array
    summands: Array

    @property
    def pairs(self) -> int:
        """The number of entries in (y, u)."""
        return int(self.ends.shape[1])

    @cached_property
    def is_open(self) -> Array:
        """For each entry of z, whether it has no bound."""
        return np.asarray(np.r_[~(self.ends[1] - self.ends[0] < NO_LIMIT), np.zeros(1 + self.summands.shape[2], bool)])

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        """The middle and the half-widths of `(y, u, 1, w)`, in rationals. An open entry has zeros."""
        low, high = rational(np.where(self.is_open[: self.pairs], 0, self.ends))
        axes = rational(np.eye(self.summands.shape[2]))
        low = np.r_[low, rational([-1]), -support(self.summands, -axes)]
        high = np.r_[high, rational([1]), support(self.summands, axes)]
        middle = rational(rounded((low + high) / 2))
        return middle, rounded_up(np.maximum(high - middle, middle - low))

    @property
    def reach(self) -> Array:
        """A bound on `|z|`, in rationals, for the entries that are not open."""
        return self._box[1]

    @cached_property
    def to_pairs(self) -> Array:
        """From (x, u) to (y, u)."""
        k, n = self.rows.shape
        inputs = self.pairs - k
        return rational(np.block([[self.rows, np.zeros((k, inputs), int)], [np.eye(inputs, n + inputs, n, int)]]))

    @cached_property
    def _right_inverse(self) -> Array:
        inverse = solution(self.rows, np.eye(len(self.rows)))
        if inverse is None:
            raise Rejection("certificate", "the observed rows are not independent")
        return inverse

    def on_z(self, rows: Array) -> Array:
        """Rows on `(x, u, 1, w)` that see only y, as rows on z. Rows on (x, u) alone will do too."""
        n = self.rows.shape[1]
        on_y = product(rows[:, :n], self._right_inverse)
        require((product(on_y, self.rows) == rows[:, :n]).all(), "a limit sees more than the observed rows")
        z_rows = np.c_[on_y, rational(rows[:, n:])]
        z_rows = np.c_[z_rows, rational(np.zeros((len(rows), len(self.reach) - z_rows.shape[1])))]
        z_rows[:, self.pairs] += product(z_rows, self._box[0])
        return np.asarray(z_rows)

    def generator(self, step: Array) -> Array:
        """For z, from a mode's `[A, B, offset, E]`."""
        return self.on_z(product(self.rows, step))

    def on_pairs(self, rows: Array) -> tuple[Array, Array]:
        """Rows on the first entries of z, up to the constant: as rows on (x, u), and the constant that each adds."""
        varying = rows[:, : self.pairs]
        return product(varying, self.to_pairs), rows[:, self.pairs] - product(varying, self._box[0][: self.pairs])

    def largest(self, sizes: Array) -> Array:
        """Of each row of sizes times `|z|`, in rationals. It is infinite where that meets an open entry."""
        return np.where((sizes[:, self.is_open] != 0).any(axis=1), np.inf, product(sizes, self.reach))

    def highest(self, rows: Array) -> Array:
        """The most that each row on z reaches in the box, in rationals. An open side makes it infinite."""
        varying = rows[:, : self.pairs]
        heights = highest_in_box(varying, *self.ends)
        rest = rows[:, self.pairs] + self.disturbance_support(rows) - product(varying, self._box[0][: self.pairs])
        return np.where(np.isinf(heights), np.inf, rational(np.where(np.isinf(heights), 0, heights)) + rest)

    def disturbance_support(self, rows: Array) -> Array:
        """The most that w adds along each row on z, counted from the middle of its box."""
        on_w = rows[:, self.pairs + 1 :]
        return np.asarray(support(self.summands, on_w) - product(on_w, self._box[0][self.pairs + 1 :]))

    def disturbance_doubt(self, radii: Array) -> Array:
        """The most that w adds through these radii of rows on z."""
        return product(radii[:, self.pairs + 1 :], self.reach[self.pairs + 1 :])

    def disturbance_effect(self, rows: Array) -> Array:
        """The support with a column for each summand of w. They lie in different coordinates, so the columns add up."""
        on_w = rows[:, self.pairs + 1 :]
        middle = self._box[0][self.pairs + 1 :]
        middles = middle * (self.summands != 0).any(axis=1)
        return np.column_stack([support(summand[None], on_w) for summand in self.summands - middles[:, None]])
