"""An interior-point method for dense LPs of a hundred variables or more, where HiGHS is slow or stalls."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.deadline import check_time

_MOST_STEPS = 60
_GAP = 1e-10


def least_level(V: Array, reach: Array) -> tuple[Array, Array] | None:
    """The v that minimises the largest entry of `reach + V v`, and each row's multiplier. None if it breaks down.

    It is Mehrotra's method on `A x + slack = -reach`, for `x = (level, v)`. Every iterate is feasible.
    """
    A = np.c_[-np.ones(len(V)), V]
    count = len(V)
    cost = np.eye(A.shape[1])[0]
    x = 2 * np.abs(reach).max() * cost
    prices = np.full(count, 1 / count)
    slack = -reach - A @ x
    for _ in range(_MOST_STEPS):
        check_time()
        if slack @ prices < _GAP * abs(x[0]) and np.abs(cost + prices @ A).max() < 1e-7:
            return x[1:], prices
        weighted = A * np.sqrt(prices / slack)[:, None]
        normal = weighted.T @ weighted
        try:
            factor = cho_factor(normal + 1e-14 * np.diag(normal.diagonal()))
        except (np.linalg.LinAlgError, ValueError):
            return None
        products = np.zeros(count)  # what each slack times its price should become
        for is_predictor in (True, False):
            step = cho_solve(factor, -cost - (products / slack) @ A)
            slack_step = -A @ step
            price_step = (products - prices * slack_step) / slack - prices
            primal = _room(slack, slack_step)
            dual = _room(prices, price_step)
            if is_predictor:
                centring = ((slack + primal * slack_step) @ (prices + dual * price_step) / (slack @ prices)) ** 3
                products = centring * (slack @ prices) / count - slack_step * price_step
        x = x + primal * step
        slack = slack + primal * slack_step
        prices = prices + dual * price_step
    return None


def _room(positive: Array, step: Array) -> float:
    """How much of the step keeps every entry positive."""
    return float(1 / max(1.0, (-step / positive).max() / 0.995))
