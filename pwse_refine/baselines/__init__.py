"""All that needs no partition: the centre, the ellipsoid, the upper bound and the polytope."""
