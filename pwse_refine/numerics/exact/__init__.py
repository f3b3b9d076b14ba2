"""Arithmetic that cannot be wrong: rationals, and floating point with a bound on its error."""
