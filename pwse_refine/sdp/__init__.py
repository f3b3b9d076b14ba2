"""The semidefinite programs: the ellipsoid, the fan program and the paper's literal program."""
