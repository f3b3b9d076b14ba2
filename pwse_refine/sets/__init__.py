"""Each kind of set, with its queries and its file form."""

from pwse_refine.sets.ellipsoid import Ellipsoid
from pwse_refine.sets.forms.composite import ProductForm, UnboundedForm
from pwse_refine.sets.forms.curved import EllipsoidForm, PiecewiseForm, SummedForm
from pwse_refine.sets.forms.hull import HullForm
from pwse_refine.sets.forms.nodes import NodesForm
from pwse_refine.sets.forms.polyhedral import ImplicitForm, PolytopeForm
from pwse_refine.sets.forms.series import SeriesForm
from pwse_refine.sets.hull import Hull
from pwse_refine.sets.implicit import ImplicitSet
from pwse_refine.sets.kinds import Kind, register
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.piecewise import PiecewiseSemiEllipsoid
from pwse_refine.sets.polytope import Polytope
from pwse_refine.sets.product import ProductSet
from pwse_refine.sets.series import SeriesSet
from pwse_refine.sets.summed import SummedSet
from pwse_refine.sets.unbounded import UnboundedSet

register(
    Kind("ellipsoid", Ellipsoid, EllipsoidForm()),
    Kind("polytope", Polytope, PolytopeForm()),
    Kind("piecewise", PiecewiseSemiEllipsoid, PiecewiseForm()),
    Kind("implicit", ImplicitSet, ImplicitForm(), has_tolerance=False),
    Kind("hull", Hull, HullForm()),
    Kind("summed", SummedSet, SummedForm()),
    Kind("series", SeriesSet, SeriesForm(), has_tolerance=False),
    Kind("product", ProductSet, ProductForm()),
    Kind("unbounded", UnboundedSet, UnboundedForm()),
    Kind("nodes", NodeSets, NodesForm()),
)
