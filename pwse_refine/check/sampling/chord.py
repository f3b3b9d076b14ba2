"""Limits that need no further rows between the samples: they hold by themselves, or with a small loss.

Each function takes rows r on z that no input enters, and holds for every mixture of the generators. It also holds
where w changes, since it then speaks of the envelope: the largest value that any w can give at each time.
"""

import numpy as np

from ..arithmetic import Array, product, rational
from .flow import growth_of_mixtures
from .observed import Observed


def are_monotone(rows: Array, generators: list[Array]) -> Array:
    """Where `rA` is a multiple of r, the quantity obeys an equation of first order. It is highest at an end."""
    k = len(generators[0])
    on_y = rows[:, :k]
    lead = np.arange(len(rows)), np.abs(on_y).argmax(axis=1)
    is_monotone = np.ones(len(rows), bool)
    for generator in generators:
        slopes = product(on_y[is_monotone], generator[:, :k])
        ratios = slopes[np.arange(len(slopes)), lead[1][is_monotone]]
        is_multiple = slopes * on_y[lead][is_monotone, None] == on_y[is_monotone] * ratios[:, None]
        is_monotone[is_monotone] = is_multiple.all(axis=1)
    return is_monotone


def are_never_crossed(rows: Array, bounds: Array, generators: list[Array], observed: Observed) -> Array:
    """Where a limit is a face of the box, and the velocity on that face never points out of it: Nagumo's condition.

    The state must stay in the box for that to hold. So this is only for a box whose every face holds at all times.
    """
    k = len(generators[0])
    holds = np.zeros(len(rows), bool)
    for index in np.flatnonzero((rows[:, :k] != 0).sum(axis=1) == 1):
        row = rows[index]
        axis = int(np.flatnonzero(row[:k])[0])
        on_face = (rational(bounds[index])[()] - row[observed.pairs]) / row[axis]
        slopes = np.array([row[axis] * generator[axis] for generator in generators])
        slopes[:, observed.pairs] += slopes[:, axis] * on_face
        slopes[:, axis] *= 0
        holds[index] = all(height <= 0 for height in observed.highest(slopes))
    return holds


def chord_losses(rows: Array, generators: list[Array], observed: Observed) -> Array:
    """A quantity passes its chord by at most an eighth of its largest second derivative. Infinite if that has no bound.

    The envelope's slope is the most that w adds to the quantity's slope, so it bends no more than under a held w.
    """
    k = len(generators[0])
    growth = growth_of_mixtures(generators)
    if growth is None:
        return np.full(len(rows), np.inf)
    slopes = [product(rows[:, :k], generator[:, :k]) for generator in generators]
    if len(generators) == 1:
        bends = np.abs(product(slopes[0], generators[0]))
    else:
        bends = product(np.abs(slopes).max(axis=0), np.abs(generators).max(axis=0))
    return observed.largest(product(bends, growth) / 8)
