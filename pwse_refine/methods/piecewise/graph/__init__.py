"""A piecewise set for each node of a graph."""
