"""The safety filter and the gauge as C99. The algorithms are the files in `c/`, and the rest writes their data."""
