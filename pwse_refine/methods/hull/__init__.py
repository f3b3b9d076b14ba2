"""Convex hulls of ellipsoids: what a worker does to grow one. docs/method.md has the mathematics."""
