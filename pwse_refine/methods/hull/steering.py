"""Weights that show an ellipsoid to lie in a hull: `sum w_l D_l - image` is definite, for the members' quadrics D."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.deadline import check_time
from pwse_refine.numerics.native.library import call

_MOST_EXCHANGES = 5
_ROUGH_GAP = 1e-3  # most images have room to spare


@dataclass(frozen=True, eq=False)
class Steered:
    """For each of some images: members, their weights, and whether those hold it with the margin."""

    members: Array
    weights: Array
    is_held: Array

    @property
    def are_held(self) -> Array:
        """For each row of images, whether all are."""
        return np.asarray(self.is_held.all(axis=1))

    @staticmethod
    def stacked(parts: Sequence[Steered]) -> Steered:
        return Steered(*(np.array(column) for column in zip(*(vars(own).values() for own in parts), strict=True)))


def steered(image: Array, quadrics: Array, guess: Array, margin: float) -> Steered:
    """It starts from the members in `guess`, and exchanges them until the image has the margin, or none helps."""
    check_time()
    members = guess
    gap = _ROUGH_GAP
    for _ in range(_MOST_EXCHANGES):
        x = np.zeros(len(members) + 1)
        duals = np.zeros(image.size + len(members))
        if not call("steer", len(image), len(members), image, quadrics[members], gap, x, duals):
            break
        weights = x[:-1].clip(0)
        if x[-1] >= margin:
            return Steered(members, weights, np.array(True))
        members = best_priced(duals[None, : image.size], quadrics, members[None], weights[None])[0]
        gap = float(np.clip(abs(x[-1]) / 30, margin / 4, gap))
    return Steered(members, np.zeros(len(members)), np.array(False))


def best_priced(duals: Array, quadrics: Array, members: Array, weights: Array) -> Array:
    """For each dual matrix, the members that carry weight, and then those that would help most. The first stays."""
    prices = duals.reshape(len(duals), -1) @ quadrics.reshape(len(quadrics), -1).T
    is_used = weights > 0.02 * weights.max(axis=1, keepdims=True)
    own = np.take_along_axis(prices, members, axis=1)
    np.put_along_axis(prices, members, own + is_used * np.ptp(prices, axis=1, keepdims=True), axis=1)
    prices[:, 0] = np.inf
    # A hull with too few members repeats them.
    ranks = np.arange(members.shape[1]) % len(quadrics)
    return np.argsort(-prices, axis=1, kind="stable")[:, ranks]
