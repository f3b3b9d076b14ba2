"""The sets in CasADi, for a nonlinear MPC. This needs the extra `casadi`."""

from __future__ import annotations

from typing import Any

from pwse_refine.errors import InputError
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.nodes import only_node

try:
    import casadi
except ImportError as error:
    raise ImportError('pwse_refine.casadi needs CasADi: in a clone, pip install ".[casadi]"') from error

from pwse_refine.control import casadi_forms

__all__ = ["constrain", "gauge"]


def constrain(opti: Any, safe: ConvexSet, x: Any) -> None:
    """Add the constraint that x lies in the set. It may add unknowns of its own.

    Args:
        opti: A `casadi.Opti`.
        safe: A set of any kind. On a graph, give that of one node, as `safe.nodes[k]`.
        x: An expression with one entry for each state.

    Returns:
        Nothing.

    Examples:
        >>> import casadi
        >>> opti = casadi.Opti()
        >>> x = opti.variable(2)
        >>> pwse_refine.casadi.constrain(opti, safe, x)
        >>> opti.minimize(-x[0] - x[1])
        >>> opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
        >>> round(opti.solve().value(x[0] + x[1]), 3)
        1.5
    """
    if not isinstance(opti, casadi.Opti):
        raise InputError("opti: expected a casadi.Opti; the order is constrain(opti, safe, x)")
    safe = _one_set(safe)
    if not isinstance(x, casadi.MX) or x.numel() != safe.n:
        raise InputError(f"x: expected an expression of the Opti's variables, with {safe.n} entries")
    casadi_forms.constrain(opti, safe, casadi.vec(x) - safe.center)


def gauge(safe: ConvexSet) -> Any:
    """The gauge as a formula in x alone. CasADi can differentiate it twice, and write it as C.

    Args:
        safe: An ellipsoid, a polytope or a piecewise set, or a product of those.

    Returns:
        A `casadi.Function` from x to its gauge. For a piecewise set, call it on MX symbols.

    Examples:
        >>> round(float(pwse_refine.casadi.gauge(safe)([0.5, 0])), 3)
        0.5
    """
    safe = _one_set(safe)
    x = casadi.MX.sym("x", safe.n)
    return casadi.Function("gauge", [x], [casadi_forms.gauge(safe, x - safe.center)], ["x"], ["gauge"])


def _one_set(safe: object) -> ConvexSet:
    if not isinstance(safe, ConvexSet):
        raise InputError("safe: expected a set, such as load_set returns or a result holds")
    return only_node(safe)
