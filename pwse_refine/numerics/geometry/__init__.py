"""Polytopes, cones, conic partitions, simplicial fans and their overlays."""
