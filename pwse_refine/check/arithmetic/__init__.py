"""Arithmetic that cannot be wrong: rationals, and floating point with a bound on its error."""

from .arrays import Array, across_rows, applied, chunks, distinct_rows, dots, forms, reachable, unit
from .balls import EPS, ONE, ROUNDED_UP, Ball, mean_of
from .enclosures import Enclosure, extremes
from .exponential import sampled
from .polyhedra import generators, independent_blocks
from .quotient import Quotient
from .rationals import eliminated, product, rational, rigorously, rounded, rounded_up, row_reduced, solution
