"""Floating-point guesses for the proofs to check. A wrong one can fail a good set, but never pass a bad one."""
