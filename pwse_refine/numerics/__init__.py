"""Arithmetic, solvers and geometry. Nothing here knows what a plant is."""
