"""Convex hulls of ellipsoids. docs/methods/hull.md has the mathematics."""
