"""Coordinates and centres for each node of a graph."""
