"""One record for each kind of set. To add a kind, write its parts and add its record to `KINDS`.

A record names parts from every layer of the package, as "module:name". They load on first use. So this module imports
none of them, and the quick commands load no solver.
"""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass
from typing import Any

Named = Any  # "module:name" inside this package, or the object itself


@dataclass(frozen=True)
class Kind:
    """What the package needs to know about a kind of set, beyond the queries that its class answers."""

    name: str
    set_class: Named  # a `ConvexSet`
    file_form: Named  # a `FileForm`
    proof: Named | None  # a function like `check_polytope`. None if the set is proved by its parts.
    filter_step: Named = "control.worst_case:at_corners"  # gives the gauge of the next state at its worst
    quick_filter_step: Named | None = None  # a `QuickStep`, which the filter tries first
    finder: Named | None = None  # a `Step` or a `Strategy`. None if runs do not list this kind.
    graph_finder: Named | None = None  # the `Strategy` for a problem with a graph
    filter_rank: int = 9  # of two sets that are equally large, the one with the lower rank is recommended
    has_tolerance: bool = True  # whether a set with no proof may still be within tolerance
    takes_many_corners: bool = False  # whether its filter step does without a list of the disturbance's corners
    c_parts: Named | None = None  # its arrays for the C filter
    casadi_constraints: Named | None = None
    casadi_gauge: Named | None = None


KINDS: list[Kind] = [
    Kind(
        name="ellipsoid",
        set_class="sets.ellipsoid:Ellipsoid",
        file_form="sets.forms.curved:EllipsoidForm",
        proof="certify.ellipsoid:check_ellipsoid",
        filter_step="control.worst_case:on_ball",
        finder="methods.ellipsoid.steps:FIRST_ELLIPSOID",
        filter_rank=1,
        c_parts="control.codegen.parts:of_ellipsoid",
        casadi_constraints="control.casadi_forms:in_ellipsoid",
        casadi_gauge="control.casadi_forms:ellipsoid_gauge",
    ),
    Kind(
        name="polytope",
        set_class="sets.polytope:Polytope",
        file_form="sets.forms.polyhedral:PolytopeForm",
        proof="certify.polytope:check_polytope",
        filter_step="control.worst_case:on_facets",
        finder="methods.polytope.steps:POLYTOPE",
        filter_rank=0,
        takes_many_corners=True,
        c_parts="control.codegen.parts:of_polytope",
        casadi_constraints="control.casadi_forms:in_polytope",
        casadi_gauge="control.casadi_forms:polytope_gauge",
    ),
    Kind(
        name="piecewise",
        set_class="sets.piecewise:PiecewiseSemiEllipsoid",
        file_form="sets.forms.curved:PiecewiseForm",
        proof="certify.piecewise:check_piecewise",
        finder="methods.piecewise.population:PopulationSearch",
        graph_finder="methods.piecewise.graph.strategy:NodeFanSearch",
        filter_rank=4,
        c_parts="control.codegen.parts:of_piecewise",
        casadi_constraints="control.casadi_forms:in_piecewise",
        casadi_gauge="control.casadi_forms:piecewise_gauge",
    ),
    Kind(
        name="implicit",
        set_class="sets.implicit:ImplicitSet",
        file_form="sets.forms.polyhedral:ImplicitForm",
        proof="certify.implicit:check_implicit",
        filter_step="control.worst_case:with_one_plan",
        quick_filter_step="control.planning:Planner",
        finder="methods.implicit.steps:IMPLICIT",
        filter_rank=2,
        has_tolerance=False,
        takes_many_corners=True,
        casadi_constraints="control.casadi_forms:in_implicit",
    ),
    Kind(
        name="hull",
        set_class="sets.hull:Hull",
        file_form="sets.forms.hull:HullForm",
        proof="certify.hull:check_hull",
        quick_filter_step="control.hull_step:HullStep",
        finder="methods.hull.strategy:HullSearch",
        graph_finder="methods.hull.graph_strategy:NodeHullSearch",
        filter_rank=5,
        c_parts="control.codegen.parts:of_hull",
        casadi_constraints="control.casadi_forms:in_hull",
    ),
    Kind(
        name="summed",
        set_class="sets.summed:SummedSet",
        file_form="sets.forms.curved:SummedForm",
        proof="certify.piecewise:check_piecewise",
        filter_step="control.worst_case:into_core",
        c_parts="control.codegen.parts:of_summed",
        casadi_constraints="control.casadi_forms:in_summed",
    ),
    Kind(
        name="series",
        set_class="sets.series:SeriesSet",
        file_form="sets.forms.series:SeriesForm",
        proof="certify.series:check_series",
        has_tolerance=False,
        casadi_constraints="control.casadi_forms:in_series",
    ),
    Kind(
        name="product",
        set_class="sets.product:ProductSet",
        file_form="sets.forms.composite:ProductForm",
        proof=None,
        filter_step="control.worst_case:by_factors",
        c_parts="control.codegen.parts:of_product",
        casadi_constraints="control.casadi_forms:in_product",
        casadi_gauge="control.casadi_forms:product_gauge",
    ),
    Kind(
        name="unbounded",
        set_class="sets.unbounded:UnboundedSet",
        file_form="sets.forms.composite:UnboundedForm",
        proof=None,
        filter_step="control.worst_case:across_lines",
        c_parts="control.codegen.parts:of_unbounded",
        casadi_constraints="control.casadi_forms:in_unbounded",
        casadi_gauge="control.casadi_forms:unbounded_gauge",
    ),
    Kind(name="nodes", set_class="sets.nodes:NodeSets", file_form="sets.forms.nodes:NodesForm", proof=None),
]


def loaded(part: Named) -> Any:
    """The object that a record names."""
    return pkgutil.resolve_name(f"pwse_refine.{part}") if isinstance(part, str) else part


def kind_of(found: object) -> Kind | None:
    """None if the object is no set of a known kind."""
    return next((kind for kind in KINDS if isinstance(found, loaded(kind.set_class))), None)


def known_kind_of(found: object) -> Kind:
    kind = kind_of(found)
    assert kind is not None, f"no record in KINDS has the class {type(found).__name__}"
    return kind


def kind_named(name: str) -> Kind:
    return next(kind for kind in KINDS if kind.name == name)


def all_kinds() -> list[Kind]:
    return KINDS


def sought_kinds() -> list[Kind]:
    """Those that a run looks for, and lists."""
    return [kind for kind in KINDS if kind.finder is not None]
