"""Piecewise semi-ellipsoids, and the search for their partition."""
