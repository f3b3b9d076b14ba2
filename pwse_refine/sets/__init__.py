"""Ellipsoids, polytopes and piecewise semi-ellipsoids, and the files that hold them."""
