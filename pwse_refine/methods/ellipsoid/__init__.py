"""The largest invariant ellipsoid."""
