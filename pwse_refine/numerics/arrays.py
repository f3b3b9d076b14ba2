"""Array types, and the row-wise operations that every layer uses. The checker owns those that it needs."""

from __future__ import annotations

import numpy as np

from pwse_refine.check.arithmetic.arrays import Array as Array
from pwse_refine.check.arithmetic.arrays import across_rows as across_rows
from pwse_refine.check.arithmetic.arrays import applied as applied
from pwse_refine.check.arithmetic.arrays import chunks as chunks
from pwse_refine.check.arithmetic.arrays import distinct_rows as distinct_rows
from pwse_refine.check.arithmetic.arrays import dots as dots
from pwse_refine.check.arithmetic.arrays import forms as forms
from pwse_refine.check.arithmetic.arrays import unit as unit


def magnified(rows: Array) -> tuple[Array, Array]:
    """Rows whose squares could underflow, brought to about size one; and for each row the factor that leads back."""
    sizes = np.abs(rows).max(axis=-1, initial=0)
    factors = np.where((sizes > 0) & (sizes < 1e-100), sizes, 1.0)
    return rows / factors[..., None], factors


def outer(left: Array, right: Array) -> Array:
    """Row-by-row outer products."""
    products: Array = left[..., :, None] * right[..., None, :]
    return products
